"""Running a study from the command, with its progress on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import typer

from plantrec.studies import StudyResult, load_study

_SECONDS_BETWEEN_LINES = 10


def run_study(
    path: Path, folder: Path | None, workers: int | None, scheduler: str | None, *, allow_python: bool
) -> StudyResult:
    study = load_study(path, allow_python=allow_python)
    with (_bar if sys.stderr.isatty() else _lines)() as progress:
        return study.run(workers=workers, scheduler=scheduler, folder=folder, progress=progress)


@contextmanager
def _bar() -> Iterator[Callable[[int, int], None]]:
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("Trials", total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


@contextmanager
def _lines() -> Iterator[Callable[[int, int], None]]:
    """For a log: a line now and then."""
    last: float | None = None

    def show(done: int, total: int) -> None:
        nonlocal last
        if last is None:
            last = time.monotonic()
            if done:
                typer.echo(f"Resuming with {done:,} of {total:,} trials done.", err=True)
        elif time.monotonic() - last > _SECONDS_BETWEEN_LINES:
            last = time.monotonic()
            typer.echo(f"{done:,} of {total:,} trials done.", err=True)

    yield show
