"""A row per subject and cycle."""

import dataclasses
import functools
import warnings
from typing import Any

import jax
import numpy as np

from jaxlik._io import formulas
from jaxlik._io.reader import open_table
from jaxlik.models.fecundability._counts import (
    CycleCounts,
    arms_of,
    continued,
    cycle_numbers,
    require_no_gap,
)

COLUMNS = ("subject", "cycle", "treatment", "success")
MAX_ENTRIES = 50_000_000


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["at_risk", "successes", "treatment", "x"],
    meta_fields=["covariates", "arms"],
)
@dataclasses.dataclass(frozen=True, eq=False)
class Subjects:
    """0/1 arrays by subject and cycle, and `x`, whose last axis is named by `covariates`."""

    at_risk: Any
    successes: Any
    treatment: Any
    x: Any = None
    covariates: tuple[str, ...] = ()
    arms: tuple[str, ...] = ("control", "experimental")

    def to_counts(self) -> CycleCounts:
        """The cycle table. A subject who left early joins the first sequence that fits so far."""
        lengths, cycles = np.sum(self.at_risk, axis=1).astype(int), self.at_risk.shape[1]
        histories = [
            "".join("CE"[int(t)] for t in row[:k])
            for row, k in zip(self.treatment, lengths, strict=True)
        ]
        distinct = sorted(set(histories))
        longest = [
            h
            for h, after in zip(distinct, [*distinct[1:], ""], strict=True)
            if not after.startswith(h)
        ]
        row = np.searchsorted(longest, histories)
        counts = np.zeros((2, len(longest), cycles))
        np.add.at(counts[0], row, self.at_risk)
        np.add.at(counts[1], row, self.successes)
        treatment = [[c == "E" for c in continued(h, cycles)] for h in longest]
        return CycleCounts(counts[0], counts[1], treatment)._with(
            sequences=tuple(longest), arms=self.arms
        )


def read_subjects(source: Any, *, control: Any = None, covariates: str | None = None) -> Subjects:
    """Read columns `subject`, `cycle`, `success`, and `treatment` for two arms.

    `covariates` is a formula in further columns, such as `"age + C(parity)"`.
    """
    names = formulas.variables(covariates, "covariates") if covariates else []
    table = open_table(source, (*COLUMNS, *names))
    who, cycle, success = table.labels("subject"), cycle_numbers(table), table.binary("success")
    require_no_gap(table, "subject", who, cycle)
    row = np.unique(who.astype(str), return_inverse=True)[1]
    last = np.bincount(row)[row]
    table.require(
        (success == 0) | (cycle == last), "subject {!r} succeeds here but has later cycles", who
    )
    arm, arms = arms_of(table, control)
    matrix, labels = np.zeros((len(table), 0)), list[str]()
    if covariates:
        matrix, labels = formulas.design_matrix(covariates, table.frame(names), "covariates")
        given = np.column_stack([np.ones(len(table)), arm, matrix])
        matrix, labels, aliased = formulas.full_rank(given, [" intercept", " treatment", *labels])
        own = [not label.startswith(" ") for label in labels]
        matrix, labels = matrix[:, own], [label for label in labels if not label.startswith(" ")]
        if aliased := [name for name in aliased if name.strip() == name != "Intercept"]:
            warnings.warn(
                f"Aliased with earlier terms, and dropped: {', '.join(aliased)}", stacklevel=2
            )
    shape = (row.max() + 1, cycle.max(), 3 + len(labels))
    if np.prod(shape) > MAX_ENTRIES:
        raise ValueError(f"subjects × cycles × columns exceeds the limit of {MAX_ENTRIES:,}")
    grid = np.zeros(shape)
    grid[row, cycle - 1] = np.column_stack([np.ones(len(table)), success, arm, matrix])
    return Subjects(grid[..., 0], grid[..., 1], grid[..., 2], grid[..., 3:], tuple(labels), arms)
