"""The tables of Somsupun (2007) on the paste mixing tank: python scripts/tank_study.py [--sets N]

The nominal case, the 18 spoiled sets and the two fully spoiled ones, with our constants and with the thesis's.
"""

from argparse import ArgumentParser
from collections.abc import Mapping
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
BATCHES = 50
FULLY_SPOILED = [(size, list(range(1, BATCHES + 1))) for size in (0.3, -0.3)]

# The standard of the thesis's Table 4.2.
RECIPE = pd.Series(
    [800, 50, 60, 0.5, 240, 1, 2.5, 1, 1.5, 1156.5],
    ["lead_oxide", "water", "acid", "additive_f", "noro", "additive_l", "additive_b", "additive_c", "oil", "paste"],
)
CONSTANTS = {
    "default constants": {name: name for name in ("wls", "contaminated-normal", "lorentzian", "hampel", "bayes")},
    "the thesis's constants (its Table 4.1)": {
        "contaminated-normal": pr.estimators.ContaminatedNormal(p=0.235, b=0.1),
        "lorentzian": pr.estimators.Lorentzian(c=0.3),
        "hampel": pr.estimators.Hampel(a=0.5, b=1, c=2),
    },
}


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


def tables(estimators: Mapping[str, object], sets: list[tuple[float, list[int]]]) -> dict[str, pd.DataFrame]:
    """By title, with the numbers of the thesis's tables. A set that is not solved shows as NaN."""
    case, readings = pr.load_case(str(FOLDER / "case.toml")), clean_readings()

    def answers(data: pd.DataFrame) -> pd.DataFrame:
        found = {name: case.run(data=data, estimator=each).variables["value"] for name, each in estimators.items()}
        return pd.DataFrame(found)

    nominal = answers(readings)
    from_recipe = 100 * nominal.loc[RECIPE.index].sub(RECIPE, axis=0).div(RECIPE, axis=0).abs()
    from_recipe.loc["average"] = from_recipe.mean(skipna=False)
    spoiled = {(size, len(batches) / BATCHES): answers(spoil(readings, size, batches)) for size, batches in sets}
    errors = {key: 100 * ((nominal - answer) / answer).abs() for key, answer in spoiled.items()}
    averages = pd.DataFrame({key: error.mean(skipna=False) for key, error in errors.items()}).T
    averages = averages.rename_axis(["size", "share"]).sort_index()
    partly = averages.query("share < 1")
    return {
        "Nominal case (Table 4.2)": nominal,
        "Nominal case, RAE % from the recipe (Table 4.3)": from_recipe,
        "Spoiled sets (Tables 4.4 to 4.14, even)": pd.concat(spoiled, names=["size", "share"]),
        "Spoiled sets, RAE % (Tables 4.5 to 4.15, odd)": pd.concat(errors, names=["size", "share"]),
        "Average RAE % (Tables 4.16 and 4.17, and the fully spoiled sets)": averages,
        f"RAE % over the {len(partly)} partly spoiled sets": pd.DataFrame(
            {"mean": partly.mean(skipna=False), "worst": partly.max(skipna=False)}
        ),
    }


def main(arguments: list[str] | None = None) -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=len(SETS), help="only so many of the sets of each kind")
    count = parser.parse_args(arguments).sets
    for constants, estimators in CONSTANTS.items():
        for title, table in tables(estimators, SETS[:count] + FULLY_SPOILED[:count]).items():
            print(f"{title}, with {constants}\n{table.to_string(float_format='{:.2f}'.format)}\n")


if __name__ == "__main__":
    main()
