"""Forms of a lookup and of a small product whose derivatives are sums that XLA can fuse.

An index that repeats in a regular way, as in a balanced design, picks effects by broadcasting. The
derivative of a gather would be a scatter, one row after another.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlik._engine.arrays import UNROLLED, Array
from jaxlik._engine.compiler import pipeline
from jaxlik._engine.compiler.cache import kernels
from jaxlik._engine.compiler.integration.survey import Inputs
from jaxlik._engine.compiler.optimise.batching import short_dot
from jaxlik._engine.compiler.program import Operation, Program, Slot
from jaxlik._engine.compiler.program.tracing import concretely


class Repeat(NamedTuple):
    """The indices are each given so many `times` running, and all of that in so many `rounds`."""

    times: int
    rounds: int


def _repeat(indices: np.ndarray) -> Repeat:
    rows = indices.reshape(len(indices), -1)
    times = math.gcd(len(rows), *(1 + np.flatnonzero((rows[1:] != rows[:-1]).any(1))).tolist())
    rows = rows[::times]
    period = [*(np.flatnonzero((rows[1:] == rows[0]).all(1))[:1] + 1), len(rows)][0]
    whole = len(rows) % period == 0 and np.array_equal(rows[period:], rows[:-period])
    return Repeat(times, int(len(rows) // period) if whole else 1)


def _in_range(op: Operation, program: Program, indices: np.ndarray) -> bool:
    last = np.subtract(program.shape(op.inputs[0]), op.params["slice_sizes"])
    axes = list(op.params["dimension_numbers"].start_index_map)
    return bool(np.all((indices >= 0) & (indices <= last[axes])))


def repeats(program: Program, inputs: Inputs) -> dict[int, Repeat]:
    """By position among the operations, for those whose indices are shared, and need no check."""
    unknown = program.downstream(slot for slot in program.inputs if slot not in inputs.shared)
    moving, places = program.downstream(inputs.latent), []
    for i, op in enumerate(program.operations):
        if op.name == "gather" and op.inputs[0] in moving and op.inputs[1] not in unknown:
            numbers, shape = op.params["dimension_numbers"], program.shape(op.inputs[1])
            places += [i] * (len(shape) > 1 and shape[0] > 1 and not numbers.operand_batching_dims)
    quiet = [op._replace(effectful=False) for op in program.operations]
    outputs = [quiet[i].inputs[1] for i in places]
    only = program._replace(operations=quiet, inputs=list(inputs.shared), outputs=outputs).pruned()
    kernel = pipeline.kernel(
        ("indices", only), lambda x: only(*x), "the indices", kernels.Effort.QUICK
    )
    given = list(inputs.shared.values())
    small = pipeline.may_interpret(pipeline.current(), only)
    with concretely():
        found = pipeline.bound(kernel, given, (), interpret=small)() if places else []
    pairs = zip(places, map(np.asarray, found), strict=True)
    return {i: _repeat(x) for i, x in pairs if _in_range(program.operations[i], program, x)}


def _broadcasting(op: Operation, program: Program, repeat: Repeat) -> Operation:
    shape, windows = program.shape(op.outputs[0]), op.params["dimension_numbers"].offset_dims
    axis = min(set(range(len(shape))).difference(windows))

    def bind(table: Array, indices: Array) -> list[Array]:
        distinct = indices[: len(indices) // repeat.rounds : repeat.times]
        form = op.params["dimension_numbers"], op.params["slice_sizes"]
        few = lax.gather(table, distinct, *form, mode=lax.GatherScatterMode.PROMISE_IN_BOUNDS)
        wide = (*shape[:axis], repeat.rounds, few.shape[axis], repeat.times, *shape[axis + 1 :])
        return [jnp.broadcast_to(jnp.expand_dims(few, (axis, axis + 2)), wide).reshape(shape)]

    return op._replace(bind=bind)


def _written_out(op: Operation, program: Program) -> Operation:
    """A matrix library would be called for each colour and direction."""
    summed = (program.shape(op.inputs[0])[a] for a in op.params["dimension_numbers"][0][0])
    if math.prod(summed) > UNROLLED:
        return op
    shape = program.shape(op.outputs[0])

    def bind(*factors: Array) -> list[Array]:
        return [short_dot(op, list(map(jnp.asarray, factors)), [False, False], shape, jnp.sum)]

    return op._replace(bind=bind)


def fusible(program: Program, moving: Sequence[Slot], repeats: dict[int, Repeat]) -> Program:
    late, operations = program.downstream(moving), list(program.operations)
    for i, op in enumerate(operations):
        if i in repeats:
            operations[i] = _broadcasting(op, program, repeats[i])
        elif op.name == "dot_general" and late.issuperset(op.inputs):
            operations[i] = _written_out(op, program)
    return program._replace(operations=operations)
