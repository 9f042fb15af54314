"""Values that end far beyond all the readings, and the room within which to solve for them again."""

import numpy as np

from plantrec._arrays import Floats
from plantrec.solvers._curvature import sensitive, unread
from plantrec.solvers._problem import Problem, Solution, Task

# Times the largest reading.
_FAR_OUT = 100
_ROOM = 10
_ENDLESS = 1e5
_AS_GOOD_AS_ENDLESS = 1e4


def room_for_unheld(task: Task, solution: Solution) -> Floats | None:
    """(periods, unknowns), with NaN for the others: IPOPT's barrier pushes what no meter sees away from its bound."""
    problem = task.problem
    start = np.abs(task.guess.points)
    largest = _largest_reading(problem)
    runaway = np.abs(solution.guess.points) > _FAR_OUT * np.maximum(start, largest)
    runaway &= np.isfinite(problem.state.lower) != np.isfinite(problem.state.upper)
    if runaway.any():
        runaway &= unread(problem) & ~sensitive(problem)
    return np.where(runaway, np.maximum(start, _ROOM * largest), np.nan) if runaway.any() else None


def room_for_endless_flows(task: Task, solution: Solution) -> Floats | None:
    """The same for all streams, if one has run off: an endless flow through a node hides whatever else passes it."""
    problem = task.problem
    streams = problem.equations.streams
    stated = np.abs(np.nan_to_num(problem.state.start[streams])).max(initial=0)
    largest = max(_largest_reading(problem), stated)
    if not np.any(np.abs(solution.guess.points[:, streams]) > _ENDLESS * largest):
        return None
    return np.where(np.broadcast_to(streams, solution.guess.points.shape), _AS_GOOD_AS_ENDLESS * largest, np.nan)


def _largest_reading(problem: Problem) -> float:
    return float(np.abs(np.nan_to_num(problem.readings)).max(initial=0)) or 1.0
