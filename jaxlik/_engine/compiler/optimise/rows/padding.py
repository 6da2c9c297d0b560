"""One program for data of several lengths: traced for longer data, with the spare rows masked.

That is sound only if every operation keeps rows apart or adds them up, and if the function traces
to the same operations at each true length. Both are checked, never assumed.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxlik._engine.compiler.optimise.rows.axis import Rows
from jaxlik._engine.compiler.optimise.rows.streaming import masked, neutral
from jaxlik._engine.compiler.program import Operation, Program, Slot
from jaxlik._engine.compiler.program.fingerprint import fingerprint
from jaxlik._engine.compiler.program.nesting import parted, rebuilt

_CUMULATIVE = ("cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp")


def _same(long: Any, short: Any, lengths: Mapping[int, int]) -> bool:
    if isinstance(long, int | np.integer) and isinstance(short, int | np.integer):
        return lengths.get(int(long), long) == short
    if isinstance(long, Program) and isinstance(short, Program):
        fixed = [[x for _, x in sorted(p.constants.items())] for p in (long, short)]
        return alike(long, short, lengths) and fingerprint(fixed[0]) == fingerprint(fixed[1])
    if isinstance(long, Mapping) and isinstance(short, Mapping):
        return _same(list(long.items()), list(short.items()), lengths)
    if isinstance(long, tuple | list) and isinstance(short, tuple | list):
        pairs = zip(long, short, strict=False)
        return len(long) == len(short) and all(_same(a, b, lengths) for a, b in pairs)
    return long is short or fingerprint(long) == fingerprint(short)


def alike(long: Program, short: Program, lengths: Mapping[int, int]) -> bool:
    """Whether `short` is `long` with other `lengths` of its axes, and perhaps other constants."""

    def wiring(program: Program) -> list[object]:
        steps = [(op.name, op.inputs, op.outputs) for op in program.operations]
        return [program.inputs, program.outputs, sorted(program.constants), steps]

    if wiring(long) != wiring(short):
        return False
    slots = [*long.inputs, *long.constants, *(s for op in long.operations for s in op.outputs)]
    return all(
        long.types[s].dtype == short.types[s].dtype
        and tuple(lengths.get(n, n) for n in long.shape(s)) == short.shape(s)
        for s in slots
    ) and all(
        _same((a.params, a.bodies), (b.params, b.bodies), lengths)
        for a, b in zip(long.operations, short.operations, strict=True)
    )


def _added(types: list[Any], kind: Any) -> Slot:
    types.append(kind)
    return len(types) - 1


def _holding(op: Operation, keep: Slot) -> Operation:
    """A scan over the rows whose state passes a spare row unchanged."""
    body, first, count = op.bodies[0], op.params["num_consts"], op.params["num_carry"]
    own, types = len(parted(op.params, op.inputs, 1)[0]), list(body.types)
    real, steps, outputs = _added(types, jax.ShapeDtypeStruct((), bool)), [], list(body.outputs)
    for i in range(count):
        inputs, outputs[i] = (
            [real, body.inputs[first + i], outputs[i]],
            _added(types, types[outputs[i]]),
        )
        steps.append(
            Operation("select_n", {}, lambda *x: [jax.lax.select_n(*x)], inputs, [outputs[i]])
        )
    inputs = [*body.inputs[:own], real, *body.inputs[own:]]
    body = body._replace(
        operations=[*body.operations, *steps], inputs=inputs, outputs=outputs, types=types
    )
    return rebuilt(op._replace(inputs=[*op.inputs[:own], keep, *op.inputs[own:]]), [body])


def _scans_rows(op: Operation, rows: Rows) -> bool:
    if op.name != "scan" or op.params["length"] != rows.length:
        return False
    inside = Rows(rows.length, op.bodies[0])
    return not any(map(inside.axis_in, range(len(op.bodies[0].types))))


def _masking(program: Program, length: int, keep: Slot) -> Program | None:
    types, operations = list(program.types), []
    rows = Rows(length, program._replace(types=types))

    def mask(slot: Slot, join: str) -> Slot:
        axis = rows.axis(slot)
        if axis is None:
            return slot
        fill, result = (
            neutral(join, jax.ShapeDtypeStruct((), types[slot].dtype)),
            _added(types, types[slot]),
        )
        params = {"axis": axis, "join": join}
        operations.append(
            Operation(
                "mask",
                params,
                lambda x, real: [masked(x, real, axis, fill)],
                [slot, keep],
                [result],
            )
        )
        return result

    for op in program.operations:
        forwards = op.name in _CUMULATIVE and not op.params["reverse"] and rows.is_plain(op)
        if _scans_rows(op, rows):
            op = _holding(op, keep)
        elif rows.touches(op) and not (rows.is_local(op) or forwards or op.name == "mask"):
            join = "add" if op.name == "cumsum" and rows.is_plain(op) else rows.gathering(op)
            if join is None:
                return None
            op = op._replace(inputs=[mask(slot, join) for slot in op.inputs])
        operations.append(op)
    outputs = [mask(slot, "add") for slot in program.outputs]
    return program._replace(operations=operations, outputs=outputs, types=types)


def padded(program: Program, lengths: Sequence[int]) -> Program | None:
    """With a further input for each of `lengths`, which marks the real rows. None if unsound."""
    for length in lengths:
        types = list(program.types)
        keep = _added(types, jax.ShapeDtypeStruct((length,), bool))
        found = _masking(
            program._replace(inputs=[*program.inputs, keep], types=types), length, keep
        )
        if found is None:
            return None
        program = found
    return program
