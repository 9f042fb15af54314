"""One reweighted Newton step for each row of a stack, along directions that keep the linearised equations."""

import numpy as np

from plantrec._arrays import Flags, Floats
from plantrec.diagnosis.algebra._fit import apply, diagonals, rows_of
from plantrec.diagnosis.algebra._stacks import normal_matrices, solve_stacked
from plantrec.estimators._loss import Loss

NEAR = 0.2  # standard deviations: after a shorter step, the true curvature is trusted
LEAST_CURVATURE = 0.05  # of a reading's weight: keeps each step downhill where ρ bends the other way
_STEPS_A_TANGENT = 4
_NOT_WORTH_ANOTHER = NEAR / 10  # after so short a step, the tangent's own error is the larger
_GLIDES = 14  # steps
_MOMENTUM = 0.45  # the share of each glide that the next repeats
_RIDGE = 1e-13  # of a diagonal entry: for a direction that the meters hardly hold
_LEAST_DIAGONAL = 1e-200  # for one that no meter holds


def step(loss: Loss, response: Floats, errors: Floats, inverse_sigma: Floats, near: Flags) -> tuple[Floats, Flags]:
    """Newton's step or, where that overshoots, the reweighted one; and the rows where it is exactly Newton's."""
    if loss.quadratic:
        return _weighted_step(response, inverse_sigma**2, inverse_sigma * errors), near
    rho, psi, curvature, weight = loss.all_at(errors)
    curvature = np.where(near[:, None], curvature, np.maximum(curvature, LEAST_CURVATURE * weight))
    found = _weighted_step(response, curvature * inverse_sigma**2, inverse_sigma * psi)
    change = apply(response, found) * inverse_sigma
    uphill = ~(np.sum(change * psi, axis=1) >= 0)
    bold = np.flatnonzero(np.abs(change).max(axis=1, initial=0) > NEAR)
    uphill[bold] |= loss.rho(errors[bold] - change[bold]).sum(axis=1) > rho[bold].sum(axis=1)
    overshot = np.flatnonzero(uphill)
    if len(overshot):
        inverse = inverse_sigma[overshot]
        weights = weight[overshot] * inverse**2
        found[overshot] = _weighted_step(rows_of(response, overshot), weights, inverse * psi[overshot])
    return found, near & ~uphill


def steps(loss: Loss, response: Floats, errors: Floats, inverse_sigma: Floats, near: Flags) -> tuple[Floats, Flags]:
    """Several steps on one tangent, for a model whose tangents cost far more than a step."""
    total = np.zeros((len(errors), response.shape[2]))
    for _ in range(1 if loss.quadratic else _STEPS_A_TANGENT):
        found, newton = step(loss, response, errors, inverse_sigma, near)
        change = apply(response, found) * inverse_sigma
        total = total + found
        errors = errors - change
        length = np.abs(change).max(axis=1, initial=0)
        if not (length > _NOT_WORTH_ANOTHER).any():
            break
        near = length < NEAR
    return total, newton


def glide(loss: Loss, response: Floats, errors: Floats, inverse_sigma: Floats) -> tuple[Floats, Floats]:
    """Cheap steps with momentum that all use one least-squares matrix, for rows of a linear model whose readings
    have the same sigmas. Returns their sum, and the length of the last."""
    whitened = response * inverse_sigma.max(axis=0)[:, None]
    read = inverse_sigma > 0
    estimates = np.linalg.pinv(whitened)
    projector = (whitened @ estimates).T
    complete = read.all()
    moved = np.zeros(errors.shape)
    change = np.zeros(errors.shape)
    for _ in range(_GLIDES):
        psi = loss.psi(errors - moved)
        change = _MOMENTUM * change + (psi if complete else psi * read) @ projector
        moved += change
    return moved @ estimates.T, np.abs(change).max(axis=1, initial=0)


def _weighted_step(response: Floats, weights: Floats, pulls: Floats) -> Floats:
    gradient = apply(response.transpose(0, 2, 1), pulls)
    alike = len(response) == 1 and (weights == weights[0]).all()
    normal = normal_matrices(response, weights[:1] if alike else weights)
    diagonals(normal)[:] += _RIDGE * diagonals(normal) + _LEAST_DIAGONAL
    if alike:
        return np.asarray(solve_stacked(normal, gradient.T[None])[0].T)
    return solve_stacked(normal, gradient[:, :, None])[:, :, 0]
