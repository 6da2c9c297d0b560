"""A row for each subject, from a file's wide or long format."""

import collections
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxlik._io import roles
from jaxlik._io.covariates import Coding, covariate
from jaxlik._io.periods import periods
from jaxlik._io.table import Table
from jaxlik._text import counted, listed
from jaxlik._voice import advice, say

MOST_PERIODS = 19  # of two categories, within the limit on cells


class Subjects(NamedTuple):
    codes: np.ndarray  # categories by subject and period; -1 if missing
    rows: np.ndarray  # each subject's first in the file
    weights: np.ndarray
    responses: list[str]
    variables: dict[str, list[Any]]  # by subject: a value, or a tuple of them by period
    by_period: dict[str, tuple[Any, ...]]
    codings: dict[str, Coding]
    treatments: np.ndarray | None = None
    times: tuple[float, ...] | None = None


def plain(values: np.ndarray) -> list[Any]:
    """Whole numbers as int, and None for what is missing."""
    return [
        None if pd.isna(x) else int(x) if isinstance(x, float) and x.is_integer() else x
        for x in values.tolist()
    ]


def numbered(table: Table, name: str, count: int) -> list[str]:
    """A column for each period, as dose1, dose2 and dose3 are for `dose`; or none."""
    for mark in ("", "_"):
        if all(f"{name}{mark}{t}" in table for t in range(1, count + 1)) and name not in table:
            return [f"{name}{mark}{t}" for t in range(1, count + 1)]
    return []


def _filled(name: str, grid: np.ndarray) -> list[tuple[Any, ...]]:
    """With no response, a value enters no logit. It only places the subject in a group."""
    rows = [tuple(row) for row in grid.tolist()]
    tally = collections.Counter(row for row in rows if None not in row)
    common = sorted(tally, key=lambda row: (-tally[row], str(row)))
    spare = min((x for x in grid.flat if x is not None), key=str)

    def whole(row: tuple[Any, ...]) -> tuple[Any, ...]:
        alike = (x for x in common if all(a in (None, b) for a, b in zip(row, x, strict=True)))
        return next(alike, tuple(spare if value is None else value for value in row))

    gaps = {row: whole(row) for row in set(rows) if None in row}
    if gaps:
        warnings.warn(
            f"{name} is unknown at missed visits of {counted(len(rows) - tally.total(), 'subject')}"
            ". Each joins the largest group that agrees with the visits made.",
            stacklevel=5,
        )
    return [gaps.get(row, row) for row in rows]


def _add(found: Subjects, name: str, grid: np.ndarray) -> None:
    """A variable, from its values by subject and period."""
    by_subject, by_period = ([set(x) - {None} for x in g.tolist()] for g in (grid, grid.T))
    if all(len(values) == 1 for values in by_subject):
        found.variables[name] = [values.pop() for values in by_subject]
    elif all(len(values) == 1 for values in by_period):
        found.by_period[name] = tuple(values.pop() for values in by_period)
    else:
        say(f"{name} changes within subjects, and each logit takes its own period's value.")
        found.variables[name] = _filled(name, grid)


def _known(table: Table, name: str, needed: np.ndarray | np.bool_) -> tuple[list[Any], Coding]:
    values, coding = covariate(table, name, missing=True)
    table._present(name, pd.isna(values) & needed, False)
    return plain(values), coding


def _joined(name: str, codings: Sequence[Coding]) -> Coding:
    """Of a variable that has a column for each period."""
    levels = {level for coding in codings for level in coding.levels}
    coded = {(x.label.casefold(), x.code) for x in levels if x.code is not None}
    if len(coded) > min(len({label for label, _ in coded}), len({code for _, code in coded})):
        say(f"The columns of {name} differ in their codes, so a formula has only its labels.")
        levels = {x._replace(code=x.value if isinstance(x.value, float) else None) for x in levels}
    return Coding(codings[0].scale, tuple(sorted(levels, key=lambda x: (str(x.code), x.label))))


def wide(
    table: Table, codes: np.ndarray, responses: list[str], by: Sequence[str], used: Sequence[str]
) -> Subjects:
    found = Subjects(codes, np.arange(len(table)), np.ones(len(table)), responses, {}, {}, {})
    for name in by:
        if parts := numbered(table, name, len(responses)):
            say(f"{name} is {listed(parts, MOST_PERIODS)} by period.")
            known = [_known(table, part, codes[:, t] >= 0) for t, part in enumerate(parts)]
            _add(found, name, np.array([values for values, _ in known], object).T)
            found.codings[name] = _joined(name, [coding for _, coding in known])
        else:
            found.variables[name], found.codings[name] = _known(table, name, np.True_)
    say(f"The responses, in order, are {listed(responses, MOST_PERIODS)}.")
    described = [*codes.T, *(table.column(name).values for name in used if name in table)]
    described += [pd.factorize(pd.Series(values))[0] for values in found.variables.values()]
    return found._replace(weights=roles.weights(table, described, whole=False, besides=used))


class Long(NamedTuple):
    """The names of the columns that long format needs, and of those that it may have."""

    subject: str
    period: str
    sequence: str | None
    treatment: str | None


def long(
    table: Table, codes: np.ndarray, names: Long, by: Sequence[str], used: Sequence[str]
) -> Subjects:
    when = periods(table, names.period, MOST_PERIODS)
    nests = [name for name in (*by, names.sequence) if name and name in table]
    fix, what = advice('subject="{}"', "--subject {}"), f"{names.subject} and {names.period}"
    who = roles.identities(table, names.subject, when.places, what, nests=nests, fix=fix)
    _, first, row = np.unique(who.astype(str), return_index=True, return_inverse=True)

    def spread(values: Any, absent: Any = None) -> np.ndarray:
        grid = np.full((len(first), len(when.labels)), absent)
        grid[row, when.places] = values
        return grid

    def steady(name: str, values: np.ndarray) -> np.ndarray:
        same = values == values[first][row]
        table.require(same, "{} changes within subject {!r}", [name] * len(table), who)
        return values[first]

    weights = steady("count", roles.weights(table, [codes[:, 0]], whole=False, besides=used))
    responses = [f"{names.period} {label}" for label in when.labels]
    found = Subjects(
        spread(codes[:, 0], -1), first, weights, responses, {}, {}, {}, times=when.times
    )
    if names.sequence:
        steady("sequence", table.labels(names.sequence))
    for name in by:
        values, found.codings[name] = _known(table, name, codes[:, 0] >= 0)
        _add(found, name, spread(values))
    if names.period.casefold() != "period" and (when.times or names.period.casefold() != "time"):
        found.by_period[names.period] = when.times or when.labels
        if when.unit:
            say(f"As a number, {names.period} is in {when.unit}.")
    if "time" in table and "time" not in map(str.casefold, used) and table.is_numeric("time"):
        seen = [set(x) - {None} for x in spread(plain(table.typed("time", missing=True))).T]
        if all(len(values) == 1 for values in seen):
            found.by_period["time"] = tuple(values.pop() for values in seen)
    if not names.treatment:
        return found
    given = spread(table.labels(names.treatment))
    table.require(
        ~pd.isna(given).any(axis=1)[row],
        "subject {!r} lacks a row for some period, so its sequence is unknown: add the row "
        "with its treatment and no response",
        who,
    )
    return found._replace(treatments=given)
