"""What is known of each arm's patients at a look."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxlik._io.reader import open_table

_CELLS = (
    "intermediate successes who succeeded",
    "intermediate successes who failed",
    "intermediate failures who succeeded",
    "intermediate failures who failed",
    "intermediate successes",
    "intermediate failures",
)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Readings:
    """Each arm as (n11, n12, n21, n22, m1, m2) on the last axis.

    n_ij counts completers with intermediate result i and final result j, and m_i pending
    patients; 1 is success. If `strata` names them, the axis before is one of strata. Any further
    axes are looks or replicates; `looks` holds the look numbers of a file.
    """

    control: Any
    experimental: Any
    strata: tuple[str, ...] = ()
    looks: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        for name in ("control", "experimental"):
            counts = np.asarray(getattr(self, name), float)
            shape = (len(self.strata), 6) if self.strata else (6,)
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


def require_growth(earlier: Readings, later: Readings, first: str, second: str) -> None:
    """A result, once read, stays read: cumulative counts cannot fall."""
    if earlier.strata != later.strata:
        raise ValueError(f"{first} and {second} have different strata")
    for arm in ("control", "experimental"):
        before, after = (np.array(getattr(r, arm)) for r in (earlier, later))
        for counts in (before, after):
            counts[..., 4:] += counts[..., 0:4:2] + counts[..., 1:4:2]
        for *stratum, cell in np.argwhere(after < before)[:1]:
            where = f" in stratum {later.strata[stratum[0]]!r}" if stratum else ""
            raise ValueError(
                f"the {arm} arm's {_CELLS[cell]}{where} fall from {before[(*stratum, cell)]:g} at "
                f"{first} to {after[(*stratum, cell)]:g} at {second}: counts must be cumulative"
            )


def read(source: Any, *, control: Any) -> Readings:
    """Read columns `treatment`, `intermediate` and `final`, blank where not yet read.

    A row is a patient, or `count` of them. `look` and `stratum` are optional; each look lists
    everyone so far. The result has a first axis of looks.
    """
    table = open_table(source, ("look", "stratum", "treatment", "intermediate", "final", "count"))
    arm, arms = table.arms("treatment", control)
    if len(arms) < 2:
        raise ValueError(f"{table.name} has only one treatment, {arms[0]!r}")
    early, final = (table.binary(name, missing=True) for name in ("intermediate", "final"))
    table.require(
        np.isnan(final) | ~np.isnan(early), "there is a final result but no intermediate one"
    )
    ones = np.ones(len(table))
    looks, look = np.unique(
        table.numbers("look", least=1, whole=True) if "look" in table else ones, return_inverse=True
    )
    strata, stratum = np.unique(
        table.labels("stratum") if "stratum" in table else ones, return_inverse=True
    )
    count = table.weights([look, stratum, arm, early, final])
    for name in ("patient", "subject"):
        if name in table:
            table.require_unique(f"look and {name}", look, stratum, table.labels(name))

    cell = np.where(np.isnan(final), 5 - early, 3 - 2 * early - final)
    seen, counts = ~np.isnan(cell), np.zeros((2, len(looks), len(strata), 6))
    np.add.at(counts, (arm[seen], look[seen], stratum[seen], cell[seen].astype(int)), count[seen])
    names = tuple(strata.tolist()) if "stratum" in table else ()
    counts = counts if names else counts[:, :, 0]
    readings = Readings(
        control=counts[0], experimental=counts[1], strata=names, looks=tuple(map(int, looks))
    )
    for k in range(1, len(looks)):
        require_growth(readings[k - 1], readings[k], f"look {looks[k - 1]:g}", f"look {looks[k]:g}")
    return readings
