"""Studies from a file with a row per arm, or a row per study."""

import collections
from typing import Any

import numpy as np

from jaxlik._checks import one_of
from jaxlik._io import roles
from jaxlik._io.columns import as_label
from jaxlik._io.reader import open_table
from jaxlik._io.table import Table
from jaxlik._text import counted
from jaxlik._voice import arg, say
from jaxlik.models.meta._studies import Studies

_BY_ARM = (
    "study",
    "treatment",
    "events",
    "patients",
    "exposure",
    "follow_up_arm",
    "follow_up_study",
)
_BY_STUDY = ("x1i", "t1i", "x2i", "t2i")  # metafor's names
_NAMES = ("study", "slab", "authors", "author", "trial")


def _exposure(table: Table, follow_up: str) -> tuple[np.ndarray, np.ndarray]:
    """Of each arm, and whether it rests on the study's follow-up."""
    if "exposure" in table and follow_up == "arm":
        return table.numbers("exposure"), np.zeros(len(table), bool)
    time = np.full(len(table), np.nan)
    if "follow_up_arm" not in table and "follow_up_study" not in table:
        table.column("exposure" if follow_up == "arm" else "follow_up_study")
    if follow_up == "arm" and "follow_up_arm" in table:
        time = table.numbers("follow_up_arm", missing="follow_up_study" in table)
    if (shared := np.isnan(time)).any():
        time = np.where(shared, table.numbers("follow_up_study", missing=True), time)
    table.require(time > 0, "the follow-up is missing or not above 0")
    say(
        f"Exposure is patients times follow-up: the arm's own in {np.sum(~shared)} of "
        f"{len(shared)} arms, and else the study's."
    )
    return table.numbers("patients", least=1) * time, shared


def _by_arm(table: Table, control: Any, follow_up: str) -> Studies:
    name, (arm, arms) = table.labels("study"), roles.arms(table, "treatment", control)
    table.require_unique("study and treatment", name, arm)
    names, row, sizes = np.unique(name.astype(str), return_inverse=True, return_counts=True)
    table.require(sizes[row] == 2, "study {!r} has only one arm", name)
    exposure, shared = _exposure(table, follow_up)
    table.require(exposure > 0, "exposure is {:g}, but must be above 0", exposure)
    grids = np.zeros((3, len(names), 2))
    grids[:, row, arm] = table.numbers("events", least=0, whole=True), exposure, shared
    say(f"Ratios are of {arms[1]!r} against {arms[0]!r}.")
    return Studies(grids[0], grids[1], grids[2].all(axis=1), tuple(names.tolist()))


def _names(table: Table) -> tuple[str, ...]:
    """Rows that share a label stay separate studies."""
    header = next(filter(table.__contains__, _NAMES), None)
    given = table.labels(header, missing=True) if header else [None] * len(table)
    names = [label or table.where(row) for row, label in enumerate(given)]
    tally = collections.Counter(names)
    return tuple(f"{x} ({table.where(row)})" if tally[x] > 1 else x for row, x in enumerate(names))


def _by_study(table: Table, control: Any, follow_up: str) -> Studies:
    if follow_up != "arm":
        raise ValueError(f"{arg('follow_up')} applies only to a file with a row per arm")
    first = "2" if control is None else as_label(control)
    if first not in ("1", "2"):
        raise ValueError(
            f"{table.name} has a row per study, so its control is group 2 (x2i and t2i): leave out "
            f"{arg('control')}, or give 1 for the other group"
        )
    groups = "21" if first == "2" else "12"
    events = np.column_stack([table.numbers(f"x{g}i", least=0, whole=True) for g in groups])
    exposure = np.column_stack([table.numbers(f"t{g}i") for g in groups])
    for g, times in zip(groups, exposure.T, strict=True):
        table.require(times > 0, f"t{g}i is {{:g}}, but must be above 0", times)
    say("Ratios are of group {1} (x{1}i events in time t{1}i) against group {0}.".format(*groups))
    return Studies(events, exposure, np.zeros(len(table), bool), _names(table))


def read(source: Any, *, control: Any = None, follow_up: str = "arm") -> Studies:
    """Read a row per arm (`study`, `treatment`, `events`, `exposure`), or a row per study.

    In place of `exposure`, an arm may have `patients`, with `follow_up_arm` (blank if not reported)
    and `follow_up_study`. `follow_up="arm"` takes the arm's figure where there is one, and
    `"study"` never does.

    A study's row has metafor's `x1i` and `t1i` for the treated group's events and person-time, and
    `x2i` and `t2i` for the control's. `jaxlik.File(columns=...)` gives other headers these names.
    """
    one_of(follow_up, "follow_up", ("arm", "study"))
    table = open_table(source, (*_BY_ARM, *_BY_STUDY))
    by_arm = "treatment" in table and "events" in table
    if not by_arm and any(map(table.__contains__, _BY_STUDY)):
        data = _by_study(table, control, follow_up)
    elif "treatment" in table or "events" in table:
        data = _by_arm(table, control, follow_up)
    else:
        raise ValueError(
            f"{table.name} has the columns {', '.join(table.headers[:40])}. For a row per study, "
            "name the treated group's events and person-time, and the control's: --column "
            "x1i=HEADER, and likewise t1i, x2i and t2i. For a row per arm, name study, treatment, "
            "events and exposure."
        )
    events, time = data.events.sum(0), data.exposure.sum(0)
    say(
        f"The data hold {counted(len(data.events), 'study', 'studies')}, with {events[1]:,.0f} "
        f"against {events[0]:,.0f} events in {time[1]:,.7g} against {time[0]:,.7g} units of "
        "person-time."
    )
    return data
