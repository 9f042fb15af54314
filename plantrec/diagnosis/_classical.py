"""The measurement test and the test of VDI 2048."""

import numpy as np

from plantrec._arrays import Floats
from plantrec.diagnosis.algebra._fit import scores

_VDI_FLOOR = 0.1  # of a reading's variance: the least that its adjustment's is taken to be


def measurement_test(pull: Floats, precision: Floats, sigma: Floats) -> tuple[Floats, Floats]:
    """For independent readings: `adjustment_scores`, without the loss of digits of a hardly checked meter."""
    z = np.where(precision > 0, scores(pull, precision), np.nan)
    redundancy = precision * np.where(precision > 0, sigma, 0) ** 2
    return z, z * np.sqrt(np.minimum(redundancy / _VDI_FLOOR, 1))


def adjustment_scores(adjustments: Floats, variances: Floats, reading_variances: Floats) -> tuple[Floats, Floats]:
    """Each adjustment over its own standard deviation; and the same with that floored, as in VDI 2048."""
    variances = np.where(variances > 0, variances, np.nan)
    floored = np.maximum(variances, _VDI_FLOOR * reading_variances)
    return np.abs(adjustments) / np.sqrt(variances), np.abs(adjustments) / np.sqrt(floored)
