"""What surrounds the readings in a table: empty rows, comments, units and descriptions on top, totals at the foot."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from plantrec._arrays import Indices
from plantrec._units import is_unit_word, scale_of, spelt_alike
from plantrec.measurements._cells import Cells, as_text, fold, plain
from plantrec.measurements._data import Data
from plantrec.measurements._dates import looks_like_date
from plantrec.measurements._numbers import is_blank, is_number, is_status

_SUMMARY = re.compile(
    r"((grand|sub|daily|weekly|monthly|period) ?)?"
    r"(totals?|sum(me)?|gesamt|mean|average|avg|mittel(wert)?|moyenne|median|min(imum)?|max(imum)?|count"
    r"|st(an)?d?(ard)?\.? ?dev(iation)?|std)\W*"
)
_SUMMARY_AT_FOOT = re.compile(r"\b((sub)?totals?|sum|mean|average|avg)\b")
_UNIT_ROW = re.compile(r"(eng\w*\W*)?units?\W*|uom|einheit")
_MOST_AT_AN_END = 12  # rows


@dataclass(frozen=True, eq=False)
class Trimmed:
    """`captions` are the rows of text under the header. `dropped` holds (place, reason, text) for the others."""

    cells: Cells
    captions: list[tuple[str, list[str]]]
    dropped: list[tuple[str, str, str]]


def trim(cells: Cells, values: Sequence[int], label: int | None, tag: int | None, data: Data) -> Trimmed:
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
        elif first and texts != headings and not _is_comment(texts[0]):
            continue
        kept[row] = False
    rows, captions = np.flatnonzero(kept), []
    dated = label is not None and any(looks_like_date(cells.row(row)[label]) for row in rows[:: len(rows) // 4 + 1][:3])
    for at_top, end in ((True, rows[:_MOST_AT_AN_END]), (False, rows[::-1][:_MOST_AT_AN_END])):
        for row in end[kept[end]].tolist():
            texts = cells.row(row)
            name, readings = "" if label is None else texts[label], [texts[index] for index in values]
            marks = [texts[index] for index in marking if not at_top and row != rows[0]]
            if summary := next((text for text in marks if _SUMMARY_AT_FOOT.search(text.casefold())), None):
                dropped.append((cells.place(row), "summary", summary))
            elif not (_is_undated(name, readings, data) if dated else _is_wordy(readings, texts, data, at_top=at_top)):
                break
            elif at_top and not any(map(_is_bare_number, readings)):
                captions.append((cells.place(row), texts))
            else:
                dropped.append((cells.place(row), "no date" if any(readings) else "remark", name or "".join(texts)))
            kept[row] = False
    return Trimmed(cells.take(np.flatnonzero(kept)), captions, dropped)


def _worded_rows(cells: Cells, columns: Sequence[int]) -> Indices:
    """Those that may be something other than readings, found without looking at every row."""
    odd = np.zeros(len(cells.lines), dtype=bool)
    for column in (cells.columns[index] for index in columns):
        odd |= column.worded()
    return np.flatnonzero(odd)


def stated_units(trimmed: Trimmed, tags: Mapping[int, str], units: Mapping[str, str]) -> dict[int, str]:
    """The unit that a row near the header gives each column. The other captions are added to what was dropped."""
    above = [("", [plain(as_text(cell)) for cell in row]) for row in trimmed.cells.above]
    stated: dict[int, str] = {}
    for place, row in [*above, *trimmed.captions]:
        cells = {
            index: text for index in tags if index < len(row) and (text := _unbracketed(row[index])) not in ("", "-")
        }
        if any(_UNIT_ROW.fullmatch(text.casefold()) for text in row) or any(
            _is_unit(text, units.get(tags[index])) for index, text in cells.items()
        ):
            stated |= cells
        elif place:
            trimmed.dropped.append((place, "remark", next(filter(None, [*cells.values(), *row]))))
    return stated


def _unbracketed(text: str) -> str:
    return text[1:-1].strip() if text[:1] + text[-1:] in ("()", "[]") else text


def _is_unit(text: str, unit: str | None) -> bool:
    """A lone word such as PV or A is more likely a description than petavolts or amperes."""
    if (unit and spelt_alike(text, unit)) or is_unit_word(text):
        return True
    if len(text) > 20 or not (scale := scale_of(text)):
        return False
    return bool(
        re.search("[/%\u00b0]", text) or (unit and (own := scale_of(unit)) and own.dimension == scale.dimension)
    )


def _is_comment(first: str) -> bool:
    return first.startswith("#") and not (is_status(first) or is_number(first[1:]))  # #N/A, or a batch called #12


def _is_undated(name: str, readings: list[str], data: Data) -> bool:
    """A mistyped date still has its digits, and a column chosen as the label may name a row in words."""
    meant = sum(map(str.isdigit, name)) > 4 or (name and data.label)
    return not looks_like_date(name) and not (meant and any(map(is_number, readings)))


def _is_wordy(readings: list[str], texts: list[str], data: Data, *, at_top: bool) -> bool:
    listed = {fold(str(text)) for text in data.missing}
    if any(is_number(text) or (is_status(text) and text != "-") or fold(text) in listed for text in readings if text):
        return False
    if at_top:
        return not all(is_blank(text) or text == "-" for text in readings)
    return not any(readings) and len("".join(texts).split()) > 2 and sum(map(bool, texts)) == 1


def _is_bare_number(text: str) -> bool:
    return is_number(text) and text != "1" and text[-1].isdigit()
