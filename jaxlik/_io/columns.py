"""One column of a table, and the tidying of names and labels."""

import collections
import datetime
import decimal
import enum
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxlik._io.cells import cell_text

_NARROW = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {0x3000: 0x20}


def key(name: Any) -> str:
    """A column name without the differences of case and spacing that people do not mean."""
    text = unicodedata.normalize("NFKC", str(name)).replace("\ufeff", "").casefold()
    return re.sub(r"[\s_.-]+", "_", text.strip())


def tidy(text: str) -> str:
    """Without stray spaces, and with one spelling of accents and full-width characters."""
    if text.isascii():
        return text.strip()
    return unicodedata.normalize("NFC", text).translate(_NARROW).strip(" \t\r\n\u00a0\u200b\ufeff")


def as_label(value: object) -> str:
    """A cell or an option's value as a label: a code that was saved as 1.0 or 1.00E+00 is 1."""
    text = tidy(cell_text(value))
    if re.fullmatch(r"-?\d+[.,](0{1,2}|0{4,}|\d*[eE][+-]?\d\d?)|[01][.,]000|-?\d[eE]\+0\d", text):
        number = float(text.replace(",", "."))
        return str(int(number)) if number.is_integer() else text
    return text


def as_labels(values: Any) -> list[str]:
    """Of an option that takes none, one or several."""
    return [] if values is None else [as_label(x) for x in np.array(values, object).ravel()]


class Kind(enum.Enum):
    """What the source says that a column holds. Only what is `UNSAID` is guessed."""

    UNSAID = enum.auto()  # a text file's column, or cells of several types
    NUMBERS = enum.auto()
    LOGICAL = enum.auto()
    DATES = enum.auto()
    TEXT = enum.auto()


class Column(NamedTuple):
    """`values` are floats, or text with "" for a gap. Cells of several types keep their floats."""

    header: str
    values: np.ndarray
    kind: Kind = Kind.UNSAID
    codes: Mapping[str, float | str] = {}  # what is stored for each value label
    levels: tuple[str, ...] = ()  # of declared categories
    ordered: bool = False

    @property
    def order(self) -> tuple[str, ...]:
        return self.levels if self.ordered else ()


def _kind_of(cell: object) -> Kind:
    if isinstance(cell, bool | np.bool_):
        return Kind.LOGICAL
    if isinstance(cell, int | np.integer):  # a float would merge longer ids
        return Kind.NUMBERS if abs(int(cell)) <= 2**53 else Kind.TEXT
    if isinstance(cell, float | np.floating | decimal.Decimal):
        return Kind.NUMBERS
    return Kind.DATES if isinstance(cell, datetime.date) else Kind.TEXT


def of_cells(header: str, cells: Sequence[Any]) -> Column:
    """Each cell has its own type, as in a workbook, and a gap is None or blank."""
    cells = [None if isinstance(x, str) and not x.strip() else x for x in cells]
    kinds = [None if x is None else _kind_of(x) for x in cells]
    found = {kind for kind in kinds if kind} or {Kind.NUMBERS}
    kind = found.pop() if len(found) == 1 else Kind.UNSAID
    if kind in (Kind.NUMBERS, Kind.LOGICAL):
        return Column(header, np.array([np.nan if x is None else float(x) for x in cells]), kind)
    pairs = zip(cells, kinds, strict=True)
    values = [float(x) if own is Kind.NUMBERS else cell_text(x) for x, own in pairs]
    return Column(header, np.array(values, object), kind)


def of_series(header: str, series: pd.Series) -> Column:
    if isinstance(series.dtype, pd.CategoricalDtype):
        each = of_series(header, series.cat.categories.to_series())
        numeric = each.values.dtype != object
        values = np.append(each.values, np.nan if numeric else "")[series.cat.codes]
        levels = [tidy(cell_text(x)) for x in each.values.tolist()]
        codes = dict(zip(levels, each.values.tolist(), strict=True)) if numeric else {}
        kind = Kind.NUMBERS if numeric else Kind.TEXT
        return Column(header, values, kind, codes, tuple(levels), bool(series.cat.ordered))
    code = series.dtype.kind
    if code in "bf" or (code in "iu" and not (series.abs() > 2**53).any()):
        kind = Kind.LOGICAL if code == "b" else Kind.NUMBERS
        return Column(header, series.to_numpy(float, na_value=np.nan), kind)
    if code == "M" or isinstance(series.dtype, pd.StringDtype):  # one look at each distinct value
        index, distinct = pd.factorize(series)
        each = of_cells(header, [*distinct, None])
        return each._replace(values=each.values[index])
    return of_cells(header, [None if pd.isna(x) is True else x for x in series])


def with_value_labels(column: Column, labels: Mapping[Any, str]) -> Column:
    """Codes that share a label, or whose label is another's code, are kept apart."""
    present = [x for x in pd.factorize(column.values, sort=True)[1].tolist() if x != ""]
    named = {code: as_label(labels[code]) for code in present if code in labels}
    shown = collections.Counter(named.get(x, cell_text(x)).casefold() for x in present)
    codes = {
        text if text and shown[text.casefold()] == 1 else f"{text} ({cell_text(code)})": code
        for code, text in named.items()
    }
    numeric = column.values.dtype != object
    return column._replace(codes=codes, levels=tuple(codes) * numeric, ordered=numeric)


def showing_labels(column: Column) -> Column:
    """Numbers stay unless each has a label, as with an age whose 99 is labelled "refused"."""
    if not column.codes:
        return column
    index, present = pd.factorize(column.values)
    labels = {code: label for label, code in column.codes.items()}
    if column.values.dtype != object and not labels.keys() >= set(present.tolist()):
        return column._replace(levels=(), ordered=False)
    texts = [labels.get(x, x) for x in present.tolist()]
    return column._replace(values=np.array([*texts, ""], object)[index])
