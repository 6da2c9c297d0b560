"""The sheets of an Excel workbook as rows of text cells."""

import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from typing import Any

from jaxlik._io.cells import Grid, cell_text
from jaxlik._io.limits import check_cells
from jaxlik._io.sources import Content, reading

Sheets = Iterator[tuple[str, Iterable[list[Any]]]]

_UNSAVED = re.compile(
    rb"(</(\w+:)?f>|<(\w+:)?f( [^<>]*)?/>)\s*(<(\w+:)?v ?/>|<(\w+:)?v></(\w+:)?v>)?\s*</(\w+:)?c>"
)


def _saved_values(rows: Iterable[Any], written: Iterable[Any], name: str) -> Iterator[list[Any]]:
    for row, formulas in itertools.zip_longest(rows, written, fillvalue=()):
        for cell, raw in zip(row, formulas, strict=False):
            if raw.data_type == "f" and cell.value is None and cell.data_type == "n":
                raise ValueError(
                    f"{name}, cell {raw.coordinate}: its formula has no saved value. Open the "
                    "file in a spreadsheet and save it again."
                )
        yield [cell.value for cell in row]


def _xlsx(data: bytes, name: str) -> Sheets:
    import openpyxl

    def sheets(values: bool) -> list[Any]:
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # the extent that a file claims may be stale
        return book.worksheets

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = (part for part in archive.namelist() if part.startswith("xl/worksheets/"))
        doubtful = any(_UNSAVED.search(archive.read(part)) for part in parts)
    for sheet, formulas in itertools.zip_longest(sheets(True), sheets(False) if doubtful else ()):
        written = formulas.iter_rows() if doubtful else ()
        yield sheet.title, _saved_values(sheet.iter_rows(), written, name)


def _xls(data: bytes, name: str) -> Sheets:
    import xlrd

    if "EncryptedPackage".encode("utf-16-le") in data:
        raise ValueError(f"{name} is a workbook with a password: save it without one")
    book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO(), ragged_rows=True)

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    for sheet in book.sheets():
        yield sheet.name, (list(map(value, row)) for row in sheet.get_rows())


def grids(content: Content) -> dict[str, Grid]:
    """By the name of the sheet. Empty cells at the end of a row are left off."""
    data, name, kind = content
    assert isinstance(data, bytes)
    found, cells = {}, 0
    with reading(name, f"{kind} workbook"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles, never values
        for title, rows in (_xlsx if kind == "xlsx" else _xls)(data, name):
            found[title] = grid = Grid([], [], "")
            for line, row in enumerate(rows, 1):
                check_cells(cells := cells + max(len(row), 1), name)
                texts = list(map(cell_text, row))
                while texts and not texts[-1].strip():
                    texts.pop()
                if texts:
                    grid.rows.append(texts)
                    grid.lines.append(line)
    return found
