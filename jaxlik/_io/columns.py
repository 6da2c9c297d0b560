"""One column of a table, and the tidying of names and labels."""

import re
import unicodedata
from collections.abc import Mapping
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


class Column(NamedTuple):
    """`values` are text, or floats where the source says that they are numbers."""

    header: str
    values: np.ndarray
    order: tuple[str, ...] = ()  # of the labels, if the source declares one
    codes: Mapping[str, float] = {}  # the number stored for each value label


def of_series(header: str, series: pd.Series) -> Column:
    kind = series.dtype.kind
    if kind in "bf" or (kind in "iu" and not (series.abs() > 2**53).any()):
        return Column(header, series.to_numpy(float, na_value=np.nan))
    if isinstance(series.dtype, pd.CategoricalDtype):
        texts = [cell_text(value) for value in series.cat.categories]
        order = tuple(map(as_label, texts)) if series.cat.ordered else ()
        return Column(header, np.array([*texts, ""], object)[series.cat.codes], order)
    texts = ["" if pd.isna(value) is True else cell_text(value) for value in series]
    return Column(header, np.array(texts, object))


def with_value_labels(column: Column, labels: Mapping[Any, str]) -> Column:
    """Text if every value has a label. Else numbers, as an age whose 99 is labelled "refused"."""
    if column.values.dtype == object:
        return column._replace(values=np.array([labels.get(x, x) for x in column.values], object))
    index, present = pd.factorize(column.values, sort=True)
    named = {code: as_label(labels[code]) for code in present.tolist() if code in labels}
    alike = pd.Series([text.casefold() for text in named.values()]).duplicated(keep=False)
    codes = {
        f"{text} ({code:g})" if twice or not text else text: code
        for (code, text), twice in zip(named.items(), alike, strict=True)
    }
    if len(codes) < len(present):
        return column._replace(codes=codes)
    return Column(column.header, np.array([*codes, ""], object)[index], tuple(codes), codes)
