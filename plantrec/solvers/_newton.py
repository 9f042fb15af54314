"""Damped Newton steps that bring chosen functions to their targets, within the bounds."""

import numpy as np

from plantrec._arrays import Flags, Floats, Indices
from plantrec.solvers._system import Local, System

_TOWARDS_BOUND = 0.9  # of the way, in one step: a concentration keeps a tenth of its last value
_CLOSED = 1e-14  # of the size of a function's terms


def project(
    system: System, point: Floats, rows: Indices, targets: Floats, movable: Flags, scale: Floats | None = None
) -> Local:
    """The best point met. Steps are the shortest in `scale` or, without one, in their effect on the functions.

    Where the targets cannot all be met, it is a least-squares compromise.
    """
    best = local = system.at(point)
    least = np.inf
    for _ in range(60 if system.equations.nonlinear_rows[rows].any() else 4):
        gap = local.values[rows] - targets
        if not np.isfinite(gap).all():
            break
        misfit = float(np.linalg.norm(gap / np.maximum(local.sizes[rows] + np.abs(targets) + np.abs(gap), 1e-300)))
        if misfit < least:
            best, least = local, misfit
        if misfit <= _CLOSED * np.sqrt(len(rows)) or not movable.any():
            break
        stepped = _advance(local, rows, targets, movable, scale)
        if stepped is None or np.allclose(stepped.point, local.point, rtol=1e-13, atol=0):
            return stepped if stepped and best is local else best
        local = stepped
    return best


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
    for halvings in range(12):
        trial = system.at(np.clip(point + step / 2**halvings, system.lower, system.upper))
        # A rise is allowed, since insisting on descent stalls in the curved valleys of kinetics.
        if np.abs((trial.values[rows] - targets) * weights).max() <= 100 * np.abs(gap * weights).max():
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
    step[movable] = columns * np.linalg.lstsq(weights[:, None] * matrix, -weights * gap, rcond=1e-11)[0]
    return step, weights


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
