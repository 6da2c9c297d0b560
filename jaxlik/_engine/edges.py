"""Read the admissible region off a log-likelihood.

A log-likelihood stops being finite where the argument of a `log` or `sqrt` turns negative, or
where a `where` selects an infinite constant. Each such condition is a margin that must stay
positive. Knowing them, the solver can slide along an edge instead of jamming against it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik._engine.problem import Case, Problem, flatten
from jaxlik._engine.program import Operation, Program, trace

_RESHAPES = ("broadcast_in_dim", "convert_element_type", "reshape", "squeeze", "stop_gradient")
_OFFSETS = {"log": 0.0, "sqrt": 0.0, "rsqrt": 0.0, "log1p": 1.0}


def _conditions(program: Program) -> list[tuple[int, int | None, float]]:
    """Each margin as (slot, slot to subtract, offset)."""
    source: dict[int, Operation] = {s: op for op in program.operations for s in op.outputs}
    moving = program.downstream(program.inputs[:1])
    found: list[tuple[int, int | None, float]] = []

    def forbidden(slot: int) -> bool:
        while slot in source and source[slot].name in _RESHAPES:
            slot = source[slot].inputs[0]
        value = program.constants.get(slot)
        if value is None or isinstance(value, jax.core.Tracer):
            return False
        return not np.isfinite(np.asarray(value)).any()

    def require(slot: int, truth: bool) -> None:
        if slot not in moving or slot not in source:
            return
        op = source[slot]
        if op.name in ("lt", "le", "gt", "ge"):
            big, small = op.inputs if (op.name in ("gt", "ge")) == truth else op.inputs[::-1]
            found.append((big, small, 0.0))
        elif op.name == "not":
            require(op.inputs[0], not truth)
        elif op.name in (*_RESHAPES, *(("and", "reduce_and") if truth else ("or", "reduce_or"))):
            for operand in op.inputs:
                require(operand, truth)

    for op in program.operations:
        if op.name in _OFFSETS and op.inputs[0] in moving:
            found.append((op.inputs[0], None, _OFFSETS[op.name]))
        elif (
            op.name == "select_n" and sum(map(forbidden, op.inputs[1:])) == len(op.inputs) - 2 == 1
        ):
            require(op.inputs[0], forbidden(op.inputs[1]))
    return list(dict.fromkeys(found))


def margins(function: Callable[..., Any], point: jax.Array, context: Any) -> list[jax.Array]:
    """The quantities that must be positive for `function(point, context)` to be finite."""
    program = trace(function, point, context, differentiable=True)
    slots = dict(program.constants)
    slots.update(zip(program.inputs, jax.tree.leaves((point, context)), strict=True))
    program.run(slots)
    return [
        jnp.asarray(slots[big], float) - (0.0 if small is None else slots[small]) + offset
        for big, small, offset in _conditions(program)
    ]


def admit(problem: Problem, case: Case, z: jax.Array, inside: jax.Array) -> jax.Array:
    """A point near `z` at which every margin is positive, if moving the free coordinates finds one.

    `inside` is any admissible point. It sets the scale of each margin.
    """

    def values(point: jax.Array) -> jax.Array:
        return flatten(margins(problem.objective, point, case))

    wanted, layout = 0.01 * values(inside), problem.layout
    if not wanted.size:
        return z

    def project(_: Any, point: jax.Array) -> jax.Array:
        now, slopes = values(point), jax.jacfwd(values)(point) * ~case.held
        short = (now < wanted) & (wanted > 0) & jnp.isfinite(now + slopes.sum(axis=1))
        rows = jnp.where(short[:, None], slopes / wanted[:, None], 0.0)
        move = jnp.linalg.lstsq(rows, jnp.where(short, 2 - now / wanted, 0.0), rcond=1e-8)[0]
        return jnp.clip(point + move, layout.lower, layout.upper)

    return jax.lax.fori_loop(0, 12, project, z)
