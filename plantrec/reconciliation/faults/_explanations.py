"""Explanations of a nonlinear window's readings: sets of faulty meters, each with the answer that leaves them out."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from plantrec._arrays import Flags, Floats
from plantrec.diagnosis.faults._beliefs import Beliefs
from plantrec.estimators import LeastSquares
from plantrec.reconciliation.faults._collapse import (
    NOISE,
    all_but_shut,
    carried_by,
    doubtful_trickles,
    idle,
    meters_of,
    phantom_readings,
    stopped,
    trickling_flows,
    typical_flow,
)
from plantrec.reconciliation.faults._costs import Explanation, costs_of, fits_well, has_stalled, hoped_cost
from plantrec.reconciliation.faults._idle_lines import IdleLines
from plantrec.reconciliation.faults._stoppage import (
    COST_OF_A_FREED_METER,
    COST_OF_A_SHUT_LINE,
    reconsidered,
    with_floor,
)
from plantrec.solvers._linearised import Linearised
from plantrec.solvers._minimiser import Minimiser
from plantrec.solvers._solutions import Solutions
from plantrec.solvers._solver import linearised_readings
from plantrec.solvers._window import Window

_WITHIN_REACH = 10.0  # of the lowest cost: a dearer explanation has no weight, and needs no closer look
_WELL_OPEN = 0.2  # of a typical flow
_CLEARLY_LOWER = 1.0  # in χ²/2
_MOST_RELEASED = 3
_ROUNDING = 1e-6
_MOST_STARTS = 3  # for one set of meters
_COST_DIGITS = 3  # beyond these, costs differ by the solver's error


class Explanations:
    """Those that were tried for one row. Least squares with all the meters is the first."""

    def __init__(
        self, window: Window, beliefs: Beliefs, minimiser: Minimiser, plain: Solutions, fitted: Linearised | None
    ) -> None:
        self.window = window
        self.beliefs = beliefs
        self.first = plain
        self._minimiser = minimiser.local
        self._tried: dict[bytes, Explanation | None] = {}
        self._starts: dict[bytes, list[object]] = {}  # from which each set was solved
        self._tried_running: set[bytes] = set()
        self._near: tuple[Explanation, Window, Minimiser] | None = None
        self._running = window  # with floors under the flows that would stop for no good reason
        self._idle = IdleLines.of(fitted, self._minimiser) if fitted else None
        if self._idle:
            self._running = with_floor(window, self._idle.floor)
        if self._idle and self._idle.solutions is not plain:
            plain = self._idle.solutions
            fitted = self._minimiser.linearise(window, plain)
        self._add(np.zeros(window.flat_sigma.shape[1], dtype=bool), plain, fitted)

    @property
    def solved(self) -> list[Explanation]:
        return [each for each in self._tried.values() if each]

    @cached_property
    def at_the_readings(self) -> Linearised | None:
        """A lone period, linearised where its meters read, and what no meter reads follows from them."""
        window = self.window
        start = linearised_readings(window.problem(0)) if window.periods == 1 else None
        if start is None:
            return None
        solutions = Solutions.of(window, start)
        solutions.values[:, :, window.plant.equations.meters] = start.measured
        try:
            return self._minimiser.linearise(window, solutions)
        except np.linalg.LinAlgError:
            return None

    @property
    def plain(self) -> Explanation | None:
        """The one that leaves out no meter."""
        return self.get(np.zeros(self.window.flat_sigma.shape[1], dtype=bool))

    def has_tried(self, left_out: Flags) -> bool:
        return left_out.tobytes() in self._tried

    def get(self, left_out: Flags) -> Explanation | None:
        return self._tried.get(left_out.tobytes())

    def attempt(self, sets: Iterable[Flags], start: Explanation | Solutions | None = None) -> None:
        """Solve without each of these sets of meters that is new.

        Without a `start`, or if that may hide a fault behind a stopped flow, they are solved from the readings.
        """
        if isinstance(start, Explanation) and self._is_poor_start(start):
            start = None
        distinct = {each.tobytes(): each for each in sets}
        fresh = [each for each in distinct.values() if not self.has_tried(each) or self._may_be_stuck(each, start)]
        may_run = [each for each in fresh if self._idle and np.any(each & self._idle.own_meters)]
        self._solve(may_run, None)
        self._solve([each for each in fresh if not any(each is other for other in may_run)], start)

    def attempt_again(self, left_out: Flags, start: Solutions | None) -> None:
        """Solve without these meters from one more start, or from the readings, and keep the lower minimum."""
        starts = self._starts.get(left_out.tobytes(), [])
        if len(starts) < _MOST_STARTS and not any(start is each for each in starts):
            self._solve([left_out], start)

    def attempt_running(self, sets: list[Flags], stopping: Explanation) -> None:
        """Solve without each of these sets, with the flows that `stopping` has all but stopped for no reason well open.

        Where a flow is nil, what it carries has no slope, so no solver would find that it could run.
        """
        fresh = [each for each in sets if each.tobytes() not in self._tried_running]
        self._tried_running.update(each.tobytes() for each in fresh)
        window = self.window
        flows = (stopping.trickles | stopped(window, stopping.solutions)) & ~idle(window)
        if fresh and flows.any():
            floor = window.state.lower + _WELL_OPEN * typical_flow(window, stopping.solutions) * flows[0]
            self._solve(fresh, None, with_floor(window, np.maximum(floor, self._running.state.lower)))
            # Some of those flows may truly be shut, so the best fits are let go from there.
            opened = sorted(filter(None, map(self.get, fresh)), key=self._rank)
            for each in opened[:_MOST_RELEASED]:
                if np.any(flows & (each.solutions.points[0] <= floor * (1 + _ROUNDING))):
                    self._solve([each.left_out], each.solutions)
        self.attempt(fresh)

    def _solve(self, sets: list[Flags], start: Explanation | Solutions | None, window: Window | None = None) -> None:
        if not sets:
            return
        window = window or self._running
        minimiser = self._minimiser
        origin = start
        if isinstance(start, Explanation):
            window, minimiser = self._around(start)
            start = start.solutions
        copies = np.zeros(len(sets), dtype=int)
        windows = window.take(copies).without(np.array(sets))
        starts = None if start is None else start.take(copies)
        found = minimiser.minimise(windows, LeastSquares()._loss, starts, ceiling=self._ceilings(sets))
        for row, left_out in enumerate(sets):
            before = self.get(left_out)
            if before is None or found.objective[row] < before.solutions.objective[0] + np.sum(before.penalty):
                self._add(left_out, found.take(np.array([row])))
            self._starts.setdefault(left_out.tobytes(), []).append(origin)

    def cheapest_of_each_period(self, among: list[Explanation]) -> Flags:
        """The set that leaves out, in each period, what the explanation does that costs least there."""
        cheapest = np.argmin(np.round([each.costs + each.penalty for each in among], _COST_DIGITS), axis=0)
        left_out = np.array([each.left_out for each in among])
        return np.asarray(left_out[cheapest[self.window.period_of], np.arange(left_out.shape[1])])

    def best(self) -> Explanation | None:
        """The one that costs least."""
        while solved := self.solved:
            cheapest = min(solved, key=self._rank)
            if cheapest.looked_at:
                return cheapest
            self.look_at(cheapest)
        return None

    def within_reach(self) -> list[Explanation]:
        """The explanations that may have weight beside the best one, which comes first."""
        while (best := self.best()) is not None:
            reach = hoped_cost(best, best, self.beliefs) + _WITHIN_REACH
            near = [
                each for each in sorted(self.solved, key=self._rank) if hoped_cost(each, best, self.beliefs) <= reach
            ]
            unseen = [each for each in near if not each.looked_at]
            if not unseen:
                return near
            self.look_at(unseen[0])
        return []

    def look_at(self, explanation: Explanation) -> Linearised | None:
        """Settle its stopped flows, and linearise it. One whose faults nothing shows is dropped."""
        if explanation.looked_at:
            return explanation.linearised
        explanation.looked_at = True
        try:
            self._settle_stopped_flows(explanation)
            linearised = explanation.linearised or self._minimiser.linearise(self.window, explanation.solutions)
            if self.window.periods > 1 and has_stalled(linearised, explanation.left_out):
                linearised = self._solved_afresh(explanation) or linearised
            possible = (linearised.fit.precision[0] > 0)[explanation.left_out].all()
            possible = possible or self._is_shown_by_bounds(explanation)
        except np.linalg.LinAlgError:
            possible = False
        if possible:
            explanation.linearised = linearised
            self._charge_for_trickles(explanation, linearised)
        else:
            explanation.linearised = None
            self._tried[explanation.left_out.tobytes()] = None
        return explanation.linearised

    def suffices(self, explanation: Explanation) -> bool:
        """Whether it leaves a good fit, hides nothing behind a stopped flow, and lets no value run off."""
        linearised = self.look_at(explanation)
        if linearised is None or explanation.hides:
            return False
        # A value that has run off along an asymptote is so uncertain that it does not even contradict its meter.
        runs_off = self.window.periods == 1 and np.any(linearised.z[0, explanation.left_out] < NOISE)
        return fits_well(explanation) and not runs_off

    def _ceilings(self, sets: list[Flags]) -> Floats:
        """The objectives above which these sets of a lone period can have no weight, whatever their faults' sizes."""
        costs = [each.cost for each in self.solved if each.looked_at]
        reach = min(costs, default=np.inf) + _WITHIN_REACH if self.window.periods == 1 else np.inf
        return np.asarray(reach + np.where(sets, self.beliefs.log_odds[0], 0.0).sum(axis=1))

    def _solved_afresh(self, explanation: Explanation) -> Linearised | None:
        """Move it to the minimum that is reached from the readings, if that is lower."""
        found = self._minimiser.least_squares(self._running.without(explanation.left_out[None]))
        costs = costs_of(self.window, self.beliefs, explanation.left_out, found)
        if costs is None or found.objective[0] > explanation.solutions.objective[0] - _CLEARLY_LOWER:
            return None
        explanation.solutions = found
        explanation.costs = costs
        return self._minimiser.linearise(self.window, found)

    def _is_shown_by_bounds(self, explanation: Explanation) -> bool:
        """Whether its one fault mends the fit, though nothing checks that meter once the fault is gone."""
        plain = self.plain
        if plain is None or explanation.left_out.sum() != 1:
            return False
        return bool(explanation.solutions.objective[0] + np.sum(explanation.penalty) < plain.cost - _CLEARLY_LOWER)

    def _is_poor_start(self, start: Explanation) -> bool:
        """Whether it has stopped a flow that is not known to be shut. Solves from there would keep it stopped."""
        if start.hides or start.trickles.any():
            return True
        flows = trickling_flows(self.window, start.solutions) & ~idle(self.window) & self.window.plant.equations.streams
        return bool(flows.any() and start.linearised and np.any(flows & ~all_but_shut(start.linearised)))

    def _may_be_stuck(self, left_out: Flags, start: Explanation | Solutions | None) -> bool:
        """Whether its solve failed or stopped a flow, and may not from this other start."""
        starts = self._starts.get(left_out.tobytes(), [])
        if not starts or len(starts) >= _MOST_STARTS or any(start is each for each in starts):
            return False
        if isinstance(start, Explanation) and trickling_flows(self._running, start.solutions).sum() > self._idle_count:
            return False
        explanation = self.get(left_out)
        if explanation is None:
            return start is None
        return bool(trickling_flows(self._running, explanation.solutions).sum() > self._idle_count)

    @property
    def _idle_count(self) -> int:
        return int(self._idle.flows.sum()) if self._idle else 0

    def _rank(self, explanation: Explanation) -> tuple[float, list[int]]:
        """Look-alikes cost the same, and go by the alphabet."""
        meters = np.flatnonzero(explanation.left_out) % len(self.window.plant.tags)
        return round(explanation.cost, 5), sorted(self.window.plant.alphabetical[meters].tolist())

    def _add(self, left_out: Flags, solutions: Solutions, linearised: Linearised | None = None) -> None:
        costs = costs_of(self.window, self.beliefs, left_out, solutions)
        self._tried[left_out.tobytes()] = None if costs is None else Explanation(left_out, solutions, costs, linearised)

    def _settle_stopped_flows(self, explanation: Explanation) -> None:
        window, left_out = self.window, explanation.left_out
        stoppage = reconsidered(window.without(left_out[None]), explanation.solutions, self._minimiser)
        explanation.penalty, explanation.hides = stoppage.penalty, stoppage.hides
        if (phantoms := phantom_readings(window, stoppage.solutions, left_out)).any():
            explanation.penalty += COST_OF_A_FREED_METER * window.totals(1.0 * phantoms[None])[0]
            explanation.hides = True
        costs = None if stoppage.floor is None else costs_of(self.window, self.beliefs, left_out, stoppage.solutions)
        if stoppage.floor is None or costs is None:
            return
        # Lines whose meters all agree are kept running from here on, which spares each later solve a second one.
        along = meters_of(window, carried_by(window, stopped(window, explanation.solutions)))
        if not np.any(along & left_out):
            self._running = with_floor(window, np.maximum(self._running.state.lower, stoppage.floor))
            self._near = None
        explanation.solutions = stoppage.solutions
        explanation.costs = costs
        explanation.linearised = None

    def _charge_for_trickles(self, explanation: Explanation, linearised: Linearised) -> None:
        if self.window.plant.equations.linear:
            return
        explanation.trickles = doubtful_trickles(linearised, explanation.left_out)
        explanation.penalty = np.maximum(explanation.penalty, COST_OF_A_SHUT_LINE * explanation.trickles.any(axis=1))

    def _around(self, start: Explanation) -> tuple[Window, Minimiser]:
        """For solves that start from this one. The idle lines stay as they are there, unless one of them runs."""
        if self._near is None or self._near[0] is not start:
            window = self._running
            if self._idle and not np.any(start.left_out & self._idle.own_meters):
                window = self._idle.held(window, start.solutions)
            self._near = start, window, self._minimiser.near(window, start.solutions)
        return self._near[1:]
