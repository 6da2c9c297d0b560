"""Run compiled solvers over a batch: in blocks that suit the hardware, on every core and device.

A call to the device handles one chunk, a fixed-size buffer of blocks with a run-time count of
how many are in use. On a CPU, shapes therefore never depend on the size of the batch.
"""

import itertools
import math
import threading
import time
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxlik._engine.arrays import Array, Tree
from jaxlik._engine.compiler import jacobi, kernels
from jaxlik._engine.compiler.evaluator import Task
from jaxlik._engine.compiler.fingerprint import fingerprint
from jaxlik._engine.compiler.kernels import Device
from jaxlik._engine.compiler.lanes import LONG
from jaxlik._engine.compiler.problem import Problem
from jaxlik._engine.model.cases import Case
from jaxlik._engine.running import blocks, chunks
from jaxlik._engine.running.runner import Rows, Runner, in_words
from jaxlik._threads import cores, side_by_side, stop_if_interrupted

T = TypeVar("T")


class _Limits(NamedTuple):
    replicates: int
    bytes: int


_CPU_BLOCK = _Limits(64, 1 << 20)  # its largest array stays in cache
_CPU_ROWS = 6000  # in all the replicates of a block, where rows are the inner loop
_ACCELERATOR_BLOCK = _Limits(1 << 16, 1 << 28)
_CHUNK = _Limits(4096, 1 << 22)
_NARROW_CHUNK = 64  # blocks: narrow ones are slow, so fewer replicates make a fair share
_LEAST_BLOCK = 8  # fewer lanes than this gain nothing over one
_ACCELERATOR_STEP = 32  # there a block shrinks by this factor while the whole batch still fits
_CPU_BRANCHING, _ACCELERATOR_BRANCHING = 32, 1024
_SLIGHT = 20_000  # elementwise steps of one Hessian
_SHRINK = 4  # the factor by which a block shrinks until its device has room for it
_IN_FLIGHT = 2  # chunks for each accelerator, so that one is prepared while the other is fitted
_SECONDS_IN_A_CALL, _STEPS_IN_A_CALL = 0.25, 20_000_000  # the latter is the first guess at it
_COMPACTED = 16  # blocks, from which it pays to finish the slow lanes of all together


def _power_of_two(limit: float) -> int:
    return 1 << int(math.log2(max(limit, 1)))


def block_size(problem: Problem, platform: str, replicates: int) -> int:
    """As many replicates as keep the Hessian's intermediate arrays in cache, or in memory."""
    if platform == "cpu" and problem.rows >= LONG:
        return min(_CPU_BLOCK.replicates, _power_of_two(_CPU_ROWS / problem.rows))
    limits = _CPU_BLOCK if platform == "cpu" else _ACCELERATOR_BLOCK
    width = min(limits.replicates, _power_of_two(limits.bytes / problem.footprint))
    while platform != "cpu" and width >= _ACCELERATOR_STEP * replicates:
        width //= _ACCELERATOR_STEP
    # A model that prints would do so for the padding too.
    prints = any(op.effectful for op in problem.snapshot.loglik.program.operations)
    return width if width >= _LEAST_BLOCK and not prints else 1


def branching_size(problem: Problem, platform: str, width: int) -> int:
    """The block for code that branches, where each lane waits for the slowest.

    On a CPU that pays only if the arrays are so small that starting each loop is most of its cost.
    """
    if platform != "cpu":
        return min(width, _ACCELERATOR_BRANCHING)
    small = problem.layout.width <= jacobi.LARGEST and problem.work <= _SLIGHT
    fits = problem.table or (small and not problem.constraint_count and problem.rows < LONG)
    return _CPU_BRANCHING if fits and width >= _CPU_BRANCHING else 1


class InBlocks(Runner):
    """For many replicates. One's result does not depend on the others, or on how many they are."""

    def __init__(self, problem: Problem, case: Case, width: int | None = None) -> None:
        super().__init__(problem, case)
        self.devices = kernels.devices()
        self.platform = self.devices[0].platform
        self.asked = width
        self.width = width or block_size(problem, self.platform, self.size)
        self.narrow = branching_size(problem, self.platform, self.width)
        self._shared: dict[Device, list[Array]] = {}
        self._lock = threading.Lock()

    def each(
        self,
        task: Task,
        function: Callable[..., T],
        *own: Tree,
        common: tuple[Tree, ...] = (),
        rows: np.ndarray | None = None,
        into: T | None = None,
    ) -> T:
        block = blocks.one_by_one(function, self.problem)
        return self._run(task, block, self.narrow, self.case, own, common, rows, into)

    def in_lanes(
        self,
        task: Task,
        function: Callable[..., T],
        *own: Tree,
        common: tuple[Tree, ...] = (),
        rows: np.ndarray | None = None,
        into: T | None = None,
        start: np.ndarray | None = None,
    ) -> T:
        case = self.case if start is None else self.case._replace(start=start)
        block = blocks.lanes_last(function, self.problem)
        return self._run(task, block, self.width, case, own, common, rows, into)

    def patience(self, count: int) -> int:
        return self.width // 4 if count > _COMPACTED * self.width else 0

    def _split(self, case: Case, batched: bool) -> list[Array]:
        leaves = zip(jax.tree.leaves(case), self.problem.batched, strict=True)
        return [leaf for leaf, mark in leaves if mark == batched]

    def shared_on(self, device: Device) -> list[Array]:
        with self._lock:
            if device not in self._shared:
                self._shared[device] = kernels.placed(self._split(self.case, False), device)
            return self._shared[device]

    def _run(
        self,
        task: Task,
        block: blocks.Block,
        width: int,
        case: Case,
        own: Tree,
        common: Tree,
        rows: np.ndarray | None,
        into: Tree,
    ) -> Tree:
        problem, tree = self.problem, jax.tree.structure(case)
        kernel = kernels.Kernel(
            fingerprint("batch", problem.name, task, repr(tree)),
            blocks.chunk_function(problem, tree, block),
            in_words(task, problem),
            kernels.Effort.for_a_batch(problem.work, problem.rows >= LONG),
        )
        while True:
            try:
                work = _Pass(self, kernel, width, (self._split(case, True), own), common)
                return work.run(rows, into)
            except _TooLarge:
                width //= _SHRINK


class _TooLarge(Exception):
    """A block needs more memory than its device has."""


class _Pass:
    """One kernel, applied to some replicates by a thread for each core or device."""

    def __init__(
        self, runner: InBlocks, kernel: kernels.Kernel, width: int, inputs: Tree, common: Tree
    ) -> None:
        self.runner, self.kernel, self.width = runner, kernel, max(width, 1)
        self.arrays, self.tree = jax.tree.flatten(inputs)
        self.common, self.lock = jax.tree.map(np.asarray, common), threading.Lock()
        problem = runner.problem
        row_bytes = sum(x.nbytes // len(x) for x in self.arrays)
        row_bytes += 8 * min(problem.layout.width, 2 * problem.parameter_count) ** 2
        most = min(
            _CHUNK.replicates, _NARROW_CHUNK * self.width, _power_of_two(_CHUNK.bytes / row_bytes)
        )
        self.capacity = max(1, most // self.width)  # blocks in a chunk
        self.ready: dict[Device, tuple[kernels.Executable, dict[int, Array]]] = {}
        # Blocks in one call, which nothing can interrupt.
        self.stride = max(_STEPS_IN_A_CALL // (problem.work + 1) // self.width, 1)

    def _prepare(self, device: Device, args: Tree) -> None:
        """Compile, and leave on an accelerator the arrays whose rows are all alike."""
        code, stacked = kernels.executable(self.kernel, args, device), jax.tree.leaves(args[1])
        if self.width > 1 and not kernels.has_room(code, device, _IN_FLIGHT):
            raise _TooLarge
        alike = [
            i for i, x in enumerate(self.arrays) if isinstance(x, np.ndarray) and not x.strides[0]
        ]
        shapes = [(self.capacity, self.width, *stacked[i].shape[2:]) for i in alike]
        full = [np.broadcast_to(self.arrays[i][0], s) for i, s in zip(alike, shapes, strict=True)]
        self.ready[device] = code, dict(zip(alike, kernels.placed(full, device), strict=True))

    def _call(self, shard: chunks.Shard, device: Device, take: Rows, count: int) -> Tree:
        shape = (self.capacity, self.width)
        known = self.ready.get(device, (None, {}))[1] | chunks.from_device(shard, take, *shape)
        stacked = [
            known[i] if i in known else chunks.from_host(x, take, *shape)
            for i, x in enumerate(self.arrays)
        ]
        used = np.asarray(-(-count // self.width))
        args = (used, self.tree.unflatten(stacked), self.runner.shared_on(device), self.common)
        if device not in self.ready:
            self._prepare(device, args)
        began = time.monotonic()
        found = jax.tree.map(
            lambda x: np.asarray(x).reshape(math.prod(shape), *x.shape[2:])[:count],
            self.ready[device][0](*args),
        )
        self.stride = max(int(used * _SECONDS_IN_A_CALL / (time.monotonic() - began + 1e-6)), 1)
        return found

    def run(self, rows: np.ndarray | None, into: Tree) -> Tree:
        runner, shards = self.runner, chunks.shards(self.arrays, self.runner.size)
        own = [
            s.rows if rows is None else rows[(rows >= s.rows.start) & (rows < s.rows.stop)]
            for s in shards
        ]
        homes = [
            (i, d)
            for i, s in enumerate(shards)
            for d in ([s.device] if s.device else runner.devices)
        ]
        threads = max(cores(), len(homes)) if runner.platform == "cpu" else _IN_FLIGHT * len(homes)
        fair = math.ceil(sum(map(len, own)) / self.width / threads)
        threads = min(threads, sum(math.ceil(len(x) / self.width) for x in own))
        busy = [home for home in homes if len(own[home[0]])]

        def work(home: tuple[int, Device]) -> None:
            nonlocal into
            index, device = home
            while len(own[index]):
                stop_if_interrupted()
                with self.lock:
                    size = self.width * min(self.capacity, fair, self.stride)
                    part, own[index] = own[index][:size], own[index][size:]
                if len(part):
                    take = slice(part.start, part.stop) if isinstance(part, range) else part
                    found = self._call(shards[index], device, take, len(part))
                    with self.lock:
                        into = runner.blank(found) if into is None else into
                    runner.store(into, take, found)

        side_by_side(work, itertools.islice(itertools.cycle(busy), threads), threads)
        return into
