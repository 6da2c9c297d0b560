"""Keep a derivative that exists from being lost to 0 × ∞.

The chain rule multiplies through every element, also those of a branch that `where` does not
take and those that an infinite limit holds constant. A guarded function cuts such elements out of
the derivative. It has the same values, and a derivative that does not exist is still not finite.
"""

import contextvars
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxlik._engine.arrays import Array, Tree
from jaxlik._engine.compiler.derivatives import relevance
from jaxlik._engine.compiler.derivatives.relevance import Marked, Mask, Survey
from jaxlik._engine.compiler.program import Operation, Program, activity, is_float
from jaxlik._engine.compiler.program.nesting import rebuildable, rebuilt
from jaxlik._engine.compiler.program.tracing import CUSTOM_CALLS, Reading, trace

_LINEAR = ("add", "add_any", "sub", "neg", "select_n", "convert_element_type")
_IN_FORCE = contextvars.ContextVar("guards", default=False)


# JAX's rules for these square the divisor, which overflows for a probability below 1e-154.
@jax.custom_jvp
def _divide(x: jax.Array, y: jax.Array) -> jax.Array:
    return x / y


@jax.custom_jvp
def _log(x: jax.Array) -> jax.Array:
    return jnp.log(x)


def _divide_rule(primals: Tree, tangents: Tree) -> Tree:
    ratio, inverse = _divide(*primals), _divide(jnp.ones(()), primals[1])
    dx, dy = (None if isinstance(t, jax.custom_derivatives.SymbolicZero) else t for t in tangents)
    parts = ([] if dx is None else [dx * inverse]) + ([] if dy is None else [dy * inverse * -ratio])
    return ratio, jnp.broadcast_to(functools.reduce(jnp.add, parts), ratio.shape)


_divide.defjvp(_divide_rule, symbolic_zeros=True)
_log.defjvp(lambda x, dx: (_log(*x), dx[0] * _divide(jnp.ones(()), x[0])))
_SAFER: dict[str, Callable[..., jax.Array]] = {"div": _divide, "log": _log}


def _pointwise(op: Operation, operands: list[Array], found: Survey, kept: Mask) -> Array:
    plain, masks = found.of(op.inputs)
    result = found.values[op.outputs[0]]

    def cut(x: Array, constant: Array, mask: Mask) -> Array:
        if op.name not in CUSTOM_CALLS:
            whole = jnp.broadcast_to(x, result.shape)
            return x if mask is False else jnp.where(kept, whole, constant)
        # Its operands must keep their shapes, so what is left out is made harmless instead.
        own = relevance.gathered(kept, jnp.shape(x))
        return jnp.where(own, x, jnp.ones_like(x)) if is_float(x) else x

    if kept is not True:
        operands = list(map(cut, operands, plain, masks))
    safer = _SAFER.get(op.name) if result.dtype == float else None
    value = safer(*operands) if safer else op.bind(*operands)[0]
    return value if kept is True else jnp.where(kept, value, result)


def _as_one_operation(body: Program, moving: list[bool]) -> Program:
    def bind(*operands: Array) -> list[Array]:
        return _replayed(body, (list(operands), list(moving)))[0]

    return body._replace(operations=[Operation("guarded", {}, bind, body.inputs, body.outputs)])


def _results(
    op: Operation, program: Program, operands: list[Array], found: Survey, kept: list[Mask]
) -> list[Array]:
    masks = found.of(op.inputs)[1]
    if op.name == "scan":
        return relevance.scanned(op, (operands, masks), _replayed)[0]
    if rebuildable(op):
        marks = activity.body_inputs(op, [mask is not False for mask in masks])
        return rebuilt(op, list(map(_as_one_operation, op.bodies, marks))).bind(*operands)
    if op.name == "dot_general" and kept[0] is not True:
        read = relevance.read_by(op, program, found, kept)
        parts = [
            jnp.where(m, x, 0) if is_float(x) else x for m, x in zip(read, operands, strict=True)
        ]
        return [jnp.where(kept[0], op.bind(*parts)[0], found.values[op.outputs[0]])]
    if relevance.is_pointwise(op, program) and op.name not in _LINEAR:
        return [_pointwise(op, operands, found, kept[0])]
    return op.bind(*operands)


def _replayed(program: Program, given: Marked) -> Marked:
    found = relevance.survey(program, given)
    relevant = relevance.relevant(program, found)
    slots = {**found.values, **dict(zip(program.inputs, given[0], strict=True))}
    for op in program.operations:
        kept = [relevant[slot] for slot in op.outputs]
        if any(mask is not False for mask in kept):
            results = _results(op, program, [slots[s] for s in op.inputs], found, kept)
            slots.update(zip(op.outputs, results, strict=True))
    return [slots[slot] for slot in program.outputs], found.of(program.outputs)[1]


def in_force() -> bool:
    """Whether what is being traced is guarded, which an operation that differentiates must know."""
    return _IN_FORCE.get()


def guarded(function: Callable[[Tree], Tree]) -> Callable[[Tree], Tree]:
    """`function`, to be differentiated in its argument and in nothing that it captures."""

    def call(z: Tree) -> Tree:
        token, leaves = _IN_FORCE.set(True), jax.tree.leaves(z)
        try:
            program, tree = trace(function, z, reading=Reading(rules=True, bodies=True))
        finally:
            _IN_FORCE.reset(token)
        if any(op.name in ("swap", "addupdate") for op in program.walk()):
            return tree.unflatten(program(*leaves))  # what goes to a `jax.Ref` cannot be followed
        return tree.unflatten(_replayed(program, (leaves, [True] * len(leaves)))[0])

    return call
