"""Run a kernel over rows of a batch: in blocks that suit the hardware, on every core and device.

A call to the device handles one chunk, a fixed-size buffer of blocks with a run-time count of
how many are in use. Shapes therefore never depend on the size of the batch, and nothing is
compiled twice.
"""

import functools
import math
import os
import queue
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlik._engine.problem import Case, Problem, map_batched

Rows = slice | np.ndarray

# Per platform: the most replicates in a block, and the most bytes in a block's largest array.
_BLOCK = {"cpu": (64, 1 << 20)}
_ACCELERATOR_BLOCK = (1 << 16, 1 << 28)
_CHUNK_ROWS, _CHUNK_BYTES = 4096, 1 << 22


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _power_of_two(limit: float) -> int:
    return 1 << int(math.log2(max(limit, 1)))


def block_size(problem: Problem, platform: str) -> int:
    """As many replicates as keep the Hessian's intermediate arrays in cache, or in memory."""
    most, space = _BLOCK.get(platform, _ACCELERATOR_BLOCK)
    width = min(most, _power_of_two(space / problem.footprint))
    return width if width >= 8 else 1


@functools.cache
def compiler_options(platform: str) -> dict[str, Any]:
    """Those of our preferred options that this XLA knows; results do not depend on them."""
    wanted: dict[str, Any] = {
        # The older code generator compiles a third faster, and its code runs as fast.
        "xla_cpu_use_fusion_emitters": False,
        # This pass would remove the barriers of `fusion` before they take effect.
        "xla_disable_hlo_passes": "cse_barrier_expander",
    }
    probe = jax.jit(lambda x: lax.optimization_barrier(x + 1) * x)
    while wanted and platform == "cpu":
        try:
            probe.lower(1.0).compile(wanted)
        except jax.errors.JaxRuntimeError:
            del wanted[next(iter(wanted))]
        else:
            return wanted
    return {}


def lanes_last(function: Callable[..., Any], problem: Problem) -> Callable[..., Any]:
    """Adapt `function(case, *own, *common)` on replicate-last arrays to a replicate-first block."""

    def block(case: Case, own: Any, common: Any) -> Any:
        def last(array: jax.Array) -> jax.Array:
            return jnp.moveaxis(array, 0, -1)

        case = map_batched(last, case, problem.batched)
        result = function(case, *jax.tree.map(last, own), *common)
        return jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), result)

    return block


def one_by_one(function: Callable[..., Any], problem: Problem) -> Callable[..., Any]:
    """Adapt `function(case, *own, *common)` of one replicate to a block."""

    def block(case: Case, own: Any, common: Any) -> Any:
        leaves, tree = jax.tree.flatten(case)

        def one(leaves: Any, own: Any) -> Any:
            return function(jax.tree.unflatten(tree, leaves), *own, *common)

        if len(case.start) > 1:
            return jax.vmap(one, ([0 if b else None for b in problem.batched], 0))(leaves, own)
        # Without vmap, a branch that is not taken costs nothing.
        leaves = [x[0] if b else x for x, b in zip(leaves, problem.batched, strict=True)]
        return jax.tree.map(lambda x: x[None], one(leaves, jax.tree.map(lambda x: x[0], own)))

    return block


def chunk_function(problem: Problem, block: Callable[..., Any]) -> Callable[..., Any]:
    """Loop `block` over the first `count` blocks of arrays shaped (blocks, width, ...)."""
    tree, block = jax.tree.structure(problem.example), jax.jit(block)

    def chunk(count: Any, stacked: Any, shared: Sequence[Any], common: Any) -> Any:
        def run(i: Any) -> Any:
            rows, own = jax.tree.map(lambda x: x[i], stacked)
            mine, ours = iter(rows), iter(shared)
            case = jax.tree.unflatten(tree, [next(mine if b else ours) for b in problem.batched])
            return block(case, own, common)

        def fill(i: Any, results: Any) -> Any:
            return jax.tree.map(
                lambda x, r: lax.dynamic_update_index_in_dim(x, r, i, 0), results, run(i)
            )

        capacity = len(stacked[0][0])
        shapes = jax.eval_shape(run, 0)
        blank = jax.tree.map(lambda s: jnp.zeros((capacity, *s.shape), s.dtype), shapes)
        return lax.fori_loop(0, count, fill, blank)

    return chunk


class Batch:
    """A batched case on the host, with the means to run kernels on any of its rows."""

    def __init__(self, problem: Problem, case: Case, width: int | None = None) -> None:
        self.problem, self.case, self.size = problem, case, len(case.start)
        default = jax.config.jax_default_device  # type: ignore[attr-defined]
        self.devices = [default] if isinstance(default, jax.Device) else jax.local_devices()
        self.platform = self.devices[0].platform
        self.width = width or block_size(problem, self.platform)
        # On a CPU, branches run fastest unvectorised, and stacked LAPACK calls can deadlock.
        self.narrow = 1 if self.platform == "cpu" else min(self.width, 1024)
        self._shared: dict[Any, Any] = {}

    def _split(self, case: Case, batched: bool) -> list[Any]:
        leaves = zip(jax.tree.leaves(case), self.problem.batched, strict=True)
        return [leaf for leaf, mark in leaves if mark == batched]

    def _kernel(self, key: Any, block: Callable[..., Any], device: Any, args: Any) -> Any:
        with self.problem.lock:
            if (key, device) not in self.problem.kernels:
                if key not in self.problem.kernels:
                    self.problem.kernels[key] = jax.jit(chunk_function(self.problem, block))
                place = jax.sharding.SingleDeviceSharding(device)
                shapes = jax.tree.map(
                    lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place), args
                )
                lowered = self.problem.kernels[key].lower(*shapes)
                self.problem.kernels[key, device] = lowered.compile(compiler_options(self.platform))
            return self.problem.kernels[key, device]

    def run(
        self,
        name: Any,
        block: Callable[..., Any],
        width: int,
        *,
        own: Any = (),
        common: Any = (),
        rows: np.ndarray | None = None,
        into: Any = None,
        case: Case | None = None,
    ) -> Any:
        """Apply `block` to `rows` (default all), writing the results to the same rows of `into`.

        `own` holds further arguments with a row per replicate; `common` holds scalars. The code
        is compiled once per `name`.
        """
        inputs = (self._split(case or self.case, True), own)
        row_bytes = sum(x[:1].nbytes for x in jax.tree.leaves(inputs))
        row_bytes += 8 * min(self.problem.layout.width, 2 * self.problem.parameter_count) ** 2
        most = _CHUNK_ROWS if width > 1 else 64
        capacity = max(1, min(most, _power_of_two(_CHUNK_BYTES / row_bytes)) // width)
        total = self.size if rows is None else len(rows)
        workers = max(len(self.devices), cores() if self.platform == "cpu" else 1)
        share = width * min(capacity, math.ceil(total / width / workers))
        common = jax.tree.map(np.asarray, common)
        results = [into]

        def stack(array: np.ndarray, take: Rows) -> np.ndarray:
            part = array[take]
            if len(part) < capacity * width:
                # Copies of the last row fill its block; later blocks are never read.
                padded = np.empty((capacity * width, *part.shape[1:]), part.dtype)
                padded[: len(part)], padded[len(part) : len(part) + width] = part, part[-1]
                part = padded
            return np.ascontiguousarray(part).reshape(capacity, width, *part.shape[1:])

        def compute(first: int, device: Any) -> None:
            count = min(share, total - first)
            take = slice(first, first + count) if rows is None else rows[first : first + count]
            if device not in self._shared:
                self._shared[device] = jax.device_put(self._split(self.case, False), device)
            stacked = jax.tree.map(lambda x: stack(x, take), inputs)
            args = (np.asarray(-(-count // width)), stacked, self._shared[device], common)
            found = self._kernel((name, width), block, device, args)(*args)
            with self.problem.lock:
                if results[0] is None:
                    results[0] = jax.tree.map(
                        lambda x: np.zeros((self.size, *x.shape[2:]), x.dtype), found
                    )
            for target, part in zip(
                jax.tree.leaves(results[0]), jax.tree.leaves(found), strict=True
            ):
                target[take] = np.asarray(part).reshape(capacity * width, *part.shape[2:])[:count]

        if total:
            _spread(compute, range(0, total, share), self.devices, workers)
        return results[0]

    def each(self, name: Any, function: Callable[..., Any], *own: Any) -> Any:
        """`function(case, *own)` for every replicate, as NumPy arrays."""
        return self.run(name, one_by_one(function, self.problem), self.narrow, own=own)


def _spread(compute: Callable[[int, Any], None], jobs: range, devices: Any, workers: int) -> None:
    """Hand out jobs to one thread per core or device, as each becomes free."""
    if len(jobs) == 1:
        return compute(jobs[0], devices[0])
    idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for worker in range(workers):
        idle.put(devices[worker % len(devices)])

    def work(job: int) -> None:
        device = idle.get()
        try:
            compute(job, device)
        finally:
            idle.put(device)

    with ThreadPoolExecutor(workers) as pool:
        for _ in pool.map(work, jobs):
            pass
