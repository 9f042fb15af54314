"""The parts of benchmark.py that time whole results: a solve, and its tables of variables and meters.

The time of `to_dict()` is given apart. The readings are simulated.
"""

import json
import os
import subprocess
import sys
from functools import partial
from itertools import product
from pathlib import Path

import batch_reactor
import numpy as np
import pandas as pd
import pyomo.environ as pyo
from peers import CasadiPeer, build_network, cauchy, least_squares
from stopwatch import Timing, seconds, time_result

import plantrec as pr

SCRIPTS = Path(__file__).parent
sys.path.insert(0, str(SCRIPTS.parent / "tests"))
from networks import Network, long_network  # noqa: E402

NETWORK = long_network(4, 50)  # this seed gives exactly 50 streams
SMALL_NETWORK = long_network(0, 25)
WARM_UP = 3  # rows that are solved first, so that late imports are not timed


def time_network(network: Network, readings: pd.DataFrame, estimator: str) -> Timing:
    network.reconciler().solve(readings[:WARM_UP], estimator=estimator)
    return time_result(partial(network.reconciler().solve, readings, estimator=estimator))


def casadi_seconds(readings: pd.DataFrame, rho) -> float:
    model, flows = build_network(NETWORK.ends)
    for flow, truth in zip(flows, NETWORK.truth, strict=True):
        flow.value = truth
    peer = CasadiPeer(model, flows, NETWORK.sigma, rho)
    return seconds(lambda: [peer.solve(row) for row in readings.to_numpy()])


def a_row(tables: float, record: float, rows: int) -> str:
    return f"{1000 * tables / rows:.2f} ms a row (to_dict {1000 * record / rows:.2f} more)"


def against_casadi(title: str, readings: pd.DataFrame, estimators: tuple[str, ...], rho) -> None:
    rows, meters = readings.shape
    theirs = casadi_seconds(readings, rho)
    for estimator in estimators:
        ours = time_network(NETWORK, readings, estimator)
        rate = f"{theirs / ours.tables:.2f} x CasADi's rate ({1000 * theirs / rows:.2f} ms)"
        print(f"{rows} {title} of {meters} meters, {estimator}: {a_row(ours.tables, ours.record, rows)}; {rate}")


def clean(rows: int = 1000) -> None:
    readings = NETWORK.readings(np.random.default_rng(0), rows)
    against_casadi("clean rows", readings, ("wls", "bayes"), least_squares)


def faulty(rows: int = 1000) -> None:
    """One to three meters in every row are biased by 5 to 15 sigma."""
    rng = np.random.default_rng(0)
    readings = NETWORK.readings(rng, rows)
    biases = np.zeros(readings.shape)
    for row in biases:
        count = rng.integers(1, 4)
        row[rng.choice(len(row), count, replace=False)] = rng.choice([-1, 1], count) * rng.uniform(5, 15, count)
    against_casadi("faulty rows", readings + biases * NETWORK.sigma, ("bayes", "cauchy"), cauchy)


def gaps(rows: int = 1000) -> None:
    for network, estimator in product((SMALL_NETWORK, NETWORK), ("wls", "bayes")):
        rng = np.random.default_rng(0)
        readings = network.readings(rng, rows)
        with_gaps = readings.mask(rng.random(readings.shape) < 0.05)
        full = time_network(network, readings, estimator)
        ours = time_network(network, with_gaps, estimator)
        print(
            f"5 % of the readings of {len(network.ends)} meters missing, {estimator}: "
            f"{a_row(ours.tables, ours.record, rows)}; {ours.tables / full.tables:.1f} x the time of full rows"
        )


def timed_run(name: str, rows: int, checkout: Path | None = None) -> dict:
    """What timed_run.py prints, with this plantrec or with the one in `checkout`."""
    package = checkout or Path(pr.__file__).parent.parent
    command = [sys.executable, SCRIPTS / "timed_run.py", name, str(rows)]
    environment = os.environ | {"PYTHONPATH": str(package)}
    return json.loads(subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout)


def stocks(rows: int = 10_000) -> None:
    plain, tied = timed_run("no-tanks", rows), timed_run("tanks", rows)
    ratio = tied["tables"] / plain["tables"]
    print(
        f"{rows} rows of 30 streams with two tanks: {tied['tables']:.1f} s; {ratio:.1f} x the time without tanks; "
        f"peak {tied['peak']:.2f} GB (to_dict {tied['record']:.1f} s more, peak {tied['peak_with_record']:.2f} GB)"
    )


def assays(rows: int = 40, *, checkout: Path | None = None) -> None:
    ours = timed_run("assays", rows)
    line = f"15 assayed streams, a gross fault in every row: {a_row(ours['tables'], ours['record'], rows)}"
    if checkout:
        theirs = timed_run("assays", rows, checkout)
        line += f"; {ours['tables'] / theirs['tables']:.2f} x the other version's time"
    print(line)


def fit() -> None:
    """Against the same IPOPT, called by Pyomo. This replaces Pyomo's "ipopt", so it is the last part to run."""
    readings = batch_reactor.simulated_run(np.random.default_rng(0))
    sigmas = {(name, minute): batch_reactor.NOISE[name] for name, minute in readings}
    pr.register_ipopt()

    def ipopt_alone() -> tuple[float, float]:
        model = batch_reactor.build()
        errors = [(model.state[key] - reading) / sigmas[key] for key, reading in readings.items()]
        model.misfit = pyo.Objective(expr=sum(error**2 for error in errors))
        taken = seconds(lambda: pyo.assert_optimal_termination(pyo.SolverFactory("ipopt").solve(model)))
        return taken, pyo.value(model.misfit)

    theirs, misfit = min(ipopt_alone() for _ in range(2))  # the first pays for loading IPOPT
    for title, factor in (("right sigmas", 1.0), ("sigmas half as large", 0.5)):
        model = batch_reactor.build()
        meters = {
            f"{name} {minute:g}": pr.Meter(
                model.state[name, minute], sigma=factor * sigma, value=readings[name, minute]
            )
            for (name, minute), sigma in sigmas.items()
        }
        constants = list(model.constants.values())
        ours = time_result(partial(pr.reconcile, model, meters, parameters=constants, estimator="wls"))
        our_misfit = ours.result.global_test["statistic"] * factor**2
        print(
            f"batch reactor, {title}: {ours.tables:.2f} s (to_dict {ours.record:.2f} more); "
            f"{ours.tables / theirs:.1f} x the time of IPOPT alone; χ² {our_misfit:.2f} against {misfit:.2f}"
        )
