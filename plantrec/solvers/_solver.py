"""One minimisation, whatever the route: scale it, hide the dependent equations, check the answer, and try again."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from importlib.util import find_spec
from typing import Any

import numpy as np

from plantrec._arrays import Flags, Floats
from plantrec._errors import InputError, listing, suggest
from plantrec.diagnosis._thresholds import chi_square_threshold
from plantrec.estimators import LeastSquares
from plantrec.estimators._loss import Loss
from plantrec.measurements._periods import Period
from plantrec.solvers._collapse import lifts
from plantrec.solvers._conflict import linear_conflict, local_conflict, outside_bounds
from plantrec.solvers._dependence import independent_conditions, typical_point
from plantrec.solvers._evolution import Evolution, EvolutionRoute
from plantrec.solvers._ipopt import CasadiIpopt, Cyipopt, Route
from plantrec.solvers._newton import close, linear_step, project
from plantrec.solvers._problem import Guess, Outcome, Problem, Solution, Status, Task
from plantrec.solvers._starts import model_start, row_scales, scales, start_from_readings
from plantrec.solvers._system import Local

_ROUTES = ("auto", "ipopt", "cyipopt", "casadi", "pyomo:NAME", "evolution")
_TRUSTED_WITHIN = 10  # standard deviations
_LONGEST_STEP = 1e3  # in units of scale


def route_by_name(name: str | Evolution) -> Route:
    if isinstance(name, Evolution) or name == "evolution":
        return EvolutionRoute(name if isinstance(name, Evolution) else Evolution())
    if name.startswith("pyomo:"):
        from plantrec.solvers._pyomo import PyomoRoute

        return PyomoRoute(name.removeprefix("pyomo:"))
    if name not in _ROUTES:
        raise InputError(f'unknown solver "{name}".{suggest(name, _ROUTES)}')
    if name != "casadi" and find_spec("cyipopt"):
        return Cyipopt()
    if name == "cyipopt":
        raise InputError('cyipopt is not installed. Use the solver "casadi", or the environment of environment.yml.')
    return CasadiIpopt()


class Solver:
    def __init__(self, route: Route) -> None:
        self.route = route
        self._independent: dict[Any, tuple[Flags, Flags]] = {}

    @cached_property
    def local(self) -> "Solver":
        """For the many side solves of a fault search, which need no global search."""
        return Solver(CasadiIpopt()) if self.route.searches else self

    def minimise(self, problem: Problem, loss: Loss, guess: Guess | None = None) -> Solution:
        """From a guess, one warm try and a restart. Without one, from the readings and then from other starts."""
        first = guess or _cold_start(problem)
        for system in problem.systems:
            if message := outside_bounds(system):
                return Solution.failure(Status.INFEASIBLE, message, first, proved=True)
        task = self._task(problem, loss, first, warm=guess is not None)
        solution = self._attempt(task)
        if solution.converged:
            return solution if guess else self._unless_collapsed(task, solution)
        if guess is None and (proof := _proof(task)):
            return Solution.failure(Status.INFEASIBLE, proof, first, proved=True)
        failures = [solution]
        for retry in self._retries(task, solution.guess):
            failures.append(self._attempt(retry))
            if failures[-1].converged:
                return failures[-1]
        return next((failure for failure in failures if failure.status is Status.INFEASIBLE), solution)

    def _unless_collapsed(self, task: Task, solution: Solution) -> Solution:
        """Where nothing flows, every assay and temperature fits; so that is a minimum, and seldom the lowest. If the
        fit is poor and flows have ended on a bound, hold them away from it at first, and then let them go."""
        problem = task.problem
        poor = 2 * solution.objective > chi_square_threshold(max(problem.readings.size, 1))
        if not poor or problem.equations.linear or self.route.searches:
            return solution
        worst, best_held = int(solution.costs.argmax()), np.inf
        local = problem.systems[worst].at(solution.guess.points[worst])
        for lifted in lifts(local, problem.periods[worst], readings=len(problem.periods) == 1):
            lower, upper = (
                np.where(np.isnan(lifted), bound, lifted) for bound in (problem.state.lower, problem.state.upper)
            )
            holding = replace(problem, state=replace(problem.state, lower=lower, upper=upper))
            held = self.minimise(holding, task.loss, _cold_start(holding))
            again = self.minimise(problem, task.loss, held.guess) if held.converged else held
            solution = again if again.objective < solution.objective - 1e-6 else solution
            best_held = min(best_held, held.objective)
        if best_held < solution.objective - 1:  # then it is known not to be the answer
            reason = "flows collapse to their bounds, though a better fit exists. More meters may be needed"
            return Solution.failure(Status.FAILED, _failure(task, reason), solution.guess)
        return solution

    def _retries(self, task: Task, reached: Guess) -> Iterator[Task]:
        problem = task.problem
        if np.isfinite(reached.points).all():
            # A dropped equation may have seemed dependent only at the point where that was judged.
            yield self._task(problem, task.loss, reached, warm=False, keep_all=True)
            yield self._task(problem, task.loss, reached, warm=False, afresh=True)
        if task.warm or self.route.searches or not problem.equations.nonlinear_rows.any():
            return
        own = np.array([model_start(system) for system in problem.systems])
        noise = np.random.default_rng(0).uniform(-1, 1, (2, 1, own.shape[1])) * (np.abs(own) + 1) / 2
        for points in (task.guess.points, own, own + noise[0], own + noise[1], -own):
            points = _within_bounds(problem, points)
            closed = [close(s, point, s.movable).point for s, point in zip(problem.systems, points, strict=True)]
            yield self._task(problem, task.loss, problem.guess(np.array(closed)), warm=False, afresh=True)

    def _task(
        self, problem: Problem, loss: Loss, guess: Guess, *, warm: bool, afresh: bool = False, keep_all: bool = False
    ) -> Task:
        points, own = _within_bounds(problem, guess.points), problem.equations.own
        here = [system.at(point) for system, point in zip(problem.systems, points, strict=True)]
        scale = np.array([_scales(local, period, loss) for local, period in zip(here, problem.periods, strict=True)])
        scale[:, own:] = np.median(scale[:, own:], axis=0) / np.sqrt(len(scale))
        stretch = _stretch(problem, here, scale) if loss.quadratic else 1.0
        row_scale = np.array([row_scales(*pair) for pair in zip(here, scale * stretch, strict=True)])
        kept = np.array([system.applies for system in problem.systems]) if keep_all else self._kept(here, scale, afresh)
        return Task(problem, loss, Guess(points, guess.hidden), scale * stretch, row_scale, stretch, kept, warm)

    def _kept(self, here: list[Local], scale: Floats, afresh: bool) -> Flags:
        kept, tied = [], set()
        for local, period_scale in zip(here, scale, strict=True):
            key = local.system.held.tobytes(), local.system.applies.tobytes()
            if afresh:
                needed, ties = independent_conditions(typical_point(local, period_scale), period_scale)
            else:
                if key not in self._independent:
                    self._independent[key] = independent_conditions(typical_point(local, period_scale), period_scale)
                needed, ties = self._independent[key]
            kept.append(needed if ties.tobytes() in tied else needed | ties)  # what ties the parameters is said once
            tied.add(ties.tobytes())
        return np.array(kept)

    def _attempt(self, task: Task) -> Solution:
        solution = self._checked(task)
        if solution.converged and task.stretch > 1:  # the stretch may have been for the start's sake alone
            again = self._task(task.problem, task.loss, solution.guess, warm=True)
            if again.stretch < task.stretch / 10:
                return self._attempt(again)
        return solution

    def _checked(self, task: Task) -> Solution:
        problem = task.problem
        outcome = Outcome(Status.CONVERGED, "", task.guess) if _already_perfect(task) else self.route.run(task)
        if not np.isfinite(outcome.guess.points).all():
            return Solution.failure(
                Status.FAILED, _failure(task, outcome.message or "a value is not finite"), task.guess
            )
        if outcome.status is not Status.CONVERGED:
            return _explained(task, outcome)
        points, own = _within_bounds(problem, outcome.guess.points), problem.equations.own
        points[:, own:] = _snapped(problem.systems[0].at(points[0]), task.scale[0], 1e-6)[own:]
        here = [
            _settled(system.at(point), scale, period)
            for system, point, scale, period in zip(problem.systems, points, task.scale, problem.periods, strict=True)
        ]
        guess = Guess(np.array([local.point for local in here]), outcome.guess.hidden)
        if any(local.broken(scale).any() for local, scale in zip(here, task.scale, strict=True)):
            broken = listing(
                dict.fromkeys(
                    name
                    for local, scale in zip(here, task.scale, strict=True)
                    for name in local.names(local.broken(scale))
                )
            )
            return Solution.failure(
                Status.FAILED, _failure(task, f"the solver stopped where {broken} does not hold"), guess
            )
        measured = np.array([local.measured for local in here])
        with np.errstate(invalid="ignore", over="ignore"):
            costs = problem.costs(task.loss.rho, measured, guess.hidden)
        if not np.isfinite(costs).all():
            return Solution.failure(Status.FAILED, _failure(task, "the objective is not finite"), guess)
        objective = float(costs.sum() + problem.prior_cost(guess.points[0, own:]))
        return Solution(
            Status.CONVERGED, "", guess, task.scale / task.stretch, measured, costs, objective, self.route.name
        )


def linearised_readings(problem: Problem) -> Solution | None:
    """One period's start, with the meters' values moved so that the equations, linearised there, hold."""
    guess = _cold_start(problem)
    local = problem.systems[0].at(guess.points[0])
    if not (np.isfinite(local.values).all() and np.isfinite(local.slopes).all()):
        return None
    scale = _scales(local, problem.periods[0], LeastSquares()._loss)
    measured = local.measured + local.jacobian(problem.equations.meters, np.ones(len(scale), bool)) @ linear_step(
        local, scale
    )
    return Solution(Status.CONVERGED, "", guess, scale[None, :], measured[None, :], np.zeros(1), 0.0)


def _cold_start(problem: Problem) -> Guess:
    pairs = zip(problem.systems, problem.periods, strict=True)
    return problem.guess(np.array([start_from_readings(system, period.centre) for system, period in pairs]))


def _within_bounds(problem: Problem, points: Floats) -> Floats:
    return np.array([np.clip(point, s.lower, s.upper) for s, point in zip(problem.systems, points, strict=True)])


def _scales(local: Local, period: Period, loss: Loss) -> Floats:
    sigma = np.where(period.measured, period.centre_sigma, np.nan)
    gap = np.nan_to_num(np.abs(period.centre - local.measured), posinf=0)
    trusted = loss.quadratic | ~(gap > _TRUSTED_WITHIN * sigma)
    return scales(local, np.where(trusted, sigma, gap), trusted)


def _stretch(problem: Problem, here: list[Local], scale: Floats) -> float:
    """A reading that is wrong by 1e8 σ moves a least-squares answer further than steps of one σ can resolve.

    Only the linear conditions are asked, since a nonlinear one may be far off merely from a poor start.
    """
    linear = ~problem.equations.nonlinear_rows[problem.equations.conditions]
    largest = 0.0
    for local, period, period_scale in zip(here, problem.periods, scale, strict=True):
        reach = local.reach(period_scale)[problem.equations.conditions]
        gaps = np.abs(period.centre - local.measured)[period.measured] / period.centre_sigma[period.measured]
        gaps = gaps[~problem.equations.nonlinear_rows[problem.equations.meters][period.measured]]
        largest = max(
            largest, np.nanmax([0, *gaps, *np.abs(local.excess / np.where(reach > 0, reach, np.inf))[linear]])
        )
    return max(1.0, largest / _LONGEST_STEP)


def _snapped(local: Local, scale: Floats, within: float) -> Floats:
    system, point = local.system, local.point
    point = np.where(point - system.lower <= within * scale, system.lower, point)
    return np.where(system.upper - point <= within * scale, system.upper, point)


def _settled(local: Local, scale: Floats, period: Period) -> Local:
    """Put what an interior-point method leaves just short of a bound onto it, and close the equations to rounding."""
    system, equations, read = local.system, local.system.equations, period.measured
    reach = local.reach(scale)[equations.conditions]
    for within in (1e-4, 1e-8, 0.0):
        point = np.where(system.movable, _snapped(local, scale, within), local.point)
        pressing = ~equations.equality & (local.values[equations.conditions] > -within * reach)
        rows = np.union1d(system.equalities, np.flatnonzero(pressing))
        inside = system.movable & (point > system.lower) & (point < system.upper)
        settled = project(system, point, rows, system.target[rows], inside, scale)
        moved = np.abs(settled.measured - local.measured)[read]
        small = moved <= 1e-3 * period.centre_sigma[read] + 1e-12 * settled.sizes[equations.meters][read]
        # An equation whose terms are all far below their scale must not be emptied by the snap.
        closed = np.abs(settled.excess) <= 1e-9 * settled.sizes[equations.conditions] + 1e-14 * reach
        if small.all() and closed.all() and np.all(np.abs(settled.point - local.point) <= 1e-2 * scale):
            return settled
    return local


def _already_perfect(task: Task) -> bool:
    """Nothing can beat a start that obeys the equations at no cost. A slope may be infinite there, as at sqrt(0)."""
    problem, points = task.problem, task.guess.points
    here = [system.at(point) for system, point in zip(problem.systems, points, strict=True)]
    if not all(np.all(np.abs(local.excess) <= 1e-13 * local.sizes[problem.equations.conditions]) for local in here):
        return False
    costs = problem.costs(np.square, np.array([local.measured for local in here]), task.guess.hidden)
    return bool(costs.sum() + problem.prior_cost(points[0, problem.equations.own :]) < 1e-18)


def _proof(task: Task) -> str | None:
    for system, point, scale in zip(task.problem.systems, task.guess.points, task.scale, strict=True):
        if message := linear_conflict(system.at(point), scale):
            return message
    return None


def _explained(task: Task, outcome: Outcome) -> Solution:
    equations = task.problem.equations
    # Among linear conditions a contradiction would have been proved, so the solver is wrong.
    if outcome.status is Status.INFEASIBLE and not task.warm and equations.nonlinear_rows[equations.conditions].any():
        points = _within_bounds(task.problem, outcome.guess.points)
        for system, point, scale in zip(task.problem.systems, points, task.scale, strict=True):
            if (local := system.at(point)).broken(scale).any() and np.isfinite(local.excess).all():
                return Solution.failure(Status.INFEASIBLE, local_conflict(local, scale), outcome.guess)
    reason = outcome.message or "the equations could not be met"
    return Solution.failure(Status.FAILED, _failure(task, reason), outcome.guess)


def _failure(task: Task, reason: str) -> str:
    inventory = task.problem.equations.inventory
    names = [*(f"equation {part.name}" for part in inventory.conditions), *(f"meter {tag}" for tag in inventory.meters)]
    for system, point in zip(task.problem.systems, task.guess.points, strict=True):
        local, equations = system.at(point), system.equations
        steep = equations.rows[~np.isfinite(local.slopes) & ~system.held[equations.columns]]
        for rows, fault in (
            (np.flatnonzero(~np.isfinite(local.values)), "cannot be evaluated"),
            (steep, "has no slope"),
        ):
            if undefined := [names[row] for row in np.unique(rows) if row < len(names)]:
                return f"Not solved: {listing(undefined)} {fault} at the start. Check the readings, starts and bounds."
    return f"Not solved: {reason}. Check the readings, or give start values and bounds nearer the answer."
