"""Lone periods, taken side by side where they can be. A row that a stack declines is taken again by itself.

The same work is done on both, so the stack only chooses the linear algebra.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from plantrec._arrays import Indices
from plantrec.diagnosis.faults._beliefs import Beliefs
from plantrec.reconciliation._findings import Findings, singular
from plantrec.solvers._minimiser import Minimiser
from plantrec.solvers._templates import like_typical, typical_row
from plantrec.solvers._window import Window

# From some rows, their beliefs, a minimiser, and their places among all the rows.
Work = Callable[[Window, Beliefs, Minimiser, Indices], Findings]

_STACK_CELLS = 1_000_000  # rows times unknowns squared: so many stay in the cache
_FEWEST_IN_A_STACK = 8
_LARGEST_KEPT = 30_000_000  # bytes; glibc keeps none above 32 MB


def row_by_row(
    window: Window,
    beliefs: Beliefs,
    minimiser: Minimiser,
    work: Work,
    *,
    typical: tuple[Window, int] | None = None,
    done: Callable[[int], None] = lambda _: None,
    stacks: bool = True,
) -> Findings:
    """`typical` is the typical row and the number of rows, if these are some of many. `done` is told of progress."""
    found = Findings.unsolved(len(window))
    if stacks:
        for rows, stack in _stacks(window, minimiser, typical):
            with suppress(np.linalg.LinAlgError):
                found.put(rows, work(window.take(rows), beliefs.take(rows), stack, rows))
            done(int(found.solved[rows].sum()))
    found.failures.clear()
    for row in np.flatnonzero(~found.solved)[:, None]:
        try:
            found.put(row, work(window.take(row), beliefs.take(row), minimiser, row))
        except np.linalg.LinAlgError as error:
            found.failures[int(row[0])] = singular(error)
        done(1)
    return found


def stack_size(window: Window) -> int:
    return max(_STACK_CELLS // len(window.plant.equations.unknowns) ** 2, _FEWEST_IN_A_STACK)


def _keep_freed_memory() -> None:
    """The C library of Linux hands freed arrays back to the system, and fetching them again takes a fifth of a stack's
    time. It keeps those that are smaller than the largest that it has seen freed, so it is shown a large one."""
    np.empty(_LARGEST_KEPT, dtype=np.uint8)


def _stacks(
    window: Window, minimiser: Minimiser, typical: tuple[Window, int] | None
) -> Iterator[tuple[Indices, Minimiser]]:
    if not (minimiser.templates and len(window) and window.periods == 1):
        return
    template, count = typical or (typical_row(window), len(window))
    if batch := minimiser.templates.for_stack(template, count):
        _keep_freed_memory()
        rows = like_typical(window, template)
        size = stack_size(window)
        for start in range(0, len(rows), size):
            yield rows[start : start + size], minimiser.for_stack(batch)
