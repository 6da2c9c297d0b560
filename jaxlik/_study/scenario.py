"""How a study's data arise, and the true values that its estimates are judged against."""

from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxlik._checks import whole_number
from jaxlik._engine.batch import cores
from jaxlik._engine.data import Shared, as_arrays, replicate_count
from jaxlik._engine.model import Model
from jaxlik._engine.simulation import simulated


class Scenario:
    """A data-generating process.

    Args:
        simulate: `simulate(rng, size)`, a batch of `size` data sets drawn with the NumPy
            generator `rng` and no other randomness. Several threads may call it at once.
        truth: true values by name. A study reports on those that each model estimates.
        block: replicates per call of `simulate`; lower it for large data sets. Block b is drawn
            whole from the stream (seed, b), so a replicate depends only on the seed and its index.
        settings: a description in JSON values, kept with a stored study and compared on resuming.

    >>> scenario = Scenario(lambda rng, size: rng.normal(1.0, 2.0, (size, 30)), {"mu": 1.0})
    >>> scenario.draw(5, seed=1).shape
    (5, 30)
    """

    def __init__(
        self,
        simulate: Callable[[np.random.Generator, int], Any],
        truth: Mapping[str, Any],
        *,
        block: int = 1024,
        settings: Mapping[str, Any] | None = None,
    ) -> None:
        if not callable(simulate):
            raise TypeError(f"simulate must be a function of (rng, size): got {simulate!r}")
        if not isinstance(truth, Mapping) or not truth:
            raise ValueError("truth must be a dict with at least one true value")
        self._simulate, self.truth = simulate, dict(truth)
        self.block, self.settings = whole_number(block, "block"), dict(settings or {})

    @staticmethod
    def from_model(
        model: Model, params: Mapping[str, Any], data: Any, *, block: int = 1024
    ) -> "Scenario":
        """Data sets like `data` from the model's `simulate`. `params` may be a fit's `estimate`."""
        data = as_arrays(data)[0]
        model = model._for(data)
        if missing := [name for name in model.params if name not in params]:
            raise ValueError(f"params gives no value for {', '.join(missing)}")
        p = {name: np.asarray(params[name], float) for name in model.params}

        def simulate(rng: np.random.Generator, size: int) -> Any:
            return simulated(model, p, data, int(rng.integers(2**62)), np.arange(size))

        truth = {**p, **(model.derived(p) if model.derived else {})}
        return Scenario(simulate, {k: np.asarray(v) for k, v in truth.items()}, block=block)

    def draw(self, replicates: int, *, seed: int, first: int = 0) -> Any:
        """Replicates `first`, `first + 1`, … as a batch for `fit_many`."""
        replicates, first = whole_number(replicates, "replicates"), whole_number(first, "first", 0)
        seed = whole_number(seed, "seed", 0)

        def block(number: int) -> tuple[Any, list[bool]]:
            rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,)))
            data, owned = as_arrays(self._simulate(rng, self.block), "simulate(rng, size)")
            if (count := replicate_count(data, owned)) != self.block:
                raise ValueError(f"simulate(rng, {self.block}) returned {count} replicates")
            return data, owned

        head, *rest = range(first // self.block, (first + replicates - 1) // self.block + 1)
        data, owned = block(head)
        leaves, tree = jax.tree.flatten(data)
        with ThreadPoolExecutor(cores()) as pool:
            blocks = [leaves, *(jax.tree.leaves(data) for data, _ in pool.map(block, rest))]
        skip, joined = first % self.block, []
        for parts, own in zip(zip(*blocks, strict=True), owned, strict=True):
            if not own and not all(np.array_equal(x, parts[0], equal_nan=True) for x in parts[1:]):
                raise ValueError("simulate(rng, size) returned Shared data that differ by call")
            joined.append(
                np.concatenate(parts)[skip : skip + replicates] if own else Shared(parts[0])
            )
        return jax.tree.unflatten(tree, joined)

    def replicate(self, index: int, *, seed: int) -> Any:
        """One replicate's data set, for `fit`."""
        batch = self.draw(1, seed=seed, first=whole_number(index, "index", 0))

        def shared(leaf: Any) -> bool:
            return isinstance(leaf, Shared)

        return jax.tree.map(lambda x: x if shared(x) else x[0], batch, is_leaf=shared)
