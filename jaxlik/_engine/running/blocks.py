"""The traced side of a batch: a block of replicates, and a chunk of such blocks."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxlik._engine.arrays import TRACED, Array, Coordinates, Tree, TreeShape
from jaxlik._engine.compiler import pipeline
from jaxlik._engine.compiler.derivatives.calculus import Derivatives
from jaxlik._engine.compiler.evaluator import TracedEvaluator
from jaxlik._engine.compiler.optimise.lanes import LONG
from jaxlik._engine.compiler.problem import Problem, Task
from jaxlik._engine.model.cases import Case, map_batched

T = TypeVar("T")

# A function of (case, own, common), where what varies by replicate has them on its first axis.
Block: TypeAlias = Callable[[Case, Tree, Tree], Tree]


class TracedLanes:
    """A case whose batched leaves have a last axis of replicates."""

    xp = TRACED

    def __init__(self, problem: Problem, case: Case) -> None:
        self.problem, self.case = problem, case
        self.layout, self.held = problem.layout, case.held

    def vectorise(self, function: Callable[..., T], *like: Array | None) -> Callable[..., T]:
        def one(case: Case, *arrays: Array) -> T:
            return function(TracedEvaluator(self.problem, case), *arrays)

        width, rows = self.held.shape[-1], self.problem.rows
        return pipeline.in_lanes(
            one, self.case, self.problem.batched, *like, width=width, rows=rows
        )

    def tuned(self, function: Callable[..., T]) -> Callable[..., T]:
        return pipeline.tuned(function, self.problem.snapshot.cost.rows, self.held.shape[-1])


class _Tuned(TracedEvaluator):
    """For one replicate at a time. Over many rows, what a solver evaluates is tuned."""

    def _tuned(self, method: Callable[..., T], *args: Array) -> T:
        function = functools.partial(method, TracedEvaluator(self.problem, self.case))
        rows = self.problem.snapshot.cost.rows
        return (pipeline.tuned(function, rows) if rows >= LONG else function)(*args)

    def objective(self, z: Coordinates) -> Array:
        return self._tuned(TracedEvaluator.objective, z)

    def derivatives(self, z: Coordinates) -> Derivatives:
        return self._tuned(TracedEvaluator.derivatives, z)

    def staged(self, task: Task, function: Callable[..., T], *args: Tree, repeats: int = 1) -> T:
        return function(TracedEvaluator(self.problem, self.case), *args)

    def hvp(self, z: Coordinates, multipliers: Array, direction: Array) -> Array:
        return self._tuned(TracedEvaluator.hvp, z, multipliers, direction)


def lanes_last(function: Callable[..., Tree], problem: Problem) -> Block:
    """Adapt `function(lanes, *own, *common)` to a block."""

    def block(case: Case, own: Tree, common: Tree) -> Tree:
        def last(array: Array) -> Array:
            return jnp.moveaxis(array, 0, -1)

        lanes = TracedLanes(problem, map_batched(last, case, problem.batched))
        result = function(lanes, *jax.tree.map(last, own), *common)
        return jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), result)

    return block


def straight(function: Callable[..., Tree], problem: Problem) -> Block:
    """As `one_by_one`, for a function in which the lanes never wait for each other."""

    def in_step(lanes: TracedLanes, *own: Tree) -> Tree:
        return lanes.tuned(lanes.vectorise(function, *own))(*own)

    return lanes_last(in_step, problem)


def one_by_one(function: Callable[..., Tree], problem: Problem) -> Block:
    """Adapt `function(evaluator, *own, *common)` to a block."""

    def in_step(lanes: TracedLanes, own: Tree, common: Tree) -> Tree:
        each = lanes.vectorise(lambda one, own: function(one, *own, *common), own)
        return pipeline.tuned(each)(own)

    def block(case: Case, own: Tree, common: Tree) -> Tree:
        if len(case.start) > 1:
            return lanes_last(in_step, problem)(case, (own,), (common,))
        evaluator = _Tuned(problem, problem.take(case, 0))
        found = function(evaluator, *jax.tree.map(lambda x: x[0], own), *common)
        return jax.tree.map(lambda x: x[None], found)

    return block


def chunk_function(problem: Problem, tree: TreeShape, block: Block) -> Callable[..., Tree]:
    """Loop `block` over the first `count` blocks of arrays shaped (blocks, width, ...)."""

    def chunk(count: Array, stacked: Tree, shared: Sequence[Array], common: Tree) -> Tree:
        traced_once = jax.jit(block)

        def run(i: Array | int) -> Tree:
            rows, own = jax.tree.map(lambda x: x[i], stacked)
            mine, ours = iter(rows), iter(shared)
            case = tree.unflatten([next(mine if b else ours) for b in problem.batched])
            return traced_once(case, own, common)

        def fill(i: Array, results: Tree) -> Tree:
            return jax.tree.map(
                lambda x, r: lax.dynamic_update_index_in_dim(x, r, i, 0), results, run(i)
            )

        capacity, shapes = len(stacked[0][0]), jax.eval_shape(run, 0)
        blank = jax.tree.map(lambda s: jnp.zeros((capacity, *s.shape), s.dtype), shapes)
        return lax.fori_loop(0, count, fill, blank)

    return chunk
