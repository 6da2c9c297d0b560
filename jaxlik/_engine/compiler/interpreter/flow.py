"""Loops and branches. Each goes on with only the lanes that take it."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import numpy as np

from jaxlik._engine.compiler.interpreter import Shape, lanes_of, whole
from jaxlik._engine.compiler.program import Operation, Program
from jaxlik._threads import stop_if_interrupted

Arrays: TypeAlias = list[np.ndarray]
Body: TypeAlias = Callable[[Arrays], Arrays]


def narrowed(arrays: Sequence[np.ndarray], lanes: np.ndarray) -> Arrays:
    if arrays and (np.diff(lanes) == 1).all():
        run = slice(lanes[0], lanes[-1] + 1)
        return [x if x.shape[-1] == 1 else np.ascontiguousarray(x[..., run]) for x in arrays]
    return [x if x.shape[-1] == 1 else x.take(lanes, -1, mode="clip") for x in arrays]


def _joined(parts: Sequence[tuple[np.ndarray, Arrays]], shapes: Sequence[Shape]) -> Arrays:
    """Each part has some lanes, and their arrays."""
    order = np.argsort(np.concatenate([lanes for lanes, _ in parts]))
    return [
        np.concatenate([whole(x[i], shape, len(lanes)) for lanes, x in parts], -1).take(order, -1)
        for i, shape in enumerate(shapes)
    ]


def _while(op: Operation, program: Program, bodies: Sequence[Body], operands: Arrays) -> Arrays:
    first, (test, body) = op.params["cond_nconsts"], bodies
    last, left = first + op.params["body_nconsts"], np.arange(lanes_of(*operands))
    ended: list[tuple[np.ndarray, Arrays]] = []
    while True:
        stop_if_interrupted()
        goes = test(operands[:first] + operands[last:])[0]
        if not goes.any():
            break
        if not goes.all():
            ended.append((left[~goes], narrowed(operands[last:], np.flatnonzero(~goes))))
            left, operands = left[goes], narrowed(operands, np.flatnonzero(goes))
        operands = operands[:last] + body(operands[first:])
    shapes = list(map(program.shape, op.outputs))
    return _joined([*ended, (left, operands[last:])], shapes) if ended else operands[last:]


def row(index: int, rows: np.ndarray) -> np.ndarray:
    return rows[index % len(rows)]


def stack(kind: jax.ShapeDtypeStruct, *rows: np.ndarray) -> np.ndarray:
    if len(rows) == 1:
        return rows[0][None]
    found = np.empty((*kind.shape, lanes_of(*rows) if rows else 1), kind.dtype)
    for i, x in enumerate(rows):
        found[i] = x
    return found


def _scan(op: Operation, program: Program, bodies: Sequence[Body], operands: Arrays) -> Arrays:
    first, count, length = (op.params[key] for key in ("num_consts", "num_carry", "length"))
    fixed, state, rows = operands[:first], operands[first:][:count], operands[first:][count:]
    order, found = slice(None, None, -1 if op.params["reverse"] else 1), []
    for i in range(length)[order]:
        results = bodies[0](fixed + state + [row(i, x) for x in rows])
        state = results[:count]
        found.append(results[count:])
    kinds = enumerate(program.type_of(op.outputs[count:]))
    return state + [stack(kind, *(x[i] for x in found[order])) for i, kind in kinds]


def _cond(op: Operation, program: Program, bodies: Sequence[Body], operands: Arrays) -> Arrays:
    index, *arguments = operands
    if (index == index[0]).all():
        return bodies[index[0]](arguments)
    taken = [np.flatnonzero(index == i) for i in range(len(bodies))]
    parts = [(x, f(narrowed(arguments, x))) for x, f in zip(taken, bodies, strict=True) if x.size]
    return _joined(parts, list(map(program.shape, op.outputs)))


FLOWS = {"while": _while, "scan": _scan, "cond": _cond}
