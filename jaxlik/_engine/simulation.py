"""Batches of data sets drawn from a model's own `simulate`."""

from typing import Any

import jax
import numpy as np

from jaxlik._engine.data import Shared, as_arrays
from jaxlik._engine.model import Model, Values


def simulated(model: Model, p: Values, data: Any, seed: int, indices: np.ndarray) -> Any:
    """One data set per index, each depending only on the seed and its index.

    Arrays that `simulate` hands back untouched, such as a design matrix, are marked `Shared`.
    """
    simulate = model.simulate
    if simulate is None:
        raise ValueError("this needs a model with simulate=, a function of (key, p, data)")
    leaves, tree = jax.tree.flatten(data)
    key = ("simulate", tree, tuple(np.shape(leaf) for leaf in leaves))
    if key not in model._compiled:
        layout: dict[str, Any] = {}

        def draw(seed: jax.Array, index: jax.Array, p: Values, data: Any) -> list[Any]:
            given = {id(leaf): i for i, leaf in enumerate(jax.tree.leaves(data))}
            new = simulate(jax.random.fold_in(jax.random.key(seed), index), p, data)
            drawn, layout["tree"] = jax.tree.flatten(new)
            layout["sources"] = [given.get(id(leaf)) for leaf in drawn]
            return as_arrays(tuple(leaf for leaf in drawn if id(leaf) not in given))[0]

        model._compiled[key] = jax.jit(jax.vmap(draw, (None, 0, None, None))), layout
    kernel, layout = model._compiled[key]
    fresh = iter(kernel(seed, indices, dict(p), data))
    return layout["tree"].unflatten(
        np.asarray(next(fresh)) if source is None else Shared(leaves[source])
        for source in layout["sources"]
    )
