"""A large period linearised at a point, and Newton's steps to the minimum of a linear one."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import splu

from plantrec._arrays import Flags, Floats
from plantrec.diagnosis._fit import Noise
from plantrec.diagnosis.algebra._reduction import Reduction
from plantrec.estimators._loss import Loss
from plantrec.solvers._batched import LEAST_CURVATURE
from plantrec.solvers._system import Local

_MOST_STEPS = 300
_LEAST_WEIGHT = 1e-7


def covariance_of(noise: Noise) -> Any:
    common = sparse.csr_matrix(noise.common)
    return sparse.csr_matrix(sparse.diags(noise.own**2) + common @ common.T)


class SparseTangent:
    def __init__(self, local: Local, scale: Floats, used: Flags) -> None:
        self.local, self.scale, self.used = local.denoised(scale), scale, used
        system, equations = local.system, local.system.equations
        if not np.isfinite(self.local.slopes[equations.rows < equations.size - len(equations.results)]).all():
            raise np.linalg.LinAlgError("a slope is not finite")
        rows, meters = (
            self.local.sparse_jacobian(part, system.movable) for part in (system.equalities, equations.meters[used])
        )
        place = np.append(np.where(system.movable, np.cumsum(system.movable) - 1, -1), -1)
        self.reduction = Reduction(rows, meters, place[equations.direct[used]], scale[system.movable])

    def outputs(self, local: Local) -> Any:
        """The gradients of the unknowns, of what the meters measure, and of the results."""
        equations, movable = local.system.equations, local.system.movable
        functions = local.sparse_jacobian(np.concatenate([equations.meters, equations.results]), movable)
        return sparse.csr_matrix(sparse.vstack([sparse.identity(len(movable), format="csc")[:, movable], functions]))

    def minimise(
        self, loss: Loss, readings: Floats, sigma: Floats, start: Floats | None, tolerance: float = 1e-7
    ) -> Floats | None:
        """What the meters measure at the nearest minimum of a linear model, from errors `start` in sigmas."""
        checks = sparse.csr_matrix(self.reduction.checks)
        imbalance = (
            checks @ (readings - self.local.measured[self.used]) + self.reduction.check_sources @ self._residuals
        )
        checks = sparse.csr_matrix(checks @ sparse.diags(sigma))

        def step(errors: Floats, psi: Floats, curvature: Floats) -> Floats:
            spread = 1 / np.maximum(curvature, _LEAST_WEIGHT)
            free = errors - psi * spread
            multipliers = _solve(checks @ sparse.diags(spread) @ checks.T, imbalance - checks @ free)
            return np.asarray(free + spread * (checks.T @ multipliers))

        errors = step(np.zeros(len(sigma)), np.zeros(len(sigma)), np.ones(len(sigma))) if start is None else start
        for _ in range(_MOST_STEPS):
            rho, psi, curvature, weight = loss.all_at(errors)
            moved = step(errors, psi, np.maximum(curvature, LEAST_CURVATURE * weight))
            if loss.rho(moved).sum() > rho.sum() * (1 + 1e-12):  # the reweighted step never goes uphill
                moved = step(errors, psi, weight)
            if np.all(np.abs(moved - errors) < tolerance * (1 + np.abs(errors) / 1e3)):
                return np.asarray(readings - sigma * moved)
            errors = moved
        return None

    @cached_property
    def _residuals(self) -> Floats:
        return np.asarray(self.local.excess[self.local.system.equalities])

    def point(self, measured: Floats) -> Floats:
        """The unknowns for these values of the meters. Those that no meter sees are put within their bounds."""
        reduction, system, point = self.reduction, self.local.system, self.local.point.copy()
        moved = (
            point[system.movable]
            + reduction.forms @ (measured - self.local.measured[self.used])
            + reduction.sources @ self._residuals
        )
        loose = np.flatnonzero(np.diff(reduction.blind.indptr))
        if len(loose):
            scale = self.scale[system.movable][loose]
            directions = sparse.csc_matrix(sparse.diags(1 / scale) @ reduction.blind[loose])
            directions = directions[:, np.diff(directions.indptr) > 0]
            directions = directions @ sparse.diags(1 / abs(directions).max(axis=0).toarray()[0])
            lower, upper = (
                (bound[system.movable][loose] - moved[loose]) / scale for bound in (system.lower, system.upper)
            )
            inside = optimize.LinearConstraint(directions, lower + 1e-5, upper - 1e-5)
            found = optimize.milp(np.zeros(directions.shape[1]), constraints=inside, bounds=optimize.Bounds())
            moved[loose] += scale * (directions @ found.x) if found.success else 0
        point[system.movable] = moved
        return np.asarray(point)


def _solve(matrix: Any, side: Floats) -> Floats:
    if not len(side):
        return side
    try:
        factor = splu(
            sparse.csc_matrix(matrix), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
    except RuntimeError:
        return np.full(len(side), np.nan)
    answer = factor.solve(side)
    return np.asarray(answer + factor.solve(side - matrix @ answer))
