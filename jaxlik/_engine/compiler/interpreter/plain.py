"""A program as plain data, with only operations that `schedule` knows. It can be kept on disk."""

import jax
import numpy as np

from jaxlik._engine.compiler.interpreter.schedule import KNOWN
from jaxlik._engine.compiler.optimise import lapack
from jaxlik._engine.compiler.program import Operation, Program, Slot
from jaxlik._engine.compiler.program.tracing import CUSTOM_CALLS

_RULED = (*CUSTOM_CALLS, "with_jvp", "with_vjp", "call", "jit")
_SIMPLE = (int, float, str, np.generic, np.dtype, tuple, type(None), jax.lax.GatherScatterMode)


class UnknownError(Exception):
    """A program has an operation, or a type, that is not interpreted."""


def _is_usual(program: Program, slot: Slot) -> bool:
    dtype = getattr(program.types[slot], "dtype", None)
    return isinstance(dtype, np.dtype) and (dtype == np.float64 or dtype.kind in "biu")


def _may_differ(op: Operation, program: Program) -> bool:
    """Of what must round as in XLA, only a product and one quotient do.

    XLA may divide an array by way of a reciprocal.
    """
    exact = op.name == "mul" or (op.name == "div" and not program.shape(op.outputs[0]))
    return op.effectful or (op.verbatim and not exact)


def suits(program: Program) -> bool:
    """Whether a user's function looks fit for it. Loops would take their many steps in Python."""

    def is_fit(op: Operation) -> bool:
        known = op.name in KNOWN or op.name in _RULED or op.name.startswith("better_")
        straight = op.name not in ("while", "scan")
        return known and straight and not _may_differ(op, program) and all(map(suits, op.bodies))

    return all(map(is_fit, program.operations))


def _is_sums(op: Operation, program: Program) -> bool:
    """Whether a reduction only adds up each of its operands, from 0."""
    body, count = op.bodies[0], len(op.outputs)
    steps = [(x.name, x.inputs, x.outputs) for x in body.operations]
    sums = [("add", body.inputs[i::count], [total]) for i, total in enumerate(body.outputs)]
    return steps == sums and all(program.constants.get(slot) == 0 for slot in op.inputs[count:])


def _forms(op: Operation, program: Program) -> list[Operation]:
    if op.name == "custom_linear_solve":
        solve, positions = lapack.solving(op)
        return [op._replace(params={}, inputs=[op.inputs[i] for i in positions], bodies=(solve,))]
    if op.name == "reduce" and _is_sums(op, program):
        axes, pairs = {"axes": op.params["dimensions"]}, zip(op.inputs, op.outputs, strict=False)
        return [Operation("reduce_sum", axes, op.bind, [term], [total]) for term, total in pairs]
    return [op]


def plain(program: Program) -> Program:
    """Of a trace that holds no calls or derivative rules. Raises `UnknownError`."""
    constants = {
        slot: np.asarray(x, program.types[slot].dtype) for slot, x in program.constants.items()
    }
    operations = []
    for op in (x for own in program.operations for x in _forms(own, program)):
        bodies = () if op.name.startswith(("scatter", "sort")) else op.bodies
        usual = all(_is_usual(program, slot) for slot in (*op.inputs, *op.outputs))
        is_batched = op.name == "while" and bodies[0].shape(bodies[0].outputs[0])
        if op.name not in KNOWN or _may_differ(op, program) or is_batched or not usual:
            raise UnknownError(op.name)
        if op.name == "platform_index":
            own = (not x or "cpu" in x for x in op.params["platforms"])
            constants[op.outputs[0]] = np.array(list(own).index(True), np.int32)
            continue
        params = {key: x for key, x in op.params.items() if isinstance(x, _SIMPLE)}
        operations.append(
            Operation(op.name, params, list, op.inputs, op.outputs, tuple(map(plain, bodies)))
        )
    types = [
        jax.ShapeDtypeStruct(program.shape(slot), x.dtype) if _is_usual(program, slot) else None
        for slot, x in enumerate(program.types)
    ]
    return Program(operations, program.inputs, program.outputs, constants, types)
