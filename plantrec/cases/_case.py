"""A case: a case file, loaded and ready to run."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from plantrec._errors import InputError, listing, located
from plantrec._workers import check_workers, spread
from plantrec.cases._builder import Plant
from plantrec.cases._content import Content, read_content
from plantrec.cases._extensions import Extensions, construct
from plantrec.cases._schema import DataEntry, read_entry, read_number
from plantrec.estimators import Estimator, LeastSquares
from plantrec.measurements._data import Data
from plantrec.measurements._meter import Meter
from plantrec.measurements._reading import files_of
from plantrec.measurements._table import Table
from plantrec.reconciliation._engine import Engine
from plantrec.reconciliation._job import Chunk, Outcome
from plantrec.reconciliation._reconciler import Reconciler, determined
from plantrec.reconciliation._solve import Options, solve_table
from plantrec.reconciliation.methods._catalogue import DEFAULT_ESTIMATOR, choose_method
from plantrec.reconciliation.methods._method import Method
from plantrec.reconciliation.results._plain import Record
from plantrec.reconciliation.results._result import Result
from plantrec.reconciliation.survey._survey import survey
from plantrec.solvers._evolution import Evolution
from plantrec.solvers._solver import route_by_name


class Case:
    """Made by `load_case`. `model` and `meters` are what a `Reconciler` takes."""

    def __init__(self, path: str | os.PathLike[str] | Content, *, allow_python: bool = False) -> None:
        self._content = path if isinstance(path, Content) else read_content(Path(path), allow_python=allow_python)
        self._path, content, self._extensions = (
            self._content.path,
            self._content.checked,
            Extensions(self._content.python),
        )
        with located(f"{self._path}, [data]"):
            self._data = read_entry(DataEntry, content.data)
            names = [self._data.file] if isinstance(self._data.file, str) else self._data.file or []
            files = [self._path.parent / name for name in names]
            self._own_data = Data(files, **self._data.model_dump(exclude={"file", "rows"}))
        with located(f"{self._path}, estimator"):
            self._estimator = read_estimator(content.estimator, self._extensions)
        with self._extensions.blaming():
            self._plant = Plant(self._content, self._extensions)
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
        self,
        *,
        data: Any = None,
        estimator: Estimator | str | None = None,
        solver: str | Evolution = "auto",
        starts: int = 1,
        profile: bool = False,
        workers: int = 1,
        progress: Callable[[int, int], None] | None = None,
    ) -> Result:
        """Reconcile the case's readings, or `data`: a file, a DataFrame, a list of those, or `Data` with its own
        settings. `estimator` replaces the case's.

        So many `workers`, each a process, share the periods that are taken alone; the result is the same. `progress`
        is called with the number of periods that are done, and with their total.
        """
        check_workers(workers, None)
        method = self._estimator if estimator is None else read_estimator(estimator, self._extensions)
        route_by_name(solver)  # so that a wrong name is not blamed on the file
        table = self._table(data)
        with located(str(self._path)):
            if not self.meters:
                raise InputError(
                    "has no [meters], so there is nothing to reconcile. To solve it as it is, simulate it."
                )
            elsewhere = partial(spread, _Worker(self._content, solver), workers=workers, scheduler=None)
            options = Options(
                method=method,
                solver=solver,
                rows=self._data.rows,
                starts=starts,
                profile=profile,
                progress=progress,
                workers=elsewhere if workers > 1 else None,
            )
            result = solve_table(self._reconciler._engine, table, options)
        return self._titled(result)

    def find(self, name: str) -> Any:
        """The Pyomo variable or expression that a name or a formula stands for in the case file."""
        return self._plant.names.formula(name, "asks for")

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
        table = self._table(()) if inputs or not self.meters else self._table(None)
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
        exists = all(path.exists() for path in files_of(self._own_data.source))
        table = self._table(None) if exists else Table()
        with located(str(self._path)):
            record = survey(self._reconciler._engine, table, self._data.rows)
        return record | {"title": self.title, "warnings": self._plant.warnings + record["warnings"]}

    def _files(self, data: Any = None) -> list[Path]:
        """All that a run reads."""
        return [*self._content.files, *files_of(self._own_data.source), *files_of(data)]

    def _table(self, data: Any) -> Table:
        if data is None:
            return self._reconciler._engine.table(self._own_data, self._data.rows, f"{self._path}, [data]")
        given = data if isinstance(data, Data) else replace(self._own_data, source=data)
        return self._reconciler._engine.table(given, self._data.rows)

    def _titled(self, result: Result) -> Result:
        record = result._summary
        audit = record["audit"] | {"case": list(self._content.files.values())}
        return Result(
            {"format": record["format"], "title": self.title}
            | record
            | {"warnings": self._plant.warnings + record["warnings"], "audit": audit},
            result._figures,
        )


@dataclass(eq=False)
class _Worker:
    """Does chunks of a case's run in another process, where it builds the case once."""

    content: Content
    solver: str | Evolution

    @cached_property
    def _engine(self) -> Engine:
        return Case(self.content)._reconciler._engine

    @np.errstate(all="ignore")
    def __call__(self, chunk: Chunk) -> Outcome:
        part = self._engine.parts[chunk.part]
        return chunk.reconciled(part, self._engine.minimiser(self.solver, part))


def load_case(path: str | os.PathLike[str], *, allow_python: bool = False) -> Case:
    """Read and check a case file, or a workbook of streams and meters. The data file is read when the case is run.

    A case that names Python files is refused unless `allow_python` is set, since they can do anything.
    """
    return Case(path, allow_python=allow_python)


def _is_open(result: Result) -> bool:
    return any(entry["class"] == "unobservable" for entry in result._record["periods"][0]["variables"].values())


def read_estimator(content: Any, extensions: Extensions) -> Method:
    """From a name, or a table with a name and constants. The user's own come first."""
    constants: dict[str, Any] = (
        dict(content) if isinstance(content, dict) else {"name": DEFAULT_ESTIMATOR if content is None else content}
    )
    if "name" not in constants:
        raise InputError(f'needs the key "name", beside {listing(constants) or "any constants"}.')
    if not isinstance(constants.get("efficiency", 0.5), float | int):
        raise InputError("efficiency must be a number between 0 and 1.")
    name, own = constants.pop("name"), extensions.of(Estimator)  # type: ignore[type-abstract]
    if not isinstance(name, str) or name not in own:
        return choose_method(name, **constants)
    efficiency = constants.pop("efficiency", None)
    with extensions.blaming():
        estimator = construct(own[name], constants, read_number)
        _ = estimator._loss  # so that a mistake in its formula shows here
        return choose_method(estimator if efficiency is None else estimator.tuned(efficiency))
