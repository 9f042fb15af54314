"""The equations that are left among the meters once the unmeasured variables are eliminated."""

from typing import Any

import numpy as np
from scipy import sparse

from plantrec._arrays import Flags, Floats, Indices
from plantrec.diagnosis.algebra._fronts import Tree, dependent_rows
from plantrec.diagnosis.algebra._rank import balance_entries

_CANCELLED = 1e-10  # of the terms that were added

Row = dict[int, float]


class Reduction:
    """From the sparse Jacobians of the equations and of the meters. `direct` is the unknown that each meter reads
    as it is, or −1.

    With m the change in what the meters measure and g the equations' residuals, the equations hold if and only if
    `checks` m + `check_sources` g = 0. The unknowns then change by `forms` m + `sources` g + `blind` u, for any u.
    """

    def __init__(self, equations: Any, meters: Any, direct: Indices, scale: Floats) -> None:
        (rows, unknowns), count = equations.shape, meters.shape[0]
        read, first = np.unique(direct, return_index=True)
        read, first = read[read >= 0], first[read >= 0]
        unread, others = np.setdiff1d(np.arange(unknowns), read), np.setdiff1d(np.arange(count), first)
        # Columns: the meters, then the unread unknowns. A meter that is not its unknown's first is one more equation.
        place = np.empty(unknowns, dtype=int)
        place[read], place[unread] = first, count + np.arange(len(unread))
        spread = _picks(place, count + len(unread))
        matrix = sparse.coo_matrix(
            sparse.vstack([equations @ spread, meters[others] @ spread - _picks(others, spread.shape[1])])
        )
        matrix.eliminate_zeros()
        natural = np.concatenate([abs(meters) @ scale + (abs(meters) @ scale == 0), scale[unread]])
        row_factors, factors = balance_entries(matrix.row, matrix.col, matrix.data, matrix.shape[0], natural)
        balanced = sparse.diags(row_factors) @ matrix @ sparse.diags(factors)
        # The residuals ride along as further columns.
        whole = sparse.csr_matrix(sparse.hstack([balanced, _picks(np.arange(rows), matrix.shape[0]).T]))
        left, solved = _eliminate(whole, range(count, count + len(unread)))
        unscale = sparse.diags(np.concatenate([1 / factors, row_factors[:rows]]))
        left = left[np.diff(left[:, :count].indptr) > 0]
        left = sparse.diags(1 / abs(left[:, :count]).max(axis=1).toarray()[:, 0]) @ left if left.shape[0] else left
        left = sparse.csr_matrix(left[~dependent_rows(left[:, :count])] @ unscale)
        self.checks, self.check_sources = sparse.csc_matrix(left[:, :count]), left[:, len(factors) :]
        own = sparse.hstack([sparse.identity(count), sparse.csr_matrix((count, whole.shape[1] - count))])
        changes = sparse.csr_matrix(spread @ sparse.vstack([own, sparse.diags(factors[count:]) @ solved @ unscale]))
        self.forms, self.blind, self.sources = (
            changes[:, :count],
            changes[:, count : len(factors)],
            changes[:, len(factors) :],
        )
        self.redundant: Flags = np.diff(self.checks.indptr) > 0
        self.dof = int(self.checks.shape[0])
        self._tree: Tree | None = None

    def tree(self, covariance: Any) -> Tree:
        """Made once: only the covariance's values change between uses."""
        self._tree = self._tree or Tree(abs(self.checks) @ abs(covariance) @ abs(self.checks).T)
        return self._tree

    def observable(self, outputs: Any) -> Flags:
        net, gross = (
            np.asarray(abs(each).sum(axis=1))[:, 0] for each in (outputs @ self.blind, abs(outputs) @ abs(self.blind))
        )
        return np.asarray(net <= 1e-7 * gross)

    def alike_groups(self) -> list[Indices]:
        """The checked meters, in groups whose columns are parallel."""
        rng, checked = np.random.default_rng(0), np.flatnonzero(self.redundant)
        first, second = (rng.uniform(1, 2, self.dof) @ self.checks[:, checked] for _ in range(2))
        lowest = self.checks.sorted_indices().indices[self.checks.indptr[checked]]
        order = np.lexsort((np.arctan(first / second), lowest))
        apart = (np.abs(np.diff(np.arctan(first / second)[order])) > 1e-10) | (np.diff(lowest[order]) != 0)
        # Columns with one entry in the same row are parallel, and give the same ratio too.
        return np.split(checked[order], np.flatnonzero(apart) + 1) if len(checked) else []


def _picks(columns: Indices, width: int) -> Any:
    return sparse.csr_matrix((np.ones(len(columns)), columns, np.arange(len(columns) + 1)), shape=(len(columns), width))


def _eliminate(matrix: Any, columns: range) -> tuple[Any, Any]:
    """Gaussian elimination of these columns. The rows that are left, and each column as a sum of others.

    A column that no row determines stays in the sums, as itself.
    """
    touching = sparse.csc_matrix(matrix[:, columns.start : columns.stop])
    rows: dict[int, Row] = {}
    for row in np.unique(touching.indices).tolist():
        entries = slice(matrix.indptr[row], matrix.indptr[row + 1])
        rows[row] = dict(zip(matrix.indices[entries].tolist(), matrix.data[entries].tolist(), strict=True))
    untouched = matrix[np.setdiff1d(np.arange(matrix.shape[0]), touching.indices)]
    holders = {
        column: set(part.tolist())
        for column, part in zip(columns, np.split(touching.indices, touching.indptr[1:-1]), strict=False)
    }
    pivots: dict[int, Row] = {}
    for column in sorted(columns, key=lambda column: len(holders[column])):
        if holding := [row for row in holders.pop(column) if column in rows.get(row, ())]:
            largest = max(abs(rows[row][column]) for row in holding)
            chosen = min(
                (row for row in holding if abs(rows[row][column]) >= largest / 10), key=lambda row: len(rows[row])
            )
            pivot = rows.pop(chosen)
            factor = -1 / pivot.pop(column)
            pivots[column] = pivot = {other: value * factor for other, value in pivot.items()}
            for row in holding:
                if row != chosen:
                    _add(rows[row], pivot, rows[row].pop(column))
                    for other in pivot.keys() & holders.keys():
                        holders[other].add(row)
    solved: dict[int, Row] = {}
    for column, pivot in reversed(pivots.items()):
        solved[column] = {}
        for other, value in pivot.items():
            _add(solved[column], solved.get(other, {other: 1.0}), value)
    sums = _matrix([solved.get(column, {column: 1.0}) for column in columns], matrix.shape[1])
    return sparse.csr_matrix(sparse.vstack([untouched, _matrix(list(rows.values()), matrix.shape[1])])), sums


def _add(target: Row, source: Row, factor: float) -> None:
    for column, value in source.items():
        total = target.get(column, 0.0) + factor * value
        if abs(total) > _CANCELLED * abs(factor * value):
            target[column] = total
        else:
            target.pop(column, None)


def _matrix(rows: list[Row], width: int) -> Any:
    starts = np.cumsum([0, *map(len, rows)])
    indices, values = [column for row in rows for column in row], [value for row in rows for value in row.values()]
    return sparse.csr_matrix(
        (np.array(values, dtype=float), np.array(indices, dtype=int), starts), shape=(len(rows), width)
    )
