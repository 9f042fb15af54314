"""A ρ-function's answer, and the standard deviation of each of its values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from plantrec._arrays import Floats, Indices
from plantrec._errors import listing
from plantrec.diagnosis._elimination import rival_shifts
from plantrec.diagnosis._fit import Noise
from plantrec.diagnosis._thresholds import normal_threshold
from plantrec.estimators import Estimator
from plantrec.estimators._loss import Loss
from plantrec.reconciliation._judgement import Judgement
from plantrec.reconciliation._linear import Linearised, Weighting
from plantrec.reconciliation._screening import Screening
from plantrec.reconciliation._testing import measurement_test
from plantrec.reconciliation.methods._method import Estimate, Method, Values
from plantrec.reconciliation.methods._walk import walk
from plantrec.solvers._problem import Problem, Solution
from plantrec.solvers._solver import Solver

_NO_WEIGHT = 1e-12
DISCOUNTED_BEYOND = 3  # standard deviations


@dataclass(frozen=True)
class Robust(Method):
    estimator: Estimator
    _sparse = True

    @property
    def _description(self) -> dict[str, object]:
        return {"name": self.estimator.name, **self.estimator._constants()}

    def _estimate(
        self, solver: Solver, problem: Problem, screening: Screening, judgements: Sequence[Judgement]
    ) -> Estimate | Solution:
        loss, final = self.estimator._loss, screening.plain
        if screening.failure and loss.quadratic:
            return screening.failure
        solution = walk(solver, problem, loss, screening)
        if not solution.converged:
            return solution
        if solution is not final.solution:
            final = Linearised(problem, solution, final_weightings(problem, loss, solution))
        periods = [_values(final, screening, index, loss) for index in range(len(problem.periods))]
        return Estimate(final, periods, resists_faults=not loss.quadratic, loss=loss)


def final_weightings(problem: Problem, loss: Loss, solution: Solution, least: float = _NO_WEIGHT) -> list[Weighting]:
    """A reading counts with its variance over its final weight, and so does a systematic offset."""
    correlation, hidden, periods = problem.correlation, solution.guess.hidden, len(problem.periods)
    present = (problem.inverse_sigma > 0).reshape(periods, len(problem.readings) // periods, -1)
    weights = loss.weight(problem.errors(solution.measured, hidden)).reshape(present.shape) * present
    offset_weights = np.ones(len(problem.systematic))
    offset_weights[problem.systematic > 0] = loss.weight(problem.split(hidden)[1])
    weightings = []
    for period, total, count in zip(problem.periods, weights.sum(axis=1), present.sum(axis=1), strict=True):
        used = (total > least) & (offset_weights > least)
        sigma, systematic = period.sigma[used], period.systematic[used]
        own = np.hypot(sigma / np.sqrt(total[used]), systematic / np.sqrt(offset_weights[used]))
        common = [part[:, None] * correlation.common[used] for part in (sigma / np.sqrt(count[used]), systematic)]
        weightings.append(Weighting(used, Noise(own * correlation.own[used], np.hstack(common))))
    return weightings


def _values(final: Linearised, screening: Screening, index: int, loss: Loss) -> Values:
    if loss.quadratic:
        scores = measurement_test(screening.limited, index)[0]
        flagged = scores > normal_threshold(int(np.isfinite(scores).sum()))
        linear, warnings = final.periods[index], wild_replicates(final.problem, index)
        return Values(linear.local, linear.scale, final.spread(index)[1], [], warnings, flagged)
    period = final.problem.periods[index]
    flagged = np.abs(period.centre - final.solution.measured[index]) > loss.cut_off * period.centre_sigma
    return replace(with_rivals(final, screening.basis, index), flagged=flagged)


def with_rivals(final: Linearised, basis: Linearised, index: int) -> Values:
    """The answer `final`, with sigmas that allow for a discounted meter's fault being in a look-alike."""
    variance, rivals = _rival_explanations(final, basis, index)
    linear = final.periods[index]
    return Values(linear.local, linear.scale, np.hypot(final.spread(index)[1], np.sqrt(variance)), rivals)


def wild_replicates(problem: Problem, index: int) -> list[str]:
    """The tests see each meter's robust centre, so they would not notice what pulls a mean away."""
    period, tags = problem.periods[index], np.array(list(problem.equations.inventory.meters), dtype=str)
    used = period.measured
    pulled = np.abs(np.nanmean(period.readings[:, used], axis=0) - period.centre[used]) > 3 * period.centre_sigma[used]
    advice = "Least squares follows them, and the tests do not. Use a robust estimator."
    return [f"Wild replicates pull the mean of {listing(tags[used][pulled])} off. {advice}"] if pulled.any() else []


def _rival_explanations(final: Linearised, plain: Linearised, index: int) -> tuple[Floats, list[Indices]]:
    """The mean square shift of each output over the meters that could equally carry a discounted meter's fault."""
    linear, answer = plain.periods[index], final.periods[index].local
    variance, rivals = np.zeros(len(linear.outputs)), list[Indices]()
    errors = (plain.problem.periods[index].centre - answer.measured)[linear.used]
    sizes = np.abs(errors) / linear.fit.noise.sigma
    discounted = [int(meter) for meter in np.argsort(-sizes) if sizes[meter] > DISCOUNTED_BEYOND]
    if not discounted:
        return variance, rivals
    outputs, system = np.nan_to_num(linear.outputs, posinf=0, neginf=0), answer.system
    gain, slack = plain.shared.gain(linear.fit, outputs), 3 * plain.shared.spread(linear.fit, outputs)
    for meters, shifts in rival_shifts(plain.evidence(index), discounted):
        moves = gain @ shifts
        points = answer.point + moves[: len(answer.point)].T
        beyond = np.maximum(system.lower - points, points - system.upper)
        possible = ~(beyond > slack[: len(answer.point)] + 1e-6 * linear.scale).any(axis=1)
        if possible.any():
            variance += np.sum(moves[:, possible] ** 2, axis=1) / (1 + possible.sum())
            rivals.append(np.flatnonzero(linear.used)[meters[np.r_[True, possible]]])
    return variance, rivals
