"""A table whose columns are found by name and checked as they are taken."""

import copy
import functools
import itertools
import math
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from jaxlik._io import numbers
from jaxlik._io.cells import cell_text
from jaxlik._io.columns import Column, Kind, as_label, as_labels, key, showing_labels, tidy
from jaxlik._io.file import File
from jaxlik._text import counted, listed
from jaxlik._voice import say

_ERROR = re.compile(r"#(DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|#+)")


class Table:
    """A column is taken as the numbers or the labels that its part needs. Errors name the row.

    `places` are the rows' line numbers or index labels. `default_mark` settles 1.000 where the
    format does; a decimal comma is never assumed.
    """

    def __init__(
        self,
        name: str,
        columns: Sequence[Column],
        places: Sequence[Any],
        file: File,
        *,
        unit: str,
        default_mark: str | None = ".",
    ) -> None:
        self.name, self.places, self.file, self.unit = name, places, file, unit
        self._default_mark = default_mark
        self._said = dict[str, str]()  # of a column, once it is used
        self._doubted = set[tuple[str, str]]()  # columns and labels that have had their warning
        if codes := as_labels(file.na):
            columns = [self._without(codes, column) for column in columns]
        self._columns = list(map(showing_labels, columns))

    def __len__(self) -> int:
        return len(self.places)

    def __contains__(self, name: str) -> bool:
        return any(key(header) == key(name) for header in self.headers)

    @property
    def headers(self) -> list[str]:
        return [column.header for column in self._columns]

    def _without(self, codes: list[str], column: Column) -> Column:
        """The column with the user's codes for a missing value blanked."""
        wanted = {code.casefold() for code in codes}
        stored = {text: as_label(x).casefold() for text, x in column.codes.items()}
        spellings = (
            (x, {text.casefold(), text.casefold().removesuffix(f" ({x})")})
            for text, x in stored.items()
        )
        wanted |= {x for x, labels in spellings if labels & wanted}
        index, distinct = pd.factorize(column.values, use_na_sentinel=False)
        absent = np.array([as_label(x).casefold() in wanted for x in distinct.tolist()])[index]
        if not absent.any():
            return column
        self._said[column.header] = (
            f"{column.header} is missing where it is {' or '.join(codes)} "
            f"({counted(absent.sum(), 'row')})."
        )
        values = np.where(absent, "" if column.values.dtype == object else np.nan, column.values)
        kept = {text: x for text, x in column.codes.items() if stored[text] not in wanted}
        return column._replace(values=values, codes=kept)

    def rename(self, mapping: Mapping[str, str]) -> None:
        """Let the file's column `mapping[name]` serve as `name`."""
        taken = [self.column(header)._replace(header=name) for name, header in mapping.items()]
        replaced = {key(name) for pair in mapping.items() for name in pair}
        self._columns = taken + [c for c in self._columns if key(c.header) not in replaced]
        self._said |= {name: f"{name} is the column {mapping[name]!r}." for name in mapping}

    def subset(self, rows: np.ndarray) -> "Table":
        if not rows.any():
            raise ValueError(f"{self.name} has no complete rows")
        part = copy.copy(self)
        part._columns = [x._replace(values=x.values[rows]) for x in self._columns]
        part.places = np.asarray(self.places)[rows].tolist()
        return part

    def column(self, name: str) -> Column:
        """By its header, or else loosely.

        `centre+id` is those two columns as one label, and `as.numeric(pain)` is a column's codes.
        """
        found = [column for column in self._columns if column.header == name]
        found = found or [column for column in self._columns if key(column.header) == key(name)]
        if len(found) > 1:
            raise ValueError(f"{self.name} has {len(found)} columns named {name!r}")
        if found:
            if found[0].header in self._said:
                say(self._said[found[0].header])
            return found[0]
        parts = re.split(r"[+,]", name)
        if len(parts) > 1 and all(part in self for part in parts):
            # The escape keeps 1 and 1/2 apart from 1/1 and 2.
            rows = zip(*(self.labels(part.strip()) for part in parts), strict=True)
            joined = ["/".join(re.sub(r"[\\/]", r"\\\g<0>", x) for x in row) for row in rows]
            return Column(name, np.array(joined, object), Kind.TEXT)
        if inner := re.fullmatch(r"as\.numeric\((.+)\)", name):
            return Column(name, self._as_numbers(inner[1]), Kind.NUMBERS)
        raise ValueError(
            f"{self.name} has no column {name!r}; its columns are "
            f"{', '.join(self.headers[:40])}. To use one, map it: --column {name}=HEADER."
        )

    def where(self, row: int) -> str:
        return f"{self.unit} {self.places[row]}"

    def fail(self, row: int, problem: str) -> NoReturn:
        raise ValueError(f"{self.name}, {self.where(row)}: {problem}")

    def require(self, good: Any, problem: str, *columns: Any) -> None:
        """Fail at the first row that is not `good`, formatting `problem` with its values."""
        for row in np.flatnonzero(~np.asarray(good))[:1]:
            self.fail(
                row, problem.format(*(np.asarray(c)[row : row + 1].tolist()[0] for c in columns))
            )

    def require_unique(self, what: str, *columns: Any, hint: str = "") -> None:
        keys = pd.DataFrame(dict(enumerate(columns)))
        for row in np.flatnonzero(keys.duplicated())[:1]:
            first = np.flatnonzero((keys == keys.iloc[row]).all(axis=1))[0]
            self.fail(row, f"it repeats the {what} of {self.where(first)}{hint}")

    def _distinct(self, name: str) -> tuple[np.ndarray, list[str]]:
        """Each row's place among the distinct values, and those as text."""
        codes, values = pd.factorize(self.column(name).values, use_na_sentinel=False)
        return codes, [
            tidy(x) if isinstance(x, str) else "" if math.isnan(x) else cell_text(x)
            for x in values.tolist()
        ]

    def gaps(self, name: str) -> np.ndarray:
        """Where it is missing, for a part in which `NA` can be no label."""
        if (values := self.column(name).values).dtype != object:
            return np.isnan(values)
        index, texts = self._distinct(name)
        return np.array([text.casefold() in numbers.MISSING for text in texts])[index]

    def _present(self, name: str, absent: np.ndarray, missing: bool) -> None:
        if absent.any() and not missing:
            more = f" (and in {absent.sum() - 1} more rows)" if absent.sum() > 1 else ""
            self.fail(int(np.argmax(absent)), f"{name} is missing{more}")

    @functools.cached_property
    def _marks(self) -> set[str]:
        """The decimal marks that the columns of numbers written as text must have."""
        marks = set[str]()
        for column in (x for x in self._columns if x.values.dtype == object and not x.codes):
            texts = [tidy(x) for x in pd.unique(column.values) if isinstance(x, str)]
            if all(numbers.is_number(x) or x.casefold() in numbers.MISSING for x in texts):
                marks |= numbers.evidence(texts)
        return marks

    def _parse(self, name: str, index: np.ndarray, cells: list[str | float]) -> np.ndarray:
        """The distinct cells as numbers; NaN for any that are not.

        Another column may show the decimal mark. Where it goes against the format's, neither wins.
        """
        texts = [x for x in cells if isinstance(x, str)]
        marks = {self.file.decimal} if self.file.decimal else numbers.evidence(texts)
        borrowed = not marks and any("," in text or "." in text for text in texts)
        if borrowed and len(self._marks) == 1:
            marks = self._marks
        values = np.array([np.nan if isinstance(x, str) else x for x in cells])
        dotted = marks | {self._default_mark} if borrowed and self._default_mark else marks
        for i, text in ((i, x) for i, x in enumerate(cells) if isinstance(x, str)):
            choices = (dotted if "." in text else marks) or ".,"
            readings = {numbers.parse(text, mark) for mark in choices} - {None}
            if len(readings) > 1:
                self.fail(
                    int(np.argmax(index == i)),
                    f"{name} is {text!r}, where the mark may separate thousands or decimals. "
                    "Give the decimal mark (--decimal), or save without thousands separators.",
                )
            values[i] = readings.pop() if readings else np.nan
        if borrowed and marks and any(x in text for text in texts for x in {*".,"} - marks):
            say(f"In {name} the decimal mark is {min(marks)!r}, as in other columns.")
        return values

    def _as_numbers(self, name: str, warn: Callable[[], None] = lambda: None) -> np.ndarray:
        """`warn` is called if labelled values are among them."""
        column = self.column(name)
        if column.values.dtype != object:
            if column.codes:
                warn()
            return column.values
        index, distinct = pd.factorize(column.values)
        cells = [tidy(x) if isinstance(x, str) else x for x in distinct]
        values = self._parse(name, index, cells)
        absent = np.array([str(x).casefold() in numbers.MISSING for x in cells])
        if column.codes and column.kind is Kind.NUMBERS and (np.isnan(values) & ~absent).any():
            warn()
            values = np.where(absent, np.nan, [column.codes.get(str(x), np.nan) for x in cells])
        for row in np.flatnonzero((np.isnan(values) & ~absent)[index])[:1]:
            self.fail(row, f"{name} is {cells[index[row]]!r}, which is not a number")
        return values[index]

    def value_labels(self, name: str) -> str:
        return listed([f"{cell_text(x)} = {text}" for text, x in self.column(name).codes.items()])

    def numbers(
        self, name: str, *, missing: bool = False, least: float | None = None, whole: bool = False
    ) -> np.ndarray:
        """A numeric column, with NaN for missing values if they are allowed."""
        text = (
            f"{name} is read as numbers, its labelled values too ({self.value_labels(name)}). If "
            "one means a missing value, say so (--na)."
        )
        values = self._as_numbers(name, functools.partial(warnings.warn, text, stacklevel=5))
        self._present(name, np.isnan(values), missing)
        self.require(~np.isinf(values), "{} is infinite", np.full(len(self), name))
        label = name.replace("{", "{{").replace("}", "}}")
        if least is not None:
            self.require(
                ~(values < least), f"{label} is {{:g}}, but must be {least:g} or more", values
            )
        if whole:
            self.require(
                ~(values % 1 > 0), f"{label} is {{:g}}, but must be a whole number", values
            )
        return values

    def labels(self, name: str, *, missing: bool = False, closed: bool = False) -> np.ndarray:
        """A column of text, with None for missing values if they are allowed.

        `NA` and the like are missing if the source has no other way to say so, or if the caller
        has a `closed` set of labels.
        """
        (codes, texts), kind = self._distinct(name), self.column(name).kind
        if kind is Kind.UNSAID and self.is_numeric(name):
            texts = list(map(as_label, texts))
        for i in (i for i, text in enumerate(texts) if _ERROR.fullmatch(text)):
            self.fail(int(np.argmax(codes == i)), f"{name} is the spreadsheet error {texts[i]}")
        gaps = numbers.MISSING if closed or kind is Kind.UNSAID else {""}
        kept = [None if text.casefold() in gaps else text for text in texts]
        for word in (x for x in kept if x and x.casefold() in numbers.MISSING):
            if (name, word) in self._doubted:
                continue
            self._doubted.add((name, word))
            warnings.warn(
                f"{name} has the label {word!r}. If that means a missing value, say so (--na).",
                stacklevel=4,
            )
        spellings: dict[str, str] = {}
        for i, text in enumerate(kept):
            if (
                text
                and (other := spellings.setdefault(" ".join(text.casefold().split()), text)) != text
            ):
                problem = f"{name} is {text!r} here but {other!r} above: spell each label one way"
                self.fail(int(np.argmax(codes == i)), problem)
        values = np.array(kept, object)[codes]
        self._present(name, pd.isna(values), missing)
        return values

    def levels(self, name: str, *, closed: bool = False) -> list[str]:
        """The labels that occur: in their declared order, or else sorted."""
        found = set(self.labels(name, missing=True, closed=closed)) - {None}
        declared = dict.fromkeys(self.column(name).levels)
        return [x for x in declared if x in found] or sorted(found)

    def is_numeric(self, name: str) -> bool:
        """Whether it reads as numbers. A few words among many are errors, which `numbers` names."""
        column = self.column(name)
        if column.values.dtype != object:
            return True
        texts = self._distinct(name)[1]
        others = list(itertools.filterfalse(numbers.is_number, texts))
        words = sum(text.casefold() not in numbers.MISSING for text in others)
        return not words or (len(texts) - len(others) > 4 * words and not column.codes)

    def yes_or_no(self, name: str, *, missing: bool = False) -> np.ndarray | None:
        """1 and 0, if the column has no other labels."""
        codes, texts = self._distinct(name)
        words = [as_label(text).casefold() for text in texts]
        found = set(words) - numbers.MISSING
        letters = {"t", "f"}, {"y", "n"}
        worded = (numbers.YES | numbers.NO).difference(*letters)
        if not (found in letters or set() < found <= worded):
            return None
        values = np.array([np.nan if w in numbers.MISSING else w in numbers.YES for w in words])
        for text in [x for x, value in zip(texts, values, strict=True) if value == 1 and x != "1"][
            :1
        ]:
            say(f"{name} is 1 where it is {text!r}, and else 0.")
        self._present(name, np.isnan(values[codes] * 1.0), missing)
        return values[codes] * 1.0

    def typed(self, name: str, *, missing: bool = False) -> np.ndarray:
        """Numbers if it reads as numbers, 1/0 if it is yes/no, and otherwise labels."""
        if self.is_numeric(name):
            return self.numbers(name, missing=missing)
        binary = self.yes_or_no(name, missing=missing)
        return self.labels(name, missing=missing) if binary is None else binary
