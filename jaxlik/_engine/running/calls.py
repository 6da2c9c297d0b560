"""A block's kernel, to be called again and again for any lanes of a batch."""

import functools
import math
import time
from collections.abc import Sequence

import jax
import numpy as np

from jaxlik._engine.arrays import Array, Tree
from jaxlik._engine.compiler.cache import kernels
from jaxlik._engine.model.data import aligned
from jaxlik._engine.running.passes import power_of_two
from jaxlik._threads import cores, side_by_side, stop_if_interrupted

_MOST_BLOCKS, _MOST_BYTES = 16, 1 << 20  # in a call
_SHARED, _LONGEST = 1e-3, 0.25  # seconds: of work that repays a thread, and of any one call


class Calls:
    """`kernel` is a `chunk_function`. `data` have a row for each replicate; `shared` have none."""

    def __init__(
        self, kernel: kernels.Kernel, width: int, data: Sequence[np.ndarray], shared: list[Array]
    ) -> None:
        self.kernel, self.width, self.data, self.shared = kernel, width, data, shared
        self.code: kernels.Executable | None = None
        self.seconds = _LONGEST / 2  # for a block
        self.spare: list[list[np.ndarray]] = []

    def _compile(self, own: Tree) -> kernels.Executable:
        arrays, tree = jax.tree.flatten((self.data, own))
        each = sum(x.itemsize * math.prod(x.shape[1:]) for x in arrays)
        self.capacity = min(power_of_two(_MOST_BYTES / each / self.width), _MOST_BLOCKS)
        self.types = [
            jax.ShapeDtypeStruct((self.capacity, self.width, *x.shape[1:]), x.dtype) for x in arrays
        ]
        args = np.asarray(0), jax.tree.unflatten(tree, self.types), self.shared, ()
        return kernels.executable(self.kernel, args)

    def _part(self, code: kernels.Executable, rows: np.ndarray, own: Tree, at: range) -> Tree:
        stop_if_interrupted()
        began, used = time.monotonic(), -(-len(at) // self.width)
        try:
            buffers = self.spare.pop()
        except IndexError:
            buffers = [aligned(kind.shape, kind.dtype) for kind in self.types]
        lanes = np.minimum(at.start + np.arange(used * self.width), at.stop - 1)
        lanes = lanes.reshape(used, self.width)
        for x, buffer in zip(self.data, buffers, strict=False):
            x.take(rows[lanes], 0, buffer[:used], "clip")
        for x, buffer in zip(own, buffers[len(self.data) :], strict=True):
            buffer[:used] = x[lanes]
        found = jax.tree.map(np.asarray, code.flat([np.asarray(used), *buffers, *self.shared]))
        self.spare.append(buffers)
        self.seconds = (time.monotonic() - began) / used
        return jax.tree.map(
            lambda x: x.reshape(len(x) * self.width, *x.shape[2:])[: len(at)], found
        )

    def __call__(self, rows: np.ndarray, own: Tree) -> Tree:
        """For the replicates `rows`, each with a row of every array of `own`."""
        self.code = self.code or self._compile(own)
        blocks = -(-len(rows) // self.width)
        threads = max(min(cores(), int(blocks * self.seconds / _SHARED)), 1)
        most = min(self.capacity, math.ceil(blocks / threads), math.ceil(_LONGEST / self.seconds))
        step, every = self.width * most, range(len(rows))
        part = functools.partial(self._part, self.code, rows, jax.tree.leaves(own))
        parts = side_by_side(part, (every[i : i + step] for i in every[::step]), threads)
        return jax.tree.map(lambda *x: np.concatenate(x), *parts)
