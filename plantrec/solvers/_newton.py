"""Damped Newton steps that bring chosen functions to their targets, within the bounds."""

from contextlib import suppress

import numpy as np

from plantrec._arrays import Flags, Floats, Indices
from plantrec.solvers._system import Local, System

_TOWARDS_BOUND = 0.9  # of the way, in one step: a concentration keeps a tenth of its last value
_CLOSED = 1e-14  # of the size of a function's terms
_MOST_STEPS = 60
_MOST_LINEAR_STEPS = 4  # one would do, but for the bounds
_PATIENCE = 10  # steps in a row that bring no function much nearer its target
_SETTLED = 0.01  # the relative change of the gaps, twice in a row, at which they are a compromise
_ROUGHLY_SETTLED = 0.25  # the same for a start from more readings than the equations can meet
_MOST_HALVINGS = 12
_ALLOWED_RISE = 100  # of the largest gap in one step; insisting on descent stalls in the curved valleys of kinetics
_FEWEST_FOR_LU = 30  # rows and columns; below that, a singular value decomposition costs as little
_NEARLY_SOLVED = 1e-4  # the share of the gaps that a step may leave and still make Newton's method converge fast


def project(
    system: System, point: Floats, rows: Indices, targets: Floats, movable: Flags, scale: Floats | None = None
) -> Local:
    """The best point met. Steps are the shortest in `scale` or, without one, in their effect on the functions.

    Where the targets cannot all be met, it is a least-squares compromise.
    """
    best = local = system.at(point)
    least = np.inf
    progress = _Progress(len(rows), overdetermined=scale is None and len(rows) > int(movable.sum()))
    for _ in range(_MOST_STEPS if system.equations.nonlinear_rows[rows].any() else _MOST_LINEAR_STEPS):
        gaps = np.abs(local.values[rows] - targets)
        if not np.isfinite(gaps).all():
            break
        sizes = local.sizes[rows] + np.abs(targets) + gaps
        if scale is not None:  # on a shut line the terms vanish with the gap, which would never look small
            sizes += local.reach(scale)[rows] / 100
        misfit = float(np.linalg.norm(gaps / np.maximum(sizes, 1e-300)))
        if misfit < least:
            best, least = local, misfit
        if misfit <= _CLOSED * np.sqrt(len(rows)) or progress.has_ended(gaps, sizes) or not movable.any():
            break
        stepped = _advance(local, rows, targets, movable, scale)
        if stepped is None:
            break
        if _is_rounding(stepped.point - local.point, local.point):
            return stepped if best is local else best
        local = stepped
    return best


class _Progress:
    """Tells when more steps are useless: the gaps have settled at a compromise, or wander without getting smaller."""

    def __init__(self, count: int, *, overdetermined: bool) -> None:
        self._tolerance = _ROUGHLY_SETTLED if overdetermined else _SETTLED
        self._smallest, self._last, self._largest_sizes = np.full(count, np.inf), np.zeros(count), np.zeros(count)
        self._wandering = self._settled = 0

    def has_ended(self, gaps: Floats, sizes: Floats) -> bool:
        nearer = (gaps < self._smallest / 2) & (gaps > _CLOSED * sizes)
        self._smallest = np.where(nearer, gaps, self._smallest)
        self._wandering = 0 if nearer.any() else self._wandering + 1
        self._largest_sizes = np.maximum(self._largest_sizes, sizes + 1e-300)
        change, left = (np.linalg.norm(part / self._largest_sizes) for part in (gaps - self._last, gaps))
        self._settled = self._settled + 1 if change < self._tolerance * left else 0
        self._last = gaps
        return self._wandering > _PATIENCE or self._settled >= 2


def _is_rounding(move: Floats, point: Floats) -> bool:
    return bool(np.all(np.abs(move) <= 10 * _CLOSED * np.abs(point)))


def close(system: System, point: Floats, movable: Flags, scale: Floats | None = None) -> Local:
    """Project onto the period's equations."""
    return project(system, point, system.equalities, system.target[system.equalities], movable, scale)


def linear_step(local: Local, scale: Floats) -> Floats:
    """The shortest move that closes the linearised equations, whatever the bounds."""
    system = local.system
    return _step(local, system.equalities, local.excess[system.equalities], ~system.held, scale)[0]


def _advance(local: Local, rows: Indices, targets: Floats, movable: Flags, scale: Floats | None) -> Local | None:
    system, point, gap = local.system, local.point, local.values[rows] - targets
    step, weights = _step(local, rows, gap, movable, scale)
    blocked = ((point <= system.lower) & (step < 0)) | ((point >= system.upper) & (step > 0))
    if blocked.any():
        step, weights = _step(local, rows, gap, movable & ~blocked, scale)
    share = np.where(system.equations.nonlinear_columns, _TOWARDS_BOUND, 1.0)
    step = np.clip(step, share * (system.lower - point), share * (system.upper - point))
    for halvings in range(_MOST_HALVINGS):
        trial = system.at(np.clip(point + step / 2**halvings, system.lower, system.upper))
        if np.abs((trial.values[rows] - targets) * weights).max() <= _ALLOWED_RISE * np.abs(gap * weights).max():
            return trial
    return None


def _step(local: Local, rows: Indices, gap: Floats, movable: Flags, scale: Floats | None) -> tuple[Floats, Floats]:
    if local.system.equations.large:
        return _sparse_step(local, rows, gap, movable, scale)
    matrix = np.nan_to_num(local.jacobian(rows, movable), posinf=0, neginf=0)
    if scale is None:
        sizes = local.sizes[rows] + np.abs(gap)
        columns = _inverse(np.abs(_inverse(sizes)[:, None] * matrix).max(axis=0, initial=0))
    else:
        columns = scale[movable]
    matrix = matrix * columns
    weights = _inverse(np.abs(matrix).max(axis=1, initial=0))
    step = np.zeros(len(movable))
    step[movable] = columns * _shortest_solution(weights[:, None] * matrix, -weights * gap)
    return step, weights


def _shortest_solution(matrix: Floats, side: Floats) -> Floats:
    """By the normal equations, which are several times faster, unless they are too inexact here."""
    rows, columns = matrix.shape
    if rows > columns >= _FEWEST_FOR_LU:  # then it can only be a compromise
        normal = matrix.T @ matrix
        normal[np.diag_indices_from(normal)] += 100 * _CLOSED
        with suppress(np.linalg.LinAlgError):
            return np.asarray(np.linalg.solve(normal, matrix.T @ side))
    elif min(rows, columns) >= _FEWEST_FOR_LU:
        normal = matrix @ matrix.T
        normal[np.diag_indices_from(normal)] += 100 * _CLOSED  # so that dependent rows do no harm
        with suppress(np.linalg.LinAlgError):
            found = matrix.T @ np.linalg.solve(normal, side)
            if np.linalg.norm(matrix @ found - side) <= _NEARLY_SOLVED * np.linalg.norm(side):
                return np.asarray(found)
    try:
        return np.asarray(np.linalg.lstsq(matrix, side, rcond=1e-11)[0])
    except np.linalg.LinAlgError:  # LAPACK's fast method fails on a rare matrix
        return np.asarray(np.linalg.pinv(matrix.T @ matrix, hermitian=True) @ matrix.T @ side)


def _sparse_step(
    local: Local, rows: Indices, gap: Floats, movable: Flags, scale: Floats | None
) -> tuple[Floats, Floats]:
    """The same by a slightly damped augmented system, which bears dependent rows and free columns."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    matrix = local.sparse_jacobian(rows, movable)
    matrix.data = np.nan_to_num(matrix.data, posinf=0, neginf=0)
    step = np.zeros(len(movable))
    if not matrix.nnz:
        return step, np.ones(len(rows))
    relative = abs(sparse.diags(_inverse(local.sizes[rows] + np.abs(gap))) @ matrix)
    columns = _inverse(relative.max(axis=0).toarray()[0]) if scale is None else scale[movable]
    weights = _inverse(abs(matrix @ sparse.diags(columns)).max(axis=1).toarray()[:, 0])
    matrix = sparse.diags(weights) @ matrix @ sparse.diags(columns)
    damping = [1e-6 * sparse.identity(size) for size in matrix.shape]
    whole = sparse.bmat([[damping[1], matrix.T], [matrix, -damping[0]]], format="csc")
    step[movable] = (
        columns * splu(whole).solve(np.concatenate([np.zeros(len(columns)), -weights * gap]))[: len(columns)]
    )
    return step, weights


def _inverse(values: Floats) -> Floats:
    return np.asarray(np.divide(1, values, out=np.ones(len(values)), where=values > 1e-150))
