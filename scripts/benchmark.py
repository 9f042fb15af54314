"""Speed against two peers, as ratios in one run: python scripts/benchmark.py [trials] [year] [large] [parameters] ...

It needs the test extra, and the ipopt executable on the PATH. Times are processor seconds on one thread,
child processes included. The readings are simulated.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import argparse
import resource
import subprocess
import sys
import tempfile
import time
import timeit
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from benchmark_results import assays, clean, faulty, fit, gaps, stocks
from peers import CasadiPeer, PyomoPeer, build_network
from stopwatch import seconds

import plantrec as pr
from plantrec.cases._examples import example_path
from plantrec.measurements._reading import read_table
from plantrec.measurements._table import Wanted
from plantrec.reconciliation._trials import solve_trials
from plantrec.solvers._ipopt import options
from plantrec.solvers._program import Layout, Program
from plantrec.solvers._tasks import TaskMaker, cold_start
from plantrec.solvers._window import Window

TESTS = Path(__file__).parent.parent / "tests"
SERTH_HEENAN = TESTS / "problems" / "serth-heenan.toml"
sys.path.insert(0, str(TESTS))
from networks import long_network  # noqa: E402


def simulated(path: Path, rows: int, biased: float) -> tuple[pr.Case, pd.DataFrame, np.ndarray]:
    """Noise about the case's answer, which is left in its model; a share of the rows has a bias of 4 to 10 sigma."""
    case, rng = pr.load_case(path), np.random.default_rng(0)
    answer = case.run(estimator="wls")
    for variable, tag in zip(
        case._reconciler._engine.equations.unknowns, case._reconciler._engine.equations.names, strict=True
    ):
        variable.value = answer.variables.loc[tag, "value"]
    sigma = answer.meters["reading_sigma"].to_numpy() * (0.1 if path.stem == "pai-fisher" else 1)
    errors = rng.standard_normal((rows, len(sigma)))
    errors[np.arange(rows), rng.integers(len(sigma), size=rows)] += (rng.random(rows) < biased) * rng.uniform(
        4, 10, rows
    )
    return case, pd.DataFrame(answer.meters["reconciled"].to_numpy() + sigma * errors, columns=list(case.meters)), sigma


def peer_seconds(kind: type, path: Path, rows: int) -> float:
    """For one solve."""
    case, readings, sigma = simulated(path, rows, 1)
    if path.parent.name == "nylon6-cstr":  # it follows from the others, and would slow the peers
        case.model.nodes["reactor"].mass_balance.deactivate()
    peer = kind(case.model, [meter.measures for meter in case.meters.values()], sigma)
    return seconds(lambda: [peer.solve(row) for row in readings.to_numpy()]) / rows


def trials() -> None:
    for path, rows in (
        (SERTH_HEENAN, 10_000),
        (TESTS / "problems" / "pai-fisher.toml", 2000),
        (example_path("nylon6-cstr"), 2000),
    ):
        case, readings, sigma = simulated(path, rows, 1)
        meters = {
            tag: pr.Meter(meter.measures, sigma=s) for (tag, meter), s in zip(case.meters.items(), sigma, strict=True)
        }
        columns = {tag: column.to_numpy() for tag, column in readings.items()}
        ours = seconds(partial(solve_trials, pr.Reconciler(case.model, meters), columns, "cauchy")) / rows
        rates = [peer_seconds(kind, path, count) / ours for kind, count in ((PyomoPeer, 50), (CasadiPeer, 300))]
        print(f"{case.title}: {1000 * ours:.3f} ms a trial; {rates[0]:.0f} x Pyomo's rate, {rates[1]:.1f} x CasADi's")


def year(hours: int = 8760) -> None:
    with tempfile.TemporaryDirectory() as folder:
        simulated(SERTH_HEENAN, hours, 0.05)[1].to_csv(data := Path(folder) / "year.csv", index=False)
        command = [sys.executable, "-m", "plantrec", "run", SERTH_HEENAN, "--data", data, "--json"]
        ours = seconds(lambda: subprocess.run(command, check=True, stdout=subprocess.DEVNULL)) / hours
    rate = peer_seconds(PyomoPeer, SERTH_HEENAN, 50) / ours
    print(f"{hours} hourly rows: {1000 * ours:.2f} ms a row; {rate:.1f} x Pyomo's rate")


def large() -> None:
    """From the list of streams to the answer. One meter in a thousand is biased by 10 sigma."""
    taken = {}
    for streams, estimator in (
        (10_000, "peer"),
        (10_000, "cauchy"),
        (10_000, "bayes"),
        (100_000, "cauchy"),
        (100_000, "bayes"),
    ):
        network, rng = long_network(0, streams), np.random.default_rng(0)
        readings = network.readings(rng) + 10 * network.sigma * (rng.random(len(network.sigma)) < 0.001)

        def work(network=network, readings=readings, estimator=estimator) -> None:
            model, flows = build_network(network.ends)
            if estimator == "peer":
                return PyomoPeer(model, flows, network.sigma).solve(readings.to_numpy()[0])
            meters = {
                tag: pr.Meter(*pair[:1], sigma=pair[1])
                for tag, *pair in zip(network.names, flows, network.sigma, strict=True)
            }
            assert pr.reconcile(model, meters, readings, estimator=estimator).converged

        spent = taken[streams, estimator] = seconds(work)
        against = (10_000, "peer" if streams == 10_000 else estimator)
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        ratio = spent / taken[against]
        print(f"{streams} streams, {estimator}: {spent:.1f} s; {ratio:.1f} x {against}; peak {memory:.1f} GB")


def reading() -> None:
    """A million cells, from the file to checked numbers and times, with the file's hash. The best of five."""
    for meters, digits, long in ((20, 17, False), (20, 3, False), (1000, 3, False), (3, 3, False), (20, 3, True)):
        rows, tags = 10**6 // (3 * meters if long else meters + 1), [f"FI-{index}" for index in range(meters)]
        times = pd.date_range("2025-01-01", periods=rows, freq="min", name="time")
        frame = pd.DataFrame(np.random.default_rng(0).normal(100, 5, (rows, meters)).round(digits), times, tags)
        wanted = Wanted(dict.fromkeys(tags, pr.Meter(None, sigma=1)))
        with tempfile.TemporaryDirectory() as folder:
            table = frame.reset_index().melt("time", var_name="tag") if long else frame.reset_index()
            table.to_csv(path := Path(folder) / "readings.csv", index=False)
            ours, theirs = (
                min(timeit.repeat(work, timer=time.process_time, number=1, repeat=5))
                for work in (partial(read_table, pr.Data(path), wanted), partial(pd.read_csv, path))
            )
        shape = f"{'long' if long else 'wide'}, {meters} meters, {digits} decimals"
        print(f"a million cells ({shape}): {ours:.3f} s; {ours / theirs:.1f} x pandas")
    taken = []
    for meters in (1000, 10_000):
        tags = [f"FI-{index}" for index in range(meters)]
        wanted = Wanted(dict.fromkeys(tags, pr.Meter(None, sigma=1)))
        with tempfile.TemporaryDirectory() as folder:
            rows = [
                "," + ",,".join(tags) + ",",
                "Time" + ",Value,Quality" * meters,
                "2025-01-01" + ",1.5,Good" * meters,
            ]
            (path := Path(folder) / "readings.csv").write_text("\n".join(rows))
            taken.append(min(timeit.repeat(partial(read_table, pr.Data(path), wanted), number=1, repeat=3)))
    print(f"10,000 meters with qualities under two headers: {taken[1]:.2f} s; {taken[1] / taken[0]:.1f} x 1,000")


def tanks() -> None:
    """The crude unit's thirteen meters, hourly, about one steady state."""
    case, taken = pr.load_case(example_path("crude-unit")), []
    meters = case.run(estimator="wls").meters
    meters = meters[meters["period"] == "2025-03-03"].copy()
    meters.loc[["FI-100", "FI-142"], "reconciled"] = meters["reconciled"][["FI-102", "FI-140"]].to_numpy() / [0.86, 1]
    for hours in (876, 8760):
        noise = np.random.default_rng(0).normal(meters["reconciled"], meters["reading_sigma"], (hours, len(meters)))
        readings = pd.DataFrame(noise, pd.date_range("2025-01-01", periods=hours, freq="h"), meters.index)
        taken.append(seconds(partial(case.run, data=readings)))
    print(f"8,760 periods tied by two tanks: {taken[1]:.0f} s; {taken[1] / taken[0]:.1f} x the time of 876")


def idaes(rows: int = 200) -> None:
    """The BTX plant of the tests, under Cauchy's loss. Set-up is compiling the model and the program for IPOPT."""
    import btx

    model = btx.initialise(btx.build())
    meters = btx.meters(model)
    sigma = np.array([meter.sigma for meter in meters.values()])
    truth = list(btx.true_readings(meters).values())
    readings = pd.DataFrame(np.random.default_rng(0).normal(truth, sigma, (rows, len(sigma))), columns=list(meters))

    def set_up(periods: int) -> float:
        """With a parameter, so that the periods are one program."""
        start = time.process_time()
        reconciler = pr.Reconciler(model, meters, parameters=[model.fs.exchanger.area])
        engine, compiled = reconciler._engine, time.process_time() - start
        route, read = (
            engine.minimiser("casadi", engine.parts[0]).solver.route,
            engine.periods(engine.table(readings[:periods]))[0],
        )
        problem = Window(engine.plant, engine.state(), read.readings[None], read.sigma[None]).problem(0)
        task = TaskMaker().make(problem, pr.estimators.Cauchy()._loss, cold_start(problem), warm=False)
        return compiled + seconds(lambda: route._prepare(Program(Layout(task)), options(warm=False)))

    one, fifty = (min(set_up(periods) for _ in range(3)) for periods in (1, 50))
    print(f"IDAES, set-up with a shared parameter: {one:.2f} s for one period; {fifty / one:.1f} x for 50")
    reconciler, columns = pr.Reconciler(model, meters), {tag: column.to_numpy() for tag, column in readings.items()}
    ways = {
        "a study's trials": partial(solve_trials, reconciler, columns, "cauchy"),
        "whole results": partial(reconciler.solve, readings, estimator="cauchy"),
        "whole results of least squares": partial(reconciler.solve, readings, estimator="wls"),
        "whole results, one call a row": lambda: [
            reconciler.solve(row, estimator="cauchy") for row in readings.to_dict("records")
        ],
        "the same under least squares": lambda: [
            reconciler.solve(row, estimator="wls") for row in readings.to_dict("records")
        ],
    }
    taken = {way: seconds(work) / rows for way, work in ways.items()}
    for meter in meters.values():
        if meter.measures.is_variable_type():
            meter.measures.unfix()
    model.sums = pyo.Constraint(
        ["a", "b"], rule=lambda m, name: sum(m.fs.mixer.component(name).mole_frac_comp[0, :]) == 1
    )
    peer = PyomoPeer(model, [meter.measures for meter in meters.values()], sigma)
    theirs = seconds(lambda: [peer.solve(row) for row in readings.to_numpy()[:50]]) / 50
    for way, ours in taken.items():
        print(f"IDAES, {way}: {1000 * ours:.1f} ms each; {theirs / ours:.1f} x Pyomo's rate")


def parameters() -> None:
    case, taken = pr.load_case(TESTS / "problems" / "kim-cstr.toml"), []
    meters = case.run(estimator="wls").meters
    for periods in (100, 1000):
        truth, sigma = (
            np.resize(meters[key].to_numpy(), (periods, len(case.meters))) for key in ("reconciled", "reading_sigma")
        )
        readings = pd.DataFrame(np.random.default_rng(0).normal(truth, sigma), columns=list(case.meters))
        taken.append(seconds(partial(case.run, data=readings)))
    print(f"parameters over 1,000 periods: {taken[1]:.1f} s; {taken[1] / taken[0]:.1f} x the time of 100")


def main() -> None:
    in_order = (trials, year, clean, faulty, gaps, stocks, assays, large, reading, tanks, idaes, parameters, fit)
    parts = {part.__name__: part for part in in_order}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"all by default: {' '.join(parts)}")
    parser.add_argument("--against", type=Path, metavar="CHECKOUT", help="another version of plantrec, for assays")
    chosen = parser.parse_args()
    if unknown := [name for name in chosen.parts if name not in parts]:
        parser.error(f"there is no part {unknown[0]}. Choose from {', '.join(parts)}.")
    if chosen.against and not (chosen.against / "plantrec").is_dir():
        parser.error(f"{chosen.against} holds no folder plantrec.")
    parts["assays"] = partial(assays, checkout=chosen.against)
    for name, part in parts.items():
        if name in chosen.parts or not chosen.parts:
            part()


if __name__ == "__main__":
    main()
