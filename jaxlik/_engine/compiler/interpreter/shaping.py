"""The primitives that rearrange an array or run along its axes."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from jaxlik._engine.compiler.interpreter import Rule, Step, algebra, lanes_of, whole
from jaxlik._engine.compiler.program import Operation, Program


def _of_whole(rule: Rule) -> Rule:
    """For a step that needs each axis of its operands at full length."""

    def wrapped(op: Operation, program: Program) -> Step:
        step, shapes = rule(op, program), list(map(program.shape, op.inputs))
        if len(shapes) == 1:
            (shape,) = shapes
            return lambda x: step(x if x.shape[:-1] == shape else whole(x, shape))
        return lambda *operands: step(*map(whole, operands, shapes))

    return wrapped


def _broadcast(op: Operation, program: Program) -> Step:
    own, axes = op.params["broadcast_dimensions"], range(len(program.shape(op.outputs[0])))
    index, order = tuple(slice(None) if a in own else None for a in axes), np.argsort(own)
    if list(own) == sorted(own):
        return lambda x: x[index]
    return lambda x: x.transpose(*order, -1)[index]


def _reshape(op: Operation, program: Program) -> Step:
    shape, order = program.shape(op.outputs[0]), op.params.get("dimensions")
    if order and op.name == "reshape":
        return lambda x: x.transpose(*order, -1).reshape(*shape, x.shape[-1])
    return lambda x: x.reshape(shape + x.shape[-1:])


def _slice(op: Operation, _: Program) -> Step:
    first, last = op.params["start_indices"], op.params["limit_indices"]
    index = tuple(map(slice, first, last, op.params["strides"] or [1] * len(first)))
    return lambda x: x[index]


def _join(op: Operation, program: Program) -> Step:
    shape, axis = program.shape(op.outputs[0]), op.params.get("dimension", op.params.get("axis"))
    before, dtype = (slice(None),) * axis, program.types[op.outputs[0]].dtype
    if op.name == "stack":
        places: list[int | slice] = list(range(len(op.inputs)))
    else:
        ends = np.cumsum([0, *(program.shape(slot)[axis] for slot in op.inputs)]).tolist()
        places = list(map(slice, ends, ends[1:]))

    def step(*parts: np.ndarray) -> np.ndarray:
        joined = np.empty((*shape, lanes_of(*parts)), dtype)
        for place, part in zip(places, parts, strict=True):
            joined[*before, place] = part
        return joined

    return step


def _split(op: Operation, _: Program) -> Step:
    before = (slice(None),) * op.params["axis"]
    ends = np.cumsum([0, *op.params.get("sizes", ())]).tolist()
    places = list(map(slice, ends, ends[1:])) if op.name == "split" else range(len(op.outputs))
    parts = [(*before, place) for place in places]
    return (lambda x: [x[at] for at in parts]) if len(parts) != 1 else lambda x: x[parts[0]]


def _pad(op: Operation, program: Program) -> Step:
    """A negative amount cuts."""
    config, shape = op.params["padding_config"], program.shape(op.outputs[0])
    room, inner, kept = [], [], []
    for (low, high, between), size in zip(config, shape, strict=True):
        room.append(size - min(low, 0) - min(high, 0))
        inner.append(slice(max(low, 0), room[-1] - max(high, 0), between + 1))
        kept.append(slice(max(-low, 0), max(-low, 0) + size))
    within, cut = tuple(inner), tuple(kept)

    def step(x: np.ndarray, fill: np.ndarray) -> np.ndarray:
        padded = np.empty((*room, lanes_of(x, fill)), x.dtype)
        padded[...], padded[within] = fill, x
        return padded[cut]

    return step


def _iota(op: Operation, program: Program) -> Step:
    shape, axis = program.shape(op.outputs[0]), op.params["dimension"]
    counts = np.arange(shape[axis], dtype=program.types[op.outputs[0]].dtype)
    return lambda: counts.reshape([n if a == axis else 1 for a, n in enumerate((*shape, 1))])


def _empty(op: Operation, program: Program) -> Step:
    (kind,) = program.type_of(op.outputs)
    return lambda: np.zeros((1,) * (kind.ndim + 1), kind.dtype)


def _reduction(join: np.ufunc, neutral: Callable[[np.dtype], object]) -> Rule:
    def rule(op: Operation, program: Program) -> Step:
        dtype = program.types[op.outputs[0]].dtype
        axes, first = tuple(op.params["axes"]), neutral(dtype)
        return lambda x: join.reduce(x, axes, dtype, initial=first)

    return rule


def _end(sign: int, dtype: np.dtype) -> object:
    if dtype.kind in "iu":
        return np.iinfo(dtype).max if sign > 0 else np.iinfo(dtype).min
    return sign * np.inf if dtype.kind == "f" else sign > 0


def _sum(op: Operation, program: Program) -> Step:
    axes, dtype = sorted(op.params["axes"]), program.types[op.outputs[0]].dtype
    shape = program.shape(op.inputs[0])
    if all(shape[a] == 1 for a in axes):
        return _reshape(op, program)
    return lambda x: algebra.total(x, axes).astype(dtype, copy=False)


def _position(op: Operation, _: Program) -> Step:
    find, (axis,), dtype = getattr(np, op.name), op.params["axes"], op.params["index_dtype"]
    return lambda x: find(x, axis).astype(dtype)


def _cumulative(join: np.ufunc) -> Rule:
    def rule(op: Operation, _: Program) -> Step:
        axis = op.params["axis"]
        order = (*(slice(None),) * axis, slice(None, None, -1 if op.params["reverse"] else 1))
        return lambda x: join.accumulate(x[order], axis, x.dtype)[order]

    return rule


def _sort(op: Operation, _: Program) -> Step:
    axis, keys = op.params["dimension"], op.params["num_keys"]

    def step(*operands: np.ndarray) -> np.ndarray | list[np.ndarray]:
        arrays = np.broadcast_arrays(*operands)
        order = np.lexsort(arrays[:keys][::-1], axis)
        found = [np.take_along_axis(x, order, axis) for x in arrays]
        return found if len(found) > 1 else found[0]

    return step


def _turned(left: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return algebra.shared_product(matrix.swapaxes(-2, -3), left.swapaxes(-2, -3)).swapaxes(-2, -3)


def dot(op: Operation, program: Program, shared: Sequence[bool]) -> Step:
    """For operands of which some may be `shared` by all replicates."""
    return _of_whole(functools.partial(_dot, shared=shared))(op, program)


def _dot(op: Operation, program: Program, shared: Sequence[bool]) -> Step:
    summed, batch = op.params["dimension_numbers"]
    shape, dtype = program.shape(op.outputs[0]), program.types[op.outputs[0]].dtype
    forms = []
    for side, own in enumerate(map(program.shape, op.inputs)):
        free = [a for a in range(len(own)) if a not in (*summed[side], *batch[side])]
        groups = [batch[side], *([summed[side], free] if side else [free, summed[side]])]
        order = [a for group in groups for a in group]
        forms.append((order, [math.prod(own[a] for a in group) for group in groups]))

    multiply: Step = algebra.product
    if dtype.kind == "f" and forms[0][1][-1] > 1 and all(map(math.prod, (x[1] for x in forms))):
        multiply = algebra.shared_product if shared[0] else _turned if shared[1] else multiply

    def step(*operands: np.ndarray) -> np.ndarray:
        left, right = (
            x.astype(dtype, copy=False).transpose(*order, -1).reshape(*sizes, x.shape[-1])
            for x, (order, sizes) in zip(operands, forms, strict=True)
        )
        found = multiply(left, right).astype(dtype, copy=False)
        return found.reshape(*shape, found.shape[-1])

    return step


def _routine(op: Operation, _: Program) -> Step:
    return functools.partial(algebra.ROUTINES[op.name], op.params)


_OF_WHOLE: dict[str, Rule] = {
    **dict.fromkeys(("reshape", "squeeze"), _reshape),
    **dict.fromkeys(("split", "unstack"), _split),
    **dict.fromkeys(("argmax", "argmin"), _position),
    **dict.fromkeys(algebra.ROUTINES, _routine),
    "slice": _slice,
    "sort": _sort,
    "tile": lambda op, _: lambda x: np.tile(x, (*op.params["reps"], 1)),
    "reduce_sum": _sum,
    "reduce_max": _reduction(np.maximum, functools.partial(_end, -1)),
    "reduce_min": _reduction(np.minimum, functools.partial(_end, 1)),
    "reduce_and": _reduction(np.bitwise_and, lambda dtype: ~np.zeros((), dtype)),
    "reduce_or": _reduction(np.bitwise_or, lambda dtype: np.zeros((), dtype)),
    "reduce_prod": _reduction(np.multiply, lambda _: 1),
    "cumsum": _cumulative(np.add),
    "cumprod": _cumulative(np.multiply),
    "cummax": _cumulative(np.maximum),
    "cummin": _cumulative(np.minimum),
    "cumlogsumexp": _cumulative(np.logaddexp),
}
RULES: dict[str, Rule] = {name: _of_whole(rule) for name, rule in _OF_WHOLE.items()} | {
    **dict.fromkeys(("concatenate", "stack"), _join),
    "broadcast_in_dim": _broadcast,
    "transpose": lambda op, _: lambda x: x.transpose(*op.params["permutation"], -1),
    "rev": lambda op, _: lambda x: np.flip(x, op.params["dimensions"]),
    "pad": _pad,
    "iota": _iota,
    **dict.fromkeys(("empty", "empty2"), _empty),
}
