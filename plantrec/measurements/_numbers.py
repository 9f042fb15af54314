"""Cells as numbers, in whichever way the table writes them. Where that cannot be told, it is never guessed."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from plantrec._arrays import Floats, Indices
from plantrec._errors import InputError
from plantrec.measurements._cells import Cells, Column, as_text, plain
from plantrec.measurements._workbooks import Percentage

_BLANK = {"", "nan", "-nan", "na", "n/a", "n.a.", "null", "none", "<na>", "nat", "\\n"}
_STATUS = re.compile(
    r"#[^\d\s]\S*|err:\d+|\[-?\d+\].*|[+-]?(inf(inity)?|1\.#\w+)|[-?*\u2013\u2014]+"
    r"|(bad|uncertain)([ _-]?[a-z]+)*|i/o timeout|calc (failed|off|overflow|crit fail)"
    r"|no (good )?(data|result|sample|value|events?)( [a-z ]+)?|comm fail(ure)?|scan (off|timeout)|(intf )?shut(down)?"
    r"|pt created|configure|(over|under) ?(range|flow)|out of (serv(ice)?|range)|not connect(ed)?|arc off-line"
    r"|invalid( data)?|failed|error|timeout|unit down|off ?line|questionable|missing|tag not found|equip fail"
    r"|set to bad|doubtful|inp outrange|no lab data|snapfix|coercion failed|ao fail|dcs failed|future data \w+"
)
_DOTTED_DATE = re.compile(r"\d\d?\.\d\d?\.\d\d")
_SAMPLE = 200  # rows
_MARKS = {".": "point", ",": "comma"}
_SPELLINGS = {
    mark: re.compile(
        rf"[+-]?(?=[.,]?[0-9])(?:[0-9]*|[1-9][0-9]{{0,2}}([{other} '\u2019])[0-9]{{3}}(?:\1[0-9]{{3}})*)"
        rf"(?:[{mark}][0-9]*)?(?:[eE][+-]?[0-9]+)?"
    )
    for mark, other in (".,", ",.")
}
_NEGATIVE = re.compile(r"\(([\d.,].*)\)|([\d.,][^-]*)-")  # as ledgers write it
_WITH_UNIT = re.compile(r"(.*?[0-9])\s*((?![eE][+-]?\d)(?:[%\u00b0]|[^\W\d_\u00b2\u00b3\u00b9]).*)")


@dataclass(frozen=True)
class Remark:
    """What a cell holds instead of a number or, if it is a `unit`, beside one."""

    kind: str
    text: str


@dataclass(frozen=True, eq=False)
class Remarks:
    """`codes` gives each row's place in `kinds`, or -1."""

    codes: Indices
    kinds: Sequence[Remark]

    def take(self, rows: Indices) -> "Remarks":
        return Remarks(self.codes[rows], self.kinds)


def is_status(text: str) -> bool:
    return len(text) < 200 and bool(_STATUS.fullmatch(text.casefold()))


def is_blank(text: str) -> bool:
    return text.casefold() in _BLANK


def is_number(text: str) -> bool:
    """In any spelling, and with or without a unit."""
    return any(number(text, mark) is not None for mark in _MARKS)


def number(text: str, mark: str) -> tuple[float, str | None] | None:
    """The value, and any unit after it."""
    unit = None
    if not _SPELLINGS[mark].fullmatch(text):
        if len(text) < 100 and (found := _WITH_UNIT.fullmatch(text)):
            text, unit = found.groups()
        if found := _NEGATIVE.fullmatch(text):
            text = "-" + (found[1] or found[2])
        if not _SPELLINGS[mark].fullmatch(text):
            return None
    return float(re.sub(rf"[^0-9eE+\-{mark}]", "", text).replace(",", ".")), unit


def comma_is_likely(cells: Cells, values: Sequence[int], labels: Sequence[int]) -> bool:
    """As the decimal mark: between semicolons, beside dotted dates, or where a sheet has left some numbers as text."""
    if "sheet" in cells.found:
        rows = range(min(len(cells.lines), _SAMPLE))
        return any(type(cell) is float for index in values for cell in map(cells.columns[index].__getitem__, rows))
    dotted = labels and _DOTTED_DATE.match(plain(as_text(cells.columns[labels[0]][0])))
    return cells.found.get("delimiter") == ";" or bool(dotted and cells.found.get("delimiter", ",") != ",")


def decimal_mark(cells: Iterable[tuple[str, Callable[[], str]]], *, comma_is_likely: bool, section: str) -> str:
    """The mark of the first (text, place) that can be read in only one way. `comma_is_likely` makes 1.234 doubtful."""
    doubtful = None
    for text, place in cells:
        if isinstance(text, Percentage):
            continue
        readings = {mark: found for mark in _MARKS if (found := number(plain(text), mark))}
        if len(readings) == 1:
            return next(iter(readings))
        if readings and readings["."] != readings[","] and ("," in text or comma_is_likely):
            doubtful = doubtful or f'{place()}: "{text.strip()}"'
    if doubtful:
        raise InputError(
            f"{doubtful} could have a decimal mark or a thousands separator, and no other cell tells. "
            f'Set decimal = "." or decimal = "," under {section}.'
        )
    return "."


def read_numbers(
    column: Column, mark: str, missing: Iterable[str], place: Callable[[int], str]
) -> tuple[Floats, Remarks | None]:
    """With NaN for what is blank or a status. Any other text that is no number is an error."""
    values, rows = column.numbers(mark)
    if not len(rows):
        return values, None
    rest, statuses, kinds = column.take(rows), {plain(text).casefold() for text in missing}, dict[Remark, int]()
    which, texts = rest.distinct
    found, codes = np.full(len(texts), np.nan), np.full(len(texts), -1)
    for index, given in enumerate(texts):
        text, remark = plain(given), None
        if text.casefold() in statuses:
            remark = Remark("status", text)
        elif parsed := number(text, "." if isinstance(given, Percentage) else mark):
            found[index], remark = parsed[0], Remark("unit", parsed[1]) if parsed[1] else None
        elif is_status(text):
            remark = Remark("status", text)
        elif not is_blank(text):
            row = rows[np.argmax(which == index)]
            raise InputError(
                f'{place(row)}: "{as_text(text)[:40]}" is not a number with a decimal {_MARKS[mark]}. '
                "Correct it, or list it under [data] as missing = [...]."
            )
        codes[index] = -1 if remark is None else kinds.setdefault(remark, len(kinds))
    values[rows], remarks = found[which], np.full(len(values), -1)
    remarks[rows] = codes[which]
    return values, Remarks(remarks, list(kinds)) if kinds else None
