"""Gathers, scatters and dynamic slices, in two steps.

The first finds places in the flattened array, and so is done only once if the indices are steady.
A window that is out of range, and is not to be clipped, is at the place just after the last.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import lax

from jaxlik._engine.compiler.interpreter import Shape, Step, lanes_of, whole
from jaxlik._engine.compiler.program import Operation, Program, Slot

_JOINS: dict[str, np.ufunc] = {
    "scatter-add": np.add,
    "scatter-max": np.maximum,
    "scatter-min": np.minimum,
}
_JOINS |= {"scatter_add": np.add, "scatter-sub": np.subtract, "scatter-mul": np.multiply}
NAMES = frozenset({"gather", "dynamic_slice", "dynamic_update_slice", "scatter", *_JOINS})


class _Windows(NamedTuple):
    """In XLA's terms for a gather. `shape` is that of its result, or of a scatter's updates."""

    table: Shape
    shape: Shape
    sizes: Sequence[int]
    offset_axes: Sequence[int]  # of `shape`
    indexed: Sequence[int]  # the table's axis for each component of an index
    collapsed: Sequence[int] = ()
    batching: Sequence[tuple[int, int]] = ()  # an axis of the table, with that of the indices
    drops: bool = False

    def places(self) -> Step:
        """From the indices' components, each with the axes of the batch of windows."""
        strides = [math.prod(self.table[a + 1 :]) for a in range(len(self.table))]
        batch = [a for a in range(len(self.shape)) if a not in self.offset_axes]
        gone = {*self.collapsed, *(a for a, _ in self.batching)}
        along = zip(
            (a for a in range(len(strides)) if a not in gone), self.offset_axes, strict=True
        )
        offsets = np.zeros((*self.shape, 1), np.intp)
        for own, axis in (*along, *((a, batch[b]) for a, b in self.batching)):
            steps = strides[own] * np.arange(self.shape[axis])
            offsets += steps.reshape(-1, *[1] * (len(self.shape) - axis))
        index = tuple(slice(None) if a in batch else None for a in range(len(self.shape)))
        ends, beyond = [self.table[a] - self.sizes[a] for a in self.indexed], math.prod(self.table)

        def step(*components: np.ndarray) -> np.ndarray:
            found, outside = offsets, []
            for given, axis, end in zip(components, self.indexed, ends, strict=True):
                own = given[index].astype(np.intp, copy=False)
                # Seen without its sign, a negative index is too large as well.
                if own.view(np.uintp).max(initial=0) > end:
                    outside.append((own < 0) | (own > end))
                    own = own.clip(0, end)
                found = found + (own if strides[axis] == 1 else own * strides[axis])
            for where in outside if self.drops else ():
                found = np.where(where, beyond, found)
            return found

        return step


def _windows(op: Operation, program: Program) -> _Windows:
    table = program.shape(op.inputs[0])
    if op.name.startswith("dynamic"):
        shape = program.shape(op.outputs[0] if op.name == "dynamic_slice" else op.inputs[1])
        return _Windows(table, shape, shape, range(len(shape)), range(len(shape)))
    offset_axes, collapsed, indexed, *batching = op.params["dimension_numbers"]
    mode, pairs = op.params["mode"], list(zip(*batching, strict=True))
    if op.name == "gather":
        shape, sizes = program.shape(op.outputs[0]), op.params["slice_sizes"]
        drops = mode == lax.GatherScatterMode.FILL_OR_DROP
    else:
        shape, drops = program.shape(op.inputs[2]), mode != lax.GatherScatterMode.CLIP
        lengths, gone = (shape[a] for a in offset_axes), (*collapsed, *batching[0])
        sizes = [1 if a in gone else next(lengths) for a in range(len(table))]
    return _Windows(table, shape, sizes, offset_axes, indexed, collapsed, pairs, drops)


def _reading(table: Shape, fill: object) -> Step:
    size = math.prod(table)

    def step(places: np.ndarray, x: np.ndarray) -> np.ndarray:
        flat = whole(x, table).reshape(size, x.shape[-1])
        if fill is not None:
            flat = np.concatenate([flat, np.full((1, x.shape[-1]), fill, x.dtype)])
        if places.shape[-1] == 1:
            return flat.take(places[..., 0], 0)
        return flat.take(places * x.shape[-1] + np.arange(x.shape[-1]))

    return step


def _writing(table: Shape, shape: Shape, join: np.ufunc | None) -> Step:
    size = math.prod(table)

    def step(places: np.ndarray, x: np.ndarray, updates: np.ndarray) -> np.ndarray:
        count = lanes_of(places, x, updates)
        places = (places if count == 1 else places * count + np.arange(count)).ravel()
        updates, length = whole(updates, shape, count).ravel(), (size + 1) * count
        if join is np.add and x.dtype.kind == "f":
            return x + np.bincount(places, updates, length)[:-count].reshape(*table, count)
        flat = np.zeros(length, x.dtype)
        found = flat[:-count].reshape(*table, count)
        found[...] = x
        if join:
            join.at(flat, places, updates)
        else:
            flat[places] = updates
        return found

    return step


def steps(op: Operation, program: Program) -> tuple[Step, Sequence[Slot], Step, Sequence[Slot]]:
    """The step to the places, and its operands; the step from them, and its further operands."""
    windows, table = _windows(op, program), op.inputs[0]
    find = places = windows.places()
    if op.name.startswith("dynamic"):
        count = len(op.inputs) - len(windows.table)
        indices, operands = op.inputs[count:], op.inputs[:count]
    else:
        indices, operands, shape = (
            op.inputs[1:2],
            [table, *op.inputs[2:]],
            program.shape(op.inputs[1]),
        )

        def find(given: np.ndarray) -> np.ndarray:  # type: ignore[misc]
            full = whole(given, shape)
            return places(*[full[..., i, :] for i in range(shape[-1])])

    if len(operands) > 1:
        return find, indices, _writing(windows.table, windows.shape, _JOINS.get(op.name)), operands
    fill = op.params["fill_value"] if windows.drops else None
    return find, indices, _reading(windows.table, fill), operands
