"""Rank decisions that do not depend on the units of the rows and columns."""

from contextlib import suppress

import numpy as np

from plantrec._arrays import Flags, Floats, Indices

RANK_TOLERANCE = 1e-9  # a singular value of a balanced matrix below this is 0
TRACE_TOLERANCE = 1e-7  # a part of a unit vector below this is rounding error
_FEWEST_FOR_LU = 60  # rows
_SURELY_REGULAR = 1e5  # the size of the inverse, far below that at which a rank would be in doubt
TINY = 1e-300  # in place of a 0 that would be divided by
_PROBES = 2  # random sides, whose solutions show the size of the inverse
_MOST_MEAN_SWEEPS = 30
_BALANCED = 0.05  # in the log of a factor: a rank does not turn on a few per cent
_LARGEST_ENTRY_SWEEPS = 3
_SAFE_SHARE = 0.01  # of the largest share in a dependence: dropping a row with less would leave the rest near singular


def balance(matrix: Floats, scale: Floats) -> tuple[Floats, Floats]:
    """Row and column factors that bring the entries near 1, starting from the columns' natural `scale`.

    Geometric means undo a change of units; the largest entries then keep a negligible one from setting the scale.
    """
    rows, columns = np.nonzero(matrix)
    return balance_entries(rows, columns, matrix[rows, columns], len(matrix), scale)


def balance_entries(
    rows: Indices, columns: Indices, values: Floats, height: int, scale: Floats
) -> tuple[Floats, Floats]:
    logs = np.log(np.abs(values))
    row_logs = np.zeros(height)
    column_logs = np.log(scale)
    row_counts = np.maximum(np.bincount(rows, minlength=height), 1)
    column_counts = np.maximum(np.bincount(columns, minlength=len(scale)), 1)
    for _ in range(_MOST_MEAN_SWEEPS):
        row_logs = -np.bincount(rows, logs + column_logs[columns], height) / row_counts
        shift = np.bincount(columns, logs + row_logs[rows] + column_logs[columns], len(scale)) / column_counts
        column_logs -= shift
        if np.abs(shift).max(initial=0) < _BALANCED:
            break
    for _ in range(_LARGEST_ENTRY_SWEEPS):
        column_logs -= _largest_in(columns, logs + row_logs[rows] + column_logs[columns], len(scale)) / 2
        row_logs -= _largest_in(rows, logs + row_logs[rows] + column_logs[columns], height)
    return np.exp(row_logs), np.exp(column_logs)


def _largest_in(groups: Indices, values: Floats, count: int) -> Floats:
    """Each group's largest value; 0 if it has none."""
    largest = np.full(count, -np.inf)
    np.maximum.at(largest, groups, values)
    return np.where(np.isfinite(largest), largest, 0)


def decompose(matrix: Floats, *, full: bool = True) -> tuple[Floats, Floats, Floats]:
    """U, the singular values that count, and V, of a matrix whose entries are near 1."""
    left, values, right = np.linalg.svd(matrix, full_matrices=full)
    return left, values[values > RANK_TOLERANCE], right.T


def solve_rows(matrix: Floats, sides: Floats) -> tuple[Floats, Floats, Floats]:
    """An orthonormal basis of the null space, the shortest solutions, and the parts of the sides that have none."""
    rows, columns = matrix.shape
    if _FEWEST_FOR_LU <= rows <= columns:
        # Squared with random rows, a matrix of full rank is regular; LU then does what the SVD does, far sooner.
        rng = np.random.default_rng(0)
        square = np.vstack([matrix, rng.standard_normal((columns - rows, columns)) / np.sqrt(columns)])
        probes = rng.standard_normal((columns, _PROBES))
        wanted = np.pad(sides, ((0, columns - rows), (0, 0)))
        added_rows = np.eye(columns, columns - rows, -rows)  # their solutions span the null space
        with suppress(np.linalg.LinAlgError):
            found = np.linalg.solve(square, np.hstack([probes, wanted, added_rows]))
            probed, answers, spanning = np.split(found, [_PROBES, _PROBES + sides.shape[1]], axis=1)
            if np.abs(probed).max() < _SURELY_REGULAR:
                null = np.linalg.qr(spanning)[0]
                return null, answers - null @ (null.T @ answers), sides[:0]
    left, values, right = decompose(matrix)
    rank = len(values)
    pushes = left.T @ sides
    return right[:, rank:], right[:, :rank] @ (pushes[:rank] / values[:, None]), pushes[rank:]


def null_space(matrix: Floats) -> Floats:
    """An orthonormal basis of it, for a matrix whose entries are near 1."""
    return solve_rows(matrix, np.zeros((len(matrix), 0)))[0]


def dependent_rows(matrix: Floats, scale: Floats, expendable: Floats) -> Flags:
    """A largest set of rows that follow from the others, taken where possible from the more `expendable`."""
    row_factors, column_factors = balance(matrix, scale)
    balanced = row_factors[:, None] * matrix * column_factors
    left, values, _ = decompose(balanced, full=len(matrix) > len(scale))
    combinations = left[:, len(values) :]
    dependent = np.zeros(len(matrix), dtype=bool)
    for _ in range(combinations.shape[1]):
        shares = np.linalg.norm(combinations, axis=1)
        row = np.argmax(np.where(shares > _SAFE_SHARE * shares.max(), expendable, -np.inf))
        dependent[row] = True
        direction = combinations[row] / shares[row]
        combinations = combinations - np.outer(combinations @ direction, direction)
    return dependent
