"""Bring values out of a program, and out of the loops and branches inside it, as its results."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik._engine.arrays import Array
from jaxlik._engine.compiler.program import Operation, Program, Slot, activity
from jaxlik._engine.compiler.program.nesting import rebuildable, rebuilt

_OPAQUE = ("while", "with_jvp", "with_vjp")  # no fixed number of turns; a rule of their own


class Finding(NamedTuple):
    """Floats of this shape, `function(*inputs)`, which tell something about `op`."""

    op: Operation
    inputs: list[Slot]
    function: Callable[..., Array]
    shape: tuple[int, ...]


# Given one level of a program, and which of its slots carry a derivative.
Finder: TypeAlias = Callable[[Program, set[Slot]], Iterable[Finding]]


def difference(op: Operation, program: Program, larger: Slot, smaller: Slot) -> Finding:
    shape = np.broadcast_shapes(program.shape(larger), program.shape(smaller))
    return Finding(op, [larger, smaller], lambda a, b: jnp.asarray(a, float) - b, shape)


def _with_results(program: Program, findings: Sequence[Finding], first: int) -> Program:
    """`program` with these further results, put in before its result number `first`."""
    slots = range(len(program.types), len(program.types) + len(findings))
    added = [
        Operation("finding", {}, lambda *x, f=found.function: [f(*x)], found.inputs, [slot])
        for found, slot in zip(findings, slots, strict=True)
    ]
    return program._replace(
        operations=[*program.operations, *added],
        outputs=[*program.outputs[:first], *slots, *program.outputs[first:]],
        types=[*program.types, *(jax.ShapeDtypeStruct(found.shape, float) for found in findings)],
    )


def _absent(findings: Iterable[Finding]) -> list[Finding]:
    """A branch that is not taken finds +inf."""
    return [f._replace(inputs=[], function=lambda f=f: jnp.full(f.shape, np.inf)) for f in findings]


def _exposed(
    program: Program, inputs: Sequence[bool], finder: Finder
) -> tuple[Program, list[Finding]]:
    active = activity.active(program, inputs)
    findings, operations, types = list(finder(program, active)), [], list(program.types)
    for op in program.operations:
        inner = []
        if rebuildable(op) and op.name not in _OPAQUE:
            marks = activity.body_inputs(op, [slot in active for slot in op.inputs])
            inner = [_exposed(b, own, finder) for b, own in zip(op.bodies, marks, strict=True)]
        if every := [found for _, own in inner for found in own]:
            bodies = []
            for i, (body, own) in enumerate(inner):
                count, end = sum(len(earlier) for _, earlier in inner[:i]), len(op.outputs)
                body = _with_results(body, _absent(every[:count]), end)
                body = _with_results(body, _absent(every[count + len(own) :]), len(body.outputs))
                bodies.append(body)
            turns = (op.params["length"],) if op.name == "scan" else ()
            slots = range(len(types), len(types) + len(every))
            for slot, found in zip(slots, every, strict=True):
                types.append(jax.ShapeDtypeStruct(turns + found.shape, float))
                findings.append(Finding(found.op, [slot], jnp.asarray, types[-1].shape))
            op = rebuilt(op._replace(outputs=[*op.outputs, *slots]), bodies)
        operations.append(op)
    program = program._replace(operations=operations, types=types)
    return _with_results(program, findings, len(program.outputs)), findings


class Exposed(NamedTuple):
    """A program that returns only what was found, and the operation behind each result."""

    program: Program
    operations: list[Operation]


def exposed(program: Program, parameters: int, finder: Finder) -> Exposed:
    """What `finder` finds at any depth of a program whose first inputs are the `parameters`."""
    whole, findings = _exposed(
        program, [i < parameters for i in range(len(program.inputs))], finder
    )
    only = whole._replace(outputs=whole.outputs[len(program.outputs) :])
    quiet = only._replace(operations=[op._replace(effectful=False) for op in only.operations])
    return Exposed(quiet.pruned(), [found.op for found in findings])
