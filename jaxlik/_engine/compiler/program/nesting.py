"""Put an operation together again after a pass has changed the programs inside it."""

import functools
import itertools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlik._engine.arrays import Array, Tree
from jaxlik._engine.compiler.program import Operation, Program, Slot, is_float

T = TypeVar("T")

MOST_TURNS = 1_000_000  # of a `while_loop`, which a wild trial point could keep from ending

Params: TypeAlias = Mapping[str, Any]
# Each body is called with its own arguments; `more` holds the operands that were added for it.
Bodies: TypeAlias = Sequence[Any]  # programs; for a loop or a branch, any functions
More: TypeAlias = Sequence[Sequence[Any]]


def _scan(params: Params, bodies: Bodies, operands: list[Array], more: More) -> list[Array]:
    first, count = params["num_consts"], params["num_carry"]

    def step(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
        results = bodies[0](*operands[:first], *carry, *row, *more[0])
        return results[:count], results[count:]

    options = {key: params[key] for key in ("length", "reverse", "unroll")}
    carry, rows = lax.scan(step, operands[first:][:count], operands[first:][count:], **options)
    return [*carry, *rows]


def _while(params: Params, bodies: Bodies, operands: list[Array], more: More) -> list[Array]:
    first, last = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def going(carry: list[Array]) -> Tree:
        return bodies[0](*operands[:first], *carry, *more[0])[0]

    def step(carry: list[Array]) -> list[Array]:
        results = bodies[1](*operands[first:last], *carry, *more[1])
        if not np.ndim(wanted := going(carry)):
            return results
        # Under vmap there is a test for each member, and one that has ended stays as it is.
        return [
            lax.select(lax.broadcast_in_dim(wanted, old.shape, range(wanted.ndim)), new, old)
            for new, old in zip(results, carry, strict=True)
        ]

    if not (most := params.get("most_turns")):
        return lax.while_loop(lambda carry: jnp.any(going(carry)), step, operands[last:])
    _, carry = lax.while_loop(
        lambda now: jnp.any(going(now[1])) & (now[0] < most),
        lambda now: (now[0] + 1, step(now[1])),
        (0, operands[last:]),
    )
    unfinished = jnp.asarray(going(carry))
    return [
        jnp.where(lax.broadcast_in_dim(unfinished, x.shape, range(unfinished.ndim)), np.nan, x)
        if is_float(x)
        else x
        for x in carry
    ]


def _cond(params: Params, bodies: Bodies, operands: list[Array], more: More) -> list[Array]:
    branches = [
        lambda *arguments, body=body, own=own: body(*arguments, *own)
        for body, own in zip(bodies, more, strict=True)
    ]
    return lax.switch(operands[0], branches, *operands[1:])


def _checkpoint(params: Params, bodies: Bodies, operands: list[Array], more: More) -> list[Array]:
    options = {"prevent_cse": bool(np.any(params["prevent_cse"])), "policy": params["policy"]}
    return jax.checkpoint(lambda *arguments: bodies[0](*arguments), **options)(*operands, *more[0])


def _call(params: Params, bodies: Bodies, operands: list[Array], more: More) -> list[Array]:
    return bodies[0](*operands, *more[0])


def _with_jvp(params: Params, bodies: Bodies, operands: list[Array], more: More) -> list[Array]:
    """The bodies are a function and its rule, which takes tangents of the `moving` operands."""

    @jax.custom_jvp
    def function(operands: list[Array], more: More) -> list[Array]:
        return bodies[0](*operands, *more[0])

    def rule(primals: Tree, tangents: Tree) -> tuple[list[Array], list[Array]]:
        changes = [tangents[0][i] for i in params["moving"]]
        results, count = bodies[1](*primals[0], *changes, *primals[1][1]), len(bodies[0].outputs)
        values, slopes = results[:count], iter(results[count:])
        nothing = functools.partial(np.zeros, dtype=jax.dtypes.float0)
        return values, [next(slopes) if is_float(x) else nothing(jnp.shape(x)) for x in values]

    function.defjvp(rule)
    return function(operands, more)


def _with_vjp(params: Params, bodies: Bodies, operands: list[Array], more: More) -> list[Array]:
    """The bodies are a function, its forward pass, and its pullback to the `moving` operands."""

    @jax.custom_vjp
    def function(operands: list[Array], more: More) -> list[Array]:
        return bodies[0](*operands, *more[0])

    def forward(operands: list[Array], more: More) -> Tree:
        return bodies[1](*operands, *more[1]), (operands, more[2])

    def backward(kept: Tree, cotangents: list[Array]) -> Tree:
        kinds = [bodies[0].types[slot] for slot in bodies[0].outputs]
        changes = [x for x, kind in zip(cotangents, kinds, strict=True) if is_float(kind)]
        found = dict(zip(params["moving"], bodies[2](*kept[0], *changes, *kept[1]), strict=True))
        return [found.get(i) for i in range(len(kept[0]))], None

    function.defvjp(forward, backward)
    return function(operands, more)


BUILDERS: dict[str, Callable[[Params, Bodies, list[Array], More], list[Array]]] = {
    "scan": _scan,
    "while": _while,
    "cond": _cond,
    "remat2": _checkpoint,
    "checkpoint": _checkpoint,
    "call": _call,
    "with_jvp": _with_jvp,
    "with_vjp": _with_vjp,
}


def rebuildable(op: Operation) -> bool:
    return op.name in BUILDERS and not op.params.get("branches_platforms")


def parted(params: Params, operands: Sequence[T], bodies: int) -> tuple[list[T], list[list[T]]]:
    """An operation's own operands, and those that were added for each of its bodies."""
    counts = params.get("more") or (0,) * bodies
    ends = len(operands) - sum(counts) + np.cumsum([0, *counts])
    return list(operands[: ends[0]]), [list(operands[a:b]) for a, b in itertools.pairwise(ends)]


def rebuilt(
    op: Operation, bodies: Sequence[Program], more: Sequence[Sequence[Slot]] = ()
) -> Operation:
    """`op` around new `bodies`, each of which may take `more` operands after its own."""
    counts = op.params.get("more") or tuple(map(len, more)) or (0,) * len(bodies)
    params, build = {**op.params, "more": counts if any(counts) else None}, BUILDERS[op.name]
    inputs = [*op.inputs, *(slot for slots in more for slot in slots)]

    def bind(*operands: Array) -> list[Array]:
        return list(build(params, bodies, *parted(params, operands, len(bodies))))

    return op._replace(params=params, bind=bind, inputs=inputs, bodies=tuple(bodies))


def with_bodies(op: Operation, bodies: Sequence[Program]) -> Operation:
    """`op` itself, if they are its own."""
    return op if all(map(operator.is_, bodies, op.bodies)) else rebuilt(op, bodies)


def with_operations(program: Program, operations: list[Operation]) -> Program:
    """`program` itself, if they are its own."""
    same = all(map(operator.is_, operations, program.operations))
    return program if same else program._replace(operations=operations)


def rewritten(program: Program, change: Callable[[Operation, Program], Operation]) -> Program:
    """`program` with `change` applied to every operation, outermost first."""

    def changed(op: Operation) -> Operation:
        op = change(op, program)
        return with_bodies(op, [rewritten(b, change) for b in op.bodies]) if rebuildable(op) else op

    return with_operations(program, list(map(changed, program.operations)))
