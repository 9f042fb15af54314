"""The tables of a Result."""

from typing import TYPE_CHECKING, Any

import numpy as np

from plantrec.reconciliation.results._figures import Figures
from plantrec.reconciliation.results._records import section

if TYPE_CHECKING:
    import pandas as pd

_TEXT_OR_FLAG = {
    *("period", "unit", "class", "status", "message", "solver", "at_bound", "suspect", "passed", "flagged", "group"),
    *("meters", "kind", "interval95", "profile95", "began", "ended", "first", "last", "reason", "text", "place"),
}


def frame(index: str, names: list[str], rows: list[dict[str, Any]], columns: list[str] | None = None) -> "pd.DataFrame":
    """From records. A column of numbers has NaN for None."""
    import pandas as pd

    table = pd.DataFrame(rows, index=pd.Index(names, name=index), columns=columns)
    return table.astype({name: float for name in table if name not in _TEXT_OR_FLAG and table[name].dtype == object})


def section_frame(figures: Figures, name: str, index: str) -> "pd.DataFrame":
    """The table that `frame` would make of a section's records, without making those."""
    import pandas as pd

    names, columns = section(figures, name)
    labels = figures.periods.labels
    there = np.ones((len(labels), len(names)), dtype=bool)
    if name == "variables":  # a period that is not solved has no fixed ones
        there[~figures.findings.solved, len(figures.layout.variables) :] = False
    period, entry = np.nonzero(there)
    table = {"period": pd.Index(labels).take(period)} | {key: column[there] for key, column in columns.items()}
    return pd.DataFrame(table, index=pd.Index(names, name=index).take(entry)).infer_objects()
