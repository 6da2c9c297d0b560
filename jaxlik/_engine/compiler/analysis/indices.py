"""Make an index that is out of range give NaN, where JAX would quietly use another element.

The fit then cannot start, and `results.causes` finds the index. One in a branch that `where` does
not take does no harm.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlik._engine.arrays import Array
from jaxlik._engine.compiler.analysis.exposing import Finding
from jaxlik._engine.compiler.program import Bind, Operation, Program, Slot, callers
from jaxlik._engine.compiler.program.nesting import rewritten

_Mode = lax.GatherScatterMode


class Axis(NamedTuple):
    """One indexed axis: its length, and which operand, and column of that, holds the indices."""

    length: int
    operand: int
    column: int | None
    dropped: bool = False  # a negative index is JAX's way of leaving a row out of a sum

    def strays(self, *operands: Array) -> Array:
        """The indices that are out of range, as the user wrote them, and inf for the others."""
        index = jnp.asarray(operands[self.operand])
        index = index if self.column is None else index[..., self.column]
        below = np.inf if self.dropped else index - self.length
        return jnp.where(index >= self.length, index, jnp.where(index < 0, below, np.inf))


def _axes(op: Operation, program: Program) -> list[Axis]:
    """Those that pick single elements, unless the user has said what a stray index means."""
    shape, mode = program.shape(op.inputs[0]), op.params.get("mode")
    if op.name == "dynamic_slice" and op.direct:
        sizes = enumerate(op.params["slice_sizes"])
        return [Axis(shape[i], i + 1, None) for i, size in sizes if size == 1]
    if op.name == "gather":
        fill = op.params["fill_value"]
        unsaid = mode == _Mode.FILL_OR_DROP and (fill is None or np.isnan(fill))
        # `vmap` makes a clipped gather of a plain index.
        mapped = mode == _Mode.CLIP and callers.was_within(op, "_dynamic_slice_batching_rule")
        if unsaid or (op.direct and (mapped or mode == _Mode.PROMISE_IN_BOUNDS)):
            axes = enumerate(op.params["dimension_numbers"].start_index_map)
            return [Axis(shape[a], 1, i) for i, a in axes if op.params["slice_sizes"][a] == 1]
    if op.name == "scatter-add" and op.direct and mode == _Mode.FILL_OR_DROP:
        axes = enumerate(op.params["dimension_numbers"].scatter_dims_to_operand_dims)
        return (
            [] if "drop" in callers.line_of(op) else [Axis(shape[a], 1, i, True) for i, a in axes]
        )
    return []


@dataclasses.dataclass(frozen=True)
class Checked:
    """In place of an operation's `bind`."""

    op: Operation
    axes: list[Axis]

    def forgiving(self, *operands: Array) -> list[Array]:
        if self.op.name != "gather":
            return self.op.bind(*operands)
        return [lax.gather_p.bind(*operands, **{**self.op.params, "mode": _Mode.CLIP})]

    def __call__(self, *operands: Array) -> list[Array]:
        result = self.op.bind(*operands)[0]
        strays = functools.reduce(jnp.logical_or, [a.strays(*operands) < np.inf for a in self.axes])
        if self.op.name == "gather":
            windows = self.op.params["dimension_numbers"].offset_dims
            strays = lax.expand_dims(strays, windows)
        else:
            strays = jnp.any(strays)
        # An integer that is used as an index in its turn is then out of range too.
        return [jnp.where(strays, np.nan if result.dtype.kind == "f" else -(2**31), result)]


def _checked(op: Operation, program: Program) -> Operation:
    if op.name not in ("gather", "dynamic_slice", "scatter-add"):
        return op
    axes = _axes(op, program)
    if not axes or program.types[op.outputs[0]].dtype not in (np.float64, np.int64):
        return op
    return op._replace(params={**op.params, "checked": True}, bind=Checked(op, axes))


def checked(program: Program) -> Program:
    return rewritten(program, _checked)


def forgiving(program: Program) -> Program:
    """Undo `checked`."""

    def change(op: Operation, _: Program) -> Operation:
        bind: Bind = op.bind
        return op._replace(bind=bind.forgiving) if isinstance(bind, Checked) else op

    return rewritten(program, change)


def strays(program: Program, _: set[Slot]) -> Iterator[Finding]:
    """For each checked axis. The finding's operation has that axis alone as its `params`."""
    for op in program.operations:
        for axis in op.bind.axes if isinstance(op.bind, Checked) else ():
            shape = program.shape(op.inputs[axis.operand])
            own = op._replace(params={"axis": axis})
            yield Finding(own, op.inputs, axis.strays, shape if axis.column is None else shape[:-1])
