"""A row per subject and cycle."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from jaxlik.models.fecundability._counts import CycleCounts, continued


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
