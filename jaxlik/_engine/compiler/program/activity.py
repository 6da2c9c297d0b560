"""Which values of a program carry a derivative, inside its loops and branches too."""

import enum
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeAlias

from jaxlik._engine.compiler.program import Operation, Program, Slot, is_float
from jaxlik._engine.compiler.program.nesting import parted, rebuildable

Marks: TypeAlias = list[bool]  # for each operand or result, whether it carries one

LEVEL = ("stop_gradient", "floor", "ceil", "round")  # their derivative is 0


def _results(program: Program, inputs: Sequence[bool]) -> Marks:
    found = active(program, inputs)
    return [slot in found for slot in program.outputs]


def _settled(body: Program, before: Marks, state: Marks, after: Marks) -> Marks:
    """A loop body's inputs, once a derivative has spread as far through its state as it can."""
    while True:
        results = _results(body, before + state + after)
        spread = [old or new for old, new in zip(state, results, strict=False)]
        if spread == state:
            return before + state + after
        state = spread


def body_inputs(op: Operation, moving: Marks) -> list[Marks]:
    """For each body of a `rebuildable` operation. One that is never differentiated has none."""
    own, more = parted(op.params, moving, len(op.bodies))
    idle = [[False] * len(body.inputs) for body in op.bodies]
    if op.name == "cond":
        return [own[1:] + extra for extra in more]
    if op.name == "scan":
        first, last = op.params["num_consts"], op.params["num_consts"] + op.params["num_carry"]
        return [_settled(op.bodies[0], own[:first], own[first:last], own[last:] + more[0])]
    if op.name == "while":
        first = op.params["cond_nconsts"]
        last = first + op.params["body_nconsts"]
        return [idle[0], _settled(op.bodies[1], own[first:last], own[last:], more[1])]
    if op.name in ("with_jvp", "with_vjp"):
        rules = zip(op.bodies[1:], more[1:], strict=True)
        changes = [([True] * (len(b.inputs) - len(own) - len(extra)), extra) for b, extra in rules]
        return [idle[0], *(own + change + extra for change, extra in changes)]
    return [own + more[0]]


def outputs(op: Operation, moving: Marks) -> Marks:
    if op.name in LEVEL or not any(moving):
        return [False] * len(op.outputs)
    if op.name not in ("scan", "while"):
        return [True] * len(op.outputs)
    inputs = body_inputs(op, moving)[-1]
    first = op.params["num_consts" if op.name == "scan" else "body_nconsts"]
    count = op.params.get("num_carry", len(op.outputs))
    return inputs[first : first + count] + _results(op.bodies[-1], inputs)[count:]


def active(program: Program, inputs: Sequence[bool]) -> set[Slot]:
    """The slots that carry a derivative in the marked inputs."""
    found = {slot for slot, marked in zip(program.inputs, inputs, strict=True) if marked}
    for op in program.operations:
        if not found.isdisjoint(op.inputs):
            marks = zip(op.outputs, outputs(op, [s in found for s in op.inputs]), strict=True)
            found.update(slot for slot, marked in marks if marked and is_float(program.types[slot]))
    return found


def _differentiated(program: Program, inputs: Sequence[bool]) -> Iterator[Operation]:
    """The operations, at any depth, through which a derivative reaches the result."""
    found = active(program, inputs)
    needed = found.intersection(program.outputs)
    for op in reversed(program.operations):
        if not needed.isdisjoint(op.outputs):
            needed.update(found.intersection(op.inputs))
            yield op
            if rebuildable(op):
                marks = body_inputs(op, [slot in found for slot in op.inputs])
                for body, own in zip(op.bodies, marks, strict=True):
                    yield from _differentiated(body, own)


class Mode(enum.IntEnum):
    """Of differentiation. A later mode can do the work of an earlier one, more slowly."""

    MIXED = 0  # forward over reverse
    FORWARD = 1  # a `while_loop` cannot be reversed
    REVERSE = 2  # a `custom_vjp` cannot be run forwards

    @classmethod
    def needed_by(cls, operations: Iterable[str]) -> "Mode":
        names = set(operations)
        if names & {"with_vjp", "custom_vjp_call"}:
            return cls.REVERSE
        return cls.FORWARD if "while" in names else cls.MIXED


def mode_of(program: Program, inputs: Sequence[bool]) -> Mode:
    if Mode.needed_by(op.name for op in program.walk()) == Mode.MIXED:
        return Mode.MIXED
    return Mode.needed_by(op.name for op in _differentiated(program, inputs))
