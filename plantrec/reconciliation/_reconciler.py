"""The front door: a model and its meters, compiled once."""

from collections.abc import Iterable, Mapping
from typing import Any

from plantrec._errors import InputError, listing
from plantrec.estimators import Estimator, LeastSquares
from plantrec.measurements._meter import Meter
from plantrec.measurements._table import Table
from plantrec.model._leak import Leak
from plantrec.reconciliation._engine import Engine, Rows
from plantrec.reconciliation._solve import Options, solve_table
from plantrec.reconciliation.methods._catalogue import DEFAULT_ESTIMATOR, choose_method
from plantrec.reconciliation.methods._method import Method
from plantrec.reconciliation.results._result import Result
from plantrec.solvers._evolution import Evolution


class Reconciler:
    """Any Pyomo model with its meters, ready to be solved for any readings and estimator. The model is never changed.

    A fixed variable that has a meter or is among the `parameters` becomes free; every other one stays fixed, and
    like a mutable Param is read anew at each solve. `correlations` holds (meter, meter, coefficient), and `results`
    names expressions to report with their uncertainty. `leaks` names the balances that may lose material.

    Several threads may share one; their solves then take turns.
    """

    def __init__(
        self,
        model: Any,
        meters: Mapping[str, Meter],
        *,
        parameters: Iterable[Any] = (),
        correlations: Iterable[tuple[str, str, float]] = (),
        results: Mapping[str, Any] | None = None,
        leaks: Mapping[str, Leak] | None = None,
    ) -> None:
        self._engine = Engine(model, meters, parameters, correlations, results or {}, leaks or {})

    def solve(
        self,
        readings: Any = None,
        *,
        estimator: Estimator | Method | str = DEFAULT_ESTIMATOR,
        solver: str | Evolution = "auto",
        rows: Rows = "periods",
        starts: int = 1,
        profile: bool = False,
    ) -> Result:
        """Reconcile a DataFrame, a file, a list of those, or `Data`. An empty cell leaves its meter out of that row.

        Each row is its own steady state, or with `rows="replicates"` all rows read one. A period that cannot be
        solved is reported with its status and without values. Parameters are sought from this many `starts`, and
        with `profile` get profile-likelihood intervals too.
        """
        table = readings if isinstance(readings, Table) else self._engine.table(readings, rows)
        options = Options(method=choose_method(estimator), solver=solver, rows=rows, starts=starts, profile=profile)
        return solve_table(self._engine, table, options)


def reconcile(
    model: Any,
    meters: Mapping[str, Meter],
    readings: Any = None,
    *,
    estimator: Estimator | Method | str = DEFAULT_ESTIMATOR,
    solver: str | Evolution = "auto",
    rows: Rows = "periods",
    parameters: Iterable[Any] = (),
    correlations: Iterable[tuple[str, str, float]] = (),
    results: Mapping[str, Any] | None = None,
    leaks: Mapping[str, Leak] | None = None,
    starts: int = 1,
    profile: bool = False,
) -> Result:
    """Make a `Reconciler` and solve it once."""
    reconciler = Reconciler(
        model, meters, parameters=parameters, correlations=correlations, results=results, leaks=leaks
    )
    return reconciler.solve(readings, estimator=estimator, solver=solver, rows=rows, starts=starts, profile=profile)


def simulate(model: Any, *, solver: str | Evolution = "auto", results: Mapping[str, Any] | None = None) -> Result:
    """Solve a model whose fixed variables and equations determine all the rest."""
    return determined(reconcile(model, {}, estimator=LeastSquares(), solver=solver, results=results))


def determined(result: Result) -> Result:
    for period in result._record["periods"]:
        if free := [name for name, entry in period["variables"].items() if entry["class"] == "unobservable"]:
            raise InputError(f"the model is not fully specified: nothing determines {listing(free)}. Give more inputs.")
    return Result(result._record | {"simulation": True})
