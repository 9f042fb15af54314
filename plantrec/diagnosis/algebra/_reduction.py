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
_SAME_ANGLE = 1e-10  # radians: parallel columns differ by rounding error alone
_MOST_EXCESS = 4  # times the meters that were asked for, since one check may hold thousands
_STABLE_PIVOT = 0.1  # of the column's largest entry: among such pivots, the shortest row is taken

Row = dict[int, float]


class Reduction:
    """For the meters in `used`. Let m be the change in what the meters measure, θ that in the shared unknowns, and g
    the equations' residuals. The equations hold if and only if

        `checks` m + `border_checks` θ + `check_sources` g = 0   and   `ties` θ = 0.

    The outputs then change by `forms` m + `border_forms` θ + `sources` g + `blind` u, for any u.
    """

    def __init__(self, model: Linearisation, used: Flags) -> None:
        self._model = model
        self.used = used
        count = len(used)
        equations = model.equations.shape[0]
        kept = count + model.border  # the columns that stay; the unread unknowns follow, and then the residuals
        placing, matrix, natural = _in_meters_terms(model, used)
        row_factors, factors = balance_entries(matrix.row, matrix.col, matrix.data, matrix.shape[0], natural)
        balanced = sparse.diags(row_factors) @ matrix @ sparse.diags(factors)
        # The residuals ride along as further columns.
        residuals = _picks(np.arange(equations), matrix.shape[0]).T
        whole = sparse.csr_matrix(sparse.hstack([balanced, residuals]))
        left, solved = _eliminate(whole, range(kept, len(factors)))
        unscale = sparse.diags(np.concatenate([1 / factors, row_factors[:equations]]))

        checks, ties = _independent(left, count, kept)
        checks = sparse.csc_matrix(checks @ unscale)
        self.checks = checks[:, :count]
        self.check_sources = checks[:, len(factors) :]
        self.border_scale = factors[count:kept]
        self.border_checks = checks[:, count:kept].toarray()
        self.ties = ties / self.border_scale

        unread = sparse.diags(factors[kept:]) @ solved @ unscale
        unknowns = placing @ sparse.vstack([sparse.eye(kept, whole.shape[1]), unread])
        outputs = model.outputs.sparse()
        finite = np.isfinite(np.asarray(abs(outputs).sum(axis=1))[:, 0])
        outputs.data[~np.isfinite(outputs.data)] = 0
        changes = sparse.csr_matrix(outputs @ unknowns)
        self.forms = changes[:, :count]
        self.border_forms = changes[:, count:kept]
        self.blind = changes[:, kept : len(factors)]
        self.sources = changes[:, len(factors) :]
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
        rng = np.random.default_rng(0)
        checked = np.flatnonzero(np.diff(self.checks.indptr))
        # Two random sums of a column's entries give an angle, which parallel columns share.
        columns = self.checks[:, checked]
        first = rng.uniform(1, 2, columns.shape[0]) @ columns
        second = rng.uniform(1, 2, columns.shape[0]) @ columns
        angles = np.arctan(first / second)
        top_row = self.checks.sorted_indices().indices[self.checks.indptr[checked]]
        order = np.lexsort((angles, top_row))
        new_angle = np.diff(angles[order], prepend=-np.inf) > _SAME_ANGLE
        new_top_row = np.diff(top_row[order], prepend=-1) != 0
        starts_group = new_angle | new_top_row
        labels = np.full(self.checks.shape[1], -1)
        if len(checked):
            firsts = np.minimum.reduceat(checked[order], np.flatnonzero(starts_group))
            labels[checked[order]] = firsts[np.cumsum(starts_group) - 1]
        return labels

    def around(self, meter: int, count: int) -> Indices:
        """About so many meters, by their distance from this one through the checks."""
        checks_of, meters_of = self._adjacency
        found = {meter}
        seen: set[int] = set()  # checks
        queue = [meter]
        for near in queue:
            for check in checks_of[near]:
                if check not in seen:
                    seen.add(check)
                    fresh = [other for other in meters_of[check] if other not in found]
                    found.update(fresh)
                    queue += fresh
            if len(found) >= count:
                break
        return np.array(queue[: _MOST_EXCESS * count])

    @cached_property
    def _adjacency(self) -> tuple[list[list[int]], list[list[int]]]:
        return _lists(self.checks), _lists(sparse.csr_matrix(self.checks))


def _in_meters_terms(model: Linearisation, used: Flags) -> tuple[Any, Any, Floats]:
    """New columns: the meters, the shared unknowns, then the unread ones. An unknown that a meter reads as it is
    gives way to that meter; every other meter is one more equation.

    Returns the old columns in terms of the new, the equations in the new, and the new ones' natural scales.
    """
    count = len(used)
    unknowns = len(model.scale)
    own = unknowns - model.border
    reads_own = used & (model.direct < own)
    read, readers = np.unique(np.where(reads_own, model.direct, -1), return_index=True)
    real = read >= 0
    read = read[real]
    readers = readers[real]
    others = np.concatenate([np.arange(own, unknowns), np.setdiff1d(np.arange(own), read)])
    place = np.empty(unknowns, dtype=int)
    place[read] = readers
    place[others] = count + np.arange(len(others))
    placing = _picks(place, count + len(others))
    meters = model.meters.sparse()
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
    among_meters = rows[:, :meters]
    border = rows[:, meters:kept].toarray()
    gram = among_meters @ among_meters.T
    factor = Factor(Tree(abs(among_meters) @ abs(among_meters).T), gram, reveal=True)
    if border.size:
        border = border - gram @ factor.solve(border)
    ties = border[factor.dependent]
    ties = np.where(np.abs(ties) > _LEAST_TIE, ties, 0.0)
    return rows[~factor.dependent], ties[ties.any(axis=1)]


def _lists(matrix: Any) -> list[list[int]]:
    indices = matrix.indices.tolist()
    starts = matrix.indptr.tolist()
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
    rows_by_column = np.split(touching.indices, touching.indptr[1:-1])
    holders = {column: set(part.tolist()) for column, part in zip(columns, rows_by_column, strict=False)}
    solved = _substituted(_take_pivots(rows, holders))
    width = matrix.shape[1]
    sums = _matrix([solved.get(column, {column: 1.0}) for column in columns], width)
    left = sparse.vstack([untouched, _matrix(list(rows.values()), width)])
    return sparse.csr_matrix(left), sums


def _take_pivots(rows: dict[int, Row], holders: dict[int, set[int]]) -> dict[int, Row]:
    """Solve one of `rows` for each column, and take the column out of the others. Both arguments are used up.

    `holders` has the rows that may hold each column. The rarest columns go first, which keeps the rows short.
    """
    pivots: dict[int, Row] = {}
    for column in sorted(holders, key=lambda column: len(holders[column])):
        holding = [row for row in holders.pop(column) if column in rows.get(row, ())]
        if not holding:
            continue
        largest = max(abs(rows[row][column]) for row in holding)
        stable = [row for row in holding if abs(rows[row][column]) >= _STABLE_PIVOT * largest]
        chosen = min(stable, key=lambda row: len(rows[row]))
        equation = rows.pop(chosen)
        factor = -1 / equation.pop(column)
        pivot = {other: value * factor for other, value in equation.items()}
        pivots[column] = pivot
        for row in holding:
            if row != chosen:
                _add(rows[row], pivot, rows[row].pop(column))
                for other in pivot.keys() & holders.keys():
                    holders[other].add(row)
    return pivots


def _substituted(pivots: dict[int, Row]) -> dict[int, Row]:
    """Each pivot's column as a sum of columns that have no pivot, by back-substitution."""
    solved: dict[int, Row] = {}
    for column, pivot in reversed(pivots.items()):
        solved[column] = {}
        for other, value in pivot.items():
            _add(solved[column], solved.get(other, {other: 1.0}), value)
    return solved


def _add(target: Row, source: Row, factor: float) -> None:
    for column, value in source.items():
        total = target.get(column, 0.0) + factor * value
        if abs(total) > _CANCELLED * abs(factor * value):
            target[column] = total
        else:
            target.pop(column, None)


def _matrix(rows: list[Row], width: int) -> Any:
    starts = np.cumsum([0, *map(len, rows)])
    indices = [column for row in rows for column in row]
    values = [value for row in rows for value in row.values()]
    return sparse.csr_matrix(
        (np.array(values, dtype=float), np.array(indices, dtype=int), starts), shape=(len(rows), width)
    )
