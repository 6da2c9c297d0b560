"""How a study's data arise, and the true values that its estimates are judged against."""

import abc
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxlik._checks import whole_number
from jaxlik._engine.compiler import pipeline
from jaxlik._engine.compiler.program.capture import types_of
from jaxlik._engine.compiler.snapshot import Signature, key_for, simulator, widened
from jaxlik._engine.model.data import Shared, as_arrays, has_devices, replicate_count
from jaxlik._engine.model.model import Model
from jaxlik._engine.running.simulation import Simulator, simulated
from jaxlik._threads import side_by_side

Simulate = Callable[[np.random.Generator, int], Any]

_SEEDS = 2**62


def _stream(seed: int, block: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(block,)))


def _checked(replicates: int, seed: int, first: int) -> tuple[int, int, int]:
    count = whole_number(replicates, "replicates")
    return count, whole_number(seed, "seed", 0), whole_number(first, "first", 0)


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

    _one: Callable[[jax.Array], Any] | None = None  # one data set by JAX, for `on_device`
    _resident = False  # whether its data are made on the device

    def __init__(
        self,
        simulate: Simulate,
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
        if missing := [name for name in model._estimated if name not in params]:
            raise ValueError(f"params gives no value for {', '.join(missing)}")
        p = {name: np.asarray(params[name], float) for name in model._estimated}
        return _FromModel(model, p, data, block)

    @staticmethod
    def from_jax(
        simulate: Callable[[jax.Array], Any], truth: Mapping[str, Any], *, block: int = 1024
    ) -> "Scenario":
        """From `simulate(key)`, one data set drawn with `jax.random`. See `on_device`."""
        if not callable(simulate):
            raise TypeError(f"simulate must be a function of (key): got {simulate!r}")
        return _FromJax(simulate, truth, block)

    def on_device(self) -> "Scenario":
        """This process drawn with JAX, so that its data are made and fitted on the device.

        One that was written in NumPy then gives other draws for a seed.
        """
        if self._one is None:
            raise ValueError(
                "this scenario draws with NumPy: write it with jax.random for Scenario.from_jax"
            )
        drawn = _FromJax(self._one, self.truth, self.block)
        drawn.settings = {**self.settings, "draws": "on the device"}
        return drawn

    def _frozen(self) -> "Scenario":
        """For the many draws of one study, which need to read the user's code only once."""
        return self

    def _for_fitting(self, replicates: int, *, seed: int, first: int = 0) -> Any:
        """The batch that `draw` gives, left on the device if it is made there."""
        return self.draw(replicates, seed=seed, first=first)

    def _current(self) -> Simulate:
        """The function that one call of `draw` uses."""
        return self._simulate

    def _blocks(self, first: int, replicates: int) -> range:
        return range(first // self.block, (first + replicates - 1) // self.block + 1)

    def draw(self, replicates: int, *, seed: int, first: int = 0) -> Any:
        """Replicates `first`, `first + 1`, … as a batch for `fit_many`."""
        replicates, seed, first = _checked(replicates, seed, first)
        simulate = self._current()

        def block(number: int) -> tuple[Any, list[bool]]:
            data, owned = as_arrays(
                simulate(_stream(seed, number), self.block), "simulate(rng, size)"
            )
            if (count := replicate_count(data, owned)) != self.block:
                raise ValueError(f"simulate(rng, {self.block}) returned {count} replicates")
            return data, owned

        head, *rest = self._blocks(first, replicates)
        data, owned = block(head)
        leaves, tree = jax.tree.flatten(data)
        blocks = [leaves, *(jax.tree.leaves(data) for data, _ in side_by_side(block, rest))]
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

        return jax.tree.map(lambda x: x if shared(x) else np.asarray(x)[0], batch, is_leaf=shared)


class _Traced(Scenario, abc.ABC):
    """Drawn by JAX. Each block has a seed from its stream, and each replicate a key from that."""

    _resident = True

    @abc.abstractmethod
    def _simulator(self) -> Simulator:
        """As it is now."""

    def _one_block(self, rng: np.random.Generator, size: int) -> Any:
        return self._current()(rng, size)

    def _current(self) -> Simulate:
        simulator = self._simulator()
        return lambda rng, size: simulated(simulator, int(rng.integers(_SEEDS)), np.arange(size))

    def _for_fitting(self, replicates: int, *, seed: int, first: int = 0) -> Any:
        if not has_devices():
            return Scenario.draw(self, replicates, seed=seed, first=first)
        seeds = [_stream(seed, block).integers(_SEEDS) for block in self._blocks(first, replicates)]
        keep = slice(first % self.block, first % self.block + replicates)
        return simulated(self._simulator(), np.array(seeds), np.arange(self.block), keep)

    def on_device(self) -> Scenario:
        return self

    def _frozen(self) -> Scenario:
        return _Frozen(self._simulator(), self)


class _Frozen(_Traced):
    def __init__(self, simulator: Simulator, like: Scenario) -> None:
        super().__init__(self._one_block, like.truth, block=like.block)
        self._kept = simulator

    def _simulator(self) -> Simulator:
        return self._kept


def _keyed(
    common: list[int],
    simulate: Callable[[jax.Array], Any],
    p: Any,
    data: Any,
    seed: Any,
    index: Any,
) -> Any:
    drawn = simulate(key_for(seed, index))
    common += [i for i, own in enumerate(as_arrays(drawn, "simulate(key)")[1]) if not own]
    return widened(drawn)


class _FromJax(_Traced):
    def __init__(
        self, one: Callable[[jax.Array], Any], truth: Mapping[str, Any], block: int
    ) -> None:
        super().__init__(self._one_block, truth, block=block)
        self._one = one

    def _simulator(self) -> Simulator:
        number, common = jax.ShapeDtypeStruct((), np.int64), list[int]()
        function = pipeline.read(
            functools.partial(_keyed, common), self._one, (), (), number, number
        )
        program = function.program
        if program.downstream(program.inputs[:2]).intersection(program.outputs[i] for i in common):
            raise ValueError("simulate(key) returned Shared data that depend on the key")
        return Simulator(function, common=common)

    def draw(self, replicates: int, *, seed: int, first: int = 0) -> Any:
        replicates, seed, first = _checked(replicates, seed, first)
        return self._for_fitting(replicates, seed=seed, first=first)


class _FromModel(_Traced):
    """Each draw uses the model's `simulate` as it is then, as each fit does its `loglik`."""

    def __init__(self, model: Model, p: dict[str, np.ndarray], data: Any, block: int) -> None:
        self._model, self._p, self._data = model, p, data
        self._derived = self._derived_now()
        super().__init__(self._one_block, {**p, **self._derived}, block=block)

    def _derived_now(self) -> dict[str, np.ndarray]:
        derived = (
            self._model.derived(self._p | self._model._withheld) if self._model.derived else {}
        )
        return {name: np.asarray(value) for name, value in derived.items()}

    def _simulator(self) -> Simulator:
        now = self._derived if self._model._sealed else self._derived_now()
        for name, then in self._derived.items():
            same = name in now and now[name].shape == then.shape
            if not (same and np.allclose(now[name], then, rtol=1e-9, atol=1e-12, equal_nan=True)):
                raise ValueError(
                    f"the model's derived quantity {name!r} has changed since this scenario was "
                    "made, and its true value with it: call Scenario.from_model again"
                )
        leaves, tree = jax.tree.flatten(self._data)
        simulate = simulator(self._model, Signature(tree, types_of(tuple(leaves))))
        kinds = self._model._estimated.items()
        p = [np.broadcast_to(self._p[name], kind.start.shape) for name, kind in kinds]
        return Simulator(simulate, p, leaves)
