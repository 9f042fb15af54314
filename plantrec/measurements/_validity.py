"""Which readings count: units, statuses, quality flags and ranges. Whatever is left out is recorded."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from plantrec._arrays import Floats, Indices
from plantrec._errors import InputError, listing
from plantrec._units import conversion, scale_of, spelt_alike
from plantrec.measurements._cells import Column, fold, plain
from plantrec.measurements._data import Data
from plantrec.measurements._labels import Labels
from plantrec.measurements._numbers import Remark, Remarks, is_blank, is_status
from plantrec.measurements._table import LEFT_OUT, Wanted, omission, runs

NO_READING = 1e30  # historians write this, or more, where they have nothing
_GOOD = re.compile(r"good.*|ok(ay)?|g|valid|normal|gut|success|19[2-9]|2[01]\d")  # OPC DA counts from 192
_BAD = re.compile(r"b|u|suspect|stale|substituted|doubtful|poor|schlecht|not_.*|fault|[1-4]\d{9}|0x[48].*")
_YES, _NO = {"true", "yes", "y"}, {"false", "no", "n"}
_MOST_NAMED = 6
_INFINITE = np.finfo(float).max  # stands in for a given infinity, which is not LEFT_OUT yet


class Validity:
    """Settles one table's readings, meter by meter."""

    def __init__(self, wanted: Wanted, data: Data, labels: Labels, place: Callable[[int], str]) -> None:
        self._wanted, self._labels, self._place = wanted, labels, place
        self._sentinels = [float(each) for each in data.missing if _is_float(each)]
        self.left_out: list[dict[str, Any]] = []
        self._cells: dict[str, list[tuple[str, Indices]]] = {}
        self._notes: dict[str, list[str]] = {}
        self._unconverted_units: dict[str, str] = {}

    def needed(self, tag: str, extreme: bool) -> bool:
        return extreme or bool(self._sentinels) or self._wanted.meters[tag].range is not None

    def settle(self, tag: str, values: Floats, rows: Indices, unit: str | None, layers: Iterable[Remarks]) -> None:
        """In place. `rows` are the values' rows in the table, and `unit` is what its heading says."""
        units = []
        values[np.isinf(values)] = _INFINITE
        for layer in layers:
            for code in np.unique(layer.codes[layer.codes >= 0]).tolist():
                remark, where = layer.kinds[code], np.flatnonzero(layer.codes == code)
                if remark.kind == "unit":
                    units.append((remark.text, where))
                else:
                    self._reject(tag, values, rows, where[~np.isinf(values[where])], remark)
        given = values[np.isfinite(values)]
        for value in np.unique(given[(np.abs(given) >= NO_READING) | np.isin(given, self._sentinels)]).tolist():
            text = "INF" if value == _INFINITE else f"{value:G}"
            self._reject(tag, values, rows, np.flatnonzero(values == value), Remark("status", text))
        waiting = np.isfinite(values)
        for text, where in [*units, *([(unit, np.arange(len(values)))] if unit else [])]:
            if len(where := where[waiting[where]]):
                values[where] = self._converter(tag, text, int(rows[where[0]]), in_cell=text is not unit)(values[where])
                waiting[where] = False
        if (limits := self._wanted.meters[tag].range) is not None:
            slack = 1e-12 * np.abs(np.where(np.isfinite(values), values, 0))  # for the rounding of a conversion
            outside = np.isfinite(values) & ((values + slack < limits[0]) | (values - slack > limits[1]))
            self._reject(tag, values, rows, np.flatnonzero(outside), Remark("out of range", ""))

    @property
    def warnings(self) -> list[str]:
        found = [f"{what} counts as missing: {self._listed(cells)}." for what, cells in self._cells.items()]
        if len({unit.replace(" ", "") for unit in self._unconverted_units.values()}) > 1:
            stated = listing(f"{tag} in {unit}" for tag, unit in self._unconverted_units.items())
            found.append(f"The data has {stated}, but these meters have no unit, so nothing is converted or checked.")
        return found + [f"{start}{listing(dict.fromkeys(tags))}." for start, tags in self._notes.items()]

    def _reject(self, tag: str, values: Floats, rows: Indices, where: Indices, remark: Remark) -> None:
        if not len(where):
            return
        for run in runs(where):
            text = remark.text or " to ".join(dict.fromkeys(f"{end(values[run]):g}" for end in (np.min, np.max)))
            labels, place = self._labels.of(rows[run]), self._place(int(rows[run][0]))
            self.left_out.append(omission(tag, remark.kind, text=text, labels=labels, place=place))
        what = {"status": f'"{remark.text}"', "quality": f'A reading of quality "{remark.text}"'}
        self._cells.setdefault(what.get(remark.kind, "A reading out of its range"), []).append((tag, rows[where]))
        values[where] = LEFT_OUT

    def _listed(self, cells: list[tuple[str, Indices]]) -> str:
        total = sum(len(rows) for _, rows in cells)
        named = [
            f"{tag} ({self._place(row)})" for tag, rows in cells[:_MOST_NAMED] for row in rows[:_MOST_NAMED].tolist()
        ]
        return listing(
            named if total <= _MOST_NAMED else [*named[: _MOST_NAMED - 1], f"{total - _MOST_NAMED + 1} more"]
        )

    def _converter(self, tag: str, stated: str, row: int, *, in_cell: bool) -> Callable[[Floats], Floats]:
        unit, where = self._wanted.units.get(tag), f"{self._place(row)}, column {tag}" if in_cell else f"column {tag}"
        if unit and spelt_alike(stated, unit):
            return np.asarray
        if unit is None and stated == "%" and in_cell:
            raise InputError(f'{where}: 45% could be 45 or 0.45. Give the meter unit = "%" or unit = "fraction".')
        if unit is None and (not in_cell or (("/" in stated or "\u00b0" in stated) and scale_of(stated))):
            return self._unconverted(tag, stated, where)
        known = unit and scale_of(stated) and scale_of(unit)
        convert = known and conversion(stated, str(unit), atmosphere=self._wanted.meters[tag]._pascals)
        if in_cell and not convert:
            raise InputError(f'{where}: a cell with "{stated[:30]}" is not a number in {unit or "a stated unit"}.')
        if not known:
            self._note(f'The data says "{stated}", which cannot be compared with the {unit} of ', tag)
            return np.asarray
        if not convert:
            raise InputError(f"{where}: is in {stated}, but the meter reads {unit}. Correct the meter's unit.")
        if convert(1.0) != 1.0:
            self._note(f"Converted from the data's {stated} to {unit}: ", tag)
        return convert

    def _unconverted(self, tag: str, stated: str, where: str) -> Callable[[Floats], Floats]:
        """A meter that has no unit takes any, but only one."""
        if not spelt_alike(first := self._unconverted_units.setdefault(tag, stated), stated):
            raise InputError(f"{where}: is in {stated}, but other cells are in {first}. Give the meter a unit.")
        return np.asarray

    def _note(self, start: str, tag: str) -> None:
        self._notes.setdefault(start, []).append(tag)


def read_quality(column: Column, heading: str, data: Data, place: Callable[[int], str]) -> Remarks:
    """Each flag that is not good. Numbers mean different things in each historian, so few are taken on trust."""
    which, texts = column.distinct
    words, good = (
        [fold(text).removesuffix(".0") for text in texts],
        {fold(str(each)).removesuffix(".0") for each in data.good},
    )
    inverted = bool(re.search("questionable|bad", heading.casefold()))
    is_flag = inverted or bool(re.search("good|valid", heading.casefold()))
    yes, no = (_YES | {"1"}, _NO | {"0"}) if is_flag else (_YES, _NO)
    opc = any(word.isdigit() and _GOOD.fullmatch(word) for word in words)
    numbers = {word for word in words if word.lstrip("-").isdigit()}
    codes = np.arange(len(texts))
    for index, word in enumerate(words):
        if good or is_blank(word):
            is_good = word in good or is_blank(word)
        elif word in yes | no:
            is_good = (word in yes) != inverted
        elif (
            _GOOD.fullmatch(word) or _BAD.fullmatch(word) or is_status(plain(texts[index])) or (opc and word in numbers)
        ):
            is_good = bool(_GOOD.fullmatch(word))
        elif word in ("0", "1", "100") and all(other == word or _BAD.fullmatch(other) for other in numbers):
            is_good = True  # nobody exports nothing but bad readings
        else:
            raise InputError(
                f'{place(int(np.argmax(which == index)))}, column {heading}: "{texts[index][:40]}" could be a good '
                f"quality or a bad one. List the good ones among {listing(texts)} under [data], as good = [...]."
            )
        codes[index] = -1 if is_good else index
    return Remarks(codes[which], [Remark("quality", plain(text)) for text in texts])


def read_units(column: Column) -> Remarks:
    which, texts = column.distinct
    codes = np.array([-1 if is_blank(text.strip()) else index for index, text in enumerate(texts)], dtype=int)
    return Remarks(codes[which], [Remark("unit", plain(text)) for text in texts])


def stated_units(
    rows: Sequence[Sequence[str]], tags: dict[int, str], wanted: Wanted
) -> tuple[dict[int, str], set[int]]:
    """The unit that the captions give each column, and which of the rows are units rather than descriptions."""
    units, unit_rows = dict[int, str](), set[int]()
    for number, row in enumerate(rows):
        cells = {
            index: text for index in tags if index < len(row) and (text := _unbracketed(row[index])) not in ("", "-")
        }
        if any(re.fullmatch(r"(eng\w*\W*)?units?\W*|uom|einheit", text.casefold()) for text in row) or any(
            _is_unit(text, wanted.units.get(tags[index])) for index, text in cells.items()
        ):
            units |= cells
            unit_rows.add(number)
    return units, unit_rows


def _unbracketed(text: str) -> str:
    return text[1:-1].strip() if text[:1] + text[-1:] in ("()", "[]") else text


def _is_unit(text: str, unit: str | None) -> bool:
    """A lone word such as PV or A is more likely a description than petavolts or amperes."""
    if unit and spelt_alike(text, unit):
        return True
    if len(text) > 20 or not (scale := scale_of(text)):
        return False
    return bool(
        re.search("[/%\u00b0]", text) or (unit and (own := scale_of(unit)) and own.dimension == scale.dimension)
    )


def _is_float(value: object) -> bool:
    try:
        return bool(np.isfinite(float(value)))  # type: ignore[arg-type]
    except ValueError:
        return False
