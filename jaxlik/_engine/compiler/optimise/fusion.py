"""Keep XLA from computing the same array many times over.

XLA fuses cheap operations into each of their consumers, however many there are and however far
the result is broadcast. In a solver's step that repeats long chains of arithmetic dozens of
times. Fencing the shared values off, with XLA's `optimization_barrier`, makes the step several
times faster, and changes no result.
"""

import math
from collections import defaultdict
from collections.abc import Hashable

import jax
from jax import lax

from jaxlik._engine.arrays import Array
from jaxlik._engine.compiler.cache import target
from jaxlik._engine.compiler.optimise.rows.axis import is_sums
from jaxlik._engine.compiler.optimise.rows.sums import folded
from jaxlik._engine.compiler.program import ELEMENTWISE, VIEWS, Program, Slot

_LAUNCH = 2048  # what compiling and starting one more loop is worth, in operations on numbers
_CHEAP, _FEW_STEPS = ("add", "add_any", "mul", "neg", "sub"), 6


def _shared(program: Program) -> set[Slot]:
    """The slots that cost less to store than to recompute."""
    depth: dict[Slot, int] = defaultdict(int)
    for op in program.operations:
        if op.name in ELEMENTWISE or op.name in VIEWS:
            below = sum(depth[slot] for slot in set(op.inputs)) + (op.name in ELEMENTWISE)
            depth.update(dict.fromkeys(op.outputs, min(below, 4)))

    # For each slot: the loops that would evaluate it, and at how many elements each would.
    readers: dict[Slot, dict[Hashable, int]] = defaultdict(dict)
    for slot in program.outputs:
        readers[slot][slot] = math.prod(program.shape(slot))
    stored, summed, sources = set(), set[Slot](), program.sources()

    def keep_out(slot: Slot, products: int) -> None:
        """Of a loop that makes many sums at once, all but the last `products` multiplications."""
        op = sources.get(slot)
        if op and (op.name in (*VIEWS, "neg", "mask") or (op.name == "mul" and products)):
            for operand in op.inputs:
                keep_out(operand, products - (op.name == "mul"))
        elif op and op.name in ELEMENTWISE:
            summed.add(slot)

    for op in (op for op in reversed(program.operations) if op.outputs):
        out = op.outputs[0]
        size, loops = math.prod(program.shape(out)), readers[out]
        if op.name == "reduce":
            loops = {}
            for slot in op.inputs:
                keep_out(slot, 2)
        elif op.name in VIEWS:
            view = (op.name, program.shape(out), op.params.get("start_indices"))
            loops = {
                (k, view, i): n for i, s in enumerate(op.outputs) for k, n in readers[s].items()
            }
        elif op.name not in ELEMENTWISE:
            # Joins and reductions compile to scalar loops, so their operands are kept out of them.
            loops = {out: 4 * max(math.prod(program.shape(s)) for s in op.inputs or [out])}
            if op.name in ("concatenate", "stack", "pad"):
                stored.add(out)
        elif out in summed or (sum(loops.values()) - size) * depth[out] > size + _LAUNCH:
            stored.add(out)
            loops = {out: size}
        for slot in op.inputs:
            readers[slot].update(loops)
    return _without_cheap(program, stored, summed) if summed else stored


def _without_cheap(program: Program, stored: set[Slot], summed: set[Slot]) -> set[Slot]:
    """Over long rows, a few steps from arrays that are stored cost less than one more of those."""
    steps: dict[Slot, int] = defaultdict(int)
    size = max(math.prod(program.shape(slot)) for slot in summed)
    for op in (op for op in program.operations if op.name in ELEMENTWISE or op.name in VIEWS):
        out = op.outputs[0]
        own = sum(steps[slot] for slot in set(op.inputs)) + (op.name in ELEMENTWISE)
        if op.name in _CHEAP and math.prod(program.shape(out)) == size and own <= _FEW_STEPS:
            stored -= {out} - summed
        steps.update(dict.fromkeys(op.outputs, 0 if out in stored else own))
    return stored


def fenced(program: Program, *arguments: Array) -> list[Array]:
    """The program's results, with fences around the values that XLA should compute only once."""
    traced = [s for s, value in program.constants.items() if isinstance(value, jax.core.Tracer)]
    # An accelerator's compiler weighs recomputing against launching for itself.
    stored = _shared(program) if target.on_cpu() else set()
    stored &= program.downstream([*program.inputs, *traced])
    slots = {**program.constants, **dict(zip(program.inputs, arguments, strict=True))}
    long = target.on_cpu() and target.current().effort == target.Effort.ROWS
    for op in program.operations:
        operands = [slots[s] for s in op.inputs]
        results: list[Array]
        if long and is_sums(op) and len(op.params["dimensions"]) == 1:
            count = len(op.outputs)
            results = list(
                map(lax.add, folded(operands[:count], *op.params["dimensions"]), operands[count:])
            )
        else:
            results = op.bind(*operands)
        for slot, value in zip(op.outputs, results, strict=True):
            slots[slot] = lax.optimization_barrier(value) if slot in stored else value
    return [slots[slot] for slot in program.outputs]
