"""The posterior within patches: the tree's leaves, weighed and summed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from plantrec._arrays import Floats, Indices
from plantrec.diagnosis.algebra._fit import diagonals
from plantrec.diagnosis.faults._tree import Candidates, Leaves, Nodes, search

_CELLS_AT_ONCE = 6000  # patches times meters: the nodes of so many stay in the cache
_FAINT = 1e-7  # the share of the weight below which a leaf is dropped
_SEEN = 1e-9  # the probability below which a fault's size is taken from the meter's own statistic


@dataclass(frozen=True, eq=False)
class Sets:
    """A row for each patch. `size` and `size_variance` hold if that meter is faulty; the rest average over all sets."""

    probability: Floats
    size: Floats
    size_variance: Floats
    mean: Floats
    covariance: Floats  # (patches, meters, meters)
    log_total: Floats  # the weight of all sets, against 1 for the empty one
    leaves: list[tuple[Floats, Floats]]  # for each patch: its leaves' shares, and each meter's probability in each

    def any_of(self, patch: int, meters: Indices) -> float:
        """The probability that at least one of these is faulty."""
        shares, chances = self.leaves[patch]
        return float(shares @ (1 - np.prod(1 - chances[:, meters], axis=1)))


@dataclass(frozen=True, eq=False)
class _Moments:
    """A row for each leaf. `doubt` is the variance of the fault of a meter that is not in its set."""

    patch: Indices
    share: Floats
    cautious_share: Floats  # not normalised
    chance: Floats
    size: Floats
    size_variance: Floats
    doubt: Floats


def weigh_sets(candidates: Candidates) -> Sets:
    count, meters = candidates.pull.shape
    step = max(_CELLS_AT_ONCE // max(meters, 1), 1)
    parts = [_weigh(candidates.take(np.arange(count)[start : start + step])) for start in range(0, count, step)]
    arrays = ("probability", "size", "size_variance", "mean", "covariance", "log_total")
    joined = [np.concatenate([getattr(part, name) for part in parts]) for name in arrays]
    return Sets(*joined, leaves=[leaves for part in parts for leaves in part.leaves])  # type: ignore[misc]


def _weigh(candidates: Candidates) -> Sets:
    (count, meters), levels = candidates.pull.shape, list(search(candidates))
    shares, log_total = _shares(levels, count)
    members_rows, found = np.zeros(count * meters * meters), []
    for leaves, share in zip(levels, shares, strict=True):
        if len(kept := np.flatnonzero(share > _FAINT)):
            nodes = leaves.nodes.take(kept)
            moments, crossed = _moments(nodes, share[kept], leaves.odds[kept], leaves.priors[kept])
            cells = (nodes.patch[:, None] * meters + nodes.members)[:, :, None] * meters + np.arange(meters)
            members_rows += np.bincount(cells.ravel(), crossed.ravel(), len(members_rows))
            found.append(moments)
    leaves = _by_patch(found)
    starts = np.searchsorted(leaves.patch, np.arange(count))

    def total(values: Floats) -> Floats:
        return np.add.reduceat(values, starts, axis=0)

    weighted = leaves.share[:, None] * leaves.chance
    probability, mean = total(weighted), total(weighted * leaves.size)
    alone = 1 / (levels[0].nodes.precision + 1 / levels[0].priors)
    seen, divisor = probability > _SEEN, np.maximum(probability, _SEEN)
    size = np.where(seen, mean / divisor, candidates.pull * alone)
    scatter = leaves.size_variance + (leaves.size - size[leaves.patch]) ** 2
    size_variance = np.where(seen, total(weighted * scatter) / divisor, alone)

    covariance = members_rows.reshape(count, meters, meters)
    covariance = covariance + covariance.transpose(0, 2, 1)
    diagonals(covariance)[:] += total(leaves.share[:, None] * leaves.doubt)
    shares = np.maximum(leaves.share, leaves.cautious_share / total(leaves.cautious_share)[leaves.patch])
    departures = (leaves.chance * leaves.size - mean[leaves.patch]) * np.sqrt(shares)[:, None]
    spans = [slice(*ends) for ends in zip(starts.tolist(), [*starts[1:].tolist(), len(leaves.patch)], strict=True)]
    for matrix, span in zip(covariance, spans, strict=True):
        matrix += departures[span].T @ departures[span]
    kept_leaves = [(leaves.share[span], leaves.chance[span]) for span in spans]
    return Sets(probability, size, size_variance, mean, covariance, log_total, kept_leaves)


def _shares(levels: Sequence[Leaves], count: int) -> tuple[list[Floats], Floats]:
    """Each leaf's share of its patch's weight, and the log of that weight."""
    patch = np.concatenate([leaves.nodes.patch for leaves in levels])
    logs = np.concatenate([leaves.log_weight for leaves in levels])
    largest = np.full(count, -np.inf)
    np.maximum.at(largest, patch, logs)
    weights = np.exp(logs - largest[patch])
    weights *= weights > _FAINT * np.bincount(patch, weights, count)[patch]
    totals = np.bincount(patch, weights, count)
    ends = np.cumsum([len(leaves.log_weight) for leaves in levels])
    return np.split(weights / totals[patch], ends[:-1]), largest + np.log(totals)


def _moments(nodes: Nodes, share: Floats, odds: Floats, priors: Floats) -> tuple[_Moments, Floats]:
    """Also each member's row of the leaf's covariance, times its share, and halved where it meets the other members."""
    chance, variance = odds / (1 + odds), 1 / (nodes.precision + 1 / priors)
    size = nodes.pull * variance
    expected = chance * size
    doubt = chance * variance + expected * (size - expected)
    given_way = nodes.response * doubt[:, None, :]
    among_members = nodes.covariance + given_way @ nodes.response.transpose(0, 2, 1)
    own, members = np.arange(len(share))[:, None], nodes.members
    chance[own, members] = 1
    size[own, members] = nodes.sizes - (nodes.response @ expected[:, :, None])[:, :, 0]
    variance[own, members] = diagonals(among_members)
    crossed = -given_way
    np.put_along_axis(crossed, np.broadcast_to(members[:, None, :], among_members.shape), among_members / 2, axis=2)
    return _Moments(nodes.patch, share, share * np.exp(nodes.caution), chance, size, variance, doubt), crossed * share[
        :, None, None
    ]


def _by_patch(levels: Sequence[_Moments]) -> _Moments:
    order = np.argsort(np.concatenate([level.patch for level in levels]), kind="stable")
    columns = zip(*(vars(level).values() for level in levels), strict=True)
    return _Moments(*(np.concatenate(column)[order] for column in columns))
