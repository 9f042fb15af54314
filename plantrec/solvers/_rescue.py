"""Other starts for a solve that has failed or fits poorly, the most promising first."""

from collections.abc import Iterator

import numpy as np

from plantrec._arrays import Floats
from plantrec.solvers._curvature import sensitive
from plantrec.solvers._newton import close
from plantrec.solvers._parameter_search import better_parameters, drawn_parameters
from plantrec.solvers._problem import Problem, Solution, Task
from plantrec.solvers._simulation import Simulation
from plantrec.solvers._starts import model_start
from plantrec.solvers._tasks import locals_at, period_scales, within_bounds

_MOST_VARIANTS = 4  # of a simulation whose equations have several roots
_SAME_PLACE = 0.1  # the relative distance within which a start would only lead back to the answer in hand
_STRAYED = 2.0  # the factor from its start beyond which a parameter may have passed a better minimum
# Variables. A larger model with parameters is a run in time or along a tube, whose states follow from the parameters;
# simulating it with the fitted ones would only give back the answer in hand.
_LARGEST_FIT_SIMULATED = 100
_EXACT = 1e-10  # of each reading
_DRAWN_SETS = 4  # of parameters, tried one by one on a model too large for the search


def has_strayed(task: Task, solution: Solution) -> bool:
    """Whether a nonlinear parameter had no start, or has ended far from it. Generous sigmas would hide a wrong fit."""
    problem, own = task.problem, task.problem.equations.own
    nonlinear = (problem.equations.nonlinear_columns & ~problem.systems[0].held)[own:]
    ratio = solution.guess.points[0, own:] / problem.state.start[own:]
    return bool(np.any(nonlinear & ~((ratio > 1 / _STRAYED) & (ratio < _STRAYED))))


def simulated_starts(task: Task, best: Solution) -> Iterator[Floats]:
    """Simulations from the readings. With an answer in hand, only those that lead somewhere else."""
    problem, own = task.problem, task.problem.equations.own
    watched = sensitive(problem)
    watched[:, own:] = False
    is_large_fit = problem.equations.shared and own > _LARGEST_FIT_SIMULATED
    left_to_chance = watched & ~problem.equations.ruled  # a unit knows where its own variables should start
    if best.converged and (is_large_fit or not left_to_chance.any()):
        return
    parameters = (best.guess if best.converged else task.guess).points[0, own:]
    simulations = _simulations(problem, parameters)
    tried = [best.guess.points] if best.converged else []
    for variant in range(_MOST_VARIANTS):
        points = np.array([simulation.run(variant) for simulation in simulations])
        if not any(np.allclose(points[watched], other[watched], rtol=_SAME_PLACE, atol=0) for other in tried):
            tried.append(points)
            yield points
        if not any(simulation.has_choices for simulation in simulations):
            return


def searched_starts(task: Task, best: Solution) -> Iterator[Floats]:
    """Simulations with parameters that a wide search has found to fit better."""
    problem, own = task.problem, task.problem.equations.own
    if not (problem.equations.nonlinear_columns & ~problem.systems[0].held)[own:].any():
        return
    if best.converged and _is_exact(problem, best):
        return
    points = task.guess.points.copy()
    if best.converged:
        points[:, :own] = np.where(sensitive(problem), best.guess.points, points)[:, :own]
    elif sensitive(problem)[:, :own].any():
        points = _simulated(problem, points[0, own:])
    pairs = zip(locals_at(problem, points), problem.periods, strict=True)
    scale = np.array([period_scales(local, period, task.loss) for local, period in pairs])
    reached = best.guess.points[0, own:] if best.converged else None
    for parameters in better_parameters(problem, points, scale, reached):
        yield _simulated(problem, parameters)


def _is_exact(problem: Problem, best: Solution) -> bool:
    """Then only rounding could make another minimum, such as a mirror image, look better."""
    gaps = np.abs(problem.readings - best.measured)[problem.inverse_sigma > 0]
    return bool(np.all(gaps <= _EXACT * np.abs(problem.readings[problem.inverse_sigma > 0])))


def last_resorts(task: Task) -> Iterator[Floats]:
    """The readings, the model's own start and points around that, each moved onto the equations; other parameters."""
    problem, rng = task.problem, np.random.default_rng(0)
    start = np.array([model_start(system) for system in problem.systems])
    noise = rng.uniform(-1, 1, (2, 1, start.shape[1])) * (np.abs(start) + 1) / 2
    for points in (task.guess.points, start, start + noise[0], start + noise[1], -start):
        pairs = zip(problem.systems, within_bounds(problem, points), strict=True)
        yield np.array([close(system, point, system.movable).point for system, point in pairs])
    if problem.equations.shared:
        for parameters in drawn_parameters(problem, start[0, problem.equations.own :], _DRAWN_SETS, rng):
            yield _simulated(problem, parameters)


def _simulations(problem: Problem, parameters: Floats) -> list[Simulation]:
    pairs = zip(problem.systems, problem.periods, strict=True)
    return [Simulation(system, period.centre, parameters) for system, period in pairs]


def _simulated(problem: Problem, parameters: Floats) -> Floats:
    return np.array([simulation.run() for simulation in _simulations(problem, parameters)])
