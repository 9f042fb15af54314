"""A study's result in the terminal and in a folder."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import groupby
from pathlib import Path

from rich import box
from rich.console import RenderableType
from rich.table import Table
from rich.text import Text

from plantrec._errors import InputError
from plantrec.report._csv import as_text
from plantrec.report._save import as_json, replace_whole
from plantrec.report._words import Record, counted, figure, inert
from plantrec.studies import StudyResult


def study_summary(result: StudyResult) -> Iterator[RenderableType]:
    """A table for each scenario and size, with the methods side by side."""
    settings, rows = result._settings, list(result._score_rows())
    title = f"{settings['title']}: " if settings["title"] else ""
    trials = counted(settings["trials"], "simulated trial")
    yield Text(inert(f"{title}{trials} of each method, seed {settings['seed']}."), style="bold")
    if failures := sum(int((~cell.tally["solved"]).sum()) for cell in result._cells):
        yield Text(f"{counted(failures, 'solve')} failed. They count as finding and covering nothing.", style="yellow")
    for (scenario, size), group in groupby(rows, lambda row: (row["scenario"], row["size"])):
        yield _table(scenario if size is None else f"{scenario}, size {size:g}", list(group))
    rate = settings["false_alarms"]
    yield Text(f"± is one Monte Carlo standard error. matched_power is at {rate:g} false flags a trial.", style="dim")


def save_study(result: StudyResult, folder: Path) -> None:
    """The JSON, the tables as CSV, and those plots for which the study has something to show."""
    replace_whole(folder / "study.json", lambda file: file.write(as_json(result.to_dict()).encode() + b"\n"))
    plots = {"power": result.plot_power, "false-alarms": result.plot_false_alarms, "influence": result.plot_influence}
    try:
        for name in ("scores", "variables", "curves"):
            table = getattr(result, name).map(lambda cell: as_text(cell) if isinstance(cell, str) else cell)
            replace_whole(folder / f"{name}.csv", partial(table.to_csv, index=False))
        for name, plot in plots.items():
            with suppress(InputError):
                plot().savefig(folder / f"{name}.png", dpi=130)
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}.") from None


def _table(heading: str, rows: list[Record]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    table.add_column(Text(inert(heading)), overflow="fold")
    for method in dict.fromkeys(row["method"] for row in rows):
        table.add_column(Text(inert(method)), justify="right", overflow="fold")
    for score in dict.fromkeys(row["score"] for row in rows):
        cells = [row for row in rows if row["score"] == score]
        if any(cell["value"] is not None for cell in cells):
            table.add_row(score, *(_cell(cell["value"], cell["standard_error"]) for cell in cells))
    return table


def _cell(value: float | None, error: float | None) -> str:
    return f"{figure(value, error)} ± {figure(error, error)}" if error else figure(value)
