"""Cells as numbers, in whichever way the table writes them. Where that cannot be told, it is never guessed."""

import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from plantrec._arrays import Floats
from plantrec._errors import InputError, listing

_BLANK = {"", "nan", "na", "n/a", "null", "none"}
_STATUS = re.compile(
    r"#(n/a|div/0!|value!|ref!|num!|name\?|null!)|\[-?\d+\] .*|[+-]?inf(inity)?"
    r"|bad( input| data| value| quality| total)?|i/o timeout|calc (failed|off|overflow)|no (data|result|sample)"
    r"|comm fail|scan (off|timeout)|(intf )?shut(down)?|pt created|configure|(over|under) range|out of serv(ice)?"
    r"|not connect(ed)?|arc off-line|invalid data|failed|error"
)
_NO_READING = 1e30  # historians write this, or more, where they have nothing
_MARKS = {".": "point", ",": "comma"}
_SPELLINGS = {
    mark: re.compile(
        rf"[+-]?(?=[.,]?[0-9])(?:[0-9]*|[1-9][0-9]{{0,2}}([{other} '\u2019])[0-9]{{3}}(?:\1[0-9]{{3}})*)"
        rf"(?:[{mark}][0-9]*)?(?:[eE][+-]?[0-9]+)?"
    )
    for mark, other in (".,", ",.")
}


def read_numbers(
    columns: Mapping[str, Sequence[Any]], places: Sequence[str], decimal: str | None, *, comma_is_likely: bool
) -> tuple[dict[str, Floats], list[str]]:
    """The columns, with NaN for what is missing; and a warning for each kind of status that stood for a reading.

    One decimal mark holds for the whole table. `comma_is_likely` makes even 1.234 doubtful.
    """
    texts = {name: _texts(column) for name, column in columns.items()}
    mark = decimal or _decimal_mark(texts, places, comma_is_likely)
    numbers, statuses = {}, dict[str, list[str]]()
    for name, column in columns.items():
        rows = texts[name]
        values = np.array(
            [np.nan if row in rows else cell for row, cell in enumerate(column)] if rows else column, float
        )
        for row, text in rows.items():
            if _SPELLINGS[mark].fullmatch(text):
                values[row] = float(re.sub(rf"[^0-9eE+\-{mark}]", "", text).replace(",", "."))
            elif _STATUS.fullmatch(text.casefold()):
                statuses.setdefault(text, []).append(f"{name} ({places[row]})")
            elif text.casefold() not in _BLANK:
                raise InputError(
                    f'{places[row]}, column {name}: "{text[:40]}" is not a number with a decimal {_MARKS[mark]}. '
                    "Correct it, or leave the cell empty."
                )
        for index in np.flatnonzero(np.abs(values) >= _NO_READING).tolist():
            statuses.setdefault(f"{values[index]:G}", []).append(f"{name} ({places[index]})")
        numbers[name] = np.where(np.abs(values) >= _NO_READING, np.nan, values)
    return numbers, [f'"{text}" counts as missing: {listing(cells, most=6)}.' for text, cells in statuses.items()]


def _texts(column: Sequence[Any]) -> dict[int, str]:
    """The cells that are not numbers already, by row."""
    if isinstance(column, np.ndarray) and column.dtype == float:
        return {}
    return {
        row: _plain(str(cell))
        for row, cell in enumerate(column)
        if isinstance(cell, bool) or not isinstance(cell, float | int)
    }


def _plain(text: str) -> str:
    """With ordinary spaces and minus signs. Other look-alikes stay, since 10² is not 102."""
    if text.isascii():
        return text.strip()
    return (
        "".join(" " if unicodedata.category(letter) == "Zs" else letter for letter in text)
        .replace("\u2212", "-")
        .strip()
    )


def _decimal_mark(texts: Mapping[str, dict[int, str]], places: Sequence[str], comma_is_likely: bool) -> str:
    """The mark of the first cell that can be read in only one way."""
    doubtful = None
    for name, row, text in _marked(texts):
        marks = [mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(text)]
        if len(marks) == 1:
            return marks[0]
        if marks and ("," in text or comma_is_likely):
            doubtful = doubtful or f'{places[row]}, column {name}: "{text}"'
    if doubtful:
        raise InputError(
            f"{doubtful} could have a decimal mark or a thousands separator, and no other cell tells. "
            'Set decimal = "." or decimal = "," under [data].'
        )
    return "."


def _marked(texts: Mapping[str, dict[int, str]]) -> Iterator[tuple[str, int, str]]:
    return (
        (name, row, text) for name, rows in texts.items() for row, text in rows.items() if "." in text or "," in text
    )
