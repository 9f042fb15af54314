"""The global and measurement tests, which always come from least squares on each meter's centre."""

from dataclasses import dataclass

import numpy as np

from plantrec._arrays import Flags, Floats, Indices
from plantrec.diagnosis._elimination import eliminate_serially
from plantrec.reconciliation._linear import Linearised
from plantrec.reconciliation._nodal import Imbalances, nodal_test
from plantrec.reconciliation._screening import Screening

_MEDIAN_ABSOLUTE_NORMAL = 0.6745


@dataclass(frozen=True, eq=False)
class Tests:
    """One period's. Arrays run over all meters; `z` is NaN for one that nothing checks."""

    statistic: float
    dof: int
    redundant: Flags
    z: Floats
    suspects: list[Indices]  # groups of meters that look alike, the worst first
    imbalances: Imbalances
    understated: float | None  # by what factor the sigmas look too small, if faults cannot explain the imbalances


def run_tests(screening: Screening, index: int, *, resists_faults: bool) -> Tests:
    """A period's tests hold the parameters where the estimator has them, so one fault does not fail every period."""
    plain, limited, basis = screening.plain, screening.limited, screening.basis
    statistic = 2 * float(plain.solution.costs[index])
    if resists_faults and len(basis.periods) > 1 and basis is not limited:
        statistic, limited = float(np.sum(basis.imbalances(index) ** 2)), basis
    linear = limited.periods[index]
    meters, dof = np.flatnonzero(linear.used), linear.fit.structure.dof
    groups = eliminate_serially(basis.evidence(index), plain.tie_break[meters])
    structural = plain if basis is screening.limited else basis
    redundant = linear.spread_out(structural.evidence(index).checked, 0) > 0
    z = linear.spread_out(_measurement_test(limited, index))
    if basis is not limited:  # least squares may have ended where a meter cannot be checked
        z = np.where(np.isnan(z), linear.spread_out(_measurement_test(basis, index)), z)
    imbalances = nodal_test(basis.periods[index], plain.problem.periods[index].centre)
    understated = None
    nodal = np.isfinite(imbalances.z).sum() >= dof / 2  # a fault spoils two balances, but many meters' statistics
    if len(groups) >= (4 if nodal else max(4, dof / 4)):
        scores = imbalances.z if nodal else z
        # An imbalance of exactly 0 was made so, as by hours that add up, and says nothing of the meters.
        factor = float(np.median(scores[scores > 1e-9])) / _MEDIAN_ABSOLUTE_NORMAL
        understated = factor if factor > 2 else None
    return Tests(statistic, dof, redundant, z, [meters[group] for group in groups], imbalances, understated)


def _measurement_test(linearised: Linearised, index: int) -> Floats:
    """Each adjustment over its own standard deviation."""
    noise, evidence = linearised.periods[index].fit.noise, linearised.evidence(index)
    adjustments = noise.times(evidence.pull[:, None])[:, 0]
    variances = np.diag(noise.times(noise.times(evidence.precision).T))
    return np.asarray(np.abs(adjustments) / np.sqrt(np.where(evidence.checked & (variances > 0), variances, np.nan)))
