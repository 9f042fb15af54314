"""Answers in which a flow has stopped. Where nothing flows, every assay and temperature along the line fits.

That is right for a line that is shut, and otherwise a way to hide a fault. It also degenerates the linearisation.
"""

from dataclasses import replace

import numpy as np

from plantrec._arrays import Flags, Floats
from plantrec.solvers._linearised import Linearised
from plantrec.solvers._minimiser import Minimiser
from plantrec.solvers._newton import project
from plantrec.solvers._solutions import Solutions
from plantrec.solvers._window import Window

NOISE = 3.0  # standard deviations: a flow that is read or found as near as this to its bound may well be shut
_LIFT = 1e-2  # of its scale: how far a stopped flow is raised to see what it would check
_PINNED = 1e-6  # of its scale: a sigma below this comes from the degeneracy, and not from the readings


def stopped(window: Window, solutions: Solutions) -> Flags:
    """(periods, unknowns): those of a lone row that rest on their lower bound, and enter nonlinearly."""
    equations = window.plant.equations
    own = np.arange(len(equations.unknowns)) < equations.own
    return np.asarray((solutions.points[0] == window.state.lower) & ~window.held[0] & equations.nonlinear_columns & own)


def idle(window: Window) -> Flags:
    """(periods, unknowns): those that a meter reads near their lower bound."""
    direct = window.plant.equations.direct
    near = (
        (window.readings[0] - window.state.lower[direct] < NOISE * window.sigma[0]) & window.measured[0] & (direct >= 0)
    )
    flags = np.zeros((window.periods, len(window.state.lower)), dtype=bool)
    period, meter = np.nonzero(near)
    flags[period, direct[meter]] = True
    return flags


def lifted(window: Window, solutions: Solutions, keeping: Flags) -> Solutions:
    """The points with each stopped flow raised a little, as far as the linear balances allow while `keeping` stay."""
    raised, points = stopped(window, solutions) & ~keeping, solutions.points.copy()
    scale, systems = np.broadcast_to(solutions.scale[0], raised.shape), window.centred().problem(0).systems
    for period in np.flatnonzero(raised.any(axis=1)).tolist():
        system, before = systems[period].unbounded(), solutions.points[0, period]
        linear = system.equalities[~system.equations.nonlinear_rows[system.equalities]]
        start = before + _LIFT * scale[period] * raised[period]
        point = project(
            system, start, linear, system.target[linear], system.movable & ~keeping[period], scale[period]
        ).point
        still_raised = raised[period] & (np.abs(point - before) > _LIFT / 100 * scale[period])
        points[0, period] = np.where(still_raised, start, before)
    return replace(solutions, points=points)


def freed_meters(linearised: Linearised, minimiser: Minimiser, keeping: Flags | None = None) -> Flags:
    """Of a lone row's flat list: the meters that nothing checks only because a flow has stopped.

    By default a flow does not count if its own meter says that it is idle.
    """
    window, solutions = linearised.window, linearised.solutions
    unchecked = np.asarray((linearised.fit.precision[0] == 0) & np.isfinite(window.flat_sigma[0]))
    if not (unchecked.any() and stopped(window, solutions).any()):
        return np.zeros(len(unchecked), dtype=bool)
    running = lifted(window, solutions, idle(window) if keeping is None else keeping)
    if np.array_equal(running.points, solutions.points):
        return np.zeros(len(unchecked), dtype=bool)
    return np.asarray(unchecked & (minimiser.linearise(window, running).fit.precision[0] > 0))


def unpinned_variance(window: Window, solutions: Solutions, variance: Floats, minimiser: Minimiser) -> Floats:
    """A lone row's variances, with those mended that a stopped flow has made 0.

    Two assays that differ along a shut line say that nothing at all flows there. The sigma is then the one that the
    flow has without them.
    """
    if window.plant.equations.linear or minimiser.stacked or not (resting := stopped(window, solutions)).any():
        return variance
    here = minimiser.linearise(window, solutions)
    scale = np.broadcast_to(solutions.scale[0], resting.shape)
    if not np.any(resting & (here.flat.points(here.fit.variance)[0] < (_PINNED * scale) ** 2)):
        return variance
    nothing = np.zeros(resting.shape, dtype=bool)
    without = window.without(freed_meters(here, minimiser, nothing)[None])
    running = minimiser.linearise(without, lifted(window, solutions, nothing)).fit.variance
    natural = here.flat.of_outputs(scale[None] ** 2, np.zeros((1, 1, len(window.plant.output_rows))))
    running = np.where(np.isnan(running), natural, running)
    return np.where(here.fit.variance < _PINNED**2 * running, np.maximum(variance, running), variance)
