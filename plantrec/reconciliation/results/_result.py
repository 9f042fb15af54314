"""The result of a reconciliation or a simulation."""

import os
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from plantrec._errors import InputError, listing, suggest
from plantrec.reconciliation.results._figures import Figures
from plantrec.reconciliation.results._frames import frame, section_frame
from plantrec.reconciliation.results._records import each_record, period_faults, period_heads, period_records
from plantrec.reconciliation.results._warnings import period_warnings

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

FORMAT = 1


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Frozen, and free of Pyomo objects. The tables are indexed by name, and have a row for each name and period.

    What is not known is NaN or None, and that includes every value of a period that was not solved.
    """

    _summary: dict[str, Any]  # the JSON; but for its periods, if there are figures to make them from
    _figures: Figures | None = None

    @cached_property
    def _record(self) -> dict[str, Any]:
        """The whole JSON."""
        return self._summary if self._figures is None else self._summary | {"periods": period_records(self._figures)}

    @cached_property
    def _heads(self) -> list[dict[str, Any]]:
        """Each period's label, status, message, solver and global test."""
        heads: list[dict[str, Any]] = self._summary["periods"] if self._figures is None else period_heads(self._figures)
        return heads

    @property
    def _size(self) -> int:
        """How many values it holds."""
        variables = self._figures.layout.variables if self._figures else self._heads[0]["variables"]
        return len(self._heads) * len(variables)

    def _periods_to_encode(self) -> Iterator[dict[str, Any]]:
        """For orjson, with as much as can be encoded already."""
        return iter(self._summary["periods"]) if self._figures is None else each_record(self._figures, encoded=True)

    @property
    def converged(self) -> bool:
        """Whether every period was solved."""
        return all(period["status"] == "converged" for period in self._heads)

    @property
    def variables(self) -> "pd.DataFrame":
        """Variables and results: period, value, sigma, unit, class, at_bound."""
        return self._by_period("variables", "variable")

    @property
    def meters(self) -> "pd.DataFrame":
        """period, reading, reading_sigma, reconciled, sigma, z, suspect, fault_probability, and the other tests."""
        return self._by_period("meters", "meter")

    @property
    def faults(self) -> "pd.DataFrame":
        """Each period's suspects, the likeliest first: meters (several if they look alike), kind, probability, size."""
        each = period_faults(self._figures) if self._figures else [period["faults"] for period in self._heads]
        found = [(period["label"], fault) for period, faults in zip(self._heads, each, strict=True) for fault in faults]
        columns = ["meters", "kind", "probability", "size", "interval95"]
        return frame("period", [label for label, _ in found], deepcopy([fault for _, fault in found]), columns)

    @property
    def leaks(self) -> "pd.DataFrame":
        """For each node that may leak: period, suspect, fault_probability, and the loss as fault_size."""
        columns = ["period", "suspect", "fault_probability", "fault_size", "fault_sigma", "group", "flagged"]
        return self._by_period("leaks", "node", [*columns, "likelihood_ratio"])

    @property
    def history(self) -> "pd.DataFrame":
        """Faults over time, by their likeliest meter: meters, kind, began, ended, size, sigma."""
        found = deepcopy(self._summary["history"])
        columns = ["meters", "kind", "began", "ended", "size", "sigma"]
        return frame("meter", [entry["meters"][0] for entry in found], found, columns)

    @property
    def balances(self) -> "pd.DataFrame":
        """period, the imbalance before and after, and the nodal test's z."""
        return self._by_period("balances", "balance")

    @property
    def parameters(self) -> "pd.DataFrame":
        """value, sigma, unit, at_bound. If they were profiled, also the two intervals: interval95 and profile95."""
        entries = deepcopy(self._summary["parameters"])
        columns = ["value", "sigma", "unit", "at_bound"]
        if any("profile95" in entry for entry in entries.values()):
            columns += ["interval95", "profile95"]
        return frame("parameter", list(entries), list(entries.values()), columns)

    @property
    def parameter_correlations(self) -> "pd.DataFrame":
        """The correlation matrix of the estimates."""
        entries = self._summary["parameters"]
        return frame("parameter", list(entries), [entry["correlations"] for entry in entries.values()], list(entries))

    @property
    def periods(self) -> "pd.DataFrame":
        """status, message, solver, and each period's global test."""
        periods = self._heads
        rows = [{key: each[key] for key in ("status", "message", "solver")} | each["global_test"] for each in periods]
        return frame("period", [period["label"] for period in periods], rows)

    @property
    def left_out(self) -> "pd.DataFrame":
        """The readings that were not used, by meter (None for a whole row): first, last, count, reason, text, place."""
        found = self._summary.get("left_out", [])
        columns = ["first", "last", "count", "reason", "text", "place"]
        return frame("meter", [entry["meter"] for entry in found], found, columns)

    @property
    def global_test(self) -> dict[str, Any]:
        """statistic, dof, critical and passed, over all solved periods."""
        return dict(self._summary["global_test"])

    @property
    def warnings(self) -> list[str]:
        """What to know before trusting the numbers. A warning that only some periods have names them."""
        periods = self._heads
        labels: dict[str, list[str]] = {}
        each = period_warnings(self._figures) if self._figures else [period["warnings"] for period in periods]
        for period, texts in zip(periods, each, strict=True):
            for text in texts:
                labels.setdefault(text, []).append(period["label"])
        warnings = list(self._summary["warnings"])
        for text, found in labels.items():
            warnings.append(text if len(found) == len(periods) else f"Period {listing(found, most=5)}: {text}")
        return warnings

    def to_dict(self) -> dict[str, Any]:
        """The JSON that the command prints."""
        record = deepcopy(self._summary)
        return record if self._figures is None else record | {"periods": period_records(self._figures)}

    def load_into(self, model: Any, *, period: str | None = None) -> None:
        """Set the model's variables and estimated Params to the values of one period; by default the last solved.

        What is fixed stays fixed, at its new value. What has no value is left as it is.
        """
        from plantrec.reconciliation.results._loading import load_values

        load_values(model, self._solved(period)["variables"] | self._record["parameters"])

    def _solved(self, label: str | None) -> dict[str, Any]:
        solved: dict[str, dict[str, Any]] = {
            each["label"]: each for each in self._record["periods"] if each["status"] == "converged"
        }
        if not solved:
            raise InputError("no period was solved.")
        if label is not None and str(label) not in solved:
            raise InputError(f'there is no solved period "{label}".{suggest(str(label), solved)}')
        chosen = list(solved)[-1] if label is None else str(label)
        return solved[chosen]

    def save(self, path: str | os.PathLike[str]) -> None:
        """As a page, a workbook, CSV or JSON, by the name's ending. It is written whole or not at all."""
        _views().save(self, Path(path))

    def plot(self, *names: str, period: str | None = None) -> "Figure":
        """These meters or variables over the periods. With no names: the readings against the reconciled values, and
        the imbalances, of one period; by default the last that was solved."""
        figure: Figure = _views().plot(self._record, names, None if names else self._solved(period))
        return figure

    def _repr_html_(self) -> str:
        return str(_views().as_html(self._record))

    def __repr__(self) -> str:
        periods = self._heads
        solved = sum(period["status"] == "converged" for period in periods)
        return f"<Result: {solved} of {len(periods)} periods solved, {len(self.warnings)} warnings>"

    def _by_period(self, section: str, index: str, columns: list[str] | None = None) -> "pd.DataFrame":
        if self._figures and section != "leaks":
            return section_frame(self._figures, section, index)
        periods = self._record["periods"]
        rows = [{"period": period["label"]} | entry for period in periods for entry in period[section].values()]
        return frame(index, [name for period in periods for name in period[section]], rows, columns)


def _views() -> Any:
    """The one import that goes upwards."""
    from plantrec.report import _views

    return _views
