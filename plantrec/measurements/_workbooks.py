"""The sheets of an xlsx, xls or ods workbook, as they look on the screen."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from typing import Any
from xml.etree import ElementTree

from plantrec._errors import InputError, suggest
from plantrec.measurements._cells import fold
from plantrec.measurements._files import LARGEST_FILE, MOST_CELLS

_ODS = "{urn:oasis:names:tc:opendocument:xmlns:%s:1.0}%s"
_DURATION = re.compile(r"PT(\d{1,4})H(\d\d)M(\d\d(?:\.\d+)?)S")  # as ods holds one
_DAY_ONE = ("1899-12-31", "1900-01-01")  # what a time of 24:00 becomes
_LITERAL = re.compile(r'"[^"]*"|\\.|\[[^]]*]')  # in a number format, where a % does not multiply by 100


class Workbook:
    def __init__(self, raw: bytes) -> None:
        from python_calamine import CalamineWorkbook, SheetVisibleEnum

        self._raw, self._parts = raw, list[str]()
        try:
            if raw.startswith(b"PK"):
                self._zip = zipfile.ZipFile(io.BytesIO(raw))
                self._parts = self._zip.namelist()
                if sum(part.file_size for part in self._zip.infolist()) > 2 * LARGEST_FILE:
                    raise InputError(f"unpacks to more than the {2 * LARGEST_FILE // 10**6} MB that a workbook may.")
            self._book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        except InputError:
            raise
        except Exception as error:  # each format has errors of its own
            raise InputError(f"is not a readable workbook ({error}). Remove any password, and save it again.") from None
        self.names: list[str] = self._book.sheet_names
        self.visible = [each.name for each in self._book.sheets_metadata if each.visible == SheetVisibleEnum.Visible]

    def find(self, name: str) -> str:
        if found := [each for each in self.names if each == name] or [e for e in self.names if fold(e) == fold(name)]:
            return found[0]
        raise InputError(f'has no sheet "{name}".{suggest(name, self.names)}')

    def rows(self, name: str) -> list[list[Any]]:
        """From cell A1. Dates are text, and so is a percentage: the sheet shows 2%, and holds 0.02."""
        try:
            self._check_extent()
            rows: list[list[Any]] = self._book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            for row, column in self._percentages(name):
                if row < len(rows) and column < len(rows[row]) and type(rows[row][column]) in (float, int):
                    rows[row][column] = Percentage(f"{100 * rows[row][column]:.15g}%")
        except InputError:
            raise
        except Exception as error:
            raise InputError(f'sheet "{name}" cannot be read: {error}.') from None
        return [[cell if type(cell) is float else _shown(cell) for cell in row] for row in rows]

    def _check_extent(self) -> None:
        """One stray cell far away would make a sheet of billions of empty ones."""
        for part in (part for part in self._parts if re.fullmatch(r"xl/worksheets/[^/]+\.xml", part)):
            with self._zip.open(part) as file:
                found = re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', file.read(4000))
            if found and sum(26**k * (c - 64) for k, c in enumerate(found[1][::-1])) * int(found[2]) > MOST_CELLS:
                corner = (found[1] + found[2]).decode()
                raise InputError(f"has a sheet that reaches cell {corner}, past the limit of {MOST_CELLS:,} cells.")

    def _percentages(self, name: str) -> Iterator[tuple[int, int]]:
        """Calamine is fast but gives no formats, so each kind of file is asked in its own way."""
        if "content.xml" in self._parts:
            return _ods_percentages(self._zip.read("content.xml"), name)
        if not self._parts:
            return _xls_percentages(self._raw, name)
        styles = self._zip.read("xl/styles.xml") if "xl/styles.xml" in self._parts else b""
        used = re.search(rb'formatCode="[^"]*%|cellXfs[ >].*numFmtId="(9|10)".*cellXfs>', styles, re.DOTALL)
        return _xlsx_percentages(self._raw, name) if used else iter(())


class Percentage(str):
    """Written here from a number, so its point is a decimal point whatever the table's text cells use."""


def _shown(cell: Any) -> Any:
    if isinstance(cell, str) and (span := _DURATION.fullmatch(cell)):
        cell = timedelta(hours=int(span[1]), minutes=int(span[2]), seconds=float(span[3]))
    if isinstance(cell, date) and cell.isoformat() in _DAY_ONE:
        return "24:00"
    if isinstance(cell, datetime):
        cell = (cell + timedelta(microseconds=500_000)).replace(microsecond=0)  # a sheet holds fractions of a day
        return cell.isoformat(" ").replace("-", "/")
    if isinstance(cell, date):
        return cell.isoformat().replace("-", "/")
    if isinstance(cell, time | timedelta):
        whole = cell.total_seconds() if isinstance(cell, timedelta) else _shown_seconds(cell)
        minutes, second = divmod(round(whole), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}" + f":{second:02}" * bool(second)
    return cell


def _shown_seconds(cell: time) -> float:
    return 3600 * cell.hour + 60 * cell.minute + cell.second + cell.microsecond / 1e6


def _is_percentage(number_format: str | None) -> bool:
    return "%" in (number_format or "") and "%" in _LITERAL.sub("", str(number_format))


def _xlsx_percentages(raw: bytes, name: str) -> Iterator[tuple[int, int]]:
    import openpyxl

    with warnings.catch_warnings(action="ignore"):
        sheet = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)[name]
        sheet.reset_dimensions()
        cells = (cell for row in sheet.iter_rows() for cell in row if cell.value is not None)
        return iter([(cell.row - 1, cell.column - 1) for cell in cells if _is_percentage(cell.number_format)])


def _xls_percentages(raw: bytes, name: str) -> Iterator[tuple[int, int]]:
    import xlrd

    book = xlrd.open_workbook(file_contents=raw, formatting_info=True, on_demand=True, logfile=io.StringIO())
    formats = [book.format_map.get(style.format_key) for style in book.xf_list]
    styles = {index for index, each in enumerate(formats) if each and _is_percentage(each.format_str)}
    sheet = book.sheet_by_name(name)
    cells = ((row, column) for row in range(sheet.nrows) for column in range(sheet.row_len(row)))
    return (cell for cell in cells if sheet.cell_xf_index(*cell) in styles)


def _ods_percentages(content: bytes, name: str) -> Iterator[tuple[int, int]]:
    if b'value-type="percentage"' not in content:
        return
    tables = ElementTree.fromstring(content).iter(_ODS % ("table", "table"))
    top = 0
    for row in next(each for each in tables if each.get(_ODS % ("table", "name")) == name).iter(
        _ODS % ("table", "table-row")
    ):
        height, left = int(row.get(_ODS % ("table", "number-rows-repeated"), 1)), 0
        for cell in row:
            width = int(cell.get(_ODS % ("table", "number-columns-repeated"), 1))
            if cell.get(_ODS % ("office", "value-type")) == "percentage":
                yield from ((top + down, left + across) for down in range(height) for across in range(width))
            left += width
        top += height
