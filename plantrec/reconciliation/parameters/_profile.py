"""Profile-likelihood intervals: how far each parameter can be held from its estimate before the fit is rejected."""

from dataclasses import replace

import numpy as np

from plantrec._arrays import Floats
from plantrec.measurements._meter import INTERVAL95
from plantrec.reconciliation.methods._method import Estimate
from plantrec.reconciliation.results._plain import Record
from plantrec.solvers._minimiser import Minimiser
from plantrec.solvers._solutions import Solutions

_MOST_SOLVES = 40
_FURTHEST = 1e4  # standard deviations
_CLOSE = 1e-4  # of the root of the rise in χ²
_BETTER_FIT = 0.01  # a fall in χ² that is more than the solver's error
_OVERSHOOT = 1.05  # aim just past the limit, so as to bracket it
_MOST_GROWTH = 3  # of the distance in one step, so that the last answer is still a good start
_LEAST_ROOT = 1e-9  # a flat profile would divide by 0
_MARGIN = 0.02  # of the bracket: a secant keeps so far from its ends, so that it always shrinks


def add_profiles(minimiser: Minimiser, estimate: Estimate, parameters: Record, curvature_sigma: Floats) -> list[str]:
    """Give each parameter's record its `profile95`, with None for an end that was not found. Returns warnings.

    `curvature_sigma` holds the sigmas that the minimised objective gives by itself, without any doubt about faults.
    """
    warnings = []
    for index, (name, entry) in enumerate(parameters.items()):
        if not entry["sigma"]:
            continue
        profile = _Profile(minimiser, estimate, index, entry["sigma"], float(curvature_sigma[index]))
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
    def __init__(self, minimiser: Minimiser, estimate: Estimate, index: int, sigma: float, own_sigma: float) -> None:
        self._minimiser = minimiser
        self._loss = estimate.loss
        self._sigma = sigma
        self._window = estimate.window
        self._best = estimate.solutions
        self._place = self._window.plant.equations.own + index
        self._centre = float(self._best.points[0, 0, self._place])
        # The doubt about faults widens the interval as it widens the sigma.
        self._limit = INTERVAL95 * sigma / own_sigma
        self.lower_minimum = False

    def end(self, side: int) -> float | None:
        """The root of the rise is nearly linear in the distance, so secants close in on it quickly."""
        state = self._window.state
        room = abs((state.upper if side > 0 else state.lower)[self._place] - self._centre)
        near = low = 0.0  # the furthest distance within the limit, and its root
        far = high = np.inf  # the nearest beyond it
        guess = self._best
        distance = min(INTERVAL95 * self._sigma, room)
        for _ in range(_MOST_SOLVES):
            solution = self._held(self._centre + side * distance, guess)
            rise = 2 * float(solution.objective[0] - self._best.objective[0])
            self.lower_minimum |= rise < -_BETTER_FIT
            root = float(np.sqrt(max(rise, 0)))
            if abs(root - self._limit) < _CLOSE or (root < self._limit and distance == room):
                return self._centre + side * float(distance)
            if root < self._limit:
                near, low = distance, root
                guess = solution
            else:
                far, high = distance, root
            if near > _FURTHEST * self._sigma:
                return None
            if far == np.inf:
                growth = min(_OVERSHOOT * self._limit / max(low, _LEAST_ROOT), _MOST_GROWTH)
                distance = min(near * growth, room)
            else:  # halve, if the solve failed
                share = (self._limit - low) / (high - low) if np.isfinite(high) else 0.5
                distance = near + (far - near) * min(max(share, _MARGIN), 1 - _MARGIN)
        return self._centre + side * float(far) if np.isfinite(high) else None

    def _held(self, value: float, start: Solutions) -> Solutions:
        state = self._window.state
        here = np.arange(len(state.lower)) == self._place
        state = replace(state, lower=np.where(here, value, state.lower), upper=np.where(here, value, state.upper))
        window = replace(self._window, state=state)
        found = self._minimiser.minimise(window, self._loss, start)
        return found if found.solved[0] else self._minimiser.minimise(window, self._loss)
