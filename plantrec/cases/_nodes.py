"""The kinds of node that a case file can name, and the keys that each takes."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

from pydantic import Field, FiniteFloat
from pyomo.core import Constraint

from plantrec._errors import InputError, listing, suggest
from plantrec.cases._names import Names
from plantrec.cases._schema import Entry, read_entry
from plantrec.flowsheets import Column, MixingTank, Node, PlugFlow, Scheduled, Splitter, StirredTank, Tank, Unit
from plantrec.kinetics import Nylon6
from plantrec.measurements._meter import Meter
from plantrec.reconciliation._leak import Leak

Quantity = FiniteFloat | str  # a number, or a formula in the case's names

_KINETICS = {"nylon6": Nylon6}


class NodeEntry(Entry):
    kind: str = "node"
    leak: FiniteFloat | None = None
    leak_prior: float | None = None

    @abstractmethod
    def unit(self, names: Names) -> Unit: ...

    def leaks(self, node: str, block: Any) -> dict[str, Leak]:
        if self.leak is None:
            if self.leak_prior is not None:
                raise InputError("has a leak_prior but no leak, the typical size of one.")
            return {}
        if len(list(block.component_data_objects(Constraint))) > 1:
            raise InputError("only a node whose one equation is its total balance can have a leak.")
        return {node: Leak(block.mass_balance, size=self.leak, prior=self.leak_prior)}

    def meters(self, node: str, block: Any) -> dict[str, Meter]:
        """The meters that the entry itself brings."""
        return {}


class PlainEntry(NodeEntry):
    def unit(self, names: Names) -> Unit:
        return Node()


class MixingTankEntry(NodeEntry):
    def unit(self, names: Names) -> Unit:
        return MixingTank()


class SplitterEntry(NodeEntry):
    fractions: dict[str, Quantity] = Field(default_factory=dict)

    def unit(self, names: Names) -> Unit:
        return Splitter(_formulas(names, self.fractions))


class TankEntry(NodeEntry):
    stock_unit: str | None = Field(None, alias="unit")
    capacity: float = math.inf
    per_level: Quantity | None = None
    level_unit: str | None = None

    def unit(self, names: Names) -> Unit:
        per_level = None if self.per_level is None else names.formula(self.per_level)
        return Tank(unit=self.stock_unit, capacity=self.capacity, per_level=per_level, level_unit=self.level_unit)


class ScheduledEntry(NodeEntry):
    hours: dict[str, FiniteFloat | str]
    share_sigma: FiniteFloat | dict[str, FiniteFloat]
    period: FiniteFloat = 24.0

    def unit(self, names: Names) -> Unit:
        return Scheduled(self.period)

    def meters(self, node: str, block: Any) -> dict[str, Meter]:
        branches, sigma = list(block.share), self.share_sigma
        sigmas = sigma if isinstance(sigma, dict) else dict.fromkeys(branches, sigma)
        for key, table in (("hours", self.hours), ("share_sigma", sigmas)):
            for branch in table:
                if branch not in branches:
                    raise InputError(f'{key} names "{branch}", which is not an outlet.{suggest(branch, branches)}')
            if missing := [branch for branch in branches if branch not in table]:
                raise InputError(f"{key} lacks the branch {listing(missing)}.")
        if min(sigmas.values()) <= 0:
            raise InputError(f"share_sigma must be above 0, not {min(sigmas.values()):g}.")
        meters = {}
        for branch, hours in self.hours.items():
            tag, value = (hours, None) if isinstance(hours, str) else (f"{node}.hours.{branch}", hours)
            if tag in meters:
                raise InputError(f'two branches take their hours from the column "{tag}".')
            meters[tag] = Meter(block.hours[branch], sigma=sigmas[branch] * self.period, value=value)
        numbers = [hours if isinstance(hours, float) else float("nan") for hours in self.hours.values()]
        if message := Scheduled(self.period)._check_hours(*numbers):
            raise InputError(message)
        return meters


class ReactorEntry(NodeEntry):
    kinetics: str
    constants: dict[str, dict[str, Quantity]] = Field(default_factory=dict)
    holdup: Quantity | None = None
    residence_time: Quantity | None = None

    def _common(self, names: Names) -> dict[str, Any]:
        kinetics = kinetics_by_name(self.kinetics)
        for reaction, constants in self.constants.items():
            kinetics = kinetics.changed(reaction, **_formulas(names, constants))
        return {"kinetics": kinetics} | _formulas(names, {"holdup": self.holdup, "residence_time": self.residence_time})


class StirredTankEntry(ReactorEntry):
    temperature: Quantity

    def unit(self, names: Names) -> Unit:
        return StirredTank(temperature=names.formula(self.temperature), **self._common(names))


class PlugFlowEntry(ReactorEntry):
    temperatures: list[Quantity]
    elements: int = PlugFlow.elements

    def _common(self, names: Names) -> dict[str, Any]:
        profile = [names.formula(temperature) for temperature in self.temperatures]
        return super()._common(names) | {"temperatures": profile, "elements": self.elements}

    def unit(self, names: Names) -> Unit:
        return PlugFlow(**self._common(names))


class ColumnEntry(PlugFlowEntry):
    vapour: str
    elements: int = Column.elements
    top_share: Quantity
    volatility: dict[str, Quantity] = Field(default_factory=dict)

    def unit(self, names: Names) -> Unit:
        share, volatility = names.formula(self.top_share), _formulas(names, self.volatility)
        return Column(vapour=self.vapour, top_share=share, volatility=volatility, **self._common(names))


_KINDS: dict[str, type[NodeEntry]] = {
    "node": PlainEntry,
    "mixing-tank": MixingTankEntry,
    "splitter": SplitterEntry,
    "tank": TankEntry,
    "scheduled": ScheduledEntry,
    "stirred-tank": StirredTankEntry,
    "plug-flow": PlugFlowEntry,
    "column": ColumnEntry,
}


def read_node(content: Any) -> NodeEntry:
    kind = str(content.get("kind", "node")) if isinstance(content, Mapping) else "node"
    if kind not in _KINDS:
        raise InputError(f'unknown kind "{kind}".{suggest(kind, _KINDS)}')
    return read_entry(_KINDS[kind], content)


def kinetics_by_name(name: str) -> Nylon6:
    if name not in _KINETICS:
        raise InputError(f'there are no kinetics called "{name}".{suggest(name, _KINETICS)}')
    return _KINETICS[name]()


def _formulas(names: Names, table: Mapping[str, float | str | None]) -> dict[str, Any]:
    return {key: names.formula(value) for key, value in table.items() if value is not None}
