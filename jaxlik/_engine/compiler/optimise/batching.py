"""One operation on a block of replicates, with the replicate axis innermost."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlik._engine.arrays import TRACED, UNROLLED, Array, Tree
from jaxlik._engine.compiler.optimise import factoring, jacobi
from jaxlik._engine.compiler.optimise.rows.axis import REDUCTIONS
from jaxlik._engine.compiler.program import ELEMENTWISE, Operation, Program

_INDEXING = ("indices_are_sorted", "unique_indices", "mode")


def short_dot(
    op: Operation,
    values: list[jax.Array],
    laned: list[bool],
    out: tuple[int, ...],
    total: Callable[..., jax.Array] = TRACED.total,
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
    return total(factors[0] * factors[1], tuple(range(len(summed))))


def _indexed(op: Operation, table: Array, indices: Array, *added: Array) -> jax.Array:
    """A gather or a scatter by shared indices, with the lanes as one more axis of its window."""
    numbers, options = op.params["dimension_numbers"], {key: op.params[key] for key in _INDEXING}
    if added:
        windows = (*numbers.update_window_dims, added[0].ndim - 1)
        numbers = numbers._replace(update_window_dims=windows)
        return lax.scatter_add(table, indices, added[0], numbers, **options)
    last = indices.ndim - 1 + len(numbers.offset_dims)
    numbers = numbers._replace(offset_dims=(*numbers.offset_dims, last))
    sizes = (*op.params["slice_sizes"], table.shape[-1])
    return lax.gather(table, indices, numbers, sizes, fill_value=op.params["fill_value"], **options)


def apply(
    op: Operation, values: list[Array], laned: list[bool], program: Program, width: int
) -> list[Array]:
    """The operands marked as `laned`, and if there are any the results, have `width` lanes last."""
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
    if op.name in ("gather", "scatter-add") and not laned[1]:
        arrays = [
            values[1] if i == 1 else widen(i, program.shape(s)) for i, s in enumerate(op.inputs)
        ]
        return [_indexed(op, *arrays)]
    if op.name == "reduce" and not any(laned[len(op.outputs) :]):
        terms = [widen(i, program.shape(op.inputs[i])) for i in range(len(op.outputs))]
        return op.bind(*terms, *values[len(terms) :])
    if op.name == "reduce_sum":
        return [TRACED.total(jnp.asarray(values[0]), op.params["axes"])]
    if (
        op.name in REDUCTIONS
        and 0 < math.prod(values[0].shape[a] for a in op.params["axes"]) <= UNROLLED
    ):
        join = getattr(lax, REDUCTIONS[op.name])
        return [TRACED.fold(join, jnp.asarray(values[0]), op.params["axes"])]
    if op.name in factoring.ROUTINES and factoring.suits(program.types[op.inputs[0]]):
        operands = [widen(i, program.shape(slot)) for i, slot in enumerate(op.inputs)]
        return factoring.ROUTINES[op.name](op.params, *operands)
    if op.name == "eigh" and jacobi.suits(values[0]) and op.params["subset_by_index"] is None:
        given = np.tri(shape[0], dtype=bool)[..., None] == op.params["lower"]
        return jacobi.eigh(jnp.where(given, values[0], jnp.swapaxes(values[0], 0, 1)))
    if op.name == "dot_general":
        length = math.prod(values[0].shape[a] for a in op.params["dimension_numbers"][0][0])
        if length <= UNROLLED and (all(laned) or math.prod(shape) <= 4 * UNROLLED):
            operands = [jnp.asarray(v) for v in values]
            return [short_dot(op, operands, laned, (*shape, width))]
    return jax.vmap(op.bind, in_axes=in_axes, out_axes=-1)(*values)
