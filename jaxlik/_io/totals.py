"""Rows of totals, which would be read as one more group. A word alone does not make one."""

import re
import warnings

import numpy as np
import pandas as pd

from jaxlik._io import numbers
from jaxlik._io.columns import tidy
from jaxlik._io.table import Table

_TOTAL = re.compile(r"(grand |sub-?)?totals?:?|sum:?|gesamt|summe", re.IGNORECASE)
_ROUNDING = 0.005


def _amounts(body: np.ndarray) -> np.ndarray:
    """The cells as numbers, or NaN. A column that counts the rows is no amount."""
    found = np.full(body.shape, np.nan)
    for j, column in enumerate(body.T):
        index, distinct = pd.factorize(column)
        texts = list(map(tidy, distinct))
        mark = max(numbers.evidence(texts), default=".")
        values = np.array([numbers.parse(text, mark) for text in texts], float)[index]
        found[:, j] = np.nan if len(values) > 3 and np.all(np.diff(values) == 1) else values
    return found


def _adds_up(row: np.ndarray, others: np.ndarray, tolerance: float) -> bool:
    """Whether half or more of the row's numbers are sums. The rest may be means."""
    present = ~np.isnan(row)
    sums = np.isclose(row, np.nansum(others, axis=0), rtol=tolerance)
    larger = row > np.max(np.nan_to_num(others), axis=0, initial=1)
    return bool((sums & larger).any() and 2 * sums.sum() >= present.sum())


def check_totals(table: Table, body: np.ndarray) -> None:
    """Refuse rows that are called totals and add up, or a last one with a gap that adds up."""
    advice = "it looks like a totals row; remove it"
    called = [
        np.flatnonzero(column == text)
        for column in body.T
        for text in filter(lambda x: _TOTAL.fullmatch(x.strip()), pd.unique(column))
    ]
    unnamed = len(body) > 3 and not all(cell.strip() for cell in body[-1])
    if not called and not unnamed:
        return
    amounts = _amounts(body)
    marked = np.unique(np.concatenate([np.zeros(0, int), *called]))
    rest = np.delete(amounts, marked, axis=0)

    def is_total(row: int) -> bool:
        """Of the rows since the last total, or until the next, or of them all."""
        before, after = (
            marked[marked < row].max(initial=-1),
            marked[marked > row].min(initial=len(body)),
        )
        parts = (amounts[before + 1 : row], amounts[row + 1 : after], rest)
        return any(_adds_up(amounts[row], part, _ROUNDING) for part in parts)

    for rows in called:
        if all(map(is_total, rows.tolist())):
            table.fail(rows[0], advice)
        if len(rows) == 1:
            text = (
                "it is read as data, since its numbers are not sums. If it is a total, remove it."
            )
            warnings.warn(f"{table.name}, {table.where(rows[0])}: {text}", stacklevel=5)
    if unnamed and _adds_up(amounts[-1], amounts[:-1], 1e-5):
        table.fail(len(body) - 1, advice)
