"""Give LAPACK one matrix at a time.

Given a stack, jaxlib shares it out on the thread pool that it is itself running in, and waits.
As many such calls at once as the pool has threads wait for ever. Differentiating and batching
both make stacks, so this pass comes last, on the whole of a kernel.
"""

import math
from collections.abc import Callable

import jax
from jax import lax

from jaxlik._engine.arrays import Array, Tree
from jaxlik._engine.compiler.program import Bind, Operation, Program
from jaxlik._engine.compiler.program.nesting import rebuilt, rewritten
from jaxlik._engine.compiler.program.tracing import Jaxpr, Reading, equations, read

# Each routine, with the axes that its first operand has when it is not a stack.
_ROUTINES = dict.fromkeys(
    {"cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"}
    | {"ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal"},
    2,
) | {"tridiagonal_solve": 1}


def stack_sizes(closed: Jaxpr) -> list[int]:
    """For each LAPACK call in a jaxpr, how many matrices it is given."""
    return [
        math.prod(equation.invars[0].aval.shape[: -_ROUTINES[equation.primitive.name]])
        for equation in equations(closed)
        if equation.primitive.name in _ROUTINES
    ]


def _in_turn(bind: Bind, stack: tuple[int, ...]) -> Bind:
    # A caller's own vmap around `jaxlik.solve` must not stack the matrices again.
    one = jax.custom_batching.sequential_vmap(lambda *operands: bind(*operands))

    def each(*operands: Array) -> list[Array]:
        if not stack:
            return one(*operands)
        rows = [x.reshape(math.prod(stack), *x.shape[len(stack) :]) for x in operands]
        return [x.reshape(*stack, *x.shape[1:]) for x in lax.map(lambda row: one(*row), rows)]

    return each


def solving(op: Operation) -> tuple[Program, list[int]]:
    """All of a `custom_linear_solve` that matters after derivatives, and its operands' places."""
    sizes = op.params["const_lengths"]
    first = sizes.matvec + sizes.vecmat
    positions = [*range(first, first + sizes.solve), *range(sum(sizes), len(op.inputs))]
    return op.bodies[2 if len(op.bodies) == 4 else 1], positions


def _unstacked(op: Operation, program: Program) -> Operation:
    if op.name == "custom_linear_solve":
        solve, positions = solving(op)
        inputs = [op.inputs[i] for i in positions]
        return rebuilt(op._replace(name="call", params={}, inputs=inputs), [solve])
    if op.name in _ROUTINES:
        stack = program.shape(op.inputs[0])[: -_ROUTINES[op.name]]
        return op._replace(bind=_in_turn(op.bind, stack))
    return op


def unstacked(wanted: bool, closed: Jaxpr, least: int) -> tuple[Callable[..., Tree] | None, bool]:
    """As a kernel's `last_pass`: if `wanted`, each stack of matrices is taken in a loop."""
    stacks = stack_sizes(closed)
    if not wanted or max(stacks, default=0) < least:
        return None, bool(stacks)
    program = rewritten(read(closed, Reading(bodies=True))[0].pruned(), _unstacked)
    return (lambda *arguments: program(*arguments)), True
