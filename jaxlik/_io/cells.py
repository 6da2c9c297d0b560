"""From the bytes of a text file to rows of cells, each with its line number."""

import codecs
import collections
import csv
import datetime
import io
import itertools
import re
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxlik._io.limits import check_cells
from jaxlik._voice import say

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Grid(NamedTuple):
    """The rows that are not blank. A spreadsheet has no `delimiter`, and gives the rest."""

    rows: list[list[str]]
    lines: list[int]
    delimiter: str
    cells: Sequence[list[Any]] = ()  # as `rows`, with their own types
    merged: Sequence[tuple[range, range]] = ()  # the lines and the columns of each merged cell


def encoding_of(content: bytes, name: str, given: str | None, *, usual: str = "") -> str:
    """The one that is `given` if it fits, or else UTF-8, or else a guess.

    A guess comes with a warning, unless it is the `usual` one of the format.
    """
    try:
        content.decode(given or "utf-8")
        return given or "utf-8"
    except LookupError:
        raise ValueError(f"encoding {given!r} is not known") from None
    except UnicodeError as error:
        if given:
            raise ValueError(f"{name} is not valid {given} text ({error})") from None
    encoding = _code_page(content)
    text = (
        f"{name} is not UTF-8 and was read as {encoding}. If its labels look wrong, give the "
        "encoding (--encoding)."
    )
    if encoding == usual:
        say(text)
    else:
        warnings.warn(text, stacklevel=2)
    return encoding


def _decode(content: bytes, name: str, encoding: str | None) -> str:
    encoding = encoding or next((e for mark, e in _MARKS if content.startswith(mark)), None)
    head = content[:400]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if encoding is None:
        try:
            return content.decode()
        except UnicodeError:
            _refuse_damage(content, name)
    return content.decode(encoding_of(content, name, encoding))


def _refuse_damage(content: bytes, name: str) -> None:
    """What is not UTF-8 need not be in a code page."""
    if b"\0" in content:
        raise ValueError(f"{name} is not text: save it as CSV or xlsx")
    partly = content.decode("utf-8", "replace")
    if 2 * partly.count("\ufffd") < len(re.findall(r"[^\x00-\x7f\ufffd]", partly[:1_000_000])):
        line = len(re.findall(r"\r\n?|\n", partly[: partly.index("\ufffd")])) + 1
        raise ValueError(
            f"{name}, line {line}: a byte is not valid in this UTF-8 file; retype that line"
        )


def _code_page(content: bytes) -> str:
    """Western European unless whole words are outside ASCII, which a detector can tell apart."""
    if re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", content):
        import charset_normalizer

        best = charset_normalizer.from_bytes(content).best()
        return best.encoding if best else "latin-1"
    return "cp1252"


def _split(text: str, delimiter: str) -> Any:
    return csv.reader(
        io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=delimiter != "\t"
    )


def _delimiter(text: str) -> str:
    """The one that splits the most rows into one number of cells; a comma may be a decimal mark."""

    def agreement(delimiter: str) -> int:
        try:
            widths = [len(row) for row in itertools.islice(_split(text, delimiter), 200)]
        except csv.Error:
            return 0
        return max(collections.Counter(w for w in widths if w > 1).values(), default=0)

    scores = {delimiter: agreement(delimiter) for delimiter in "\t;|,"}
    best = next(d for d, score in scores.items() if score >= 0.75 * max(scores.values()))
    return best if scores[best] > 1 or agreement(" ") <= max(scores[best], 1) else " "


def _text_grid(text: str, name: str) -> Grid:
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise ValueError(f"{name} is not text: save it as CSV or xlsx")
    hint = re.match(r'"?sep=(.)"?[^\S\r\n]*(?=[\r\n])', text, re.IGNORECASE)
    text = text[hint.end() :] if hint else text
    delimiter = hint[1] if hint else _delimiter(text[:200_000])
    ends = text.count("\n") + text.count("\r") - text.count("\r\n")
    check_cells(text.count(delimiter) + ends, name)
    # A quotation that is never closed swallows the blank lines added here.
    reader, grid, line = _split(text + "\n" * 22, delimiter), Grid([], [], delimiter), 1
    try:
        for row in reader:
            if reader.line_num > line + 20 or (
                reader.line_num > line and _unclosed(row, delimiter)
            ):
                raise csv.Error("a quotation mark is not closed")
            if any(cell.strip() for cell in row):
                grid.rows.append(row)
                grid.lines.append(line)
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{name}, line {line}: {error}") from None
    return grid


def _unclosed(row: list[str], delimiter: str) -> bool:
    """Whether a cell has swallowed what look like whole rows."""
    return any(
        part.count(delimiter) >= max(len(row), 2) for c in row for part in c.splitlines()[1:]
    )


def cell_text(value: Any) -> str:
    """A spreadsheet's or data frame's value as it would stand in a CSV file."""
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    return "" if value is None else str(value)


def grid(data: bytes | str, name: str, encoding: str | None) -> Grid:
    return _text_grid(data if isinstance(data, str) else _decode(data, name, encoding), name)
