"""The kinds of node that a case file can name, and the keys that each takes."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

from pydantic import Field, FiniteFloat

from plantrec._errors import InputError, suggest
from plantrec.cases._names import Names
from plantrec.cases._schema import Entry, read_entry
from plantrec.flowsheets import MixingTank, Node, Splitter, Unit

Quantity = FiniteFloat | str  # a number, or a formula in the case's names


class NodeEntry(Entry):
    kind: str = "node"

    @abstractmethod
    def unit(self, names: Names) -> Unit: ...


class PlainEntry(NodeEntry):
    def unit(self, names: Names) -> Unit:
        return Node()


class MixingTankEntry(NodeEntry):
    def unit(self, names: Names) -> Unit:
        return MixingTank()


class SplitterEntry(NodeEntry):
    fractions: dict[str, Quantity] = Field(default_factory=dict)

    def unit(self, names: Names) -> Unit:
        return Splitter({outlet: names.formula(share) for outlet, share in self.fractions.items()})


_KINDS: dict[str, type[NodeEntry]] = {"node": PlainEntry, "mixing-tank": MixingTankEntry, "splitter": SplitterEntry}


def read_node(content: Any) -> NodeEntry:
    kind = str(content.get("kind", "node")) if isinstance(content, Mapping) else "node"
    if kind not in _KINDS:
        raise InputError(f'unknown kind "{kind}".{suggest(kind, _KINDS)}')
    return read_entry(_KINDS[kind], content)
