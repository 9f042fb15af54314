"""Progress on standard error: a bar on a terminal, and a line now and then in a log. Short work shows nothing."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import typer

_SECONDS_BEFORE_A_BAR = 1
_SECONDS_BETWEEN_LINES = 10


@contextmanager
def shown(things: str) -> Iterator[Callable[[int, int], None]]:
    """Gives what to call with the number of these things that are done, and their total."""
    last, bar = time.monotonic(), None
    with ExitStack() as bars:

        def show(done: int, total: int) -> None:
            nonlocal last, bar
            waited = time.monotonic() - last
            if not sys.stderr.isatty():
                if waited > _SECONDS_BETWEEN_LINES:
                    last = time.monotonic()
                    typer.echo(f"{done:,} of {total:,} {things} done.", err=True)
            elif waited > _SECONDS_BEFORE_A_BAR:
                bar = bar or bars.enter_context(_bar(things))
                bar.update(bar.task_ids[0], completed=done, total=total)

        yield show


def _bar(things: str) -> Any:
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    bar = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    bar.add_task(things.capitalize(), total=None)
    return bar
