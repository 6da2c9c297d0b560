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
from jaxlik._engine.compiler.program import Operation, Program, Slot, activity, callers
from jaxlik._engine.compiler.program.nesting import is_float, rewritten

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
_TESTS = ("sign", "lt", "le", "gt", "ge")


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


def _students(program: Program) -> dict[Slot, list[Slot]]:
    """The operands of each tail of t, by the slot of its result."""
    betas = [op for op in program.operations if op.name == "regularized_incomplete_beta"]
    source = program.sources() if betas else {}
    return {op.outputs[0]: found for op in betas if (found := _student_operands(op, source))}


def _centres(program: Program) -> set[Slot]:
    """Each t whose tail is chosen by its own sign. At 0 the slope is then that of either side."""
    tested = {slot for op in program.operations if op.name in _TESTS for slot in op.inputs}
    every = tested.intersection(operands[-1] for operands in _students(program).values())
    return {slot for slot in every if is_float(program.types[slot])}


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


def _corrected(op: Operation, program: Program) -> Operation:
    if op.name == "pure_callback":
        return _refusing(op)
    if op.name in _TESTS:
        return _off_centre(op, _centres(program))
    if not op.outputs or getattr(program.types[op.outputs[0]], "dtype", None) != np.float64:
        return op
    if op.name == "regularized_incomplete_beta" and op.outputs[0] in _students(program):
        student = _in_place_of(op, "student", _students(program)[op.outputs[0]])
        return _off_centre(student, _centres(program))
    if op.function in _BETTER:
        return _in_place_of(op, op.function, op.inputs)
    operands = _betaln_operands(op, program)
    return _in_place_of(op, "_betaln", operands) if operands else op


def _with_weights_of_zero(program: Program, moving: Sequence[bool]) -> Program:
    """`logsumexp(a, b=b)` drops a term whose weight is 0, and with it the slope in that weight."""

    def drops(op: Operation) -> bool:
        return op.name == "ne" and callers.was_within(op, "logsumexp")

    if not any(map(drops, program.walk())):
        return program
    choices = set()
    for level, active in activity.levels(program, moving):
        tests = {op.outputs[0] for op in level.operations if drops(op) and op.inputs[0] in active}
        choices |= {
            id(o) for o in level.operations if o.name == "select_n" and o.inputs[0] in tests
        }

    def change(op: Operation, _: Program) -> Operation:
        def bind(weighted: Array, nothing: Array, term: Array) -> list[Array]:
            return op.bind(weighted | jnp.isfinite(term), nothing, term)

        return op._replace(name="better_select_n", bind=bind) if id(op) in choices else op

    return rewritten(program, change)


def corrected(program: Program, moving: Sequence[bool]) -> Program:
    """`moving` marks the inputs that will be differentiated."""
    program = _with_weights_of_zero(program, moving)
    suspects = {*_BETTER, "lgamma", "pure_callback"}
    if suspects.isdisjoint(op.function for op in program.walk()):
        return program
    return rewritten(program, _corrected)
