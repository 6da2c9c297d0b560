"""The order of a trial's periods, and their times, from numbers, dates or labels."""

import datetime
import itertools
import re
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxlik._io.columns import as_label, as_labels, key
from jaxlik._io.table import Table
from jaxlik._text import listed, quoted
from jaxlik._voice import say

_DAYS = {"minute": 1 / 1440, "hour": 1 / 24, "day": 1, "week": 7, "month": 30.4375, "year": 365.25}
_DAY = datetime.timedelta(1)
_SHORT = {"min": "minute", "h": "hour", "hr": "hour", "d": "day", "w": "week", "wk": "week"}
_SHORT |= {"m": "month", "mo": "month", "mth": "month", "y": "year", "yr": "year"}
_NUMBER = r"(?:(?<![\w.])-)?\d+(?:[.,]\d+)?"  # the hyphen of week-1 is no minus
_MONTHS = "(january|february|march|april|june|july|august|sept(ember)?|october|(nov|dec)ember)"
_FORMATS = {
    "ymd": ("%Y %m %d", "%y %m %d"),
    "dmy": ("%d %m %Y", "%d %m %y"),
    "mdy": ("%m %d %Y", "%m %d %y"),
}
_PLAIN = ("iso", "%Y %m", "%m %Y", "%Y %b", "%b %Y", "%b %y", "%d %b %Y", "%d %b %y", "%b %d %Y")


class Periods(NamedTuple):
    """Each row's period, counted from 0, and for each period its label and any time."""

    places: np.ndarray
    labels: tuple[str, ...]
    times: tuple[float, ...] | None
    unit: str  # of the times, unless they are the file's own numbers


class _Reading(NamedTuple):
    """What the labels say: something to sort each by, and whether that is a time."""

    keys: Sequence[Any]
    timed: bool = False
    how: str = ""


def _as_dates(labels: Sequence[str], form: str) -> list[datetime.datetime] | None:
    def date(label: str) -> datetime.datetime:
        if form == "iso":
            return datetime.datetime.fromisoformat(label).replace(tzinfo=None)
        parts = re.findall(r"\d+|[a-z]+", re.sub(r"[ t]0?0:00(:00)?$", "", label.casefold()))
        text = " ".join(x[:3] if re.fullmatch(_MONTHS, x) else x for x in parts)
        return datetime.datetime.strptime(text, form)

    try:
        return list(map(date, labels))
    except ValueError:
        return None


def _dates(table: Table, name: str, labels: Sequence[str]) -> _Reading | None:
    def days(forms: Sequence[str]) -> list[float]:
        dates = next(filter(None, (_as_dates(labels, form) for form in forms)), [])
        return [(x - min(dates)) / _DAY for x in dates]

    readings = {kind: found for kind, forms in _FORMATS.items() if (found := days(forms))}
    if plain := days(_PLAIN):
        readings = {"": plain}
    elif readings and (asked := table.file.dates):
        if asked not in readings:
            raise ValueError(
                f"{table.name}: {name} has dates that are not {asked}: {quoted(labels)}"
            )
        readings = {asked: readings[asked]}
    if len({tuple(np.argsort(x)) for x in readings.values()}) > 1:
        raise ValueError(
            f"{table.name}: the dates in {name} ({listed(labels, 4)}) have one order if the day "
            f"comes first and another if not. Say which (--dates {' or '.join(readings)})."
        )
    if not readings:
        return None
    timed = len({tuple(x) for x in readings.values()}) == 1
    return _Reading(next(iter(readings.values())), timed, "days since the first" * timed)


def _unit(word: str) -> str | None:
    word = word.strip(" _-.").removesuffix("s")
    return word if word in _DAYS else _SHORT.get(word)


def _durations(labels: Sequence[str]) -> _Reading | None:
    """As in `week 2` and `6 months`, in the shortest of their units."""
    matches = [re.fullmatch(rf"(\D*?)({_NUMBER})(\D*)", x.casefold()) for x in labels]
    amounts = [(float(m[2].replace(",", ".")), _unit(m[1] + m[3])) for m in matches if m]
    units = {unit for _, unit in amounts if unit}
    if len(amounts) < len(labels) or not all(unit for _, unit in amounts):
        return None
    if "month" in units and units & {"hour", "minute"}:
        return _Reading([0] * len(labels))  # an m may be either
    least = min(units, key=_DAYS.__getitem__)
    return _Reading(
        [x * (_DAYS[str(unit)] / _DAYS[least]) for x, unit in amounts], True, f"{least}s"
    )


def _numbered(labels: Sequence[str]) -> _Reading | None:
    """As in `visit 2`, `cycle 1 day 8` and `Q1 2020`."""
    pieces = [re.split(rf"({_NUMBER})", label.casefold()) for label in labels]
    if min(map(len, pieces)) < 2 or len({x[0].strip(" _-") for x in pieces}) > 1:
        return None
    if len({_unit(re.split(r"[^a-z]", x[2].strip())[0]) for x in pieces}) > 1:
        return None
    keys = [[float(text.replace(",", ".")) for text in x[1::2]] for x in pieces]
    year = r"(19|20)\d\d" + r"|\d\d" * (pieces[0][0].strip() in ("q", "h", "quarter"))
    if all(len(x) == 5 and re.fullmatch(year, x[3]) for x in pieces):
        keys = [x[::-1] for x in keys]
    return _Reading(keys)


def _worded(labels: Sequence[str]) -> _Reading | None:
    """Durations or numbered labels, after any `baseline`."""
    later = [label for label in labels if label.casefold() != "baseline"]
    found = (_durations(later) or _numbered(later)) if later else None
    if not found or len(later) == len(labels):
        return found
    zero: Any = 0.0 if found.timed else [0.0]
    keys = dict(zip(later, found.keys, strict=True))
    return (
        found._replace(keys=[keys.get(x, zero) for x in labels]) if min(found.keys) > zero else None
    )


def _asked(table: Table, name: str, values: np.ndarray) -> list[str]:
    """The labels that occur, in the user's order."""
    asked = {label.casefold(): i for i, label in enumerate(as_labels(table.file.period_order))}
    rank = {label: asked.get(as_label(label).casefold(), -1) for label in set(values)}
    known = [rank[label] >= 0 for label in values]
    table.require(known, "{} is {!r}, which --period-order lacks", [name] * len(table), values)
    return sorted(rank, key=rank.__getitem__)


def _ranked(labels: Sequence[str], reading: _Reading | None) -> list[str] | None:
    """In the order that they make plain, if they do."""
    ranked = sorted(zip(reading.keys, labels, strict=True)) if reading else []
    if len(labels) > 1 and (not ranked or any(a[0] == b[0] for a, b in itertools.pairwise(ranked))):
        return None
    return [label for _, label in ranked] or list(labels)


def is_alphabetical(labels: Sequence[str]) -> bool:
    """As Stata's `encode` and R's `factor` leave them, so that the order is nobody's choice."""
    return list(labels) in (sorted(labels), sorted(labels, key=str.casefold))


def _declared(table: Table, name: str, shown: list[str] | None) -> list[str]:
    """The file's order, unless that is the alphabet's and the labels have `shown` another."""
    declared = table.levels(name)
    if shown and is_alphabetical(declared):
        return shown
    encoded = bool(table.column(name).codes) and is_alphabetical(declared)
    if declared != shown and (shown or encoded):
        why = "differs from what the labels suggest" if shown else "may only be alphabetical"
        warnings.warn(
            f"The file's order of {name} ({', '.join(declared[:8])}) {why}. If it is wrong, list "
            "the periods from first to last (--period-order).",
            stacklevel=4,
        )
    return declared


def periods(table: Table, name: str, most: int) -> Periods:
    """In the order that the user or the file declares, or else that the labels make plain."""
    column, asked = table.column(name), table.file.period_order is not None
    numbers = table.numbers(name) if table.is_numeric(name) and not asked else None
    values = table.labels(name) if numbers is None else np.array([*map(as_label, numbers.tolist())])
    if len(distinct := sorted(set(values.tolist()))) > most:
        raise ValueError(
            f"{table.name}: {name} has {len(distinct):,} values, past the limit of {most} periods. "
            "It must name the period that all share, not each one's own date."
        )
    reading: _Reading | None = None
    if all(re.fullmatch(r"-?[\d.]+(e[+-]\d+)?", x) and x.count(".") < 2 for x in distinct):
        reading = _Reading(list(map(float, distinct)), True)
    declared = bool(column.order) and numbers is None
    if asked or (declared and not is_alphabetical(table.levels(name))):
        reading = reading or _worded(distinct)
    else:
        reading = reading or _dates(table, name, distinct) or _worded(distinct)
    plain = _ranked(distinct, reading)
    labels = plain
    if asked or declared:
        labels = _asked(table, name, values) if asked else _declared(table, name, plain)
    if labels is None:
        raise ValueError(
            f"the order of {name} ({', '.join(distinct[:8])}) is unknown: number the periods, "
            "or list them from first to last (--period-order)"
        )
    if not (reading and reading.timed) and key(name) == "time" and column.order and column.codes:
        reading = _Reading([column.codes[x] for x in distinct], True, "its codes")
    times = None
    if reading and reading.timed:
        times = tuple(float(reading.keys[distinct.index(x)]) for x in labels)
    if times and np.any(np.diff(times) <= 0):  # the declared order overrules the labels
        times = None
    shown = labels if len(labels) <= 14 else [*labels[:6], "...", *labels[-6:]]
    say(f"The order of {name} is {', '.join(shown)}.")
    place = {label: i for i, label in enumerate(labels)}
    index = np.array([place[label] for label in values.tolist()])
    return Periods(index, tuple(labels), times, reading.how if reading and times else "")


def _on_the_calendar(table: Table, labels: Sequence[str]) -> list[list[float]]:
    """For each way to read them as dates: in months if they are whole months apart, else days."""
    forms = [
        *_PLAIN,
        *(x for k, own in _FORMATS.items() if table.file.dates in (None, k) for x in own),
    ]
    if all(re.fullmatch(r"(19|20)\d{4}", x) for x in labels):
        forms = ["%Y%m"]
    found = list[list[float]]()
    for dates in filter(None, (_as_dates(labels, form) for form in forms)):
        months = [12.0 * x.year + x.month for x in dates]
        aligned = any(len({(x + _DAY * k).day for x in dates}) == 1 for k in (0, 1))
        whole = aligned and len(set(months)) == len(months)
        found.append(months if whole else [(x - dates[0]) / _DAY for x in dates])
    return found


def _counted(table: Table, name: str, labels: Sequence[str]) -> list[float]:
    """By the numbers in labels such as `step 3` and `Q1 2020`, or by place in a declared order."""
    if (reading := _numbered(labels)) and all(len(x) == 1 for x in reading.keys):
        return [x[0] for x in reading.keys]
    if reading and all(len(x) == 2 for x in reading.keys):
        for letter, parts in (("q", 4), ("h", 2)):
            if all(re.search(rf"(?<![a-z]){letter}(uarter)? ?\d", x.casefold()) for x in labels):
                return [parts * year + part for year, part in reading.keys]
    order = [x.casefold() for x in as_labels(table.file.period_order) or table.column(name).order]
    return [order.index(as_label(x).casefold()) for x in labels] if order else []


def uneven_times(table: Table, name: str, found: Periods) -> np.ndarray | None:
    """Each period's distance from the first, in shortest gaps; None unless some gap is longer."""
    readings = _on_the_calendar(table, found.labels) or [
        list(found.times or ()) or _counted(table, name, found.labels)
    ]
    gaps = [x / x.min() for x in map(np.diff, readings) if x.size and x.min() > 0]
    if not gaps or any(np.allclose(x, 1) for x in gaps):
        return None
    if all(np.allclose(x, gaps[0]) for x in gaps):
        return np.append(0.0, np.cumsum(gaps[0])).round(9)
    warnings.warn(
        f"The dates in {name} are taken as evenly spaced, since their spacing depends on whether "
        "the day comes first. To use it, say which (--dates).",
        stacklevel=4,
    )
    return None
