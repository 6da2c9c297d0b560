"""Make one operation of each run of pointwise ones that reads a single moving array.

Such a run is the log density of a row in its linear predictor, say. Its derivatives of every order
are then worked out once for each row, and every direction costs one multiplication.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp

from jaxlik._engine.arrays import Array, Tree
from jaxlik._engine.compiler.latent.elements import SUMS
from jaxlik._engine.compiler.nesting import is_float
from jaxlik._engine.compiler.program import Operation, Program, Slot
from jaxlik._engine.compiler.rows.axis import keeps_elements_apart

_PLAIN = SUMS | {"div", "integer_pow", "mul", "square"}  # JAX's own rules do as well for these


def _curve(function: Callable[..., Array]) -> Callable[..., Array]:
    """`function`, which is pointwise, with a rule in its first argument at every order."""
    plain = jax.jit(function)
    curve = jax.custom_jvp(lambda *operands: plain(*operands))

    def slope(x: Array, *data: Array) -> Array:
        return jax.jvp(lambda x: plain(x, *data), (x,), (jnp.ones_like(x),))[1]

    steeper = functools.cache(lambda: _curve(slope))

    def rule(primals: Tree, tangents: Tree) -> Tree:
        return curve(*primals), steeper()(*primals) * tangents[0]

    curve.defjvp(rule, symbolic_zeros=True)
    return curve


def _joined(program: Program, run: list[Operation], root: Slot, slot: Slot) -> list[Operation]:
    """The operation that makes `slot` from `root`, if that is worth one."""
    part = program._replace(operations=run, outputs=[slot], constants={}).pruned()
    if all(op.name in _PLAIN for op in part.operations):
        return []
    read = dict.fromkeys(s for op in part.operations for s in op.inputs)
    part = part._replace(inputs=[root, *(s for s in read if s != root and s not in part.sources())])
    curve = _curve(lambda *operands: part(*operands)[0])
    return [Operation("better_curve", {}, lambda *x: [curve(*x)], part.inputs, [slot])]


def with_curves(program: Program, parameters: Sequence[Slot], latent: Sequence[Slot]) -> Program:
    late, joined = program.downstream([*parameters, *latent]), program.downstream(latent)
    roots, runs, wanted = dict[Slot, Slot](), dict[Slot, list[Operation]](), set(program.outputs)
    for op in program.operations:
        own = {roots.get(slot, slot) for slot in late.intersection(op.inputs)}
        single = len(own) == 1 == len(op.outputs) and not op.effectful
        if single and own <= joined and keeps_elements_apart(op, program):
            (root,) = own
            if program.shape(root) == program.shape(op.outputs[0]) and is_float(program.types[root]):
                roots[op.outputs[0]] = root
                runs.setdefault(root, []).append(op)
                continue
        wanted.update(op.inputs)
    operations = []
    for op in program.operations:
        slot = op.outputs[0] if op.outputs else -1
        ends = slot in roots and slot in wanted and is_float(program.types[slot])
        operations += (ends and _joined(program, runs[roots[slot]], roots[slot], slot)) or [op]
    return program._replace(operations=operations).pruned()
