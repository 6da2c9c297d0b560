"""Columns as their source declares them, with the codes and labels that a formula may use."""

import enum
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxlik._io.columns import Kind
from jaxlik._io.table import Table

_PADDED = re.compile(r"0\d+")


class Scale(enum.Enum):
    PLAIN = enum.auto()  # numbers or categories, as the values are
    BINARY = enum.auto()  # 1 and 0 stand for two categories, such as yes and no
    ORDERED = enum.auto()
    DATES = enum.auto()  # in ISO text
    PADDED = enum.auto()  # numbers that were written with leading zeros, as codes often are


class Level(NamedTuple):
    value: float | str  # among the covariate's values
    label: str
    code: float | str | None = None  # that the file stores


class Coding(NamedTuple):
    """What the values alone do not show. Categories have their `levels` in order."""

    scale: Scale = Scale.PLAIN
    levels: tuple[Level, ...] = ()


def covariate(table: Table, name: str, *, missing: bool = False) -> tuple[np.ndarray, Coding]:
    """Floats or labels. Text and labelled codes are labels, however much they look like numbers."""
    column = table.column(name)
    if column.values.dtype != object:
        levels = tuple(Level(code, label, code) for label, code in column.codes.items())
        scale = Scale.BINARY if column.kind is Kind.LOGICAL else Scale.PLAIN
        return table.numbers(name, missing=missing), Coding(scale, levels)
    index, texts = table._distinct(name)
    if column.kind is Kind.UNSAID and table.is_numeric(name):
        padded = any(map(_PADDED.fullmatch, texts))
        return table.numbers(name, missing=missing), Coding(Scale.PADDED if padded else Scale.PLAIN)
    digits = column.kind is Kind.TEXT and table.is_numeric(name)
    if not digits and (values := table.yes_or_no(name, missing=missing)) is not None:
        pairs = zip(values[np.unique(index, return_index=True)[1]].tolist(), texts, strict=True)
        levels = tuple(
            Level(x, text, x if text.isdecimal() else column.codes.get(text, x))
            for x, text in pairs
            if x in (0, 1)
        )
        return values, Coding(Scale.BINARY, levels)
    values = table.labels(name, missing=missing)
    scale = (
        Scale.DATES if column.kind is Kind.DATES else Scale.ORDERED if column.order else Scale.PLAIN
    )
    declared = table.levels(name) if column.levels or column.codes else ()
    return values, Coding(scale, tuple(Level(x, x, column.codes.get(x)) for x in declared))


def covariates(
    table: Table, names: Iterable[str], *, missing: bool = False
) -> tuple[pd.DataFrame, dict[str, Coding]]:
    """Declared categories become pandas's, in their order."""
    columns, codings = {}, {}
    for name in names:
        values, codings[name] = covariate(table, name, missing=missing)
        levels = [x.value for x in codings[name].levels] if values.dtype == object else []
        columns[name] = pd.Categorical(values, levels) if levels else values
    return pd.DataFrame(columns, range(len(table))), codings
