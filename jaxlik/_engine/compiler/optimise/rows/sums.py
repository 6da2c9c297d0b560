"""A node's sum over the rows, as a function of its sources that knows two derivatives."""

import functools
import itertools
import math
import operator
from collections.abc import Mapping, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlik._engine.arrays import Array, Tree
from jaxlik._engine.compiler.cache import target
from jaxlik._engine.compiler.optimise.rows.graph import (
    Factor,
    Node,
    Running,
    Source,
    Weights,
    swept,
)
from jaxlik._engine.compiler.program import Slot

K = TypeVar("K")

_WRITTEN_OUT = 13  # columns of all designs together, beyond which their sums are matrix products
# XLA's loop for many sums at once is vectorised only if LLVM first unrolls it, as it does for so
# many sums of so many terms.
_TOGETHER, _FOLD = 8, 8
_ONE_TRIANGLE = 32  # terms, up to which running sums are a single product
_LEAST_FOLDED = 48  # terms, below which one more loop costs more than it saves


def _totals(terms: Sequence[Array], axis: int = 0) -> list[Array]:
    """In one loop."""

    def add(left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
        return [a + b for a, b in zip(left, right, strict=True)]

    return list(lax.reduce(list(terms), [0.0] * len(terms), add, (axis,)))


def folded(terms: Sequence[Array], axis: int) -> list[Array]:
    """The sums along an axis, in loops that a CPU vectorises."""
    shape = terms[0].shape
    before, length, after = shape[:axis], shape[axis], shape[axis + 1 :]
    part = length // _FOLD
    if length < _LEAST_FOLDED:
        return _totals(terms, axis)
    shorter: list[Array] = []
    even = [lax.slice_in_dim(x, 0, _FOLD * part, axis=axis) for x in terms]
    for group in np.array_split(np.arange(len(terms)), math.ceil(len(terms) / _TOGETHER)):
        shorter += _totals([even[i].reshape(*before, _FOLD, -1) for i in group], axis)
    totals = folded([x.reshape(*before, part, *after) for x in shorter], axis)
    if length == _FOLD * part:
        return totals
    rest = [lax.slice_in_dim(x, _FOLD * part, length, axis=axis) for x in terms]
    return list(map(operator.add, totals, _totals(rest, axis)))


def _each_row(terms: Factor, rows: int) -> jax.Array:
    return jnp.broadcast_to(jnp.asarray(terms, float), rows)


def _columns(design: Array) -> list[Array]:
    columns = [design[:, j] for j in range(design.shape[1])]
    return list(map(lax.optimization_barrier, columns)) if target.on_cpu() else columns


def predictor(design: Array, coefficients: Array) -> Array:
    if len(coefficients) > _WRITTEN_OUT:
        return design @ coefficients
    columns = enumerate(_columns(design))
    return functools.reduce(operator.add, [coefficients[j] * column for j, column in columns])


class _Table:
    """Sums over the rows, each with the cells of a symmetric matrix that it is added to."""

    def __init__(self, rows: int, *, wide: bool) -> None:
        self.rows, self.wide = rows, wide
        self.terms: list[Array] = []
        self.products: list[Array] = []
        self.term_cells: list[list[tuple[int, int]]] = []
        self.product_cells: list[list[tuple[int, int]]] = []

    def add(
        self, weight: Factor, left: tuple[Array | None, Tree], right: tuple[Array | None, Tree]
    ) -> None:
        """A'WB, for two designs and the positions of their columns. The same twice is symmetric."""
        (a, down), (b, across), same = left, right, left is right
        weight = _each_row(weight, self.rows)

        def cells(i: int, j: int) -> list[tuple[int, int]]:
            both = [(down[i], across[j]), (across[j], down[i])]
            return both if not same or i < j else both[: i == j]

        if self.wide and (a is not None or b is not None):
            if a is None or b is None:
                product = weight @ next(x for x in (a, b) if x is not None)
            else:
                product = lax.dot_general(a, b * weight[:, None], (((0,), (0,)), ((), ())))
            self.products.append(product.ravel())
            for i, j in np.ndindex(len(down), len(across)):
                self.product_cells.append(cells(i, j))
            return
        for i, x in enumerate([None] if a is None else _columns(a)):
            weighted = weight if x is None else weight * x
            for j, y in list(enumerate([None] if b is None else _columns(b)))[i * same :]:
                self.terms.append(weighted if y is None else weighted * y)
                self.term_cells.append(cells(i, j))

    def matrix(self, size: int) -> jax.Array:
        totals = [jnp.stack(_totals(self.terms))] if self.terms else []
        numbers = jnp.concatenate([*totals, *self.products, np.zeros(1)])
        layers: list[np.ndarray] = []
        depth = np.zeros((size, size), int)
        for index, cells in enumerate(self.term_cells + self.product_cells):
            for cell in cells:
                if depth[cell] == len(layers):
                    layers.append(np.full((size, size), len(numbers) - 1, np.int32))
                layers[depth[cell]][cell] = index
                depth[cell] += 1
        taken = [numbers.at[layer].get(mode="promise_in_bounds") for layer in layers]
        return sum(taken[1:], taken[0])


def quadratic(point: Array, value: Array, gradient: Array, hessian: Array) -> Array:
    """`value`, which has these derivatives in `point`."""

    @jax.custom_jvp
    def slope(point: Array, gradient: Array, hessian: Array) -> Array:
        return gradient

    @jax.custom_jvp
    def height(point: Array, value: Array, gradient: Array, hessian: Array) -> Array:
        return value

    slope.defjvp(lambda x, dx: (slope(*x), x[2] @ dx[0]))
    height.defjvp(lambda x, dx: (height(*x), slope(x[0], *x[2:]) @ dx[0]))
    return height(point, value, gradient, hessian)


def _so_far(terms: jax.Array, reverse: bool) -> jax.Array:
    """Running sums along the last axis, for derivatives: one term that is not finite spoils all.

    On a CPU, products with a triangle of ones take a quarter of the time of XLA's own.
    """
    *outer, length = terms.shape
    if not target.on_cpu():
        return lax.cumsum(terms, len(outer), reverse=reverse)
    if length <= _ONE_TRIANGLE:
        return terms @ (np.tri(length) if reverse else np.tri(length).T)

    def padded(x: jax.Array, before: int, after: int) -> jax.Array:
        return lax.pad(x, 0.0, [(0, 0, 0)] * len(outer) + [(before, after, 0)])

    runs = _so_far(padded(terms, 0, -length % _FOLD).reshape(*outer, -1, _FOLD), reverse)
    totals = _so_far(runs[..., 0 if reverse else -1], reverse)
    others = padded(totals[..., 1:], 0, 1) if reverse else padded(totals[..., :-1], 1, 0)
    return (runs + others[..., None]).reshape(*outer, -1)[..., :length]


def running(rows: int, reverse: bool, node: Node) -> Node:
    source = Running(node, reverse) if node.moves else None
    return Node(lax.cumsum(_each_row(node.value, rows), reverse=reverse), source=source)


class _Slopes:
    """Each leaf's derivative in the arrays without rows, as some `Source`s that add up to it."""

    def __init__(self, rows: int) -> None:
        self.rows, self.known = rows, dict[Node, list[Source]]()

    def __call__(self, leaf: Node) -> list[Source]:
        if isinstance(leaf.source, Source):
            return [leaf.source]
        if leaf not in self.known:
            assert leaf.source is not None
            weights = swept(leaf.source.of).first.items()
            each = ((x, weight) for inner, weight in weights for x in self(inner))
            self.known[leaf] = [self._running(*x, leaf.source.reverse) for x in each]
        return self.known[leaf]

    def _running(self, source: Source, weight: Factor, reverse: bool) -> Source:
        weight, design = _each_row(weight, self.rows), source.design
        terms = weight[None] if design is None else weight * design.T
        return source._replace(design=_so_far(terms, reverse).T)


def _together(ours: dict[K, Factor], theirs: dict[K, Factor]) -> dict[K, Factor]:
    return ours | {key: ours[key] + x if key in ours else x for key, x in theirs.items()}


def _weights(node: Node, rows: int) -> Weights:
    """A running sum passes its weight on: each row gets that of all the sums that it is in."""
    found = swept(node)
    first = {leaf: x for leaf, x in found.first.items() if isinstance(leaf.source, Source)}
    second = found.second
    for leaf, weight in found.first.items():
        if isinstance(leaf.source, Running):
            passed = _so_far(_each_row(weight, rows), not leaf.source.reverse)
            inner = _weights(Node(passed, [(leaf.source.of, passed)]), rows)
            first, second = _together(first, inner.first), _together(second, inner.second)
    return Weights(first, second)


def summed(node: Node, rows: int, arrays: Mapping[Slot, Array]) -> Array:
    """`arrays` holds the sources, with the derivatives that they carry."""
    value = jnp.sum(jnp.broadcast_to(node.value, rows))
    if not node.moves:
        return value
    weights, slopes = _weights(node, rows), _Slopes(rows)
    sources = [x for leaf in weights.first for x in slopes(leaf)]
    slots = sorted({source.slot for source in sources})
    ends = np.cumsum([0, *(arrays[slot].size for slot in slots)]).tolist()

    @functools.cache
    def sides(leaf: Node) -> list[tuple[Array | None, Tree]]:
        return [(x.design, ends[slots.index(x.slot)] + x.elements) for x in slopes(leaf)]

    # The gradient is the last column of one table with the Hessian.
    columns = sum(len(x.elements) for x in sources if x.design is not None)
    table, size = _Table(rows, wide=columns > _WRITTEN_OUT), ends[-1]
    for leaf, weight in weights.first.items():
        table.add(weight, sides(leaf)[0], (None, [size]))
    for (a, b), weight in weights.second.items():
        pairs = itertools.combinations_with_replacement(sides(a), 2)
        for left, right in pairs if a is b else itertools.product(sides(a), sides(b)):
            table.add(weight, left, right)
    matrix = table.matrix(size + 1)
    point = jnp.concatenate([jnp.ravel(arrays[slot]) for slot in slots])
    return quadratic(point, value, matrix[:size, size], matrix[:size, :size])
