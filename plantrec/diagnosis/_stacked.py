"""Fault searches for many rows at once. Each does for a stack what `_elimination` does for one period."""

from collections.abc import Iterator

import numpy as np

from plantrec._arrays import Flags, Floats, Indices
from plantrec.diagnosis._elimination import BEAM, VANISHED, WORTH_LEAVING_OUT


def likely_sets(precision: Floats, pull: Floats) -> Iterator[tuple[Indices, Flags, Floats]]:
    """A beam search. For each size of set: the row of each set found, its meters, and the pull that it leaves.

    `precision` has a first axis of 1 if all rows share it.
    """
    rows, count = np.arange(len(pull)), pull.shape[1]
    first = np.broadcast_to(np.einsum("rii->ri", precision), pull.shape)
    variance, factors, members = first, np.zeros((len(pull), 0, count)), np.zeros(pull.shape, dtype=bool)
    explained, keys = np.zeros(len(pull)), np.asarray(rows, dtype=np.int64) * 2**44
    names: Indices = np.random.default_rng(0).integers(0, 2**36, (count,))
    while True:
        squares = pull**2 / np.where(variance > VANISHED * first[rows], variance, np.inf)
        parent, new = np.nonzero(squares > WORTH_LEAVING_OUT**2)
        if not len(parent):
            return
        distinct = np.unique(keys[parent] + names[new], return_index=True)[1]
        parent, new = parent[distinct], new[distinct]
        totals = explained[parent] + squares[parent, new]
        order = np.lexsort((-totals, rows[parent]))
        order = order[np.arange(len(order)) - np.searchsorted(rows[parent[order]], rows[parent[order]]) < BEAM]
        parent, new, explained = parent[order], new[order], totals[order]
        rows, keys, members, root = (
            rows[parent],
            keys[parent] + names[new],
            members[parent],
            np.sqrt(variance[parent, new]),
        )
        known = np.einsum("sl,slk->sk", factors[parent, :, new], factors[parent])
        factor = (precision[rows * (len(precision) > 1), new] - known) / root[:, None]
        pull, variance = pull[parent] - factor * (pull[parent, new] / root)[:, None], variance[parent] - factor**2
        factors, members[np.arange(len(new)), new] = np.concatenate([factors[parent], factor[:, None, :]], axis=1), True
        yield rows, members, pull


def rival_shifts(precision: Floats, pull: Floats, discounted: Flags) -> tuple[Indices, Indices, Floats, Flags]:
    """For each look-alike of a discounted meter: the row, that meter, and how all meters' values shift if the
    look-alike carries the fault instead. Last, the rows whose discounted meters are not independent, and so left out.
    """
    counts, unsettled = discounted.sum(axis=1), np.zeros(len(pull), dtype=bool)
    found = [(np.zeros(0, dtype=int), np.zeros(0, dtype=int), np.zeros((0, pull.shape[1])))]
    for size in np.unique(counts[counts > 0]):
        rows = np.flatnonzero(counts == size)
        members, which = np.nonzero(discounted[rows])[1].reshape(-1, size), rows * (len(precision) > 1)
        columns, first = precision[which[:, None], members], np.einsum("rii->ri", precision)[which]
        blocks = np.take_along_axis(columns, members[:, None, :], axis=2)
        unsettled[rows] = ~(np.linalg.det(blocks) > VANISHED * np.take_along_axis(first, members, axis=1).prod(axis=1))
        inverse = np.linalg.inv(np.where(unsettled[rows, None, None], np.eye(size), blocks))
        response, biases = (
            inverse @ columns,
            np.einsum("rab,rb->ra", inverse, np.take_along_axis(pull[rows], members, 1)),
        )
        lost = (first - np.sum(response * columns, axis=1) <= VANISHED * first) & (first > 0) & ~discounted[rows]
        needs = response**2 > VANISHED * np.einsum("raa->ra", inverse)[:, :, None] * first[:, None, :]
        row, member, rival = np.nonzero(lost[:, None, :] & needs & ~unsettled[rows, None, None])
        shifts = np.zeros((len(row), pull.shape[1]))
        np.put_along_axis(shifts, members[row], response[row, :, rival], axis=1)
        shifts[np.arange(len(row)), rival] = -1
        found.append(
            (rows[row], members[row, member], shifts * (biases[row, member] / response[row, member, rival])[:, None])
        )
    rows, members, shifts = (np.concatenate(parts) for parts in zip(*found, strict=True))
    return rows, members, shifts, unsettled
