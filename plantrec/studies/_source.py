"""A description of a plant from which any process can build it. Pyomo models themselves do not travel."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TypeAlias

from plantrec._errors import InputError
from plantrec.cases._case import Case
from plantrec.cases._examples import example_path
from plantrec.measurements._files import read_text
from plantrec.reconciliation._reconciler import Reconciler

Builder: TypeAlias = Callable[[], Reconciler]
Plant: TypeAlias = str | os.PathLike[str] | Builder


@dataclass(frozen=True)
class _CaseText:
    """The text and not the path, since another machine may not have the file."""

    text: str

    def __call__(self) -> Reconciler:
        with TemporaryDirectory() as folder:
            path = Path(folder, "case.toml")
            path.write_bytes(self.text.encode())
            return Case(path)._reconciler


@dataclass(frozen=True, eq=False)
class Source:
    build: Builder
    reconciler: Reconciler
    case: Case | None = None


def open_plant(plant: Plant) -> Source:
    """From a case file, the name of a bundled example, or a function that makes a Reconciler."""
    if isinstance(plant, str | os.PathLike):
        path = Path(plant)
        if isinstance(plant, str) and plant == path.stem and not path.is_file():
            path = example_path(plant)
        case = Case(path)
        return Source(_CaseText(read_text(path)), case._reconciler, case)
    if hasattr(plant, "component_data_objects") or not callable(plant):
        raise InputError(
            "the plant must be a case file, an example's name, or a function that returns a Reconciler, "
            f"not a {type(plant).__name__}. Each worker builds its own."
        )
    if not isinstance(reconciler := plant(), Reconciler):
        raise InputError(f"the plant's function must return a Reconciler, not a {type(reconciler).__name__}.")
    return Source(plant, reconciler)
