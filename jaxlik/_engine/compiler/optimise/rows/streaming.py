"""Take the rows of a program a part at a time, so that its arrays stay in cache and use no memory.

This comes after differentiation, when all that is left is operations on rows and sums over them.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlik._engine.arrays import Array, Tree
from jaxlik._engine.compiler.cache import target
from jaxlik._engine.compiler.optimise.rows.axis import Rows
from jaxlik._engine.compiler.program import Bind, Operation, Program, Slot, added

_IN_CACHE, _ON_ACCELERATOR = 4096, 1 << 24  # rows times lanes in one part
_ALIGNED = 64  # rows: a part of this many folds evenly twice
_WIDE = 16  # numbers in a row of some array, beyond which fewer rows stay in cache
_PLAIN_SUM = 32  # parts, beyond which the rounding error of their sum is carried along


def _resized(op: Operation, rows: Rows, size: int) -> Operation:
    def swap(shape: Sequence[int]) -> tuple[int, ...]:
        return tuple(size if length == rows.length else length for length in shape)

    params, shape = op.params, swap(rows.program.shape(op.outputs[0]))
    if op.name == "broadcast_in_dim":
        axes = params["broadcast_dimensions"]
        return op._replace(bind=lambda x: [lax.broadcast_in_dim(x, shape, axes)])
    if op.name == "reshape":
        return op._replace(bind=lambda x: [lax.reshape(x, shape)])
    if op.name == "slice":
        limits = params["start_indices"], swap(params["limit_indices"]), params["strides"]
        return op._replace(bind=lambda x: [lax.slice(x, *limits)])
    return op


def _part_size(length: int, wanted: int) -> int:
    """One that divides the rows if there is such a one nearby, so that no row is read twice."""
    sizes = [size for size in range(wanted // 2, wanted * 3 // 2) if length % size == 0]
    if even := [size for size in sizes if size % 8 == 0] or sizes:
        return min(even, key=lambda size: abs(size - wanted))
    return math.ceil(length / math.ceil(length / wanted) / _ALIGNED) * _ALIGNED


def _part(x: Array, first: Array, size: int, axis: int | None) -> Array:
    """A copy: a loop that reads the whole array at an offset is not vectorised."""
    if axis is None:
        return x
    part = lax.dynamic_slice_in_dim(x, first, size, axis, allow_negative_indices=False)
    return lax.optimization_barrier(part) if target.on_cpu() else part


class _Pass:
    """One loop over the rows, which makes the results of some `reductions`."""

    def __init__(self, rows: Rows, reductions: list[Operation], size: int) -> None:
        self.rows, self.size, program = rows, size, rows.program
        self.outputs = [slot for op in reductions for slot in op.outputs]
        self.joins = [rows.gathering(op) or "" for op in reductions for _ in op.outputs]
        needed, local = {slot for op in reductions for slot in op.inputs}, []
        for op in reversed(program.operations):
            if op.name != "iota" and rows.is_local(op) and not needed.isdisjoint(op.outputs):
                needed.update(op.inputs)
                local.append(op)
        self.inputs = sorted(needed - {slot for op in local for slot in op.outputs})
        self.types = [
            jax.ShapeDtypeStruct([size if n == rows.length else n for n in t.shape], t.dtype)
            if rows.axis_in(slot)
            else t
            for slot, t in enumerate(program.types)
        ]
        fresh = added(self.types, jax.ShapeDtypeStruct((size,), bool))
        operations = [_resized(op, rows, size) for op in reversed(local)]
        for op in reductions:
            operations += self._reduction(op, fresh)
        self.body = Program(operations, [*self.inputs, fresh], self.outputs, {}, self.types)

    def _reduction(self, op: Operation, fresh: Slot) -> list[Operation]:
        """The last part may overlap the one before, and a sum must not count those rows again."""
        before, inputs = [], list(op.inputs)

        def change(i: int, name: str, bind: Bind, *more: Slot) -> None:
            old, inputs[i] = inputs[i], added(self.types, self.types[inputs[i]])
            before.append(Operation(name, {}, bind, [old, *more], [inputs[i]]))

        if op.name == "scatter-add":
            change(0, "zeros", lambda x: [jnp.zeros_like(x)])
        if self.rows.length % self.size and self.rows.gathering(op) == "add":
            for i, axis in enumerate(map(self.rows.axis, op.inputs)):
                if axis is not None:
                    change(i, "mask", lambda x, keep, axis=axis: [masked(x, keep, axis, 0)], fresh)
        return [*before, op._replace(inputs=inputs)]

    def operation(self, replay: Callable[..., list[Array]]) -> Operation:
        rows, size, parts = self.rows, self.size, math.ceil(self.rows.length / self.size)

        def join(name: str, so_far: Tree, new: Array) -> Tree:
            total, lost = so_far
            joined = getattr(lax, name)(total, new)
            if name != "add" or parts <= _PLAIN_SUM or total.dtype != float:
                return joined, lost
            error = (total - joined) + new  # Kahan's
            return joined, lost + jnp.where(jnp.isfinite(error), error, 0.0)

        def bind(*operands: Array) -> list[Array]:
            def step(i: Array, totals: Tree) -> Tree:
                first = jnp.minimum(i * size, rows.length - size)
                own = [
                    _part(x, first, size, rows.axis(slot))
                    for slot, x in zip(self.inputs, operands, strict=True)
                ]
                found = replay(self.body, *own, first + jnp.arange(size) >= i * size)
                return list(map(join, self.joins, totals, found))

            kinds = zip(self.joins, self.body.type_of(self.outputs), strict=True)
            blank = [(neutral(name, kind), neutral("add", kind)) for name, kind in kinds]
            ends = lax.fori_loop(0, parts, step, blank)
            plain = parts <= _PLAIN_SUM
            return [x if plain or x.dtype != float else x + lost for x, lost in ends]

        return Operation("rows", {}, bind, self.inputs, self.outputs)


def neutral(join: str, kind: jax.ShapeDtypeStruct) -> np.ndarray:
    """What a function of `lax` leaves any array of this kind unchanged by."""
    if join in ("max", "min") and kind.dtype != bool:
        ends = np.iinfo(kind.dtype) if kind.dtype.kind in "iu" else None
        low, high = (ends.min, ends.max) if ends else (-np.inf, np.inf)
        return np.full(kind.shape, low if join == "max" else high, kind.dtype)
    return np.full(kind.shape, -(join in ("bitwise_and", "min"))).astype(kind.dtype)


def masked(x: Array, keep: Array, axis: int, otherwise: Array | int) -> jax.Array:
    whole = lax.broadcast_in_dim(keep, x.shape, (axis,))
    return lax.select(whole, x, jnp.full_like(x, otherwise))


def streamed(
    program: Program, length: int, lanes: int, replay: Callable[..., list[Array]]
) -> Program:
    """`program` with loops over parts of the rows, or as it is if some operation mixes rows.

    Each loop calls `replay(body, *arguments)`. A sum that later rows depend on needs a further one.
    """
    rows = Rows(length, program)
    wanted = _IN_CACHE if target.on_cpu() else max(_ON_ACCELERATOR // lanes, _IN_CACHE)
    touching = [op for op in program.operations if rows.touches(op)]
    separate = all(rows.is_local(op) or rows.gathering(op) for op in touching)
    if length < 2 * wanted or not separate or any(map(rows.axis_in, program.outputs)):
        return program
    widest = max(
        (math.prod(rows.within(s)) for op in touching for s in op.inputs if rows.axis_in(s)),
        default=0,
    )
    if widest > _WIDE and target.on_cpu():
        wanted = max(wanted // 4, _ALIGNED)
    stages: dict[Slot, int] = {}
    small: dict[int, list[Operation]] = {}
    reductions: dict[int, list[Operation]] = {}
    for op in program.operations:
        stage = max((stages.get(slot, 0) for slot in op.inputs), default=0)
        reduces = rows.touches(op) and not rows.is_local(op)
        if reduces or not rows.touches(op) or op.name == "iota":
            (reductions if reduces else small).setdefault(stage, []).append(op)
        stages.update(dict.fromkeys(op.outputs, stage + reduces))
    operations, types, size = [], list(program.types), _part_size(length, wanted)
    for stage in range(len(reductions) + 1):
        operations += small.get(stage, [])
        if stage in reductions:
            loop = _Pass(rows, reductions[stage], size).operation(replay)
            operations += _with_operands(loop, reductions[stage], types)
    return program._replace(operations=operations, types=types)


def _with_operands(
    loop: Operation, reductions: list[Operation], types: list[Tree]
) -> list[Operation]:
    """A scatter adds its sums to an array, which the loop left out."""
    outputs, after = list(loop.outputs), []
    for op in (op for op in reductions if op.name == "scatter-add"):
        sums = outputs[outputs.index(op.outputs[0])] = added(types, types[op.outputs[0]])
        inputs = [op.inputs[0], sums]
        after.append(Operation("add", {}, lambda a, b: [a + b], inputs, op.outputs))
    return [loop._replace(outputs=outputs), *after]
