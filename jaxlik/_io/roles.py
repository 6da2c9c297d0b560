"""The parts that a trial's columns play: its arms, its outcomes, its subjects and their counts."""

import collections
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxlik._io.columns import as_label, as_labels, key
from jaxlik._io.numbers import MISSING, NO, YES, is_number
from jaxlik._io.table import Table
from jaxlik._text import listed, quoted
from jaxlik._voice import say

_COUNTS = ("n", "freq", "frequency", "counts", "number", "patients", "women", "couples", "subjects")
_CENTRES = "centre center site clinic hospital practice institution study trial region country"


def _meant(table: Table, name: str, wanted: object, found: Sequence[str]) -> list[str]:
    """The labels that an option's value names: by spelling, by code, or as `no` names 0."""
    text, codes = as_label(wanted).casefold(), table.column(name).codes if name in table else {}
    alike = next((words for words in (YES, NO) if text in words), frozenset())
    worded = {label.casefold() for label in found} <= YES | NO
    return (
        [label for label in found if label == wanted]
        or [label for label in found if as_label(label).casefold() == text]
        or [label for label in found if as_label(codes.get(label)).casefold() == text != ""]
        or [label for label in found if worded and label.casefold() in alike]
    )


def _ones(table: Table, name: str, found: Sequence[str]) -> list[str] | None:
    """The labels that say 1 of themselves, by their words or else by codes of 0 and 1."""
    codes = table.column(name).codes
    if {label.casefold() for label in found} <= YES | NO:
        return [label for label in found if label.casefold() in YES]
    if all(codes.get(label) in (0, 1) for label in found):
        return [label for label in found if codes[label]]
    return None


def _spellings(table: Table, name: str, missing: bool) -> tuple[np.ndarray, list[str]]:
    """As `Table.labels` with its levels, but `Yes` may stand beside `yes`."""
    index, texts = table._distinct(name)
    words = [None if x.casefold() in MISSING else x for x in map(as_label, texts)]
    if not {word.casefold() for word in words if word} <= YES | NO:
        return table.labels(name, missing=missing, closed=True), table.levels(name, closed=True)
    values = np.array(words, object)[index]
    table._present(name, pd.isna(values), missing)
    return values, sorted({word for word in words if word})


def arms(table: Table, name: str, control: Any) -> tuple[np.ndarray, tuple[str, ...]]:
    """1 for the experimental arm and 0 for `control`, with the arms' labels in that order."""
    values, found = table.labels(name), table.levels(name)
    if len(found) > 2:
        raise ValueError(f"{table.name}: {name} has {len(found)} values, not two: {quoted(found)}")
    if control is None:
        if len(found) == 1:
            return np.zeros(len(table), int), (found[0],)
        raise ValueError(f"say which {name} is the control (--control): it has {quoted(found)}")
    first = reference(table, name, control, found)
    return (values != first).astype(int), (first, *(x for x in found if x != first))


def reference(table: Table, name: str, control: Any, found: Sequence[str]) -> str:
    """The one of the labels `found` that `control` names."""
    matches = _meant(table, name, control, found)
    if len(matches) != 1:
        raise ValueError(
            f"the control {control!r} is not a value of {name} in {table.name}: it has "
            f"{quoted(found)}"
        )
    return matches[0]


def treated(table: Table, name: str, control: Any) -> tuple[np.ndarray, tuple[str, ...]]:
    """As `arms`, but a column of 0 and 1, or of no and yes, needs no `control`."""
    values, found = _spellings(table, name, False)
    ones = _ones(table, name, found) if control is None else None
    if ones is None:
        arm, labels = arms(table, name, control)
        return arm * 1.0, labels
    zeros = [label for label in found if label not in ones]
    return np.isin(values, ones) * 1.0, (*(zeros[:1] or ["0"]), *(ones[:1] or ["1"]))


def _beside_an_event(table: Table, events: Sequence[str]) -> set[str]:
    """The labels of every column of two or fewer that has an event; each event must be in one."""
    beside, seen = set[str](), set[str]()
    for column in table._columns:
        distinct = pd.unique(column.values).tolist()[:20]
        found = sorted({x for x in map(as_label, distinct) if x.casefold() not in MISSING})
        if len(found) <= 2 and table.headers.count(column.header) == 1:
            own = {event for event in events if _meant(table, column.header, event, found)}
            seen |= own
            beside.update(found if own else ())
    for event in sorted(set(events) - seen):
        raise ValueError(f"the event {event!r} (--event) is not a value of any outcome column")
    return beside


def events(table: Table, name: str, values: np.ndarray, found: Sequence[str]) -> list[str]:
    """Which of an outcome's labels count as 1."""
    asked, ones = as_labels(table.file.event), _ones(table, name, found)
    chosen = {label for event in asked for label in _meant(table, name, event, found)}
    if chosen and ones is not None and (chosen <= set(ones) or chosen.isdisjoint(ones)):
        return [label for label in found if (label in ones) == (chosen <= set(ones))]
    if len(found) > 2 and ones is None:
        tally = collections.Counter(values[~pd.isna(values)].tolist())
        rare = min(tally, key=lambda label: (label.casefold() in YES | NO, tally[label]))
        problem = (
            f"{name} is {rare!r}, but an outcome has two values, and it has {quoted(found)}. "
            "If one means a missing value, say so (--na)"
        )
        table.fail(int(np.argmax(values == rare)), problem)
    if len(chosen) == 1:
        return [*chosen]
    if asked and not chosen and len(found) < 2:
        return [] if ones is None or _beside_an_event(table, asked) >= set(found) else ones
    if ones is None or chosen:
        odd = next((label for label in found if label.casefold() not in YES | NO), found[0])
        table.fail(
            int(np.argmax(values == odd)),
            f"{name} is {odd!r}: write 1/0, yes/no, TRUE/FALSE or success/failure, or say which "
            f"one of {quoted(found)} is the event (--event)",
        )
    if asked:
        _beside_an_event(table, asked)
    return ones


def outcomes(table: Table, *names: str, missing: bool = False) -> list[np.ndarray]:
    """Binary outcomes as 1.0, 0.0 or NaN: 1/0, yes/no, TRUE/FALSE, or any two with an `event`."""
    columns, named = [], collections.defaultdict(list)
    for name in names:
        values, found = _spellings(table, name, missing)
        ones = events(table, name, values, found)
        columns.append(np.where(pd.isna(values), np.nan, pd.Series(values).isin(ones)))
        if ones:
            named[" or ".join(map(repr, ones))].append(name)
    for ones_text, where in named.items():
        say(f"The event is {ones_text} in {listed(where)}.")
    return columns


def measure(table: Table, name: str) -> np.ndarray:
    """An outcome on any scale: 1 and 0 if it has two labels or an event, and else its numbers.

    Labelled codes pass for a score only in even steps: a 9 beside 0 and 1 is no amount.
    """
    column, numeric = table.column(name), table.is_numeric(name)
    if table.file.event is not None or (
        not numeric
        and (table.yes_or_no(name) is not None or len(table.levels(name, closed=True)) <= 2)
    ):
        return outcomes(table, name)[0]
    if labels := {label.casefold() for label in column.codes if not is_number(label)}:
        codes = np.unique(pd.Series(table._as_numbers(name)).dropna())
        coded = 2 < len(codes) <= len(column.codes) + 2
        if coded and (np.ptp(np.diff(codes)) or (labels & YES and labels & NO)):
            raise ValueError(
                f"{table.name}: {name} has labelled values ({table.value_labels(name)}), which may "
                "not be amounts. If one means a missing value, say so (--na). To average them all, "
                f"give the outcome as as.numeric({name})."
            )
    values = np.unique(amounts := table.numbers(name))
    if len(values) == 2 and values.tolist() != [0, 1]:
        warnings.warn(
            f"{name} has only the values {values[0]:g} and {values[1]:g}, and is taken as a "
            "number. If it is binary, say which is the event (--event).",
            stacklevel=3,
        )
    return amounts


def _repeats(*columns: Any) -> np.ndarray:
    return pd.DataFrame(dict(enumerate(columns))).duplicated().to_numpy()


def identities(
    table: Table, name: str, occasion: Any, what: str, *, nests: Sequence[str] = (), fix: str = ""
) -> np.ndarray:
    """A label for each subject or cluster, which has one row for each `occasion` unless it is None.

    Ids that restart are told apart by a column such as `centre`, or by one of `nests`. `fix` is
    the option by which the user names that column, and `what` describes a repeated row.
    """
    who, fix = table.labels(name), fix or f"--column {name}={{}}"
    centres = [
        header
        for header in table.headers
        if key(header).removesuffix("id").rstrip("_") in _CENTRES.split()
        and key(header) != key(name)
    ]
    clashes = set() if occasion is None else set(who[_repeats(who, occasion)])
    candidates = [[x] for x in centres] + [[x] for x in nests] * (len(clashes) > 1)
    for headers in [*candidates, *[centres] * (len(centres) > 1)]:
        within = [pd.factorize(table.column(x).values)[0] for x in headers]
        both = "+".join([*headers, name])
        if clashes and not _repeats(*within, who, occasion).any():
            warnings.warn(
                f"{name} restarts in each {' and '.join(headers)}, so together they name one.",
                stacklevel=3,
            )
            return table.labels(both)
        pairs = np.sum(~_repeats(*within, who))
        if not clashes and pairs > max(len(set(who)), np.sum(~_repeats(*within))):
            warnings.warn(
                f"One {name} occurs in more than one {headers[0]}, and is taken as the same in "
                f"each. If the ids restart, name both columns ({fix.format(both)}).",
                stacklevel=3,
            )
            break
    if clashes:
        hint = f". If ids restart in each centre, name both columns ({fix.format('CENTRE+ID')})"
        table.require_unique(what, who, occasion, hint=hint)
    return who


def weights(
    table: Table, rows: Sequence[Any], *, whole: bool = True, besides: Sequence[str] = ()
) -> np.ndarray:
    """How many subjects each row stands for: its `count`, or else 1.

    Counts under another name would be ignored without a word, so if `rows` (the columns that
    describe a row) never repeat and such a column is there, the file is refused.
    """
    others = [header for header in table.headers if key(header) not in map(key, besides)]
    if "count" in map(key, others):
        say("Each row stands for as many as its count.")
        return table.numbers("count", least=0, whole=whole)
    suspects = [header for header in others if key(header) in _COUNTS]
    if suspects and not _repeats(*rows).any():
        raise ValueError(
            f"{table.name} never repeats a row and has a column {suspects[0]!r}. If that holds "
            f"the counts, say so (--column count={suspects[0]}); if not, remove it."
        )
    return np.ones(len(table))
