"""Reasons to doubt a point at which a solver has stopped, though no small step leads down from it."""

import numpy as np

from plantrec._arrays import Flags, Floats
from plantrec._errors import listing
from plantrec.diagnosis._thresholds import chi_square_threshold, normal_threshold
from plantrec.solvers._curvature import curvature_of, sensitive
from plantrec.solvers._descent import UNDAMPED
from plantrec.solvers._joint import Joint
from plantrec.solvers._problem import Solution, Task
from plantrec.solvers._system import Local

_FLAT = 1e-5  # sigmas: an unknown that moves nothing by more when it doubles has lost its slope
_RUN_OFF = 1e12  # times the start; a flat unknown so far out is on its way to infinity
_RUN_OFF_IF_POOR = 1e5  # the same, if the readings still lie beyond its reach
_LARGEST_UNSTATED = 1e3  # what such an unknown is taken to be at most, if it was given no start
_NIL = 1e-6  # of its scale: a factor this small switches its term off
_AT_READINGS = 1e-4  # the χ² of readings that nothing checks, and that therefore need not move
_WORTH_A_START = 1.0  # a fall of the objective that would change the conclusions
_PROBES = np.outer([1, -1], np.geomspace(1e-6, 1e6, 37)).ravel()
_MOST_PROBED = 20  # unknowns; those on which the misfit presses hardest go first


def is_poor(task: Task, solution: Solution) -> bool:
    """Whether a least-squares fit would cast doubt on a meter, as a whole or at its worst reading.

    The degrees of freedom are counted, not found by rank. That errs towards too few, and so towards trying harder.
    """
    problem, own = task.problem, task.problem.equations.own
    readings = int(np.count_nonzero(problem.inverse_sigma) + np.count_nonzero(~np.isnan(problem.state.prior)))
    unknowns = sum(system.movable.sum() for system in problem.systems) + (~problem.systems[0].held[own:]).sum()
    conditions = np.count_nonzero(task.kept & problem.equations.equality) + len(problem.links)
    dof = min(int(readings + conditions - unknowns), readings)
    if 2 * solution.objective > (chi_square_threshold(dof) if dof > 0 else _AT_READINGS):
        return True
    errors = problem.errors(solution.measured, solution.guess.hidden)
    return bool(np.abs(errors).max(initial=0) > normal_threshold(readings))


def flat(joint: Joint) -> Flags:
    """(periods, unknowns): the curved unknowns that have lost their slope, other than by a shut line."""
    candidates, own = sensitive(joint.problem), joint.problem.equations.own
    for index in np.flatnonzero(candidates.any(axis=1)).tolist():
        sigma = joint.problem.periods[index].centre_sigma
        candidates[index] &= _has_no_slope(joint.here[index], joint.scale[index], sigma, candidates[index])
    candidates[:, own:] = candidates[:, own:].all(axis=0)  # one period is enough to give a parameter a slope
    return candidates


def _has_no_slope(local: Local, scale: Floats, sigma: Floats, candidates: Flags) -> Flags:
    equations = local.system.equations
    noise = local.reach(scale * ~candidates)  # how much of a change in each function would go unnoticed
    noise[equations.meters] = np.where(sigma > 0, sigma, np.inf)
    noise[equations.results] = np.inf
    size = np.maximum(np.abs(local.point), scale)
    felt = local.steepness * size[equations.columns] > _FLAT * noise[equations.rows]
    return ~np.isin(np.arange(len(scale)), equations.columns[felt])


def doubt(joint: Joint, start: Floats) -> str | None:
    """Why this is no minimum, in a message that names the unknowns that need a start."""
    without_slope = flat(joint)
    if not without_slope.any():
        return None
    stated = np.abs(np.nan_to_num(joint.problem.state.start))  # the first steps may have run off already
    size = np.maximum(np.minimum(np.abs(start), np.maximum(stated, _LARGEST_UNSTATED)), 1)
    farthest = _RUN_OFF_IF_POOR if _fits_poorly(joint) else _RUN_OFF
    run_off = without_slope & (np.abs(joint.guess.points) > farthest * size)
    if run_off.any():
        return _message(joint, np.asarray(run_off.any(axis=0)), "ran off towards infinity")
    stranded = _stranded(joint, without_slope & ~_switched_off(joint))
    if stranded.any():
        return _message(joint, stranded, "stopped where the formulas have no slope, short of the best fit")
    return None


def _switched_off(joint: Joint) -> Flags:
    """The unknowns that multiply a variable at 0, as the temperature of a shut line does."""
    equations = joint.problem.equations
    is_own = np.arange(joint.scale.shape[1]) < equations.own
    nil = is_own & (np.abs(joint.guess.points) <= _NIL * joint.scale)
    return np.array([curvature_of(equations).partners(row) for row in nil])


def _stranded(joint: Joint, without_slope: Flags) -> Flags:
    """The flat unknowns for which some other value moves their functions the way that the misfit presses them.

    If none does, the plateau is the minimum: a rate constant that reads below 0 is best met by no rate at all.
    """
    equations = joint.problem.equations
    stranded = np.zeros(without_slope.shape[1], dtype=bool)
    if not without_slope.any():
        return stranded
    prices = np.nan_to_num(joint.downhill(UNDAMPED).prices)
    by_entry = np.abs(prices[:, equations.rows])
    pressure = without_slope * np.array([np.bincount(equations.columns, row, len(stranded)) for row in by_entry])
    hardest = np.argsort(-pressure, axis=None)[: min(_MOST_PROBED, np.count_nonzero(pressure))]
    for period, column in zip(*np.unravel_index(hardest, pressure.shape), strict=True):
        if column < equations.own:
            stranded[column] |= _possible_fall(joint, int(period), int(column), prices[period]) > _WORTH_A_START
        else:
            stranded[column] |= _helps_together(joint, int(column), prices)
    return stranded


def _probed(local: Local, column: int, prices: Floats) -> Floats:
    """The objective's fall, to first order in the functions, with one unknown at each of the probes."""
    system, equations = local.system, local.system.equations
    points = np.tile(local.point, (len(_PROBES), 1))
    points[:, column] = np.clip(_PROBES, system.lower[column], system.upper[column])
    priced = np.flatnonzero(prices)
    values = equations.evaluate_rows(points, system.state.inputs)[:, priced]
    return np.asarray((local.values[priced] - values) @ prices[priced])


def _possible_fall(joint: Joint, period: int, column: int, prices: Floats) -> float:
    falls = _probed(joint.here[period], column, prices)
    return min(float(falls[np.isfinite(falls)].max(initial=0)), joint.objective)


def _helps_together(joint: Joint, column: int, prices: Floats) -> bool:
    """The same for a parameter, which all periods share. In a good fit, one without a slope is merely not known."""
    falls = np.sum([_probed(local, column, row) for local, row in zip(joint.here, prices, strict=True)], axis=0)
    return _fits_poorly(joint) and bool(falls[np.isfinite(falls)].max(initial=0) > _WORTH_A_START)


def _fits_poorly(joint: Joint) -> bool:
    readings = int(np.count_nonzero(joint.problem.inverse_sigma))
    return bool(2 * joint.objective > chi_square_threshold(max(readings, 1)))


def _message(joint: Joint, culprits: Flags, what_happened: str) -> str:
    names = listing(joint.problem.equations.names[column] for column in np.flatnonzero(culprits))
    return f"Not solved: {names} {what_happened}. Check the readings, or give a start and bounds for {names}."
