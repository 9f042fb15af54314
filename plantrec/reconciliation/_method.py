"""What an estimator does, be it a ρ-function or a procedure: from the least-squares answer to its own."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

from plantrec._arrays import Floats, Indices
from plantrec.reconciliation._linear import Linear, Linearised
from plantrec.reconciliation._screening import Screening
from plantrec.solvers._problem import Problem, Solution
from plantrec.solvers._solver import Solver


@dataclass(frozen=True, eq=False)
class Values:
    """One period's answer. `sigma` runs over `Linear.outputs`, and is NaN for what is unobservable."""

    linear: Linear
    sigma: Floats
    rivals: list[Indices] = field(default_factory=list)  # a discounted meter, then others that could be the faulty one
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Estimate:
    final: Linearised  # speaks for the parameters
    periods: list[Values]
    resists_faults: bool = False


class Method(ABC):
    @property
    @abstractmethod
    def description(self) -> dict[str, object]:
        """The name and the constants."""

    @abstractmethod
    def estimate(self, solver: Solver, problem: Problem, screening: Screening) -> Estimate | Solution:
        """A Solution is a failure."""
