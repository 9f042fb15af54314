"""A description of a plant from which any process can build it. Pyomo models themselves do not travel."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from plantrec._errors import InputError
from plantrec.cases._case import Case
from plantrec.cases._content import Content
from plantrec.cases._examples import example_path
from plantrec.measurements._table import Table
from plantrec.reconciliation._engine import Rows
from plantrec.reconciliation._reconciler import Reconciler
from plantrec.reconciliation.tanks._mid_run import MidRun

Builder: TypeAlias = Callable[[], Reconciler]
Plant: TypeAlias = str | os.PathLike[str] | Case | Builder


@dataclass(frozen=True)
class _CaseContent:
    """The content and not the path, since another machine may not have the files."""

    content: Content

    def __call__(self) -> Reconciler:
        return Case(self.content)._reconciler


@dataclass(frozen=True, eq=False)
class Source:
    build: Builder
    reconciler: Reconciler
    case: Case | None = None
    table: Table | None = None  # in the place of the case's

    @property
    def readings(self) -> tuple[Table, Rows]:
        """The plant's own, from which a true state is taken."""
        rows = self.case._data.rows if self.case else "periods"
        return self.table or (self.case._table(None) if self.case else Table()), rows

    def for_trials(self) -> "Source":
        """With tanks, the plant as one period in mid-run."""
        if not self.reconciler._engine.plant.tanks:
            return self
        mid_run, table = MidRun.of(self.reconciler._engine, *self.readings)
        return Source(_InMidRun(self.build, mid_run), mid_run.applied_to(self.reconciler), self.case, table)


@dataclass(frozen=True)
class _InMidRun:
    build: Builder
    mid_run: MidRun

    def __call__(self) -> Reconciler:
        return self.mid_run.applied_to(self.build())


def open_plant(plant: Plant) -> Source:
    """From a case or its file, the name of a bundled example, or a function that makes a Reconciler."""
    if isinstance(plant, str | os.PathLike):
        path = Path(plant)
        if isinstance(plant, str) and plant == path.stem and not path.is_file():
            path = example_path(plant)
        plant = Case(path)
    if isinstance(plant, Case):
        return Source(_CaseContent(plant._content), plant._reconciler, plant)
    if hasattr(plant, "component_data_objects") or not callable(plant):
        raise InputError(
            "the plant must be a case file, an example's name, or a function that returns a Reconciler, "
            f"not a {type(plant).__name__}. Each worker builds its own."
        )
    if not isinstance(reconciler := plant(), Reconciler):
        raise InputError(f"the plant's function must return a Reconciler, not a {type(reconciler).__name__}.")
    return Source(plant, reconciler)
