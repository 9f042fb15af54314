"""The walk to a ρ-function's lowest minimum, and the statistics, for many rows at once."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from plantrec._arrays import Flags, Floats, Indices
from plantrec.diagnosis._stacked import likely_sets, rival_shifts
from plantrec.diagnosis._thresholds import normal_threshold
from plantrec.estimators import Fair, LeastSquares
from plantrec.estimators._loss import Loss
from plantrec.measurements._periods import Period
from plantrec.reconciliation.methods._robust import DISCOUNTED_BEYOND
from plantrec.reconciliation.methods._walk import SETS_TRIED
from plantrec.solvers._auto import AutoSolver, batchable
from plantrec.solvers._batched import Batch, Tangent, apply, normal_matrices, solve_stacked
from plantrec.solvers._problem import Problem
from plantrec.solvers._solver import Solver
from plantrec.solvers._starts import objection

_WITHIN_REACH = 3.0  # of the lowest objective so far: a start that costs more is not pursued
_ROUGH = 0.3  # standard deviations: how near the convex step has to come
_GLIDES, _MOMENTUM = 14, 0.45
_CHUNK_CELLS = 1_000_000
_GROSS = 30  # standard deviations: beyond this, a nonlinear model needs the full search for faults


@dataclass(frozen=True, eq=False)
class Rows:
    """`values` and `sigma` run over the unknowns, the meters and the results; `score` over the meters in use."""

    finished: Flags
    values: Floats
    sigma: Floats
    score: Floats
    flagged: Flags


def typical_batch(
    solver: AutoSolver, problem: Problem, readings: Floats, sigma: Floats, fault_scale: Floats, *, fewest: int = 1
) -> tuple[Batch, Period, Indices] | None:
    """A batch, the typical period that it is made for, and the rows that have that one's meters and exact readings.

    For fewer rows than `fewest` no batch is made, but the solver may have one at the model's own values.
    """
    present = np.isfinite(readings).mean(axis=0) > 0.5
    centre = np.where(present, _medians(np.where(present, readings, 0)), np.nan)
    typical = Period.single("", centre, np.median(sigma, axis=0), np.median(fault_scale, axis=0))
    problem, used = problem.of([typical]), typical.measured
    if not batchable(problem) or objection(problem.systems[0], centre):
        return None
    if (batch := solver.template(problem) if len(readings) < fewest else _at_answer(solver, problem)) is None:
        return None
    alike = (np.isfinite(readings) == present).all(axis=1) & (readings == centre)[:, present & ~used].all(axis=1)
    if problem.equations.inventory.requirements:  # the units check readings that are far from the typical ones
        far = np.flatnonzero(alike & (np.abs(readings - centre) > 6 * sigma).any(axis=1))
        alike[far] = [not objection(problem.systems[0], readings[row]) for row in far]
    return (batch, typical, np.flatnonzero(alike)) if batch.usable else None


def _medians(readings: Floats) -> Floats:
    return np.asarray((np.nanmedian if np.isnan(readings).any() else np.median)(readings, axis=0))


def _at_answer(solver: Solver, problem: Problem) -> Batch | None:
    if not (answer := solver.minimise(problem, LeastSquares()._loss)).converged:
        return None
    return Batch(problem.systems[0].at(answer.guess.points[0]), answer.scale[0], problem.periods[0].measured)


def chunks(rows: Indices, batch: Batch, most: int = _CHUNK_CELLS) -> Iterator[Indices]:
    """As many at a time as fit the cache."""
    size = min(max(_CHUNK_CELLS // len(batch.point) ** 2, 8), most)
    return (rows[start : start + size] for start in range(0, len(rows), size))


class BatchedRun:
    """`readings` and `sigma` are those of the meters in use, a row for each period."""

    def __init__(self, batch: Batch, readings: Floats, sigma: Floats, starts: Floats) -> None:
        self._batch, self._readings, self._sigma, self._inverse = batch, readings, sigma, 1 / sigma
        plain = batch.minimise(LeastSquares()._loss, readings, self._inverse, starts)
        self._found: Flags = np.isfinite(plain.sum(axis=1))
        self.plain = batch.tangent(np.where(self._found[:, None], plain, starts))
        alike = batch.linear and (sigma == sigma[0]).all()
        inverse, response = self._inverse[: 1 if alike else None], self.plain.response
        weighted = response * inverse[:, :, None] ** 2
        self._estimates = solve_stacked(normal_matrices(response, inverse**2), weighted.transpose(0, 2, 1))
        checked = batch.structure.redundant
        precision = np.eye(len(checked)) * inverse[:, :, None] ** 2 - weighted @ self._estimates
        self.precision, variance = precision * np.outer(checked, checked), np.einsum("rii->ri", precision)
        self._glides = bool(alike)
        self.pull = (readings - self.plain.measured) * self._inverse**2 * checked
        self._z = np.abs(self.pull) / np.sqrt(np.where(checked, variance, np.inf))
        self._found &= (variance > 1e-8 * inverse**2)[:, checked].all(axis=1)  # else rounding has eaten the digits
        if not batch.linear:  # a meter may be unchecked at the template's point alone
            self._found &= (variance < 1e-11 * inverse**2)[:, ~checked].all(axis=1)
            self._found &= self._z.max(axis=1, initial=0) < _GROSS

    def solve(self, loss: Loss) -> Rows:
        batch, checked = self._batch, self._batch.structure.redundant
        points = self.plain.points if loss.quadratic else self._walk(loss)
        finished: Flags = self._found & np.isfinite(points.sum(axis=1))
        points = np.where(finished[:, None], points, self.plain.points)
        final = self.plain if loss.quadratic else batch.tangent(points)
        points, (values, slopes) = final.points, batch.evaluate(final.points)
        errors = np.abs(self._readings - final.measured) * self._inverse
        functions = self._functions(slopes)
        variance = self._variances(final, _through(functions, final.basis), loss.weight(errors))
        if loss.quadratic:
            score, limit = self._z, normal_threshold(int(checked.sum()))
        else:
            score, limit = errors * checked, loss.cut_off
            finished &= self._add_rivals(variance, points, functions, (errors > DISCOUNTED_BEYOND) & checked)
        finished &= batch.allowed(points) & batch.allowed(self.plain.points) & np.isfinite(variance).all(axis=1)
        values = np.hstack([points, values[:, len(batch.system.equations.conditions) :]])
        known = self._observable(functions)
        finished &= (variance[:, : points.shape[1]] <= (batch.system.upper - batch.system.lower) ** 2 + 1e-300).all(
            axis=1
        )
        return Rows(
            finished, np.where(known, values, np.nan), np.where(known, np.sqrt(variance), np.nan), score, score > limit
        )

    def gain(self) -> Floats:
        """How much each unknown moves with each reading, under least squares."""
        return np.asarray(self.plain.basis @ self._estimates)

    def output_gain(self) -> Floats:
        """The same for the unknowns, the meters and the results."""
        return _through(self._functions(self._batch.evaluate(self.plain.points)[1]), self.gain())

    def _walk(self, loss: Loss) -> Floats:
        batch, data = self._batch, (self._readings, self._inverse)
        start = self.plain.points
        if not loss.convex:
            start, settled = self._glide(Fair()._loss, start)
            rows = np.flatnonzero(~settled)
            known = None if self._glides else self.plain
            start[rows] = batch.minimise(
                Fair()._loss, self._readings[rows], self._inverse[rows], start[rows], _ROUGH, tangent=known
            )
        points = batch.minimise(
            loss, *data, self._glide(loss, np.where(np.isfinite(start), start, self.plain.points))[0], warm=self._glides
        )
        if loss.convex:
            return points
        errors = self._errors(points, np.arange(len(points)))
        costs = np.nan_to_num(loss.rho(errors).sum(axis=1), nan=np.inf)
        rows, starts = self._other_starts(loss, errors, costs)
        if len(rows):
            others = batch.minimise(loss, self._readings[rows], self._inverse[rows], starts)
            other_costs = loss.rho(self._errors(others, rows)).sum(axis=1)
            better = np.flatnonzero(other_costs < costs[rows] - 1e-9)
            better = better[np.argsort(-other_costs[better])]  # so that a row's lowest is written last
            points[rows[better]] = others[better]
        return points

    def _glide(self, loss: Loss, points: Floats) -> tuple[Floats, Flags]:
        """Cheap steps with momentum that reuse the least-squares solution; and where they have nearly stopped."""
        if not self._glides:
            return points.copy(), np.zeros(len(points), dtype=bool)
        estimates, response = self._estimates[0] * self._sigma[0], self.plain.response[0] * self._inverse[0, :, None]
        errors, projector = self._errors(points, np.arange(len(points))), (response @ estimates).T
        first, change = errors, np.zeros(errors.shape)
        for _ in range(_GLIDES):
            change = _MOMENTUM * change + loss.psi(errors) @ projector
            errors = errors - change
        moved = points + (first - errors) @ estimates.T @ self.plain.basis[0].T
        return moved, np.abs(change).max(axis=1, initial=0) < _ROUGH / 10

    def _errors(self, points: Floats, rows: Floats) -> Floats:
        measured = self._batch.evaluate(points)[0][:, self._batch.system.equations.meters[self._batch.used]]
        return np.asarray((self._readings[rows] - measured) * self._inverse[rows])

    def _other_starts(self, loss: Loss, walked: Floats, costs: Floats) -> tuple[Floats, Floats]:
        """The linearised answers without each row's likeliest sets of meters, unless the walk has been there."""
        found = list(likely_sets(self.precision, self.pull * self._found[:, None]))
        if not found:
            return np.zeros(0, dtype=int), np.zeros(0)
        rows, members, pulls = (np.concatenate(parts) for parts in zip(*found, strict=True))
        # A set is out of reach if the meters that it keeps, and the least that the others cost, already cost too much.
        kept = pulls * self._sigma[rows]
        least = loss.weight(2.5) / 2 * np.minimum(kept**2, 6.25).sum(axis=1) + members.sum(axis=1) * loss.rho(2.5)
        near = (least < costs[rows] + _WITHIN_REACH) & (members != (np.abs(walked[rows]) > 2.5)).any(axis=1)
        rows, members = rows[near], members[near]
        plain = self.plain.of(rows)
        inverse, gaps = self._inverse[rows], self._readings[rows] - plain.measured
        step = apply(
            self._estimates[rows if len(self._estimates) > 1 else slice(None)], gaps - self._biases(rows, members)
        )
        start_costs = loss.rho((gaps - apply(plain.response, step)) * inverse).sum(axis=1)
        order = np.lexsort((start_costs, rows))
        order = order[np.arange(len(order)) - np.searchsorted(rows[order], rows[order]) < SETS_TRIED]
        order = order[start_costs[order] < costs[rows[order]] + _WITHIN_REACH]
        return rows[order], (plain.points + apply(plain.basis, step))[order]

    def _biases(self, rows: Floats, members: Flags) -> Floats:
        biases, sizes = np.zeros(members.shape), members.sum(axis=1)
        for size in np.unique(sizes):
            sets = np.flatnonzero(sizes == size)[:, None]
            meters, which = (
                np.nonzero(members[sets[:, 0]])[1].reshape(-1, size),
                rows[sets] * (len(self.precision) > 1),
            )
            blocks = self.precision[which[:, :, None], meters[:, :, None], meters[:, None, :]]
            biases[sets, meters] = solve_stacked(blocks, self.pull[rows[sets], meters][:, :, None])[:, :, 0]
        return biases

    def _functions(self, slopes: Floats) -> Floats:
        """The gradients of the meters and the results; with a first axis of 1 if they never change."""
        equations = self._batch.system.equations
        rows = np.concatenate([equations.meters, equations.results])
        return self._batch.jacobians(slopes[: None if equations.nonlinear_rows[rows].any() else 1], rows)

    def _observable(self, functions: Floats) -> Flags:
        structure, movable = self._batch.structure, self._batch.system.movable
        if not structure.blind.size:
            return np.ones((1, len(movable) + functions.shape[1]), dtype=bool)
        unknowns = structure.observable(np.eye(len(movable))[:, movable])
        known = structure.observable(functions[:, :, movable].reshape(-1, movable.sum())).reshape(functions.shape[:2])
        return np.hstack([np.tile(unknowns, (len(known), 1)), known])

    def _variances(self, final: Tangent, moves: Floats, weights: Floats) -> Floats:
        """Each reading counts with its variance over its weight. NaN where the weights leave a value all but free."""
        normal = normal_matrices(final.response, weights * self._inverse**2)
        covariance = solve_stacked(normal, np.broadcast_to(np.eye(normal.shape[1]), normal.shape))
        sound = np.einsum("rii,rii->ri", normal, covariance)
        covariance[~((sound > 0) & (sound < 1e8)).all(axis=1)] = np.nan
        if len(moves) > 1 or moves.shape[2] > 60:
            return np.asarray(np.maximum(np.sum(moves @ covariance * moves, axis=2), 0))
        products = (moves[0, :, :, None] * moves[0, :, None, :]).reshape(moves.shape[1], -1)
        return np.asarray(np.maximum(covariance.reshape(len(normal), -1) @ products.T, 0))

    def _add_rivals(self, variance: Floats, points: Floats, functions: Floats, discounted: Flags) -> Flags:
        """Widen the variances for faults that could be in a look-alike. False for a row where that cannot be done."""
        rows, members, shifts, unsettled = rival_shifts(self.precision, self.pull, discounted & self._found[:, None])
        if not len(rows):
            return ~unsettled
        system, plain = self._batch.system, self.plain.of(rows)
        estimates, functions = (part[rows] if len(part) > 1 else part for part in (self._estimates, functions))
        moves = apply(plain.basis, apply(estimates, shifts))
        sigma = self._sigma[rows[: None if len(estimates) > 1 else 1], None, :]
        slack = 3 * np.linalg.norm(plain.basis @ estimates * sigma, axis=2) + 1e-6 * self._batch.scale
        beyond = np.maximum(system.lower - points[rows] - moves, points[rows] + moves - system.upper)
        possible = (beyond <= slack)[:, system.movable].all(axis=1)
        group = np.unique(rows * discounted.shape[1] + members, return_inverse=True)[1]
        shares = possible / (1 + np.bincount(group, possible)[group])
        np.add.at(variance, rows, np.hstack([moves, apply(functions, moves)]) ** 2 * shares[:, None])
        return ~unsettled


def _through(functions: Floats, moves: Floats) -> Floats:
    """Moves of the unknowns, followed by what they do to the functions."""
    effects = functions @ moves
    return np.concatenate([np.broadcast_to(moves, (len(effects), *moves.shape[1:])), effects], axis=1)
