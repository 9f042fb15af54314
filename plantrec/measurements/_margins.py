"""What surrounds the readings in a table: empty rows, comments, units and descriptions on top, totals at the foot."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from plantrec._arrays import Indices
from plantrec.measurements._cells import Cells, fold, plain
from plantrec.measurements._dates import looks_like_date
from plantrec.measurements._numbers import is_blank, is_number, is_status

_SUMMARY = re.compile(
    r"((grand|sub|daily|weekly|monthly|period) ?)?"
    r"(totals?|sum(me)?|gesamt|mean|average|avg|mittel(wert)?|moyenne|median|min(imum)?|max(imum)?|count"
    r"|st(an)?d?(ard)?\.? ?dev(iation)?|std)\W*"
)
_MOST_AT_AN_END = 12  # rows


@dataclass(frozen=True, eq=False)
class Trimmed:
    """`captions` are the rows of text under the header. `dropped` holds (place, reason, text) for the others."""

    cells: Cells
    captions: list[tuple[str, list[str]]]
    dropped: list[tuple[str, str, str]]


def trim(cells: Cells, values: Sequence[int], label: int | None, tag: int | None, statuses: Sequence[str]) -> Trimmed:
    """`values` are the columns of readings. A long table's `tag` column marks nothing as a summary."""
    kept, dropped = np.ones(len(cells.lines), dtype=bool), [(place, "remark", text) for place, text in cells.notes]
    if not cells.found:  # a DataFrame is as its maker meant it
        return Trimmed(cells, [], dropped)
    marking = [index for index in dict.fromkeys((0, label)) if index is not None and index != tag]
    headings = [plain(text) for text in cells.headings]
    for row in _worded_rows(cells, marking or list(values[:1])).tolist():
        texts = cells.row(row)
        first = next((text for text in texts if text), "")
        marks = [text for index, text in enumerate(texts) if (index in marking or text is first) and index != tag]
        if summary := next((text for text in marks if _SUMMARY.fullmatch(text.casefold())), None):
            dropped.append((cells.place(row), "summary", summary))
        elif (
            first and texts != headings and not (first == texts[0] and first.startswith("#") and not is_status(first))
        ) or (first.startswith("#") and is_number(first[1:])):
            continue
        kept[row] = False
    rows, captions = np.flatnonzero(kept), []
    dated = label is not None and any(looks_like_date(cells.row(row)[label]) for row in rows[len(rows) // 2 :][:1])
    for at_top, end in ((True, rows[:_MOST_AT_AN_END]), (False, rows[::-1][:_MOST_AT_AN_END])):
        for row in end.tolist():
            texts = cells.row(row)
            name, readings = "" if label is None else texts[label], [texts[index] for index in values]
            if not kept[row] or not _is_margin(name, readings, texts, statuses, dated=dated, at_top=at_top):
                break
            kept[row] = False
            if at_top and not any(map(_is_bare_number, readings)):
                captions.append((cells.place(row), texts))
            else:
                dropped.append((cells.place(row), "no date" if any(readings) else "remark", name or "".join(texts)))
    return Trimmed(cells.take(np.flatnonzero(kept)), captions, dropped)


def _worded_rows(cells: Cells, columns: Sequence[int]) -> Indices:
    """Those that may be something other than readings, found without looking at every row."""
    odd = np.zeros(len(cells.lines), dtype=bool)
    for column in (cells.columns[index] for index in columns):
        odd |= column.worded()
    return np.flatnonzero(odd)


def _is_margin(
    name: str, readings: list[str], texts: list[str], statuses: Sequence[str], *, dated: bool, at_top: bool
) -> bool:
    if dated:  # a mistyped date still has its digits and its readings, and is not passed over
        return not looks_like_date(name) and not (any(map(is_number, readings)) and sum(map(str.isdigit, name)) > 4)
    listed = {fold(text) for text in statuses}
    if any(is_number(text) or (is_status(text) and text != "-") or fold(text) in listed for text in readings if text):
        return False
    if at_top:
        return not all(is_blank(text) or text == "-" for text in readings)
    return not any(readings) and len("".join(texts).split()) > 2 and sum(map(bool, texts)) == 1


def _is_bare_number(text: str) -> bool:
    return is_number(text) and text != "1" and text[-1].isdigit()
