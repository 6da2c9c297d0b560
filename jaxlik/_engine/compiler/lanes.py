"""Vectorise a function over a block of replicates with the replicate axis innermost.

`jax.vmap` moves the mapped axis to the front whenever shapes differ, which leaves a model's few
cells as the inner loop and defeats SIMD. Replaying the traced operations with the axis kept last
is about twice as fast on a CPU, and asks nothing of whoever wrote the function.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxlik._engine.arrays import TRACED, UNROLLED, Array, Tree
from jaxlik._engine.compiler.elementary import quickened
from jaxlik._engine.compiler.program import ELEMENTWISE, Operation, Program, Slot, Slots
from jaxlik._engine.compiler.tracing import trace

LONG = 48  # rows, from which they make a better inner loop than the replicates do


def _short_dot(
    op: Operation, values: list[jax.Array], laned: list[bool], out: tuple[int, ...]
) -> Tree:
    """A matrix product as multiply-and-add: per-lane calls to a matrix library cost far more."""
    contracted, batch = op.params["dimension_numbers"]
    summed = tuple(values[0].shape[a] for a in contracted[0])
    full, position, factors = (*summed, *out), len(summed) + len(batch[0]), []
    for side, value in enumerate(values):
        targets = {a: i for i, a in enumerate((*contracted[side], *batch[side]))}
        for axis in range(value.ndim - laned[side]):
            if axis not in targets:
                targets[axis], position = position, position + 1
        if laned[side]:
            targets[value.ndim - 1] = len(full) - 1
        order = sorted(targets, key=targets.__getitem__)
        spread = lax.broadcast_in_dim(lax.transpose(value, order), full, sorted(targets.values()))
        factors.append(spread.astype(op.params["preferred_element_type"] or spread.dtype))
    return TRACED.total(factors[0] * factors[1], range(len(summed)))


def _apply(
    op: Operation, values: list[Array], laned: list[bool], program: Program, width: int
) -> list[Array]:
    if not any(laned):
        return op.bind(*values)
    in_axes = [-1 if is_laned else None for is_laned in laned]
    if op.effectful:
        return jax.vmap(op.bind, in_axes=in_axes, out_axes=-1)(*values)
    shape = program.shape(op.outputs[0])

    def widen(i: int, target: tuple[int, ...]) -> jax.Array:
        axes = (*range(jnp.ndim(values[i]) - laned[i]), *([len(target)] if laned[i] else []))
        return lax.broadcast_in_dim(values[i], (*target, width), axes)

    if op.name in ELEMENTWISE:
        return op.bind(*(widen(i, shape) for i in range(len(values))))
    if op.name in ("concatenate", "stack", "split", "unstack"):
        return op.bind(*(widen(i, program.shape(s)) for i, s in enumerate(op.inputs)))
    if op.name == "broadcast_in_dim":
        axes = (*op.params["broadcast_dimensions"], len(shape))
        return [lax.broadcast_in_dim(values[0], (*shape, width), axes)]
    if op.name == "squeeze" or (op.name == "reshape" and op.params["dimensions"] is None):
        return [lax.reshape(values[0], (*shape, width))]
    if op.name == "transpose":
        return [lax.transpose(values[0], (*op.params["permutation"], len(shape)))]
    if op.name == "pad" and not laned[1]:
        return [lax.pad(values[0], values[1], (*op.params["padding_config"], (0, 0, 0)))]
    if op.name == "reduce" and not any(laned[len(op.outputs) :]):
        terms = [widen(i, program.shape(op.inputs[i])) for i in range(len(op.outputs))]
        return op.bind(*terms, *values[len(terms) :])
    if op.name == "reduce_sum":
        return [TRACED.total(jnp.asarray(values[0]), op.params["axes"])]
    if op.name == "dot_general":
        length = math.prod(values[0].shape[a] for a in op.params["dimension_numbers"][0][0])
        if length <= UNROLLED and (all(laned) or math.prod(shape) <= 4 * UNROLLED):
            operands = [jnp.asarray(v) for v in values]
            return [_short_dot(op, operands, laned, (*shape, width))]
    return jax.vmap(op.bind, in_axes=in_axes, out_axes=-1)(*values)


def lanewise(
    function: Callable[..., Tree],
    steady: Tree,
    steady_laned: Sequence[bool],
    width: int,
    *like: Tree,
    rows: int = 0,
) -> Callable[..., Tree]:
    """Vectorise `function(steady, *moving)`, returning a function of `moving` alone.

    Every array of `moving` (of which `like` are examples) and of the result, and the leaves of
    `steady` marked in `steady_laned`, have a last axis of `width` replicates. Call this outside a
    solver's loop: work that depends on `steady` alone is then done once.
    """
    leaves, tree = jax.tree.flatten(steady)

    def one(value: Any, laned: bool = True) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(value.shape[:-1] if laned else value.shape, value.dtype)

    example = jax.tree.unflatten(tree, list(map(one, leaves, steady_laned)))
    program, result_tree = trace(function, example, *jax.tree.map(one, like))
    if any(op.name.startswith("unvmap") for op in program.operations):
        # With these, equinox and diffrax make one result for all lanes, as only `vmap` can allow.
        axes = [-1 if is_laned else None for is_laned in steady_laned]
        whole = jax.vmap(
            lambda own, args: function(jax.tree.unflatten(tree, own), *args), (axes, -1), -1
        )
        return lambda *args: whole(leaves, args)
    program = quickened(program)
    held, moving = program.inputs[: len(leaves)], program.inputs[len(leaves) :]
    late = program.downstream(moving)
    laned = program.downstream([*itertools.compress(held, steady_laned), *moving])

    def axis(slot: Slot) -> int | None:
        """Where the lanes are."""
        if width == 1 or slot not in laned:
            return None
        return 0 if rows >= LONG and rows in program.shape(slot) else -1

    def store(slots: Slots, slot: Slot, value: Any, is_laned: bool) -> None:
        value = value[..., 0] if width == 1 and is_laned else value
        slots[slot] = jnp.moveaxis(value, -1, 0) if axis(slot) == 0 else value

    def replay(slots: Slots, is_late: bool) -> None:
        for op in program.operations:
            if late.isdisjoint(op.inputs) != is_late:
                values = [slots[s] for s in op.inputs]
                before, after = list(map(axis, op.inputs)), list(map(axis, op.outputs))
                if 0 in before or 0 in after:
                    results = jax.vmap(op.bind, before, after)(*values)
                else:
                    results = _apply(op, values, [a is not None for a in before], program, width)
                slots.update(zip(op.outputs, results, strict=True))

    early = dict(program.constants)
    for slot, leaf, is_laned in zip(held, leaves, steady_laned, strict=True):
        store(early, slot, leaf, is_laned)
    replay(early, False)

    def call(*args: Tree) -> Tree:
        slots = dict(early)
        for slot, leaf in zip(moving, jax.tree.leaves(args), strict=True):
            store(slots, slot, leaf, True)
        replay(slots, True)
        return result_tree.unflatten(
            jnp.moveaxis(slots[s], at, -1)
            if (at := axis(s)) is not None
            else jnp.broadcast_to(jnp.asarray(slots[s])[..., None], (*program.shape(s), width))
            for s in program.outputs
        )

    return call
