"""A stream: the variables that its two ends share."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from pyomo.core import quicksum

from plantrec.maths import Expression


@dataclass(frozen=True, eq=False)
class Stream:
    """A flow from the node `source` to the node `target`; None is the world outside. Made by a Flowsheet."""

    name: str
    source: str | None
    target: str | None
    unit: str | None
    flow: Any  # a Pyomo variable


def total_flow(streams: Iterable[Stream]) -> Expression:
    """The sum of the streams' flows."""
    return quicksum(stream.flow for stream in streams)
