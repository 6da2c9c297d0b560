"""Batches of data sets drawn by a function written in JAX."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxlik._engine.arrays import Array, Tree
from jaxlik._engine.compiler import pipeline
from jaxlik._engine.compiler.cache import kernels
from jaxlik._engine.compiler.program.capture import Function
from jaxlik._engine.model.data import Shared


class Simulator(NamedTuple):
    """A function of (p, data, seed, index), with the first two."""

    function: Function
    p: Sequence[Array] = ()
    data: Sequence[Array] = ()
    common: Collection[int] = ()  # the arrays of its result that are the same in every replicate


def simulated(
    simulator: Simulator, seeds: int | np.ndarray, indices: np.ndarray, keep: slice = slice(None)
) -> Tree:
    """One data set for each seed and index, depending on those two alone. They stay on the device.

    Arrays that the function hands back untouched, such as a design matrix, are marked `Shared`.
    """
    simulate, p, data, common = simulator
    program, ends = simulate.program, keep.indices(np.size(seeds) * len(indices))[:2]
    given = dict(zip(program.inputs[len(p) :], data, strict=False))
    own = [i for i, slot in enumerate(program.outputs) if slot not in given]

    def draw(seed: Array, index: Array, values: Sequence[Array], *args: Tree) -> dict[int, Array]:
        leaves = jax.tree.leaves(simulate(values, *args, seed, index))
        return {i: leaves[i] for i in own}

    def draws(seeds: Array, indices: Array, *args: Tree) -> dict[int, Array]:
        block = jax.vmap(draw, (None, 0, None, None, None))
        if seeds.ndim:
            found = jax.vmap(block, (0, None, None, None, None))(seeds, indices, *args)
            found = {i: x.reshape(-1, *x.shape[2:])[slice(*ends)] for i, x in found.items()}
        else:
            found = block(seeds, indices, *args)
        return {i: x[0] if i in common else x for i, x in found.items()}

    name = ("draws", simulate.fingerprint, np.ndim(seeds) and ends, sorted(common))
    args = (np.asarray(seeds, np.int64), indices, simulate.values, tuple(p), tuple(data))
    fresh = kernels.call(pipeline.kernel(name, draws, "the simulation"), *args)
    return simulate.tree.unflatten(
        Shared(given[slot]) if slot in given else Shared(fresh[i]) if i in common else fresh[i]
        for i, slot in enumerate(program.outputs)
    )
