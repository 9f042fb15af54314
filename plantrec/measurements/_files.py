"""From a file to its cells: delimited text, a workbook's sheets, or Parquet. The content decides, not the name."""

import codecs
import csv
import io
import re
from collections.abc import Callable, Sequence
from itertools import islice, takewhile
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from plantrec._arrays import Indices
from plantrec._errors import InputError
from plantrec.measurements._cells import Cells, Column, as_text

LARGEST_FILE = 500_000_000  # bytes
MOST_CELLS = 50_000_000
HEADER_WITHIN = 200  # rows
_HEAD, _FEWEST_LINES = 60_000, 10  # bytes and lines, of a table so wide that fewer rows are looked at
_ABOVE = 8  # rows over the header, which may give units
_SMALL = 200_000  # bytes, up to which loading Arrow would cost more than it saves
_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LINE = re.compile(rb"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")

Rows: TypeAlias = Sequence[Sequence[Any]]
_Body: TypeAlias = tuple[list[Column], Indices, list[tuple[str, str]]]
HeaderFinder: TypeAlias = Callable[[Rows], tuple[float, int]]  # the best score among the first rows, and that row


def read_bytes(path: Path, largest: int = LARGEST_FILE) -> bytes:
    try:
        if path.stat().st_size <= largest:
            with path.open("rb") as file:
                raw = file.read() if path.is_file() else file.read(largest + 1)  # a pipe has no size
            if len(raw) <= largest:
                return raw
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read: {getattr(error, 'strerror', None) or error}.") from None
    raise InputError(f"is larger than the {largest // 1_000_000} MB that such a file may be.")


def read_text(path: Path) -> str:
    return decode(read_bytes(path))[0]


def decode(raw: bytes, encoding: str | None = None) -> tuple[str, str]:
    """The text, and its encoding. `encoding` is for a file that is not Unicode."""
    wide = next((name for mark, name in _BOMS.items() if raw.startswith(mark)), None)
    if not wide and len(start := raw[:400]) > 3:
        ends = {"utf-16-le": start[1::2], "utf-16-be": start[::2]}
        wide = next((name for name, high in ends.items() if 0.9 * len(high) < high.count(0) >= start.count(0)), None)
    if wide:
        return raw.decode(wide, errors="replace"), wide
    if b"\0" in raw:
        raise InputError("is not a text file. Save it as UTF-8 text (for a spreadsheet, as CSV).")
    try:
        return raw.decode("utf-8-sig"), "utf-8"
    except UnicodeDecodeError:
        return raw.decode(encoding or "cp1252", errors="replace"), encoding or "cp1252"


def is_workbook(raw: bytes) -> bool:
    return raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def delimited_cells(raw: bytes, find_header: HeaderFinder, encoding: str | None = None) -> Cells:
    """The delimiter is the one under which an early line makes the best header."""
    raw, encoding = _as_utf8(raw, encoding)
    if not raw or raw.isspace():
        raise InputError("is empty.")
    lines = enumerate(islice(_LINE.finditer(raw), HEADER_WITHIN))
    head = [line for _, line in takewhile(lambda pair: pair[0] < _FEWEST_LINES or pair[1].start() < _HEAD, lines)]
    texts = [line[0].decode() for line in head]
    try:
        marks = [mark for mark in ",;\t|" if any(mark in text for text in texts)] or [","]
        split = {mark: [_split(text, mark) for text in texts] for mark in marks}
        scores = {mark: find_header(rows) for mark, rows in split.items()}
        delimiter = max(scores, key=lambda mark: (scores[mark][0], len(split[mark][scores[mark][1]]) > 1))
        header = scores[delimiter][1]
        reader = _reader("".join(texts[header:]), delimiter)
        headings = next(reader)  # a heading may hold a line break
        first = header + reader.line_num
        body = _large_body(raw, head[first - 1].end(), delimiter, len(headings), first)
        columns, rows, notes = body or _body(raw[head[first - 1].end() :].decode(), delimiter, len(headings), first)
    except csv.Error as error:
        raise InputError(f"is not a delimited table: {error}.") from None
    return Cells(
        headings,
        columns,
        rows,
        "line",
        above=split[delimiter][max(header - _ABOVE, 0) : header],
        found={"encoding": encoding, "delimiter": {"\t": "tab"}.get(delimiter, delimiter)},
        notes=notes,
    )


def sheet_cells(rows: Rows, header: int, sheet: str) -> Cells:
    body = rows[header + 1 :]
    columns = [Column(cells) for cells in zip(*body, strict=True)] if body else [Column([]) for _ in rows[header]]
    return Cells(
        [as_text(cell) for cell in rows[header]],
        columns,
        np.arange(header + 2, len(rows) + 1),
        above=rows[max(header - _ABOVE, 0) : header],
        found={"sheet": sheet},
    )


def _reader(text: str, delimiter: str) -> Any:
    return csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)


def _split(line: str, delimiter: str) -> list[str]:
    return next(_reader(line, delimiter), [])


def _as_utf8(raw: bytes, encoding: str | None) -> tuple[bytes, str]:
    if raw.isascii() and b"\0" not in raw:
        return raw, "utf-8"
    text, encoding = decode(raw, encoding)
    return text.encode(errors="replace"), encoding


def _large_body(raw: bytes, start: int, delimiter: str, width: int, before: int) -> _Body | None:
    """The same through Arrow, if the file is large and each line is one whole row."""
    if len(raw) - start <= _SMALL or (b'"' in raw and f'{delimiter} "'.encode() in raw):
        return None
    from plantrec.measurements._arrow import split_columns

    count = _line_breaks(raw, start) + (not raw.endswith(b"\n"))
    if count * width > MOST_CELLS:
        raise InputError(f"has more than the {MOST_CELLS:,} cells that a table may have. Split it.")
    columns = split_columns(memoryview(raw)[start:], delimiter, width, count)
    return None if columns is None else (columns, np.arange(before + 1, before + count + 1), [])


def _line_breaks(raw: bytes, start: int) -> int:
    """In pieces that stay in the cache."""
    letters = np.frombuffer(raw, np.uint8, offset=start)
    return sum(int(np.count_nonzero(letters[at : at + 2**17] == 10)) for at in range(0, len(letters), 2**17))


def _body(text: str, delimiter: str, width: int, before: int) -> _Body:
    """The columns, each row's line, and the lines that are only a remark."""
    reader, rows, lines, notes = _reader(text, delimiter), [], [], []
    for row in reader:
        line = before + reader.line_num
        if len(row) != width and not (len(row) > width and not "".join(row[width:]).strip()):
            if not (remark := delimiter.join(row).strip(f"{delimiter} \x1a")) or remark.startswith("#"):
                continue
            has_numbers = remark[0] in "0123456789+-." or (len(row) > 2 and any(map(str.isdigit, row[1])))
            if has_numbers and not re.fullmatch(r"\W+|\d+ (rows?|records?)\b.*", remark):
                raise InputError(f"line {line} has {len(row)} cells, but the header has {width}.")
            notes.append((f"line {line}", remark))
        else:
            rows.append(row[:width])
            lines.append(line)
    columns = [Column(cells) for cells in zip(*rows, strict=True)] if rows else [Column([]) for _ in range(width)]
    return columns, np.array(lines, dtype=int), notes
