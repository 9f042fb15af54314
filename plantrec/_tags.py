"""What a flowsheet tells the floors above about its components, carried on the Pyomo model as suffixes."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.core import Suffix

_TAGS = "plantrec_tags"
_STARTS = "plantrec_starts"


@dataclass(frozen=True)
class Tag:
    """The plant's name for a variable, result or equation."""

    name: str
    unit: str | None = None
    balance: bool = True  # False for an equation that only defines a quantity, and so gets no nodal test


def tag(component: Any, value: Tag) -> None:
    _suffix(component.model(), _TAGS)[component] = value


def start_from(variable: Any, expression: Any) -> None:
    """Start `variable` from `expression`, worked out in each period from the readings and from earlier starts."""
    _suffix(variable.model(), _STARTS)[variable] = expression


def tags_of(model: Any) -> Any:
    """Component → Tag."""
    return ComponentMap(_entries(model, _TAGS))


def starts_of(model: Any) -> list[tuple[Any, Any]]:
    """(variable, expression), in the order given."""
    return list(_entries(model, _STARTS))


def _suffix(model: Any, name: str) -> Any:
    if model.component(name) is None:
        model.add_component(name, Suffix(direction=Suffix.LOCAL, datatype=None))
    return model.component(name)


def _entries(model: Any, name: str) -> Iterator[tuple[Any, Any]]:
    for suffix in model.component_objects(Suffix, descend_into=True):
        if suffix.local_name == name:
            yield from suffix.items()
