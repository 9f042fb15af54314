"""The faults that a study plants. A `size` or a `count` is one value, or (low, high) for a uniform draw."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.random import Generator

from plantrec._arrays import Floats, Indices
from plantrec._errors import InputError, suggest
from plantrec.studies._checks import check_known, check_names, check_number, check_whole, ends

_CHANCE_OF_PLUS = {"either": 0.5, "positive": 1.0, "negative": 0.0}


@dataclass(frozen=True)
class Targets:
    """Where a fault can be put: each name with its column."""

    meters: dict[str, int]
    nodes: dict[str, int]
    usual_nodes: list[str]


@dataclass(frozen=True, eq=False)
class Damage:
    """What the faults do to a block of trials."""

    offsets: Floats  # (trials, replicates, meters), in sigmas
    factors: Floats  # the same shape; they multiply the readings
    losses: Floats  # (trials, nodes)


@dataclass(frozen=True, kw_only=True)
class Fault(ABC):
    size: float | Sequence[float] | None = None  # None if the scenario has `sizes`

    def __post_init__(self) -> None:
        if self.size is not None and ends("size", self.size)[0] < 0 and not isinstance(self, Contamination):
            raise InputError(f"size is a magnitude, and cannot be {self.size}.")

    def _sizes(self, rng: Generator, shape: tuple[int, ...]) -> Floats:
        low, high = ends("size", self.size)
        return np.asarray(low + (high - low) * rng.random(shape))

    @abstractmethod
    def _columns(self, targets: Targets) -> Indices:
        """Those that this fault may strike."""

    @abstractmethod
    def _plant(self, rng: Generator, damage: Damage, columns: Indices) -> None: ...


@dataclass(frozen=True, kw_only=True)
class _OnMeters(Fault):
    meters: Sequence[str] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.meters is not None:
            check_names("meters", self.meters)

    def _columns(self, targets: Targets) -> Indices:
        names = list(targets.meters) if self.meters is None else self.meters
        return _find(names, targets.meters, "a meter that is read with an error")


@dataclass(frozen=True, kw_only=True)
class _Signed(_OnMeters):
    sign: Literal["either", "positive", "negative"] = "either"

    def __post_init__(self) -> None:
        super().__post_init__()
        if str(self.sign) not in _CHANCE_OF_PLUS:
            raise InputError(f'sign cannot be "{self.sign}".{suggest(str(self.sign), _CHANCE_OF_PLUS)}')

    def _sizes(self, rng: Generator, shape: tuple[int, ...]) -> Floats:
        return np.asarray(super()._sizes(rng, shape) * np.where(rng.random(shape) < _CHANCE_OF_PLUS[self.sign], 1, -1))


@dataclass(frozen=True, kw_only=True)
class Bias(_Signed):
    """`count` of the `meters`, chosen anew in each trial, are off by `size` sigmas in all their readings."""

    count: int | Sequence[int] = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_count(self.count)

    def _columns(self, targets: Targets) -> Indices:
        return _enough(super()._columns(targets), self.count)

    def _plant(self, rng: Generator, damage: Damage, columns: Indices) -> None:
        trials, replicates, _ = damage.offsets.shape
        shape = trials, len(columns)
        sizes = _struck(rng, shape, self.count) * self._sizes(rng, shape)
        damage.offsets[:, :, columns] += sizes[:, None, :] * self._course(rng, trials, replicates)[:, :, None]

    def _course(self, rng: Generator, trials: int, replicates: int) -> Floats:
        return np.ones((trials, replicates))


@dataclass(frozen=True, kw_only=True)
class Drift(Bias):
    """A bias that grows from 0 to `size` over a trial's replicates. A trial of one row sees a random moment of it."""

    def _course(self, rng: Generator, trials: int, replicates: int) -> Floats:
        return np.asarray((np.arange(1, replicates + 1) - rng.random((trials, 1))) / replicates)


@dataclass(frozen=True, kw_only=True)
class Outliers(_Signed):
    """Each reading of the `meters` is, with the chance `share`, off by `size` sigmas."""

    share: float

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("share", self.share, above=0, most=1)

    def _plant(self, rng: Generator, damage: Damage, columns: Indices) -> None:
        shape = (*damage.offsets.shape[:2], len(columns))
        damage.offsets[:, :, columns] += (rng.random(shape) < self.share) * self._sizes(rng, shape)


@dataclass(frozen=True, kw_only=True)
class Contamination(_OnMeters):
    """In a `share` of the rows, the readings of all the `meters` are multiplied by 1 + `size` (Somsupun 2007)."""

    share: float

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("share", self.share, above=0, most=1)

    def _plant(self, rng: Generator, damage: Damage, columns: Indices) -> None:
        trials, replicates, _ = damage.factors.shape
        # Rounded at random, so that the share holds on average even with one row a trial.
        rows = np.floor(self.share * replicates + rng.random((trials, 1)))
        spoiled = _ranks(rng, (trials, replicates)) < rows
        damage.factors[:, :, columns] *= (1 + spoiled * self._sizes(rng, (trials, 1)))[:, :, None]


@dataclass(frozen=True, kw_only=True)
class NodeLeak(Fault):
    """`count` of the `nodes` lose `size`, in the unit of their balance. The true flows change; the meters are sound.

    By default the nodes are those that the model allows to leak or, if it has none, its plain balances.
    """

    nodes: Sequence[str] | None = None
    count: int | Sequence[int] = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_count(self.count)
        if self.nodes is not None:
            check_names("nodes", self.nodes)

    def _columns(self, targets: Targets) -> Indices:
        names = targets.usual_nodes if self.nodes is None else self.nodes
        return _enough(_find(names, targets.nodes, "a balance"), self.count)

    def _plant(self, rng: Generator, damage: Damage, columns: Indices) -> None:
        shape = len(damage.losses), len(columns)
        damage.losses[:, columns] += _struck(rng, shape, self.count) * self._sizes(rng, shape)


FAULTS: dict[str, type[Fault]] = {
    "bias": Bias,
    "outliers": Outliers,
    "drift": Drift,
    "leak": NodeLeak,
    "contamination": Contamination,
}


def _find(names: Sequence[str], known: dict[str, int], noun: str) -> Indices:
    check_known(names, known, noun)
    if not names:
        raise InputError(f"a fault needs {noun} to strike, and has none.")
    return np.unique([known[name] for name in names])


def _check_count(count: int | Sequence[int]) -> None:
    for end in ends("count", count):
        check_whole("count", end, least=0)


def _enough(columns: Indices, count: int | Sequence[int]) -> Indices:
    if ends("count", count)[1] > len(columns):
        raise InputError(f"count is {count}, but the fault has only {len(columns)} to choose from.")
    return columns


def _ranks(rng: Generator, shape: tuple[int, int]) -> Indices:
    """A random order in each row."""
    return rng.random(shape).argsort(axis=1)


def _struck(rng: Generator, shape: tuple[int, int], count: int | Sequence[int]) -> Floats:
    low, high = ends("count", count)
    return np.asarray(_ranks(rng, shape) < rng.integers(low, high + 1, (shape[0], 1)), dtype=float)
