"""A meter: what it measures and how well."""

import math
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from numbers import Real
from typing import Any

from plantrec._errors import InputError

INTERVAL95 = 1.96  # as VDI 2048 has it


@dataclass(frozen=True)
class Uncertainty:
    """A standard deviation: `absolute` plus `relative` times the reading's magnitude."""

    absolute: float = 0.0
    relative: float = 0.0

    def at(self, magnitude: Any) -> Any:
        return self.absolute + self.relative * magnitude


@dataclass(frozen=True, eq=False)
class Meter:
    """An instrument that reads a Pyomo variable or expression.

    Its uncertainty is `sigma` (a standard deviation) or `interval95` (1.96 of them): a number in the reading's
    unit, or a percentage of the reading such as "2%". Replicates may leave both out, and the scatter of the
    readings stands in. `systematic` is the standard deviation of one offset common to all its readings. An `exact`
    meter is an input: it is held at its reading. `value` is the reading to use when the data has no column for it.
    `prior` is its chance of a fault in any period, if that is not the usual one.
    """

    measures: Any
    _: KW_ONLY
    sigma: float | str | None = None
    interval95: float | str | None = None
    systematic: float | str | None = None
    exact: bool = False
    unit: str | None = None
    value: float | None = None
    prior: float | None = None

    def __post_init__(self) -> None:
        if self.sigma is not None and self.interval95 is not None:
            raise InputError("has both sigma and interval95. Give one of them.")
        check_prior(self.prior)
        stated = (self._scatter, self._offset)
        if self.exact and any(stated):
            raise InputError("is exact, so it cannot have an uncertainty too. Remove one or the other.")
        if self.value is not None and (not isinstance(self.value, Real) or math.isinf(self.value)):
            raise InputError(f"value must be a finite number, not {self.value!r}.")

    @cached_property
    def _scatter(self) -> Uncertainty | None:
        return _parse("sigma", self.sigma) or _parse("interval95", self.interval95, INTERVAL95)

    @cached_property
    def _offset(self) -> Uncertainty | None:
        return None if self.systematic == 0 else _parse("systematic", self.systematic)


def check_prior(prior: float | None) -> None:
    if prior is not None and not 0 <= prior < 1:
        raise InputError(f"prior is the chance of a fault, from 0 to below 1, and cannot be {prior}.")


def _parse(key: str, stated: float | str | None, divisor: float = 1.0) -> Uncertainty | None:
    if stated is None:
        return None
    percentage = isinstance(stated, str) and stated.rstrip().endswith("%")
    try:
        size = float(str(stated).rstrip().removesuffix("%"))
    except ValueError:
        raise InputError(f'{key} must be a number or a percentage such as "2%", not "{stated}".') from None
    if not 0 < size < math.inf:
        hint = " For a reading without error, use exact." if size == 0 else ""
        raise InputError(f"{key} must be finite and above 0, not {stated}.{hint}")
    return Uncertainty(relative=size / 100 / divisor) if percentage else Uncertainty(absolute=size / divisor)
