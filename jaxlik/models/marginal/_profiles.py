"""Counts of response profiles by group, and what their axes mean."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxlik._io.columns import as_label
from jaxlik._io.covariates import Coding

Named = tuple[tuple[str, tuple[Any, ...]], ...]  # as a dict, but with a hash


@dataclasses.dataclass(frozen=True)
class Layout:
    """What a table's axes mean. A pattern marks the periods seen in subjects who missed some.

    A group's value of a variable that changes with the period is a tuple.
    """

    responses: tuple[str, ...]
    categories: tuple[Any, ...]
    ordered: bool
    variables: tuple[str, ...]
    groups: tuple[tuple[Any, ...], ...]
    treatments: tuple[tuple[str, ...], ...] | None
    patterns: tuple[tuple[bool, ...], ...]
    by_period: Named = ()  # the variables that depend on the period alone
    levels: Named = ()  # of each variable whose first levels are not the first in the alphabet
    shadowed: tuple[str, ...] = ()  # unread columns that have the name of a built-in variable
    times: tuple[float, ...] | None = None  # that the periods' own labels give
    codings: tuple[tuple[str, Coding], ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.categories),) * len(self.responses)

    @property
    def pattern_sizes(self) -> list[int]:
        return [len(self.categories) ** sum(pattern) for pattern in self.patterns]

    def group_frame(self) -> pd.DataFrame:
        rows = [
            [", ".join(map(as_label, x)) if isinstance(x, tuple) else x for x in group]
            for group in self.groups
        ]
        return pd.DataFrame(rows, range(len(rows)), list(self.variables))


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
        return (
            f"Profiles(shape={np.shape(self.counts)}, responses={layout.responses}, "
            f"categories={layout.categories})"
        )


def tabulate(layout: Layout, group: np.ndarray, codes: np.ndarray, weights: np.ndarray) -> Profiles:
    blocks = []
    for pattern in ((True,) * len(layout.responses), *layout.patterns):
        rows = ((codes >= 0) == pattern).all(axis=1) & (group >= 0)
        block = np.zeros((len(layout.groups), *layout.shape[: sum(pattern)]))
        np.add.at(block, (group[rows], *codes[rows][:, list(pattern)].T), weights[rows])
        blocks.append(block.reshape(len(block), -1))
    return Profiles(blocks[0], np.hstack([blocks[0][:, :0], *blocks[1:]]), layout)
