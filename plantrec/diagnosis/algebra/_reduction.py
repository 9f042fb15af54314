"""The equations that are left among the meters once the unmeasured unknowns are eliminated."""

from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from plantrec._arrays import Flags, Floats, Indices
from plantrec.diagnosis.algebra._fit import Linearisation
from plantrec.diagnosis.algebra._fronts import Factor, Tree
from plantrec.diagnosis.algebra._rank import TRACE_TOLERANCE, balance_entries

_CANCELLED = 1e-10  # of the terms that were added
_LEAST_TIE = 1e-7  # of a balanced row: what is left of a dependent one below this is rounding error
_SAME_ANGLE = 1e-10
_STABLE_PIVOT = 0.1  # of the column's largest entry: among such pivots, the shortest row is taken

Row = dict[int, float]


class Reduction:
    """For the meters in `used`. Let m be the change in what the meters measure, θ that in the shared unknowns, and g
    the equations' residuals. The equations hold if and only if

        `checks` m + `border_checks` θ + `check_sources` g = 0   and   `ties` θ = 0.

    The outputs then change by `forms` m + `border_forms` θ + `sources` g + `blind` u, for any u.
    """

    def __init__(self, model: Linearisation, used: Flags) -> None:
        self._model, self.used = model, used
        count, equations = len(used), model.equations.shape[0]
        kept = count + model.border
        placing, matrix, natural = _in_meters_terms(model, used)
        row_factors, factors = balance_entries(matrix.row, matrix.col, matrix.data, matrix.shape[0], natural)
        balanced = sparse.diags(row_factors) @ matrix @ sparse.diags(factors)
        # The residuals ride along as further columns.
        whole = sparse.csr_matrix(sparse.hstack([balanced, _picks(np.arange(equations), matrix.shape[0]).T]))
        left, solved = _eliminate(whole, range(kept, len(factors)))
        unscale = sparse.diags(np.concatenate([1 / factors, row_factors[:equations]]))

        checks, ties = _independent(left, count, kept)
        checks = sparse.csc_matrix(checks @ unscale)
        self.checks, self.check_sources = checks[:, :count], checks[:, len(factors) :]
        self.border_scale = factors[count:kept]
        self.border_checks, self.ties = checks[:, count:kept].toarray(), ties / self.border_scale

        unread = sparse.diags(factors[kept:]) @ solved @ unscale
        unknowns = placing @ sparse.vstack([sparse.eye(kept, whole.shape[1]), unread])
        outputs = model.outputs.sparse()
        finite = np.isfinite(np.asarray(abs(outputs).sum(axis=1))[:, 0])
        outputs.data[~np.isfinite(outputs.data)] = 0
        changes = sparse.csr_matrix(outputs @ unknowns)
        self.forms, self.border_forms = changes[:, :count], changes[:, count:kept]
        self.blind, self.sources = changes[:, kept : len(factors)], changes[:, len(factors) :]
        terms = abs(outputs) @ abs(sparse.csr_matrix(unknowns)[:, kept : len(factors)])
        self.observable: Flags = finite & (_row_sums(self.blind) <= TRACE_TOLERANCE * _row_sums(terms))

    def reading(self, used: Flags) -> "Reduction":
        """The same model with other meters."""
        return self if np.array_equal(used, self.used) else Reduction(self._model, used)

    @cached_property
    def tree(self) -> Tree:
        return Tree(abs(self.checks) @ abs(self.checks).T)

    @cached_property
    def forms_by_meter(self) -> Any:
        return sparse.csc_matrix(self.forms)

    @cached_property
    def compound(self) -> Flags:
        """The outputs that follow from more than one meter."""
        return np.asarray(np.diff(self.forms.indptr) > 1)

    @cached_property
    def border_outputs(self) -> Indices:
        """The last outputs, among which are the shared unknowns themselves."""
        count = self.forms.shape[0]
        return np.arange(max(count - self._model.border, 0), count)

    @cached_property
    def alike(self) -> Indices:
        """For each checked meter, the first whose column is parallel to its own."""
        rng, checked = np.random.default_rng(0), np.flatnonzero(np.diff(self.checks.indptr))
        first, second = (rng.uniform(1, 2, self.checks.shape[0]) @ self.checks[:, checked] for _ in range(2))
        angles, top_row = np.arctan(first / second), self.checks.sorted_indices().indices[self.checks.indptr[checked]]
        order = np.lexsort((angles, top_row))
        apart = (np.diff(angles[order], prepend=-np.inf) > _SAME_ANGLE) | (np.diff(top_row[order], prepend=-1) != 0)
        labels = np.full(self.checks.shape[1], -1)
        if len(checked):
            labels[checked[order]] = np.minimum.reduceat(checked[order], np.flatnonzero(apart))[np.cumsum(apart) - 1]
        return labels

    def around(self, meter: int, count: int) -> Indices:
        """About so many meters, by their distance from this one through the checks."""
        (checks_of, meters_of), found, seen = self._adjacency, {meter: None}, set[int]()
        queue = [meter]
        for near in queue:
            for check in checks_of[near]:
                if check not in seen:
                    seen.add(check)
                    fresh = [other for other in meters_of[check] if other not in found]
                    found.update(dict.fromkeys(fresh))
                    queue += fresh
            if len(found) >= count:
                break
        return np.array(queue[: 4 * count])  # one check may hold thousands

    @cached_property
    def _adjacency(self) -> tuple[list[list[int]], list[list[int]]]:
        return _lists(self.checks), _lists(sparse.csr_matrix(self.checks))


def _in_meters_terms(model: Linearisation, used: Flags) -> tuple[Any, Any, Floats]:
    """New columns: the meters, the shared unknowns, then the unread ones. An unknown that a meter reads as it is
    gives way to that meter; every other meter is one more equation.

    Returns the old columns in terms of the new, the equations in the new, and the new ones' natural scales.
    """
    count, unknowns = len(used), len(model.scale)
    own = unknowns - model.border
    read, readers = np.unique(np.where(used & (model.direct < own), model.direct, -1), return_index=True)
    read, readers = read[read >= 0], readers[read >= 0]
    others = np.concatenate([np.arange(own, unknowns), np.setdiff1d(np.arange(own), read)])
    place = np.empty(unknowns, dtype=int)
    place[read], place[others] = readers, count + np.arange(len(others))
    placing, meters = _picks(place, count + len(others)), model.meters.sparse()
    further = np.setdiff1d(np.flatnonzero(used), readers)
    definitions = meters[further] @ placing - _picks(further, placing.shape[1])
    matrix = sparse.coo_matrix(sparse.vstack([model.equations.sparse() @ placing, definitions]))
    matrix.eliminate_zeros()
    reach = abs(meters) @ model.scale
    return placing, matrix, np.concatenate([np.where(reach > 0, reach, 1.0), model.scale[others]])


def _independent(rows: Any, meters: int, kept: int) -> tuple[Any, Floats]:
    """The rows whose meters' parts are independent; and what the other rows still ask of the shared unknowns."""
    rows = rows[np.diff(rows[:, :kept].indptr) > 0]
    if not rows.shape[0]:
        return rows, np.zeros((0, kept - meters))
    rows = sparse.csr_matrix(sparse.diags(1 / abs(rows[:, :kept]).max(axis=1).toarray()[:, 0]) @ rows)
    among_meters, border = rows[:, :meters], rows[:, meters:kept].toarray()
    gram = among_meters @ among_meters.T
    factor = Factor(Tree(abs(among_meters) @ abs(among_meters).T), gram, reveal=True)
    ties = (border - gram @ factor.solve(border) if border.size else border)[factor.dependent]
    ties = np.where(np.abs(ties) > _LEAST_TIE, ties, 0.0)
    return rows[~factor.dependent], ties[ties.any(axis=1)]


def _lists(matrix: Any) -> list[list[int]]:
    indices, starts = matrix.indices.tolist(), matrix.indptr.tolist()
    return [indices[start:end] for start, end in pairwise(starts)]


def _row_sums(matrix: Any) -> Floats:
    return np.asarray(abs(matrix).sum(axis=1))[:, 0]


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
            stable = [row for row in holding if abs(rows[row][column]) >= _STABLE_PIVOT * largest]
            chosen = min(stable, key=lambda row: len(rows[row]))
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
