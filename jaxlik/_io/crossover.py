"""Cross-over trials: sequences spelled out in a label, and binary responses by treatment."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxlik._io import roles
from jaxlik._io.periods import periods
from jaxlik._io.reader import open_table
from jaxlik._io.table import Table
from jaxlik._text import counted, listed
from jaxlik._voice import say

_MOST_PERIODS = 1000


class Crossover(NamedTuple):
    treatments: list[str]
    outcomes: np.ndarray  # by subject and treatment
    sequence: np.ndarray  # of each subject
    weights: np.ndarray
    periods: np.ndarray  # by sequence and treatment; NaN where the file does not show it


def _spelled(label: str, periods: int) -> tuple[str, ...]:
    for parts in (*(label.split(mark) for mark in ("->", *"-,/>→|; ")), list(label)):
        parts = [part.strip() for part in parts]
        if len(parts) == periods and all(part.strip("-,/>→|;") for part in parts):
            return tuple(parts)
    return ()


def spelled_out(table: Table, row: int, label: str, periods: int) -> tuple[str, ...]:
    """The treatments in a label such as ABC or drug-placebo."""
    return _spelled(label, periods) or table.fail(
        row,
        f"sequence {label!r} does not spell out {periods} treatments, as in ABC or drug-placebo",
    )


def _wide(table: Table, responses: Sequence[str]) -> Crossover:
    labels = table.labels("sequence")
    _, first, sequence = np.unique(labels.astype(str), return_index=True, return_inverse=True)
    given = [spelled_out(table, row, labels[row], len(responses)) for row in first]
    names = sorted(given[0])
    for row, treatments in zip(first, given, strict=True):
        if sorted(set(treatments)) != names:
            table.fail(row, f"sequence {labels[row]!r} does not give every treatment once")
    by_period = np.column_stack(roles.outcomes(table, *responses, missing=True))
    say(f"The responses, in order of period, are {listed(responses, 26)}.")
    outcomes = np.take_along_axis(by_period, np.argsort(given, axis=1)[sequence], axis=1)
    weights = roles.weights(table, [sequence, *by_period.T])
    return Crossover(names, outcomes, sequence, weights, np.argsort(given, axis=1) * 1.0)


def _long(table: Table) -> Crossover:
    given = table.labels("treatment")
    label = table.labels("sequence") if "sequence" in table else np.full(len(table), "")
    # Subjects may be numbered afresh within each sequence.
    occasion = pd.factorize(pd.MultiIndex.from_arrays([label, given]))[0]
    who = roles.identities(table, "subject", occasion, "subject and treatment")
    row = pd.factorize(pd.MultiIndex.from_arrays([label, who]))[0]
    names, column = np.unique(given.astype(str), return_inverse=True)
    outcomes, order = np.full((2, row.max() + 1, len(names)), np.nan)
    outcomes[row, column] = roles.outcomes(table, "response", missing=True)[0]
    if "sequence" in table:
        order[row] = pd.factorize(label)[0][:, None]
    else:
        order[row, column] = period = periods(table, "period", _MOST_PERIODS).places
        table.require_unique("subject and period", row, period)
        complete = ~np.isnan(order).any(axis=1)[row]
        table.require(complete, "subject {!r} lacks a treatment, so add a sequence column", who)
    sequence = np.unique(order, axis=0, return_inverse=True)[1].ravel()
    counts, weights = roles.weights(table, [given]), np.zeros(len(outcomes))
    weights[row] = counts
    table.require(weights[row] == counts, "count changes within subject {!r}", who)
    when = np.full((sequence.max() + 1, len(names)), np.nan)
    if "sequence" not in table:
        when[sequence] = order
    else:
        for i, first in zip(*np.unique(sequence[row], return_index=True), strict=True):
            if sorted(parts := _spelled(label[first], len(names))) == names.tolist():
                when[i] = np.argsort(parts)
    return Crossover(names.tolist(), outcomes, sequence, weights, when)


def read_crossover(source: object, responses: Sequence[str] | None) -> Crossover:
    expected = ("subject", "sequence", "period", "treatment", "response", "y1", "y2", "count")
    table = open_table(source, (*expected, *(responses or ())))
    numbered = list(itertools.takewhile(table.__contains__, (f"y{k}" for k in itertools.count(1))))
    if not responses and numbered and ("y0" in table or f"y{len(numbered) + 2}" in table):
        raise ValueError(
            f"{table.name} has y columns that do not run 1, 2, …: name them (--responses)"
        )
    found = _wide(table, responses or numbered) if responses or numbered else _long(table)
    if len(found.treatments) < 2:
        raise ValueError(f"{table.name} needs at least two treatments")
    names, _, sequence, weights, _ = found
    say(
        f"The data hold {counted(weights.sum(), 'subject')} in "
        f"{counted(len(set(sequence)), 'sequence')} of the treatments {listed(names, 26)}."
    )
    return found
