"""One program for data of several lengths: traced for longer data, with the spare rows masked.

That is sound only if every operation keeps rows apart or adds them up, and if the function traces
to the same operations at each true length. Both are checked, never assumed.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import jax

from jaxlik._engine.compiler.optimise.rows.axis import Rows, keeps_elements_apart
from jaxlik._engine.compiler.optimise.rows.streaming import masked, neutral
from jaxlik._engine.compiler.optimise.verbatim import SUMS
from jaxlik._engine.compiler.program import Operation, Program, Slot, added
from jaxlik._engine.compiler.program.fingerprint import fingerprint
from jaxlik._engine.compiler.program.nesting import parted, rebuilt

_CUMULATIVE = ("cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp")
_SIZES = ("shape", "new_sizes", "limit_indices", "slice_sizes", "length")  # among an op's params


def _same(long: Operation, short: Operation, program: Program, lengths: Mapping[int, int]) -> bool:
    """Only the sizes of an operation on the rows may differ: a power of n is no size."""

    def resized(value: Any) -> Any:
        return tuple(map(resized, value)) if isinstance(value, tuple) else lengths.get(value, value)

    on_rows = any(
        Rows(n, program).touches(long) or _scans_rows(long, Rows(n, program)) for n in lengths
    )
    params = {k: resized(x) if on_rows and k in _SIZES else x for k, x in long.params.items()}
    inner = lengths if on_rows and keeps_elements_apart(long, program) else {}

    def same(a: Program, b: Program) -> bool:
        fixed = ([x for _, x in sorted(p.constants.items())] for p in (a, b))
        return alike(a, b, inner) and len(set(map(fingerprint, fixed))) == 1

    bodies = len(long.bodies) == len(short.bodies) and all(map(same, long.bodies, short.bodies))
    return bodies and (not params or fingerprint(params) == fingerprint(short.params))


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
        _same(a, b, long, lengths) for a, b in zip(long.operations, short.operations, strict=True)
    )


def _holding(op: Operation, keep: Slot) -> Operation:
    """A scan over the rows whose state passes a spare row unchanged."""
    body, first, count = op.bodies[0], op.params["num_consts"], op.params["num_carry"]
    own, types = len(parted(op.params, op.inputs, 1)[0]), list(body.types)
    real, steps, outputs = added(types, jax.ShapeDtypeStruct((), bool)), [], list(body.outputs)
    for i in range(count):
        inputs = [real, body.inputs[first + i], outputs[i]]
        outputs[i] = added(types, types[outputs[i]])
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


def _masking(program: Program, length: int, keep: Slot, strict: bool) -> Program | None:
    types, operations = list(program.types), []
    rows = Rows(length, program._replace(types=types))

    def mask(slot: Slot, join: str) -> Slot:
        axis = rows.axis(slot)
        if axis is None:
            return slot
        fill = neutral(join, jax.ShapeDtypeStruct((), types[slot].dtype))
        result = added(types, types[slot])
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
        joins = rows.touches(op) and not (rows.is_local(op) or forwards)
        if joins and op.verbatim and op.name in SUMS:
            if strict:  # spare rows change how it rounds
                return None
            op = op._replace(verbatim=False)
        if _scans_rows(op, rows):
            op = _holding(op, keep)
        elif joins and op.name != "mask":
            join = "add" if op.name == "cumsum" and rows.is_plain(op) else rows.gathering(op)
            if join is None:
                return None
            index = op.inputs[1] if op.name == "scatter-add" else None  # it may have to stay sorted
            op = op._replace(inputs=[s if s == index else mask(s, join) for s in op.inputs])
        operations.append(op)
    outputs = [mask(slot, "add") for slot in program.outputs]
    return program._replace(operations=operations, outputs=outputs, types=types)


def padded(program: Program, lengths: Sequence[int], *, strict: bool) -> Program | None:
    """With a further input for each of `lengths`, which marks the real rows. None if unsound.

    If `strict`, so is a sum that the data are compared with.
    """
    for length in lengths:
        types = list(program.types)
        keep = added(types, jax.ShapeDtypeStruct((length,), bool))
        longer = program._replace(inputs=[*program.inputs, keep], types=types)
        found = _masking(longer, length, keep, strict)
        if found is None:
            return None
        program = found
    return program
