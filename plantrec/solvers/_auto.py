"""`--solver auto` for one period at a time: Newton's steps where they are safe, and IPOPT for the rest."""

from typing import Any

import numpy as np

from plantrec.estimators._loss import Loss
from plantrec.solvers._batched import Batch
from plantrec.solvers._conflict import outside_bounds
from plantrec.solvers._ipopt import Route
from plantrec.solvers._problem import Guess, Problem, Solution, Status
from plantrec.solvers._solver import Solver
from plantrec.solvers._starts import model_start, scales, start_from_readings

BATCHED = "batched"
LARGEST_BATCHED = 400  # unknowns; beyond that, IPOPT's sparse steps are the faster
_WIDEST_SIGMAS = 1e4  # the ratio of sigmas, against the first period's, up to which its scales still serve
_MOST_CACHED = 64
_FEWEST_CURVED = 50  # unknowns of a nonlinear model; below that, IPOPT costs little


def batchable(problem: Problem) -> bool:
    equations = problem.equations
    simple = not (equations.shared or problem.correlation.common.size or problem.systematic.any())
    return simple and len(problem.readings) == len(problem.periods) and equations.own <= LARGEST_BATCHED


class AutoSolver(Solver):
    """`templates` may outlive it: each follows from its key alone, so no answer depends on an earlier one."""

    def __init__(self, route: Route, templates: dict[Any, Batch | None]) -> None:
        super().__init__(route)
        self._templates = templates
        self._batches: dict[Any, tuple[Batch, Any]] = {}

    def minimise(self, problem: Problem, loss: Loss, guess: Guess | None = None) -> Solution:
        simple = len(problem.periods) == 1 and batchable(problem)
        return (self._by_newton(problem, loss, guess) if simple else None) or super().minimise(problem, loss, guess)

    def _by_newton(self, problem: Problem, loss: Loss, guess: Guess | None) -> Solution | None:
        system, period = problem.systems[0], problem.periods[0]
        used, batch = period.measured, (self._batch if problem.equations.linear else self.template)(problem)
        if batch is None or outside_bounds(system):
            return None
        start = np.where(system.held, system.lower, model_start(system) if guess is None else guess.points[0])
        if guess is None and batch.structure.blind.size:  # what no meter sees stays where it starts, so start it well
            start = start_from_readings(system, period.centre)
        points = batch.minimise(loss, period.centre[None, used], 1 / period.centre_sigma[None, used], start[None, :])
        points = points if batch.linear else batch.tangent(points).points
        if not batch.allowed(points)[0]:
            return None
        measured = system.at(points[0]).measured[None, :]
        costs = problem.costs(loss.rho, measured, np.zeros(0))
        return Solution(
            Status.CONVERGED, "", problem.guess(points), batch.scale[None, :], measured, costs, costs[0], BATCHED
        )

    def template(self, problem: Problem) -> Batch | None:
        """For a large nonlinear model that holds a solution of its equations, as a simulated flowsheet does."""
        system, period, state = problem.systems[0], problem.periods[0], problem.state
        if problem.equations.linear or problem.equations.own < _FEWEST_CURVED or np.isnan(state.start).any():
            return None
        sigma = np.where(period.measured, 4 ** np.round(np.log2(period.centre_sigma) / 2), np.nan)
        key = system.key, *(part.tobytes() for part in (sigma, state.start, state.lower, state.upper))
        if key not in self._templates:
            if len(self._templates) > _MOST_CACHED:
                self._templates.clear()
            local, batch = system.at(state.start), None
            solved = np.abs(local.excess) <= 1e-4 * local.sizes[problem.equations.conditions] + 1e-12
            if solved[system.target == 0].all() and np.isfinite(local.slopes).all():
                batch = Batch(local, scales(local, sigma, period.measured), period.measured)
            self._templates[key] = batch if batch and batch.usable else None
        return (batch := self._templates[key]) and batch.serving(system)

    def _batch(self, problem: Problem) -> Batch | None:
        system, period = problem.systems[0], problem.periods[0]
        sigma, key = period.centre_sigma[period.measured], (system.key, period.measured.tobytes())
        if key not in self._batches:
            if len(self._batches) > _MOST_CACHED:
                self._batches.clear()
            local = system.at(start_from_readings(system, period.centre))
            if not np.isfinite(local.slopes).all():
                return None
            scale = scales(local, np.where(period.measured, period.centre_sigma, np.nan), period.measured)
            self._batches[key] = Batch(local, scale, period.measured), sigma
        batch, first = self._batches[key]
        # The normal equations square the spread of the weights, so a very uneven plant is left to IPOPT.
        seen = np.linalg.norm(batch.response, axis=1) / sigma
        even = seen.max(initial=0) <= _WIDEST_SIGMAS * seen[seen > 0].min(initial=np.inf)
        return batch.serving(system) if even and np.all(np.abs(np.log10(sigma / first)) < 2) else None
