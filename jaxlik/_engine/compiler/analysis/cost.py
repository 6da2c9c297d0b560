"""What a program's Hessian will cost in memory and time, nested code included."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from jaxlik._engine.compiler.program import VIEWS, Operation, Program, Slot

_TURNS = 30  # a guess at the length of a loop that ends by a test
_FACTORISATIONS = ("cholesky", "eig", "eigh", "lu", "qr", "svd", "triangular_solve")
_PRODUCTS_PER_STEP = 8  # a matrix library's multiplications in the time of one elementwise step


class Cost(NamedTuple):
    """Counted in numbers, for one evaluation without derivatives."""

    largest: int  # the largest array that depends on the parameters, or is kept for a gradient
    moving: int  # elementwise steps that depend on the parameters
    steady: int  # those that do not
    rows: int  # the longest axis of an array that depends on the parameters


def _steps(op: Operation, program: Program) -> int:
    size = max((math.prod(program.shape(slot)) for slot in (*op.inputs, *op.outputs)), default=0)
    if op.name == "dot_general":
        summed = (program.shape(op.inputs[0])[a] for a in op.params["dimension_numbers"][0][0])
        products = math.prod(summed) * math.prod(program.shape(op.outputs[0]))
        return max(products // _PRODUCTS_PER_STEP, math.prod(program.shape(op.outputs[0])))
    if op.name in _FACTORISATIONS:
        return size * program.shape(op.inputs[0])[-1]
    return 0 if op.name in VIEWS else size


def cost(program: Program, parameters: Iterable[Slot]) -> Cost:
    """The cost of `program`, whose `parameters` are some of its inputs."""
    late = program.downstream(parameters)
    largest = max((math.prod(program.shape(slot)) for slot in late), default=0)
    moving = steady = 0
    for op in program.operations:
        moves, steps = not late.isdisjoint(op.inputs), 0 if op.bodies else _steps(op, program)
        turns = op.params["length"] if op.name == "scan" else _TURNS if op.name == "while" else 1
        for body in op.bodies:
            inner = cost(body, body.inputs)
            steps += turns * (inner.moving + inner.steady)
            # The gradient of a scan keeps the arrays of every turn.
            kept = inner.largest * (turns if op.name == "scan" else 1)
            largest = max(largest, kept * moves)
        moving, steady = moving + steps * moves, steady + steps * (not moves)
    rows = max((size for slot in late for size in program.shape(slot)), default=0)
    return Cost(largest, moving, steady, rows)
