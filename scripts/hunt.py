"""How often one plain fault spoils the answer, on random plants with simulated readings.

    python scripts/hunt.py                                        every kind and size
    python scripts/hunt.py --kinds assays heat-thin --sizes 15 --count 50 --show
    python scripts/hunt.py --replay assays 15 3 7                 one period that --show listed

A period is bad if it is not solved, or if any value that it reports is over 5 sigma from the truth. Wide sigmas would
hide that, so the table also gives their median ratio to those of least squares at the truth: over all values, and for
the faulty meter's value against what the other meters know of it. Times are processor time.

A fault is plain by the balances linearised at the truth. On a curved model, another state of the plant may still fit
all the readings. The wrong periods that so pass the global test count as bad, and are also given as `unseen`.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import argparse
import math
import time
from dataclasses import dataclass, field

import numpy as np
from random_plants import KINDS, Trial, random_trial

TOO_FAR = 5  # sigmas; by chance, one value in 1.7 million
ROUNDING = 1e-6  # added to each sigma, so that a solver's last digits are no error
SIZES = (6, 15, 60, 300)
LINEAR_SIZES = (*SIZES, 3000)
ROWS = 12  # of each plant
SAMPLED = 8  # values of each period whose sigmas are held against the ideal
MOST_SEEDS = 10  # times the count, after which a kind is taken to have no plain faults


@dataclass(frozen=True)
class Miss:
    """A value, and how many of its own sigmas it is from the truth."""

    distance: float
    text: str


@dataclass
class Tally:
    periods: int = 0  # with a plain fault
    unsolved: int = 0
    wrong: int = 0
    unseen: int = 0  # of those, with readings that pass the global test
    rows: int = 0  # all that were solved for
    seconds: float = 0.0
    inflations: list[float] = field(default_factory=list)
    inflations_at_fault: list[float] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)


def rebuild(kind: str, size: int, seed: int) -> Trial:
    """The trial behind a line of --show. It has `plant.build()`, `plant.truth`, `readings`, `faults` and `solve()`."""
    return random_trial(kind, size, seed, rows=ROWS)


def misses(trial: Trial, row: int, period: dict) -> list[Miss]:
    """Of a solved period, the worst first. A meter's own variable without a value is infinitely far out."""
    plant, found = trial.plant, []
    for name, truth in plant.truth.loc[row].items():
        entry = period["variables"].get(name)
        if entry is None or is_stagnant(trial, name):
            continue
        value, sigma = entry["value"], entry["sigma"] or 0.0
        if value is not None:
            distance = abs(value - truth) / (sigma + ROUNDING)
            found.append(Miss(distance, f"{name} = {value:.5g} ± {sigma:.2g}, truly {truth:.5g} ({distance:.3g} σ)"))
        elif name in plant.meters and name != trial.faults[row].meter:
            found.append(Miss(math.inf, f"{name} is read but has no value"))
    return sorted(found, key=lambda miss: -miss.distance)


def is_stagnant(trial: Trial, name: str) -> bool:
    """An assay of a shut line that nobody reads has no truth to be found."""
    stream, _, quantity = name.partition(".")
    return stream in trial.plant.shut and quantity.startswith("fraction") and name not in trial.plant.meters


def describe(trial: Trial, row: int, period: dict) -> str:
    fault = trial.faults[row]
    planted = f"{fault.kind} on {fault.meter} (z {fault.statistic:.0f})"
    if period["status"] != "converged":
        return f"{planted}; {period['status']}: {period['message']}"
    suspects = [f"{'/'.join(each['meters'])} {each['probability']:.2f}" for each in period["faults"]]
    return f"{planted}; suspects [{', '.join(suspects)}]; {misses(trial, row, period)[0].text}"


def add_inflations(tally: Tally, trial: Trial, row: int, period: dict) -> None:
    ideal, variables = trial.plant.linearised, period["variables"]
    for name in np.random.default_rng(row).choice(ideal.names, SAMPLED):
        sigma, ideal_sigma = variables.get(name, {}).get("sigma"), ideal.sigma(row, name)
        if sigma is not None and math.isfinite(ideal_sigma):
            tally.inflations.append(sigma / ideal_sigma)
    faulty = trial.faults[row].meter
    if (sigma := variables[faulty]["sigma"]) is not None:
        tally.inflations_at_fault.append(sigma / ideal.sigma_without(row, faulty))


def solve_periods(trial: Trial, estimator: str, padding: int) -> tuple[list[dict], float]:
    """Each period's record, and the time that compiling and solving took. A crash leaves every period unsolved."""
    start = time.process_time()
    try:
        result = trial.solve(estimator, padding=padding)
    except Exception as error:
        return [{"status": "crashed", "message": repr(error)}] * ROWS, time.process_time() - start
    seconds = time.process_time() - start
    return result.to_dict()["periods"], seconds


def hunt(kind: str, size: int, options: argparse.Namespace) -> Tally:
    """Try one plant after another, until `options.count` periods with a plain fault have been judged."""
    tally = Tally()
    for seed in range(options.seed, options.seed + MOST_SEEDS * options.count):
        if tally.periods >= options.count:
            break
        trial = rebuild(kind, size, seed)
        if not trial.faults:
            continue
        periods, seconds = solve_periods(trial, options.estimator, options.padding)
        tally.rows += len(periods)
        tally.seconds += seconds
        for row in trial.faults:
            period = periods[row]
            solved = period["status"] == "converged"
            wrong = solved and misses(trial, row, period)[0].distance > TOO_FAR
            tally.periods += 1
            tally.unsolved += not solved
            tally.wrong += wrong
            tally.unseen += wrong and period["global_test"]["passed"] is not False
            if solved:
                add_inflations(tally, trial, row, period)
            if wrong or not solved:
                tally.failures.append(f"{kind} {size} {seed} {row}: {describe(trial, row, period)}")
    return tally


def table_row(kind: str, size: int, tally: Tally) -> str:
    bad = (tally.unsolved + tally.wrong) / max(tally.periods, 1)
    overall, at_fault = (np.median(each or [math.nan]) for each in (tally.inflations, tally.inflations_at_fault))
    milliseconds = 1000 * tally.seconds / max(tally.rows, 1)
    counts = f"{tally.periods:8}{tally.unsolved:9}{tally.wrong:6}{tally.unseen:7}{bad:8.1%}"
    return f"{kind:22}{size:8}{counts}{overall:8.2f}{at_fault:9.2f}{milliseconds:10.1f}"


def replay(kind: str, size: int, seed: int, row: int, options: argparse.Namespace) -> None:
    trial = rebuild(kind, size, seed)
    period = trial.solve(options.estimator, padding=options.padding).to_dict()["periods"][row]
    print(describe(trial, row, period), *period["warnings"], sep="\n")
    if period["status"] == "converged":
        for miss in misses(trial, row, period)[:10]:
            print(" ", miss.text)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS), metavar="KIND", help=" ".join(KINDS))
    parser.add_argument("--sizes", nargs="+", type=int, help="numbers of streams")
    parser.add_argument("--count", type=int, default=300, help="periods with a plain fault, for each kind and size")
    parser.add_argument("--estimator", default="bayes")
    parser.add_argument("--padding", type=int, default=0, help="unconnected pipes beside each plant")
    parser.add_argument("--seed", type=int, default=0, help="of the first plant")
    parser.add_argument("--show", action="store_true", help="list each bad period by kind, size, seed and row")
    parser.add_argument("--replay", nargs=4, metavar=("KIND", "SIZE", "SEED", "ROW"))
    options = parser.parse_args(arguments)
    if options.replay:
        kind, *numbers = options.replay
        replay(kind, *map(int, numbers), options)
        return
    print(f"Simulated readings, {options.estimator}")
    print("kind                   streams periods unsolved wrong unseen     bad  sigmas at fault ms/period")
    for kind in options.kinds:
        for size in options.sizes or (SIZES if KINDS[kind].carries else LINEAR_SIZES):
            tally = hunt(kind, size, options)
            print(table_row(kind, size, tally), flush=True)
            for failure in tally.failures if options.show else ():
                print(" ", failure, flush=True)


if __name__ == "__main__":
    main()
