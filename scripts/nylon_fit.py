"""Recovering two kinetic constants from simulated data: python scripts/nylon_fit.py [REPEATS | --write]

--write makes the readings of the nylon6-fit example.
"""

import sys
from importlib.resources import files

import numpy as np
import pandas as pd

import plantrec as pr

FOLDER = files("plantrec") / "cases" / "examples" / "nylon6-fit"
TRUTH = {"addition_factor": 1.25, "opening_energy": 77_500.0}
POINTS = pd.DataFrame(
    [(t, water, feed) for t in (505, 520, 535) for water, feed in ((1, 99), (2.5, 97), (2, 160), (4, 150))],
    columns=["temperature", "water_feed", "lactam_feed"],
)
WILD = 3


def true_readings(case: pr.Case) -> pd.DataFrame:
    constants = {name: pr.Meter(case.model.case.variables[name], exact=True, value=TRUTH[name]) for name in TRUTH}
    inputs = {tag: pr.Meter(case.meters[tag].measures, exact=True) for tag in POINTS}
    unread = {tag: meter for tag, meter in case.meters.items() if tag not in inputs}
    meters = pr.reconcile(case.model, unread | inputs | constants, POINTS, estimator="wls").meters
    readings = pd.DataFrame({tag: meters.loc[tag, "reconciled"].to_numpy() for tag in case.meters})
    return readings.set_axis(pd.RangeIndex(1, len(POINTS) + 1, name="run"))


def draw(case: pr.Case, truth: pd.DataFrame, seed: int) -> pd.DataFrame:
    """Normal noise, and in each of three runs one reading that is off by 10 to 30 sigma."""
    rng = np.random.default_rng(seed)
    errors = rng.standard_normal(truth.shape)
    cells = rng.choice(len(truth), WILD, replace=False), rng.integers(truth.shape[1], size=WILD)
    errors[cells] += rng.choice([-1, 1], WILD) * rng.uniform(10, 30, WILD)
    return truth + errors * [meter.sigma for meter in case.meters.values()]


def study(estimator: str | None, repeats: int) -> pd.DataFrame:
    """For each parameter: the share of 95 % intervals that hold the truth (a failed solve holds nothing)."""
    case = pr.load_case(str(FOLDER / "case.toml"))
    truth = true_readings(case)
    found = pd.concat(case.run(data=draw(case, truth, seed), estimator=estimator).parameters for seed in range(repeats))
    error = found["value"] - found.index.map(TRUTH)
    scores = pd.DataFrame({"coverage": error.abs() <= 1.96 * found["sigma"], "rms": error**2, "sigma": found["sigma"]})
    means = scores.assign(failed=error.isna()).groupby("parameter").mean()
    return means.assign(rms=np.sqrt(means["rms"]))


if __name__ == "__main__":
    if sys.argv[1:] == ["--write"]:
        example = pr.load_case(str(FOLDER / "case.toml"))
        draw(example, true_readings(example), 2007).to_csv(str(FOLDER / "readings.csv"), float_format="%.5g")
    else:
        for name in ("bayes", "hampel", "wls"):
            print(name, study(name, int(sys.argv[1]) if sys.argv[1:] else 200), sep="\n")
