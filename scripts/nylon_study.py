"""The tables of Veeravong (2007) on cases A, B and C, from simulated readings: python scripts/nylon_study.py

The thesis gives neither the range of its uniform errors nor its number of readings. Here a gross error is uniform
from 0 to +8 (80 sigma), since the least-squares columns of its Tables B.2 to B.4 imply a mean of +4. The uniform half
of the mixed noise is centred and has the meters' sigma, since Table B.5 shows no shift. A trial has 1,000 readings of
each meter. Case C's raw data are not published, so its readings are normal about the operating point of Table 4.3.
"""

from argparse import ArgumentParser
from dataclasses import replace
from importlib.resources import files

import pandas as pd

import plantrec as pr
from plantrec.flowsheets import Flowsheet
from plantrec.studies import Mixed, Outliers, Scenario, Study

SIGMA, GROSS_ERROR = 0.1, (0.0, 8.0)
METHODS = ["wls", "contaminated-normal", "lorentzian", "hampel"]
PATTERNS = {
    "normal": Scenario(),
    **{
        f"{share:.0%} gross": Scenario(
            faults=[Outliers(share=share, size=[end / SIGMA for end in GROSS_ERROR], sign="positive")]
        )
        for share in (0.1, 0.2, 0.3)
    },
    "normal and uniform": Scenario(noise=Mixed(share=0.5)),
}


def reactor_flows() -> pr.Reconciler:
    """Case B as the thesis reconciles it: six flows and the total balance."""
    plant = Flowsheet()
    streams = [plant.add_stream(name, target="reactor") for name in ("water_feed", "lactam_feed")]
    streams += [plant.add_stream(name, source="reactor") for name in ("water", "lactam", "dimer", "polymer")]
    return pr.Reconciler(plant.build(), {stream.name: pr.Meter(stream.flow, sigma=SIGMA) for stream in streams})


# The plant, its true state (for B from Table 4.2; the balance gives the polymer), its patterns, and what goes unread.
CASES = {
    "A": ("simple", {"A": 1, "B": 2}, PATTERNS, ["C"]),
    "B": (
        reactor_flows,
        {"water_feed": 1, "lactam_feed": 99, "water": 0.845419, "lactam": 23.3329, "dimer": 0.316816},
        PATTERNS,
        ["polymer"],
    ),
    "C": (
        str(files("plantrec") / "cases" / "examples" / "vk-columns" / "flows.toml"),
        None,
        {"normal": PATTERNS["normal"]},
        ["pressure_vapour", "final_vapour"],
    ),
}


def study(case: str, trials: int, replicates: int) -> Study:
    plant, truth, patterns, unmeasured = CASES[case]
    scenarios = {}
    for name, pattern in patterns.items():
        scenarios[f"{name}, all measured"] = pattern
        scenarios[f"{name}, some unmeasured"] = replace(pattern, unmeasured=unmeasured)
    return Study(plant, truth=truth, scenarios=scenarios, methods=METHODS, trials=trials, replicates=replicates)


def tables(result: pr.studies.StudyResult) -> dict[str, pd.DataFrame]:
    def wide(rows: pd.DataFrame, index: list[str], values: str | list[str]) -> pd.DataFrame:
        return rows.pivot_table(values, index, "method", sort=False)

    scores, variables = result.scores, result.variables
    relative = scores.query("score == 'relative_error'")
    return {
        "mean reconciled values (Tables B.1 to B.10, and 4.3)": wide(
            variables.round({"truth": 6}), ["scenario", "variable", "truth"], "mean"
        ),
        "average relative error % (Figures 4.19 to 4.21)": wide(relative, ["scenario"], ["value", "standard_error"]),
        "share of solves that failed": wide(scores.query("score == 'failed'"), ["scenario"], "value"),
    }


def main(arguments: list[str] | None = None) -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=5)
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--workers", type=int)
    options = parser.parse_args(arguments)
    for case in CASES:
        result = study(case, options.trials, options.replicates).run(workers=options.workers)
        for title, table in tables(result).items():
            print(f"Case {case}, simulated: {title}\n{table.to_string(float_format='{:.4f}'.format)}\n")


if __name__ == "__main__":
    main()
