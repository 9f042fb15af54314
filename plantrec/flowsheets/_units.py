"""The base class of unit models, and the units that only join and divide streams."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from pyomo.core import Block, Constraint, Var

from plantrec._errors import InputError, listing, suggest
from plantrec.flowsheets._stream import Stream, total_flow
from plantrec.maths import Expression


class Unit(ABC):
    """A unit model: its equations, and nothing else."""

    @abstractmethod
    def build(self, block: Any, inlets: Sequence[Stream], outlets: Sequence[Stream]) -> None:
        """Fill the empty Pyomo `block`.

        Its variables and expressions are reported as `node.name`, except those of its sub-blocks. A constraint whose
        name ends in `balance` gets a nodal test, and `mass_balance` goes by the node's own name.
        """


@dataclass(frozen=True)
class Node(Unit):
    """What comes in goes out; and so for each component, if every stream names its components."""

    def build(self, block: Any, inlets: Sequence[Stream], outlets: Sequence[Stream]) -> None:
        block.mass_balance = Constraint(expr=total_flow(inlets) - total_flow(outlets) == 0)
        if len(names := _components([*inlets, *outlets])) > 1:
            block.component_balance = Constraint(
                names, rule=lambda _, name: total_flow(inlets, name) - total_flow(outlets, name) == 0
            )


@dataclass(frozen=True)
class MixingTank(Node):
    """A well-stirred tank whose stock is the same at the end of a period as at its start.

    All its outlets have one composition.
    """

    def build(self, block: Any, inlets: Sequence[Stream], outlets: Sequence[Stream]) -> None:
        super().build(block, inlets, outlets)
        names = _components([*inlets, *outlets])
        if len(names) < 2 or len(outlets) < 2:
            return
        for stream in outlets:
            if missing := [name for name in names if name not in stream.components]:
                raise InputError(
                    f"its outlets have one composition, so {stream.name} must carry {listing(missing)} too."
                )
        # Shares, unlike ratios of flows, stay meaningful when an outlet is shut.
        block.mixed, taking = Block(), {stream.name: stream for stream in outlets[1:]}
        block.mixed.share = Var(list(taking), bounds=(0, 1))
        block.mixed.alike = Constraint(
            list(taking),
            names,
            rule=lambda mixed, outlet, name: (
                taking[outlet].components[name] == mixed.share[outlet] * total_flow(inlets, name)
            ),
        )


@dataclass(frozen=True)
class Splitter(MixingTank):
    """Divides one stream. `fractions` fixes the share of the inlet that any outlet takes, by the outlet's name."""

    fractions: Mapping[str, Expression] = field(default_factory=dict)

    def build(self, block: Any, inlets: Sequence[Stream], outlets: Sequence[Stream]) -> None:
        if len(inlets) != 1:
            raise InputError(f"a splitter has one inlet, not {len(inlets)}.")
        flows = {stream.name: stream.flow for stream in outlets}
        self._check_fractions(flows)
        super().build(block, inlets, outlets)
        block.split_balance = Constraint(
            list(self.fractions), rule=lambda _, name: self.fractions[name] * inlets[0].flow - flows[name] == 0
        )

    def _check_fractions(self, outlets: Mapping[str, Any]) -> None:
        for name in self.fractions:
            if name not in outlets:
                raise InputError(f'"{name}" has a fraction but is not an outlet.{suggest(name, outlets)}')
        numbers = [float(share) for share in self.fractions.values() if isinstance(share, Real)]
        if not all(share >= 0 for share in numbers):
            raise InputError("a fraction cannot be negative.")
        if not math.isclose(sum(numbers), 1) and (sum(numbers) > 1 or len(numbers) == len(outlets)):
            raise InputError(f"the fractions add up to {sum(numbers):.10g}, not 1.")


def _components(streams: Sequence[Stream]) -> list[str]:
    """All that the streams carry, or none if one of them does not say."""
    named = all(stream.components for stream in streams)
    return list(dict.fromkeys(name for stream in streams for name in stream.components)) if named else []
