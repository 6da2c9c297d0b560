"""Apply one kernel to replicates of a batch, with a thread for each core or device.

A call handles one chunk, a fixed-size buffer of blocks with a run-time count of how many are in
use. On a CPU, shapes therefore never depend on the size of the batch.
"""

import itertools
import math
import threading
import time
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import numpy as np

from jaxlik._engine.arrays import Array, Tree, TreeShape
from jaxlik._engine.compiler.cache import kernels
from jaxlik._engine.compiler.cache.kernels import Device
from jaxlik._engine.running import chunks
from jaxlik._engine.running.runner import Rows, Runner
from jaxlik._threads import cores, side_by_side, stop_if_interrupted

_MOST_REPLICATES, _MOST_BLOCKS, _MOST_BYTES = 4096, 64, 1 << 22  # in a chunk of several blocks
_IN_FLIGHT = 2  # chunks for each accelerator, so that one is prepared while the other is fitted
# Nothing can interrupt a call, so it is kept this short. The steps are a first guess at that.
_SECONDS_IN_A_CALL, _STEPS_IN_A_CALL = 0.25, 20_000_000

# What does not vary by replicate, on a device.
Constants: TypeAlias = Callable[[Device], tuple[Sequence[Array], Tree]]


class TooLarge(Exception):
    """A block needs more memory than its device has."""


def power_of_two(limit: float) -> int:
    return 1 << int(math.log2(max(limit, 1)))


class Pass:
    """The kernel takes a count of blocks, a chunk of `inputs`, and then the `constants`."""

    def __init__(
        self, runner: Runner, kernel: kernels.Kernel, width: int, inputs: Tree, constants: Constants
    ) -> None:
        self.runner, self.kernel, self.width, self.constants = runner, kernel, width, constants
        self.tree: TreeShape
        self.arrays, self.tree = jax.tree.flatten(inputs)
        problem = runner.problem
        row_bytes = sum(x.nbytes // len(x) for x in self.arrays)
        row_bytes += 8 * min(problem.layout.width, 2 * problem.parameter_count) ** 2
        most = min(_MOST_REPLICATES, power_of_two(_MOST_BYTES / row_bytes))
        self.capacity = min(max(most // width, 1), _MOST_BLOCKS)
        self.stride = max(_STEPS_IN_A_CALL // (problem.work + 1) // width, 1)  # blocks in a call
        self.code: dict[Device, kernels.Executable] = {}
        self.alike: dict[Device, dict[int, Array]] = {}

    def _chunk(self, shard: chunks.Shard, device: Device, take: Rows) -> Tree:
        """Arrays whose rows are all alike, as starts often are, travel to each device once."""
        shape = (self.capacity, self.width)
        if device not in self.alike:
            full = {
                i: np.broadcast_to(x[0], shape + x.shape[1:])
                for i, x in enumerate(self.arrays)
                if isinstance(x, np.ndarray) and not x.strides[0]
            }
            self.alike[device] = dict(
                zip(full, kernels.placed([*full.values()], device), strict=True)
            )
        known = self.alike[device] | chunks.from_device(shard, take, *shape)
        return self.tree.unflatten(
            known[i] if i in known else chunks.from_host(x, take, *shape)
            for i, x in enumerate(self.arrays)
        )

    def _call(self, shard: chunks.Shard, device: Device, take: Rows, count: int) -> Tree:
        used = -(-count // self.width)
        args = (np.asarray(used), self._chunk(shard, device, take), *self.constants(device))
        if device not in self.code:
            code = kernels.executable(self.kernel, args, device)
            if self.width > 1 and not kernels.has_room(code, device, _IN_FLIGHT):
                raise TooLarge
            self.code[device] = code
        began = time.monotonic()
        found = jax.tree.map(
            lambda x: np.asarray(x).reshape(self.capacity * self.width, *x.shape[2:])[:count],
            self.code[device](*args),
        )
        self.stride = max(int(used * _SECONDS_IN_A_CALL / (time.monotonic() - began + 1e-6)), 1)
        return found

    def run(self, devices: Sequence[Device], rows: np.ndarray | None, into: Tree) -> Tree:
        """As `Runner.each`. Arrays on the host go to any of `devices`, and others stay put."""
        shards, lock = chunks.shards(self.arrays, self.runner.size), threading.Lock()
        left = [shard.among(rows) for shard in shards]
        homes = [
            (index, device)
            for index, shard in enumerate(shards)
            for device in ([shard.device] if shard.device else devices)
            if len(left[index])
        ]
        blocks = sum(math.ceil(len(own) / self.width) for own in left)
        on_cpu = devices[0].platform == "cpu"
        threads = min(max(cores(), len(homes)) if on_cpu else _IN_FLIGHT * len(homes), blocks)

        def work(home: tuple[int, Device]) -> None:
            nonlocal into
            index, device = home
            while len(left[index]):
                stop_if_interrupted()
                size = self.width * min(self.capacity, math.ceil(blocks / threads), self.stride)
                with lock:
                    part, left[index] = left[index][:size], left[index][size:]
                if len(part):
                    take = slice(part.start, part.stop) if isinstance(part, range) else part
                    found = self._call(shards[index], device, take, len(part))
                    with lock:
                        into = self.runner.blank(found) if into is None else into
                    self.runner.store(into, take, found)

        side_by_side(work, itertools.islice(itertools.cycle(homes), threads), threads)
        return into
