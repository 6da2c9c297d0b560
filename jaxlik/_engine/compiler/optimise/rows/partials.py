"""The first and second partial derivatives of one pointwise operation."""

import functools
import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp

from jaxlik._engine.arrays import Array
from jaxlik._engine.compiler.optimise.rows.graph import Factor, Node
from jaxlik._engine.compiler.program import Bind, Operation

_SIGNS = {"add": (1, 1), "add_any": (1, 1), "sub": (1, -1), "neg": (-1,)}
_SIGNS |= {"convert_element_type": (1,), "copy": (1,)}
BY_HAND = frozenset({*_SIGNS, "mul", "div", "select_n"})


def node_of(
    value: Array,
    operands: Sequence[Node],
    slopes: Sequence[Factor | None],
    bends: Sequence[tuple[int, int, Factor | None]] = (),
) -> Node:
    """Leaving out the operands that do not move, and the derivatives that are None."""
    kept = [i for i, x in enumerate(operands) if x.moves and slopes[i] is not None]
    return Node(
        value,
        [(operands[i], s) for i, s in enumerate(slopes) if s is not None and i in kept],
        [
            (kept.index(i), kept.index(j), b)
            for i, j, b in bends
            if b is not None and {i, j} <= {*kept}
        ],
    )


def bound(op: Operation, values: Sequence[Array]) -> Array:
    """A primitive on values of which only some may have rows."""
    shape = max(map(jnp.shape, values))
    return op.bind(*(x if jnp.shape(x) == shape else jnp.broadcast_to(x, shape) for x in values))[0]


def by_hand(op: Operation, *operands: Node) -> Node:
    """For the commonest operations, with no multiplication by 1 and a single division."""
    values = [x.value for x in operands]
    value = bound(op, values)
    if op.name in _SIGNS:
        return node_of(value, operands, _SIGNS[op.name])
    if op.name == "mul":
        return node_of(value, operands, values[::-1], [(0, 1, 1)])
    if op.name == "div":
        inverse = 1 / jnp.asarray(values[1])
        slope = -value * inverse
        bends = [(0, 1, -inverse * inverse), (1, 1, -2 * slope * inverse)]
        return node_of(value, operands, [inverse, slope], bends)
    chosen = [jnp.asarray(values[0]) == i for i in range(len(values) - 1)]
    return node_of(value, operands, [None, *chosen])


def pairs(moving: Sequence[int]) -> list[tuple[int, int]]:
    return list(itertools.combinations_with_replacement(moving, 2))


def by_rule(bind: Bind, moving: Sequence[int], *operands: Array) -> list[Array]:
    """The value, the slope in each `moving` operand, and the bend in each of their `pairs`."""

    def slope(function: Bind, i: int, *values: Array) -> list[Array]:
        def along(x: Array) -> list[Array]:
            return function(*values[:i], x, *values[i + 1 :])

        return jax.jvp(along, (values[i],), (jnp.ones_like(values[i]),))[1]

    slopes = {i: functools.partial(slope, bind, i) for i in moving}
    bends = [functools.partial(slope, slopes[i], j) for i, j in pairs(moving)]
    functions: list[Bind] = [bind, *slopes.values(), *bends]
    return [function(*operands)[0] for function in functions]
