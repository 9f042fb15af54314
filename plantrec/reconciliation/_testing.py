"""The global, measurement and VDI 2048 tests, which always come from least squares on each meter's centre."""

from dataclasses import dataclass

import numpy as np

from plantrec._arrays import Flags, Floats
from plantrec.reconciliation._linear import Linearised
from plantrec.reconciliation._screening import Screening


@dataclass(frozen=True, eq=False)
class Tests:
    """One period's. Arrays run over all meters; `z` and `vdi` are NaN for one that nothing checks."""

    statistic: float
    dof: int
    redundant: Flags
    z: Floats
    vdi: Floats


def run_tests(screening: Screening, index: int, *, resists_faults: bool) -> Tests:
    """A period's tests hold the parameters where the estimator has them, so one fault does not fail every period."""
    plain, limited, basis = screening.plain, screening.limited, screening.basis
    statistic = 2 * float(plain.solution.costs[index])
    if resists_faults and len(basis.periods) > 1 and basis is not limited:
        statistic, limited = float(np.sum(basis.imbalances(index) ** 2)), basis
    linear, structural = limited.periods[index], plain if basis is screening.limited else basis
    redundant = linear.spread_out(structural.evidence(index).checked, 0) > 0
    scores = measurement_test(limited, index)
    if basis is not limited:  # least squares may have ended where a meter cannot be checked
        scores = np.where(np.isnan(scores), measurement_test(basis, index), scores)
    return Tests(statistic, linear.fit.structure.dof, redundant, *scores)


def measurement_test(linearised: Linearised, index: int) -> Floats:
    """The two `adjustment_scores`, over all meters."""
    linear, evidence = linearised.periods[index], linearised.evidence(index)
    noise = linear.fit.noise
    variances = np.diag(noise.times(noise.times(evidence.precision).T)) * evidence.checked
    scores = adjustment_scores(noise.times(evidence.pull[:, None])[:, 0], variances, noise.sigma**2)
    return np.array([linear.spread_out(each) for each in scores])


def adjustment_scores(adjustments: Floats, variances: Floats, reading_variances: Floats) -> list[Floats]:
    """Each adjustment over its own standard deviation; and the same with that floored at σ/√10, as in VDI 2048."""
    variances = np.where(variances > 0, variances, np.nan)
    return [np.abs(adjustments) / np.sqrt(each) for each in (variances, np.maximum(variances, reading_variances / 10))]
