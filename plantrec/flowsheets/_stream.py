"""A stream: the variables that its two ends share."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from pyomo.core import quicksum

from plantrec.maths import Expression


@dataclass(frozen=True, eq=False)
class Stream:
    """A flow from the node `source` to the node `target`; None is the world outside. Made by a Flowsheet.

    `components` holds the flow of each component that it carries, in the same unit. They add up to `flow`.
    """

    name: str
    source: str | None
    target: str | None
    unit: str | None
    flow: Any  # a Pyomo variable
    components: Mapping[str, Any] = field(default_factory=dict)


def total_flow(streams: Iterable[Stream], component: str | None = None) -> Expression:
    """The sum of the streams' flows, or of their flows of one component."""
    if component is None:
        return quicksum(stream.flow for stream in streams)
    return quicksum(stream.components.get(component, 0) for stream in streams)
