"""Where a period's solve starts, and the scale of each unknown there."""

from weakref import WeakKeyDictionary

import numpy as np

from plantrec._arrays import Flags, Floats
from plantrec.model._equations import Equations
from plantrec.solvers._first_values import as_read, balanced_start, model_start
from plantrec.solvers._newton import close, project
from plantrec.solvers._simulation import Simulation
from plantrec.solvers._system import Local, System

__all__ = ["as_read", "model_start", "objection", "row_scales", "scales", "start_from_readings"]

_STOPPED = 1e-8  # of the largest flow: less is what rounding leaves of no flow, and says nothing of its scale
_STEP_OF_A_STOPPED_FLOW = 0.01  # of the largest flow, which is about that one's sigma

# A period's start is asked for again by the search for its faults.
_LAST_START: WeakKeyDictionary[Equations, tuple[tuple[bytes, ...], Floats]] = WeakKeyDictionary()


def objection(system: System, readings: Floats) -> str | None:
    """What a unit finds wrong with the readings, or with the start values of what is not read."""
    if not system.equations.inventory.requirements:
        return None
    point, known = as_read(system, readings)
    stated = np.where(known & (system.movable | system.held), point, system.state.start)
    return system.equations.unmet_requirement(stated, system.state.inputs)


def start_from_readings(system: System, readings: Floats) -> Floats:
    """Readings first; then the units' start rules; then the equations, for what has no start at all."""
    stated = readings, system.lower, system.upper, system.target, system.state.start, system.state.inputs
    key = tuple(array.tobytes() for array in stated)
    last = _LAST_START.get(system.equations)
    if last is None or last[0] != key:
        last = _LAST_START[system.equations] = key, _new_start(system, readings)
    return last[1].copy()


def _new_start(system: System, readings: Floats) -> Floats:
    equations = system.equations
    if _has_a_tube(equations):  # Newton's method on all of it at once finds false roots, so it is marched
        return Simulation(system, readings).run()
    point, unstarted = balanced_start(system, readings)
    if equations.guessed.any():
        return _heated_start(system, point, unstarted)
    if equations.nonlinear_rows[system.equalities].any():
        return close(system, point, unstarted | (equations.ruled & system.movable)).point
    return point


def _has_a_tube(equations: Equations) -> bool:
    """Whether some unit's inner variables start from one another, as the places along a tube do."""
    inventory = equations.inventory
    inner = {id(variable) for variable, _ in inventory.starts if inventory.tag(variable).hidden}
    return any(id(rule) in inner for _, rule in inventory.starts)


def _heated_start(system: System, point: Floats, unstarted: Flags) -> Floats:
    """Energy balances first, since they give an unread flow its size; a law of transfer is as well met by no flow.

    Steps are measured against the plant's own flows and range of temperatures, or a stream that is nearly stopped
    would be given any temperature at all.
    """
    equations, rows = system.equations, system.equalities
    flow, span = np.abs(point[equations.streams]).max(initial=0) or 1.0, np.ptp(point[equations.guessed]) or 1.0
    scale = np.where(equations.guessed, span / 4, np.where(equations.streams, np.maximum(np.abs(point), flow / 10), 0))
    scale = _spread(system.at(point), scale, np.full(len(scale), np.inf))
    scale, conserving = (
        np.where(scale > 0, scale, 1.0),
        rows[equations.balances[rows] | ~equations.nonlinear_rows[rows]],
    )
    low, high = (end(point[equations.guessed]) + side * 10 * span for end, side in ((np.min, -1), (np.max, 1)))
    movable = unstarted | (equations.ruled & system.movable)
    for part, moving in ((conserving, unstarted), (rows, movable)):
        found = project(system, point, part, system.target[part], moving, scale).point
        point = found if np.all(((found >= low) & (found <= high))[equations.guessed]) else point
    return point


def scales(local: Local, sigma: Floats, trusted: Flags) -> Floats:
    """How far each unknown can be expected to move. `sigma` is each meter's, and NaN for one that was not read.

    The trusted meters set it for what they measure, and the equations pass it on; so it follows a change of units.
    """
    system, equations = local.system, local.system.equations
    stated = np.abs(np.nan_to_num(system.state.start, nan=1.0))
    ceiling = np.where(equations.nonlinear_columns, np.maximum(np.abs(local.point), stated), np.inf)
    ceiling = np.minimum(np.where(ceiling > 0, ceiling, 1.0), system.upper - system.lower)
    scale = np.zeros(len(local.point))
    for meters in (trusted, ~trusted):
        reach = np.zeros(equations.size)
        reach[equations.meters] = np.nan_to_num(sigma) * meters
        scale = np.where(scale > 0, scale, _from_meters(local, reach, ceiling))
        scale = _spread(local, np.where(scale > 0, scale, _of_stopped_flows(local)), ceiling)
    scale = _spread(local, np.where(scale > 0, scale, np.abs(local.point) * ~system.held), ceiling)
    return np.where(scale > 0, scale, np.median(scale[scale > 0]) if scale.any() else 1.0)


def _of_stopped_flows(local: Local) -> Floats:
    """The equations would pass on next to nothing to a flow that has stopped, by way of what it carries."""
    equations = local.system.equations
    flows = np.abs(local.point) * equations.streams
    largest = flows.max(initial=0)
    stopped = equations.streams & equations.nonlinear_columns & ~local.system.held & (flows < _STOPPED * largest)
    return np.asarray(stopped * _STEP_OF_A_STOPPED_FLOW * largest)


def _from_meters(local: Local, reach: Floats, ceiling: Floats) -> Floats:
    equations, scale = local.system.equations, np.full(len(ceiling), np.inf)
    entries = (reach[equations.rows] > 0) & (local.steepness > 0) & ~local.system.held[equations.columns]
    np.minimum.at(scale, equations.columns[entries], reach[equations.rows[entries]] / local.steepness[entries])
    read_directly = np.isin(np.arange(len(scale)), equations.direct[reach[equations.meters] > 0])
    return np.where(np.isfinite(scale), np.where(read_directly, scale, np.minimum(scale, ceiling)), 0.0)


def _spread(local: Local, scale: Floats, ceiling: Floats) -> Floats:
    system, equations = local.system, local.system.equations
    usable = np.isin(equations.rows, system.equalities) & (local.steepness > 1e-150) & ~system.held[equations.columns]
    while True:
        reach = local.reach(scale)[equations.rows]
        entries = usable & (reach > 0) & (scale[equations.columns] == 0)
        if not entries.any():
            return scale
        found = np.zeros(len(scale))
        np.maximum.at(found, equations.columns[entries], np.maximum(reach[entries] / local.steepness[entries], 1e-300))
        scale = scale + np.minimum(found, ceiling)


def row_scales(local: Local, scale: Floats) -> Floats:
    """Each condition's reach, kept far enough above its rounding error for the solver's tolerance to be met."""
    size = np.maximum(local.reach(scale), 1e-5 * local.sizes)[local.system.equations.conditions]
    return np.where(size > 0, size, 1.0)
