"""Whether the flows that have stopped in an answer run after all, are shut, or hide a fault.

Each is a minimum of its own, and which one a solver finds is chance. So the others are sought, and the meters are
always judged with the line running if those along it agree.
"""

from dataclasses import dataclass, replace

import numpy as np

from plantrec._arrays import Flags, Floats
from plantrec.diagnosis._thresholds import chi_square_threshold
from plantrec.reconciliation.faults._collapse import all_but_shut, carried_by, idle, lifted, meters_of, stopped
from plantrec.solvers._linearised import Linearised
from plantrec.solvers._minimiser import Minimiser
from plantrec.solvers._solutions import Solutions
from plantrec.solvers._window import Window

# A reading that fits only because nothing flows could have lain anywhere in a range of about a hundred sigmas.
COST_OF_A_FREED_METER = np.log(100)
COST_OF_A_SHUT_LINE = np.log(20)  # the meters along one are taken to differ about as often as a meter is faulty
AGREEMENT = 1e-2  # the level of the test among the meters along a line


@dataclass(frozen=True, eq=False)
class Stoppage:
    """`solutions` are those at which to judge the meters."""

    solutions: Solutions
    penalty: Floats | float = 0.0  # for each period, in the units of χ²/2
    hides: bool = False  # whether a fault may lie behind a stopped flow
    floor: Floats | None = None  # lower bounds that keep the lines running, if their meters agree


def reconsidered(window: Window, solutions: Solutions, minimiser: Minimiser) -> Stoppage:
    """For least squares' `solutions` of a lone row."""
    if window.plant.equations.linear or not stopped(window, solutions).any():
        return Stoppage(solutions)
    trickles = lifted(window, solutions)
    flows = trickles.points[0] > solutions.points[0]
    along = meters_of(window, carried_by(window, flows))
    if not (along.any() or np.any(flows & window.plant.equations.streams)):
        return Stoppage(solutions)

    floor = np.max(np.where(flows, trickles.points[0], window.state.lower), axis=0)
    running = minimiser.least_squares(with_floor(window, floor), trickles)
    counts = np.maximum(window.totals(1.0 * along[None])[0], 1)
    misfit = np.where(flows.any(axis=1), np.maximum(running.costs[0] - solutions.costs[0], 0), 0.0)
    agree = 2 * misfit <= [chi_square_threshold(int(count), AGREEMENT) for count in counts]
    if agree.all():
        return Stoppage(replace(running, scale=solutions.scale), floor=floor)

    hides = ~agree & ~_shut_anyway(window, solutions, along, minimiser)
    most = np.where(hides, COST_OF_A_FREED_METER * counts, COST_OF_A_SHUT_LINE)
    return Stoppage(solutions, np.minimum(misfit, most), bool(hides.any()))


def with_floor(window: Window, floor: Floats) -> Window:
    """With these lower bounds."""
    return replace(window, state=replace(window.state, lower=floor))


def with_lines_shut(linearised: Linearised, minimiser: Minimiser) -> Solutions:
    """Least squares' solutions of a lone period, or a clearly lower minimum in which its trickles have stopped."""
    window = linearised.window
    solutions = linearised.solutions
    flows = all_but_shut(linearised)[0] & ~stopped(window, solutions)
    if window.periods > 1 or not meters_of(window, carried_by(window, flows)).any():
        return solutions
    state = window.state
    held = replace(window, state=replace(state, upper=np.where(flows[0], state.lower, state.upper)))
    shut = minimiser.least_squares(held, solutions.starting_at(np.where(flows, state.lower, solutions.points)))
    if shut.objective[0] < solutions.objective[0] - COST_OF_A_SHUT_LINE:
        return replace(shut, scale=solutions.scale)
    return solutions


def _shut_anyway(window: Window, solutions: Solutions, along: Flags, minimiser: Minimiser) -> Flags:
    """For each period: whether its stopped flows are read as idle, or come out so without the meters `along` them."""
    unread = stopped(window, solutions) & ~idle(window)
    if not unread.any():
        return np.ones(window.periods, dtype=bool)
    without = window.without(along[None])
    found = minimiser.least_squares(without, lifted(window, solutions, idle(window)))
    if not found.solved[0]:
        return np.asarray(~unread.any(axis=1))
    running = minimiser.linearise(without, lifted(without, found))
    return np.asarray(~(unread & ~all_but_shut(running)[0]).any(axis=1))
