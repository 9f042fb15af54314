"""Reweighted Newton steps for many rows of one small model at once, as stacked dense systems.

It knows nothing of bounds, inequalities, correlations or shared parameters. What it cannot finish goes to IPOPT.
"""

from copy import copy
from dataclasses import dataclass
from typing import Self

import numpy as np

from plantrec._arrays import Flags, Floats, Indices
from plantrec.diagnosis.algebra._rank import dependent_rows
from plantrec.diagnosis.algebra._structure import Structure
from plantrec.estimators._loss import Loss
from plantrec.solvers._system import Local, System

_MOST_STEPS = 80
_STEPS_A_TANGENT, _MANY_CURVED = 4, 30  # equations, from which a tangent costs far more than a step
_SETTLED = 1e-6  # standard deviations
_LAST_NEWTON = 3e-4
_NEAR = 0.2  # standard deviations: after a shorter step, the true curvature is trusted
LEAST_CURVATURE = 0.05  # of a reading's weight: keeps each step downhill where ρ bends the other way


@dataclass(frozen=True, eq=False)
class Tangent:
    """The model linearised at each row's point. Arrays that are the same for all rows have a first axis of 1.

    `points` obey the linearised equations, as does `points` + `basis` t, which moves the meters by `response` t.
    """

    points: Floats
    measured: Floats
    basis: Floats
    response: Floats
    closing: Floats  # how far each row had to move to obey them, in its unknowns' scales

    def of(self, rows: Flags | Indices) -> "Tangent":
        basis, response = (
            part if len(part) == 1 and len(self.points) > 1 else part[rows] for part in (self.basis, self.response)
        )
        return Tangent(self.points[rows], self.measured[rows], basis, response, self.closing[rows])


class Batch:
    """For all rows that have the held variables and the meters in use of one `template` period."""

    def __init__(self, template: Local, scale: Floats, used: Flags) -> None:
        self.system, self.point, self.scale, self.used = template.system, template.point, scale, used
        equations, movable = self.system.equations, self.system.movable
        template, self._meters = template.denoised(scale), equations.meters[used]
        jacobian, meters = (template.jacobian(rows, movable) for rows in (self.system.equalities, self._meters))
        self.structure = Structure(jacobian, meters, scale[movable])
        spare = dependent_rows(jacobian, scale[movable], 1.0 * equations.nonlinear_rows[self.system.equalities])
        self._rows, jacobian = self.system.equalities[~spare], jacobian[~spare] * scale[movable]
        self._row_scale = 1 / np.abs(jacobian).max(axis=1, initial=1e-300)
        jacobian = self._row_scale[:, None] * jacobian
        self.linear = not equations.nonlinear_rows[np.concatenate([self.system.equalities, self._meters])].any()
        self.usable = self.linear or not self.structure.blind.size
        self._inverse = np.linalg.pinv(jacobian, rcond=1e-13).T * scale[movable]
        self._curved = equations.nonlinear_rows[self._rows]
        self._costly = self._curved.sum() >= _MANY_CURVED
        self._across = np.zeros((len(scale), self._curved.sum()))
        self._across[movable] = self._inverse[self._curved].T
        self._basis = np.zeros((len(scale), self.structure.seen.shape[1]))
        self._basis[movable] = self.structure.scale[:, None] * self.structure.seen
        self._slopes = template.jacobian(self._meters, np.ones(len(scale), dtype=bool))
        self._basis /= np.linalg.norm(self._basis / scale[:, None], axis=0)
        self.response = self._slopes @ self._basis
        self._in_condition = 1.0 * (equations.rows[:, None] == equations.conditions)
        self._entries, self._columns = _padded_entries(self.system, self._rows[self._curved])
        self._directions = np.hstack([self._across, self._basis])[self._columns]

    def serving(self, system: System) -> Self:
        """The same for a period that holds the same variables, at its own values."""
        batch = copy(self)
        batch.system, batch.point = system, np.where(system.held, system.lower, self.point)
        return batch

    def evaluate(self, points: Floats) -> tuple[Floats, Floats]:
        """The stacked functions, and the Jacobian's entries."""
        equations = self.system.equations
        flat = equations.evaluate_rows(points, self.system.state.inputs)
        return flat[:, : equations.size], flat[:, equations.size : equations.size + len(equations.rows)]

    def jacobians(self, slopes: Floats, rows: Indices) -> Floats:
        """Dense, with 0 for what is held."""
        equations = self.system.equations
        place = np.full(equations.size, -1)
        place[rows] = np.arange(len(rows))
        wanted = (place[equations.rows] >= 0) & self.system.movable[equations.columns]
        dense = np.zeros((len(slopes), len(rows), len(self.scale)))
        dense[:, place[equations.rows[wanted]], equations.columns[wanted]] = slopes[:, wanted]
        return dense

    def tangent(self, points: Floats) -> Tangent:
        if not self.linear and len(points) > 1 and (points == points[0]).all():  # as all rows' starts are
            return self.tangent(points[:1]).of(np.zeros(len(points), dtype=int))
        (values, slopes), movable = self.evaluate(points), self.system.movable
        gaps, move = (values[:, self._rows] - self.system.target[self._rows]) * self._row_scale, np.zeros(points.shape)
        if self.linear:
            move[:, movable] = -gaps @ self._inverse
            basis, measured = self._basis[None], values[:, self._meters] + move @ self._slopes.T
            return Tangent(points + move, measured, basis, self.response[None], np.zeros(len(points)))
        # Corrections are sought across the template's tangent, which makes each row's system square. The linear
        # equations keep the template's slopes, so only the others are in it.
        curved = self._curved
        move[:, movable] = -gaps[:, ~curved] @ self._inverse[~curved]
        entries = np.where(self._entries < 0, 0, slopes[:, self._entries]) * self._row_scale[curved, None]
        left = (gaps[:, curved] + np.sum(entries * move[:, self._columns], axis=2))[:, :, None]
        sides = (entries.transpose(1, 0, 2) @ self._directions).transpose(1, 0, 2)
        square, along = np.split(sides, [self._across.shape[1]], axis=2)
        corrections = self._across @ solve_stacked(square, np.concatenate([left, along], axis=2))
        move, basis = move - corrections[:, :, 0], self._basis - corrections[:, :, 1:]
        meters = self.jacobians(slopes, self._meters)
        measured = values[:, self._meters] + (meters @ move[:, :, None])[:, :, 0]
        # What hardly moves with the readings has a scale near its own rounding error, and would never settle.
        closing = np.abs(move) / np.maximum(self.scale, 1e-6 * np.abs(points))
        return Tangent(points + move, measured, basis, meters @ basis, closing.max(axis=1))

    def minimise(
        self,
        loss: Loss,
        readings: Floats,
        inverse_sigma: Floats,
        points: Floats,
        tolerance: float = _SETTLED,
        *,
        warm: bool = False,
        tangent: Tangent | None = None,
    ) -> Floats:
        """Each row's nearest minimum, or NaN. A meter with an `inverse_sigma` of 0 is left out of that row.

        `tangent` is that at the points, if the caller has it. One more at the answer closes the equations to rounding.
        """
        answer, rows, here = np.full(points.shape, np.nan), np.arange(len(points)), tangent or self.tangent(points)
        near, last = np.full(len(rows), warm), np.zeros(len(rows))
        for _ in range(_MOST_STEPS if len(rows) else 0):
            inverse = inverse_sigma[rows]
            errors = (readings[rows] - here.measured) * inverse
            step, newton = (_steps if self._costly else _step)(loss, here.response, errors, inverse, near)
            change = apply(here.response, step)
            moved = Tangent(
                here.points + apply(here.basis, step), here.measured + change, here.basis, here.response, here.closing
            )
            distance = np.maximum(np.abs(change * inverse).max(axis=1, initial=0), here.closing)
            # After a true Newton step, what is left is about the square of its length.
            done = (distance < np.where(newton & self.linear, max(tolerance, _LAST_NEWTON), tolerance)) | (
                self.linear & loss.quadratic & (distance < 1e4)
            )
            if self._costly:  # the steps shrink by a steady factor
                done |= (distance < _LAST_NEWTON) & (distance**2 < tolerance * last) & (newton | loss.quadratic)
            answer[rows[done]] = moved.points[done]
            going = ~done & np.isfinite(distance)
            if not going.any():
                break
            near, last = distance[going] < _NEAR, distance[going]
            rows, here = rows[going], moved.of(going) if self.linear else self.tangent(moved.points[going])
        return answer

    def allowed(self, points: Floats) -> Flags:
        """Whether each point obeys every condition, those left out as dependent too, and is clear of every limit."""
        system, equations, (values, slopes) = self.system, self.system.equations, self.evaluate(points)
        terms = np.abs(slopes) * (np.abs(points) + self.scale * system.movable)[:, equations.columns]
        sizes = terms @ self._in_condition
        gaps = values[:, equations.conditions] - system.target
        held = np.where(equations.equality, np.abs(gaps) <= 1e-11 * sizes, gaps < -1e-6 * sizes) | ~system.applies
        clear = np.minimum(points - system.lower, system.upper - points) > 1e-3 * self.scale
        return np.asarray(held.all(axis=1) & clear[:, system.movable].all(axis=1))


def _padded_entries(system: System, rows: Indices) -> tuple[Indices, Indices]:
    """For each row, where its movable entries are among the Jacobian's, padded with −1; and their columns."""
    equations = system.equations
    found = [np.flatnonzero((equations.rows == row) & system.movable[equations.columns]) for row in rows]
    entries = np.full((len(rows), max(map(len, found), default=0)), -1)
    for padded, each in zip(entries, found, strict=True):
        padded[: len(each)] = each
    return entries, equations.columns[entries]


def apply(matrices: Floats, vectors: Floats) -> Floats:
    """Each row's matrix, or the one that all share, times its vector."""
    return np.asarray(vectors @ matrices[0].T if len(matrices) == 1 else (matrices @ vectors[:, :, None])[:, :, 0])


def normal_matrices(response: Floats, weights: Floats) -> Floats:
    """Mᵀ diag(weights) M for each row."""
    size = response.shape[2]
    if len(response) == 1 and len(weights) > size and size <= 60:
        products = (response[0, :, :, None] * response[0, :, None, :]).reshape(response.shape[1], size**2)
        return np.asarray((weights @ products).reshape(len(weights), size, size))
    return np.asarray((response.transpose(0, 2, 1) * weights[:, None, :]) @ response)


def solve_stacked(matrices: Floats, sides: Floats) -> Floats:
    """NaN for a row whose matrix is singular."""
    try:
        return np.linalg.solve(matrices, sides)
    except np.linalg.LinAlgError:
        singular = ~(np.abs(np.linalg.slogdet(matrices)[1]) < np.inf)
        matrices = np.where(singular[:, None, None], np.eye(matrices.shape[1]), matrices)
        return np.asarray(np.where(singular[:, None, None], np.nan, np.linalg.solve(matrices, sides)))


def _steps(loss: Loss, response: Floats, errors: Floats, inverse: Floats, near: Flags) -> tuple[Floats, Flags]:
    """Several steps on one tangent."""
    total = np.zeros((len(errors), response.shape[2]))
    for _ in range(1 if loss.quadratic else _STEPS_A_TANGENT):
        step, newton = _step(loss, response, errors, inverse, near)
        change = apply(response, step) * inverse
        total, errors, length = total + step, errors - change, np.abs(change).max(axis=1, initial=0)
        if not (length > _NEAR / 10).any():
            break
        near = length < _NEAR
    return total, newton


def _step(loss: Loss, response: Floats, errors: Floats, inverse: Floats, near: Flags) -> tuple[Floats, Flags]:
    """Newton's step or, where that overshoots, the reweighted one; and the rows where it is exactly Newton's."""
    if loss.quadratic:
        return _weighted_step(response, inverse**2, inverse * errors), near
    rho, psi, curvature, weight = loss.all_at(errors)
    curvature = np.where(near[:, None], curvature, np.maximum(curvature, LEAST_CURVATURE * weight))
    step = _weighted_step(response, curvature * inverse**2, inverse * psi)
    change = apply(response, step) * inverse
    uphill = ~(np.sum(change * psi, axis=1) >= 0)
    bold = np.flatnonzero(np.abs(change).max(axis=1, initial=0) > _NEAR)
    uphill[bold] |= loss.rho(errors[bold] - change[bold]).sum(axis=1) > rho[bold].sum(axis=1)
    overshot = np.flatnonzero(uphill)
    if len(overshot):
        part = response if len(response) == 1 else response[overshot]
        step[overshot] = _weighted_step(part, (weight * inverse**2)[overshot], (inverse * psi)[overshot])
    return step, near & ~uphill


def _weighted_step(response: Floats, weights: Floats, pulls: Floats) -> Floats:
    gradient, diagonal = apply(response.transpose(0, 2, 1), pulls), np.arange(response.shape[2])
    alike = len(response) == 1 and (weights == weights[0]).all()
    normal = normal_matrices(response, weights[:1] if alike else weights)
    normal[:, diagonal, diagonal] += 1e-13 * normal[:, diagonal, diagonal] + 1e-200  # for what no meter holds
    return (
        solve_stacked(normal, gradient.T[None])[0].T if alike else solve_stacked(normal, gradient[:, :, None])[:, :, 0]
    )
