"""Element by element, at one point: which values vary with the parameters, and which matter.

Both are matters of structure. An infinite limit stays infinite whatever is added to it, and a
branch that is not taken is not read. A value that merely happens to be 0 here still varies.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlik._engine.arrays import Array
from jaxlik._engine.compiler.program import (
    ELEMENTWISE,
    INDEXED,
    MOVES,
    Operation,
    Program,
    Slot,
    Slots,
    activity,
    is_float,
)
from jaxlik._engine.compiler.program.nesting import parted
from jaxlik._engine.compiler.program.tracing import CUSTOM_CALLS

# Booleans that broadcast to a slot's shape, or Python's True or False if known when traced.
Mask: TypeAlias = Any
Marked: TypeAlias = tuple[list[Array], list[Mask]]

_POINTWISE = ELEMENTWISE | frozenset(
    {"acos", "acosh", "asin", "asinh", "atan2", "atanh", "bessel_i0e", "bessel_i1e", "cbrt"}
    | {"clamp", "cosh", "erf_inv", "exp2", "igamma", "igammac", "rem", "sinh", "tan"}
    | {"regularized_incomplete_beta", "stop_gradient", "zeta"}
    | {"ceil", "cospi", "log2", "polynomial", "shift_right_logical", "sinpi", "xor"}
)
# Each element of the result is a sum of elements of the float operands.
LINEAR = MOVES | INDEXED | {"cumsum", "pad", "reduce_sum", "scatter-add", "tile"}
_PARTS = INDEXED | {"slice"}  # leave some out
# At a finite point these are 0 or infinite only beyond the range of a float, where nothing changes.
_NEVER_ZERO = ("exp", "logistic", "erfc", "upper_gamma")
_INF = np.inf
# For each operand, the values at which it settles the result by itself.
_ABSORBING: dict[str, tuple[tuple[float, ...], ...]] = {
    **dict.fromkeys(("add", "add_any", "sub"), ((_INF, -_INF),) * 2),
    **dict.fromkeys(("mul", "div"), ((0, _INF, -_INF),) * 2),
    **dict.fromkeys(("xlogy", "_xlog"), ((0,), (0, _INF))),
    **dict.fromkeys(("lower_gamma", "upper_gamma"), ((), (0, _INF))),
    "xlog1py": ((0,), (-1, _INF)),
    "lower_beta": ((), (), (0, 1)),
    "pow": ((0, _INF), (0,)),
}


def either(*masks: Mask) -> Mask:
    arrays = [mask for mask in masks if mask is not False]
    if any(mask is True for mask in arrays):
        return True
    return functools.reduce(jnp.logical_or, arrays) if arrays else False


def both(first: Mask, second: Mask) -> Mask:
    if first is False or second is False:
        return False
    return second if first is True else first if second is True else first & second


def gathered(mask: Mask, shape: tuple[int, ...]) -> Mask:
    """For an operand of this shape that was broadcast: whether any of its copies is marked."""
    if isinstance(mask, bool):
        return mask
    if mask.ndim > len(shape):
        mask = jnp.any(mask, tuple(range(mask.ndim - len(shape))))
    axes = tuple(i for i in range(-mask.ndim, 0) if shape[i] < mask.shape[i])
    return jnp.any(mask, axes, keepdims=True) if axes else mask


def is_pointwise(op: Operation, program: Program) -> bool:
    if op.name not in CUSTOM_CALLS:
        return op.name in _POINTWISE
    shape, allowed = program.shape(op.outputs[0]), {*_POINTWISE, *CUSTOM_CALLS, "broadcast_in_dim"}
    own = [program.shape(slot) for slot in op.inputs]
    fits = all(
        len(s) <= len(shape)
        and all(a in (1, b) for a, b in zip(s[::-1], shape[::-1], strict=False))
        for s in own
    )
    return len(op.outputs) == 1 and fits and all(o.name in allowed for o in op.bodies[0].walk())


def _chosen(op: Operation, values: Sequence[Array]) -> list[Mask]:
    """For each operand of a pointwise operation, where the result is taken from it."""
    if op.name == "select_n":
        return [False, *(values[0] == i for i in range(len(values) - 1))]
    if op.name in ("max", "min"):
        losing = [jnp.less(*values), jnp.greater(*values)]
        return [~mask for mask in (losing if op.name == "max" else losing[::-1])]
    if op.name == "clamp":
        low, x, high = map(jnp.asarray, values)
        return [~(x > low), ~((x < low) | (x > high)), ~((x < high) & (low < high))]
    return [True] * len(values)


def _pointwise(op: Operation, values: list[Array], masks: list[Mask], result: Array) -> Mask:
    varies = either(*map(both, masks, _chosen(op, values)))
    for value, mask, levels in zip(values, masks, _ABSORBING.get(op.function, ()), strict=False):
        if levels and mask is not True:
            varies = both(varies, either(mask, _none_of(value, levels), jnp.isnan(result)))
    if op.name == "sign":
        return both(varies, values[0] == 0)
    if op.function in _NEVER_ZERO:
        return both(varies, jnp.isinf(values[-1]) | ((result != _INF) & (result != 0)))
    return varies


def _none_of(value: Array, levels: Sequence[float]) -> Mask:
    if isinstance(value, jax.core.Tracer):
        return functools.reduce(jnp.logical_and, [value != level for level in levels])
    others = ~np.isin(np.asarray(value), levels)
    return True if others.all() else others


def _counts(mask: Mask, like: Any) -> jax.Array:
    return jnp.broadcast_to(jnp.asarray(mask, like.dtype), like.shape)


def _moved(op: Operation, program: Program, values: list[Array], masks: list[Mask]) -> list[Array]:
    """The operands, with 1 for each marked element of the floats and 0 for the others."""
    kinds = [program.types[slot] for slot in op.inputs]
    return [
        _counts(mask, kind) if is_float(kind) else value
        for value, mask, kind in zip(values, masks, kinds, strict=True)
    ]


def _varies(op: Operation, program: Program, given: Marked, results: list[Array]) -> list[Mask]:
    values, masks = given
    if is_pointwise(op, program):
        return [_pointwise(op, values, masks, results[0])]
    floats = [m for m, s in zip(masks, op.inputs, strict=True) if is_float(program.types[s])]
    if all(mask is True for mask in floats):
        return [True] * len(results)
    if op.name in LINEAR:
        return [x != 0 for x in op.bind(*_moved(op, program, values, masks))]
    if op.name == "dot_general":
        present = [either(mask, value != 0) for value, mask in zip(values, masks, strict=True)]
        pairs = ([masks[0], present[1]], [present[0], masks[1]])
        return [either(*(op.bind(*_moved(op, program, values, m))[0] != 0 for m in pairs))]
    return [either(*(m if isinstance(m, bool) else jnp.any(m) for m in masks))] * len(results)


def scanned(op: Operation, given: Marked, turn: Callable[[Program, Marked], Marked]) -> Marked:
    """A `scan` whose state keeps its masks. `turn` runs the body."""
    body, first, count = op.bodies[0], op.params["num_consts"], op.params["num_carry"]
    moving = [mask is not False for mask in given[1]]
    pairs, (more,) = parted(op.params, list(zip(*given, strict=True)), 1)

    def full(pairs: Sequence[tuple[Array, Mask]], marks: Sequence[bool]) -> list[Any]:
        return [
            (x, jnp.broadcast_to(mask, jnp.shape(x)) if marked else None)
            for (x, mask), marked in zip(pairs, marks, strict=True)
        ]

    kept = activity.outputs(op, moving)

    def step(state: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        every = [*pairs[:first], *state, *row, *more]
        marked = [x for x, _ in every], [False if m is None else m for _, m in every]
        results = full(list(zip(*turn(body, marked), strict=True)), kept)
        return results[:count], results[count:]

    state = full(pairs[first : first + count], kept[:count])
    rows = full(pairs[first + count :], moving[first + count : len(pairs)])
    options = {key: op.params[key] for key in ("length", "reverse", "unroll")}
    state, rows = lax.scan(step, state, rows, **options)
    return [x for x, _ in state + rows], [False if m is None else m for _, m in state + rows]


class Survey(NamedTuple):
    """Every slot's value, with no derivative, and for those that have one where it varies."""

    values: Slots
    varies: dict[Slot, Mask]

    def of(self, slots: Sequence[Slot]) -> Marked:
        return [self.values[s] for s in slots], [self.varies.get(s, False) for s in slots]


def survey(program: Program, given: Marked) -> Survey:
    found = Survey(dict(program.constants), {})
    for slot, value, mask in zip(program.inputs, *given, strict=True):
        found.values[slot] = value if mask is False else lax.stop_gradient(value)
        found.varies[slot] = mask
    for op in program.operations:
        operands = values, masks = found.of(op.inputs)
        marks = activity.outputs(op, [mask is not False for mask in masks])
        floats = [m and is_float(program.types[s]) for s, m in zip(op.outputs, marks, strict=True)]
        if op.name == "scan" and any(floats):
            results, masks = scanned(op, operands, lambda b, x: survey(b, x).of(b.outputs))
        else:
            results = op.bind(*values)
            masks = _varies(op, program, operands, results) if any(floats) else floats
        found.values.update(zip(op.outputs, results, strict=True))
        found.varies.update((s, m) for s, m, f in zip(op.outputs, masks, floats, strict=True) if f)
    return found


def read_by(op: Operation, program: Program, found: Survey, wanted: list[Mask]) -> list[Mask]:
    """For each operand, the elements that the `wanted` elements of the results depend on."""
    values = found.of(op.inputs)[0]
    if is_pointwise(op, program):
        chosen = zip(_chosen(op, values), op.inputs, strict=True)
        return [gathered(both(wanted[0], mask), program.shape(slot)) for mask, slot in chosen]
    kinds = [program.types[slot] for slot in op.inputs]
    if op.name not in LINEAR and op.name != "dot_general":
        return [True] * len(kinds)
    if all(mask is True for mask in wanted) and op.name not in _PARTS:
        return [True] * len(kinds)
    _, pull = jax.vjp(op.bind, *_moved(op, program, values, [True] * len(kinds)))
    counts = pull([_counts(m, program.types[s]) for m, s in zip(wanted, op.outputs, strict=True)])
    return [is_float(kind) and x != 0 for x, kind in zip(counts, kinds, strict=True)]


def relevant(program: Program, found: Survey) -> dict[Slot, Mask]:
    """For each slot, the elements that vary and that the program's results depend on."""
    read: dict[Slot, Mask] = dict.fromkeys(program.outputs, True)
    for op in reversed(program.operations):
        for slot in op.outputs:
            read[slot] = both(read.get(slot, False), found.varies.get(slot, False))
        wanted = [read[slot] for slot in op.outputs]
        if any(mask is not False for mask in wanted):
            for slot, mask in zip(op.inputs, read_by(op, program, found, wanted), strict=True):
                if found.varies.get(slot, False) is not False:
                    read[slot] = either(read.get(slot, False), mask)
    return read
