"""Read custom derivative rules into the program, as they are now.

JAX calls such a rule only when a derivative is first wanted. By then the values that it captures
may have changed, and a hash of the program would know nothing of it.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxlik._engine.arrays import Tree
from jaxlik._engine.compiler.program import Operation, Program, Slot, callers, is_float
from jaxlik._engine.compiler.program.activity import body_inputs
from jaxlik._engine.compiler.program.nesting import rebuildable, rebuilt
from jaxlik._engine.compiler.program.tracing import CUSTOM_CALLS, Reading, trace

# The engine takes no higher derivative, so deeper rules are never used.
ORDERS = (2, 4)  # of an ordinary function, and of a joint density


class RuleError(TypeError):
    """A function has a derivative rule of its own that cannot serve this model."""


def _has_open_loop(program: Program) -> bool:
    return any(op.name == "while" for op in program.walk())


def _with_rule(
    op: Operation, program: Program, moving: list[bool], order: int, forwards: bool
) -> Operation:
    """A custom call as the programs of its function and its rule."""
    moved = tuple(i for i, moves in enumerate(moving) if moves)
    function = with_rules(op.bodies[0], [False] * len(moving), 0)
    if not moved or not order:
        return rebuilt(op._replace(name="call", params={}), [function])
    if moved[0] < op.params["num_consts"]:
        raise RuleError(
            "a function with custom_jvp or custom_vjp captures a value that depends on the "
            "parameters, so its derivative would be lost: pass that value as an argument"
        )
    # Each order of an adjoint solver's rule holds several solvers of the order before.
    if order > ORDERS[0] and op.name == "custom_vjp_call" and _has_open_loop(function):
        raise RuleError(
            f"In {callers.of_operation(op)}, a solver with adaptive steps and a reverse rule, as "
            "`odeint` is, depends on the parameters. A model with Latent variables needs its "
            "fourth derivatives, which take far too long to trace. Take fixed steps with "
            "`jax.lax.scan` instead, as in the manual's page on latent variables."
        )
    operands = program.type_of(op.inputs)

    def of_moving(values: list[Any]) -> tuple[Callable[..., list[Any]], list[Any]]:
        def call(*changed: Any) -> list[Any]:
            given = dict(zip(moved, changed, strict=True))
            return op.bind(*(given.get(i, value) for i, value in enumerate(values)))

        return call, [values[i] for i in moved]

    def push(values: list[Any], tangents: list[Any]) -> Tree:
        results, slopes = jax.jvp(*of_moving(values), tangents)
        return results, list(filter(is_float, slopes))

    def forward(values: list[Any], _: list[Any]) -> Tree:
        call, point = of_moving(values)
        return jax.vjp(call, *point)[0]

    def pull(values: list[Any], cotangents: list[Any]) -> Tree:
        call, point = of_moving(values)
        return jax.vjp(lambda *x: list(filter(is_float, call(*x))), *point)[1](cotangents)

    def transposed(values: list[Any], tangents: list[Any]) -> Tree:
        results = forward(values, [])
        zeros = [jnp.zeros_like(x) for x in results if is_float(x)]
        return results, jax.vjp(functools.partial(pull, values), zeros)[1](tuple(tangents))[0]

    def read(rule: Callable[..., Tree], changes: list[Any]) -> Program:
        reading = Reading(rules=True, bodies=True, captured=True)
        found = trace(rule, operands, changes, reading=reading)[0]
        return with_rules(found, moving + [True] * len(changes), order - 1, forwards)

    if op.name == "custom_jvp_call" or forwards:
        rule = push if op.name == "custom_jvp_call" else transposed
        name, rules = "with_jvp", [read(rule, [operands[i] for i in moved])]
    else:
        cotangents = list(filter(is_float, program.type_of(op.outputs)))
        name, rules = "with_vjp", [read(forward, []), read(pull, cotangents)]
    return rebuilt(op._replace(name=name, params={"moving": moved}), [function, *rules])


def _is_unread(op: Operation) -> bool:
    return op.name in CUSTOM_CALLS and not op.params["known"]


def _only_saves_memory(op: Operation) -> bool:
    """Equinox's loop, which diffrax uses by default, has a rule that allows no second derivative.

    The rule is that of the loop itself, with checkpoints, so we differentiate the loop instead.
    """
    return op.name == "custom_vjp_call" and callers.caller(op) == "checkpointed_while_loop"


def with_rules(
    program: Program, differentiated: Sequence[bool], order: int, forwards: bool = False
) -> Program:
    """`program`, holding the rules for derivatives to `order` in the `differentiated` inputs.

    A `while_loop` can be differentiated only `forwards`, so a reverse rule in one is turned round.
    """
    if not any(map(_is_unread, program.walk())):
        return program
    active: set[Slot] = {s for s, d in zip(program.inputs, differentiated, strict=True) if d}
    operations = []
    for op in program.operations:
        moving = [slot in active and is_float(program.types[slot]) for slot in op.inputs]
        if any(moving) and op.name != "stop_gradient":
            active.update(op.outputs)
        if _only_saves_memory(op):
            op = rebuilt(op._replace(name="call", params={}), op.bodies)
        if _is_unread(op):
            try:
                op = _with_rule(op, program, moving, order, forwards)
            except RuleError:
                raise
            except Exception:
                # The rule may refuse a derivative that will never be asked of it. Left unread, it
                # raises again if one is, and its program shares no compiled code.
                pass
        elif rebuildable(op) and any(_is_unread(o) for body in op.bodies for o in body.walk()):
            pairs = zip(op.bodies, body_inputs(op, moving), strict=True)
            turned = forwards or op.name == "while"
            op = rebuilt(op, [with_rules(body, inputs, order, turned) for body, inputs in pairs])
        operations.append(op)
    return program._replace(operations=operations)
