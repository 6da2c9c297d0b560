"""A stepped wedge trial, or its planned layout, from a file."""

import warnings
from typing import Any

import numpy as np

from jaxlik._io import roles
from jaxlik._io.periods import periods, uneven_times
from jaxlik._io.reader import open_table
from jaxlik._io.table import Table
from jaxlik._text import counted
from jaxlik._voice import arg, say
from jaxlik.designs.stepped_wedge._model import MAX_PERIODS, spaced

COLUMNS = ("cluster", "period", "treated", "successes", "size", "response", "count")


class Cells:
    """Where each row lies by cluster and period. `once` says that a cell has only one row."""

    def __init__(self, table: Table, control: Any, *, once: bool) -> None:
        when = periods(table, "period", MAX_PERIODS)
        cluster = roles.identities(
            table, "cluster", when.places if once else None, "cluster and period"
        )
        self.clusters, row = np.unique(cluster.astype(str), return_inverse=True)
        self.periods, self.times = when.labels, uneven_times(table, "period", when)
        self.index, self.shape = (row, when.places), (row.max() + 1, len(when.labels))
        self.arm, arms = roles.treated(table, "treated", control)
        self.treated, self.seen = np.zeros(self.shape), self.summed(np.ones(len(table))) > 0
        self.treated[self.index] = self.arm
        same = self.treated[self.index] == self.arm
        table.require(same, "treated differs within a cluster and period")
        say(
            f"The data hold {counted(self.shape[0], 'cluster')} and "
            f"{counted(self.shape[1], 'period')}; {self.seen.sum():,} of their cells are observed, "
            f"and {self.treated.sum():,.0f} of those treated ({arms[-1]!r} against {arms[0]!r})."
        )
        back = (np.maximum.accumulate(self.treated, axis=1) > self.treated) & self.seen
        if back.any():
            warnings.warn(
                f"{back.any(axis=1).sum()} of {self.shape[0]} clusters go from {arms[-1]!r} back "
                f"to {arms[0]!r}. Check the order of the periods, and {arg('control')}.",
                stacklevel=3,
            )

    def summed(self, values: np.ndarray) -> np.ndarray:
        grid = np.zeros(self.shape)
        np.add.at(grid, self.index, values)
        return grid


def read_plan(table: Table, control: Any, *, sized: bool) -> tuple[np.ndarray, np.ndarray | None]:
    """The layout, and if `sized` the people in each of its cells."""
    cells = Cells(table, control, once=True)
    sizes = cells.summed(table.numbers("size", least=1, whole=True)) if sized else None
    times = None if cells.times is None else tuple(cells.times.tolist())
    return spaced(np.where(cells.seen, cells.treated, np.nan), times), sizes


def read_layout(source: Any, *, control: Any = None) -> np.ndarray:
    """A treatment matrix from columns `cluster`, `period` and `treated`, with its rows sorted.

    If the periods are unevenly spaced, it remembers their times for a decaying correlation.
    """
    return read_plan(open_table(source, COLUMNS[:3]), control, sized=False)[0]


def read(source: Any, *, control: Any = None) -> dict[str, np.ndarray]:
    """A trial from columns `cluster`, `period`, `treated`, and `successes` of `size`.

    With a `response` column in place of the last two, a row is one person. Periods may be numbers,
    dates or labels. `treated` is 0/1 or no/yes, or has two labels of which `control` names one.
    If the periods are unevenly spaced, `time` has each cell's, counted in the shortest gap.
    """
    return read_cells(source, control)[0]


def read_cells(source: Any, control: Any) -> tuple[dict[str, np.ndarray], Cells]:
    table = open_table(source, COLUMNS)
    people = "response" in table and "successes" not in table
    cells = Cells(table, control, once=not people)
    if people:
        (response,) = roles.outcomes(table, "response")
        size = roles.weights(table, [*cells.index, response])
        successes = response * size
    elif table.file.event is not None:
        raise ValueError(f"{arg('event')} applies only to a column response, with a row per person")
    else:
        successes, size = (table.numbers(x, least=0, whole=True) for x in ("successes", "size"))
        table.require(successes <= size, "{:g} successes exceed the size, {:g}", successes, size)
    treated, untreated = (
        f"{successes @ arm:,.0f} of {size @ arm:,.0f}" for arm in (cells.arm, 1 - cells.arm)
    )
    say(f"The event occurs in {treated} treated people and {untreated} others.")
    data = {
        "successes": cells.summed(successes),
        "size": cells.summed(size),
        "treated": cells.treated,
    }
    if cells.times is not None:
        data["time"] = np.tile(cells.times, (cells.shape[0], 1))
    return data, cells
