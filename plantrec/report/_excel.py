"""A workbook with a sheet for each table. Text is written as text, so nothing in it is ever run."""

from collections.abc import Sequence
from itertools import chain, count, islice
from typing import Any, BinaryIO

import xlsxwriter
from xlsxwriter.exceptions import FileCreateError

from plantrec.report._tables import Cell, tables
from plantrec.report._words import Record, inert

_MOST_ROWS = 1_048_575  # under the header; a longer table runs on in further sheets
_HEADING = {"bold": True, "bottom": 1, "bg_color": "#E8EDF2"}
_WIDEST, _LONGEST = 120, 32_000  # characters in a column, and in a cell


def write(record: Record, file: BinaryIO) -> None:
    book = xlsxwriter.Workbook(file, {"constant_memory": True, "use_zip64": True})
    styles = {
        "heading": book.add_format(_HEADING | {"align": "left", "indent": 1}),
        "number heading": book.add_format(_HEADING | {"align": "right", "indent": 2}),
        "text": book.add_format({"align": "left", "indent": 1}),
        "flag": book.add_format({"align": "left", "indent": 1, "num_format": '"TRUE";;"FALSE"'}),
        "wrapped": book.add_format({"text_wrap": True, "valign": "top"}),
        "suspect": book.add_format({"font_color": "#9C0006", "bg_color": "#FFC7CE"}),
    }
    for table in tables(record):
        rows = iter(table.rows)
        for part in count(1):
            first = list(islice(rows, min(200, _MOST_ROWS)))
            if part > 1 and not first:
                break
            sheet = book.add_worksheet(table.name.capitalize() + f" {part}" * (part > 1))
            _lay_out(sheet, table.headings, first, styles)
            last = 0
            for last, row in enumerate(chain(first, islice(rows, _MOST_ROWS - len(first))), 1):
                _write_row(sheet, last, row)
            _finish(sheet, table.headings, last, styles)
    try:
        book.close()
    except FileCreateError as error:
        raise error.args[0] from None


def _lay_out(sheet: Any, headings: Sequence[str], rows: Sequence[Sequence[Cell]], styles: dict[str, Any]) -> None:
    for column, heading in enumerate(headings):
        texts = [len(row[column]) if isinstance(row[column], str) else 10 for row in rows]  # type: ignore[arg-type]
        width, kinds = max([len(heading) + 3, *texts]) + 3, {type(row[column]) for row in rows}
        style = "wrapped" if width > _WIDEST else "text" if str in kinds else "flag" if bool in kinds else None
        sheet.set_column(column, column, min(width, _WIDEST), styles.get(style or ""))
        sheet.write_string(0, column, heading, styles["heading" if style else "number heading"])
    sheet.freeze_panes(1, 0)
    sheet.set_landscape()
    sheet.fit_to_pages(1, 0)


def _write_row(sheet: Any, number: int, row: Sequence[Cell]) -> None:
    for column, cell in enumerate(row):
        if isinstance(cell, str):
            text = inert(cell)[:_LONGEST]
            # XlsxWriter would pass <r>...</r> on as markup.
            sheet.write_string(number, column, text + " " * (text.startswith("<r>") and text.endswith("</r>")))
        elif isinstance(cell, bool):
            sheet.write_boolean(number, column, cell)
        elif cell is not None:
            sheet.write_number(number, column, cell)


def _finish(sheet: Any, headings: Sequence[str], last: int, styles: dict[str, Any]) -> None:
    if last and len(headings) > 2:
        sheet.autofilter(0, 0, last, len(headings) - 1)
    if last and "suspect" in headings:
        rule = {"type": "formula", "criteria": f"=${chr(65 + headings.index('suspect'))}2=TRUE"}
        sheet.conditional_format(1, 0, last, len(headings) - 1, rule | {"format": styles["suspect"]})
