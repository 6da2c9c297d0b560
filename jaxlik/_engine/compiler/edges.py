"""Read the admissible region off a log-likelihood.

A log-likelihood stops being finite where the argument of a `log` or `sqrt` turns negative, or
where a `where` selects an infinite constant. Each such condition is a margin that must stay
positive. Knowing them, the solver can slide along an edge instead of jamming against it.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik._engine.arrays import Array, Coordinates
from jaxlik._engine.compiler.program import Operation, Program, Slot
from jaxlik._engine.compiler.tracing import Reading, trace

_RESHAPES = ("broadcast_in_dim", "convert_element_type", "reshape", "squeeze", "stop_gradient")
_OFFSETS = {"log": 0.0, "sqrt": 0.0, "rsqrt": 0.0, "log1p": 1.0}


class Condition(NamedTuple):
    """`larger - smaller + offset` must be positive."""

    larger: Slot
    smaller: Slot | None
    offset: float


def conditions(program: Program, parameters: Iterable[Slot]) -> list[Condition]:
    """The conditions that depend on `parameters`."""
    source: dict[Slot, Operation] = {s: op for op in program.operations for s in op.outputs}
    moving = program.downstream(parameters)
    found: list[Condition] = []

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
        if op.name in ("lt", "le", "gt", "ge"):
            big, small = op.inputs if (op.name in ("gt", "ge")) == truth else op.inputs[::-1]
            found.append(Condition(big, small, 0.0))
        elif op.name == "not":
            require(op.inputs[0], not truth)
        elif op.name in (*_RESHAPES, *(("and", "reduce_and") if truth else ("or", "reduce_or"))):
            for operand in op.inputs:
                require(operand, truth)

    for op in program.operations:
        if op.name in _OFFSETS and op.inputs[0] in moving:
            found.append(Condition(op.inputs[0], None, _OFFSETS[op.name]))
        elif (
            op.name == "select_n" and sum(map(forbidden, op.inputs[1:])) == len(op.inputs) - 2 == 1
        ):
            require(op.inputs[0], forbidden(op.inputs[1]))
    return list(dict.fromkeys(found))


def margins(function: Callable[[Coordinates], Array], z: Coordinates) -> list[jax.Array]:
    """The quantities that must be positive for `function(z)` to be finite."""
    program, _ = trace(function, z, reading=Reading(rules=True))
    slots = program.slots([z])
    return [
        jnp.asarray(slots[larger], float) - (0.0 if smaller is None else slots[smaller]) + offset
        for larger, smaller, offset in conditions(program, program.inputs)
    ]
