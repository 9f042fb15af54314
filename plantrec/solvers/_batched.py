"""Reweighted Newton steps for many rows of one small model at once, as stacked dense systems.

It knows nothing of bounds, inequalities, correlations or shared parameters. What it cannot finish goes to IPOPT.
"""

from copy import copy
from dataclasses import dataclass
from typing import Self

import numpy as np

from plantrec._arrays import Flags, Floats, Indices
from plantrec.diagnosis.algebra._dense import Directions
from plantrec.diagnosis.algebra._fit import apply, rows_of
from plantrec.diagnosis.algebra._rank import dependent_rows
from plantrec.diagnosis.algebra._stacks import solve_stacked
from plantrec.diagnosis.algebra._structure import Structure
from plantrec.estimators._loss import Loss
from plantrec.model._plant import Plant
from plantrec.solvers._newton_steps import NEAR, glide, step, steps
from plantrec.solvers._solutions import Solutions
from plantrec.solvers._system import Local, System
from plantrec.solvers._window import Window

_MOST_STEPS = 80
_MANY_CURVED = 30  # equations, from which a tangent costs far more than a step
_LAST_NEWTON = 3e-4  # standard deviations: what a true Newton step of this length leaves is about its square
_LONGEST_EXACT = 1e4  # a longer step of linear least squares leaves rounding error that another must mend
_FEWEST_TO_GLIDE = 20  # rows
_CLOSED, _SPARE = 1e-11, 1e-6  # of a condition's terms: what an equation may miss by, and an inequality must spare
_CLEAR = 1e-3  # of its scale: how far an unknown must be from its bounds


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

    def of(self, rows: Indices) -> "Tangent":
        basis, response = rows_of(self.basis, rows), rows_of(self.response, rows)
        return Tangent(self.points[rows], self.measured[rows], basis, response, self.closing[rows])

    def along(self, steps: Floats) -> "Tangent":
        points, measured = self.points + apply(self.basis, steps), self.measured + apply(self.response, steps)
        return Tangent(points, measured, self.basis, self.response, self.closing)


class Batch:
    """For all rows that hold the same variables as one `template` period, and read no meter that is not `used`."""

    def __init__(self, template: Local, scale: Floats, used: Flags, sigma: Floats) -> None:
        self.system, self.point, self.scale, self.used = template.system, template.point, scale, used
        self.scales, self.sigma = scale[None, None], sigma
        self._last: tuple[Floats, Tangent] | None = None  # the last solutions' points, and the tangent there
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
        # Directions that the template's meters see at right angles keep the normal equations well conditioned.
        self._basis = self._basis @ np.linalg.inv(
            np.linalg.qr(self._slopes @ self._basis / sigma[used, None], mode="r")
        )
        self.response = self._slopes @ self._basis
        self._in_condition = 1.0 * (equations.rows[:, None] == equations.conditions)
        self._entries, self._columns = _padded_entries(self.system, self._rows[self._curved])
        self._directions = np.hstack([self._across, self._basis])[self._columns]
        self._observable = self.structure.observable(np.eye(len(scale))[:, movable])[None]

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

    def solutions(
        self, window: Window, loss: Loss, start: Solutions | None, tolerance: float
    ) -> tuple[Solutions, Flags]:
        """Each row's nearest minimum without the bounds, where the steps settle; and the rows that keep the bounds."""
        points = np.broadcast_to(self.point, (len(window), len(self.point))) if start is None else start.points[:, 0]
        points = np.where(window.held[:, 0], window.bounds[0][:, 0], points)
        read = window.measured[:, 0, self.used]
        readings = np.where(read, window.readings[:, 0, self.used], 0.0)
        inverse_sigma = np.where(read, 1 / window.sigma[:, 0, self.used], 0.0)
        known = start is not None and self._last is not None and start.points is self._last[0]
        found = self._minimise(
            loss, readings, inverse_sigma, self._last[1] if known else self.tangent(points), tolerance
        )  # type: ignore[index]
        settled = np.isfinite(found.sum(axis=1))
        found = np.where(settled[:, None], found, points)
        if tolerance > NEAR:  # it only serves as a start
            return Solutions.at(window, loss, found[:, None], self.scales).only(settled), settled
        # One more tangent closes the equations to rounding, and serves the statistics.
        tangent = None if self.linear else self.tangent(found)
        found = found if tangent is None else np.where(np.isfinite(tangent.points), tangent.points, points)
        values, slopes = self.evaluate(found)
        solutions = Solutions.at(window, loss, found[:, None], self.scales, values[:, None]).only(settled)
        self._last = tangent and (solutions.points, tangent)
        return solutions, self._allowed(found, values, slopes)

    def directions(self, plant: Plant, points: Floats) -> Directions:
        """For a `DenseFit` at each of these points, which run over (rows, 1, unknowns)."""
        rows, own, movable = plant.output_rows, plant.equations.own, self.system.movable
        if self.linear:
            basis, response = self._basis[None], self.response[None]
        else:
            tangent = self._last[1] if self._last and points is self._last[0] else self.tangent(points[:, 0])
            basis, response = tangent.basis, tangent.response
        varying = plant.equations.nonlinear_rows[rows].any()
        functions = self.jacobians(self.evaluate(points[: None if varying else 1, 0])[1], rows)
        finite = np.isfinite(functions).all(axis=2)
        functions = np.where(finite[:, :, None], functions, 0.0)
        observable = self._observable, self.structure.observable(functions[:, :, movable]) & finite
        spread = np.zeros((len(response), len(self.used), response.shape[2]))
        spread[:, self.used] = response
        redundant = np.zeros(len(self.used), dtype=bool)
        redundant[self.used] = self.structure.redundant
        outputs = _as_outputs(basis, functions @ basis, own)
        return Directions(spread, outputs, _as_outputs(*observable, own), self.used, redundant, np.zeros((0, 0)))

    def _minimise(self, loss: Loss, readings: Floats, inverse_sigma: Floats, here: Tangent, tolerance: float) -> Floats:
        """NaN for a row that does not settle. A meter with an `inverse_sigma` of 0 is left out of that row."""
        answer, rows = np.full(here.points.shape, np.nan), np.arange(len(here.points))
        near, last = np.zeros(len(rows), dtype=bool), np.zeros(len(rows))
        if self._can_glide(loss, inverse_sigma):
            moves, length = glide(loss, self.response, (readings - here.measured) * inverse_sigma, inverse_sigma)
            here, near = here.along(moves), ~near
            if tolerance > NEAR:
                done = length < tolerance / 10
                answer[done] = here.points[done]
                rows, here, near, last = rows[~done], here.of(np.flatnonzero(~done)), ~near[~done], last[~done]
        for _ in range(_MOST_STEPS if len(rows) else 0):
            inverse = inverse_sigma[rows]
            errors = (readings[rows] - here.measured) * inverse
            moves, newton = (steps if self._costly else step)(loss, here.response, errors, inverse, near)
            moved = here.along(moves)
            distance = np.maximum(
                np.abs((moved.measured - here.measured) * inverse).max(axis=1, initial=0), here.closing
            )
            done = self._settled(loss, distance, last, newton, tolerance)
            answer[rows[done]] = moved.points[done]
            if not len(going := np.flatnonzero(~done & np.isfinite(distance))):
                break
            rows, near, last = rows[going], distance[going] < NEAR, distance[going]
            here = moved.of(going) if self.linear else self.tangent(moved.points[going])
        return answer

    def _can_glide(self, loss: Loss, inverse_sigma: Floats) -> bool:
        if loss.quadratic or not self.linear or len(inverse_sigma) < _FEWEST_TO_GLIDE:
            return False
        return bool(np.all((inverse_sigma == inverse_sigma.max(axis=0)) | (inverse_sigma == 0)))

    def _settled(self, loss: Loss, distance: Floats, last: Floats, newton: Flags, tolerance: float) -> Flags:
        """From the lengths of this step and of the last, and whether this one was exactly Newton's."""
        if self.linear and loss.quadratic:
            return distance < _LONGEST_EXACT
        done = distance < np.where(newton & self.linear, max(tolerance, _LAST_NEWTON), tolerance)
        if self._costly:  # the steps shrink by a steady factor
            done |= (distance < _LAST_NEWTON) & (distance**2 < tolerance * last) & (newton | loss.quadratic)
        return np.asarray(done)

    def _allowed(self, points: Floats, values: Floats, slopes: Floats) -> Flags:
        """Whether each point obeys every condition, those left out as dependent too, and is clear of every limit."""
        system, equations = self.system, self.system.equations
        terms = np.abs(slopes) * (np.abs(points) + self.scale * system.movable)[:, equations.columns]
        sizes = terms @ self._in_condition
        gaps = values[:, equations.conditions] - system.target
        held = np.where(equations.equality, np.abs(gaps) <= _CLOSED * sizes, gaps < -_SPARE * sizes) | ~system.applies
        clear = np.minimum(points - system.lower, system.upper - points) > _CLEAR * self.scale
        return np.asarray(held.all(axis=1) & clear[:, system.movable].all(axis=1))


def _as_outputs(unknowns: Floats, functions: Floats, own: int) -> Floats:
    """Arrays for the unknowns and for the functions, joined along their second axis in the order of `Flat`."""
    rows = max(len(unknowns), len(functions))
    parts = unknowns[:, :own], functions, unknowns[:, own:]
    return np.concatenate([np.broadcast_to(part, (rows, *part.shape[1:])) for part in parts], axis=1)


def _padded_entries(system: System, rows: Indices) -> tuple[Indices, Indices]:
    """For each row, where its movable entries are among the Jacobian's, padded with −1; and their columns."""
    equations = system.equations
    found = [np.flatnonzero((equations.rows == row) & system.movable[equations.columns]) for row in rows]
    entries = np.full((len(rows), max(map(len, found), default=0)), -1)
    for padded, each in zip(entries, found, strict=True):
        padded[: len(each)] = each
    return entries, equations.columns[entries]
