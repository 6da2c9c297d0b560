"""Batches of data sets drawn from a model's own `simulate`."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxlik._engine.arrays import Array, Tree
from jaxlik._engine.compiler import kernels
from jaxlik._engine.compiler.capture import Function
from jaxlik._engine.compiler.fingerprint import fingerprint
from jaxlik._engine.model.data import Shared


def simulated(
    simulate: Function, p: Sequence[Array], data: Sequence[Array], seed: int, indices: np.ndarray
) -> Tree:
    """One data set per index, each depending only on the seed and its index.

    Arrays that `simulate` hands back untouched, such as a design matrix, are marked `Shared`.
    """
    program = simulate.program
    given = dict(zip(program.inputs[len(p) :], data, strict=False))

    def draw(index: Array, values: Sequence[Array], *args: Tree) -> list[Array]:
        leaves = jax.tree.leaves(simulate(values, *args, index))
        return [x for x, slot in zip(leaves, program.outputs, strict=True) if slot not in given]

    name, each = fingerprint("draws", simulate.fingerprint), jax.vmap(draw, (0, *[None] * 4))
    args = (indices, simulate.values, tuple(p), tuple(data), np.int64(seed))
    fresh = iter(kernels.call(kernels.Kernel(name, each, "the simulation"), *args))
    return simulate.tree.unflatten(
        Shared(given[slot]) if slot in given else np.asarray(next(fresh))
        for slot in program.outputs
    )
