"""A source of data, with what its content cannot say."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from jaxlik._checks import one_of
from jaxlik._voice import arg


@dataclasses.dataclass(frozen=True, eq=False)
class File:
    """A source with what its content cannot say. Use it wherever a path is accepted.

    Args:
        source: a path, an open file, `"-"`, a bundled data set's name, or a data frame.
        columns: the file's header for each expected name, as `{"at_risk": "patients"}`. An id
            that restarts in each centre takes both headers, as `{"subject": "centre+id"}`.
        sheet: the sheet of a workbook that has several.
        encoding: the encoding of text that is neither UTF-8 nor marked.
        decimal: `"."` or `","`, for a file whose numbers all read both ways, like 1,000.
        na: further codes for a missing value, such as -99.
        event: the label that counts as 1 in an outcome of two labels; several for several columns.
        period_order: the periods, first to last, where their labels do not show it.
        dates: `"dmy"`, `"mdy"` or `"ymd"`, for dates that read several ways, like 01/02/2024.
    """

    source: Any
    _: dataclasses.KW_ONLY
    columns: Mapping[str, str] | None = None
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    na: Sequence[object] | str | float | None = None
    event: Sequence[object] | str | float | None = None
    period_order: Sequence[object] | None = None
    dates: str | None = None


def check(file: File) -> None:
    if file.decimal not in (None, ".", ","):
        raise ValueError(f"{arg('decimal')} must be '.' or ',': got {file.decimal!r}")
    if file.dates is not None:
        one_of(file.dates, "dates", ("dmy", "mdy", "ymd"))
