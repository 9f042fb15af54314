"""The result of a study, as tidy tables."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from plantrec.estimators import Estimator
from plantrec.reconciliation.results._plain import Record, number
from plantrec.studies._checks import check_known
from plantrec.studies._scores import Ranking, Score, scores
from plantrec.studies._tally import Tally

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_RATES = (0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.75, 1.0, 1.5, 2.0)
_KEYS = ["scenario", "size", "method"]
_COLUMNS = {
    "scores": [*_KEYS, "score", "value", "standard_error", "trials"],
    "variables": [*_KEYS, "variable", "truth", "mean", "standard_error", "rms_error", "coverage", "trials"],
    "curves": [*_KEYS, "avti", "power", "standard_error"],
}


@dataclass(frozen=True, eq=False)
class Cell:
    """All trials of one method, in one scenario at one size."""

    scenario: str
    size: float | None
    method: str
    tally: Tally

    @property
    def keys(self) -> Record:
        return {key: getattr(self, key) for key in _KEYS}


@dataclass(frozen=True, eq=False, repr=False)
class StudyResult:
    """Every table begins with the columns scenario, size and method. All figures come from simulated readings."""

    _settings: Record
    _cells: list[Cell]
    _variables: list[str]
    _estimators: dict[str, Estimator]

    @property
    def scores(self) -> "pd.DataFrame":
        """A row for each score: its value, its Monte Carlo standard error, and the trials that count towards it."""
        return _frame("scores", self._score_rows())

    @property
    def variables(self) -> "pd.DataFrame":
        """truth, the estimates' mean and its standard_error, rms_error, coverage, and the trials that gave a value."""
        return _frame("variables", self._variable_rows())

    @property
    def curves(self) -> "pd.DataFrame":
        """power, with its standard_error, against avti as each method's threshold moves."""
        return _frame("curves", self._curve_rows)

    def differences(self, baseline: str) -> "pd.DataFrame":
        """Like `scores`, less those of the method `baseline`. The standard errors are paired, draw by draw."""
        check_known([baseline], self._settings["methods"], "one of the study's methods")
        pairs = list(zip(self._cells, self._scores, strict=True))
        base = {(cell.scenario, cell.size): found for cell, found in pairs if cell.method == baseline}
        rows = (
            _row(cell, name, score - base[cell.scenario, cell.size][name])
            for cell, found in pairs
            for name, score in found.items()
            if cell.method != baseline
        )
        return _frame("scores", rows)

    def to_dict(self) -> dict[str, Any]:
        """The JSON that the command prints."""
        tables = {"scores": self._score_rows(), "variables": self._variable_rows(), "curves": self._curve_rows}
        settings = self._settings | {"methods": {key: dict(each) for key, each in self._settings["methods"].items()}}
        return settings | {name: [dict(row) for row in rows] for name, rows in tables.items()}

    def plot_power(self) -> "Figure":
        """Power against fault size, at the same false-alarm rate."""
        return _plots().power_against_size(self)  # type: ignore[no-any-return]

    def plot_false_alarms(self) -> "Figure":
        """Power against false flags a trial."""
        return _plots().power_against_alarms(self)  # type: ignore[no-any-return]

    def plot_influence(self) -> "Figure":
        """The influence function of each method that is a ρ-function."""
        return _plots().influence(self._estimators, self._settings["methods"])  # type: ignore[no-any-return]

    def __repr__(self) -> str:
        return f"<StudyResult: {self._settings['trials']:,} trials of {len(self._settings['methods'])} methods>"

    @cached_property
    def _scores(self) -> list[dict[str, Score]]:
        return [scores(cell.tally, self._settings["false_alarms"]) for cell in self._cells]

    def _score_rows(self) -> Iterator[Record]:
        for cell, found in zip(self._cells, self._scores, strict=True):
            yield from (_row(cell, name, score) for name, score in found.items())

    def _variable_rows(self) -> Iterator[Record]:
        for cell in self._cells:
            count, truth, error, square, covered, intervals = cell.tally["by_variable"].sum(axis=0)
            with np.errstate(all="ignore"):
                spread = np.sqrt(np.maximum(square / count - (error / count) ** 2, 0) / (count - 1))
                parts = truth / count, (truth + error) / count, spread, np.sqrt(square / count), covered / intervals
            for name, trials, *figures in zip(self._variables, count, *parts, strict=True):
                values = [name, *map(number, figures), int(trials)]
                yield cell.keys | dict(zip(_COLUMNS["variables"][len(_KEYS) :], values, strict=True))

    @cached_property
    def _curve_rows(self) -> list[Record]:
        rows, rates = [], [rate for rate in _RATES if rate * self._settings["trials"] >= 1]
        for cell in self._cells:
            if cell.tally["planted"].any():
                ranking = Ranking(cell.tally)
                points = {round(ranking.at(rate)[1].value, 9): ranking.power(rate) for rate in rates}
                rows += [
                    cell.keys | {"avti": avti, "power": power.value, "standard_error": number(power.standard_error)}
                    for avti, power in points.items()
                ]
        return rows


def _row(cell: Cell, name: str, score: Score) -> Record:
    figures = {"value": number(score.value), "standard_error": number(score.standard_error), "trials": score.trials}
    return cell.keys | {"score": name} | figures


def _frame(table: str, rows: Any) -> "pd.DataFrame":
    import pandas as pd

    frame, words = pd.DataFrame(list(rows), columns=_COLUMNS[table]), {"scenario", "method", "score", "variable"}
    return frame.astype({name: int if name == "trials" else float for name in frame if name not in words})


def _plots() -> Any:
    """The one import that goes upwards."""
    from plantrec.report import _study_plots

    return _study_plots
