"""The built-in estimators, each scaled so that ρ(0) = 0 and ρ″(0) = 1, and written so that it cannot overflow."""

import math
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, Self

from plantrec._errors import InputError, suggest
from plantrec.estimators._estimator import Estimator
from plantrec.maths import Expression, absolute, exp, log, where


@dataclass(frozen=True)
class _BuiltIn(Estimator):
    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, bool) or not (isinstance(value, Real) and 0 < float(value) < math.inf):
                raise InputError(f"{self.name}'s constant {name} must be a number above 0, not {value!r}.")


@dataclass(frozen=True)
class LeastSquares(_BuiltIn):
    """e²/2. The best there is under normal noise, but one wild reading drags every value near it."""

    @property
    def name(self) -> str:
        return "wls"

    def rho(self, error: Expression) -> Expression:
        return error**2 / 2


@dataclass(frozen=True)
class ContaminatedNormal(_BuiltIn):
    """A share p of the readings has b times the stated sigma. Far out it is least squares again, with weight 1/b².

    `tuned` changes p and keeps b.
    """

    p: float = 0.235
    b: float = 10.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.p >= 1:
            raise InputError(f"{self.name}'s p is a share and must be below 1, not {self.p}.")

    def rho(self, error: Expression) -> Expression:
        clean = (1 - self.p) / (1 - self.p + self.p / self.b)
        half_square = error**2 / 2
        wide = min(1, self.b**-2)  # taken out of the logarithm, which then never sees 0
        mixture = clean * exp((wide - 1) * half_square) + (1 - clean) * exp((wide - self.b**-2) * half_square)
        return (wide * half_square - log(mixture)) / (clean + (1 - clean) / self.b**2)

    def _factors(self) -> tuple[float, float]:
        # The efficiency returns to 1 as p nears 1; keep to the side of its minimum on which few readings are wild.
        factors = [share / 40 / self.p for share in range(1, 40)]
        return 1e-9 / self.p, min(factors, key=lambda factor: self._scaled(factor).efficiency)

    def _scaled(self, factor: float) -> Self:
        return type(self)(p=self.p * factor, b=self.b)


@dataclass(frozen=True)
class Cauchy(_BuiltIn):
    """Heavy tails: a wild reading keeps a small, fading pull."""

    c: float = 2.3849

    def rho(self, error: Expression) -> Expression:
        return self.c**2 / 2 * log(1 + (error / self.c) ** 2)


@dataclass(frozen=True)
class Logistic(_BuiltIn):
    """Convex: the pull of a wild reading levels off smoothly at 2c."""

    c: float = 0.602

    def rho(self, error: Expression) -> Expression:
        size = absolute(error) / self.c
        return 2 * self.c**2 * (size + 2 * log((1 + exp(-size)) / 2))


@dataclass(frozen=True)
class Lorentzian(_BuiltIn):
    """Bounded: no reading costs more than c², and the pull of a wild one fades as 1/e³."""

    c: float = 2.6

    def rho(self, error: Expression) -> Expression:
        return error**2 / (2 + (error / self.c) ** 2)


@dataclass(frozen=True)
class Fair(_BuiltIn):
    """Strictly convex: the pull of a wild reading rises slowly towards c."""

    c: float = 1.3998

    def rho(self, error: Expression) -> Expression:
        size = absolute(error) / self.c
        return self.c**2 * (size - log(1 + size))


@dataclass(frozen=True)
class Hampel(_BuiltIn):
    """Least squares up to a; a constant pull up to b; a pull that falls to nothing at c."""

    a: float = 1.35
    b: float = 2.7
    c: float = 5.4

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.a <= self.b < self.c:
            raise InputError(f"{self.name} needs a <= b < c, not {self.a}, {self.b} and {self.c}.")

    def rho(self, error: Expression) -> Expression:
        a, b, c, size = self.a, self.b, self.c, absolute(error)
        ceiling = a * (b + c - a) / 2
        falling = where(size <= c, ceiling - a * (c - size) ** 2 / (2 * (c - b)), ceiling)
        return where(size <= a, error**2 / 2, where(size <= b, a * (size - a / 2), falling))


@dataclass(frozen=True)
class Huber(_BuiltIn):
    """Convex: least squares up to c, and a constant pull beyond."""

    c: float = 1.345

    def rho(self, error: Expression) -> Expression:
        size = absolute(error)
        return where(size <= self.c, error**2 / 2, self.c * (size - self.c / 2))


@dataclass(frozen=True)
class Welsch(_BuiltIn):
    """Bounded and smooth: a reading's weight is exp(−e²/c²)."""

    c: float = 2.9846

    def rho(self, error: Expression) -> Expression:
        return self.c**2 / 2 * (1 - exp(-((error / self.c) ** 2)))


@dataclass(frozen=True)
class Biweight(_BuiltIn):
    """Tukey's: the weight (1 − e²/c²)² reaches nothing at c."""

    c: float = 4.685

    def rho(self, error: Expression) -> Expression:
        square = (error / self.c) ** 2
        return self.c**2 / 6 * where(square <= 1, 1 - (1 - square) ** 3, 1.0)


BUILT_IN = {kind().name: kind for kind in _BuiltIn.__subclasses__()}


def by_name(name: str, /, *, efficiency: float | None = None, **constants: Any) -> Estimator:
    """A built-in estimator, with any constants replaced and then tuned if an efficiency is given."""
    if name not in BUILT_IN:
        raise InputError(f'unknown estimator "{name}".{suggest(name, BUILT_IN)}')
    known = [field.name for field in fields(BUILT_IN[name])]
    for key in constants:
        if key not in known:
            raise InputError(f'{name} has no constant "{key}".{suggest(key, [*known, "efficiency"])}')
    estimator = BUILT_IN[name](**constants)
    return estimator if efficiency is None else estimator.tuned(efficiency)
