"""All tables in one rectangular CSV file, whose first column says which table a row belongs to."""

import csv
import io
import re
from typing import BinaryIO

from plantrec.report._tables import Cell, tables
from plantrec.report._words import Record, inert

# A spreadsheet takes these as the start of a formula; after a semicolon too, where that is its delimiter.
_FORMULA = re.compile(r"(^|;)(?=[\s\"]*[=+\-@\uff1d\uff0b\uff0d\uff20])")


def write(record: Record, file: BinaryIO) -> None:
    found = sorted(tables(record), key=lambda table: table.name != "variables")
    headings = list(dict.fromkeys(heading for table in found for heading in table.headings))
    text = io.TextIOWrapper(file, encoding="utf-8-sig", newline="")  # Excel needs the mark to take it as UTF-8
    writer = csv.writer(text)
    writer.writerow(["table", *headings])
    for table in found:
        places = [headings.index(heading) + 1 for heading in table.headings]
        line: list[Cell] = [table.name, *[None] * len(headings)]
        for row in table.rows:
            for place, cell in zip(places, row, strict=True):
                line[place] = as_text(cell) if isinstance(cell, str) else cell
            writer.writerow(line)
    text.detach()


def as_text(text: str) -> str:
    """An apostrophe in front keeps a spreadsheet from running it."""
    return _FORMULA.sub(r"\1'", inert(text))
