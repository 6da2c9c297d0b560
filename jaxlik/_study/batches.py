"""Batches of data sets as a scenario draws them: cut, joined and summed up."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlik._engine.arrays import Array, Tree, TreeShape
from jaxlik._engine.model.data import Shared

_FAR = 1234.5678  # stands for infinity in a total


class Batch(NamedTuple):
    leaves: list[Array | Shared]
    tree: TreeShape

    @staticmethod
    def of(datasets: Tree) -> "Batch":
        return Batch(*jax.tree.flatten(datasets))

    @property
    def datasets(self) -> Tree:
        return self.tree.unflatten(self.leaves)

    @property
    def arrays(self) -> list[Array]:
        return [x.value if isinstance(x, Shared) else x for x in self.leaves]

    @property
    def bare(self) -> Tree:
        """As a model's `adapt` sees it."""
        return self.tree.unflatten(self.arrays)

    @property
    def kind(self) -> Any:
        """Equal for batches whose replicates have one shape."""
        pairs = zip(self.leaves, self.arrays, strict=True)
        return self.tree, *((x is a, a.shape[x is a :], a.dtype) for x, a in pairs)

    @property
    def row_bytes(self) -> int:
        return sum(x.nbytes // len(x) for x in self.leaves if not isinstance(x, Shared))

    def part(self, rows: range) -> "Batch":
        def own(x: Array | Shared) -> Array | Shared:
            return x if isinstance(x, Shared) or len(x) == len(rows) else x[rows.start : rows.stop]

        return Batch(list(map(own, self.leaves)), self.tree)

    def joins(self, other: "Batch") -> bool:
        return self.kind == other.kind and all(
            np.array_equal(leaf.value, array, equal_nan=True)
            for leaf, array in zip(self.leaves, other.arrays, strict=True)
            if isinstance(leaf, Shared)
        )

    def totals(self) -> list[float]:
        """A number for each array, which other draws would change."""
        arrays = (np.nan_to_num(np.ravel(x), nan=0, posinf=_FAR, neginf=-_FAR) for x in self.arrays)
        with np.errstate(over="ignore", invalid="ignore"):
            return np.nan_to_num([np.sum(x * np.cos(np.arange(x.size))) for x in arrays]).tolist()


def joined(batches: Sequence[Batch]) -> Batch:
    if len(batches) == 1:
        return batches[0]
    columns = zip(*(batch.leaves for batch in batches), strict=True)
    return Batch(
        [x[0] if isinstance(x[0], Shared) else np.concatenate(x) for x in columns], batches[0].tree
    )
