"""Counts of response profiles by group, from any of three layouts of a file."""

import dataclasses
import functools
import re
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxlik._io.crossover import spelled_out
from jaxlik._io.reader import open_table
from jaxlik._io.table import Table, key

MAX_CELLS = 1_000_000


@dataclasses.dataclass(frozen=True)
class Layout:
    """What a table's axes mean. A pattern marks the periods seen in subjects who missed some."""

    responses: tuple[str, ...]
    categories: tuple[Any, ...]
    ordered: bool
    variables: tuple[str, ...]
    groups: tuple[tuple[Any, ...], ...]
    treatments: tuple[tuple[str, ...], ...] | None
    patterns: tuple[tuple[bool, ...], ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.categories),) * len(self.responses)

    @property
    def pattern_sizes(self) -> list[int]:
        return [len(self.categories) ** sum(pattern) for pattern in self.patterns]

    def group_frame(self) -> pd.DataFrame:
        return pd.DataFrame(list(self.groups), range(len(self.groups)), list(self.variables))


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["counts", "partial"], meta_fields=["_layout"]
)
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Profiles:
    """A table from `read`, or a batch of them.

    `counts` has a row per group and a column per profile, the last period changing fastest.
    `partial` holds the subjects with missing responses, by the profile of what was seen.
    """

    counts: Any
    partial: Any
    _layout: Layout

    @property
    def groups(self) -> pd.DataFrame:
        """The variables that define each row of `counts`."""
        return self._layout.group_frame()

    @property
    def categories(self) -> tuple[Any, ...]:
        return self._layout.categories

    def with_counts(self, counts: Any) -> "Profiles":
        """Other counts in the same layout; with a leading replicate axis, a batch."""
        counts, shape = np.asarray(counts, float), self.counts.shape[-2:]
        if counts.shape[-2:] != shape:
            raise ValueError(
                f"counts must have shape {shape} (groups, profiles): got {counts.shape}"
            )
        if counts.ndim == 2 and not np.all(counts >= 0):
            group, profile = np.argwhere(~(counts >= 0))[0]
            raise ValueError(f"counts[{group}, {profile}] is {counts[group, profile]}")
        partial = np.broadcast_to(self.partial, (*counts.shape[:-1], self.partial.shape[-1]))
        return Profiles(counts, partial, self._layout)

    def __getitem__(self, index: Any) -> "Profiles":
        """Some replicates of a batch."""
        if np.ndim(self.counts) < 3:
            raise TypeError("these profiles are one table, not a batch")
        return Profiles(self.counts[index], self.partial[index], self._layout)

    def __repr__(self) -> str:
        layout = self._layout
        return f"Profiles(shape={np.shape(self.counts)}, responses={layout.responses})"


def _tidy(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _natural(value: Any) -> Any:
    """Sorts "week 2" before "week 10"."""
    if not isinstance(value, str):
        return [("", value)]
    return [
        (text.casefold(), int(digits or -1)) for text, digits in re.findall(r"(\D*)(\d*)", value)
    ]


def _codes(
    table: Table, names: Sequence[str], categories: Any
) -> tuple[np.ndarray, tuple[Any, ...], bool]:
    """Category numbers (-1 if missing) by row and column, the categories, and if ordered."""
    read = table.typed if categories is None else table.labels
    columns = [
        [None if pd.isna(v) else _tidy(v) for v in read(n, missing=True).tolist()] for n in names
    ]
    found: set[Any] = {value for column in columns for value in column} - {None}
    text = any(isinstance(value, str) for value in found)
    if categories is not None:
        levels = [str(_tidy(value)) for value in categories]
        if len(set(levels)) < len(levels):
            raise ValueError(f"categories names one twice: {', '.join(levels)}")
    elif text and any(not isinstance(value, str) for value in found):
        words = sorted(value for value in found if isinstance(value, str))
        name, column = next(
            pair for pair in zip(names, columns, strict=True) if words[0] in pair[1]
        )
        odd = next((w for w in words if not w.lstrip("-").isdigit()), words[0])
        row = column.index(odd if odd in column else words[0])
        table.fail(row, f"{name} is {column[row]!r}, but other responses are numbers")
    else:
        binary: set[Any] = {0, 1}
        levels = sorted(binary if found <= binary else found, key=_natural)
        if len({str(level).casefold() for level in levels}) < len(levels):
            raise ValueError(f"{table.name} spells a response in two ways: {', '.join(levels)}")
    if len(levels) < 2 or not found:
        raise ValueError(f"{table.name} needs responses in at least two categories")
    number: dict[Any, int] = {None: -1, **{level: i for i, level in enumerate(levels)}}
    for name, column in zip(names, columns, strict=True):
        known = [value in number for value in column]
        table.require(
            known, "{} is {!r}, which is not among the categories", [name] * len(table), column
        )
    codes = np.array([[number[value] for value in column] for column in columns]).T
    return codes, tuple(levels), categories is not None or not text


def _widen(
    table: Table, codes: np.ndarray, keys: pd.DataFrame, subject: str, period: str, treatment: Any
) -> Any:
    """From a row per response to a row per subject: codes, group variables, first rows, periods."""
    who, when = table.labels(subject), [_tidy(v) for v in table.typed(period).tolist()]
    table.require_unique(f"{subject} and {period}", who, when)
    periods = sorted(set(when), key=_natural)
    if any(isinstance(p, str) and not re.search(r"\d", p) for p in periods):
        raise ValueError(
            f"the order of {period} ({', '.join(periods[:8])}) is unknown: number the periods"
        )
    _, first, row = np.unique(who.astype(str), return_index=True, return_inverse=True)
    _check_size(1, 2, len(periods))
    column = np.array([periods.index(value) for value in when])
    for name, values in keys.items():
        steady = values.to_numpy() == values.to_numpy()[first][row]
        table.require(steady, "{} changes within subject {!r}", [name] * len(table), who)
    wide, keys = np.full((len(first), len(periods)), -1), keys.iloc[first].reset_index(drop=True)
    wide[row, column] = codes[:, 0]
    given = None
    if treatment:
        given = np.full(wide.shape, None)
        given[row, column] = table.labels(treatment)
        table.require(
            ~pd.isna(given).any(axis=1)[row],
            "subject {!r} lacks a row for some period, so its sequence is unknown: add the row "
            "with its treatment and no response",
            who,
        )
    return wide, keys, first, [f"{period} {p}" for p in periods], given


def _check_size(groups: int, categories: int, periods: int) -> None:
    if groups * categories**periods > MAX_CELLS:
        raise ValueError(
            f"{groups} groups of {categories}^{periods} profiles exceed the limit of {MAX_CELLS:,} "
            "cells: merge categories, or use fewer periods or groups"
        )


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
) -> Profiles:
    """Read a row per subject, a row per profile (with a `count` column), or long format.

    Args:
        responses: a column per period, or in long format the one response column.
        sequence: a column that spells out the treatments, as `ABC` or `drug-placebo`.
        by: further columns that define groups.
        subject, period: the columns of long format. `treatment` may then replace `sequence`.
        categories: the responses in order. Needed for an ordinal link on text.

    Profiles that are not listed are empty. Subjects with missing responses are kept.
    """
    responses, by = ([x] if isinstance(x, str) else list(x) for x in (responses, by))
    long = subject is not None or period is not None
    if long and not (subject and period and len(responses) == 1):
        raise ValueError("long format needs subject, period and one response column")
    if treatment and (sequence or not long):
        raise ValueError("treatment applies only to long format, in place of sequence")
    used = [name for name in (*responses, *by, sequence, subject, period, treatment) if name]
    if not responses or len({key(name) for name in used}) < len(used):
        raise ValueError(
            f"name each column once, with at least one response: got {', '.join(used)}"
        )
    table = open_table(source, [*used, "count"])
    codes, levels, ordered = _codes(table, responses, categories)
    keys, rows, given = table.frame(by), np.arange(len(table)), None
    if sequence or treatment:
        if "sequence" in by:
            raise ValueError("a --by column cannot be called sequence as well")
        keys.insert(0, "sequence", table.labels(sequence) if sequence else "")
    described = [*codes.T, *(column for _, column in keys.items())]
    weights = table.weights(described, whole=False, besides=used)
    if subject and period:
        codes, keys, rows, responses, given = _widen(
            table, codes, keys.assign(**{" count": weights}), subject, period, treatment
        )
        weights = keys.pop(" count").to_numpy()
    if given is not None:
        keys["sequence"] = ["-".join(each) for each in given]

    unseen = (codes < 0).all(axis=1)
    incomplete = (codes < 0).any(axis=1) & ~unseen & (weights > 0)
    if weights[unseen].any() or incomplete.any():
        warnings.warn(
            f"{weights[incomplete].sum():g} subjects have some responses missing and enter through "
            f"those seen (missing at random); {weights[unseen].sum():g} have none and add nothing.",
            stacklevel=2,
        )
    tuples = [tuple(map(_tidy, values)) for values in keys.to_numpy(object).tolist()]
    groups = sorted(
        {t for t, w in zip(tuples, weights * ~unseen, strict=True) if w},
        key=lambda t: list(map(_natural, t)),
    )
    if not groups:
        raise ValueError(f"{table.name} has no subjects")
    if empty := set(tuples) - set(groups):
        warnings.warn(
            f"Groups with no responses are left out: {sorted(empty, key=str)}", stacklevel=2
        )
    _check_size(len(groups), len(levels), len(responses))
    treatments = None
    if "sequence" in keys and (sequence or treatment):
        places = [tuples.index(group) for group in groups]
        treatments = tuple(
            spelled_out(table, rows[i], tuples[i][0], len(responses))
            if given is None
            else tuple(given[i])
            for i in places
        )
    patterns = tuple(sorted({tuple(seen) for seen in (codes[incomplete] >= 0).tolist()}))
    layout = Layout(
        tuple(responses), levels, ordered, tuple(keys), tuple(groups), treatments, patterns
    )
    if len(groups) * sum(layout.pattern_sizes) > MAX_CELLS:
        raise ValueError(
            f"the patterns of missing responses exceed the limit of {MAX_CELLS:,} cells"
        )
    number = {group: i for i, group in enumerate(groups)}
    return _tabulate(layout, np.array([number.get(t, -1) for t in tuples]), codes, weights)


def _tabulate(
    layout: Layout, group: np.ndarray, codes: np.ndarray, weights: np.ndarray
) -> Profiles:
    blocks = []
    for pattern in ((True,) * len(layout.responses), *layout.patterns):
        rows = ((codes >= 0) == pattern).all(axis=1) & (group >= 0)
        block = np.zeros((len(layout.groups), *layout.shape[: sum(pattern)]))
        np.add.at(block, (group[rows], *codes[rows][:, list(pattern)].T), weights[rows])
        blocks.append(block.reshape(len(block), -1))
    return Profiles(blocks[0], np.hstack([blocks[0][:, :0], *blocks[1:]]), layout)
