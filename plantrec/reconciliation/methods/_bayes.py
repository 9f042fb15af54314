"""The estimator that averages over all the ways in which meters may be faulty."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from plantrec._arrays import Floats
from plantrec.estimators import LeastSquares
from plantrec.reconciliation._judgement import FaultModel, Judgement
from plantrec.reconciliation._linear import Linearised
from plantrec.reconciliation._screening import Screening
from plantrec.reconciliation.methods._method import Estimate, Method, Values
from plantrec.solvers._problem import Problem, Solution
from plantrec.solvers._solver import Solver


@dataclass(frozen=True, kw_only=True)
class Bayes(FaultModel, Method):
    """Least squares on the readings less their expected faults, which for a linear model is the posterior mean.

    Each meter has the chance `prior` of a bias, which is normal with `width` times its sigma, and rarely wider. The
    doubt about the faults widens the sigmas. Replicates that are spoiled as a whole are left out.
    """

    _drops_spoiled_rows = _sparse = True

    @property
    def _description(self) -> dict[str, object]:
        return {"name": "bayes", "prior": self.prior, "width": self.width}

    @property
    def _fault_model(self) -> FaultModel:
        return self

    def _estimate(
        self, solver: Solver, problem: Problem, screening: Screening, judgements: Sequence[Judgement]
    ) -> Estimate | Solution:
        periods, expected = [], [_expected_faults(judged) for judged in judgements]
        for judged, faults in zip(judgements, expected, strict=True):
            readings = judged.period.centre - judged.linear.spread_out(faults, 0.0)
            periods.append(replace(judged.period, readings=readings[None, :], centre=readings))
        corrected, loss = problem.of(periods), LeastSquares()._loss
        solution = solver.minimise(corrected, loss, screening.basis.solution.guess)
        if not solution.converged and not (solution := solver.minimise(corrected, loss)).converged:
            return solution
        final = Linearised(corrected, solution)
        doubts = (
            [_doubt(final, judged, expected[judged.index], None) for judged in judgements]
            if problem.equations.shared
            else []
        )
        values = [_values(final, judged, expected[judged.index], doubts) for judged in judgements]
        factor = float(np.median([judged.sigma_factor for judged in judgements]))
        root = np.hstack([factor * final.shared.root, *doubts])
        return Estimate(final, values, resists_faults=True, parameter_root=root)


def _expected_faults(judged: Judgement) -> Floats:
    """The posterior mean; unless that lies too far along a curve for the linearisation, as halfway between two
    explanations of a gross fault may. Then the explanation at which the model was linearised stands alone."""
    linear, system = judged.linear, judged.linear.local.system
    mean = judged.for_all_meters(judged.posterior.mean * judged.scale, 0.0)[judged.meters]
    if system.equations.linear or not (left_out := ~judged.basis.fitted(judged.index)).any():
        return np.asarray(mean)
    start, point, rows = linear.local, judged.point(mean), np.concatenate([system.equalities, system.equations.meters])
    bend = (
        system.at(point).values[rows]
        - start.values[rows]
        - start.jacobian(rows, linear.free) @ (point - start.point)[linear.free]
    )
    straight = np.all(np.abs(bend) <= judged.sigma_factor * start.reach(linear.scale)[rows] + 1e-9 * start.sizes[rows])
    return np.asarray(mean if straight else judged.basis.adjustments(judged.index) * left_out)


def _doubt(final: Linearised, judged: Judgement, taken: Floats, outputs: Floats | None) -> Floats:
    """A root of the covariance that one period's possible faults add to its outputs, or else to the parameters."""
    fit = final.periods[judged.index].fit
    gain = final.shared.parameter_gain(fit) if outputs is None else final.shared.gain(fit, outputs)
    gain, covariance = gain[:, judged.candidates] * judged.scale, judged.posterior.covariance
    gap = judged.posterior.mean - taken[judged.candidates] / judged.scale
    covariance = covariance + np.outer(gap, gap)
    size = np.sqrt(np.maximum(np.diag(covariance), 1e-30))
    values, vectors = np.linalg.eigh(covariance / np.outer(size, size))
    return np.asarray(gain * size @ vectors * np.sqrt(np.maximum(values, 0)))


def _values(final: Linearised, judged: Judgement, taken: Floats, doubts: Sequence[Floats]) -> Values:
    linear = final.periods[judged.index]
    outputs, sigma = final.spread(judged.index)
    variance = (judged.sigma_factor * sigma) ** 2 + np.sum(_doubt(final, judged, taken, outputs) ** 2, axis=1)
    if doubts:  # the other periods' faults act through the parameters
        others = np.hstack([np.zeros((len(doubts[0]), 0)), *doubts[: judged.index], *doubts[judged.index + 1 :]])
        drift = (outputs * linear.fit.structure.scale) @ linear.fit.drift
        variance += np.sum(drift @ (others @ others.T) * drift, axis=1)
    return Values(linear.local, linear.scale, np.sqrt(variance))
