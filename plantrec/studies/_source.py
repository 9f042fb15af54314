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
from plantrec.reconciliation._reconciler import Reconciler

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

    def __post_init__(self) -> None:
        if self.reconciler._tanks:
            raise InputError("tanks tie each period to the next, so the periods cannot be solved apart. Run the case.")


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
