"""The front door: a model and its meters, compiled once."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal

import numpy as np

from plantrec._errors import InputError, listing, located
from plantrec.estimators import Estimator, LeastSquares
from plantrec.measurements._correlation import correlate
from plantrec.measurements._meter import Meter
from plantrec.measurements._periods import Period, make_periods
from plantrec.measurements._table import Table, from_frame, tabulate
from plantrec.reconciliation._leak import Leak, leak_meters
from plantrec.reconciliation._like_units import check_equation_units, check_meter_unit
from plantrec.reconciliation._linear import forget_fit
from plantrec.reconciliation._method import Method
from plantrec.reconciliation._methods import DEFAULT_ESTIMATOR, choose_method
from plantrec.reconciliation._parameter import expand
from plantrec.reconciliation._plain import Record
from plantrec.reconciliation._result import Result
from plantrec.reconciliation._run import run
from plantrec.reconciliation._survey import survey
from plantrec.solvers._auto import AutoSolver
from plantrec.solvers._equations import Equations
from plantrec.solvers._evolution import Evolution
from plantrec.solvers._inventory import Inventory
from plantrec.solvers._ipopt import Route
from plantrec.solvers._problem import Problem
from plantrec.solvers._solver import Solver, route_by_name

FORMAT = 1

Rows = Literal["periods", "replicates"]


class Reconciler:
    """Any Pyomo model with its meters, ready to be solved for any readings and estimator. The model is never changed.

    A fixed variable that has a meter or is among the `parameters` becomes free; every other one stays fixed, and
    like a mutable Param is read anew at each solve. `correlations` holds (meter, meter, coefficient), and `results`
    names expressions to report with their uncertainty. `leaks` names the balances that may lose material.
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
        if not isinstance(meters, Mapping):
            raise InputError("meters must be a dict from each tag to its Meter.")
        for name, meter in meters.items():
            if not (isinstance(name, str) and isinstance(meter, Meter)):
                raise InputError(f"meters must map a text tag to a Meter, not {name!r} to {type(meter).__name__}.")
        losses = leak_meters(leaks or {})
        if taken := losses.keys() & meters.keys():
            raise InputError(f"{listing(taken)} names both a meter and a leak.")
        self._meters = meters = {**meters, **losses}
        self._parameters = expand(parameters)
        with located("correlations"):
            self._correlation = correlate(list(meters), (tag for tag in meters if meters[tag].exact), correlations)
        balances = dict(zip(losses, (leak.balance for leak in (leaks or {}).values()), strict=True))
        inventory = Inventory(
            model, meters, [parameter.variable for parameter in self._parameters], results or {}, balances
        )
        for name, meter in meters.items():
            with located(f"meter {name}", joint=" "):
                check_meter_unit(meter, inventory.tag)
        check_equation_units(inventory)
        self._equations = Equations(inventory)
        self._routes: dict[str | Evolution, Route] = {}

    def solve(
        self,
        readings: Any = None,
        *,
        estimator: Estimator | Method | str = DEFAULT_ESTIMATOR,
        solver: str | Evolution = "auto",
        rows: Rows = "periods",
    ) -> Result:
        """Reconcile a DataFrame with a column for each meter. An empty cell leaves its meter out of that row.

        Each row is its own steady state, or with `rows="replicates"` all rows read one. A period that cannot be
        solved is reported with its status and without values.
        """
        table = readings if isinstance(readings, Table) else self._table(readings)
        method = choose_method(estimator)
        periods, warnings = make_periods(self._meters, table, rows, drop_spoiled=method._drops_spoiled_rows)
        if self._parameters and len(periods) > 1 and (biased := [tag for tag, m in self._meters.items() if m._offset]):
            raise InputError(
                f"the systematic error of {listing(biased)} would not average out over the periods that share the "
                "parameters. Make it a parameter with a prior of 0, and add that to what the meter measures."
            )
        record = run(self._solver(solver), self._problem(periods), method)
        head = {"format": FORMAT, "estimator": method._description}
        return Result(head | record | {"warnings": warnings + record["warnings"]})

    def _solver(self, name: str | Evolution) -> Solver:
        """With its compiled programs, but nothing else from earlier calls, so that no answer depends on them."""
        if name not in self._routes:
            self._routes[name] = route_by_name(name)
        forget_fit(self._equations)
        return (AutoSolver if name == "auto" else Solver)(self._routes[name])

    def _table(self, readings: Any) -> Table:
        return Table() if readings is None else tabulate(from_frame(readings), self._meters)

    def _problem(self, periods: list[Period]) -> Problem:
        prior = np.array([parameter.prior for parameter in self._parameters], dtype=float)
        prior_sigma = np.array([parameter.prior_sigma or np.inf for parameter in self._parameters], dtype=float)
        return Problem(self._equations, self._equations.state(prior, prior_sigma), self._correlation, periods)

    def _survey(self, table: Table | None, rows: Rows) -> Record:
        """With a table, near its readings."""
        if table is not None and (table.columns or any(meter.value is not None for meter in self._meters.values())):
            periods = [period.centred() for period in make_periods(self._meters, table, rows)[0]]
        else:
            periods = [Period.single("1", np.full(len(self._meters), np.nan), *np.zeros((2, len(self._meters))))]
        return {"format": FORMAT} | survey(self._problem(periods))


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
) -> Result:
    """Make a `Reconciler` and solve it once."""
    reconciler = Reconciler(
        model, meters, parameters=parameters, correlations=correlations, results=results, leaks=leaks
    )
    return reconciler.solve(readings, estimator=estimator, solver=solver, rows=rows)


def simulate(model: Any, *, solver: str | Evolution = "auto", results: Mapping[str, Any] | None = None) -> Result:
    """Solve a model whose fixed variables and equations determine all the rest."""
    return determined(reconcile(model, {}, estimator=LeastSquares(), solver=solver, results=results))


def determined(result: Result) -> Result:
    for period in result._record["periods"]:
        if free := [name for name, entry in period["variables"].items() if entry["class"] == "unobservable"]:
            raise InputError(f"the model is not fully specified: nothing determines {listing(free)}. Give more inputs.")
    return result
