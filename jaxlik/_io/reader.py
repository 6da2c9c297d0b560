"""Find the table in a file: its sheet, its header, and the rows that are not data."""

import bisect
import collections
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxlik._io import cells, numbers, packages, sources, workbooks
from jaxlik._io.columns import Column, key, of_cells, of_series, tidy
from jaxlik._io.covariates import covariates
from jaxlik._io.file import File, check
from jaxlik._io.limits import check_cells
from jaxlik._io.table import Table
from jaxlik._io.totals import check_totals
from jaxlik._text import counted, listed
from jaxlik._voice import say


def _filled(row: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _matches(row: list[str], expected: set[str]) -> int:
    return len(expected.intersection(map(key, row)))


def _is_worded(row: list[str]) -> bool:
    return not any(numbers.is_number(tidy(cell)) for cell in row)


def _header_row(grid: cells.Grid, name: str, expected: set[str]) -> int:
    """The first row with the most expected names, else the first as wide as the data."""
    head = grid.rows[:100]
    scores = [_matches(row, expected) if _filled(row) > 1 else 0 for row in head]
    width = collections.Counter(map(_filled, head[len(head) // 2 :])).most_common(1)[0][0]
    if max(scores) > 1 or (max(scores) and _filled(head[scores.index(1)]) >= width - 1):
        return scores.index(max(scores))
    top = next(i for i, row in enumerate(head) if _filled(row) >= max(width - 1, min(width, 2)))
    worded = list(map(_is_worded, head))
    if worded[top : top + 2] == [True, False]:
        return top
    # A row one cell short is a header that leaves out the row names, or a title with a delimiter.
    if _filled(head[top]) < max(map(_filled, head)) and worded[top + 1 : top + 3] == [True, False]:
        return top + 1
    if not top:
        return top
    # Nothing shows that this row is no data. The one above may be a header that lacks some names.
    if not head[top - 1][0].strip() and _filled(head[top - 1][len(head[top]) - 1 :]):
        return top - 1
    if _filled(head[top - 1]) > 1 or not worded[top]:
        warnings.warn(
            f"{name}: the header is taken to be {listed(head[top], 4)}. If that is a row of data, "
            "give each column a name.",
            stacklevel=5,
        )
    return top


def _spread(grid: cells.Grid, rows: range, name: str, *, across: bool) -> None:
    """Give a merged cell's value to the rows that it covers, in its first column or in all."""
    count = 0
    for lines, columns in grid.merged:
        first, end = (bisect.bisect_left(grid.lines, x) for x in (lines.start, lines.stop))
        if first not in rows or grid.lines[first] != lines.start:
            continue
        for layer in (grid.rows, grid.cells):
            for value in layer[first][columns.start : columns.start + 1]:
                stop = columns.stop if across else columns.start + 1
                check_cells(count := count + (end - first) * stop // 2, name)
                for row in layer[first : min(end, rows.stop)]:
                    row += [""] * (stop - len(row))
                    row[columns.start : stop] = [value] * (stop - columns.start)


def _unmerge(grid: cells.Grid, top: int, name: str) -> None:
    """Below the header, a merged cell stands for each that it covers."""
    _spread(grid, range(top + 1, len(grid.rows)), name, across=True)
    header, numeric = grid.rows[top], set[str]()
    for lines, columns in grid.merged:
        first, end = (bisect.bisect_left(grid.lines, x) for x in (lines.start, lines.stop))
        if first > top and columns.start < len(header) and (end - first) * len(columns) > 1:
            say("A merged cell stands for each of the cells that it covers.")
            if not _is_worded(grid.rows[first][columns.start : columns.start + 1]):
                numeric.add(header[columns.start])
    if numeric:
        warnings.warn(
            f"{name} has merged cells in {listed(sorted(numeric))}, and each number counts in "
            "every cell that it covers. If it is their sum, unmerge them.",
            stacklevel=5,
        )


def _sheet(found: dict[str, cells.Grid], file: File, name: str, expected: set[str]) -> str:
    if file.sheet is not None:
        if file.sheet not in found:
            known = (
                f"its sheets are {', '.join(found)}" if "" not in found else "it is not a workbook"
            )
            raise ValueError(f"{name} has no sheet {file.sheet!r}: {known}")
        found = {file.sheet: found[file.sheet]}
    scores = {
        title: max(_matches(row, expected) for row in grid.rows[:100])
        for title, grid in found.items()
        if grid.rows
    }
    if not scores:
        raise ValueError(f"{name} is empty")
    best = [title for title, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        raise ValueError(
            f"{name} has several sheets with data ({', '.join(best)}): choose one (--sheet)"
        )
    return best[0]


def _from_grid(grid: cells.Grid, name: str, file: File, expected: set[str]) -> Table:
    _spread(grid, range(len(grid.rows)), name, across=False)  # a header may have two rows
    top = _header_row(grid, name, expected)
    _unmerge(grid, top, name)
    header, rows, lines = (
        [tidy(c) for c in grid.rows[top]],
        grid.rows[top + 1 :],
        grid.lines[top + 1 :],
    )
    if not rows:
        raise ValueError(f"{name} has a header but no rows")
    if (
        grid.delimiter
        and all(len(row) == len(header) + 1 for row in rows)
        and any(r[-1].strip() for r in rows)
    ):
        # R's write.table gives row names no header. They are distinct, unlike most data.
        if len({row[0] for row in rows}) < len(rows):
            raise ValueError(f"{name}: every row has one more value than the header has names")
        header = ["", *header]
    width, unit = len(header), "line" if grid.delimiter else "row"
    if not grid.delimiter:  # a sheet may have notes beside the table
        header += [""] * (max(map(len, rows)) - width)
    width, table = len(header), Table(name, [], lines, file, unit=unit)
    check_cells(width * len(rows), name)
    for i, row in enumerate(rows):
        if len(row) != width:
            short = len(row) < width and grid.delimiter and _filled(row) == 1 and width > 2
            if short or _filled(row[width:]):
                problem = f"it has {len(row)} values, but the header has {width} names"
                table.fail(i, problem + ("; remove notes below the table" if short else ""))
            rows[i] = (row + [""] * width)[:width]
        if row[0] == grid.rows[top][0] and row == grid.rows[top]:
            table.fail(i, "it repeats the header; remove it")
    body = np.array(rows, object)
    check_totals(table, body)
    named = []
    for j, title in enumerate(header):
        if title and not title.startswith("Unnamed: "):
            typed = [row[j] if j < len(row) else None for row in grid.cells[top + 1 :]]
            named.append(of_cells(title, typed) if typed else Column(title, body[:, j]))
        elif j and any(cell.strip() for cell in body[:, j]):
            warnings.warn(f"{name}: column {j + 1} has no header, and is not read.", stacklevel=4)
    mark = None if grid.delimiter == ";" else "."
    return Table(name, named, lines, file, unit=unit, default_mark=mark)


def _from_file(file: File, expected: set[str]) -> Table:
    content = sources.load(file.source)
    name = where = content.name
    if content.format in ("text", "xlsx", "xls"):
        found = (
            {"": cells.grid(content.data, name, file.encoding)}
            if content.format == "text"
            else workbooks.grids(content, file.encoding)
        )
        sheet = _sheet(found, file, name, expected)
        table = _from_grid(found[sheet], name, file, expected)
        where += f", sheet {sheet!r}" * (len(found) > 1)
        if above := len(found[sheet].rows) - len(table) - 1:
            where += f", below the header in {table.unit} {found[sheet].lines[above]}"
    elif file.sheet is not None:
        raise ValueError(f"{name} has no sheet {file.sheet!r}: it is not a workbook")
    else:
        columns = packages.columns(content, file.encoding)
        table = Table(name, columns, range(1, len(columns[0].values) + 1), file, unit="row")
    say(f"Read {counted(len(table), 'row')} from {where}.")
    return table


def open_table(source: Any, expected: Iterable[str] = ()) -> Table:
    """Read any source. The `expected` column names help to find the sheet and the header."""
    if isinstance(source, Table):
        return source
    file = source if isinstance(source, File) else File(source)
    check(file)
    if not isinstance(frame := file.source, pd.DataFrame):
        mapped = (part for header in (file.columns or {}).values() for part in header.split("+"))
        table = _from_file(file, {key(name) for name in (*expected, *mapped)})
    elif frame.empty:
        raise ValueError("the data frame has no rows")
    else:
        columns = [of_series(str(header), series) for header, series in frame.items()]
        table = Table("the data frame", columns, frame.index, file, unit="row")
    table.rename(file.columns or {})
    return table


def read_table(source: Any) -> pd.DataFrame:
    """Read a text, Excel, Stata, SAS, SPSS or parquet file, or a `File`, as people save them.

    Numbers become floats, yes/no and TRUE/FALSE become 1 and 0, codes with value labels become
    categories, and the rest stays text. So do digits that the file stores as text.
    """
    table = open_table(source)
    return covariates(table, table.headers, missing=True)[0]
