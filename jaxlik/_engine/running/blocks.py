"""The traced side of a batch: a block of replicates, and a chunk of such blocks."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxlik._engine.arrays import TRACED, Array, Tree, TreeShape
from jaxlik._engine.compiler.evaluator import TracedEvaluator
from jaxlik._engine.compiler.fusion import economical
from jaxlik._engine.compiler.lanes import lanewise
from jaxlik._engine.compiler.problem import Problem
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

    def vectorise(self, function: Callable[..., T], *like: Array) -> Callable[..., T]:
        def one(case: Case, *arrays: Array) -> T:
            return function(TracedEvaluator(self.problem, case), *arrays)

        width, rows = self.held.shape[-1], self.problem.rows
        return lanewise(one, self.case, self.problem.batched, width, *like, rows=rows)

    def tuned(self, function: Callable[..., T]) -> Callable[..., T]:
        return economical(function, self.problem.snapshot.cost.rows, self.held.shape[-1])


def lanes_last(function: Callable[..., Tree], problem: Problem) -> Block:
    """Adapt `function(lanes, *own, *common)` to a block."""

    def block(case: Case, own: Tree, common: Tree) -> Tree:
        def last(array: Array) -> Array:
            return jnp.moveaxis(array, 0, -1)

        lanes = TracedLanes(problem, map_batched(last, case, problem.batched))
        result = function(lanes, *jax.tree.map(last, own), *common)
        return jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), result)

    return block


def one_by_one(function: Callable[..., Tree], problem: Problem) -> Block:
    """Adapt `function(evaluator, *own, *common)` to a block."""

    def block(case: Case, own: Tree, common: Tree) -> Tree:
        leaves, tree = jax.tree.flatten(case)

        def one(leaves: Any, own: Tree) -> Tree:
            return function(
                TracedEvaluator(problem, jax.tree.unflatten(tree, leaves)), *own, *common
            )

        if len(case.start) > 1:
            return jax.vmap(one, ([0 if b else None for b in problem.batched], 0))(leaves, own)
        # Without vmap, a branch that is not taken costs nothing.
        leaves = [x[0] if b else x for x, b in zip(leaves, problem.batched, strict=True)]
        return jax.tree.map(lambda x: x[None], one(leaves, jax.tree.map(lambda x: x[0], own)))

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
