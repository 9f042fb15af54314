"""The global and measurement tests, which always come from least squares on each meter's centre."""

from dataclasses import dataclass

import numpy as np

from plantrec._arrays import Flags, Floats, Indices
from plantrec.diagnosis._elimination import Evidence, eliminate_serially, fails
from plantrec.reconciliation._linear import Linearised
from plantrec.reconciliation._nodal import Imbalances, nodal_test
from plantrec.reconciliation._walk import tie_break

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


def for_testing(plain: Linearised) -> Linearised:
    """Bounds that bind can contradict the readings too, and then count as equations.

    That is only where the balances alone find no fault, since a gross one pushes innocent flows onto their bounds.
    """
    if plain.limits_bind and not any(fails(plain.evidence(index)) for index in range(len(plain.periods))):
        return Linearised(plain.problem, plain.solution, limited=True)
    return plain


def run_tests(plain: Linearised, limited: Linearised, index: int) -> Tests:
    """`limited` is what `for_testing` makes of `plain`."""
    linear, evidence = limited.periods[index], limited.evidence(index)
    meters, dof = np.flatnonzero(linear.used), linear.fit.structure.dof
    groups = eliminate_serially(evidence, tie_break(plain.problem)[meters])
    redundant = linear.spread_out(np.diag(plain.shared.precision(plain.periods[index].fit)), 0) > 0
    z = linear.spread_out(_measurement_test(limited, index, evidence))
    imbalances = nodal_test(plain.periods[index], plain.problem.periods[index].centre)
    understated = None
    if len(groups) >= max(4, dof / 3):
        scores = imbalances.z if np.isfinite(imbalances.z).sum() >= dof / 2 else z
        factor = float(np.nanmedian(scores)) / _MEDIAN_ABSOLUTE_NORMAL
        understated = factor if factor > 2 else None
    statistic = 2 * float(plain.solution.costs[index])
    return Tests(statistic, dof, redundant, z, [meters[group] for group in groups], imbalances, understated)


def _measurement_test(linearised: Linearised, index: int, evidence: Evidence) -> Floats:
    """Each adjustment over its own standard deviation."""
    noise = linearised.periods[index].fit.noise
    adjustments = noise.times(evidence.pull[:, None])[:, 0]
    variances = np.diag(noise.times(noise.times(evidence.precision).T))
    return np.asarray(np.abs(adjustments) / np.sqrt(np.where(evidence.checked & (variances > 0), variances, np.nan)))
