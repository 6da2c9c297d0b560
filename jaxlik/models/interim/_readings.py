"""What is known of each arm's patients at a look."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxlik._io import roles
from jaxlik._io.reader import open_table
from jaxlik._text import counted, listed
from jaxlik._voice import say

_CELLS = (
    "intermediate successes who succeeded",
    "intermediate successes who failed",
    "intermediate failures who succeeded",
    "intermediate failures who failed",
    "intermediate successes",
    "intermediate failures",
    "final successes",
    "final failures",
)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Readings:
    """Each arm as (n11, n12, n21, n22, m1, m2) on the last axis.

    n_ij counts completers with intermediate result i and final result j, and m_i pending
    patients; 1 is success. Two more, k1 and k2, may count the final results of patients who missed
    the early visit. If `strata` names them, the axis before is one of strata. Any further axes are
    looks or replicates; `looks` holds the look numbers of a file.
    """

    control: Any
    experimental: Any
    strata: tuple[str, ...] = ()
    looks: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        for name in ("control", "experimental"):
            counts = np.asarray(getattr(self, name), float)
            cells = 8 if counts.shape[-1:] == (8,) else 6
            shape = (len(self.strata), cells) if self.strata else (cells,)
            if counts.shape[-len(shape) :] != shape or counts.shape != np.shape(self.control):
                raise ValueError(
                    f"both arms need one shape that ends in {shape}: {name} has {counts.shape}"
                )
            for index in np.argwhere(~((counts >= 0) & np.isfinite(counts)))[:1].tolist():
                raise ValueError(
                    f"{name}{index} is {counts[tuple(index)]}: counts must be 0 or more"
                )
            object.__setattr__(self, name, counts)

    def __getitem__(self, index: Any) -> "Readings":
        """Some looks or replicates, by position."""
        return Readings(
            control=self.control[index], experimental=self.experimental[index], strata=self.strata
        )

    def _flatten(self) -> Any:
        return (self.control, self.experimental), self.strata

    @classmethod
    def _unflatten(cls, strata: Any, arms: Any) -> "Readings":
        readings = object.__new__(cls)
        readings.__dict__.update(control=arms[0], experimental=arms[1], strata=strata, looks=())
        return readings


jax.tree_util.register_pytree_node(Readings, Readings._flatten, Readings._unflatten)


def in_full(counts: np.ndarray) -> np.ndarray:
    """A copy of an arm's counts that has k1 and k2."""
    return np.concatenate([counts, np.zeros((*counts.shape[:-1], 8 - counts.shape[-1]))], -1)


def require_growth(earlier: Readings, later: Readings, first: str, second: str) -> None:
    """A result, once read, stays read: cumulative counts cannot fall."""
    if earlier.strata != later.strata:
        raise ValueError(f"{first} and {second} have different strata")
    for arm in ("control", "experimental"):
        before, after = (in_full(getattr(r, arm)) for r in (earlier, later))
        for counts in (before, after):
            counts[..., 4:6] += counts[..., 0:4:2] + counts[..., 1:4:2]
            counts[..., 6:] += counts[..., 0:2] + counts[..., 2:4]
        for *stratum, cell in np.argwhere(after < before)[:1]:
            where = f" in stratum {later.strata[stratum[0]]!r}" if stratum else ""
            raise ValueError(
                f"the {arm} arm's {_CELLS[cell]}{where} fall from {before[(*stratum, cell)]:g} at "
                f"{first} to {after[(*stratum, cell)]:g} at {second}: counts must be cumulative"
            )


def read(source: Any, *, control: Any) -> Readings:
    """Read columns `treatment`, `intermediate` and `final`, blank where not yet read.

    A row is a patient, or `count` of them. `look` and `stratum` are optional; each look lists
    everyone so far. A final result counts without an intermediate one. The result has a first axis
    of looks.
    """
    table = open_table(source, ("look", "stratum", "treatment", "intermediate", "final", "count"))
    arm, arms = roles.arms(table, "treatment", control)
    if len(arms) < 2:
        raise ValueError(f"{table.name} has only one treatment, {arms[0]!r}")
    early, final = roles.outcomes(table, "intermediate", "final", missing=True)
    ones = np.ones(len(table))
    looks, look = np.unique(
        table.numbers("look", least=1, whole=True) if "look" in table else ones, return_inverse=True
    )
    strata, stratum = np.unique(
        table.labels("stratum") if "stratum" in table else ones, return_inverse=True
    )
    count = roles.weights(table, [look, stratum, arm, early, final])
    for name in filter(table.__contains__, ("patient", "subject")):
        roles.identities(table, name, look * len(strata) + stratum, f"look and {name}")

    cell = np.select(
        [np.isnan(final), np.isnan(early)], [5 - early, 7 - final], 3 - 2 * early - final
    )
    missed = count * (cell >= 6)
    seen, counts = ~np.isnan(cell) & (count > 0), np.zeros((2, len(looks), len(strata), 8))
    counts = counts[..., : 8 if missed.any() else 6]
    latest = count * (look == len(looks) - 1)
    parts = [
        f"{latest @ (cell < 4):,g} with both readings",
        f"{latest @ np.isin(cell, (4, 5)):,g} with only the intermediate one",
        *[f"{latest @ (cell >= 6):,g} with only the final one"] * bool(missed.any()),
        *[f"{latest @ ~seen:,g} with neither, who add nothing"] * bool(latest @ ~seen),
    ]
    say(
        f"The arms are {arms[1]!r} against {arms[0]!r}"
        + f", in {counted(len(strata), 'stratum', 'strata')}" * ("stratum" in table)
        + f". At look {looks[-1]:g} there are {counted(latest.sum(), 'patient')}: {listed(parts)}."
    )
    np.add.at(counts, (arm[seen], look[seen], stratum[seen], cell[seen].astype(int)), count[seen])
    names = tuple(strata.tolist()) if "stratum" in table else ()
    counts = counts if names else counts[:, :, 0]
    readings = Readings(
        control=counts[0], experimental=counts[1], strata=names, looks=tuple(map(int, looks))
    )
    for k in range(1, len(looks)):
        require_growth(readings[k - 1], readings[k], f"look {looks[k - 1]:g}", f"look {looks[k]:g}")
    return readings
