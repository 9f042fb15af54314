"""Profile-likelihood intervals: how far each parameter can be held from its estimate before the fit is rejected."""

from dataclasses import replace

import numpy as np

from plantrec.measurements._meter import INTERVAL95
from plantrec.reconciliation._plain import Record
from plantrec.reconciliation.methods._method import Estimate
from plantrec.solvers._problem import Guess, Solution
from plantrec.solvers._solver import Solver

_MOST_SOLVES = 40
_FURTHEST = 1e4  # standard deviations
_CLOSE = 1e-4  # of the root of the rise in χ²


def add_profiles(solver: Solver, estimate: Estimate, parameters: Record) -> list[str]:
    """Give each parameter's record its `profile95`, with None for an end that was not found. Returns warnings."""
    warnings = []
    for index, (name, entry) in enumerate(parameters.items()):
        if not entry["sigma"]:
            continue
        profile = _Profile(solver, estimate, index, entry["sigma"])
        entry["profile95"] = [profile.end(side) for side in (-1, 1)]
        for end, word in zip(entry["profile95"], ("lower", "upper"), strict=True):
            if end is None:
                warnings.append(
                    f"No {word} limit was found for {name}: its sigma makes it look better known than it is."
                )
        if profile.lower_minimum:
            warnings.append(
                f"Holding {name} at another value gave a better fit, so this is a local minimum. Use more starts."
            )
    return warnings


class _Profile:
    def __init__(self, solver: Solver, estimate: Estimate, index: int, sigma: float) -> None:
        self._solver, self._loss, self._sigma = solver, estimate.loss, sigma
        self._problem, self._best = estimate.final.problem, estimate.final.solution
        self._place = self._problem.equations.own + index
        self._centre = float(self._best.guess.points[0, self._place])
        # The doubt about faults widens the interval as it widens the sigma.
        self._limit = INTERVAL95 * sigma / float(np.linalg.norm(estimate.final.shared.root[index]))
        self.lower_minimum = False

    def end(self, side: int) -> float | None:
        """The root of the rise is nearly linear in the distance, so secants close in on it quickly."""
        state = self._problem.state
        room = abs((state.upper if side > 0 else state.lower)[self._place] - self._centre)
        (near, low), (far, high), guess = (0.0, 0.0), (np.inf, np.inf), self._best.guess
        distance = min(INTERVAL95 * self._sigma, room)
        for _ in range(_MOST_SOLVES):
            solution = self._held(self._centre + side * distance, guess)
            rise = 2 * (solution.objective - self._best.objective)
            self.lower_minimum |= rise < -0.01
            root = float(np.sqrt(max(rise, 0)))
            if abs(root - self._limit) < _CLOSE or (root < self._limit and distance == room):
                return self._centre + side * float(distance)
            if root < self._limit:
                near, low, guess = distance, root, solution.guess
            else:
                far, high = distance, root
            if near > _FURTHEST * self._sigma:
                return None
            if far == np.inf:
                distance = min(near * min(1.05 * self._limit / max(low, 1e-9), 3), room)
            else:  # halve, if the solve failed
                share = (self._limit - low) / (high - low) if np.isfinite(high) else 0.5
                distance = near + (far - near) * min(max(share, 0.02), 0.98)
        return self._centre + side * float(far) if np.isfinite(high) else None

    def _held(self, value: float, guess: Guess) -> Solution:
        state = self._problem.state
        lower, upper = (
            np.where(np.arange(len(each)) == self._place, value, each) for each in (state.lower, state.upper)
        )
        problem = replace(self._problem, state=replace(state, lower=lower, upper=upper))
        solution = self._solver.minimise(problem, self._loss, guess)
        return solution if solution.converged else self._solver.minimise(problem, self._loss)
