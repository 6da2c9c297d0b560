"""A program as lists of NumPy steps, each done no more often than its operands change."""

import enum
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxlik._engine.compiler.interpreter import Step, elementwise, flow, indexing, shaping
from jaxlik._engine.compiler.interpreter.algebra import TILE
from jaxlik._engine.compiler.interpreter.flow import Arrays
from jaxlik._engine.compiler.program import Operation, Program, Slot

RULES = elementwise.RULES | shaping.RULES
_UNCHANGED = frozenset({"copy", "copy_p", "name", "optimization_barrier", "real", "stop_gradient"})
_RETYPING = ("broadcast_in_dim", "convert_element_type", "slice")
_CALLS = frozenset({"checkpoint", "remat2", "custom_linear_solve"})
_OTHERS = ("dot_general", "platform_index")
KNOWN = frozenset({*RULES, *flow.FLOWS, *indexing.NAMES, *_UNCHANGED, *_CALLS, *_OTHERS})
# Numbers in an average array and in all that are held together, for the lanes taken at once. More
# would leave the cache. With fewer, threads spend their time in handing on Python's lock.
_USUAL, _HELD = 1 << 18, 1 << 22
_UNROLLED = 12  # turns of a scan, whose steady rows then give steady steps


class Level(enum.IntEnum):
    """With what a value changes."""

    NOTHING = 0
    REPLICATE = 1
    CALL = 2


class _Line(NamedTuple):
    step: Step
    inputs: Sequence[Slot]
    outputs: Sequence[Slot]
    spent: Sequence[Slot] = ()  # they are let go, so that the next array takes their place in cache


def _keeps_type(op: Operation, program: Program) -> bool:
    before, after = (program.types[slot] for slot in (op.inputs[0], op.outputs[0]))
    axes = list(op.params.get("broadcast_dimensions", ()))
    return (before.shape, before.dtype) == (after.shape, after.dtype) and axes == sorted(axes)


def _with_spent(lines: Sequence[_Line], kept: Sequence[Slot]) -> list[_Line]:
    own, later = {slot for line in lines for slot in line.outputs}, set(kept)
    found = []
    for line in reversed(lines):
        if not later.isdisjoint(line.outputs):
            found.append(line._replace(spent=[*own.intersection(line.inputs) - later]))
            later.update(line.inputs)
    return found[::-1]


def _run(lines: Sequence[_Line], slots: list[Any]) -> None:
    read = slots.__getitem__
    for step, inputs, outputs, spent in lines:
        if len(outputs) == 1:
            slots[outputs[0]] = step(*map(read, inputs))
        else:
            for slot, value in zip(outputs, step(*map(read, inputs)), strict=True):
                slots[slot] = value
        for slot in spent:
            slots[slot] = None


class _Body(NamedTuple):
    """Of a loop or a branch. Its steady values are `outer` slots, worked out beforehand."""

    lines: list[_Line]
    inputs: list[Slot]
    outputs: list[Slot]
    outer: list[Slot]

    def results(self, steady: dict[Slot, np.ndarray], arguments: Arrays) -> Arrays:
        slots: Any = steady | dict(zip(self.inputs, arguments, strict=True))
        _run(self.lines, slots)
        return [slots[slot] for slot in self.outputs]


class Schedule:
    """`levels` has one for each input. All slots, nested ones too, are numbered together."""

    def __init__(self, program: Program, levels: Sequence[Level]) -> None:
        self.levels: list[Level] = list(levels)
        self.values: list[Any] = [None] * len(levels)
        self.given = [[i for i, own in enumerate(levels) if own == level] for level in Level]
        self.steady: list[_Line] = []
        self.made: dict[Slot, tuple[str, Sequence[Slot]]] = {}
        self.sizes: dict[Slot, int] = {}  # of the arrays that change at each call
        lines: list[_Line] = []
        self.outputs = self._inlined(program, range(len(levels)), lines)
        self.lines, wanted = list[list[_Line]](), self.outputs
        for level in reversed(Level):
            own = [x for x in (*self.steady, *lines) if self.levels[x.outputs[0]] == level]
            self.lines.insert(0, _with_spent(own, wanted))
            wanted = [*{*wanted, *(slot for line in self.lines[0] for slot in line.inputs)}]
            if level == Level.CALL:
                self.kept = [slot for slot in wanted if self.levels[slot] == Level.REPLICATE]
        self.read = set(wanted)
        self.most_lanes = self._lanes_at_once()

    def _lanes_at_once(self) -> int:
        held, most = 0, max([1, *self.sizes.values()])
        for line in self.lines[Level.CALL]:
            held += sum(self.sizes.get(slot, 0) for slot in line.outputs)
            most = max(most, held)
            held -= sum(self.sizes.get(slot, 0) for slot in line.spent)
        usual = _USUAL * (len(self.sizes) + 1) // (sum(self.sizes.values()) + 1)
        return max(min(usual, _HELD // most) // TILE, 1) * TILE

    def _slot(self, level: Level, value: np.ndarray | None = None) -> Slot:
        self.levels.append(level)
        self.values.append(value)
        return len(self.values) - 1

    def _line(
        self, lines: list[_Line], step: Step, inputs: Sequence[Slot], count: int
    ) -> list[Slot]:
        level = max((self.levels[slot] for slot in inputs), default=Level.NOTHING)
        outputs = [self._slot(level) for _ in range(count)]
        (lines if level else self.steady).append(_Line(step, inputs, outputs))
        return outputs

    def _inlined(self, program: Program, inputs: Sequence[Slot], lines: list[_Line]) -> list[Slot]:
        own = dict(zip(program.inputs, inputs, strict=True))
        for slot, value in program.constants.items():
            own[slot] = self._slot(Level.NOTHING, np.asarray(value)[..., None])
        for op in program.operations:
            results = self._results(op, program, own, lines)
            own.update(zip(op.outputs, results, strict=True))
            if self.levels[results[0]] == Level.CALL and op.name != "broadcast_in_dim":
                self.sizes.setdefault(results[0], program.types[op.outputs[0]].size)
        return [own[slot] for slot in program.outputs]

    def _results(
        self, op: Operation, program: Program, own: dict[Slot, Slot], lines: list[_Line]
    ) -> Sequence[Slot]:
        operands, name = [own[slot] for slot in op.inputs], op.name
        if name in _UNCHANGED or (name in _RETYPING and _keeps_type(op, program)):
            return operands
        if name in _CALLS:
            return self._inlined(op.bodies[0], operands, lines)
        if name == "scan" and 0 < op.params["length"] <= _UNROLLED:
            return self._unrolled(op, program, operands, lines)
        if name in flow.FLOWS:
            return self._flow(op, program, operands, lines)
        if name in indexing.NAMES:
            find, indices, use, others = indexing.steps(op, program)
            places = self._line(lines, find, [own[slot] for slot in indices], 1)
            return self._line(lines, use, [*places, *(own[slot] for slot in others)], 1)
        if name == "dot_general":
            shared = [self.levels[slot] == Level.NOTHING for slot in operands]
            return self._line(lines, shaping.dot(op, program, shared), operands, 1)
        if name == "log" and (source := self.made.get(operands[0])) and source[0] == "exp":
            return source[1]  # as XLA has it, so that it cannot overflow
        results = self._line(lines, RULES[name](op, program), operands, len(op.outputs))
        self.made[results[0]] = name, operands
        return results

    def _unrolled(
        self, op: Operation, program: Program, operands: list[Slot], lines: list[_Line]
    ) -> list[Slot]:
        first, count = op.params["num_consts"], op.params["num_carry"]
        state, turns, found = operands[first:][:count], range(op.params["length"]), {}
        for i in turns[:: -1 if op.params["reverse"] else 1]:
            take = functools.partial(flow.row, i)
            row = [self._line(lines, take, [slot], 1)[0] for slot in operands[first + count :]]
            results = self._inlined(op.bodies[0], [*operands[:first], *state, *row], lines)
            state, found[i] = results[:count], results[count:]
        for position, kind in enumerate(program.type_of(op.outputs[count:])):
            column = [found[i][position] for i in turns]
            state += self._line(lines, functools.partial(flow.stack, kind), column, 1)
        return state

    def _body(self, program: Program, operands: Sequence[Slot | None]) -> _Body:
        """An operand is None if it changes from turn to turn."""
        inputs, lines = [self._slot(Level.CALL) for _ in operands], list[_Line]()
        pairs = zip(inputs, operands, strict=True)
        given = [own if x is None or self.levels[x] else x for own, x in pairs]
        outputs = self._inlined(program, given, lines)
        lines = _with_spent(lines, outputs)
        read = {*outputs, *(slot for line in lines for slot in line.inputs)}
        return _Body(lines, inputs, outputs, [slot for slot in read if not self.levels[slot]])

    def _flow(
        self, op: Operation, program: Program, operands: list[Slot], lines: list[_Line]
    ) -> list[Slot]:
        first, more = (op.params.get(key, 0) for key in ("cond_nconsts", "body_nconsts"))
        fixed = {
            "while": [operands[:first], operands[first:][:more]],
            "scan": [operands[: op.params.get("num_consts")]],
            "cond": [operands[1:]] * len(op.bodies),
        }[op.name]
        bodies = [
            self._body(body, [*own, *[None] * (len(body.inputs) - len(own))])
            for body, own in zip(op.bodies, fixed, strict=True)
        ]
        outer = [*{slot for body in bodies for slot in body.outer}]

        def step(*arrays: np.ndarray) -> Any:
            steady = dict(zip(outer, arrays, strict=False))
            calls = [functools.partial(body.results, steady) for body in bodies]
            results = flow.FLOWS[op.name](op, program, calls, list(arrays[len(outer) :]))
            return results if len(results) > 1 else results[0]

        return self._line(lines, step, [*outer, *operands], len(op.outputs))

    @np.errstate(all="ignore")
    def after(self, level: Level, slots: list[Any] | None, arguments: Sequence[Any]) -> list[Any]:
        """The `slots` of the level before, with the values of this one, given its `arguments`."""
        slots = list(self.values if slots is None else slots)
        for slot, value in zip(self.given[level], arguments, strict=True):
            slots[slot] = value
        _run(self.lines[level], slots)
        return slots
