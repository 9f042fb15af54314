"""The paste mixing tank under the 18 contaminations of Somsupun (2007): python scripts/tank_study.py"""

from importlib.resources import files

import numpy as np
import pandas as pd

import plantrec as pr

FOLDER = files("plantrec") / "cases" / "examples" / "tank"

# The batches whose nine ingredients are multiplied by 1 + size, and by 1 - size; from the thesis's appendix A.
SPOILED = [
    (0.1, [9, 12, 23, 30, 41]),
    (0.2, [7, 16, 19, 29, 38]),
    (0.3, [1, 14, 23, 32, 45]),
    (0.1, [3, 8, 12, 17, 21, 26, 33, 39, 41, 50]),
    (0.2, [2, 11, 19, 26, 27, 31, 37, 40, 42, 48]),
    (0.3, [5, 10, 19, 22, 29, 33, 37, 39, 45, 50]),
    (0.1, [3, 5, 9, 11, 14, 18, 20, 23, 28, 30, 33, 39, 40, 46, 49]),
    (0.2, [4, 6, 12, 18, 21, 24, 29, 33, 35, 38, 40, 44, 46, 49, 50]),
    (0.3, [1, 5, 9, 11, 14, 18, 20, 22, 25, 27, 30, 33, 37, 45, 50]),
]
SETS = [(sign * size, batches) for size, batches in SPOILED for sign in (1, -1)]


def clean_readings() -> pd.DataFrame:
    return pd.read_csv(str(FOLDER / "readings.csv"), index_col="batch")


def spoil(readings: pd.DataFrame, size: float, batches: list[int]) -> pd.DataFrame:
    spoiled = readings.copy()
    spoiled.loc[batches, spoiled.columns != "paste"] *= 1 + size
    return spoiled


def relative_absolute_errors(estimator: pr.estimators.Estimator | str | None) -> np.ndarray:
    """For each set, 100 |clean - spoiled| / |spoiled|, averaged over the eleven streams."""
    case, readings = pr.load_case(str(FOLDER / "case.toml")), clean_readings()
    clean = case.run(estimator=estimator).variables["value"]
    answers = [case.run(data=spoil(readings, *each), estimator=estimator).variables["value"] for each in SETS]
    return np.array([100 * ((clean - answer) / answer).abs().mean(skipna=False) for answer in answers])


if __name__ == "__main__":
    for name in ("wls", "contaminated-normal", "lorentzian", "hampel", "bayes"):
        errors = relative_absolute_errors(name)
        print(f"{name:20} mean RAE {errors.mean():6.2f} %, worst {errors.max():6.2f} %")
