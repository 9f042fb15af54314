"""The posterior for many rows at once, over all sets of at most three faults of the first width.

That is all that matters in a quiet period; `complete` says where it is. Faults are counted in each meter's own scale.
"""

from dataclasses import dataclass
from functools import cache
from itertools import combinations

import numpy as np

from plantrec._arrays import Flags, Floats, Indices

_MOST_IN_TRIPLES = 0.07  # of the weight; sets of four then hold about 1 %
_ROWS = 24  # at a time, to stay in the cache


@dataclass(frozen=True, eq=False)
class FewFaults:
    complete: Flags
    probability: Floats
    mean: Floats
    moments: Floats  # the mean of f fᵀ


def few_faults(precision: Floats, pull: Floats, log_odds: Floats, width: float) -> FewFaults:
    """`precision` has a first axis of 1 if all rows share it."""
    rows, count = pull.shape
    moments, firsts, shares = np.zeros((count * count, rows)), np.zeros((2, count, rows)), np.zeros((4, rows))
    shares[0] = 1
    for size in range(1, min(count, 3) + 1):
        sets = _Sets(count, size, precision, log_odds, width) if len(precision) == 1 else None
        for start in range(0, rows, _ROWS):
            part = slice(start, start + _ROWS)
            each = sets or _Sets(count, size, precision[part], log_odds, width)
            shares[size, part] = each.add(pull[part].T, firsts[:, :, part], moments[:, part])
    total = shares.sum(axis=0)
    upper = (moments / total).T.reshape(rows, count, count)
    complete = np.isfinite(total) & ((shares[3] < _MOST_IN_TRIPLES * total) | (count <= 3))
    complete &= np.isfinite(upper.sum(axis=(1, 2)))
    probability, mean = (firsts / total).transpose(0, 2, 1)
    return FewFaults(complete, probability, mean, upper + np.triu(upper, 1).transpose(0, 2, 1))


class _Sets:
    """All sets of one size, each with its matrix W + Λ⁻¹ inverted. Arrays are (sets, rows)."""

    def __init__(self, count: int, size: int, precision: Floats, log_odds: Floats, width: float) -> None:
        self._members, self._sums = _members(count, size)
        # The many triples carry so little weight that single precision serves.
        self._kind = np.float32 if size == 3 else np.float64
        by_meter, places = precision.transpose(1, 2, 0), range(size)
        inverse = [
            [by_meter[i, j] + (a == b) / width**2 for b, j in enumerate(self._members)]
            for a, i in enumerate(self._members)
        ]
        self._base = log_odds[self._members].sum(axis=0)[:, None] - size * np.log(width)
        for pivot in places:  # Gauss and Jordan's inversion, in place
            self._base = self._base - np.log(inverse[pivot][pivot]) / 2
            factor, inverse[pivot][pivot] = 1 / inverse[pivot][pivot], 1.0
            inverse[pivot] = [entry * factor for entry in inverse[pivot]]
            for row in set(places) - {pivot}:
                factor, inverse[row][pivot] = inverse[row][pivot], 0.0
                inverse[row] = [
                    entry - factor * other for entry, other in zip(inverse[row], inverse[pivot], strict=True)
                ]
        self._inverse = [[entry.astype(self._kind) for entry in row] for row in inverse]
        self._base = self._base.astype(self._kind)

    def add(self, pull: Floats, firsts: Floats, moments: Floats) -> Floats:
        """Add the sets' weights, faults and products of faults to these sums, and give their total weight."""
        pulls = list(pull.astype(self._kind)[self._members])
        faults = [sum(entry * each for entry, each in zip(row, pulls, strict=True)) for row in self._inverse]
        weights = np.exp(self._base + sum(fault * each for fault, each in zip(faults, pulls, strict=True)) / 2)
        for (a, b), (order, starts, cells) in self._sums.items():
            products = weights * (faults[a] * faults[b] + self._inverse[a][b])
            moments[cells] += np.add.reduceat(products[order], starts)
            if a == b:
                meters = self._members[a][order][starts]
                firsts[0, meters] += np.add.reduceat(weights[order], starts)
                firsts[1, meters] += np.add.reduceat((weights * faults[a])[order], starts)
        return np.asarray(weights.sum(axis=0))


@cache
def _members(count: int, size: int) -> tuple[Indices, dict[tuple[int, int], tuple[Indices, Indices, Indices]]]:
    """The sets, a column each; and for each pair of places in a set, how to sum over those that hold the same pair."""
    members, sums = np.array(list(combinations(range(count), size))).T, {}
    for a in range(size):
        for b in range(a, size):
            cells = members[a] * count + members[b]
            order = np.argsort(cells, kind="stable")
            distinct, starts = np.unique(cells[order], return_index=True)
            sums[a, b] = order, starts, distinct
    return members, sums
