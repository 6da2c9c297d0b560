"""Keep XLA from computing the same array many times over.

XLA fuses cheap operations into each of their consumers, however many there are and however far
the result is broadcast. In a solver's step that repeats long chains of arithmetic dozens of
times. Fencing the shared values off, with XLA's `optimization_barrier`, makes the step several
times faster, and changes no result.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable

import jax
from jax import lax

from jaxlik._engine.arrays import Tree
from jaxlik._engine.compiler.program import ELEMENTWISE, VIEWS, Program, Slot
from jaxlik._engine.compiler.tracing import trace

_LAUNCH = 2048  # what compiling and starting one more loop is worth, in operations on numbers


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
    stored = set()
    for op in (op for op in reversed(program.operations) if op.outputs):
        out = op.outputs[0]
        size, loops = math.prod(program.shape(out)), readers[out]
        if op.name in VIEWS:
            view = (op.name, program.shape(out), op.params.get("start_indices"))
            loops = {
                (k, view, i): n for i, s in enumerate(op.outputs) for k, n in readers[s].items()
            }
        elif op.name not in ELEMENTWISE:
            # Joins and reductions compile to scalar loops, so their operands are kept out of them.
            loops = {out: 4 * max(math.prod(program.shape(s)) for s in op.inputs or [out])}
            if op.name in ("concatenate", "stack", "pad"):
                stored.add(out)
        elif (sum(loops.values()) - size) * depth[out] > size + _LAUNCH:
            stored.add(out)
            loops = {out: size}
        for slot in op.inputs:
            readers[slot].update(loops)
    return stored


def economical(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """`function`, with fences around the values that XLA should compute only once."""

    def call(*args: Tree) -> Tree:
        program, tree = trace(function, *args)
        traced = [s for s, value in program.constants.items() if isinstance(value, jax.core.Tracer)]
        stored = _shared(program) & program.downstream([*program.inputs, *traced])
        slots = {
            **program.constants,
            **dict(zip(program.inputs, jax.tree.leaves(args), strict=True)),
        }
        for op in program.operations:
            for slot, value in zip(
                op.outputs, op.bind(*(slots[s] for s in op.inputs)), strict=True
            ):
                slots[slot] = lax.optimization_barrier(value) if slot in stored else value
        return tree.unflatten(slots[slot] for slot in program.outputs)

    return call
