"""Run compiled solvers over a batch: in blocks that suit the hardware, on every core and device.

A call to the device handles one chunk, a fixed-size buffer of blocks with a run-time count of
how many are in use. On a CPU, shapes therefore never depend on the size of the batch.
"""

import math
import queue
import threading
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
from jaxlik._engine.running import blocks
from jaxlik._engine.running.runner import Rows, Runner, in_words
from jaxlik._threads import cores, side_by_side

T = TypeVar("T")


class _Limits(NamedTuple):
    replicates: int
    bytes: int


_CPU_BLOCK = _Limits(64, 1 << 20)  # its largest array stays in cache
_CPU_ROWS = 6000  # in all the replicates of a block, where rows are the inner loop
_ACCELERATOR_BLOCK = _Limits(1 << 16, 1 << 28)
_CHUNK = _Limits(4096, 1 << 22)
_NARROW_CHUNK = 64  # replicates that are fitted singly are slow, so fewer make a fair share
_LEAST_BLOCK = 8  # fewer lanes than this gain nothing over one
_ACCELERATOR_STEP = 32  # there a block shrinks by this factor while the whole batch still fits
_CPU_BRANCHING, _ACCELERATOR_BRANCHING = 32, 1024
_SLIGHT = 20_000  # elementwise steps of one Hessian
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

    def _capacity(self, inputs: Tree, width: int) -> int:
        """The blocks in a chunk."""
        problem = self.problem
        row_bytes = sum(x[:1].nbytes for x in jax.tree.leaves(inputs))
        row_bytes += 8 * min(problem.layout.width, 2 * problem.parameter_count) ** 2
        most = _CHUNK.replicates if width > _CPU_BRANCHING else _NARROW_CHUNK * width
        return max(1, min(most, _power_of_two(_CHUNK.bytes / row_bytes)) // width)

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
        problem, inputs, tree = (
            self.problem,
            (self._split(case, True), own),
            jax.tree.structure(case),
        )
        capacity, total = self._capacity(inputs, width), self.size if rows is None else len(rows)
        workers = max(len(self.devices), cores() if self.platform == "cpu" else 1)
        share = width * min(capacity, math.ceil(total / width / workers))
        common, lock, code = jax.tree.map(np.asarray, common), threading.Lock(), {}
        kernel = kernels.Kernel(
            fingerprint("batch", problem.name, task, repr(tree)),
            blocks.chunk_function(problem, tree, block),
            in_words(task, problem),
            kernels.Effort.for_a_batch(problem.work, problem.rows >= LONG),
        )
        idle: queue.SimpleQueue[Device] = queue.SimpleQueue()
        for worker in range(workers):
            idle.put(self.devices[worker % len(self.devices)])

        def stack(array: np.ndarray, take: Rows) -> np.ndarray:
            part = array[take]
            if len(part) < capacity * width:
                # Copies of the last row fill its block; later blocks are never read.
                padded = np.empty((capacity * width, *part.shape[1:]), part.dtype)
                padded[: len(part)], padded[len(part) : len(part) + width] = part, part[-1]
                part = padded
            return np.ascontiguousarray(part).reshape(capacity, width, *part.shape[1:])

        def compute(first: int, device: Device) -> None:
            nonlocal into
            count = min(share, total - first)
            take = slice(first, first + count) if rows is None else rows[first : first + count]
            with lock:
                if device not in self._shared:
                    self._shared[device] = kernels.placed(self._split(self.case, False), device)
            stacked = jax.tree.map(lambda x: stack(x, take), inputs)
            args = (np.asarray(-(-count // width)), stacked, self._shared[device], common)
            if device not in code:
                code[device] = kernels.executable(kernel, args, device)
            found = jax.tree.map(
                lambda x: np.asarray(x).reshape(capacity * width, *x.shape[2:])[:count],
                code[device](*args),
            )
            with lock:
                into = self._blank(found) if into is None else into
            self._store(into, take, found)

        def on_a_free_device(first: int) -> None:
            device = idle.get()
            try:
                compute(first, device)
            finally:
                idle.put(device)

        side_by_side(on_a_free_device, range(0, total, share), workers)
        return into
