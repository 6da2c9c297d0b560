"""Find the table in a file: its sheet, its header, and the rows that are not data."""

import collections
import dataclasses
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxlik._io import cells, numbers
from jaxlik._io.table import Table, key, tidy

_TOTAL = re.compile(r"(grand |sub-?)?totals?:?|sum:?|gesamt|summe", re.IGNORECASE)


@dataclasses.dataclass(frozen=True, eq=False)
class File:
    """A source with what its content cannot say. Use it wherever a path is accepted.

    Args:
        source: a path, an open file, `"-"`, a bundled data set's name, or a data frame.
        columns: the file's header for each expected name, as `{"at_risk": "patients"}`.
        sheet: the sheet of a workbook that has several.
        encoding: the encoding of text that is neither UTF-8 nor marked.
        decimal: `"."` or `","`, for a file whose numbers all read both ways, like 1,000.
    """

    source: Any
    _: dataclasses.KW_ONLY
    columns: Mapping[str, str] | None = None
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None


def _filled(row: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _matches(row: list[str], expected: set[str]) -> int:
    return len(expected.intersection(map(key, row)))


def _header_row(grid: cells.Grid, expected: set[str]) -> int:
    """The first row with the most expected names, else the first as wide as the data."""
    head = grid.rows[:100]
    scores = [_matches(row, expected) if _filled(row) > 1 else 0 for row in head]
    width = collections.Counter(map(_filled, head[len(head) // 2 :])).most_common(1)[0][0]
    if max(scores) > 1 or (max(scores) and _filled(head[scores.index(1)]) >= width - 1):
        return scores.index(max(scores))
    top = next(i for i, row in enumerate(head) if _filled(row) >= max(width - 1, min(width, 2)))
    # A row one cell short is a header that leaves out the row names, or a title with a delimiter.
    worded = [
        not any(numbers.parse(tidy(cell), ".") is not None for cell in row) for row in head[top:]
    ]
    return top + (_filled(head[top]) < max(map(_filled, head)) and worded[1:3] == [True, False])


def _sheet(found: dict[str, cells.Grid], file: File, name: str, expected: set[str]) -> cells.Grid:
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
    return found[best[0]]


def _refuse_totals(table: Table, body: np.ndarray) -> None:
    """A totals row would be read as one more group, so it is refused rather than guessed at."""
    advice = "it looks like a totals row; remove it"
    blank = np.array([not cell.strip() for cell in body[-1]])
    for column in body.T:
        counts = collections.Counter[str](column)
        for text in filter(lambda text: _TOTAL.fullmatch(text.strip()), counts):
            row = int(np.argmax(column == text))
            if counts[text] == 1 or any(not cell.strip() for cell in body[row]):
                table.fail(row, advice)
    if blank.any() and len(body) > 3:
        sums = []
        for column in body.T[~blank]:
            values = pd.to_numeric(pd.Series(column), errors="coerce").to_numpy(float)
            if not np.isnan(values[-1]):
                sums.append(
                    values[-1] > np.nanmax(values[:-1], initial=1)
                    and np.isclose(values[-1], np.nansum(values[:-1]))
                )
        if any(sums):
            table.fail(len(body) - 1, advice)


def _from_grid(grid: cells.Grid, name: str, file: File, expected: set[str]) -> Table:
    top = _header_row(grid, expected)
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
    width, table = len(header), Table(name, [], lines)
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
    _refuse_totals(table, body)
    named = [(h, body[:, j]) for j, h in enumerate(header) if h and not h.startswith("Unnamed: ")]
    mark = None if grid.delimiter == ";" else "."
    return Table(
        name,
        named,
        lines,
        unit="line" if grid.delimiter else "row",
        decimal=file.decimal,
        default_mark=mark,
    )


def _from_frame(frame: pd.DataFrame, file: File) -> Table:
    if frame.empty:
        raise ValueError("the data frame has no rows")
    columns = []
    for header, column in frame.items():
        if column.dtype.kind in "bf" or (
            column.dtype.kind in "iu" and not (column.abs() > 2**53).any()
        ):
            values = column.to_numpy(float, na_value=np.nan)
        else:
            values = np.array(["" if pd.isna(v) else cells.cell_text(v) for v in column], object)
        columns.append((str(header), values))
    return Table("the data frame", columns, frame.index, unit="row", decimal=file.decimal)


def open_table(source: Any, expected: Iterable[str] = ()) -> Table:
    """Read any source. The `expected` column names help to find the sheet and the header."""
    if isinstance(source, Table):
        return source
    file = source if isinstance(source, File) else File(source)
    if file.decimal not in (None, ".", ","):
        raise ValueError(f"the decimal mark must be '.' or ',': got {file.decimal!r}")
    if isinstance(file.source, pd.DataFrame):
        table = _from_frame(file.source, file)
    else:
        content, name = cells.load(file.source)
        keys = {key(n) for n in (*expected, *(file.columns or {}).values())}
        grid = _sheet(cells.grids(content, name, file.encoding), file, name, keys)
        table = _from_grid(grid, name, file, keys)
    table.rename(file.columns or {})
    return table


def read_table(source: Any) -> pd.DataFrame:
    """Read a CSV, TSV or xlsx file, or a `File`, as people save them.

    Numbers become floats, yes/no and TRUE/FALSE become 1 and 0, and the rest stays text.
    """
    table = open_table(source)
    return table.frame(table.headers, missing=True)
