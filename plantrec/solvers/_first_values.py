"""The first value of each unknown, before any nonlinear equation of the model is solved."""

import numpy as np

from plantrec._arrays import Flags, Floats
from plantrec.solvers._newton import project
from plantrec.solvers._system import System


def model_start(system: System) -> Floats:
    """The model's own values. Where it has none: 0 for an unknown that enters linearly, else 1 or an inner point."""
    lower, upper = system.lower, system.upper
    with np.errstate(invalid="ignore"):
        above, below = lower + np.maximum(1, np.abs(lower) / 10), upper - np.maximum(1, np.abs(upper) / 10)
        inner = np.where(np.isinf(upper), above, np.where(np.isinf(lower), below, (lower + upper) / 2))
    default = np.where(system.equations.nonlinear_columns, np.where((lower < 1) & (upper > 1), 1.0, inner), 0.0)
    return np.clip(np.where(np.isnan(system.state.start), default, system.state.start), lower, upper)


def as_read(system: System, readings: Floats) -> tuple[Floats, Flags]:
    """The model's start, with each variable that a meter reads alone at its reading; and which those are."""
    equations, point = system.equations, model_start(system)
    read, known = ~np.isnan(readings), ~system.movable
    meters = np.flatnonzero(read & (equations.direct >= 0) & system.movable[equations.direct])
    meters = meters[np.lexsort((readings[meters], equations.direct[meters]))]
    variables, first, counts = np.unique(equations.direct[meters], return_index=True, return_counts=True)
    below, above = readings[meters[first + (counts - 1) // 2]], readings[meters[first + counts // 2]]
    point[variables] = (below + above) / 2  # the median of each variable's meters
    known[variables] = True
    if (indirect := read & (equations.direct < 0)).any():
        rows = equations.meters[indirect]
        open_entries = np.isin(equations.rows, rows) & ~known[equations.columns]
        alone = np.bincount(equations.rows[open_entries], minlength=equations.size) == 1
        implied = np.isin(np.arange(len(point)), equations.columns[open_entries & alone[equations.rows]])
        # A linear formula is inverted whatever the bounds, which for another one choose the root.
        free = system if equations.nonlinear_rows[rows[alone[rows]]].any() else system.unbounded()
        point = project(free, point, rows[alone[rows]], readings[indirect][alone[rows]], implied).point
        known |= implied
    return point, known


def balanced_start(system: System, readings: Floats) -> tuple[Floats, Flags]:
    """The readings, the start rules and the linear equations; and which unknowns nothing but an equation starts."""
    equations = system.equations
    point, known = as_read(system, readings)
    point = np.clip(point, system.lower, system.upper)
    unstarted = ~known & (np.isnan(system.state.start) | equations.guessed) & ~equations.ruled
    if equations.guessed.any():
        point = _like_those_read(system, point, known, unstarted)
    point = ruled_start(system, point, system.held)
    linear = system.equalities[~equations.nonlinear_rows[system.equalities]]
    point = project(system, point, linear, system.target[linear], unstarted).point
    return ruled_start(system, point, system.held), unstarted


def _like_those_read(system: System, point: Floats, known: Flags, unstarted: Flags) -> Floats:
    """Temperatures and flows that nothing reads start from the mean of those that something does."""
    for kind in (system.equations.guessed, system.equations.streams):
        if (kind & known).any():
            point = np.where(kind & unstarted, point[kind & known].mean(), point)
    return np.clip(point, system.lower, system.upper)


def ruled_start(system: System, point: Floats, kept: Flags) -> Floats:
    """The point with the units' start rules applied to all but the `kept` unknowns."""
    ruled = system.equations.apply_starts(point, system.state.inputs, kept)
    return np.clip(np.where(np.isfinite(ruled), ruled, point), system.lower, system.upper)
