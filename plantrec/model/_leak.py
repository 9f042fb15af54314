"""A balance that may lose material."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

from pyomo.core import Var

from plantrec._errors import InputError
from plantrec.measurements._meter import Meter, check_prior

_TIGHT = 1e-6  # of the typical size


@dataclass(frozen=True, eq=False)
class Leak:
    """An equality Constraint, written `inflow - outflow == 0`, that may be short by a loss of about `size`.

    `prior` is the chance of that in any period; by default it is the same as a meter's chance of a fault.
    """

    balance: Any
    _: KW_ONLY
    size: float
    prior: float | None = None

    def __post_init__(self) -> None:
        if not 0 < self.size < math.inf:
            raise InputError(f"a leak's typical size must be finite and above 0, not {self.size}.")
        if getattr(self.balance, "is_indexed", bool)() or not getattr(self.balance, "equality", False):
            raise InputError("a leak needs one equality Constraint.")
        check_prior(self.prior)


def leak_meters(leaks: Mapping[str, Leak]) -> dict[str, Meter]:
    """A leak is a stream with a meter that always reads 0, and all but exactly; to leak is that meter's fault."""
    meters = {}
    for name, leak in leaks.items():
        loss = Var()
        loss.construct()
        meters[f"{name}.leak"] = Meter(loss, sigma=_TIGHT * leak.size, value=0.0, prior=leak.prior)
    return meters


def typical_size(meter: Meter) -> float:
    return float(meter.sigma or 0) / _TIGHT
