"""The sigmas of an answer in which a flow has stopped, where the linearisation is degenerate."""

import numpy as np

from plantrec._arrays import Flags, Floats
from plantrec.reconciliation.faults._collapse import carried_by, freed_meters, lifted, meters_of, stopped, typical_flow
from plantrec.solvers._linearised import Linearised
from plantrec.solvers._minimiser import Minimiser
from plantrec.solvers._solutions import Solutions
from plantrec.solvers._window import Window

_PINNED = 1e-6  # of its scale: a sigma below this comes from the degeneracy, and not from the readings
# A pinned flow's sigma is a multiple of what the solver has left of it, which is more among linked periods.
_PINNED_FLOW = 1e-3  # of its scale


def unpinned_variance(window: Window, solutions: Solutions, variance: Floats, minimiser: Minimiser) -> Floats:
    """A lone row's variances, with those mended that a stopped flow has made too small.

    What such a flow carries keeps its variance if meters of its own tell it, and otherwise has none.
    """
    if window.plant.equations.linear or minimiser.stacked:
        return variance
    flows = stopped(window, solutions)
    if not flows.any():
        return variance
    here = minimiser.linearise(window, solutions)
    stagnant = _stagnant_outputs(here, flows)
    kept = np.where(np.isnan(here.fit.variance), np.nan, variance)
    return np.where(stagnant, kept, np.maximum(variance, _without_the_line(here, flows, minimiser)))


def _stagnant_outputs(here: Linearised, flows: Flags) -> Flags:
    """Of the flat outputs: the assays and temperatures of these flows, and the meters of those."""
    window = here.window
    carried = carried_by(window, flows) & ~window.plant.equations.streams
    stagnant = np.zeros(here.limits.values.shape, dtype=bool)
    stagnant[0, here.flat.outputs[:, : flows.shape[1]][carried]] = True
    meters = window.by_period(meters_of(window, carried)[None])[0]
    stagnant[0, here.flat.outputs[:, window.plant.meter_outputs][meters]] = True
    return stagnant


def _without_the_line(here: Linearised, flows: Flags, minimiser: Minimiser) -> Floats:
    """The variances without the meters along these flows, if those pin one; else 0.

    A flow that nothing else tells gets a wide one.
    """
    window = here.window
    solutions = here.solutions
    scale = np.broadcast_to(solutions.scale[0], flows.shape)
    pinned = flows & (here.flat.points(here.fit.variance)[0] < (_PINNED_FLOW * scale) ** 2)
    if not pinned.any():
        return np.zeros(here.fit.variance.shape)

    without = window.without(freed_meters(here, flows)[None])
    trickles = lifted(window, solutions)
    running = minimiser.linearise(without, trickles).fit
    unknown = np.isnan(running.variance)
    no_functions = np.zeros((1, 1, len(window.plant.output_rows)))
    natural = here.flat.of_outputs(scale[None] ** 2, no_functions)
    is_pinned = here.fit.variance < _PINNED**2 * np.where(unknown, natural, running.variance)
    places = here.flat.outputs[:, : flows.shape[1]][pinned]
    if not unknown[0, places].any():
        return np.where(unknown, natural * is_pinned, running.variance)

    # Some such flow could be as large as any other. What hangs on it would be known if it were held.
    typical = typical_flow(window, solutions)[0]
    if typical <= _PINNED * scale[pinned].max():  # nothing flows at all, so nothing says how much could
        return np.where(unknown, np.nan, running.variance)
    held = minimiser.linearise(without, trickles, places).fit.variance
    moves = np.sum(running.blind**2, axis=1)
    widened = held + typical**2 * moves / moves[places].max()
    if_unknown = np.where(np.isfinite(held), widened, np.maximum(typical**2, natural) * is_pinned)
    return np.where(unknown, if_unknown, running.variance)
