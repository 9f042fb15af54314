"""The classical procedures: drop the meter with the largest statistic while it fails, then use least squares."""

from dataclasses import dataclass, replace

import numpy as np

from plantrec._arrays import Floats
from plantrec.diagnosis.faults._elimination import Elimination
from plantrec.reconciliation._findings import Failure
from plantrec.reconciliation._verdicts import least_squares_scores
from plantrec.reconciliation.faults._judgement import Judgement
from plantrec.reconciliation.methods._method import Estimate, Method, failure_of
from plantrec.reconciliation.methods._robust import doubt_about_look_alikes
from plantrec.solvers._linearised import Linearised
from plantrec.solvers._window import Window

_NOISE = 3  # standard deviations: nearer than this, the noise of a stream at rest will break its bound


@dataclass(frozen=True)
class Serial(Method):
    """`serial-elimination` drops meters. `mimt`, the modified iterative measurement test, passes over a meter whose
    loss would put a value outside its bounds. `glr`, the generalised likelihood ratio, considers leaks too.
    """

    name: str

    @property
    def _description(self) -> dict[str, object]:
        return {"name": self.name}

    def _estimate(self, window: Window, judgement: Judgement) -> Estimate | Failure:
        tested, _ = judgement.tested
        minimiser = judgement.screening.minimiser
        dropped = np.zeros(tested.gaps.shape, dtype=bool)
        for row in range(len(window)):
            dropped[row, self._eliminated(tested, row)] = True
        reduced = window.without(dropped)
        solutions = minimiser.least_squares(reduced, judgement.screening.basis.solutions)
        if not minimiser.stacked and (failure := failure_of(solutions)):
            return failure
        final = minimiser.linearise(reduced, solutions)
        further, notes = doubt_about_look_alikes(judgement, solutions)
        score = np.nan_to_num(least_squares_scores(judgement, resists_faults=True)[0])
        solutions = solutions.only(minimiser.believes(final))
        variance = final.fit.variance + further
        return Estimate(
            reduced, solutions, variance, final.fit, flagged=dropped, score=score, notes=notes, resists_faults=True
        )

    def _eliminated(self, tested: Linearised, row: int) -> list[int]:
        window = tested.window
        leaks = window.flat(np.broadcast_to(window.plant.leaks, window.readings[:1].shape))
        possible = window.real if self.name == "glr" else window.real & ~leaks

        def keeps_bounds(biases: Floats) -> bool:
            one = tested.take(np.array([row]))
            limits = replace(one.limits, values=one.limits.values + one.fit.moves(one.gaps - biases))
            return bool(limits.breaches(one.fit.variance).max(initial=0) <= _NOISE)

        elimination = Elimination(tested.fit, row, tested.pull[row])
        allowed = keeps_bounds if self.name == "mimt" else None
        return elimination.run(window.alphabetical[0], possible[0], allowed, periods=window.periods)
