"""Many independent trials as arrays, without the records of a Result."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from plantrec._arrays import Flags, Floats, Indices
from plantrec.estimators import Estimator
from plantrec.estimators._loss import Loss
from plantrec.measurements._periods import Period, period_arrays
from plantrec.measurements._table import Table
from plantrec.reconciliation._batched import BatchedRun, Rows, chunks, typical_batch
from plantrec.reconciliation._plain import Record
from plantrec.reconciliation._reconciler import Reconciler
from plantrec.reconciliation._record import reported
from plantrec.reconciliation._run import run_trials
from plantrec.reconciliation.methods._catalogue import choose_method
from plantrec.reconciliation.methods._method import Method
from plantrec.reconciliation.methods._robust import Robust
from plantrec.solvers._auto import AutoSolver


@dataclass(frozen=True, eq=False)
class Trials:
    """A row for each trial. All is NaN, and nothing is flagged, in one that was not solved.

    `meters` ends with "node.leak" for each leak. `flagged` follows the estimator's own rule, and `score` is what that
    rule thresholds: the fault probability (bayes), the error in sigmas (a robust ρ), or else the measurement test.
    It is 0 for a meter that nothing checks.
    """

    variables: list[str]
    meters: list[str]
    solved: Flags
    value: Floats
    sigma: Floats
    reconciled: Floats
    score: Floats
    flagged: Flags


def solve_trials(
    reconciler: Reconciler, readings: Mapping[str, Floats], estimator: Estimator | Method | str, solver: str = "auto"
) -> Trials:
    """Each meter's readings are (trials,), or (trials, replicates). Parameters are estimated anew in each trial."""
    method, first = choose_method(estimator), next(iter(readings.values()))
    if first.ndim == 1 and not reconciler._parameters:
        return _rows(reconciler, Table([""] * len(first), readings), method, solver)
    records = []
    for trial in range(len(first)):
        table = Table([""] * first[trial].size, {tag: np.atleast_1d(column[trial]) for tag, column in readings.items()})
        result = reconciler.solve(
            table, estimator=method, solver=solver, rows="periods" if first.ndim == 1 else "replicates"
        )
        period = result._record["periods"][0]
        records.append(period | {"variables": period["variables"] | result._record["parameters"]})
    return _gathered(records, method)


@np.errstate(all="ignore")  # a row that overflows is not finished, and goes to IPOPT
def _rows(reconciler: Reconciler, table: Table, method: Method, solver: str) -> Trials:
    arrays, equations = period_arrays(reconciler._meters, table), reconciler._equations
    places, count, meters = list(reported(equations)), len(table.labels), len(equations.meters)
    names, unknowns = [tag.name for tag in reported(equations).values()], len(equations.unknowns)
    blanks = (np.full((count, width), np.nan) for width in (len(places), len(places), meters, meters))
    value, sigma, reconciled, score = blanks
    trials = Trials(
        names,
        list(reconciler._meters),
        np.zeros(count, dtype=bool),
        value,
        sigma,
        reconciled,
        score,
        np.zeros((count, meters), dtype=bool),
    )
    if solver == "auto" and isinstance(method, Robust):
        for rows, used, found in _batches(reconciler, arrays, method.estimator._loss):
            rows, done = rows[found.finished], found.finished
            trials.solved[rows], value[rows], sigma[rows] = (
                True,
                found.values[done][:, places],
                found.sigma[done][:, places],
            )
            reconciled[rows], score[rows] = found.values[done, unknowns : unknowns + meters], 0
            score[np.ix_(rows, used)], trials.flagged[np.ix_(rows, used)] = found.score[done], found.flagged[done]
    if len(rest := np.flatnonzero(~trials.solved)):
        problem = reconciler._problem([Period.single("", *(part[row] for part in arrays)) for row in rest])
        slow = _gathered(run_trials(reconciler._solver(solver), problem, method), method)
        for field in ("solved", "value", "sigma", "reconciled", "score", "flagged"):
            getattr(trials, field)[rest] = getattr(slow, field)
    return trials


def _batches(
    reconciler: Reconciler, arrays: tuple[Floats, Floats, Floats], loss: Loss
) -> Iterator[tuple[Indices, Flags, Rows]]:
    """The rows that can be solved together."""
    solver = reconciler._solver("auto")
    if not (isinstance(solver, AutoSolver) and (found := typical_batch(solver, reconciler._problem([]), *arrays))):
        return
    batch, _, rows = found
    for chunk in chunks(rows, batch):
        readings, sigma = (part[np.ix_(chunk, batch.used)] for part in arrays[:2])
        yield chunk, batch.used, BatchedRun(batch, readings, sigma, np.tile(batch.point, (len(chunk), 1))).solve(loss)


def _gathered(records: list[Record], method: Method) -> Trials:
    names = [name for name, entry in records[0]["variables"].items() if entry.get("class") != "fixed"]
    meters = [record["meters"] | {f"{node}.leak": leak for node, leak in record["leaks"].items()} for record in records]

    def of_variables(key: str) -> Floats:
        return np.array([[record["variables"][name][key] for name in names] for record in records], dtype=float)

    def of_meters(key: str) -> Floats:
        return np.array([[entry.get(key) for entry in row.values()] for row in meters], dtype=float)

    solved, score = (
        np.array([record["status"] == "converged" for record in records]),
        np.where(np.isnan(z := of_meters("z")), np.sqrt(of_meters("likelihood_ratio")), z),
    )
    if method._description["name"] == "bayes":
        score = of_meters("fault_probability")
    elif isinstance(method, Robust) and not method.estimator._loss.quadratic:
        score = 0 * score + np.abs(of_meters("reading") - of_meters("reconciled")) / of_meters("reading_sigma")
    score = np.where(solved[:, None], np.nan_to_num(score), np.nan)
    found = of_variables("value"), of_variables("sigma"), of_meters("reconciled"), score, of_meters("flagged") == 1
    return Trials(names, list(meters[0]), solved, *found)
