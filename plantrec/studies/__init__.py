"""Monte Carlo comparisons of estimators on simulated readings, on any number of cores or machines."""

from plantrec.studies._faults import Bias, Contamination, Drift, NodeLeak, Outliers
from plantrec.studies._file import load_study
from plantrec.studies._history import reconcile_history
from plantrec.studies._noise import HeavyTailed, Mixed, Normal, Uniform
from plantrec.studies._result import StudyResult
from plantrec.studies._scenario import Scenario
from plantrec.studies._study import Study

__all__ = [
    "Bias",
    "Contamination",
    "Drift",
    "HeavyTailed",
    "Mixed",
    "NodeLeak",
    "Normal",
    "Outliers",
    "Scenario",
    "Study",
    "StudyResult",
    "Uniform",
    "load_study",
    "reconcile_history",
]
