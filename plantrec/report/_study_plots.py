"""A study's plots. They are plain Figures, which need no display and leave pyplot's state alone."""

import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from plantrec._errors import InputError
from plantrec.estimators import Estimator
from plantrec.measurements._meter import INTERVAL95

if TYPE_CHECKING:
    from plantrec.studies._result import StudyResult

_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]  # safe for colour blindness
_MARKERS, _DASHES = "os^DvP", ["-", "--", "-.", ":"]
_ACROSS, _MOST_PANELS = 3, 24


def power_against_size(result: "StudyResult") -> Figure:
    rows = result.scores.query("score == 'matched_power'").dropna(subset=["size", "value"])
    if rows.empty:
        raise InputError("no scenario has faults of a fixed size. Give one some sizes.")
    swept = rows[rows.groupby("scenario")["size"].transform("nunique") > 1]
    groups = list((rows if swept.empty else swept).groupby("scenario", sort=False))
    figure, panels = _panels([name for name, _ in groups])
    for axes, (_, group) in zip(panels, groups, strict=False):
        _curves(axes, group.rename(columns={"value": "power"}), "size", result)
        axes.set_xlabel("fault size")
    return _finished(figure, f"Power at {result._settings['false_alarms']:g} false flags a trial", result)


def power_against_alarms(result: "StudyResult") -> Figure:
    groups = list(result.curves.groupby(["scenario", "size"], sort=False, dropna=False))
    if not groups:
        raise InputError("no scenario has faults, so there is no power to plot.")
    figure, panels = _panels([name if math.isnan(size) else f"{name}, size {size:g}" for (name, size), _ in groups])
    for axes, (_, group) in zip(panels, groups, strict=False):
        _curves(axes, group, "avti", result)
        axes.set_xscale("log" if (group["avti"] > 0).any() else "linear")
        axes.set_xlabel("false flags a trial (AVTI)")
    return _finished(figure, "Power against false alarms", result)


def influence(estimators: Mapping[str, Estimator], methods: Iterable[str]) -> Figure:
    if not estimators:
        raise InputError("no method is a ρ-function, so there is no influence function to plot.")
    figure, errors = Figure(figsize=(7, 4), layout="constrained"), np.linspace(-10, 10, 801)
    axes, highest = figure.subplots(), 2.0
    for index, label in enumerate(methods):
        if estimator := estimators.get(label):
            pull = estimator.psi(errors)
            axes.plot(errors, pull, label=_plain(label), **_style(index))
            highest = max(highest, 0 if estimator._loss.quadratic else pull.max())
    axes.set(xlabel="error, in sigmas", ylabel="influence ψ", ylim=(-1.3 * highest, 1.3 * highest))
    axes.set_title("How hard an error pulls on the answer")
    axes.grid(alpha=0.25)
    figure.legend(loc="outside right center", frameon=False)
    return figure


def _panels(titles: list[str]) -> tuple[Figure, list[Any]]:
    titles = titles[:_MOST_PANELS]
    across = 2 if len(titles) == 4 else min(len(titles), _ACROSS)
    down = math.ceil(len(titles) / across)
    figure = Figure(figsize=(max(4 * across, 6.5), 3 * down + 1.2), layout="constrained")
    return figure, [figure.add_subplot(down, across, i + 1, title=_plain(title)) for i, title in enumerate(titles)]


def _curves(axes: Any, rows: Any, across: str, result: "StudyResult") -> None:
    for index, label in enumerate(result._settings["methods"]):
        line, style = rows[rows["method"] == label].sort_values(across), _style(index)
        marker, half = _MARKERS[index % len(_MARKERS)], INTERVAL95 * line["standard_error"]
        axes.plot(line[across], line["power"], label=_plain(label), marker=marker, markersize=4, **style)
        axes.fill_between(line[across], line["power"] - half, line["power"] + half, fc=style["color"], alpha=0.12)
    axes.set(ylim=(-0.02, 1.02), ylabel="share of faults found")
    axes.grid(alpha=0.25)


def _finished(figure: Figure, title: str, result: "StudyResult") -> Figure:
    figure.suptitle(f"{title}\n{result._settings['trials']:,} simulated trials, with 95 % bands")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure


def _style(index: int) -> dict[str, Any]:
    """A method looks the same in every plot."""
    return {"color": _COLOURS[index % len(_COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}


def _plain(text: str) -> str:
    """A dollar sign would start a formula."""
    return text.replace("$", r"\$")
