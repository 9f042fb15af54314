"""The posterior over sets of faults among a few dozen candidates.

Faults are counted in each candidate's own scale. With W the precision and d the pull, a set S whose faults have prior
variances Λ has the weight prior(S) exp(½ dᵀ (W + Λ⁻¹)⁻¹ d) / √det(I + Λ W), all restricted to S.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np

from plantrec._arrays import Flags, Floats, Indices

# One width would explain a reading ten times too large as several medium faults, and blame innocent meters.
# So a fault is 10, 100, ... times wider with these weights; much heavier ones cost accuracy on ordinary faults.
WIDER = 10.0 ** np.arange(12)
WIDER_WEIGHTS = np.where(WIDER > 1, 0.1 / WIDER**2, 1.0)

_SLIP = 0.1  # the weight of a fault as large as the reading itself, where that is hundreds of sigmas

BEAM = 400
_NEGLIGIBLE = 2e-3  # of the weight found so far: the share of one size of set at which the search stops
_FAINT = np.log(1e-6)  # against the best set of the same size
_HOPELESS = -1e11  # further below than this, a log weight has no digits left to add to
_RIDGE = 1e-12  # of a candidate's precision: what is left below this is rounding error


def width_log_weights(readings: Floats) -> Floats:
    """For readings given in first widths. One that is ten or a thousand times too large is a common slip of units."""
    rung = np.round(np.log10(np.maximum(np.abs(readings), 1) * 1.25))[:, None]
    return np.asarray(np.log(np.where((rung >= 2) & (rung == np.arange(len(WIDER))), _SLIP, WIDER_WEIGHTS)))


@dataclass(frozen=True, eq=False)
class Limits:
    """Quantities that must stay at or above 0: with faults f they are `room` + `slope` f, give or take `sigma`."""

    room: Floats
    slope: Floats
    sigma: Floats

    def log_chance(self, faults: Floats, variances: Floats) -> Floats:
        """For each row of faults, by its most endangered quantity."""
        spread = np.sqrt(self.sigma**2 + variances @ self.slope.T**2)
        margins = ((self.room + faults @ self.slope.T) / spread).min(axis=1, initial=np.inf)
        return log_normal_cdf(margins) if margins.min() < 5 else np.zeros(len(margins))


@dataclass(frozen=True, eq=False)
class Candidates:
    """`losses` are faults that can only be negative: a leak is a stream whose reading of 0 is too low."""

    precision: Floats
    pull: Floats
    log_odds: Floats
    width: float
    losses: Flags
    limits: Limits
    log_weights: Floats  # of each candidate's widths

    def gains(self, pull: Floats, variance: Floats, which: Indices, wider: Indices) -> Floats:
        """The log of the factor by which adding each (candidate, width) changes a set's weight."""
        prior, variance = (self.width * WIDER[wider]) ** 2, self.floored(variance, which)
        fit = pull**2 / (variance + 1 / prior) - np.log1p(prior * variance)
        return np.asarray(fit / 2 + self.log_odds[which] + self.log_weights[which, wider])

    def floored(self, variance: Floats, which: Indices) -> Floats:
        return np.asarray(np.maximum(variance, _RIDGE * self.precision[which, which]))

    def options(self, pull: Floats, variance: Floats) -> tuple[Indices, Indices]:
        """Each candidate at the first width, and at those wider ones that a fault of its apparent size calls for."""
        variance = self.floored(variance, np.arange(len(self.pull)))
        size = np.atleast_2d(np.where(pull**2 > 9 * variance, np.abs(pull) / variance, 0)).max(axis=0)[:, None]
        widths = self.width * WIDER
        which, wider = np.nonzero((WIDER == 1) | ((size > widths / 4) & (size < widths * 25)))
        return which, wider

    def sizes(self, members: Indices, wider: Indices) -> tuple[Floats, Floats]:
        """The mean and covariance of the faults of each set, given as a row of members."""
        blocks = self.precision[members[:, :, None], members[:, None, :]]
        diagonal = np.arange(members.shape[1])
        blocks[:, diagonal, diagonal] *= 1 + _RIDGE / 100
        blocks[:, diagonal, diagonal] += (self.width * WIDER[wider]) ** -2
        covariance = np.linalg.inv(blocks)
        return (covariance @ self.pull[members][:, :, None])[:, :, 0], covariance


@dataclass(frozen=True, eq=False)
class Sets:
    """The sets that carry the weight, a row each. `wider` is −1 for a candidate that is not in the set."""

    weights: Floats
    wider: Indices
    faults: Floats
    variances: Floats
    within: Floats  # the weighted mean of the sets' own covariances

    @property
    def mean(self) -> Floats:
        return np.asarray(self.weights @ self.faults)

    @property
    def covariance(self) -> Floats:
        deviations = self.faults - self.mean
        return np.asarray(self.within + deviations.T @ (self.weights[:, None] * deviations))


@dataclass(frozen=True, eq=False)
class _Level:
    """Sets of one size, each with the evidence that it leaves. Log weights are less `offset`, to keep their digits."""

    members: Indices
    wider: Indices
    keys: Indices
    log_weights: Floats
    offset: float
    pull: Floats
    variance: Floats
    factors: Floats

    @classmethod
    def empty(cls, candidates: Candidates) -> Self:
        nobody, factors = np.zeros((1, 0), dtype=int), np.zeros((1, 0, len(candidates.pull)))
        evidence = candidates.pull[None, :], np.diag(candidates.precision)[None, :]
        return cls(nobody, nobody, np.zeros(1, dtype=np.int64), np.zeros(1), 0.0, *evidence, factors)

    def grown(self, candidates: Candidates, beam: int) -> Self:
        """The best sets that are one larger, by rank-one updates."""
        which, wider = candidates.options(self.pull[:8], self.variance[:8])
        scores = self.log_weights[:, None] + candidates.gains(
            self.pull[:, which], self.variance[:, which], which, wider
        )
        taken = np.zeros(self.pull.shape, dtype=bool)
        np.put_along_axis(taken, self.members, True, axis=1)
        scores = np.where(taken[:, which], -np.inf, scores).ravel()
        most = min(beam * (self.members.shape[1] + 1), len(scores))  # a set can be reached from each of its subsets
        picks = np.argpartition(-scores, most - 1)[:most]
        keys = self.keys[picks // len(which)] + _keys(len(candidates.pull))[which, wider][picks % len(which)]
        keys, first = np.unique(keys, return_index=True)
        order = np.argsort(-scores[picks[first]], kind="stable")[:beam]
        best = float(scores[picks[first[order[0]]]])
        # A faint set may lead to the best larger one, if its fault is hidden by another; so some are always kept.
        order = order[scores[picks[first[order]]] > best + _HOPELESS]
        order = order[: max(int(np.sum(scores[picks[first[order]]] > best + _FAINT)), beam // 4)]
        picks = picks[first[order]]
        parent, new, wider = picks // len(which), which[picks % len(which)], wider[picks % len(which)]
        root = np.sqrt(candidates.floored(self.variance[parent, new], new) + (candidates.width * WIDER[wider]) ** -2)
        factors = self.factors[parent]
        known = np.einsum("sl,slk->sk", self.factors[parent, :, new], factors)
        factor = (candidates.precision[new] - known) / root[:, None]
        return type(self)(
            np.column_stack([self.members[parent], new]),
            np.column_stack([self.wider[parent], wider]),
            keys[order],
            scores[picks] - best,
            best,
            self.pull[parent] - factor * (self.pull[parent, new] / root)[:, None],
            self.variance[parent] - factor**2,
            np.concatenate([factors, factor[:, None, :]], axis=1),
        )

    def scatter(self, values: Floats, fill: float = 0.0) -> Floats:
        """A value for each member, as a value for each candidate."""
        dense = np.full(self.pull.shape, fill, dtype=values.dtype)
        np.put_along_axis(dense, self.members, values, axis=1)
        return dense


def weigh_sets(candidates: Candidates, beam: int = BEAM) -> Sets:
    """Enumerate the sets by size, keeping the best `beam` of each, until larger ones add nothing."""
    count, found, logs = len(candidates.pull), [], list[Floats]()
    for level in _levels(candidates, beam):
        sizes, covariance = candidates.sizes(level.members, level.wider)
        faults, variances = level.scatter(sizes), level.scatter(np.einsum("sii->si", covariance))
        log = level.log_weights + candidates.limits.log_chance(faults, variances)
        if candidates.losses.any():
            signs = log_normal_cdf(-sizes / np.sqrt(np.einsum("sii->si", covariance))) + np.log(2)
            log += np.sum(signs * candidates.losses[level.members], axis=1)
        logs = [*(earlier - level.offset for earlier in logs), log]
        found.append((level, faults, variances, covariance))
        total = np.logaddexp.reduce(np.concatenate(logs))
        # Two faults can hide each other, so one size with little weight is not yet the end.
        calm = np.max(level.pull[0] ** 2 / candidates.floored(level.variance[0], np.arange(count)), initial=0) < 9
        faint = [np.logaddexp.reduce(each) < total + np.log(_NEGLIGIBLE) for each in logs[-2:]]
        if len(logs) > 1 and faint[-1] and level.offset < 0 and (calm or faint[0]):
            break
    weights, within = [np.exp(log - total) for log in logs], np.zeros(count**2)
    for (level, _, _, covariance), share in zip(found, weights, strict=True):
        cells = level.members[:, :, None] * count + level.members[:, None, :]
        within += np.bincount(cells.ravel(), (share[:, None, None] * covariance).ravel(), count**2)
    wider = np.vstack([level.scatter(level.wider, -1) for level, *_ in found])
    faults, variances = (np.vstack([each[part] for each in found]) for part in (1, 2))  # type: ignore[misc]
    return Sets(np.concatenate(weights), wider, faults, variances, within.reshape(count, count))


def _levels(candidates: Candidates, beam: int) -> Iterator[_Level]:
    yield (level := _Level.empty(candidates))
    for _ in candidates.pull:
        yield (level := level.grown(candidates, beam))


@cache
def _keys(count: int) -> Indices:
    """Random numbers whose sum names a set, whatever the order in which it was built."""
    return np.random.default_rng(0).integers(2**52, size=(count, len(WIDER)))


def log_normal_cdf(t: Floats) -> Floats:
    """To about 0.03, which is ample for a weight."""
    near, far = np.clip(t, -2.5, 10), np.minimum(t, -2.5)
    tail = -(far**2) / 2 - np.log(-far) - 0.919 - 0.75 / far**2
    return np.asarray(np.where(t > -2.5, -np.logaddexp(0, -1.5976 * near - 0.070566 * near**3), tail))
