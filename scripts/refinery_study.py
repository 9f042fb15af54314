"""The refinery of Zhang & Rong (2005), as published and on simulated days: python scripts/refinery_study.py [DAYS]"""

import sys
from dataclasses import replace
from importlib.resources import files

import numpy as np
import pandas as pd

import plantrec as pr

CASE = str(files("plantrec") / "cases" / "examples" / "refinery" / "case.toml")
FLOWS, BRANCHES = [f"x{i}" for i in range(1, 109)], [f"u{i}" for i in range(1, 18)]

# The paper's reconciled x1 to x108, from its Table 5.
TABLE_5 = """
    30928 11670 19258 120.35 1812.3 993.48 3121.6 2716.9 2647.2 258.34 72.933 270.23 264.04 2830.1 2591 5083.8
    4366.9 284.49 3494.6 287.27 2714.7 121.87 69.596 1241.6 898.28 617.19 53.46 1942.1 197.81 60.92 2248.4 112.39
    39.77 274.11 851.19 260.39 771.51 174.51 59.75 77.12 6032.3 1146.8 276.19 524.59 2528.4 772.67 2683.3 329.36
    339.51 197.06 575.61 2204.9 54.851 86.02 110.42 121.79 572.98 1470.3 48.92 353.67 65.61 123.3 164.76 1056.9
    31.43 90.36 13.37 18.1 90.77 9807.2 177.27 9507.5 213.2 149.5 275.39 505.58 33.945 607.64 75.27 395.98 18.23
    88.625 2.725 42.309 2474.4 11.369 2215.9 264.04 5.822 357.89 75.781 282.11 26.481 357.26 244.83 1532.4 2728.1
    63.95 4100 7789.9 13601 3058 191.75 42.09 2430.2 234.98 845.12 15.93
"""


def distance_from_table_5() -> float:
    """The rms gap of the paper's algorithm, run as the paper does: V and W as variances, and x11 corrected."""
    case, meters = pr.load_case(CASE), {}
    for tag, meter in case.meters.items():
        unit = 24 if ".hours." in tag else 1  # W is that of the share
        meters[tag] = replace(meter, sigma=unit * (meter.sigma / unit) ** 0.5)
    result = pr.reconcile(case.model, meters, {"x11": 115.51}, estimator="uncertain-model")
    gaps = result.variables.loc[FLOWS, "value"] - np.array(TABLE_5.split(), dtype=float)
    return float(np.sqrt(np.mean(gaps**2)))


def schedule_gain(days: int, seed: int = 0) -> pd.DataFrame:
    """The real day's answer is the truth of simulated days, which are reconciled with their hours and without."""
    case, rng = pr.load_case(CASE), np.random.default_rng(seed)
    real = case.run(estimator="wls")
    truth, stated = real.variables["value"], real.meters
    readings = pd.DataFrame(
        rng.normal(stated["reconciled"], stated["reading_sigma"], (days, len(stated))), columns=stated.index
    )
    for node in {
        tag.split(".")[0] for tag in readings if ".hours." in tag
    }:  # a log has no negative hours, and sums to 24
        hours = readings.filter(like=f"{node}.hours.").clip(lower=0)
        readings[hours.columns] = 24 * hours.div(hours.sum(axis=1), axis=0)
    unlogged = readings.assign(**{tag: np.nan for tag in readings if tag not in FLOWS})
    rows, blind = {}, case.run(data=unlogged[:1], estimator="wls").variables
    known = blind.loc[BRANCHES].dropna(subset="value").index
    for name, data in (("with the schedule", readings), ("branches unmeasured", unlogged)):
        result = case.run(data=data, estimator="wls")
        errors = result.variables["value"] - result.variables.index.map(truth)
        rows[name] = {
            "checks": result.periods["dof"].median(),
            "branches known": errors[BRANCHES].notna().sum() / days,
            "meters checked": (result.variables.loc[FLOWS, "class"] == "redundant").sum() / days,
            "rms error of x in sigma": np.sqrt(
                np.mean((errors[FLOWS] / stated.loc[errors[FLOWS].index, "reading_sigma"]) ** 2)
            ),
            "rms error of the u known both ways": np.sqrt(np.mean(errors[known] ** 2)),
            "failed": (result.periods["status"] != "converged").sum(),
        }
    return pd.DataFrame(rows)


if __name__ == "__main__":
    print(pr.load_case(CASE).run().balances["z"].nlargest(4))
    print(f"The paper's algorithm lies {distance_from_table_5():.2f} (rms) from its Table 5.")
    print(schedule_gain(int(sys.argv[1]) if sys.argv[1:] else 100))
