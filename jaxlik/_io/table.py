"""A table whose columns are found by name and checked as they are taken."""

import functools
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from jaxlik._io import numbers

_NARROW = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {0x3000: 0x20}
_ERROR = re.compile(r"#(DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|#+)")


def key(name: Any) -> str:
    """A column name without the differences of case and spacing that people do not mean."""
    text = unicodedata.normalize("NFKC", str(name)).replace("\ufeff", "").casefold()
    return re.sub(r"[\s_.-]+", "_", text.strip())


def tidy(text: str) -> str:
    """Without stray spaces, and with one spelling of accents and full-width characters."""
    if text.isascii():
        return text.strip()
    return unicodedata.normalize("NFC", text).translate(_NARROW).strip(" \t\r\n\u00a0\u200b\ufeff")


def _whole(text: str) -> str:
    """A code that was saved as 1.0 or 1.00E+00, as plain 1."""
    if re.fullmatch(r"-?\d+[.,](0{1,2}|0{4,}|\d*[eE][+-]?\d\d?)|[01][.,]000", text):
        value = float(text.replace(",", "."))
        return str(int(value)) if value.is_integer() else text
    return text


class Table:
    """Columns of text, or of numbers if they came from a data frame. Errors name the row.

    `places` are the rows' line numbers or index labels. `default_mark` settles 1.000 where the
    format does; a decimal comma is never assumed.
    """

    def __init__(
        self,
        name: str,
        columns: Sequence[tuple[str, np.ndarray]],
        places: Sequence[Any],
        *,
        unit: str = "line",
        decimal: str | None = None,
        default_mark: str | None = ".",
    ) -> None:
        self.name, self.places, self.unit = name, places, unit
        self._columns, self._decimal, self._default_mark = list(columns), decimal, default_mark

    def __len__(self) -> int:
        return len(self.places)

    def __contains__(self, name: str) -> bool:
        return any(key(header) == key(name) for header in self.headers)

    @property
    def headers(self) -> list[str]:
        return [header for header, _ in self._columns]

    def rename(self, mapping: Mapping[str, str]) -> None:
        """Let the file's column `mapping[name]` serve as `name`."""
        taken = [(name, self._raw(header)) for name, header in mapping.items()]
        replaced = {key(name) for pair in mapping.items() for name in pair}
        self._columns = taken + [c for c in self._columns if key(c[0]) not in replaced]

    def subset(self, rows: np.ndarray) -> "Table":
        if not rows.any():
            raise ValueError(f"{self.name} has no complete rows")
        columns = [(header, values[rows]) for header, values in self._columns]
        marks = {"decimal": self._decimal, "default_mark": self._default_mark}
        return Table(
            self.name, columns, np.asarray(self.places)[rows].tolist(), unit=self.unit, **marks
        )

    def _raw(self, name: str) -> np.ndarray:
        found = [values for header, values in self._columns if header == name]
        found = found or [values for header, values in self._columns if key(header) == key(name)]
        if len(found) > 1:
            raise ValueError(f"{self.name} has {len(found)} columns named {name!r}")
        if not found:
            raise ValueError(
                f"{self.name} has no column {name!r}; its columns are "
                f"{', '.join(self.headers[:40])}. To use one, map it: --column {name}=HEADER."
            )
        return found[0]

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

    def require_unique(self, what: str, *columns: Any) -> None:
        keys = pd.DataFrame(dict(enumerate(columns)))
        for row in np.flatnonzero(keys.duplicated())[:1]:
            first = np.flatnonzero((keys == keys.iloc[row]).all(axis=1))[0]
            self.fail(row, f"it repeats the {what} of {self.where(first)}")

    def _distinct(self, name: str) -> tuple[np.ndarray, list[str]]:
        """Each row's code, and the distinct texts."""
        codes, values = pd.factorize(self._raw(name), use_na_sentinel=False)
        return codes, [tidy(v) if isinstance(v, str) else repr(float(v)) for v in values]

    def _present(self, name: str, absent: np.ndarray, missing: bool) -> None:
        if absent.any() and not missing:
            more = f" (and in {absent.sum() - 1} more rows)" if absent.sum() > 1 else ""
            self.fail(int(np.argmax(absent)), f"{name} is missing{more}")

    @functools.cached_property
    def _marks(self) -> set[str]:
        columns = (values for _, values in self._columns if values.dtype == object)
        return numbers.evidence(tidy(text) for values in columns for text in pd.unique(values))

    def _parse(self, name: str, codes: np.ndarray, texts: list[str]) -> np.ndarray:
        """The distinct texts as numbers; NaN for any that are not."""
        marks = {self._decimal} if self._decimal else numbers.evidence(texts)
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
        values = self._raw(name)
        if values.dtype == object:
            codes, texts = self._distinct(name)
            values = self._parse(name, codes, texts)[codes]
            absent = np.array([text.casefold() in numbers.MISSING for text in texts])[codes]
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
        texts = list(map(_whole, texts))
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

    def binary(self, name: str, *, missing: bool = False) -> np.ndarray:
        """An outcome written 1/0, yes/no, TRUE/FALSE or success/failure, as 1.0, 0.0 or NaN."""
        codes, texts = self._distinct(name)
        words = [_whole(text).casefold() for text in texts]
        for i, word in enumerate(words):
            if word not in numbers.YES | numbers.NO | numbers.MISSING:
                problem = (
                    f"{name} is {texts[i]!r}: write 1/0, yes/no, TRUE/FALSE or success/failure"
                )
                self.fail(int(np.argmax(codes == i)), problem)
        values = np.array(
            [np.nan if w in numbers.MISSING else w in numbers.YES for w in words], float
        )
        self._present(name, np.isnan(values[codes]), missing)
        return values[codes]

    def typed(self, name: str, *, missing: bool = False) -> np.ndarray:
        """Numbers if the column is mostly numbers, 1/0 if it is yes/no, and otherwise labels."""
        if self._raw(name).dtype != object:
            return self.numbers(name, missing=missing)
        texts = self._distinct(name)[1]
        present = np.array([text.casefold() not in numbers.MISSING for text in texts])
        numeric = np.array([any(numbers.parse(t, m) is not None for m in ".,") for t in texts])
        # A few words among many numbers are typing errors, which `numbers` will name.
        if numeric.sum() == present.sum() or numeric.sum() > 4 * (present & ~numeric).sum():
            return self.numbers(name, missing=missing)
        words = {text.casefold() for text in texts} - numbers.MISSING
        if words <= (numbers.YES | numbers.NO) - {"t", "f", "y", "n"} or words in (
            {"t", "f"},
            {"y", "n"},
        ):
            return self.binary(name, missing=missing)
        return self.labels(name, missing=missing)

    def weights(
        self, rows: Sequence[Any], *, whole: bool = True, besides: Sequence[str] = ()
    ) -> np.ndarray:
        """How many subjects each row stands for: its `count`, or else 1.

        Counts under another name would be ignored without a word, so if `rows` (the columns that
        describe a row) never repeat and such a column is there, the file is refused.
        """
        others = [header for header in self.headers if key(header) not in map(key, besides)]
        if "count" in map(key, others):
            return self.numbers("count", least=0, whole=whole)
        suspects = [
            h
            for h in others
            if key(h) in ("n", "freq", "frequency", "counts", "number", "patients")
        ]
        if suspects and not pd.DataFrame(dict(enumerate(rows))).duplicated().any():
            raise ValueError(
                f"{self.name} never repeats a row and has a column {suspects[0]!r}. If that holds "
                f"the counts, say so (--column count={suspects[0]}); if not, remove it."
            )
        return np.ones(len(self))

    def frame(self, names: Iterable[str], *, missing: bool = False) -> pd.DataFrame:
        return pd.DataFrame({n: self.typed(n, missing=missing) for n in names}, range(len(self)))

    def arms(self, name: str, control: Any) -> tuple[np.ndarray, tuple[str, ...]]:
        """1 for the experimental arm and 0 for `control`, with the arms' labels in that order."""
        values = self.labels(name)
        found = sorted(set(values))
        listing = ", ".join(map(repr, found[:10]))
        if len(found) > 2:
            raise ValueError(f"{self.name}: {name} has {len(found)} values, not two: {listing}")
        if control is None:
            if len(found) == 1:
                return np.zeros(len(self), int), (found[0],)
            raise ValueError(f"say which {name} is the control (--control): one of {listing}")
        wanted = tidy(str(control)).casefold()
        same = next((words for words in (numbers.YES, numbers.NO) if wanted in words), ())
        matches = [label for label in found if label.casefold() == wanted]
        if not matches and {label.casefold() for label in found} <= numbers.YES | numbers.NO:
            matches = [label for label in found if label.casefold() in same]
        if len(matches) != 1:
            raise ValueError(
                f"the control {control!r} is not a {name} in {self.name}: it has {listing}"
            )
        return (values != matches[0]).astype(int), (
            *matches,
            *(x for x in found if x not in matches),
        )
