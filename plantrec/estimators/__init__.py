"""ρ-functions: what a reading costs when it lies so many standard deviations from the reconciled value."""

from plantrec.estimators._catalogue import (
    Biweight,
    Cauchy,
    ContaminatedNormal,
    Fair,
    Hampel,
    Huber,
    LeastSquares,
    Logistic,
    Lorentzian,
    Welsch,
)
from plantrec.estimators._estimator import Estimator

__all__ = [
    "Biweight",
    "Cauchy",
    "ContaminatedNormal",
    "Estimator",
    "Fair",
    "Hampel",
    "Huber",
    "LeastSquares",
    "Logistic",
    "Lorentzian",
    "Welsch",
]
