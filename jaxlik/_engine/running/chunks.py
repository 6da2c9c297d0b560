"""Cut the arrays of a batch into the chunks that a kernel takes, on the host or on a device."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik._engine.arrays import Array
from jaxlik._engine.compiler import pipeline
from jaxlik._engine.compiler.cache import kernels
from jaxlik._engine.compiler.cache.kernels import Device
from jaxlik._engine.running.runner import Rows


class Shard(NamedTuple):
    """Some replicates, and the device that holds them. With no device, any may fit them."""

    rows: range
    device: Device | None
    arrays: dict[int, jax.Array]  # by position among the batch's arrays

    def among(self, rows: np.ndarray | None) -> range | np.ndarray:
        """Those of `rows` that it holds; by default, all that it does."""
        if rows is None:
            return self.rows
        return rows[(rows >= self.rows.start) & (rows < self.rows.stop)]


def shards(arrays: Sequence[Array], size: int) -> list[Shard]:
    """As the largest of the arrays on devices is divided."""
    resident = {i: x for i, x in enumerate(arrays) if isinstance(x, jax.Array)}
    if not resident:
        return [Shard(range(size), None, {})]
    largest = max(resident.values(), key=lambda x: x.nbytes)
    homes = {range(size)[part.index[0]]: part.device for part in largest.addressable_shards[::-1]}
    if sum(map(len, homes)) != size:
        raise ValueError("part of the batch is on devices of another process")

    def part_of(array: jax.Array, rows: range, device: Device) -> jax.Array:
        own = (
            part.data
            for part in array.addressable_shards
            if range(size)[part.index[0]] == rows and part.data.shape[1:] == array.shape[1:]
        )
        with jax.enable_x64(True):
            found = next(own, None)
            return jax.device_put(array[rows.start : rows.stop] if found is None else found, device)

    return [
        Shard(rows, device, {i: part_of(x, rows, device) for i, x in resident.items()})
        for rows, device in sorted(homes.items(), key=lambda item: item[0].start)
    ]


def from_host(array: np.ndarray, take: Rows, blocks: int, width: int) -> np.ndarray:
    """Shaped (blocks, width, ...)."""
    part = array[take]
    if len(part) < blocks * width:
        # Copies of the last row fill its block; later blocks are never read.
        padded = np.empty((blocks * width, *part.shape[1:]), part.dtype)
        padded[: len(part)], padded[len(part) : len(part) + width] = part, part[-1]
        part = padded
    return np.ascontiguousarray(part).reshape(blocks, width, *part.shape[1:])


def from_device(shard: Shard, take: Rows, blocks: int, width: int) -> dict[int, jax.Array]:
    """The same for the arrays of a shard. Only the numbers of the rows travel."""
    if not shard.arrays:
        return {}

    def cut(arrays: dict[int, jax.Array], rows: Array) -> dict[int, jax.Array]:
        if rows.ndim == 1:
            rows = jnp.minimum(rows[0] + jnp.arange(blocks * width), rows[1]).reshape(blocks, width)
        return {i: x.at[rows].get(mode="promise_in_bounds") for i, x in arrays.items()}

    if isinstance(take, slice):
        rows = np.array([take.start, take.stop - 1])
    else:
        rows = np.pad(take, (0, blocks * width - len(take)), "edge").reshape(blocks, width)
    kernel = pipeline.kernel(("chunk", blocks, width), cut, "a part of the batch")
    args = (shard.arrays, rows - shard.rows.start)
    return kernels.executable(kernel, args, shard.device)(*args)
