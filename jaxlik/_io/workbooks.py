"""The sheets of an Excel workbook as rows of cells."""

import functools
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

# Each one's title, its rows, and the lines and columns of its merged cells.
Sheets = Iterator[tuple[str, Iterable[list[Any]], list[tuple[range, range]]]]

_UNSAVED = re.compile(
    rb"(</(\w+:)?f>|<(\w+:)?f( [^<>]*)?/>)\s*(<(\w+:)?v ?/>|<(\w+:)?v></(\w+:)?v>)?\s*</(\w+:)?c>"
)
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s[^<>]*?ref=["']([A-Z]+\d+:[A-Z]+\d+)""")


def _saved_values(rows: Iterable[Any], written: Iterable[Any], name: str) -> Iterator[list[Any]]:
    for row, formulas in itertools.zip_longest(rows, written, fillvalue=()):
        for cell, raw in zip(row, formulas, strict=False):
            if raw.data_type == "f" and cell.value is None and cell.data_type == "n":
                raise ValueError(
                    f"{name}, cell {raw.coordinate}: its formula has no saved value. Open the "
                    "file in a spreadsheet and save it again."
                )
        yield [None if (x.data_type, x.value) == ("e", "#N/A") else x.value for x in row]


def _xlsx(data: bytes, name: str, _: str | None) -> Sheets:
    import openpyxl

    def sheets(values: bool) -> list[Any]:
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # the extent that a file claims may be stale
        return book.worksheets

    def span(reference: bytes) -> tuple[range, range]:
        left, top, right, bottom = openpyxl.utils.range_boundaries(reference.decode())
        return range(top, bottom + 1), range(left - 1, right)

    written = functools.cache(lambda: sheets(False))
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        for i, sheet in enumerate(sheets(True)):
            xml = archive.read(sheet._worksheet_path)  # read-only sheets do not list their merges
            formulas = written()[i].iter_rows() if _UNSAVED.search(xml) else ()
            rows = _saved_values(sheet.iter_rows(), formulas, name)
            yield sheet.title, rows, list(map(span, _MERGED.findall(xml)))


def _xls(data: bytes, name: str, encoding: str | None) -> Sheets:
    import xlrd

    if "EncryptedPackage".encode("utf-16-le") in data:
        raise ValueError(f"{name} is a workbook with a password: save it without one")
    options = {"ragged_rows": True, "formatting_info": True, "encoding_override": encoding}
    book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO(), **options)

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value].replace("#N/A", "")
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    for sheet in book.sheets():
        merged = [(range(a + 1, b + 1), range(c, d)) for a, b, c, d in sheet.merged_cells]
        yield sheet.name, (list(map(value, row)) for row in sheet.get_rows()), merged


def grids(content: Content, encoding: str | None) -> dict[str, Grid]:
    """By the name of the sheet. Empty cells at the end of a row are left off."""
    data, name, kind = content
    assert isinstance(data, bytes)
    found, count = {}, 0
    with reading(name, f"{kind} workbook"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles, never values
        for title, rows, merged in (_xlsx if kind == "xlsx" else _xls)(data, name, encoding):
            found[title] = grid = Grid([], [], "", cells := list[list[Any]](), merged)
            for line, row in enumerate(rows, 1):
                check_cells(count := count + max(len(row), 1), name)
                texts = list(map(cell_text, row))
                while texts and not texts[-1].strip():
                    texts.pop()
                if texts:
                    grid.rows.append(texts)
                    grid.lines.append(line)
                    cells.append(row[: len(texts)])
    return found
