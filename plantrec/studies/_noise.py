"""The random errors of sound meters, in units of each meter's sigma."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

from numpy.random import Generator

from plantrec._arrays import Floats
from plantrec.studies._checks import check_number

_UNIT_VARIANCE = math.sqrt(3)


class Noise(ABC):
    @abstractmethod
    def _draw(self, rng: Generator, shape: tuple[int, ...]) -> Floats: ...


@dataclass(frozen=True, kw_only=True)
class Normal(Noise):
    """A `scale` other than 1 means that the stated sigmas are wrong by that factor."""

    scale: float = 1.0

    def __post_init__(self) -> None:
        check_number("scale", self.scale, above=0)

    def _draw(self, rng: Generator, shape: tuple[int, ...]) -> Floats:
        return self.scale * rng.standard_normal(shape)


@dataclass(frozen=True, kw_only=True)
class Uniform(Noise):
    """Between `low` and `high` sigmas. The default range has the stated sigma."""

    low: float = -_UNIT_VARIANCE
    high: float = _UNIT_VARIANCE

    def __post_init__(self) -> None:
        check_number("low", self.low)
        check_number("high", self.high, above=self.low)

    def _draw(self, rng: Generator, shape: tuple[int, ...]) -> Floats:
        return rng.uniform(self.low, self.high, shape)


@dataclass(frozen=True, kw_only=True)
class Mixed(Uniform):
    """Each error is uniform with the chance `share`, and otherwise normal."""

    share: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("share", self.share, above=0, most=1)

    def _draw(self, rng: Generator, shape: tuple[int, ...]) -> Floats:
        errors, uniform = rng.standard_normal(shape), rng.random(shape) < self.share
        errors[uniform] = super()._draw(rng, shape)[uniform]
        return errors


@dataclass(frozen=True, kw_only=True)
class HeavyTailed(Noise):
    """Student's t with sigma as its scale, so the variance is dof / (dof − 2). With `dof` 1 it is Cauchy's."""

    dof: float = 3.0

    def __post_init__(self) -> None:
        check_number("dof", self.dof, above=0.5)

    def _draw(self, rng: Generator, shape: tuple[int, ...]) -> Floats:
        return rng.standard_t(self.dof, shape)


NOISES: dict[str, type[Noise]] = {"normal": Normal, "uniform": Uniform, "mixed": Mixed, "heavy-tailed": HeavyTailed}
