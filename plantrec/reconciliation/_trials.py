"""Many independent trials as arrays, without the records of a Result."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from plantrec._arrays import Flags, Floats
from plantrec.estimators import Estimator
from plantrec.measurements._table import Table
from plantrec.reconciliation._method import Method
from plantrec.reconciliation._methods import choose_method
from plantrec.reconciliation._plain import Record
from plantrec.reconciliation._reconciler import Reconciler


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
        table = Table([""] * len(first), readings)
        records = reconciler.solve(table, estimator=method, solver=solver)._record["periods"]
    else:
        records = []
        for trial in range(len(first)):
            columns = {tag: np.atleast_1d(column[trial]) for tag, column in readings.items()}
            table = Table([""] * first[trial].size, columns)
            result = reconciler.solve(
                table, estimator=method, solver=solver, rows="periods" if first.ndim == 1 else "replicates"
            )
            period = result._record["periods"][0]
            records.append(period | {"variables": period["variables"] | result._record["parameters"]})
    return _gathered(records, method)


def _gathered(records: list[Record], method: Method) -> Trials:
    names = [name for name, entry in records[0]["variables"].items() if entry.get("class") != "fixed"]
    meters = [record["meters"] | {f"{node}.leak": leak for node, leak in record["leaks"].items()} for record in records]

    def of_variables(key: str) -> Floats:
        return np.array([[record["variables"][name][key] for name in names] for record in records], dtype=float)

    def of_meters(key: str) -> Floats:
        return np.array([[entry.get(key) for entry in row.values()] for row in meters], dtype=float)

    solved, score = (
        np.array([record["status"] == "converged" for record in records]),
        np.sqrt(of_meters("likelihood_ratio")),
    )
    if method._description["name"] == "bayes":
        score = of_meters("fault_probability")
    elif (rho := getattr(method, "estimator", None)) and not rho._loss.quadratic:
        score = 0 * score + np.abs(of_meters("reading") - of_meters("reconciled")) / of_meters("reading_sigma")
    score = np.where(solved[:, None], np.nan_to_num(score), np.nan)
    found = of_variables("value"), of_variables("sigma"), of_meters("reconciled"), score, of_meters("flagged") == 1
    return Trials(names, list(meters[0]), solved, *found)
