"""Running a study from the command, with its progress on standard error."""

import sys
from pathlib import Path

import typer

from plantrec.cli._progress import shown
from plantrec.studies import StudyResult, load_study


def run_study(
    path: Path, folder: Path | None, workers: int | None, scheduler: str | None, *, allow_python: bool
) -> StudyResult:
    study, first = load_study(path, allow_python=allow_python), True
    with shown("trials") as show:

        def progress(done: int, total: int) -> None:
            nonlocal first
            if first and done and not sys.stderr.isatty():
                typer.echo(f"Resuming with {done:,} of {total:,} trials done.", err=True)
            first = False
            show(done, total)

        return study.run(workers=workers, scheduler=scheduler, folder=folder, progress=progress)
