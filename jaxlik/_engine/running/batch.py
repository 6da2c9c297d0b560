"""Run compiled solvers over a batch, in blocks that suit the hardware."""

import threading
from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import jax
import numpy as np

from jaxlik._engine.arrays import Array, Tree
from jaxlik._engine.compiler import pipeline
from jaxlik._engine.compiler.cache import kernels
from jaxlik._engine.compiler.cache.kernels import Device
from jaxlik._engine.compiler.cache.target import Effort
from jaxlik._engine.compiler.optimise import jacobi
from jaxlik._engine.compiler.optimise.lanes import LONG
from jaxlik._engine.compiler.problem import Problem, Task
from jaxlik._engine.model.cases import Case
from jaxlik._engine.running import blocks
from jaxlik._engine.running.calls import Calls
from jaxlik._engine.running.passes import Pass, TooLarge, power_of_two
from jaxlik._engine.running.runner import Runner

T = TypeVar("T")


class _Limits(NamedTuple):
    replicates: int
    bytes: int


_CPU_BLOCK = _Limits(64, 1 << 20)  # its largest array stays in cache
_CPU_TINY = _Limits(128, 1 << 16)  # with so few cells, starting a loop costs as much as running it
_CPU_SPARSE = _Limits(8, 1 << 26)  # its many short loops need lanes, but each waits for the slowest
_CPU_ROWS = 6000  # in all the replicates of a block, where rows are the inner loop
_MANY_ROWS = 1500  # in a block, from which better code for them repays a longer compilation
_ACCELERATOR_BLOCK = _Limits(1 << 16, 1 << 28)
_LEAST_BLOCK = 8  # fewer lanes than this gain nothing over one
_ACCELERATOR_STEP = 32  # there a block shrinks by this factor while the whole batch still fits
_SHRINK = 4  # and by this one until the device has room for it
_CPU_BRANCHING, _ACCELERATOR_BRANCHING = 32, 1024
_SLIGHT = 20_000  # elementwise steps of one Hessian
_COMPACTED = 16  # blocks, from which it pays to finish the slow lanes of all together


def block_size(problem: Problem, platform: str, replicates: int) -> int:
    """As many replicates as keep the Hessian's intermediate arrays in cache, or in memory."""
    if platform == "cpu" and problem.rows >= LONG:
        return min(_CPU_BLOCK.replicates, power_of_two(_CPU_ROWS / problem.rows))
    if platform == "cpu" and problem.snapshot.loglik.sparse:
        limits = _CPU_SPARSE
    elif platform == "cpu" and problem.footprint * _CPU_TINY.replicates <= _CPU_TINY.bytes:
        limits = _CPU_TINY
    else:
        limits = _CPU_BLOCK if platform == "cpu" else _ACCELERATOR_BLOCK
    width = min(limits.replicates, power_of_two(limits.bytes / problem.footprint))
    while platform != "cpu" and width >= _ACCELERATOR_STEP * replicates:
        width //= _ACCELERATOR_STEP
    # A model that prints would do so for the padding too.
    prints = any(op.effectful for op in problem.snapshot.loglik.program.operations)
    return width if width >= _LEAST_BLOCK and not prints else 1


def branching_size(problem: Problem, platform: str, width: int) -> int:
    """The block for code that branches, where each lane waits for the slowest.

    On a CPU that repays its longer compilation only for tables and for regressions on few rows,
    where starting each loop is most of its cost.
    """
    if pipeline.Pass.LANES not in problem.passes:
        return 1
    if platform != "cpu":
        return width if problem.branches_alike else min(width, _ACCELERATOR_BRANCHING)
    small = problem.layout.width <= jacobi.LARGEST and not problem.constraint_count
    few_rows = 0 < problem.rows < LONG and problem.work <= _SLIGHT
    suits = problem.branches_alike or (small and few_rows)
    return _CPU_BRANCHING if suits and width >= _CPU_BRANCHING else 1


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

    def like(self, problem: Problem, case: Case) -> Self:
        other = type(self)(problem, case, self.asked)
        other.watch = self.watch
        return other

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

    def _kernel(self, task: Task, block: blocks.Block, width: int) -> kernels.Kernel:
        problem, tree = self.problem, jax.tree.structure(self.case)
        long = problem.rows >= LONG and problem.rows * width >= _MANY_ROWS
        effort = (
            Effort.SPARSE
            if problem.snapshot.loglik.sparse
            else Effort.for_a_batch(problem.work, long)
        )
        chunk = blocks.chunk_function(problem, tree, block)
        return problem.kernel(("batch", problem.name, task, repr(tree)), chunk, task, effort)

    def calls(self, task: Task, function: Callable[..., Tree], *, branches: bool) -> Calls:
        """For `function(evaluator, *own)`, which is to be applied many times."""
        if branches:
            block, width = blocks.one_by_one(function, self.problem), self.narrow
        else:
            block, width = blocks.straight(function, self.problem), self.width
        # `take` would copy the whole of any other array at every call.
        data = list(map(np.ascontiguousarray, self._split(self.case, True)))
        return Calls(
            self._kernel(task, block, width), width, data, self._constants(self.devices[0])
        )

    def _constants(self, device: Device) -> list[Array]:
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
        kernel = self._kernel(task, block, width)
        inputs, common = (self._split(case, True), own), jax.tree.map(np.asarray, common)

        def constants(device: Device) -> tuple[list[Array], Tree]:
            return self._constants(device), common

        while True:
            try:
                return Pass(self, kernel, width, inputs, constants).run(self.devices, rows, into)
            except TooLarge:
                width = max(width // _SHRINK, 1)
