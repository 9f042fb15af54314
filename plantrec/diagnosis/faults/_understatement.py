"""Whether the sigmas are too small, which looks like many faults at once."""

import numpy as np

from plantrec._arrays import Flags, Floats, Indices
from plantrec.diagnosis._thresholds import normal_threshold
from plantrec.diagnosis.algebra._fit import Fit, scores
from plantrec.diagnosis.faults._beliefs import Beliefs
from plantrec.diagnosis.faults._elimination import Elimination

_MEDIAN_ABSOLUTE_NORMAL = 0.6745
_LEAST_FACTOR = 2.0  # the median of a few statistics reaches less by chance
_FEWEST_FAILURES = 4  # fewer are better taken for faults
# Faults cannot be the cause if this share of the checks fails, with the count kept between these two.
_SHARE_OF_CHECKS = 0.25
_FEWEST_TO_BE_SURE = 6
_ENOUGH_TO_BE_SURE = 40
MADE_SO = 1e-9  # an imbalance of exactly 0 was made so, as by hours that add up, and says nothing of the meters
_MANY_CHECKS = 30  # with fewer, two or three faults can raise most statistics
_DIFFUSE_FROM = 1.3  # the factor by which the sigmas would have to grow
_STANDS_OUT = 0.01  # the level of the measurement test, with the sigmas that the median statistic suggests
_MINOR_PART = 0.25  # of χ²: a fault that has dragged the whole fit would explain more


def median_factor(statistics: Floats, least: float = MADE_SO) -> Floats:
    """For each row: by how much its statistics are too large, if by more than twice; else NaN."""
    counted = statistics >= least
    counts = counted.sum(axis=1)
    spare = np.full(len(counts), np.inf)  # so that a row without statistics has a middle too
    ordered = np.sort(np.column_stack([np.where(counted, statistics, np.inf), spare]), axis=1)
    middle_places = np.column_stack([np.maximum(counts - 1, 0) // 2, counts // 2])
    middle = np.take_along_axis(ordered, middle_places, axis=1)
    factor = middle.mean(axis=1) / _MEDIAN_ABSOLUTE_NORMAL
    return np.where((counts > 0) & (factor > _LEAST_FACTOR), factor, np.nan)


def understatement(fit: Fit, pull: Floats, nodal: Floats, beliefs: Beliefs, tie_break: Indices) -> tuple[Floats, Flags]:
    """For each row: the factor by which the sigmas look too small, or NaN; and whether faults could not explain it.

    `nodal` holds the nodal test's statistics. A fault spoils two of those but many meters', so they are asked first.
    """
    dof = np.broadcast_to(fit.dof, len(pull))
    by_nodes = np.isfinite(nodal).sum(axis=1) >= dof / 2
    factor = median_factor(nodal)
    sure = np.zeros(len(pull), dtype=bool)
    if not by_nodes.all():
        factor = np.where(by_nodes, factor, median_factor(scores(pull, fit.precision)))
    for row in np.flatnonzero(np.isfinite(factor)).tolist():
        read = np.isfinite(fit.sigma[row % len(fit.sigma)])
        odds = np.exp(beliefs.log_odds[row % len(beliefs.log_odds)])[read]
        expected = np.sum(odds / (1 + odds))  # the prior itself may expect that many faults
        share = min(_SHARE_OF_CHECKS * dof[row], _ENOUGH_TO_BE_SURE)
        needed = min(max(_FEWEST_TO_BE_SURE, share, 2 * expected), _ENOUGH_TO_BE_SURE)
        failures = len(Elimination(fit, row, pull[row]).run(tie_break, most=needed))
        if failures < _FEWEST_FAILURES or (failures < share and not by_nodes[row]):
            factor[row] = np.nan
        sure[row] = failures >= needed
    return factor, sure


def is_diffuse(z: Floats, chi_square: Floats, dof: Indices) -> Flags:
    """The rows whose many statistics are all too large, and none stands out: there is no culprit to seek."""
    diffuse = np.zeros(len(z), dtype=bool)
    worst = z.max(axis=1, initial=0)
    too_large = (dof >= _MANY_CHECKS) & (chi_square > _DIFFUSE_FROM**2 * dof)
    for row in np.flatnonzero(too_large & (worst**2 < _MINOR_PART * chi_square)).tolist():
        checked = z[row, z[row] > 0]
        factor = np.median(checked) / _MEDIAN_ABSOLUTE_NORMAL
        diffuse[row] = worst[row] < factor * normal_threshold(len(checked), _STANDS_OUT)
    return diffuse
