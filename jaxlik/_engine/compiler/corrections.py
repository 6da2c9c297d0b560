"""Replace the operations whose derivatives JAX lacks or gets wrong."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik import _special
from jaxlik._engine.arrays import Array
from jaxlik._engine.compiler import incomplete
from jaxlik._engine.compiler.nesting import rewritten
from jaxlik._engine.compiler.program import Operation, Program, Slot

# By the name of a primitive, or of a function of JAX's that has a rule of its own.
_BETTER: dict[str, Callable[..., jax.Array]] = {
    "igamma": incomplete.lower_gamma,
    "igammac": incomplete.upper_gamma,
    "igamma_grad_a": incomplete.gamma_slopes[0],
    "regularized_incomplete_beta": incomplete.lower_beta,
    "bessel_i0e": functools.partial(_special.scaled_bessel, 0),
    "bessel_i1e": functools.partial(_special.scaled_bessel, 1),
    "xlogy": _special.xlogy,
    "xlog1py": _special.xlog1py,
    "betaln": _special.log_beta,
}


def _betaln_operands(op: Operation, program: Program) -> list[Slot] | None:
    """JAX 0.10 writes `betaln` out, as a choice by size between a series and this sum:

    lgamma(low) + (lgamma(high) - lgamma(low + high)), where low = min(a, b).
    """
    if op.name != "select_n" or not any(other.name == "lgamma" for other in program.operations):
        return None
    source = program.sources()

    def operands(slot: Slot, *path: tuple[str, int]) -> Slot | None:
        for name, index in path:
            if slot not in source or source[slot].name != name:
                return None
            slot = source[slot].inputs[index]
        return slot

    low = operands(op.inputs[-1], ("add", 0), ("lgamma", 0))
    high = operands(op.inputs[-1], ("add", 1), ("sub", 0), ("lgamma", 0))
    both = [
        operands(op.inputs[-1], ("add", 1), ("sub", 1), ("lgamma", 0), ("add", i)) for i in (0, 1)
    ]
    if low is None or high is None or both != [low, high]:
        return None
    by_size = operands(op.inputs[0], ("lt", 0)) == high and operands(high, ("max", 0)) is not None
    return source[low].inputs if by_size and operands(low, ("min", 0)) is not None else None


def _in_place_of(op: Operation, name: str, inputs: Sequence[Slot]) -> Operation:
    def bind(*operands: Array) -> list[Array]:
        return [_BETTER[name](*jnp.broadcast_arrays(*[jnp.asarray(x, float) for x in operands]))]

    return op._replace(name=f"better_{name}", params={}, bind=bind, inputs=list(inputs), bodies=())


def _corrected(op: Operation, program: Program) -> Operation:
    if not op.outputs or getattr(program.types[op.outputs[0]], "dtype", None) != np.float64:
        return op
    if op.function in _BETTER:
        return _in_place_of(op, op.function, op.inputs)
    operands = _betaln_operands(op, program)
    return _in_place_of(op, "betaln", operands) if operands else op


def corrected(program: Program) -> Program:
    return rewritten(program, _corrected)
