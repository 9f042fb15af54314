"""Critical values of the tests.

These do without SciPy, because importing any of it makes Pyomo import scipy.stats, which doubles a small run's time.
"""

import math
from functools import cache
from statistics import NormalDist

import numpy as np

SIGNIFICANCE = 0.05
_BISECTIONS = 60  # more than a float has bits


def normal_threshold(tests: int, significance: float = SIGNIFICANCE) -> float:
    """The |z| that any of so many independent tests passes by chance with this probability (Šidák)."""
    each = 1 - (1 - significance) ** (1 / max(tests, 1))
    return -NormalDist().inv_cdf(each / 2)


@cache
def chi_square_threshold(dof: int, significance: float = SIGNIFICANCE) -> float:
    """The value that χ² exceeds with this probability, by bisection on its tail, which is a finite sum."""
    powers = np.arange(dof / 2 - 1, -0.25, -1)  # down to 0, or to ½ for an odd dof
    log_factorials = np.array([math.lgamma(power + 1) for power in powers])
    low = 0.0
    high = dof + 20 * math.sqrt(dof) + 50  # far beyond any threshold in use
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        half = middle / 2
        tail = np.exp(powers * math.log(half) - half - log_factorials).sum()
        if dof % 2:
            tail += math.erfc(math.sqrt(half))
        if tail > significance:
            low = middle
        else:
            high = middle
    return (low + high) / 2
