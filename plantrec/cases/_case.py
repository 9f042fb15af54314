"""A case: a case file, loaded and ready to run."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from plantrec._errors import InputError, listing, located
from plantrec.cases._builder import Plant
from plantrec.cases._schema import DataEntry, read_case_file, read_entry
from plantrec.estimators import Estimator, LeastSquares
from plantrec.measurements._files import read_cells
from plantrec.measurements._meter import Meter
from plantrec.measurements._table import Table, from_frame, tabulate
from plantrec.reconciliation._method import Method
from plantrec.reconciliation._methods import DEFAULT_ESTIMATOR, choose_method
from plantrec.reconciliation._plain import Record
from plantrec.reconciliation._reconciler import Reconciler, determined
from plantrec.reconciliation._result import Result
from plantrec.solvers._evolution import Evolution
from plantrec.solvers._solver import route_by_name


class Case:
    """Made by `load_case`. `model` and `meters` are what a `Reconciler` takes."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = Path(path)
        content = read_case_file(self._path)
        with located(f"{self._path}, [data]"):
            self._data = read_entry(DataEntry, content.data)
        with located(f"{self._path}, estimator"):
            self._estimator = _read_estimator(content.estimator)
        self._plant = Plant(self._path, content)
        self.title: str | None = content.title
        self.model: Any = self._plant.model
        self.meters: dict[str, Meter] = self._plant.meters
        with located(str(self._path)):
            self._reconciler = Reconciler(
                self.model,
                self.meters,
                parameters=self._plant.parameters,
                correlations=content.correlations,
                leaks=self._plant.leaks,
            )

    def run(
        self, *, data: Any = None, estimator: Estimator | str | None = None, solver: str | Evolution = "auto"
    ) -> Result:
        """Reconcile the case's readings, or `data`: a file or a DataFrame. `estimator` replaces the case's."""
        method = self._estimator if estimator is None else choose_method(estimator)
        route_by_name(solver)  # so that a wrong name is not blamed on the file
        table = self._table(data)
        with located(str(self._path)):
            if not self.meters:
                raise InputError(
                    "has no [meters], so there is nothing to reconcile. To solve it as it is, simulate it."
                )
            result = self._reconciler.solve(table, estimator=method, solver=solver, rows=self._data.rows)
        return self._titled(result)

    def simulate(self, *, solver: str | Evolution = "auto") -> Result:
        """Solve the model for the inputs under [simulate], with the parameters at their start values.

        Without that section the inputs are the exact meters and, if those are too few, the other meters' readings.
        """
        route_by_name(solver)
        exact = {name: meter for name, meter in self.meters.items() if meter.exact}
        with_values = {name: meter for name, meter in exact.items() if meter.value is not None}
        inputs = self._plant.inputs
        if inputs:
            replaced = {id(meter.measures) for meter in inputs.values()}
            inputs = {name: meter for name, meter in with_values.items() if id(meter.measures) not in replaced} | inputs
        table = Table() if inputs or not self.meters else self._table(None)
        with located(str(self._path)):
            result = self._solve_for(inputs or exact, table, solver)
            if not inputs and len(exact) < len(self.meters) and _is_open(result):
                result = self._solve_for(self.meters, table, solver)
                if result.global_test["dof"]:
                    raise InputError("has more meters than a simulation has inputs. List the inputs under [simulate].")
            return self._titled(determined(result))

    def _solve_for(self, inputs: dict[str, Meter], table: Table, solver: str | Evolution) -> Result:
        held = {id(meter.measures) for meter in inputs.values()}
        for parameter in self._plant.parameters:
            variable, name = parameter.variable, parameter.variable.index()
            value = parameter.prior if variable.value is None else variable.value
            if id(variable) not in held and value is not None:
                inputs = inputs | {name: Meter(variable, exact=True, value=value)}
        table = replace(table, warnings=())
        result = Reconciler(self.model, inputs).solve(
            table, estimator=LeastSquares(), solver=solver, rows=self._data.rows
        )
        for period in result._record["periods"]:
            for name in (parameter.variable.index() for parameter in self._plant.parameters):
                entry = period["variables"][name]
                if entry["class"] != "unobservable":  # that one stays, to be named as undetermined
                    del period["variables"][name]
                    result._record["parameters"].setdefault(
                        name, {key: entry[key] for key in ("value", "sigma", "unit", "at_bound")} | {"correlations": {}}
                    )
                    period["meters"].pop(name, None)
        return result

    def _survey(self) -> Record:
        exists = self._data.file is None or (self._path.parent / self._data.file).exists()
        table = self._table(None) if exists else Table()
        with located(str(self._path)):
            record = self._reconciler._survey(table, self._data.rows)
        return record | {"title": self.title, "warnings": self._plant.warnings + record["warnings"]}

    def _table(self, data: Any) -> Table:
        if data is None and self._data.file is None:
            return Table()
        if data is not None and not isinstance(data, str | os.PathLike):
            cells = from_frame(data)
            label = self._data.label if self._data.label in cells.headings else None
            return tabulate(cells, self.meters, label=label, decimal=self._data.decimal)
        path = self._path.parent / str(self._data.file) if data is None else Path(data)
        with located(f"{self._path}, [data] {path.name}" if data is None else str(path)):
            return tabulate(
                read_cells(path, self.meters), self.meters, label=self._data.label, decimal=self._data.decimal
            )

    def _titled(self, result: Result) -> Result:
        record = result._record
        return Result(
            {"format": record["format"], "title": self.title}
            | record
            | {"warnings": self._plant.warnings + record["warnings"]}
        )


def load_case(path: str | os.PathLike[str]) -> Case:
    """Read and check a case file. The data file is read when the case is run."""
    return Case(path)


def _is_open(result: Result) -> bool:
    return any(entry["class"] == "unobservable" for entry in result._record["periods"][0]["variables"].values())


def _read_estimator(content: str | dict[str, Any] | None) -> Method:
    if not isinstance(content, dict):
        return choose_method(DEFAULT_ESTIMATOR if content is None else content)
    constants = dict(content)
    if "name" not in constants:
        raise InputError(f'needs the key "name", beside {listing(constants) or "any constants"}.')
    if not isinstance(constants.get("efficiency", 0.5), float | int):
        raise InputError("efficiency must be a number between 0 and 1.")
    return choose_method(str(constants.pop("name")), **constants)
