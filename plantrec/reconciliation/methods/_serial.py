"""The classical procedures: drop the meter with the largest statistic while it fails, then use least squares."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from plantrec._arrays import Indices
from plantrec.diagnosis._elimination import Evidence, eliminate_serially
from plantrec.estimators import LeastSquares
from plantrec.reconciliation._judgement import Judgement
from plantrec.reconciliation._linear import Linearised
from plantrec.reconciliation._screening import Screening
from plantrec.reconciliation.methods._method import Estimate, Method
from plantrec.reconciliation.methods._robust import with_rivals
from plantrec.solvers._problem import Problem, Solution
from plantrec.solvers._solver import Solver


@dataclass(frozen=True)
class Serial(Method):
    """`serial-elimination` drops meters. `mimt`, the modified iterative measurement test, passes over a meter whose
    loss would put a value outside its bounds. `glr`, the generalised likelihood ratio, considers leaks too.
    """

    name: str

    @property
    def _description(self) -> dict[str, object]:
        return {"name": self.name}

    def eliminated(self, judged: Judgement) -> list[Indices]:
        """The meters in use that each step drops, each with its look-alikes after it."""

        def allowed(state: Evidence, meter: int) -> bool:
            if self.name != "glr" and judged.is_leak[meter]:
                return False
            meters, limits = [*state.left_out, meter], judged.limits if self.name == "mimt" else None
            if limits is None:
                return True
            room = limits.room + limits.slope[:, meters] @ judged.evidence.biases(meters, judged.evidence.pull)
            return bool(np.all(room >= -3 * limits.sigma))  # nearer than that, the noise of a stream at rest will do it

        return eliminate_serially(judged.evidence, judged.basis.tie_break[judged.meters], allowed)

    def _estimate(
        self, solver: Solver, problem: Problem, screening: Screening, judgements: Sequence[Judgement]
    ) -> Estimate | Solution:
        dropped = [judged.meters[[group[0] for group in self.eliminated(judged)]] for judged in judgements]
        reduced = problem.of([judged.period.without(gone) for judged, gone in zip(judgements, dropped, strict=True)])
        solution = solver.minimise(reduced, LeastSquares()._loss, screening.basis.solution.guess)
        if not solution.converged:
            return solution
        final, meters = Linearised(reduced, solution), np.arange(len(problem.equations.meters))
        values = [
            replace(with_rivals(final, screening.basis, index), flagged=np.isin(meters, gone))
            for index, gone in enumerate(dropped)
        ]
        return Estimate(final, values, resists_faults=True)
