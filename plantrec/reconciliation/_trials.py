"""Many independent trials as arrays, without the records of a Result."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np

from plantrec._arrays import Flags, Floats
from plantrec.estimators import Estimator
from plantrec.measurements._table import Table
from plantrec.model._equations import State
from plantrec.reconciliation._engine import ONE_THREAD, Engine, Rows
from plantrec.reconciliation._findings import Failure
from plantrec.reconciliation._opaque import refuse_opaque
from plantrec.reconciliation._pipeline import Wanted
from plantrec.reconciliation._reconciler import Reconciler
from plantrec.reconciliation._run import Run, reconcile_run, refusals
from plantrec.reconciliation.methods._catalogue import choose_method
from plantrec.reconciliation.methods._method import Method
from plantrec.reconciliation.results._figures import Figures

_FAR = 6  # standard deviations from the median reading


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
    engine = reconciler._engine
    method = choose_method(estimator)
    first = next(iter(readings.values()))
    refuse_opaque(engine.equations)
    if first.ndim == 1 and not engine.parameters:
        return _solved(engine, Table([""] * len(first), readings), "periods", method, solver)
    each = []
    for trial in range(len(first)):
        table = Table([""] * first[trial].size, {tag: np.atleast_1d(column[trial]) for tag, column in readings.items()})
        each.append(_solved(engine, table, "periods" if first.ndim == 1 else "replicates", method, solver))
    return _joined(each)


def _joined(each: list[Trials]) -> Trials:
    names = [field.name for field in fields(Trials) if field.name not in ("variables", "meters")]
    arrays: dict[str, Any] = {name: np.concatenate([getattr(trials, name) for trials in each]) for name in names}
    return replace(each[0], **arrays)


@np.errstate(all="ignore")
def _solved(engine: Engine, table: Table, rows: Rows, method: Method, solver: str) -> Trials:
    periods, _ = engine.periods(table, rows, drop_spoiled=method._drops_spoiled_rows)
    equations = engine.equations
    layout = engine.layout
    with ONE_THREAD:
        state = engine.state(engine.trial_hours)
        run = Run(engine.plant, engine.parts, state, periods, method, partial(engine.minimiser, solver), Wanted.VALUES)
        found = reconcile_run(run, _refused(engine, state, periods.readings, periods.sigma)).findings
    figures = Figures(layout, found, periods, state, solver)
    meters = slice(len(layout.tags))
    places = np.append(layout.places, np.arange(equations.own, len(equations.unknowns)))
    value, sigma = (part[:, places] for part in figures.estimates)
    score = np.where(found.solved[:, None], found.score[:, meters], np.nan)
    names = layout.names + equations.names[equations.own :]
    return Trials(
        names, layout.tags, found.solved, value, sigma, figures.reconciled[0], score, found.flagged[:, meters]
    )


def _refused(engine: Engine, state: State, readings: Floats, sigma: Floats) -> dict[int, Failure]:
    """Asking the units costs more than a trial. If they take the first, they are asked only of those far from it."""
    if refusals(engine.plant, state, readings, np.arange(1)):
        return refusals(engine.plant, state, readings)
    if not engine.equations.inventory.requirements:
        return {}
    far = np.abs(readings - np.median(readings, axis=0)) > _FAR * sigma
    other_gaps = np.isnan(readings) != np.isnan(readings[0])
    return refusals(engine.plant, state, readings, np.flatnonzero((far | other_gaps).any(axis=1)))
