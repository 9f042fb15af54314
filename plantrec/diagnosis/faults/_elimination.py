"""Serial elimination: leaving out one row's worst meter while it fails the measurement test."""

import math
from collections.abc import Callable

import numpy as np

from plantrec._arrays import Flags, Floats, Indices
from plantrec.diagnosis._thresholds import normal_threshold
from plantrec.diagnosis.algebra._fit import VANISHED, Fit, scores

Allowed = Callable[[Floats], bool]  # from all meters' biases, if one more were left out

_DIGITS = 7  # statistics that agree to so many are equal, as those of look-alikes are


class Elimination:
    """What the balances say against each meter, once those in `left_out` are no longer believed."""

    def __init__(self, fit: Fit, row: int, pull: Floats) -> None:
        self._fit = fit
        self._row = np.array([row])
        self._first = fit.precision[row % len(fit.precision)]
        self._factors = np.zeros((0, len(pull)))  # W is now the first, less factorsᵀ factors
        self._scores: list[float] = []
        self.pull = pull
        self.precision = self._first
        self.left_out: list[int] = []

    def run(
        self,
        tie_break: Indices,
        possible: Flags | bool = True,
        allowed: Allowed | None = None,
        *,
        most: float = np.inf,
        periods: int = 1,
    ) -> list[int]:
        """The `possible` meters that are left out, in their order. Equal statistics go by `tie_break`.

        The test's level holds for each of so many `periods`.
        """
        while len(self.left_out) < most:
            statistics = scores(self.pull, self.precision)
            threshold = normal_threshold(math.ceil(np.count_nonzero(self.precision) / periods))
            failing = np.flatnonzero(possible & (statistics > threshold))
            rounded = np.round(np.log(statistics[failing]), _DIGITS)
            worst_first = failing[np.lexsort((tie_break[failing], -rounded))].tolist()
            worst = next((meter for meter in worst_first if allowed is None or allowed(self.biases(meter))), None)
            if worst is None:
                break
            self.leave_out(worst)
        return self.left_out

    def leave_out(self, meter: int) -> None:
        """By a rank-one update."""
        count = len(self.left_out)
        root = np.sqrt(self.precision[meter])
        earlier = self._factors[:count]
        factor = (self._fit.columns(self._row, np.array([meter]))[0] - earlier[:, meter] @ earlier) / root
        if count == len(self._factors):  # doubling the room saves a copy at each step
            self._factors = np.vstack([self._factors, np.empty((count + 1, len(factor)))])
        self._factors[count] = factor
        self._scores.append(self.pull[meter] / root)
        self.left_out.append(meter)
        self.pull = self.pull - factor * self._scores[-1]
        left = self.precision - factor**2
        self.precision = np.where(left > VANISHED * self._first, left, 0.0)

    def biases(self, further: int | None) -> Floats:
        """Those that best explain the readings, on the meters left out and on this one."""
        biases = np.zeros(len(self.pull))
        factors = self._factors[: len(self.left_out)]
        if further is not None:
            biases[further] = self.pull[further] / self.precision[further]
        left = np.array(self._scores) - factors @ biases
        biases[self.left_out] = np.linalg.solve(np.triu(factors[:, self.left_out]), left)
        return biases
