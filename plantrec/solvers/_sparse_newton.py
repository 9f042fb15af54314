"""Reweighted Newton steps to the minimum of a large linear window. Imported late, since it needs SciPy.

It knows nothing of bounds. An answer that breaks one is declined, and goes to IPOPT.
"""

import numpy as np
from scipy import optimize, sparse

from plantrec._arrays import Flags, Floats
from plantrec.diagnosis.algebra._fronts import solve_symmetric
from plantrec.diagnosis.algebra._reduction import Reduction
from plantrec.estimators._loss import Loss
from plantrec.solvers._newton_steps import LEAST_CURVATURE
from plantrec.solvers._tangent import Flat
from plantrec.solvers._window import Window

_MOST_STEPS = 300
_LEAST_WEIGHT = 1e-7  # a step divides by the weights, so none may be 0
_ROUNDING = 1e-12  # of the objective: a smaller rise is no rise
_HUGE_ERROR = 1e3  # sigmas; beyond this, an error need only settle in proportion to its size
_INSIDE = 1e-5  # of its scale: how far within its bounds an unknown that no meter sees is put


def minimise_linear(
    window: Window, reduction: Reduction, loss: Loss, start: Floats, scale: Floats, tolerance: float, *, warm: bool
) -> Floats | None:
    """The points of the nearest minimum of a window of one row. With `warm`, the start obeys the equations."""
    flat = Flat(window)
    values = window.evaluate(start[None])[0]
    residuals = (values[0][:, window.plant.equations.conditions] - window.targets[0])[flat.equalities]
    gaps = window.gaps(start[None], values)[0]
    sigma = np.where(reduction.used, window.flat_sigma[0], 0.0)
    imbalance = reduction.checks @ gaps + reduction.check_sources @ residuals
    checks = sparse.csr_matrix(reduction.checks @ sparse.diags(sigma))
    first_errors = gaps / window.flat_sigma[0] if warm and not loss.quadratic else None
    errors = _descend(loss, checks, imbalance, first_errors, tolerance)
    if errors is None:
        return None
    limits = flat.limits(start[None], values)
    outputs = limits.values[0] + reduction.forms @ (gaps - sigma * errors) + reduction.sources @ residuals
    sizes = flat.of_outputs(scale[None], np.ones((1, 1, len(window.plant.output_rows))))[0]
    bounded = np.isfinite(limits.lower[0]) | np.isfinite(limits.upper[0])
    outputs = _unseen_within_bounds(reduction, outputs, limits.lower[0], limits.upper[0], sizes, bounded)
    return np.asarray(flat.points(outputs[None])[0])


def _descend(
    loss: Loss, checks: sparse.csr_matrix, imbalance: Floats, errors: Floats | None, tolerance: float
) -> Floats | None:
    """The errors, in sigmas, that minimise Σρ among those with `checks` errors = `imbalance`."""

    def step(errors: Floats, psi: Floats, curvature: Floats) -> Floats:
        spread = 1 / np.maximum(curvature, _LEAST_WEIGHT)
        free = errors - psi * spread
        multipliers = solve_symmetric(checks @ sparse.diags(spread) @ checks.T, imbalance - checks @ free)
        return np.asarray(free + spread * (checks.T @ multipliers))

    if errors is None:
        errors = step(np.zeros(checks.shape[1]), np.zeros(checks.shape[1]), np.ones(checks.shape[1]))
    if loss.quadratic:
        return errors if np.isfinite(errors).all() else None
    for _ in range(_MOST_STEPS):
        rho, psi, curvature, weight = loss.all_at(errors)
        moved = step(errors, psi, np.maximum(curvature, LEAST_CURVATURE * weight))
        if loss.rho(moved).sum() > rho.sum() * (1 + _ROUNDING):  # the reweighted step never goes uphill
            moved = step(errors, psi, weight)
        if np.all(np.abs(moved - errors) < tolerance * (1 + np.abs(errors) / _HUGE_ERROR)):
            return moved
        errors = moved
    return None


def _unseen_within_bounds(
    reduction: Reduction, outputs: Floats, lower: Floats, upper: Floats, scale: Floats, bounded: Flags
) -> Floats:
    """The outputs, moved along directions that no meter sees so that they keep their bounds, if they can."""
    loose = np.flatnonzero((np.diff(reduction.blind.indptr) > 0) & bounded)
    if np.all((outputs[loose] >= lower[loose]) & (outputs[loose] <= upper[loose])):
        return outputs
    directions = sparse.csc_matrix(sparse.diags(1 / scale[loose]) @ reduction.blind[loose])
    used = np.flatnonzero(np.diff(directions.indptr))
    lengths = abs(directions[:, used]).max(axis=0).toarray()[0]
    least = (lower[loose] - outputs[loose]) / scale[loose]
    most = (upper[loose] - outputs[loose]) / scale[loose]
    inside = optimize.LinearConstraint(directions[:, used] @ sparse.diags(1 / lengths), least + _INSIDE, most - _INSIDE)
    found = optimize.milp(np.zeros(len(used)), constraints=inside, bounds=optimize.Bounds())
    return np.asarray(outputs + reduction.blind[:, used] @ (found.x / lengths)) if found.success else outputs
