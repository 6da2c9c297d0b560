"""Find the indices that are out of range, where JAX quietly uses another element or drops a row.

Only the user's own lookups count: JAX's functions leave the range on purpose, and so does a call
that says what a stray index means. One is a mistake if another index would give another result.
"""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik._engine.arrays import Array, Count
from jaxlik._engine.compiler.analysis.exposing import Finding
from jaxlik._engine.compiler.program import MOVES, Operation, Program, Slot, callers
from jaxlik._engine.compiler.program.capture import Function
from jaxlik._engine.compiler.program.nesting import rewritten

OTHERS = 4  # indices that are tried in place of a stray one
_PLAIN = ("getitem", "dynamic_index_in_dim")
_WITH_MODE = ("get", "add", "segment_sum", "take", "take_along_axis")
_ANY = (-np.inf, np.inf)


class Axis(NamedTuple):
    """One indexed axis: its length, and which operand, and column of that, holds the indices."""

    length: int
    operand: int
    column: int | None
    least: float = 0  # a negative index is JAX's way of leaving a row out of a sum

    def _indices(self, operands: Sequence[Array]) -> jax.Array:
        index = jnp.asarray(operands[self.operand])
        return index if self.column is None else index[..., self.column]

    def strays(self, *operands: Array) -> Array:
        """The indices that are out of range, as the user wrote them, and inf for the others."""
        index = self._indices(operands)
        below = jnp.where(index < self.least, index - self.length, np.inf)
        return jnp.where(index >= self.length, index, below)

    def redirected(self, operands: Sequence[Array], wanted: Array, turn: Count) -> list[Array]:
        index = self._indices(operands)
        other = turn * self.length // OTHERS + jnp.arange(index.size).reshape(index.shape)
        index = jnp.where(wanted & (self.strays(*operands) < np.inf), other % self.length, index)
        whole = jnp.asarray(operands[self.operand])
        whole = whole.at[... if self.column is None else (..., self.column)].set(
            index.astype(whole.dtype)
        )
        return [*operands[: self.operand], whole, *operands[self.operand + 1 :]]


def _axes(op: Operation, program: Program) -> list[Axis]:
    """Those along which it picks, or adds to, single elements."""
    if op.name not in ("dynamic_slice", "gather", "scatter-add"):
        return []
    shape, numbers = program.shape(op.inputs[0]), op.params.get("dimension_numbers")
    if numbers is None:
        return [
            Axis(shape[i], i + 1, None) for i, n in enumerate(op.params["slice_sizes"]) if n == 1
        ]
    if op.name == "gather":
        axes = enumerate(numbers.start_index_map)
        return [Axis(shape[a], 1, i) for i, a in axes if op.params["slice_sizes"][a] == 1]
    return [
        Axis(shape[a], 1, i, -np.inf) for i, a in enumerate(numbers.scatter_dims_to_operand_dims)
    ]


class _Ranges:
    """Bounds on the numbers in a program's slots, from the `values` of some of them."""

    def __init__(self, program: Program, values: Mapping[Slot, Array]) -> None:
        self.values, self.sources = {**program.constants, **values}, program.sources()
        self.of = functools.cache(self._of)

    def _of(self, slot: Slot) -> tuple[float, float]:
        if (x := self.values.get(slot)) is not None and np.size(x):
            return _ANY if isinstance(x, jax.core.Tracer) else (float(np.min(x)), float(np.max(x)))
        if (op := self.sources.get(slot)) is None:
            return _ANY
        if op.name == "iota":
            return 0, op.params["shape"][op.params["dimension"]] - 1
        if op.name == "convert_element_type" and op.params["new_dtype"].kind == "i":
            return tuple(np.trunc(self.of(op.inputs[0])))
        if op.name in ("add", "sub", "lt", "max", "min"):
            (a, b), (c, d) = map(self.of, op.inputs)
            ends = {"add": (a + c, b + d), "sub": (a - d, b - c), "lt": (b < c, not a >= d)}
            return ends.get(op.name) or tuple(getattr(np, f"{op.name}imum")((a, b), (c, d)))
        parts = op.inputs if op.name in MOVES else []
        if op.name == "select_n":
            low, high = self.of(op.inputs[0])
            parts = [op.inputs[1 + int(low)]] if low == high else op.inputs[1:]
        lows, highs = zip(*map(self.of, parts), strict=True) if parts else ([-np.inf], [np.inf])
        return np.min(lows), np.max(highs)

    def is_within(self, op: Operation, axis: Axis) -> bool:
        slot, joined = op.inputs[axis.operand], self.sources.get(op.inputs[axis.operand])
        if joined and joined.name == "concatenate" and axis.column is not None:
            columns = len(joined.inputs) == len(op.params["dimension_numbers"][2])
            slot = joined.inputs[axis.column] if columns else slot
        low, high = self.of(slot)
        return bool(axis.least <= low and high < axis.length)


def _levels(program: Program) -> Iterator[tuple[Operation, Program]]:
    for op in program.operations:
        yield op, program
        for body in op.bodies:
            yield from _levels(body)


class Lookups:
    """Those of a function that may stray, given its `data`: the last of its arguments."""

    def __init__(self, function: Function, data: Sequence[Array]) -> None:
        self.program, self.axes, self.found = function.program, dict[int, list[Axis]](), {}
        given = zip(self.program.inputs[::-1], [*data, *function.values][::-1], strict=False)
        ranges = functools.cache(functools.partial(_Ranges, self.program, dict(given)))
        for position, (op, level) in enumerate(_levels(self.program)):
            axes = [axis for axis in _axes(op, level) if axis.length]
            if not axes or (call := callers.call_of(op)).function not in _PLAIN + _WITH_MODE:
                continue
            axes = [x for x in axes if level is not self.program or not ranges().is_within(op, x)]
            if axes and (call.function in _PLAIN or call not in function.calls_with_mode):
                self.found[position], self.axes[id(op)] = op, axes
        # What is filled with NaN stops the fit by itself, unless the user deals with it.
        self.gives_nan = np.array(
            [np.isnan(op.params.get("fill_value") or 0) for op in self.found.values()], bool
        )

    def strays(self, program: Program, _: set[Slot]) -> Iterator[Finding]:
        """For `exposed`. The finding's operation has the axis alone as its `params`."""
        for op in program.operations:
            for axis in self.axes.get(id(op), ()):
                shape = program.shape(op.inputs[axis.operand])
                own = op._replace(params={"axis": axis, "of": id(op)})
                yield Finding(
                    own, op.inputs, axis.strays, shape if axis.column is None else shape[:-1]
                )

    def redirected(self, wanted: Array, turn: Count) -> Program:
        """The program with other indices for the strays of the `wanted` lookups."""
        order = list(self.axes)

        def change(op: Operation, _: Program) -> Operation:
            def bind(*operands: Array) -> list[Array]:
                changed = list(operands)
                for axis in self.axes[id(op)]:
                    changed = axis.redirected(changed, wanted[order.index(id(op))], turn)
                return op.bind(*changed)

            return op._replace(bind=bind) if id(op) in self.axes else op

        return rewritten(self.program, change)
