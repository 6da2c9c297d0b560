"""Whether a program treats its rows one by one and then adds them up, and each operation's part."""

import enum
import math
from collections.abc import Collection
from typing import NamedTuple

from jaxlik._engine.arrays import UNROLLED
from jaxlik._engine.compiler.derivatives.relevance import is_pointwise
from jaxlik._engine.compiler.optimise.rows.axis import Rows
from jaxlik._engine.compiler.program import MOVES, Operation, Program, Slot, activity

_MOST_PER_ROW = 12  # numbers in one row of an array, each of which gets code of its own
_MOST_SUMS = 12  # each has a Hessian of its own
_MOST_SOURCES = 32  # numbers that enter the rows one by one or by a lookup: each pair makes a sum
_MOST_NODES = 1500  # beyond which the code takes longer to compile than it is likely to save


class Part(enum.Enum):
    POINTWISE = enum.auto()
    MOVE = enum.auto()  # it rearranges the numbers within each row
    FOLD = enum.auto()  # a sum or an extreme within each row
    PRODUCT = enum.auto()  # a matrix product, short within each row or else over the rows
    PREDICTOR = enum.auto()  # linear in an array without rows, by way of the data
    TOTAL = enum.auto()  # a sum over the rows
    RUNNING = enum.auto()  # a sum over the rows so far, as of a risk set


def is_narrow(rows: Rows, *slots: Slot) -> bool:
    return all(0 < math.prod(rows.within(slot)) <= _MOST_PER_ROW for slot in slots)


def _broadcasts_as_usual(body: Program) -> bool:
    """As NumPy does, so that the shapes alone say which elements meet."""
    for op in body.walk():
        axes = op.params.get("broadcast_dimensions")
        if axes and axes[0] + len(axes) != len(op.params["shape"]):
            return False
    return True


def part_of(op: Operation, rows: Rows, moving: Collection[Slot] = ()) -> Part | None:
    """`moving` has the slots that carry a derivative."""
    if not rows.is_plain(op) or not is_narrow(rows, *op.outputs):
        return None
    local, own = not rows.touches(op) or rows.is_local(op), [s for s in op.inputs if s in moving]
    if len(own) == 1 and local and rows.touches(op) and not rows.axis_in(own[0]):
        batched = op.name == "dot_general" and op.params["dimension_numbers"][1][0]
        if op.name in ("dot_general", "gather") and not batched:
            return Part.PREDICTOR
    if not is_narrow(rows, *op.inputs):
        return None
    if op.name == "dot_general":
        return Part.PRODUCT
    if op.name == "cumsum" and own and op.params["axis"] == rows.axis(op.inputs[0]):
        return Part.RUNNING
    if not local:
        return Part.TOTAL if op.name == "reduce_sum" else None
    if is_pointwise(op, rows.program) or op.name == "copy":
        return Part.POINTWISE if all(map(_broadcasts_as_usual, op.bodies)) else None
    if op.name in MOVES and not (op.name == "reshape" and op.params["dimensions"]):
        return Part.MOVE
    return Part.FOLD if op.name in ("reduce_sum", "reduce_max", "reduce_min") else None


class Plan(NamedTuple):
    rows: Rows
    parts: list[Part | None]  # for each operation; None leaves it as it is
    moving: set[Slot]  # the slots through which a derivative reaches the result


def planned(program: Program) -> Plan | None:
    """For derivatives in the first input, if all that touches rows allows it."""
    first = program.inputs[0]
    active = activity.active(program, [slot == first for slot in program.inputs])
    late = program.downstream([first])
    moving = active.intersection(program.outputs)
    for op in reversed(program.operations):
        if not moving.isdisjoint(op.outputs):
            moving.update(active.intersection(op.inputs))
    count = max((size for slot in moving for size in program.shape(slot)), default=0)
    if count <= max(UNROLLED, *program.shape(first)):
        return None
    if any(program.types[slot].dtype != float for slot in moving):
        return None
    rows, parts, sums, nodes = Rows(count, program), list[Part | None](), 0, 0
    single: dict[Slot, int] = {}
    for op in program.operations:
        touches = rows.touches(op)
        # What is the same in every row is then worked out once.
        spreads = op.name == "broadcast_in_dim" and rows.axis(op.inputs[0]) is None
        if op.effectful:
            return None
        wanted = touches and (spreads or not late.isdisjoint(op.inputs))
        part = part_of(op, rows, moving) if wanted else None
        if touches and not moving.isdisjoint(op.outputs):
            if part is None:
                return None
            size = math.prod(rows.within(op.outputs[0]))
            sums += size * (rows.axis(op.outputs[0]) is None)
            nodes += size
            entering = [s for s in moving.intersection(op.inputs) if not rows.axis_in(s)]
            sizes = {slot: math.prod(program.shape(slot)) for slot in entering}
            if part != Part.PREDICTOR or op.name == "gather":
                single |= sizes
            elif sum(sizes.values()) > max(2 * program.shape(first)[0], _MOST_SOURCES):
                return None  # many coefficients made from a few parameters
        parts.append(part)
    few = nodes <= _MOST_NODES and sum(single.values()) <= _MOST_SOURCES
    return Plan(rows, parts, moving) if few and 0 < sums <= _MOST_SUMS else None
