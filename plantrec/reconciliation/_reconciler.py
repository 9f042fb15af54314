"""The front door: a model and its meters, compiled once."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np

from plantrec._errors import InputError, listing, located
from plantrec._tags import stocks_of, tag_in, tags_of
from plantrec.estimators import Estimator, LeastSquares
from plantrec.measurements._correlation import correlate
from plantrec.measurements._data import Data
from plantrec.measurements._meter import Meter
from plantrec.measurements._periods import Period, make_periods
from plantrec.measurements._reading import read_table
from plantrec.measurements._table import Table, Wanted, omission
from plantrec.model._equations import Equations
from plantrec.model._inventory import Inventory, check_model
from plantrec.model._leak import Leak, leak_meters
from plantrec.model._like_units import check_equation_units, in_own_unit, is_difference
from plantrec.model._parameter import expand
from plantrec.model._stream_units import infer_units
from plantrec.reconciliation._chain._run import ChainedRun
from plantrec.reconciliation._chain._tanks import Tanks
from plantrec.reconciliation._opaque import refuse_opaque, run_opaque, without_statistics
from plantrec.reconciliation._plain import Record
from plantrec.reconciliation._provenance import add_times, audit_record, idaes_notes, plant_record, point_to_diagnostics
from plantrec.reconciliation._result import FORMAT, Result
from plantrec.reconciliation._run import run
from plantrec.reconciliation.methods._catalogue import DEFAULT_ESTIMATOR, choose_method
from plantrec.reconciliation.methods._method import Method
from plantrec.reconciliation.parameters._multistart import multistart
from plantrec.reconciliation.survey._survey import survey
from plantrec.solvers._auto import AutoSolver
from plantrec.solvers._evolution import Evolution
from plantrec.solvers._ipopt import Route
from plantrec.solvers._problem import Problem
from plantrec.solvers._solver import Solver, route_by_name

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
        self._given, self._units, self._meters = dict(meters), dict[str, str](), dict[str, Meter]()
        infer_units(tags := tags_of(check_model(model)), meters)
        tag_of = partial(tag_in, tags)
        for name, meter in meters.items():
            with located(f"meter {name}", joint=" "):
                self._meters[name], unit = in_own_unit(meter, tag_of)
            self._units |= {name: unit} if unit else {}
        self._differences = {name for name, meter in meters.items() if is_difference(meter, tag_of)}
        self._meters |= losses
        self._parameters = expand(parameters)
        with located("correlations"):
            exact = (tag for tag, meter in meters.items() if meter.exact)
            self._correlation = correlate(list(self._meters), exact, correlations)
        balances = dict(zip(losses, (leak.balance for leak in (leaks or {}).values()), strict=True))
        estimated = [parameter.variable for parameter in self._parameters]

        def compiled(more: dict[str, Meter]) -> Equations:
            return Equations(Inventory(model, self._meters | more, estimated, results or {}, balances))

        self._equations = compiled({})
        check_equation_units(self._equations.inventory)
        self._tanks = Tanks(stocks, self._equations, compiled) if (stocks := stocks_of(model)) else None
        self._templates: dict[Any, Any] = {}
        self._routes: dict[str | Evolution, Route] = {}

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
        table = readings if isinstance(readings, Table) else self._table(readings, rows)
        method = without_statistics(choose_method(estimator)) if self._equations.opaque else choose_method(estimator)
        once = self._tanks.once_each(table) if self._tanks else table
        periods, warnings = make_periods(self._meters, once, rows, drop_spoiled=method._drops_spoiled_rows)
        self._check_shared(len(periods), method, rows)
        self._check_search(starts, profile)
        record = self._run(table, periods, method, solver, starts, profile)
        if rows == "periods":
            add_times(record["periods"], table)
        if self._equations.inventory.is_idaes:
            warnings += self._idaes_notes
            point_to_diagnostics(record["periods"])
        dropped = periods[0].spoiled if method._drops_spoiled_rows else {}
        options = {"estimator": method._description, "solver": str(solver), "rows": rows} | dict(table.settings)
        options |= {"starts": starts, "profile": profile} if self._parameters else {}
        return Result(
            {"format": FORMAT, "estimator": method._description}
            | record
            | {
                "warnings": warnings + record["warnings"],
                "left_out": [*table.left_out, *(omission(None, "spoiled as a whole", labels=[row]) for row in dropped)],
                "plant": self._plant,
                "audit": audit_record(table, options),
            }
        )

    def _run(
        self, table: Table, periods: list[Period], method: Method, solver: str | Evolution, starts: int, profile: bool
    ) -> Record:
        if self._equations.opaque and str(solver).startswith("pyomo:") and not (self._tanks or starts > 1 or profile):
            return run_opaque(self._solver(solver).route, self._any_problem(periods), without_statistics(method))
        problem, profiler = self._problem(periods), self._solver(solver).local if profile else None
        if self._tanks:
            return ChainedRun(self._tanks, partial(self._solver, solver), problem, method, table).record(profiler)
        if starts == 1:
            return run(self._solver(solver), problem, method, profiler)
        problem, search, warnings = multistart(self._solver(solver).local, problem, method, starts)
        record = run(self._solver(solver), problem, method, profiler)
        return record | {"multistart": search, "warnings": warnings + record["warnings"]}

    def _check_search(self, starts: int, profile: bool) -> None:
        if isinstance(starts, bool) or not isinstance(starts, int) or starts < 1:
            raise InputError(f"starts must be a whole number from 1 up, not {starts!r}.")
        if (starts > 1 or profile) and not self._parameters:
            raise InputError(f"{'starts' if starts > 1 else 'profile'} applies to parameters, and there are none.")
        if starts > 1 and self._tanks:
            raise InputError("several starts cannot be tried on periods that tanks tie together.")

    @cached_property
    def _plant(self) -> Record:
        return plant_record(self._equations, self._given, self._units, self._tanks.names if self._tanks else [])

    @cached_property
    def _idaes_notes(self) -> list[str]:
        return idaes_notes(self._equations)

    def _check_shared(self, periods: int, method: Method, rows: Rows) -> None:
        """Of periods that parameters or tanks tie together."""
        biased = [tag for tag, meter in self._meters.items() if meter._offset]
        if (self._parameters or self._tanks) and periods > 1 and biased:
            raise InputError(
                f"the systematic error of {listing(biased)} would not average out over the periods that share the "
                f"{'parameters' if self._parameters else 'stocks'}. Make it a parameter with a prior of 0, and add "
                "that to what the meter measures."
            )
        if self._tanks and (rows == "replicates" or method._description["name"] == "uncertain-model"):
            what = "replicates read" if rows == "replicates" else "uncertain-model takes"
            raise InputError(
                f"{what} one steady state, so the stock of tank {listing(self._tanks.names)} cannot change."
            )

    def _solver(self, name: str | Evolution) -> Solver:
        """With its compiled programs, but nothing else from earlier calls, so that no answer depends on them."""
        if name not in self._routes:
            self._routes[name] = route_by_name(name)
        return AutoSolver(self._routes[name], self._templates) if name == "auto" else Solver(self._routes[name])

    def _table(self, readings: Any, rows: Rows = "periods", origin: str | None = None) -> Table:
        data, tanks = readings if isinstance(readings, Data) else Data(readings), self._tanks
        if data.average and tanks:
            tanks.check_averaging()
        stocks = tanks.stock_tags if tanks else ()
        wanted = Wanted(self._given, self._units, stocks, bool(tanks), rows == "replicates", self._differences)
        return replace(read_table(data, wanted, origin=origin), settings=data._settings)

    def _problem(self, periods: list[Period]) -> Problem:
        refuse_opaque(self._equations)
        return self._any_problem(periods)

    def _any_problem(self, periods: list[Period]) -> Problem:
        prior = np.array([parameter.prior for parameter in self._parameters], dtype=float)
        prior_sigma = np.array([parameter.prior_sigma or np.inf for parameter in self._parameters], dtype=float)
        return Problem(self._equations, self._equations.state(prior, prior_sigma), self._correlation, periods)

    def _survey(self, table: Table | None, rows: Rows) -> Record:
        """With a table, near its readings."""
        if table is not None and (table.columns or any(meter.value is not None for meter in self._meters.values())):
            periods = [period.centred() for period in make_periods(self._meters, table, rows)[0]]
        else:
            periods = [Period.single("1", np.full(len(self._meters), np.nan), *np.zeros((2, len(self._meters))))]
        problem = self._problem(periods)
        if self._tanks:  # as a period in mid-run, which opens with the last one's closing readings
            problem = self._tanks.by_themselves(problem, np.ones(len(periods), dtype=bool))
            hours = 1.0 if table is None or table.hours is None else table.hours[0]
            problem = replace(problem, state=self._tanks.lasting(problem.equations, problem.state, hours))
        return {"format": FORMAT} | survey(problem)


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
