"""The posterior within patches: the tree's leaves, weighed and summed."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from plantrec._arrays import Floats, Indices
from plantrec.diagnosis.algebra._fit import diagonals
from plantrec.diagnosis.faults._tree import Candidates, Leaves, Nodes, search

_CELLS_AT_ONCE = 3000  # patches times meters: the nodes of so many stay in the cache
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

    @classmethod
    def by_patch(cls, levels: Sequence["_Moments"]) -> "_Moments":
        """The leaves of all levels, in the order of their patches."""
        patch = np.concatenate([level.patch for level in levels])
        order = np.argsort(patch, kind="stable")
        return cls(
            patch=patch[order],
            share=np.concatenate([level.share for level in levels])[order],
            cautious_share=np.concatenate([level.cautious_share for level in levels])[order],
            chance=np.concatenate([level.chance for level in levels])[order],
            size=np.concatenate([level.size for level in levels])[order],
            size_variance=np.concatenate([level.size_variance for level in levels])[order],
            doubt=np.concatenate([level.doubt for level in levels])[order],
        )


def weigh_sets(candidates: Candidates) -> Sets:
    count, meters = candidates.pull.shape
    step = max(_CELLS_AT_ONCE // max(meters, 1), 1)
    parts = [_weigh(candidates.take(np.arange(count)[start : start + step])) for start in range(0, count, step)]
    return Sets(
        probability=np.concatenate([part.probability for part in parts]),
        size=np.concatenate([part.size for part in parts]),
        size_variance=np.concatenate([part.size_variance for part in parts]),
        mean=np.concatenate([part.mean for part in parts]),
        covariance=np.concatenate([part.covariance for part in parts]),
        log_total=np.concatenate([part.log_total for part in parts]),
        leaves=[leaves for part in parts for leaves in part.leaves],
    )


def _weigh(candidates: Candidates) -> Sets:
    count, meters = candidates.pull.shape
    levels = list(search(candidates))
    level_shares, log_total = _shares(levels, count)
    leaves, covariance = _within_leaves(levels, level_shares, count, meters)
    starts = np.searchsorted(leaves.patch, np.arange(count))

    def total(values: Floats) -> Floats:
        return np.add.reduceat(values, starts, axis=0)

    weighted = leaves.share[:, None] * leaves.chance
    probability = total(weighted)
    mean = total(weighted * leaves.size)
    alone = 1 / (levels[0].nodes.precision + 1 / levels[0].priors)  # a size's variance, with no other fault
    seen = probability > _SEEN
    divisor = np.maximum(probability, _SEEN)
    size = np.where(seen, mean / divisor, candidates.pull * alone)
    scatter = leaves.size_variance + (leaves.size - size[leaves.patch]) ** 2
    size_variance = np.where(seen, total(weighted * scatter) / divisor, alone)

    # To the covariance within the leaves, add that between them.
    diagonals(covariance)[:] += total(leaves.share[:, None] * leaves.doubt)
    cautious_share = leaves.cautious_share / total(leaves.cautious_share)[leaves.patch]
    shares = np.maximum(leaves.share, cautious_share)
    departures = (leaves.chance * leaves.size - mean[leaves.patch]) * np.sqrt(shares)[:, None]
    edges = [*starts.tolist(), len(leaves.patch)]
    spans = [slice(start, end) for start, end in pairwise(edges)]
    for matrix, span in zip(covariance, spans, strict=True):
        matrix += departures[span].T @ departures[span]
    kept_leaves = [(leaves.share[span], leaves.chance[span]) for span in spans]
    return Sets(probability, size, size_variance, mean, covariance, log_total, kept_leaves)


def _within_leaves(
    levels: Sequence[Leaves], shares: Sequence[Floats], count: int, meters: int
) -> tuple[_Moments, Floats]:
    """The moments of the leaves that count; and each patch's mean covariance within them, without their `doubt`."""
    members_rows = np.zeros(count * meters * meters)
    found = []
    for leaves, share in zip(levels, shares, strict=True):
        kept = np.flatnonzero(share > _FAINT)
        if not len(kept):
            continue
        nodes = leaves.nodes.take(kept)
        moments, crossed = _moments(nodes, share[kept], leaves.odds[kept], leaves.priors[kept])
        rows = nodes.patch[:, None] * meters + nodes.members
        cells = rows[:, :, None] * meters + np.arange(meters)
        members_rows += np.bincount(cells.ravel(), crossed.ravel(), len(members_rows))
        found.append(moments)
    half = members_rows.reshape(count, meters, meters)
    return _Moments.by_patch(found), half + half.transpose(0, 2, 1)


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
    chance = odds / (1 + odds)
    variance = 1 / (nodes.precision + 1 / priors)
    size = nodes.pull * variance
    expected = chance * size
    doubt = chance * variance + expected * (size - expected)
    given_way = nodes.response * doubt[:, None, :]
    among_members = nodes.covariance + given_way @ nodes.response.transpose(0, 2, 1)
    own = np.arange(len(share))[:, None]
    members = nodes.members
    chance[own, members] = 1
    size[own, members] = nodes.sizes - (nodes.response @ expected[:, :, None])[:, :, 0]
    variance[own, members] = diagonals(among_members)
    crossed = -given_way
    member_columns = np.broadcast_to(members[:, None, :], among_members.shape)
    np.put_along_axis(crossed, member_columns, among_members / 2, axis=2)
    cautious_share = share * np.exp(nodes.caution)
    moments = _Moments(nodes.patch, share, cautious_share, chance, size, variance, doubt)
    return moments, crossed * share[:, None, None]
