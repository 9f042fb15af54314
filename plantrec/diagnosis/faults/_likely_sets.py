"""Sets of meters whose leaving out explains the most, by a beam search. A ρ-function's walk starts from them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from plantrec._arrays import Flags, Floats, Indices
from plantrec.diagnosis.algebra._fit import VANISHED, diagonals, each_row
from plantrec.diagnosis.algebra._stacks import solve_stacked

WORTH_LEAVING_OUT = 2.5  # a meter's statistic
_BEAM = 4
_DIGITS = 7  # sets that agree to so many are equal, as those of look-alikes are


@dataclass(frozen=True, eq=False)
class LikelySets:
    """A row for each set."""

    patch: Indices
    members: Flags  # (sets, meters)
    pull: Floats  # what the set leaves
    rank: Floats  # settles a tie between sets, whatever the order of the meters

    def take(self, which: Indices) -> "LikelySets":
        return LikelySets(*(part[which] for part in vars(self).values()))

    def biases(self, precision: Floats, pull: Floats) -> Floats:
        """Those on each set's members that best explain its patch's pull."""
        biases, sizes = np.zeros(self.members.shape), self.members.sum(axis=1)
        for size in np.unique(sizes):
            sets = np.flatnonzero(sizes == size)[:, None]
            meters, patch = np.nonzero(self.members[sets[:, 0]])[1].reshape(-1, size), self.patch[sets]
            blocks = precision[patch[:, :, None] * (len(precision) > 1), meters[:, :, None], meters[:, None, :]]
            biases[sets, meters] = solve_stacked(blocks, pull[patch, meters][:, :, None])[:, :, 0]
        return biases


def likely_sets(precision: Floats, pull: Floats, ranks: Floats, possible: Flags) -> LikelySets:
    """Among the `possible` meters of patches. Of look-alikes, the meter with the lower of `ranks` is preferred; they are distinct whole numbers."""
    found = list(_by_size(precision, pull, ranks, possible))
    if not found:
        return LikelySets(np.zeros(0, dtype=int), np.zeros((0, pull.shape[1]), dtype=bool), pull[:0], np.zeros(0))
    return LikelySets(*(np.concatenate(parts) for parts in zip(*found, strict=True)))


def _by_size(
    precision: Floats, pull: Floats, ranks: Floats, possible: Flags
) -> Iterator[tuple[Indices, Flags, Floats, Floats]]:
    patch, count = np.arange(len(pull)), pull.shape[1]
    first = each_row(diagonals(precision), patch)
    vanished = np.where(possible, VANISHED * first, np.inf)
    left, factors, members = first, np.zeros((len(pull), 0, count)), np.zeros(pull.shape, dtype=bool)
    explained, rank = np.zeros(len(pull)), np.zeros(len(pull))
    # Random numbers whose sum names a set, whatever the order in which it was built.
    keys, names = patch.astype(np.int64) * 2**44, np.random.default_rng(0).integers(0, 2**36, count)
    while True:
        squares = pull**2 / np.where(left > vanished[patch], left, np.inf)
        parent, new = np.nonzero(squares > WORTH_LEAVING_OUT**2)
        if not len(parent):
            return
        distinct = np.unique(keys[parent] + names[new], return_index=True)[1]
        parent, new = parent[distinct], new[distinct]
        totals, ties = explained[parent] + squares[parent, new], rank[parent] + ranks[patch[parent], new]
        order = np.lexsort((ties, -np.round(np.log(totals), _DIGITS), patch[parent]))
        order = order[place_in_group(patch[parent[order]]) < _BEAM]
        parent, new, explained, rank = parent[order], new[order], totals[order], ties[order]

        patch, keys, root = patch[parent], keys[parent] + names[new], np.sqrt(left[parent, new])
        known = np.einsum("sl,slk->sk", factors[parent, :, new], factors[parent])
        factor = (precision[patch * (len(precision) > 1), new] - known) / root[:, None]
        pull = pull[parent] - factor * (pull[parent, new] / root)[:, None]
        left = left[parent] - factor**2
        factors = np.concatenate([factors[parent], factor[:, None, :]], axis=1)
        members = members[parent]
        members[np.arange(len(new)), new] = True
        yield patch, members, pull, rank


def place_in_group(groups: Indices) -> Indices:
    """For labels in ascending order: how many equal ones come before each."""
    return np.asarray(np.arange(len(groups)) - np.searchsorted(groups, groups))
