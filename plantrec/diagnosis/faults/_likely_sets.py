"""Sets of meters whose leaving out explains the most, by a beam search. A ρ-function's walk starts from them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from plantrec._arrays import Flags, Floats, Indices
from plantrec.diagnosis.algebra._fit import VANISHED, diagonals, each_row, row_index
from plantrec.diagnosis.algebra._stacks import solve_stacked

WORTH_LEAVING_OUT = 2.5  # a meter's statistic
_BEAM = 4  # sets of each size that a patch keeps
_NAMES = 2**36  # so many that two sets hardly ever get the same sum
_KEYS_A_PATCH = 2**44  # room for the sum of 256 names
_DIGITS = 7  # sets that agree to so many are equal, as those of look-alikes are


@dataclass(frozen=True, eq=False)
class LikelySets:
    """A row for each set."""

    patch: Indices
    members: Flags  # (sets, meters)
    pull: Floats  # what the set leaves
    rank: Floats  # settles a tie between sets, whatever the order of the meters

    def take(self, which: Indices) -> "LikelySets":
        return LikelySets(self.patch[which], self.members[which], self.pull[which], self.rank[which])

    def biases(self, precision: Floats, pull: Floats) -> Floats:
        """Those on each set's members that best explain its patch's pull."""
        biases = np.zeros(self.members.shape)
        sizes = self.members.sum(axis=1)
        for size in np.unique(sizes):
            sets = np.flatnonzero(sizes == size)[:, None]
            meters = np.nonzero(self.members[sets[:, 0]])[1].reshape(-1, size)
            patch = self.patch[sets]
            blocks = precision[row_index(precision, patch)[:, :, None], meters[:, :, None], meters[:, None, :]]
            biases[sets, meters] = solve_stacked(blocks, pull[patch, meters][:, :, None])[:, :, 0]
        return biases


def likely_sets(precision: Floats, pull: Floats, ranks: Floats, possible: Flags) -> LikelySets:
    """Among the `possible` meters of patches.

    Of look-alikes, the meter with the lower of `ranks` is preferred; they are distinct whole numbers.
    """
    found = list(_by_size(precision, pull, ranks, possible))
    if not found:
        return LikelySets(np.zeros(0, dtype=int), np.zeros((0, pull.shape[1]), dtype=bool), pull[:0], np.zeros(0))
    return LikelySets(
        patch=np.concatenate([sets.patch for sets in found]),
        members=np.concatenate([sets.members for sets in found]),
        pull=np.concatenate([sets.pull for sets in found]),
        rank=np.concatenate([sets.rank for sets in found]),
    )


def _by_size(precision: Floats, pull: Floats, ranks: Floats, possible: Flags) -> Iterator[LikelySets]:
    """The best sets of one meter, then of two, and so on. Each grows from a parent by a step of Cholesky's method."""
    patch = np.arange(len(pull))
    count = pull.shape[1]
    left = each_row(diagonals(precision), patch)  # the precision that each set leaves
    vanished = np.where(possible, VANISHED * left, np.inf)
    factors = np.zeros((len(pull), 0, count))
    members = np.zeros(pull.shape, dtype=bool)
    explained = np.zeros(len(pull))
    rank = np.zeros(len(pull))
    # Random numbers whose sum names a set, whatever the order in which it was built.
    names: Indices = np.asarray(np.random.default_rng(0).integers(0, _NAMES, count))
    keys: Indices = patch.astype(np.int64) * _KEYS_A_PATCH
    while True:
        squares = pull**2 / np.where(left > vanished[patch], left, np.inf)
        parent, new = np.nonzero(squares > WORTH_LEAVING_OUT**2)
        if not len(parent):
            return
        child_keys = keys[parent] + names[new]
        distinct = np.unique(child_keys, return_index=True)[1]
        parent, new = parent[distinct], new[distinct]
        totals = explained[parent] + squares[parent, new]
        ties = rank[parent] + ranks[patch[parent], new]
        order = np.lexsort((ties, -np.round(np.log(totals), _DIGITS), patch[parent]))
        order = order[place_in_group(patch[parent[order]]) < _BEAM]
        parent = parent[order]
        new = new[order]
        explained = totals[order]
        rank = ties[order]

        # Take each new member out of what its parent leaves.
        patch = patch[parent]
        keys = keys[parent] + names[new]
        root = np.sqrt(left[parent, new])
        known = np.einsum("sl,slk->sk", factors[parent, :, new], factors[parent])
        factor = (precision[row_index(precision, patch), new] - known) / root[:, None]
        pull = pull[parent] - factor * (pull[parent, new] / root)[:, None]
        left = left[parent] - factor**2
        factors = np.concatenate([factors[parent], factor[:, None, :]], axis=1)
        members = members[parent]
        members[np.arange(len(new)), new] = True
        yield LikelySets(patch, members, pull, rank)


def place_in_group(groups: Indices) -> Indices:
    """For labels in ascending order: how many equal ones come before each."""
    return np.asarray(np.arange(len(groups)) - np.searchsorted(groups, groups))
