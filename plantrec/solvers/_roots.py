"""All the roots of equations in one unknown each, found by scanning, so that neither a start nor a slope is needed."""

import numpy as np

from plantrec._arrays import Floats, Indices
from plantrec.solvers._system import System

# Eight values a decade where quantities usually lie, and two a decade out to equilibrium constants and prefactors.
_MAGNITUDES = np.union1d(np.logspace(-4, 8, 97), np.logspace(-40, 40, 161))
_NEAR_AN_END = np.logspace(-12, -2, 11)
_SHARES = np.concatenate([_NEAR_AN_END, np.linspace(0, 1, 41), 1 - _NEAR_AN_END])  # of the way between two bounds
_AROUND = 1 + np.outer([-1, 1], np.geomspace(1e-3, 0.5, 8)).ravel()  # times the present value
_MOST_BRACKETS = 6  # for one equation
_PIECES, _NARROWINGS = 16, 11  # together they narrow a bracket to rounding
_CLOSED = 1e-7  # of the gap at the ends of the first bracket; at a pole or a jump it never gets so small
_MOST_NUMBERS = 4_000_000  # worked out at once


class Scan:
    """Equation `rows[k]` as a function of unknown `columns[k]`. No row may hold another row's unknown."""

    def __init__(self, system: System, point: Floats, rows: Indices, columns: Indices, targets: Floats) -> None:
        self._system, self._point = system, point
        self._rows, self._columns, self._targets = rows, columns, targets

    def roots(self) -> list[Floats]:
        """For each equation: the positive roots first, or those of its start's sign, and of these the nearest."""
        grid = self._grid()
        gaps = self._gaps(grid)
        promise = _promise(grid, gaps)
        each, found = np.arange(len(self._rows)), []
        for cells in np.argsort(promise, axis=0, kind="stable")[:_MOST_BRACKETS]:
            worthwhile = np.isfinite(promise[cells, each])
            if not worthwhile.any():
                break
            value, gap = self._narrowed(*_bracket(grid, gaps, cells))
            first_gap = np.fmax(np.abs(gaps[cells, each]), np.abs(gaps[cells + 1, each]))
            found.append(np.where(worthwhile & (gap <= _CLOSED * first_gap), value, np.nan))
        table = np.reshape(found, (len(found), len(each)))
        return [_by_preference(table[:, k], self._point[column]) for k, column in enumerate(self._columns)]

    def _grid(self) -> Floats:
        """(values, equations), rising."""
        lower, upper = self._system.lower[self._columns], self._system.upper[self._columns]
        decades = np.concatenate([-_MAGNITUDES, [0.0], _MAGNITUDES])
        between = np.nan_to_num(lower + np.outer(_SHARES, upper - lower), posinf=0, neginf=0)
        around = np.outer(_AROUND, self._point[self._columns])
        grid = np.vstack([np.tile(decades[:, None], len(lower)), between, around])
        return np.sort(np.clip(grid, lower, upper), axis=0)

    def _gaps(self, grid: Floats) -> Floats:
        equations, gaps = self._system.equations, []
        width = 2 * equations.size + len(equations.rows)
        for part in np.array_split(grid, min(len(grid), 1 + len(grid) * width // _MOST_NUMBERS)):
            points = np.tile(self._point, (len(part), 1))
            points[:, self._columns] = part
            gaps.append(equations.evaluate_rows(points, self._system.state.inputs)[:, self._rows] - self._targets)
        stacked = np.vstack(gaps)
        return np.where(np.isfinite(stacked), stacked, np.nan)

    def _narrowed(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """The best value in each bracket, and the size of its gap."""
        for _ in range(_NARROWINGS):
            grid = np.linspace(low, high, _PIECES + 1)
            gaps = self._gaps(grid)
            low, high = _bracket(grid, gaps, _promise(grid, gaps).argmin(axis=0))
        sizes = np.nan_to_num(np.abs(gaps), nan=np.inf)
        best = sizes.argmin(axis=0), np.arange(len(low))
        return grid[best], sizes[best]


def _promise(grid: Floats, gaps: Floats) -> Floats:
    """(cells, equations): lower for a cell that is likelier to hold a root, and infinite for one with no sign of any.

    A change of sign comes first. Then comes the edge of a formula's domain, beside which a logarithm takes every
    value, and last a dip, which may hide two roots or a root and a pole.
    """
    left, right = gaps[:-1], gaps[1:]
    wide = grid[1:] > grid[:-1]
    crossing = wide & (np.sign(left) * np.sign(right) <= 0) & (left != right)
    edge = np.isnan(left) != np.isnan(right)
    dip = np.zeros(left.shape, dtype=bool)
    dip[1:] = (np.abs(left[1:]) < 0.999 * np.abs(left[:-1])) & (np.abs(left[1:]) <= np.abs(right[1:]))
    kind = np.select([crossing, edge, dip], [0.0, 1.0, 2.0], np.inf)
    size = np.nan_to_num(np.fmax(np.abs(left), np.abs(right)))
    return np.asarray(kind + 0.5 + np.log10(size + 1e-300) / 1000)  # within a kind, the smaller gap


def _bracket(grid: Floats, gaps: Floats, cells: Indices) -> tuple[Floats, Floats]:
    """The ends of each equation's chosen cell. A dip may lie on either side of its lowest value."""
    each = np.arange(grid.shape[1])
    is_dip = np.sign(gaps[cells, each]) * np.sign(gaps[cells + 1, each]) > 0
    return grid[np.maximum(cells - is_dip, 0), each], grid[cells + 1, each]


def _by_preference(found: Floats, start: float) -> Floats:
    roots = np.unique(found[np.isfinite(found)])
    other_sign = (roots < 0) != (start < 0)
    return np.asarray(roots[np.lexsort((np.abs(roots - start), other_sign))])
