"""Reading text files and delimited tables."""

import codecs
import csv
import io
import re
from collections.abc import Collection
from pathlib import Path

from plantrec._errors import InputError
from plantrec.measurements._table import Cells, match_headings

_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|mean|average|avg|median|min(imum)?|max(imum)?|count|st\.?d(ev)?)\W*")
_HEADER_WITHIN = 50  # lines


def read_text(path: Path) -> str:
    try:
        raw = path.read_bytes()
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read: {getattr(error, 'strerror', None) or error}.") from None
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", errors="replace")
    if b"\0" in raw:
        raise InputError("is not a text file. Save it as UTF-8 text (for a spreadsheet, as CSV).")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def read_cells(path: Path, meters: Collection[str]) -> Cells:
    """A delimited table. The header is the early line that, under some delimiter, names the most meters."""
    lines = list(io.StringIO(read_text(path), newline=""))
    try:
        skipped, delimiter = _find_header(lines, meters)
        reader = csv.reader(lines[skipped:], delimiter=delimiter, skipinitialspace=True)
        rows = [(f"line {skipped + reader.line_num}", row) for row in reader if any(cell.strip() for cell in row)]
    except csv.Error as error:
        raise InputError(f"is not a delimited table: {error}.") from None
    if not rows:
        raise InputError("is empty.")
    headings = rows[0][1]
    while not headings[-1].strip():
        headings.pop()
    kept, warnings = [], []
    for place, row in rows[1:]:
        if row[0].lstrip().startswith("# "):
            continue
        if summary := next((cell for cell in row if _SUMMARY.fullmatch(cell.strip().casefold())), None):
            warnings.append(f'{path.name}, {place} is left out: "{summary.strip()}" marks it as a summary.')
        elif len(row) < len(headings) or any(cell.strip() for cell in row[len(headings) :]):
            raise InputError(f"{place} has {len(row)} cells, but the header has {len(headings)}.")
        else:
            kept.append((place, row))
    columns = [[row[index] for _, row in kept] for index in range(len(headings))]
    return Cells(headings, columns, [place for place, _ in kept], warnings=warnings, comma_is_likely=delimiter == ";")


def _find_header(lines: list[str], meters: Collection[str]) -> tuple[int, str]:
    def named(choice: tuple[int, str]) -> int:
        cells = next(csv.reader([lines[choice[0]]], delimiter=choice[1], skipinitialspace=True), [])
        return len(set(match_headings(cells, meters)).intersection(meters))

    choices = [(line, delimiter) for line in range(min(len(lines), _HEADER_WITHIN)) for delimiter in ",;\t|"]
    return max(choices, key=named, default=(0, ","))
