"""Read off a log-likelihood where it stops being finite, and where it stops being smooth.

It stops being finite where the argument of a `log` or `sqrt` turns negative, or where a `where`
selects an infinite constant. Each such condition is a margin that must stay positive. Knowing them,
the solver can slide along an edge instead of jamming against it.
"""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik._engine.compiler.analysis.exposing import Finding, difference
from jaxlik._engine.compiler.program import Operation, Program, Slot

_RESHAPES = ("broadcast_in_dim", "convert_element_type", "reshape", "squeeze", "stop_gradient")
_OFFSETS = {"log": 0.0, "sqrt": 0.0, "rsqrt": 0.0, "log1p": 1.0}
_COMPARISONS = ("lt", "le", "gt", "ge")
_KINKED = frozenset(
    {*_COMPARISONS, "abs", "sign", "max", "min", "clamp", "reduce_max", "reduce_min", "sort"}
)


def margins(program: Program, active: set[Slot]) -> list[Finding]:
    """The quantities that depend on the parameters and must be positive."""
    source, moving = program.sources(), program.downstream(active)
    found: dict[tuple[float, ...], Finding] = {}

    def forbidden(slot: Slot) -> bool:
        while slot in source and source[slot].name in _RESHAPES:
            slot = source[slot].inputs[0]
        value = program.constants.get(slot)
        if value is None or isinstance(value, jax.core.Tracer):
            return False
        return not np.isfinite(np.asarray(value)).any()

    def require(slot: Slot, truth: bool) -> None:
        if slot not in moving or slot not in source:
            return
        op = source[slot]
        if op.name in _COMPARISONS:
            big, small = op.inputs if (op.name in ("gt", "ge")) == truth else op.inputs[::-1]
            found[big, small, 0] = difference(op, program, big, small)
        elif op.name == "not":
            require(op.inputs[0], not truth)
        elif op.name in (*_RESHAPES, *(("and", "reduce_and") if truth else ("or", "reduce_or"))):
            for operand in op.inputs:
                require(operand, truth)

    for op in program.operations:
        if op.name in _OFFSETS and op.inputs[0] in moving:
            offset, shape = _OFFSETS[op.name], program.shape(op.inputs[0])
            found[op.inputs[0], offset] = Finding(op, op.inputs, lambda x, c=offset: x + c, shape)
        elif (
            op.name == "select_n" and sum(map(forbidden, op.inputs[1:])) == len(op.inputs) - 2 == 1
        ):
            require(op.inputs[0], forbidden(op.inputs[1]))
    return list(found.values())


def switches(program: Program, active: set[Slot]) -> Iterator[Finding]:
    """The quantities at whose change of sign the log-likelihood may have a kink."""
    for op in program.operations:
        if op.name in ("abs", "sign") and op.inputs[0] in active:
            yield Finding(op, op.inputs, jnp.asarray, program.shape(op.inputs[0]))
        elif op.name in (*_COMPARISONS, "max", "min", "clamp") and not active.isdisjoint(op.inputs):
            yield from (difference(op, program, op.inputs[1], s) for s in op.inputs[::2])


def may_have_kinks(program: Program, parameters: int) -> bool:
    def kinked(op: Operation) -> bool:
        """JAX's own functions with derivative rules choose between formulas, but are smooth."""
        inner = () if op.params.get("known") else op.bodies
        return op.name in _KINKED or any(kinked(o) for body in inner for o in body.operations)

    moving = program.downstream(program.inputs[:parameters])
    return any(kinked(op) for op in program.operations if not moving.isdisjoint(op.inputs))
