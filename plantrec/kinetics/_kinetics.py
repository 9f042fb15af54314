"""What a reactor needs to know of its chemistry."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar

from plantrec.maths import Expression

Amounts = Mapping[str, Expression]


class Kinetics(ABC):
    """One liquid phase. Concentrations are in mol/kg, temperatures in K, and rates in mol/kg/s."""

    molar_masses: ClassVar[Mapping[str, float]]  # g/mol, for every species
    temperatures: ClassVar[tuple[float, float]] = (200.0, 3000.0)  # outside these, a temperature is a mistake

    @abstractmethod
    def production(self, concentrations: Amounts, temperature: Expression) -> Amounts:
        """Each species' net rate of formation."""

    def start(self, feed: Amounts) -> Amounts:
        """Concentrations from which to solve a stirred tank with this feed."""
        return feed

    def properties(self, product: Amounts) -> Amounts:
        """Results to report for a reactor, from the mass flows of the species in its product."""
        return {}
