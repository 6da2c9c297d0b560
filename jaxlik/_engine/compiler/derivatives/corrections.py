"""Replace the operations whose derivatives JAX lacks or gets wrong."""

import functools
from collections.abc import Callable, Sequence
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik import _special
from jaxlik._engine.arrays import Array
from jaxlik._engine.compiler.derivatives import incomplete
from jaxlik._engine.compiler.program import Operation, Program, Slot, callers, is_float
from jaxlik._engine.compiler.program.nesting import (
    rebuildable,
    with_bodies,
    with_operations,
)

# By the name of a primitive, or of a function of JAX's that has a rule of its own, or of a formula.
_BETTER: dict[str, Callable[..., jax.Array]] = {
    "igamma": incomplete.lower_gamma,
    "igammac": incomplete.upper_gamma,
    "igamma_grad_a": incomplete.gamma_slopes[0],
    "regularized_incomplete_beta": incomplete.lower_beta,
    "bessel_i0e": functools.partial(_special.scaled_bessel, 0),
    "bessel_i1e": functools.partial(_special.scaled_bessel, 1),
    "logaddexp": _special.log_add_exp,
    "xlogy": _special.xlogy,
    "xlog1py": _special.xlog1py,
    "_betaln": _special.log_beta,
    "student": incomplete.student,
}
# Of these JAX's values are less accurate than ours: `betaln` by up to 1.3e-6 in JAX 0.10.
_INEXACT = ("_betaln", "igamma", "igammac", "regularized_incomplete_beta", "student")
_ERROR = 3e-6
_LARGEST_POWER = 300.0  # of e, whose square does not overflow
_TESTS = ("sign", "lt", "le", "gt", "ge")


def _betaln_operands(op: Operation, source: dict[Slot, Operation]) -> list[Slot] | None:
    """JAX 0.10 writes `betaln` out, as a choice by size between a series and this sum:

    lgamma(low) + (lgamma(high) - lgamma(low + high)), where low = min(a, b).
    """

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


def _student_operands(op: Operation, source: dict[Slot, Operation]) -> list[Slot] | None:
    """Of betainc(a, b, df / (df + t²)), which is how the t distribution function is written."""

    def made_by(slot: Slot, *names: str) -> Operation | None:
        while slot in source and source[slot].name in ("convert_element_type", "copy"):
            slot = source[slot].inputs[0]
        return source[slot] if slot in source and source[slot].name in names else None

    ratio = made_by(op.inputs[2], "div")
    total = ratio and made_by(ratio.inputs[1], "add")
    if not (ratio and total):
        return None
    for df, square in (total.inputs, total.inputs[::-1]):
        power = made_by(square, "mul", "square", "integer_pow")
        if power and len(set(power.inputs)) == 1 and power.params.get("y", 2) == 2:
            return [*op.inputs[:2], ratio.inputs[0], df, power.inputs[0]]
    return None


def _in_place_of(op: Operation, name: str, inputs: Sequence[Slot]) -> Operation:
    def bind(*operands: Array) -> list[Array]:
        return [_BETTER[name](*jnp.broadcast_arrays(*[jnp.asarray(x, float) for x in operands]))]

    return op._replace(name=f"better_{name}", params={}, bind=bind, inputs=list(inputs), bodies=())


def _off_centre(op: Operation, centres: set[Slot]) -> Operation:
    marks = tuple(slot in centres for slot in op.inputs)

    def bind(*operands: Array) -> list[Array]:
        pairs = zip(operands, marks, strict=True)
        return op.bind(*(incomplete.off_centre(jnp.asarray(x)) if m else x for x, m in pairs))

    return op._replace(params={**op.params, "off_centre": marks}, bind=bind) if any(marks) else op


def _refusing(op: Operation) -> Operation:
    """A callback is in order until a derivative of it is wanted."""

    def refuse(*_: object) -> NoReturn:
        raise TypeError(
            f"In {callers.of_operation(op)}, a callback is given a parameter, so it has no "
            "derivative: write it in `jax.numpy`, or give it a rule with `jax.custom_jvp`."
        )

    bind = jax.custom_jvp(lambda *operands: op.bind(*operands))
    bind.defjvp(refuse)
    return op._replace(bind=bind)


def _unmasked(op: Operation, source: dict[Slot, Operation]) -> list[Slot] | None:
    """For `_weighted`, of b · exp(where(b != 0, a, -inf) - m), as in `logsumexp(a, b=b)`."""

    def operands(slot: Slot, name: str) -> list[Slot]:
        return source[slot].inputs if slot in source and source[slot].name == name else []

    for power, weight in (op.inputs, op.inputs[::-1]):
        difference = [s for x in operands(power, "exp") for s in operands(x, "sub")]
        if difference and len(choice := operands(difference[0], "select_n")) == 3:
            test = [*operands(choice[0], "broadcast_in_dim"), choice[0]][0]
            if operands(test, "ne")[:1] == [weight]:
                return [weight, choice[2], difference[1], choice[0], power]
    return None


def _weighted(weight: Array, a: Array, m: Array, tested: Array, power: Array) -> list[Array]:
    """The value is the same whatever was tested, but a weight of 0 keeps its slope."""
    lost = ~tested & (weight == 0) & (power == 0) & (a - m > -np.inf)
    exponent = jnp.minimum(jnp.where(lost, a - m, 0.0), _LARGEST_POWER)
    return [weight * jnp.where(lost, jnp.exp(exponent), power)]


def corrected(program: Program) -> Program:
    source, operations = program.sources(), program.operations
    betas = (op for op in operations if op.name == "regularized_incomplete_beta")
    students = {op.outputs[0]: found for op in betas if (found := _student_operands(op, source))}
    # Each t whose tail is chosen by its own sign. At 0 the slope is then that of either side.
    tested = {slot for op in operations if op.name in _TESTS for slot in op.inputs}
    centres = {t for *_, t in students.values() if t in tested and is_float(program.types[t])}

    def changed(op: Operation) -> Operation:
        if op.name == "pure_callback":
            return _refusing(op)
        if op.name in _TESTS:
            return _off_centre(op, centres)
        if op.outputs and getattr(program.types[op.outputs[0]], "dtype", None) == np.float64:
            if op.outputs[0] in students:
                return _off_centre(_in_place_of(op, "student", students[op.outputs[0]]), centres)
            if op.function in _BETTER:
                return _in_place_of(op, op.function, op.inputs)
            if op.name == "select_n" and (found := _betaln_operands(op, source)):
                return _in_place_of(op, "_betaln", found)
            if op.name == "mul" and (found := _unmasked(op, source)):
                return op._replace(name="better_mul", params={}, bind=_weighted, inputs=found)
        return with_bodies(op, list(map(corrected, op.bodies))) if rebuildable(op) else op

    return with_operations(program, list(map(changed, operations)))


def stated_error(program: Program) -> float:
    """How far a term of the corrected `program` may be from JAX's value."""
    return _ERROR * any(op.name.removeprefix("better_") in _INEXACT for op in program.walk())
