"""Rank decisions that do not depend on the units of the rows and columns."""

from contextlib import suppress

import numpy as np

from plantrec._arrays import Flags, Floats, Indices

RANK_TOLERANCE = 1e-9  # a singular value of a balanced matrix below this is 0
TRACE_TOLERANCE = 1e-7  # a part of a unit vector below this is rounding error
_FEWEST_FOR_LU = 60  # rows
_SURELY_REGULAR = 1e5  # the size of the inverse, far below that at which a rank would be in doubt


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
    row_logs, column_logs = np.zeros(height), np.log(scale)
    row_counts = np.maximum(np.bincount(rows, minlength=height), 1)
    column_counts = np.maximum(np.bincount(columns, minlength=len(scale)), 1)
    for _ in range(30):
        row_logs = -np.bincount(rows, logs + column_logs[columns], height) / row_counts
        shift = np.bincount(columns, logs + row_logs[rows] + column_logs[columns], len(scale)) / column_counts
        column_logs -= shift
        if np.abs(shift).max(initial=0) < 0.05:
            break
    for _ in range(3):
        for factors, index in ((column_logs, columns), (row_logs, rows)):
            largest = np.full(len(factors), -np.inf)
            np.maximum.at(largest, index, logs + row_logs[rows] + column_logs[columns])
            factors -= np.where(np.isfinite(largest), largest, 0) / (1 if index is rows else 2)
    return np.exp(row_logs), np.exp(column_logs)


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
        probes, wanted = rng.standard_normal((columns, 2)), np.pad(sides, ((0, columns - rows), (0, 0)))
        with suppress(np.linalg.LinAlgError):
            found = np.linalg.solve(square, np.hstack([probes, wanted, np.eye(columns, columns - rows, -rows)]))
            if np.abs(found[:, :2]).max() < _SURELY_REGULAR:
                null, answers = np.linalg.qr(found[:, 2 + sides.shape[1] :])[0], found[:, 2 : 2 + sides.shape[1]]
                return null, answers - null @ (null.T @ answers), sides[:0]
    left, values, right = decompose(matrix)
    rank, pushes = len(values), left.T @ sides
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
        row = np.argmax(np.where(shares > 0.01 * shares.max(), expendable, -np.inf))
        dependent[row] = True
        direction = combinations[row] / shares[row]
        combinations = combinations - np.outer(combinations @ direction, direction)
    return dependent
