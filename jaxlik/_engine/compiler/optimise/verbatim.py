"""Mark the operations that no optimisation may touch, since rounding would change their meaning.

`y >= 10 ** limit` is true at the limit only if the power is JAX's own, and so with a log, a mean
or a product that is compared with the data, rounded or sorted. An eigenvector's sign is LAPACK's.
"""

import math
from collections.abc import Sequence

from jax import lax

from jaxlik._engine.arrays import Array
from jaxlik._engine.compiler.program import Operation, Program, Slot, activity, is_float
from jaxlik._engine.compiler.program.nesting import rebuildable, with_bodies, with_operations
from jaxlik._engine.compiler.program.tracing import marked

SUMS = frozenset({"reduce_sum", "reduce_prod", "cumsum", "dot_general"})
_ELEMENTARY = frozenset(
    {"pow", "log", "log1p", "lgamma", "digamma", "polygamma", "exp", "expm1", "logistic", "rsqrt"}
    | {"erf", "erfc", "sin", "cos", "tan", "atan", "sinh", "cosh", "tanh", "asinh", "atanh"}
)
_INEXACT = SUMS | _ELEMENTARY | {"div", "mul", "cholesky", "lu", "triangular_solve", "eigh"}
_STEPS = frozenset(
    {"eq", "ne", "lt", "le", "gt", "ge", "lt_to", "le_to", "eq_to", "argmax", "argmin"}
    | {"floor", "ceil", "round", "sign", "rem", "sort"}
)
_FEW = 8  # numbers in a function of the parameters alone, which may be a fixed limit


def _is_step(op: Operation, program: Program) -> bool:
    """JAX's own functions with derivative rules choose between formulas, but are smooth."""
    if op.bodies and not op.params.get("known") and op.name != "sort":
        return any(_is_step(inner, body) for body in op.bodies for inner in body.operations)
    if op.steers or not (op.outputs and any(is_float(program.types[s]) for s in op.inputs)):
        return False
    truncates = op.name == "convert_element_type" and not is_float(program.types[op.outputs[0]])
    return truncates or (op.name in _STEPS and (len(op.inputs) == 1 or len(set(op.inputs)) > 1))


def _is_inexact(op: Operation, program: Program, sources: dict[Slot, Operation]) -> bool:
    """A count of booleans or integers is exact in any order."""
    first = sources.get(op.inputs[0]) if op.name in ("reduce_sum", "cumsum") else None
    if first and first.name == "convert_element_type":
        return is_float(program.types[first.inputs[0]])
    names = [op.name, *(inner.name for body in op.bodies for inner in body.walk())]
    inexact = any(name in _INEXACT or name.startswith("better_") for name in names)
    return inexact and is_float(program.types[op.outputs[0]])


def _kept(op: Operation, moves: bool) -> Operation:
    """The fence keeps XLA from joining a product and a sum in one rounding."""
    own = marked(op.bind, op.name if moves else "")

    def bind(*operands: Array) -> list[Array]:
        return own(*operands) if moves else lax.optimization_barrier(own(*operands))

    return op._replace(params={**op.params, "verbatim": True}, bind=bind, verbatim=True)


def kept(program: Program, moving: Sequence[bool], compared: bool = False) -> Program:
    """`moving` marks the parameters. If `compared`, so may the program's results be."""
    active, sources = activity.active(program, moving), program.sources()
    wanted, operations = set(program.outputs if compared else ()), []
    read = {*program.outputs, *(slot for op in program.operations for slot in op.inputs)}

    def is_still(slot: Slot) -> bool:
        return slot not in active or math.prod(program.shape(slot)) < _FEW

    for op in reversed(program.operations):
        moves, steps = not active.isdisjoint(op.inputs), _is_step(op, program)
        feeds = not wanted.isdisjoint(op.outputs)
        still = set(op.inputs) - active
        if feeds or (steps and any(s not in program.constants or program.shape(s) for s in still)):
            wanted.update(s for s in op.inputs if is_float(program.types[s]) and is_still(s))
        if moves and rebuildable(op):
            marks = activity.body_inputs(op, [slot in active for slot in op.inputs])
            bodies = [kept(b, m, feeds or steps) for b, m in zip(op.bodies, marks, strict=True)]
            op = with_bodies(op, bodies)
        elif op.name == "eigh" and op.outputs[0] in read:
            op = _kept(op, True)
        elif (feeds or (steps and op.bodies)) and _is_inexact(op, program, sources):
            op = op if moves and op.name not in _ELEMENTARY else _kept(op, moves)
        operations.append(op)
    return with_operations(program, operations[::-1])
