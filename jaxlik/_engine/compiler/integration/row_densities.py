"""Make one operation of each run of pointwise ones that reads a single array of the variables.

Such a run is the log density of a row in its linear predictor and a dispersion, say. Its partial
derivatives are then worked out once for each row, and every direction costs one multiplication.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp

from jaxlik._engine.arrays import Array, Tree
from jaxlik._engine.compiler.derivatives import guards
from jaxlik._engine.compiler.integration.elements import SUMS
from jaxlik._engine.compiler.optimise.rows.axis import keeps_elements_apart
from jaxlik._engine.compiler.program import Operation, Program, Slot, is_float
from jaxlik._engine.compiler.program.tracing import Reading, trace

_PLAIN = SUMS | {"div", "integer_pow", "mul", "square"}  # JAX's own rules do as well for these
_MOST_OPERANDS = 3  # that carry a derivative: their partial derivatives grow as its fourth power


def _differentiable(
    function: Callable[..., Array], types: Sequence[jax.ShapeDtypeStruct]
) -> Callable[..., Array]:
    """`function`, which is pointwise, with a rule at every order."""

    @functools.cache
    def plain(order: tuple[int, ...]) -> Callable[..., Array]:
        """The derivative in the operands at these places."""

        def slope(*operands: Array) -> Array:
            lower, i = plain(order[:-1]), order[-1]

            def along(x: Array) -> Array:
                return lower(*operands[:i], x, *operands[i + 1 :])

            return jax.jvp(along, (operands[i],), (jnp.ones_like(operands[i]),))[1]

        # As a program, its repeated operations are merged before the next order multiplies them.
        program = trace(slope if order else function, *types, reading=Reading(rules=True))[0]
        return jax.jit(lambda *operands: program(*operands)[0])

    @functools.cache
    def ruled(order: tuple[int, ...]) -> Callable[..., Array]:
        def rule(primals: Tree, tangents: Tree) -> Tree:
            parts = [
                ruled(tuple(sorted((*order, i))))(*primals) * tangent
                for i, tangent in enumerate(tangents)
                if is_float(tangent)
                and not isinstance(tangent, jax.custom_derivatives.SymbolicZero)
            ]
            return density(*primals), functools.reduce(jnp.add, parts)

        density = jax.custom_jvp(lambda *operands: plain(order)(*operands))
        density.defjvp(rule, symbolic_zeros=True)
        return density

    return ruled(())


def _operation(part: Program, moving: set[Slot], guarded: bool) -> Operation:
    """The operation for a program with one result, and with its inputs still to be found."""
    read = dict.fromkeys(slot for op in part.operations for slot in op.inputs)
    inputs = sorted(
        read.keys() - part.sources().keys(), key=lambda slot: (slot not in moving, slot)
    )
    part, count = part._replace(inputs=inputs), len(moving.intersection(inputs))

    def function(*operands: Array) -> Array:
        def of_moving(first: Sequence[Array]) -> Array:
            return part(*first, *operands[count:])[0]

        return (guards.guarded(of_moving) if guarded else of_moving)(operands[:count])

    density = _differentiable(function, part.type_of(inputs))
    return Operation("better_row_density", {}, lambda *x: [density(*x)], inputs, part.outputs)


def joined(
    program: Program, parameters: Sequence[Slot], latent: Sequence[Slot], guarded: bool
) -> Program:
    late, varying = program.downstream([*parameters, *latent]), program.downstream(latent)
    roots, runs, wanted = dict[Slot, Slot](), dict[Slot, list[Operation]](), set(program.outputs)
    bent, others = set[Slot](), dict[Slot, set[Slot]]()  # by root, the parameters that a run reads
    for op in program.operations:
        own = {roots.get(s, s) for s in varying.intersection(op.inputs)}
        slot = [*op.outputs, -1][0]
        if (
            len(own) == 1 == len(op.outputs)
            and not op.effectful
            and keeps_elements_apart(op, program)
        ):
            (root,), bends = own, op.name not in _PLAIN or not bent.isdisjoint(op.inputs)
            more = {s for s in late.intersection(op.inputs) - varying if is_float(program.types[s])}
            # What a parameter adds to or scales before any bend is part of the predictor.
            welcome = (
                bends
                and op.name not in SUMS
                and len(more | others.get(root, more)) < _MOST_OPERANDS
            )
            fits = program.shape(root) == program.shape(slot) and is_float(program.types[root])
            if fits and (welcome or not more):
                roots[slot] = root
                runs.setdefault(root, []).append(op)
                others.setdefault(root, set()).update(more)
                bent.update([slot] * bends)
                continue
        wanted.update(op.inputs)

    ends, moving = bent & wanted, {slot for slot in late if is_float(program.types[slot])}

    def change(op: Operation) -> Operation:
        if not op.outputs or op.outputs[0] not in ends or op.outputs[0] not in moving:
            return op
        part = program._replace(
            operations=runs[roots[op.outputs[0]]], outputs=op.outputs, constants={}
        )
        return _operation(part.pruned(), moving, guarded)

    return program._replace(operations=list(map(change, program.operations))).pruned()
