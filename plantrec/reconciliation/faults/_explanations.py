"""Explanations of a nonlinear window's readings: sets of faulty meters, each with the answer that leaves them out."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from plantrec._arrays import Flags, Floats
from plantrec.diagnosis._thresholds import chi_square_threshold
from plantrec.diagnosis.faults._beliefs import Beliefs
from plantrec.reconciliation.faults._collapse import NOISE, freed_meters, idle, lifted, stopped
from plantrec.solvers._linearised import Linearised
from plantrec.solvers._minimiser import Minimiser
from plantrec.solvers._solutions import Solutions
from plantrec.solvers._window import Window

# A reading that fits only because nothing flows could have lain anywhere in a range of about a hundred sigmas.
COST_OF_A_FREED_METER = np.log(100)
_WITHIN_REACH = 12.0  # of the lowest cost: a dearer explanation has no weight, and needs no closer look
_GOOD_FIT = 1e-3  # the level of the test that an explanation must pass to end the search


@dataclass(eq=False)
class Explanation:
    """`costs` are for each period: about minus the log of its weight, from its χ² and its faults' priors."""

    left_out: Flags  # over the flat list
    solutions: Solutions
    costs: Floats
    linearised: Linearised | None = None  # with all the meters, once it was looked at
    freed: Flags = field(default_factory=lambda: np.zeros(0, dtype=bool))  # see `freed_meters`
    penalty: Floats | float = 0.0  # for those, in each period

    @property
    def cost(self) -> float:
        return float(np.sum(self.costs + self.penalty))


class Explanations:
    """Those that were tried for one row. Least squares with all the meters is the first."""

    def __init__(
        self, window: Window, beliefs: Beliefs, minimiser: Minimiser, plain: Solutions, fitted: Linearised | None
    ) -> None:
        self.window, self.beliefs, self._minimiser = window, beliefs, minimiser.local
        self._tried: dict[bytes, Explanation | None] = {}
        self._near: tuple[Explanation, Minimiser] | None = None
        self._add(np.zeros(window.flat_sigma.shape[1], dtype=bool), plain, fitted)

    @property
    def solved(self) -> list[Explanation]:
        return [each for each in self._tried.values() if each]

    def has_tried(self, left_out: Flags) -> bool:
        return left_out.tobytes() in self._tried

    def get(self, left_out: Flags) -> Explanation | None:
        return self._tried.get(left_out.tobytes())

    def attempt(self, sets: Iterable[Flags], start: Explanation | Solutions | None = None) -> None:
        """Solve without each of these sets of meters that is new; from the readings, if there is no `start`."""
        fresh = list({each.tobytes(): each for each in sets if not self.has_tried(each)}.values())
        if not fresh:
            return
        minimiser, copies = self._minimiser, np.zeros(len(fresh), dtype=int)
        if isinstance(start, Explanation):
            minimiser, start = self._around(start), start.solutions
        found = minimiser.least_squares(self.window.take(copies).without(np.array(fresh)), start and start.take(copies))
        for row, left_out in enumerate(fresh):
            self._add(left_out, found.take(np.array([row])))

    def best(self) -> Explanation | None:
        within_reach = self.within_reach(0.0)
        return within_reach[0] if within_reach else None

    def within_reach(self, reach: float = _WITHIN_REACH) -> list[Explanation]:
        """The explanations that cost at most so much more than the cheapest, which comes first."""
        while True:
            ranked = sorted(self.solved, key=self._rank)
            near = [each for each in ranked if each.cost <= ranked[0].cost + reach + 1e-5]
            if not (unseen := [each for each in near if not len(each.freed)]):
                return near
            self.look_at(unseen[0])

    def look_at(self, explanation: Explanation) -> Linearised | None:
        """Linearise it, and charge it for what its stopped flows hide. One whose faults nothing checks is dropped."""
        if len(explanation.freed):
            return explanation.linearised
        try:
            linearised = explanation.linearised or self._minimiser.linearise(self.window, explanation.solutions)
            explanation.freed = freed_meters(linearised, self._minimiser)
            possible = (linearised.fit.precision[0] > 0)[explanation.left_out].all()
        except np.linalg.LinAlgError:
            possible = False
        if not possible:
            self._tried[explanation.left_out.tobytes()] = None
            return None
        explanation.linearised = linearised
        if explanation.freed.any():
            hidden = self.window.totals(1.0 * explanation.freed[None])[0] * ~self._shut_anyway(explanation)
            explanation.penalty = COST_OF_A_FREED_METER * hidden
        return linearised

    def suffices(self, explanation: Explanation | None) -> bool:
        """Whether it leaves a good fit, and hides nothing behind a stopped flow."""
        if not (explanation and (linearised := self.look_at(explanation))) or np.any(explanation.penalty):
            return False
        dof = max(int(linearised.fit.dof[0] - explanation.left_out.sum()), 1)
        return bool(2 * explanation.solutions.objective[0] < chi_square_threshold(dof, _GOOD_FIT))

    def _rank(self, explanation: Explanation) -> tuple[float, list[int]]:
        """Look-alikes cost the same, and go by the alphabet."""
        meters = np.flatnonzero(explanation.left_out) % len(self.window.plant.tags)
        return round(explanation.cost, 5), sorted(self.window.plant.alphabetical[meters].tolist())

    def _add(self, left_out: Flags, solutions: Solutions, linearised: Linearised | None = None) -> None:
        self._tried[left_out.tobytes()] = None
        meters, window = np.flatnonzero(left_out), self.window
        sizes = window.gaps(solutions.points, solutions.values)[0, meters]
        if not (solutions.solved[0] and np.isfinite(sizes).all()):
            return
        sigma, priors = window.flat_sigma[0, meters], np.zeros((1, len(left_out)))
        priors[0, meters] = -self.beliefs.log_density(0 * meters, meters, sizes, sigma**-2)[0] - np.log(sigma)
        costs = solutions.costs[0] + window.totals(priors)[0]
        costs[0] += solutions.objective[0] - solutions.costs[0].sum()
        self._tried[left_out.tobytes()] = Explanation(left_out, solutions, costs, linearised)

    def _around(self, start: Explanation) -> Minimiser:
        if self._near is None or (self._near[0] is not start and stopped(self.window, self._near[0].solutions).any()):
            self._near = start, self._minimiser.near(self.window, start.solutions)
        return self._near[1]

    def _shut_anyway(self, explanation: Explanation) -> Flags:
        """For each period: whether its stopped flows stay near their bounds once the freed meters are left out too."""
        window, solutions = self.window.without((explanation.left_out | explanation.freed)[None]), explanation.solutions
        found = self._minimiser.least_squares(window, lifted(self.window, solutions, idle(self.window)))
        if not found.solved[0]:
            return np.zeros(window.periods, dtype=bool)
        nothing = np.zeros(found.points[0].shape, dtype=bool)
        running = self._minimiser.linearise(window, lifted(window, found, nothing))
        sigma = np.sqrt(running.flat.points(running.fit.variance)[0])
        flowing = stopped(self.window, solutions) & ~(found.points[0] - window.state.lower <= NOISE * sigma)
        streams = window.plant.equations.streams
        return np.asarray(~(flowing & streams if streams.any() else flowing).any(axis=1))
