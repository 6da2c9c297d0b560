"""A table whose columns are found by name and checked as they are taken."""

import copy
import functools
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from jaxlik._io import numbers
from jaxlik._io.columns import Column, as_label, as_labels, key, tidy
from jaxlik._io.file import File
from jaxlik._text import counted, listed
from jaxlik._voice import say

_ERROR = re.compile(r"#(DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|#+)")


class Table:
    """Columns of text, or of numbers if their source has types. Errors name the row.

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
        self._columns, self._default_mark = list(columns), default_mark
        self._said = dict[str, str]()  # of a column, once it is used
        if codes := as_labels(file.na):
            self._columns = [self._without(codes, column) for column in columns]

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
        wanted |= {text.casefold() for text, x in column.codes.items() if as_label(x) in codes}
        wanted |= {as_label(x) for text, x in column.codes.items() if text.casefold() in wanted}
        index, distinct = pd.factorize(column.values, use_na_sentinel=False)
        absent = np.array([as_label(x).casefold() in wanted for x in distinct.tolist()])[index]
        if not absent.any():
            return column
        self._said[column.header] = (
            f"{column.header} is missing where it is {' or '.join(codes)} "
            f"({counted(absent.sum(), 'row')})."
        )
        values = np.where(absent, "" if column.values.dtype == object else np.nan, column.values)
        kept = {text: x for text, x in column.codes.items() if text.casefold() not in wanted}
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
        """By its header, or else loosely. `centre+id` is those two columns as one label."""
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
            return Column(name, np.array(joined, object))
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
        """Each row's code, and the distinct texts."""
        codes, values = pd.factorize(self.column(name).values, use_na_sentinel=False)
        return codes, [tidy(v) if isinstance(v, str) else repr(float(v)) for v in values]

    def _present(self, name: str, absent: np.ndarray, missing: bool) -> None:
        if absent.any() and not missing:
            more = f" (and in {absent.sum() - 1} more rows)" if absent.sum() > 1 else ""
            self.fail(int(np.argmax(absent)), f"{name} is missing{more}")

    @functools.cached_property
    def _marks(self) -> set[str]:
        columns = (x.values for x in self._columns if x.values.dtype == object)
        return numbers.evidence(tidy(text) for values in columns for text in pd.unique(values))

    def _parse(self, name: str, codes: np.ndarray, texts: list[str]) -> np.ndarray:
        """The distinct texts as numbers; NaN for any that are not."""
        marks = {self.file.decimal} if self.file.decimal else numbers.evidence(texts)
        if not marks and any("," in text or "." in text for text in texts):
            marks = self._marks if len(self._marks) == 1 else set()
        values = np.full(len(texts), np.nan)
        for i, text in enumerate(texts):
            choices = marks or {self._default_mark if "," not in text else None} - {None} or ".,"
            readings = {numbers.parse(text, str(mark)) for mark in choices} - {None}
            if len(readings) > 1:
                self.fail(
                    int(np.argmax(codes == i)),
                    f"{name} is {text!r}, where the mark may separate thousands or decimals. "
                    "Give the decimal mark (--decimal), or save without thousands separators.",
                )
            values[i] = readings.pop() if readings else np.nan
        return values

    def numbers(
        self, name: str, *, missing: bool = False, least: float | None = None, whole: bool = False
    ) -> np.ndarray:
        """A numeric column, with NaN for missing values if they are allowed."""
        column = self.column(name)
        values, labelled = column.values, listed([f"{x:g} = {k}" for k, x in column.codes.items()])
        if values.dtype != object and column.codes:
            warnings.warn(
                f"{name} is read as numbers, its labelled values too ({labelled}). If one means "
                "a missing value, say so (--na).",
                stacklevel=4,
            )
        elif values.dtype == object:
            codes, texts = self._distinct(name)
            values = self._parse(name, codes, texts)[codes]
            absent = np.array([text.casefold() in numbers.MISSING for text in texts])[codes]
            if column.codes and (np.isnan(values) & ~absent).any():
                say(f"{name} is read as its codes: {labelled}.")
                stored = np.array([column.codes.get(text, np.nan) for text in texts])[codes]
                values = np.where(absent, np.nan, stored)
            for row in np.flatnonzero(np.isnan(values) & ~absent)[:1]:
                self.fail(row, f"{name} is {texts[codes[row]]!r}, which is not a number")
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

    def labels(self, name: str, *, missing: bool = False) -> np.ndarray:
        """A column of text, with None for missing values if they are allowed."""
        codes, texts = self._distinct(name)
        texts = list(map(as_label, texts))
        for i in (i for i, text in enumerate(texts) if _ERROR.fullmatch(text)):
            self.fail(int(np.argmax(codes == i)), f"{name} is the spreadsheet error {texts[i]}")
        kept = [None if text.casefold() in numbers.MISSING else text for text in texts]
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

    def levels(self, name: str) -> list[str]:
        """The labels that occur: in their declared order, or else sorted."""
        found = set(self.labels(name, missing=True)) - {None}
        return [x for x in self.column(name).order if x in found] or sorted(found)

    def is_numeric(self, name: str) -> bool:
        """A few words among many numbers are typing errors, which `numbers` will name."""
        column = self.column(name)
        if column.values.dtype != object:
            return True
        texts = self._distinct(name)[1]
        present = np.array([text.casefold() not in numbers.MISSING for text in texts])
        numeric = np.array([any(numbers.parse(t, m) is not None for m in ".,") for t in texts])
        words = (present & ~numeric).sum()
        return bool(not words or (numeric.sum() > 4 * words and not column.codes))

    def typed(self, name: str, *, missing: bool = False) -> np.ndarray:
        """Numbers if the column is mostly numbers, 1/0 if it is yes/no, and otherwise labels."""
        if self.is_numeric(name):
            return self.numbers(name, missing=missing)
        codes, texts = self._distinct(name)
        words = [as_label(text).casefold() for text in texts]
        found = set(words) - numbers.MISSING
        letters = {"t", "f"}, {"y", "n"}
        if not (found in letters or found <= (numbers.YES | numbers.NO).difference(*letters)):
            return self.labels(name, missing=missing)
        values = np.array([np.nan if w in numbers.MISSING else w in numbers.YES for w in words])
        for text in [text for text, value in zip(texts, values, strict=True) if value == 1][:1]:
            say(f"{name} is 1 where it is {text!r}, and else 0.")
        self._present(name, np.isnan(values[codes] * 1.0), missing)
        return values[codes] * 1.0

    def frame(self, names: Iterable[str], *, missing: bool = False) -> pd.DataFrame:
        """Value labels become categories in the order of their codes."""

        def values(name: str) -> Any:
            found = self.typed(name, missing=missing)
            coded = found.dtype == object and self.column(name).codes
            return pd.Categorical(found, self.levels(name)) if coded else found

        return pd.DataFrame({name: values(name) for name in names}, range(len(self)))
