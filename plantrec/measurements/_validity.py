"""Which readings count: units, statuses, quality flags and ranges. Whatever is left out is recorded."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from plantrec._arrays import Floats, Indices
from plantrec._errors import InputError, listing
from plantrec._units import Conversion, conversion, is_unit_word, scale_of, spelt_alike, surely_differ, with_metric_tons
from plantrec.measurements._cells import Column, fold, plain
from plantrec.measurements._data import Data
from plantrec.measurements._labels import Labels
from plantrec.measurements._numbers import Remark, Remarks, is_blank, number
from plantrec.measurements._table import LEFT_OUT, Wanted, omission, runs

NO_READING = 1e30  # historians write this, or more, where they have nothing
_MOST_NAMED = 6
_INFINITE = np.finfo(float).max  # stands in for a given infinity, which is not LEFT_OUT yet


class Validity:
    """Settles one table's readings, meter by meter."""

    def __init__(self, wanted: Wanted, data: Data, labels: Labels, place: Callable[[int], str], mark: str) -> None:
        self._wanted, self._labels, self._place, self._meanings = wanted, labels, place, data.units or {}
        self._sentinels = _sentinels(data.missing, mark)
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

    def list_blanks(self, tag: str, values: Floats) -> None:
        """Of a wide table's column before it is averaged, unless it is only read now and then."""
        if 2 * len(blank := np.flatnonzero(np.isnan(values))) < len(values):
            rows = np.arange(len(values))
            self.left_out += [omission(tag, "no reading", labels=self._labels.of(rows[run])) for run in runs(blank)]

    def check_some_good(self, columns: Iterable[Floats]) -> None:
        codes = [each["text"] for each in self.left_out if each["reason"] == "quality" and each["text"].isdigit()]
        if codes and not any(np.isfinite(column).any() for column in columns):
            raise InputError(
                f"no reading has a good quality. If any of {listing(dict.fromkeys(codes))} is good, list it under "
                "[data], as good = [...]."
            )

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
        meant = next((meant for said, meant in self._meanings.items() if fold(said) == fold(stated)), None)
        stated = meant or stated
        if not in_cell and " " in stated and not scale_of(stated) and is_unit_word(last := stated.split()[-1]):
            stated = last  # after a description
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
        if not known and unit and (meant or surely_differ(stated, unit)):
            example = metric if scale_of(metric := with_metric_tons(stated)) else "..."
            raise InputError(
                f'{where}: is in "{stated}", which cannot be converted to the meter\'s {unit}. Say what it means under '
                f'[data], as in units = {{ "{stated}" = "{example}" }}.'
            )
        if not known:
            self._note(f'The data says "{stated}", which cannot be compared with the {unit} of ', tag)
            return np.asarray
        if not convert:
            raise InputError(f"{where}: is in {stated}, but the meter reads {unit}. Correct the meter's unit.")
        convert = Conversion(convert.factor) if tag in self._wanted.differences else convert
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


def read_units(column: Column) -> Remarks:
    which, texts = column.distinct
    codes = np.array([-1 if is_blank(text.strip()) else index for index, text in enumerate(texts)], dtype=int)
    return Remarks(codes[which], [Remark("unit", plain(text)) for text in texts])


def _sentinels(missing: Iterable[str | float], mark: str) -> list[float]:
    """The numbers among them, also as single precision holds them."""
    texts = [plain(each) for each in missing if isinstance(each, str)]
    values = [found[0] for text in texts if (found := number(text, mark) or number(text, ".")) and not found[1]]
    values += [float(each) for each in missing if not isinstance(each, str)]
    return [each for value in values if abs(value) < NO_READING for each in (value, float(np.float32(value)))]
