"""Workbooks for the tests, written by other libraries than those that read them."""

import datetime
from dataclasses import dataclass

import openpyxl
import xlwt
from odf import opendocument, table, text


@dataclass
class Percent:
    """A cell that shows 100 times its value."""

    value: float


def write_book(path, **sheets):
    {".xlsx": _xlsx, ".xls": _xls, ".ods": _ods}[path.suffix](path, sheets)
    return path


def _xlsx(path, sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row, column, value in _cells(rows):
            cell = sheet.cell(row + 1, column + 1, getattr(value, "value", value))
            if isinstance(value, Percent):
                cell.number_format = "0.0%"
    book.save(path)


def _xls(path, sheets):
    book = xlwt.Workbook()
    formats = {Percent: "0.0%", datetime.datetime: "dd/mm/yy hh:mm"}
    for name, rows in sheets.items():
        sheet = book.add_sheet(name)
        for row, column, value in _cells(rows):
            style = xlwt.easyxf(num_format_str=formats.get(type(value), "General"))
            sheet.write(row, column, getattr(value, "value", value), style)
    book.save(path)


def _ods(path, sheets):
    book = opendocument.OpenDocumentSpreadsheet()
    for name, rows in sheets.items():
        book.spreadsheet.addElement(sheet := table.Table(name=name))
        for row in rows:
            sheet.addElement(line := table.TableRow())
            for value in row or [None]:
                line.addElement(_ods_cell(value))
    book.save(str(path))


def _ods_cell(value):
    if value is None:
        return table.TableCell()
    if isinstance(value, datetime.datetime):
        return table.TableCell(valuetype="date", datevalue=value.isoformat())
    if not isinstance(value, str):
        kind = "percentage" if isinstance(value, Percent) else "float"
        return table.TableCell(valuetype=kind, value=getattr(value, "value", value))
    cell = table.TableCell(valuetype="string")
    cell.addElement(text.P(text=value))
    return cell


def _cells(rows):
    return [(i, j, value) for i, row in enumerate(rows) for j, value in enumerate(row) if value is not None]
