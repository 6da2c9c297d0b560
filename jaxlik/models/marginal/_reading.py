"""A table of profiles from any of three layouts of a file."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxlik._io import roles
from jaxlik._io.columns import as_label, key
from jaxlik._io.covariates import Coding, Level
from jaxlik._io.crossover import spelled_out
from jaxlik._io.numbers import MISSING
from jaxlik._io.periods import is_alphabetical
from jaxlik._io.reader import open_table
from jaxlik._io.table import Table
from jaxlik._text import counted, listed
from jaxlik._voice import arg, say
from jaxlik.models.marginal import _subjects
from jaxlik.models.marginal._profiles import Layout, Profiles, tabulate
from jaxlik.models.marginal._subjects import Subjects, plain
from jaxlik.models.marginal._variables import BUILT_IN

MAX_CELLS = 1_000_000
_ARMS = ("treatment", "arm", "group")


def _natural(value: Any) -> Any:
    """Sorts "week 2" before "week 10"."""
    if isinstance(value, tuple):
        return list(map(_natural, value))
    if not isinstance(value, str):
        return [("", value)]
    return [
        (text.casefold(), int(digits or -1)) for text, digits in re.findall(r"(\D*)(\d*)", value)
    ]


def _declared(table: Table, names: Sequence[str], found: set[Any]) -> list[str]:
    """The order of value labels or of ordered categories, if all the columns agree on one."""
    columns = [table.column(name) for name in names]
    pairs = [pair for column in columns if column.ordered for pair in column.codes.items()]
    codes: dict[str, Any] = dict(pairs)
    agreed = all(codes[label] == code for label, code in pairs)
    if agreed and found <= set(codes):
        return sorted(found, key=codes.__getitem__)
    same = len({column.order for column in columns}) == 1 and found <= set(columns[0].order)
    return [label for label in columns[0].order if label in found] if same else []


def _levels(table: Table, names: Sequence[str], columns: list[list[Any]]) -> tuple[list[Any], bool]:
    """The categories that the responses show, and whether they show an order."""
    found: set[Any] = {value for column in columns for value in column} - {None}
    words = sorted(value for value in found if isinstance(value, str))
    if words and len(words) < len(found):
        name, column = next(x for x in zip(names, columns, strict=True) if words[0] in x[1])
        odd = next((w for w in words if not w.lstrip("-").isdigit()), words[0])
        row = column.index(odd if odd in column else words[0])
        table.fail(row, f"{name} is {column[row]!r}, but other responses are numbers")
    if len({word.casefold() for word in words}) < len(words):
        raise ValueError(f"{table.name} spells a response in two ways: {', '.join(words)}")
    if words and (declared := _declared(table, names, found)):
        return sorted(declared, key=_natural) if is_alphabetical(declared) else declared, True
    binary: set[Any] = {0, 1}
    return sorted(binary if found and found <= binary else found, key=_natural), not words


def _responses(table: Table, name: str, categories: Any) -> np.ndarray:
    if categories is None:
        return table.typed(name, missing=True)
    closed = MISSING.isdisjoint(as_label(x).casefold() for x in categories)
    labels = table.labels(name, missing=True, closed=closed)
    return np.array([label and as_label(label) for label in labels], object)


def _codes(
    table: Table, names: Sequence[str], categories: Any
) -> tuple[np.ndarray, tuple[Any, ...], bool]:
    """Category numbers (-1 if missing) by row and column, the categories, and if ordered."""
    columns: list[list[Any]]
    if table.file.event is not None:
        if categories is not None:
            raise ValueError(f"give either --event or {arg('categories')}")
        columns = list(map(plain, roles.outcomes(table, *names, missing=True)))
    else:
        columns = [plain(_responses(table, name, categories)) for name in names]
    if categories is None:
        levels, ordered = _levels(table, names, columns)
    else:
        levels, ordered = list(map(as_label, categories)), True
        if len(set(levels)) < len(levels):
            raise ValueError(f"{arg('categories')} names one twice: {', '.join(levels)}")
    if len(levels) < 2 or all(value is None for column in columns for value in column):
        raise ValueError(f"{table.name} needs responses in at least two categories")
    number: dict[Any, int] = {None: -1, **{level: i for i, level in enumerate(levels)}}
    for name, column in zip(names, columns, strict=True):
        known = [value in number for value in column]
        table.require(
            known, "{} is {!r}, which is not among the categories", [name] * len(table), column
        )
    codes = np.array([[number[value] for value in column] for column in columns]).T
    return codes, tuple(levels), ordered


def _groups(table: Table, found: Subjects) -> tuple[list[tuple[Any, ...]], list[tuple[Any, ...]]]:
    """Each subject's group, and the groups that have a response, in order."""
    weights, unseen = found.weights, (found.codes < 0).all(axis=1)
    incomplete = (found.codes < 0).any(axis=1) & ~unseen & (weights > 0)
    if weights[unseen].any() or incomplete.any():
        warnings.warn(
            f"{weights[incomplete].sum():g} subjects have some responses missing and enter through "
            f"those seen (missing at random); {weights[unseen].sum():g} have none and add nothing.",
            stacklevel=3,
        )
    own = list(zip(*found.variables.values(), strict=True)) or [()] * len(weights)
    groups = sorted({g for g, w in zip(own, weights * ~unseen, strict=True) if w}, key=_natural)
    if not groups:
        raise ValueError(f"{table.name} has no subjects")
    if empty := set(own) - set(groups):
        warnings.warn(
            f"Groups with no responses are left out: {sorted(empty, key=str)}", stacklevel=3
        )
    text = counted(weights[~unseen].sum(), "subject")
    if found.variables:
        text += f" in {counted(len(groups), 'group')} by {listed(list(found.variables))}"
    say(f"The data hold {text}; {weights[incomplete].sum():,g} lack some responses.")
    return own, groups


def _treatments(
    table: Table, found: Subjects, own: list[tuple[Any, ...]], groups: list[tuple[Any, ...]]
) -> tuple[tuple[str, ...], ...]:
    """Of each group, by period."""
    members = dict(zip(own[::-1], range(len(own))[::-1], strict=True))
    given = tuple(
        spelled_out(table, found.rows[members[group]], group[0], len(found.responses))
        if found.treatments is None
        else tuple(found.treatments[members[group]])
        for group in groups
    )
    say(f"The sequences of treatments are {listed(sorted({'-'.join(x) for x in given}), 12)}.")
    return given


def _with_times(found: Subjects, times: Sequence[float]) -> None:
    values = np.array(times, float)
    if values.shape != (len(found.responses),) or not np.all(np.diff(values) > 0):
        raise ValueError(
            f"{arg('times')} needs a rising number for each of {len(found.responses)} periods: "
            f"got {', '.join(map(as_label, np.ravel(values).tolist()))}"
        )
    for name in [name for name in found.by_period if key(name) == "time"]:
        del found.by_period[name]
    if "time" in map(key, found.variables):
        raise ValueError(f"give either {arg('times')} or a column time in {arg('by')}")
    found.by_period["time"] = tuple(values.tolist())


def read(
    source: Any,
    *,
    responses: Sequence[str] | str,
    sequence: str | None = None,
    by: Sequence[str] | str = (),
    subject: str | None = None,
    period: str | None = None,
    treatment: str | None = None,
    categories: Sequence[Any] | None = None,
    times: Sequence[float] | None = None,
    control: Any = None,
) -> Profiles:
    """Read a row per subject, a row per profile (with a `count` column), or long format.

    Args:
        responses: a column per period, or in long format the one response column.
        sequence: a column that spells out the treatments, as `ABC` or `drug-placebo`.
        by: covariates, whose values define groups. One may change with the period: in wide
            format, `dose` stands for columns `dose1`, `dose2`, ….
        subject, period: the columns of long format. `treatment` may then replace `sequence`.
        categories: the responses in order. Needed for an ordinal link on text.
        times: a formula's `time` in each period. By default, long format's column `time` if there
            is one, and otherwise 0, 1, ….
        control: the treatment that the others are compared with; by default the first.

    Profiles that are not listed are empty. Subjects with missing responses are kept.
    """
    responses, by = ([x] if isinstance(x, str) else list(x) for x in (responses, by))
    is_long = subject is not None or period is not None
    if is_long and not (subject and period and len(responses) == 1):
        raise ValueError(
            f"long format needs {arg('subject')}, {arg('period')} and one response column"
        )
    if treatment and (sequence or not is_long):
        raise ValueError(
            f"{arg('treatment')} applies only to long format, in place of {arg('sequence')}"
        )
    used = [name for name in (*responses, *by, sequence, subject, period, treatment) if name]
    if not responses or len({key(name) for name in used}) < len(used):
        raise ValueError(
            f"name each column once, with at least one response: got {', '.join(used)}"
        )
    if (sequence or treatment) and "sequence" in by:
        raise ValueError("a --by column cannot be called sequence as well")
    table = open_table(source, [*used, "count"])
    codes, levels, ordered = _codes(table, responses, categories)
    if subject and period:
        names = _subjects.Long(subject, period, sequence, treatment)
        found = _subjects.long(table, codes, names, by, used)
    else:
        found = _subjects.wide(table, codes, responses, by, used)
    if sequence:
        labels = table.labels(sequence)[found.rows].tolist()
        found = found._replace(variables={"sequence": labels, **found.variables})
    elif found.treatments is not None:
        labels = list(map("-".join, found.treatments))
        found = found._replace(variables={"sequence": labels, **found.variables})
    if times is not None:
        _with_times(found, times)

    own, groups = _groups(table, found)
    count = len(found.responses)
    if len(groups) * len(levels) ** count > MAX_CELLS:
        raise ValueError(
            f"{len(groups)} groups of {len(levels)}^{count} profiles exceed the limit of "
            f"{MAX_CELLS:,} cells: merge categories, or use fewer periods or groups"
        )
    treatments = _treatments(table, found, own, groups) if sequence or treatment else None
    seen = found.codes[found.weights > 0] >= 0
    patterns = sorted({tuple(x) for x in seen[seen.any(axis=1) & ~seen.all(axis=1)].tolist()})
    taken = set(map(key, [*used, *found.by_period]))
    layout = Layout(
        tuple(found.responses),
        levels,
        ordered,
        tuple(found.variables),
        tuple(groups),
        treatments,
        tuple(patterns),
        by_period=tuple(found.by_period.items()),
        levels=tuple(_orders(table, found, treatment, treatments, control).items()),
        shadowed=tuple(
            name
            for name in BUILT_IN
            if name not in taken and (name in table or _subjects.numbered(table, name, count))
        ),
        times=found.times,
        codings=tuple(_codings(table, found, sequence, treatment).items()),
    )
    if len(groups) * sum(layout.pattern_sizes) > MAX_CELLS:
        raise ValueError(
            f"the patterns of missing responses exceed the limit of {MAX_CELLS:,} cells"
        )
    number = {group: i for i, group in enumerate(groups)}
    return tabulate(layout, np.array([number.get(g, -1) for g in own]), found.codes, found.weights)


def _codings(
    table: Table, found: Subjects, sequence: str | None, treatment: str | None
) -> dict[str, Coding]:
    """With the codes of labelled sequences and treatments, under their names in a formula."""
    codings = dict(found.codings)
    for header, names in (
        (sequence, ["sequence"]),
        (treatment, ["treatment", "carryover", "carryover2"]),
    ):
        codes = table.column(header).codes if header else {}
        levels = tuple(Level(label, label, code) for label, code in codes.items())
        codings |= dict.fromkeys(names if levels else (), Coding(levels=levels))
    return codings


def _orders(
    table: Table, found: Subjects, treatment: str | None, sequences: Any, control: Any
) -> dict[str, tuple[Any, ...]]:
    """The levels that come first: by their codes, by their periods, or as the control."""
    orders = {name: x for name, x in found.by_period.items() if isinstance(x[0], str)}
    orders = {name: tuple(dict.fromkeys(values)) for name, values in orders.items()}
    texts = [name for name, values in found.variables.items() if isinstance(values[0], str)]
    for name, header in [*zip(texts, texts, strict=True), ("treatment", treatment)]:
        if header and header in table and table.column(header).levels:
            orders[name] = table.column(header).levels
    if control is not None:
        name = "treatment" if sequences else next((x for x in texts if key(x) in _ARMS), "")
        if not name:
            raise ValueError(
                f"{arg('control')} needs {arg('sequence')}, {arg('treatment')}, or in {arg('by')} "
                "a column of labels called treatment, arm or group"
            )
        labels = {x for row in sequences for x in row} if sequences else set(found.variables[name])
        first = roles.reference(table, treatment or name, control, sorted(labels))
        orders[name] = (first, *(x for x in orders.get(name, ()) if x != first))
    return orders
