"""The label and the time of each row."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from plantrec._arrays import Indices
from plantrec._errors import InputError, suggest
from plantrec.measurements._cells import Cells, Column, as_text, fold
from plantrec.measurements._data import Data
from plantrec.measurements._dates import HOUR, MINUTE, is_time_of_day, looks_like_date, read_stamps
from plantrec.measurements._headings import split_unit
from plantrec.measurements._times import Times, localise

_TIME_HEADING = re.compile(
    r"(local|utc|start|end)?(time(stamp)?|date(time)?|day|ts|zeit(stempel)?|datum|fecha)(utc|local)?"
)
_ISO_START = re.compile(r"\d{4}-\d\d-\d\d")
_HEADING_ZONE = re.compile(r"(?:utc|gmt)(?:\s*([+-])\s*(\d\d?)(?::?(\d\d))?)?", re.IGNORECASE)
_SAMPLE = 12  # rows


@dataclass(frozen=True, eq=False)
class Labels:
    """For each row of a table, `which` of the different `texts` it has. Without `named`, these are row numbers."""

    texts: list[str]
    which: Indices
    times: Times | None = None
    named: bool = True
    found: dict[str, str] = field(default_factory=dict)
    warnings: Sequence[str] = ()

    def of(self, rows: Indices) -> list[str]:
        return [self.texts[index] for index in self.which[rows].tolist()]


def label_columns(cells: Cells, others: Sequence[int], data: Data, *, timed: bool | None) -> list[int]:
    """Among the `others`, the column that names the rows; or two, if the date and the time of day are apart."""
    chosen = next((index for index in others if data.label and fold(cells.headings[index]) == fold(data.label)), None)
    if chosen is None and data.label and cells.index is None and cells.found:
        raise InputError(f'there is no column "{data.label}" to label the rows.{suggest(data.label, cells.headings)}')
    # A DataFrame's index labels it, unless that is only left over from filtering and the times are needed.
    if chosen is None and cells.index is not None and not (timed and _mostly(cells.index, str.isdigit)):
        return []
    if chosen is None:
        chosen = next((index for index in others if is_time_column(cells, index)), None)
    if chosen is None or (data.label and len(cells.columns[chosen].distinct[1]) == len(cells.lines)):
        return [] if chosen is None else [chosen]
    near = [index for index in (chosen, chosen + 1, chosen - 1) if index in others]
    days = [index for index in near if _mostly(cells.columns[index], lambda t: ":" not in t and looks_like_date(t))]
    clocks = [index for index in near if _mostly(cells.columns[index], is_time_of_day)]
    return [days[0], clocks[0]] if days and clocks and chosen in (days[0], clocks[0]) else [chosen]


def is_time_column(cells: Cells, index: int) -> bool:
    heading, column = cells.headings[index], cells.columns[index]
    worded = is_time_heading(heading) or fold(heading) == "period"
    return worded or _mostly(
        column, lambda text: (not text.strip().isdigit() and looks_like_date(text)) or is_time_of_day(text)
    )


def read_labels(
    cells: Cells, columns: Sequence[int], data: Data, series: Indices | None, *, timed: bool | None
) -> Labels:
    """`timed` is True if the rows' times are needed, and False if they are of no use."""
    column = _column(cells, columns)
    if column is None:
        return Labels([str(row + 1) for row in range(len(cells.lines))], np.arange(len(cells.lines)), named=False)
    which, texts = column.distinct
    heading = cells.headings[columns[0]] if columns else ""

    def place(row: int) -> str:
        return cells.place(row) + (f", column {heading}" if heading else "")

    def first_with(index: int) -> int:
        return int(np.argmax(which == index))

    serials = is_time_heading(heading)
    # A DataFrame's rows keep their order and labels; and a lot called 1-2-10 is not a date.
    as_given = not cells.found or (data.label and not serials and not data.dates and texts[0].count("-") == 2)
    if timed is None and as_given and not _ISO_START.match(texts[0]):
        timed = False
    stamps = 0 if timed is False else read_stamps(texts, data.dates, lambda i: place(first_with(i)), serials=serials)
    if isinstance(stamps, int):
        doubt = f'{place(first_with(stamps))}: "{texts[stamps].strip()[:40]}" is not a date, as the others are.'
        spoiled = timed is not False and _mostly(column, looks_like_date)
        if spoiled and timed:
            raise InputError(f"{doubt} Correct it.")
        warnings = [f"{doubt} The rows are taken in the order given."] * spoiled
        return Labels([text.strip() for text in texts], which, warnings=warnings)
    offset = stamps.offset
    if zone := _HEADING_ZONE.search(heading):
        shift = (-1 if zone[1] == "-" else 1) * (int(zone[2] or 0) * HOUR + int(zone[3] or 0) * MINUTE)
        offset = np.nan_to_num(offset, nan=shift, posinf=np.inf)
    times = localise(stamps.clock[which], offset[which], data._zone, series, place)
    as_typed = stamps.spelling == "ISO" and (times.offset is None or np.array_equal(times.clock, stamps.clock[which]))
    as_typed &= cells.found.get("format") != "parquet"
    return _timed(times, texts if as_typed else None, which, stamps.spelling)


def _timed(times: Times, typed: list[str] | None, which: Indices, spelling: str) -> Labels:
    """One label for each instant: as typed if that is ISO, and else rewritten so."""
    rows = np.arange(len(which))
    if typed is None or times.second.any():
        _, rows, new = np.unique(times.instants, return_index=True, return_inverse=True)
    elif len(typed) < len(which):
        rows[which], new = np.arange(len(which)), which
        rows = rows[: len(typed)]
    else:
        new = which
    distinct = times.take(rows)
    if typed is None:
        texts = distinct.labels()
    else:
        texts = distinct.told_apart(list(map(str.strip, typed if new is which else (typed[i] for i in which[rows]))))
    guessed = [texts[row] for row in np.flatnonzero(distinct.second)[:1] if times.offset is None]
    warnings = [f"The clock seems to be put back at {label}; both passes of that hour are kept." for label in guessed]
    return Labels(texts, new, distinct, found={"dates": spelling}, warnings=warnings)


def _column(cells: Cells, columns: Sequence[int]) -> Column | None:
    if len(columns) < 2:
        return cells.columns[columns[0]] if columns else cells.index
    (day, days), (clock, clocks) = (cells.columns[index].distinct for index in columns)
    given = np.array([bool(text.strip()) for text in days])[day]
    day = day[np.maximum.accumulate(np.arange(len(day)) * given)]  # a merged cell gives the date once a day
    days = [text.strip().removesuffix(" 00:00:00") for text in days]
    return Column([f"{days[i]} {clocks[j].strip()}" for i, j in zip(day.tolist(), clock.tolist(), strict=True)])


def is_time_heading(heading: str) -> bool:
    return bool(_TIME_HEADING.fullmatch(re.sub(r"[\W_]", "", split_unit(heading)[0].casefold())))


def _mostly(column: Column, test: Callable[[str], object]) -> bool:
    rows = np.unique(np.linspace(0, len(column) - 1, min(len(column), _SAMPLE)).astype(int))
    texts = [text for row in rows.tolist() if (text := as_text(column[row]).removesuffix(" 00:00:00")).strip()]
    return 2 * sum(bool(test(text)) for text in texts) > len(texts)
