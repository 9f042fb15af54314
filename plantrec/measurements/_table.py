"""A table of readings: a column for each meter and a label for each row."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from plantrec._arrays import Floats
from plantrec._errors import InputError, listing, suggest
from plantrec.measurements._numbers import read_numbers

_TIME_HEADINGS = {"time", "timestamp", "datetime", "date", "day", "period"}
_DATE = re.compile(r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}\b|\d{1,2}:\d\d")


@dataclass(frozen=True, eq=False)
class Table:
    labels: Sequence[str] = ("1",)
    columns: Mapping[str, Floats] = field(default_factory=dict)
    warnings: Sequence[str] = ()


@dataclass(frozen=True)
class Cells:
    """A table as it was given: cells of any type, under headings that may or may not be meters."""

    headings: Sequence[str]
    columns: Sequence[Sequence[Any]]
    places: Sequence[str]  # how a message points at each row
    labels: Sequence[str] | None = None
    warnings: Sequence[str] = ()
    comma_is_likely: bool = False  # as the decimal mark


def from_frame(frame: Any) -> Cells:
    """The cells of a DataFrame, or of a mapping from tags to a reading or a sequence of readings."""
    import pandas as pd

    if isinstance(frame, pd.Series):
        frame = frame.to_dict()
    if isinstance(frame, Mapping):
        try:
            frame = pd.DataFrame({tag: column if np.ndim(column) else [column] for tag, column in frame.items()})
        except ValueError:
            raise InputError("readings must give every meter the same number of rows.") from None
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"readings must be a DataFrame with a column for each meter, not {type(frame).__name__}.")
    numeric = all(kind.kind in "fiu" for kind in set(frame.dtypes))
    columns = list(frame.to_numpy(float if numeric else object, copy=True, na_value=np.nan).T)
    numbered = frame.index.name is None and frame.index.equals(pd.RangeIndex(len(frame)))
    labels = [str(label) for label in frame.index]
    places = [f"row {label}" for label in labels]
    return Cells([str(heading) for heading in frame.columns], columns, places, None if numbered else labels)


def tabulate(cells: Cells, meters: Collection[str], *, label: str | None = None, decimal: str | None = None) -> Table:
    """Pick out the meters' columns as numbers, and the rows' labels."""
    if not cells.places:
        raise InputError("there are no rows of readings.")
    headings = match_headings(cells.headings, {*meters, *([label] if label else [])})
    if repeated := [name for name, count in Counter(headings).items() if count > 1 and name in meters]:
        raise InputError(f"more than one column is headed {listing(repeated)}. Keep one.")
    by_heading = dict(zip(headings, cells.columns, strict=True))
    if label is not None and label not in by_heading:
        raise InputError(f'there is no column "{label}" to label the rows.{suggest(label, headings)}')
    others = [heading for heading in by_heading if heading not in meters]
    if label is None and cells.labels is None:
        label = next((heading for heading in others if _is_time(heading, by_heading[heading])), None)
    labels = cells.labels or [str(row + 1) for row in range(len(cells.places))]
    if label is not None:
        labels = ["" if cell is None else str(cell).strip() for cell in by_heading[label]]
    read = {name: by_heading[name] for name in meters if name in by_heading}
    columns, statuses = read_numbers(read, cells.places, decimal, comma_is_likely=cells.comma_is_likely)
    unused = [heading for heading in others if heading and heading != label]
    if meters and not columns:
        raise InputError(f"no column is headed by a meter's tag. The headings are {listing(headings)}.")
    return Table(
        labels, columns, [*cells.warnings, *statuses, *([f"No meter for column {listing(unused)}."] if unused else [])]
    )


def match_headings(headings: Sequence[str], names: Collection[str]) -> list[str]:
    """Headings, with those that differ from just one of the names only in case or spacing replaced by that name."""
    folded, given = Counter(map(_fold, names)), set(headings)
    by_fold = {_fold(name): name for name in names if folded[_fold(name)] == 1 and name not in given}
    return [text if text in names else by_fold.get(_fold(text), text.strip()) for text in headings]


def _fold(name: str) -> str:
    return "_".join(name.casefold().split())


def _is_time(heading: str, column: Sequence[Any]) -> bool:
    return heading.casefold() in _TIME_HEADINGS or all(_DATE.match(str(cell).strip()) for cell in column)
