"""Replay a program on the names of elements, to learn what each is made from and which meet.

Every element that depends on the latent variables is a node. The variables are nodes 1 to q, and 0
stands for no dependence. An operation that only moves elements is run on the nodes themselves, so
its indices need no reading. The replay is JAX code, in which a `scan` stays a loop.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlik._engine.arrays import Array, Tree
from jaxlik._engine.compiler.optimise import lapack
from jaxlik._engine.compiler.optimise.rows.axis import keeps_elements_apart
from jaxlik._engine.compiler.program import (
    INDEXED,
    MOVES,
    Operation,
    Program,
    Slot,
    activity,
    is_float,
)
from jaxlik._engine.compiler.program.nesting import parted

_MOVES = MOVES | {"pad", "tile", "optimization_barrier"}
SUMS = frozenset({"add", "add_any", "sub", "neg", "convert_element_type", "select_n"})
ADDITIVE = _MOVES | INDEXED | SUMS | {"reduce_sum", "scatter-add"}  # in their float operands
_STRAIGHT = SUMS | {"abs", "clamp", "max", "min", "sign", "reduce_sum", "reduce_max", "reduce_min"}
# The operands that are no indices.
_TABLES = dict.fromkeys(("gather", "dynamic_slice"), range(1)) | {"dynamic_update_slice": range(2)}
_TABLES |= dict.fromkeys(("scatter", "scatter-add"), range(0, 3, 2))
_RUNNING = ("cumsum", "cummax", "cummin", "cumprod", "cumlogsumexp")
_MATRICES = ("cholesky", "eigh", "lu", "qr", "svd", "triangular_solve")
_CALLS = ("call", "checkpoint", "remat2")
_MOST_PRODUCTS = 50_000_000  # in a matrix product whose zeros are still looked for


class Known(NamedTuple):
    """Of one array. It may have `nodes`, or a `value` from the data alone, or zeros by design."""

    nodes: Array | None = None
    value: Array | None = None
    nonzero: Array | None = None

    @property
    def support(self) -> Array | None:
        return self.nonzero if self.value is None else jnp.asarray(self.value) != 0


class Pairs(NamedTuple):
    """Two arrays of nodes that broadcast: made from each other, or with a second derivative."""

    first: Array
    second: Array

    def of_one_rank(self) -> "Pairs":
        """So that they still broadcast once both have gained a first axis."""
        rank = max(map(jnp.ndim, self))
        return Pairs(*(x[(None,) * (rank - x.ndim)] for x in self))


Found: TypeAlias = list[tuple[Operation, bool, Pairs]]  # with whether the pairs meet


class Replay:
    """`labelling` makes no nodes: what is made from several elements takes their highest label.

    With `steps`, dependence is followed where no derivative goes, as through a comparison.
    """

    def __init__(self, count: Array | int, *, labelling: bool = False, steps: bool = False) -> None:
        self.count, self.labelling, self.steps = jnp.asarray(count, float), labelling, steps
        self.found: Found = []

    def _follows(self, kind: object) -> bool:
        return self.steps or is_float(kind)

    def run(self, program: Program, given: Sequence[Known]) -> dict[Slot, Known]:
        slots = {
            slot: Known() if isinstance(value, jax.Ref) else Known(value=value)
            for slot, value in program.constants.items()
        }
        slots.update(zip(program.inputs, given, strict=True))
        for op in program.operations:
            operands, kinds = [slots[s] for s in op.inputs], [program.types[s] for s in op.outputs]
            if all(x.value is not None for x in operands) and not _calls_back(op):
                results = [Known(value=x) for x in op.bind(*(x.value for x in operands))]
            elif not any(map(self._follows, kinds)):
                results = [Known()] * len(kinds)
            elif all(x.nodes is None for x in operands):
                results = [Known(nonzero=x) for x in _supports(op, program, operands)]
            else:
                nodes = zip(self._nodes(op, program, operands), kinds, strict=True)
                results = [
                    Known(jnp.broadcast_to(x, kind.shape)) if self._follows(kind) else Known()
                    for x, kind in nodes
                ]
            slots.update(zip(op.outputs, results, strict=True))
        return slots

    def meet(self, op: Operation, first: Array, second: Array) -> None:
        self.found.append((op, True, Pairs(first, second)))

    def _new(self, shape: tuple[int, ...]) -> jax.Array:
        nodes = self.count + 1 + jnp.arange(math.prod(shape), dtype=float).reshape(shape)
        self.count = self.count + nodes.size
        return nodes

    def _joined(self, op: Operation, parts: Sequence[Array], axes: Sequence[int] = ()) -> jax.Array:
        """A node for each element of some arrays that broadcast, with `axes` left at length 1."""
        shape = np.broadcast_shapes(*map(jnp.shape, parts))
        if len(parts) == 1 and all(shape[axis] == 1 for axis in axes):
            return jnp.asarray(parts[0])
        if self.labelling:
            highest = functools.reduce(jnp.maximum, parts)
            return jnp.max(highest, tuple(axes), keepdims=True, initial=0.0)
        nodes = self._new(tuple(1 if i in axes else size for i, size in enumerate(shape)))
        self.found += [(op, False, Pairs(nodes, part)) for part in parts]
        return nodes

    def _whole(self, op: Operation, parts: Sequence[Array], kept: int = 0) -> jax.Array:
        """One node for all of each array, or for each place along its `kept` first axes."""
        each = [self._joined(op, [x], range(kept, x.ndim)).reshape(x.shape[:kept]) for x in parts]
        return self._joined(op, each)

    def _nodes(self, op: Operation, program: Program, operands: list[Known]) -> list[Array]:
        moving, name = [x.nodes for x in operands if x.nodes is not None], op.name
        if name == "stop_gradient" or (name in activity.LEVEL and self.steps):
            return moving
        if name in activity.LEVEL:
            return [jnp.zeros(())]
        if name in _MOVES or name in INDEXED or name == "scatter-add":
            return self._moved(op, program, operands)
        if name == "scan":
            return self._scan(op, operands)
        if name in (*_CALLS, "cond", "custom_linear_solve"):
            return self._called(op, operands)
        if name == "dot_general":
            return [self._product(op, program, operands)]
        if keeps_elements_apart(op, program):
            return [self._pointwise(op, operands)]
        if name in _MATRICES:
            return self._of_matrices(op, program, operands)
        results: list[Array]
        if name.startswith("reduce_") and "axes" in op.params:
            results = [self._joined(op, moving, op.params["axes"]).squeeze(op.params["axes"])]
        elif name in _RUNNING:
            results = [self._running(op, moving[0])]
        elif name == "with_jvp":
            results = self._called(op, operands)
        else:
            results = [self._whole(op, moving)] * len(op.outputs)
        for nodes in () if name in (*_STRAIGHT, "cumsum") else results:
            self.meet(op, nodes, nodes)
        return results

    def _pointwise(self, op: Operation, operands: list[Known]) -> Array:
        parts = [x.nodes for x in operands if x.nodes is not None]
        if op.name == "select_n" and operands[0].value is not None:
            cases = [0.0 if x.nodes is None else x.nodes for x in operands[1:]]
            return lax.select_n(*jnp.broadcast_arrays(operands[0].value, *cases))
        nodes = self._joined(op, parts)
        if op.name == "mul" and len(parts) == 2:
            self.meet(op, *parts)
        elif op.name == "mul":
            support = next(x.support for x in operands if x.nodes is None)
            return nodes if support is None else jnp.where(support, nodes, 0.0)
        elif op.name == "div":
            if operands[1].nodes is not None:
                self.meet(op, nodes, operands[1].nodes)
        elif op.name not in _STRAIGHT:
            self.meet(op, nodes, nodes)
        return nodes

    def _moved(self, op: Operation, program: Program, operands: list[Known]) -> list[Array]:
        kinds = [program.types[slot] for slot in op.inputs]
        tables = _TABLES.get(op.name, range(len(kinds)))
        given = [x.nodes if i in tables else x.value for i, x in enumerate(operands)]
        arrays: list[Array] = [
            jnp.zeros(kind.shape, float if i in tables else kind.dtype) if x is None else x
            for i, (x, kind) in enumerate(zip(given, kinds, strict=True))
        ]
        if any(x is None and i not in tables for i, x in enumerate(given)):  # an unknown index
            if op.name != "gather":
                return [self._whole(op, [x.nodes for x in operands if x.nodes is not None])]
            numbers, index = op.params["dimension_numbers"], operands[1].nodes
            table = jnp.broadcast_to(
                self._joined(op, arrays[:1], numbers.start_index_map), kinds[0].shape
            )
            parts = [_picked(op, table, arrays[1])]
            if index is not None:
                each = self._joined(op, [index], [index.ndim - 1])[..., 0]
                parts.append(lax.expand_dims(each, numbers.offset_dims))
            return [self._joined(op, parts)]
        if op.name == "gather":
            return [_picked(op, *arrays)]
        if op.name != "scatter-add":
            return [jnp.nan_to_num(x) for x in op.bind(*arrays)]
        before, index, added = arrays
        size = math.prod(kinds[0].shape)
        pull = jax.vjp(lambda x: op.bind(before, index, x)[0], added)[1]
        place = pull(jnp.arange(1.0, size + 1).reshape(before.shape))[0]  # 0 for one dropped
        if self.labelling:
            highest = jnp.append(0.0, before).at[place.astype(int)].max(added)
            return [highest[1:].reshape(before.shape)]
        targets, nodes = jnp.where(place > 0, self.count + place, 0.0), self._new(before.shape)
        self.found += [(op, False, Pairs(nodes, before)), (op, False, Pairs(targets, added))]
        return [nodes]

    def _running(self, op: Operation, parts: Array) -> Array:
        axis, reverse = op.params["axis"], op.params["reverse"]
        if self.labelling:
            return lax.cummax(jnp.asarray(parts), axis, reverse)
        nodes = self._new(parts.shape)
        along = jnp.moveaxis(nodes, axis, 0)[:: -1 if reverse else 1]
        self.found += [(op, False, Pairs(nodes, parts)), (op, False, Pairs(along[1:], along[:-1]))]
        return nodes

    def _product(self, op: Operation, program: Program, operands: list[Known]) -> Array:
        """Both factors are given the axes (batch, left's own, right's own, summed)."""
        summed, batch = op.params["dimension_numbers"]

        def arranged(side: int, x: Array) -> jax.Array:
            own = [a for a in range(x.ndim) if a not in (*batch[side], *summed[side])]
            groups = (batch[side], own, summed[side])
            flat = jnp.transpose(x, [a for group in groups for a in group])
            sizes = [math.prod(x.shape[a] for a in group) for group in groups]
            return jnp.expand_dims(flat.reshape(sizes), 2 - side)

        shapes = [arranged(i, jnp.zeros(program.shape(s))).shape for i, s in enumerate(op.inputs)]
        full, parts = np.broadcast_shapes(*shapes), []
        for side, known in enumerate(operands):
            if known.nodes is not None:
                nodes, support = arranged(side, known.nodes), operands[1 - side].support
                if support is not None and math.prod(full) <= _MOST_PRODUCTS:
                    nodes = jnp.where(arranged(1 - side, support), nodes, 0.0)
                parts.append(nodes)
        if len(parts) == 2:
            self.meet(op, *parts)
        nodes = self._joined(op, [self._joined(op, [x], [3]) for x in parts])
        return jnp.broadcast_to(nodes, (*full[:3], 1)).reshape(program.shape(op.outputs[0]))

    def _of_matrices(self, op: Operation, program: Program, operands: list[Known]) -> list[Array]:
        if op.name == "triangular_solve" and operands[0].nodes is None:
            sides = [x.nodes for x in operands if x.nodes is not None]
            return [self._joined(op, sides, [sides[0].ndim - 1 - op.params["left_side"]])]
        stack = len(program.shape(op.inputs[0])) - 2
        nodes = self._whole(op, [x.nodes for x in operands if x.nodes is not None], stack)
        self.meet(op, nodes, nodes)
        ranks = [len(program.shape(slot)) for slot in op.outputs]
        return [jnp.expand_dims(nodes, range(stack, rank)) for rank in ranks]

    def _results(self, body: Program, given: Sequence[Known]) -> list[Known]:
        slots = self.run(body, given)
        return [slots[slot] for slot in body.outputs]

    def _called(self, op: Operation, operands: list[Known]) -> list[Array]:
        own, more = parted(op.params, operands, len(op.bodies))
        if op.name == "custom_linear_solve":
            solve, places = lapack.solving(op)
            if any(x.nodes is not None for x in own[: sum(op.params["const_lengths"])]):
                whole = self._whole(op, [x.nodes for x in own if x.nodes is not None])
                self.meet(op, whole, whole)
                return [whole] * len(op.outputs)
            results = [self._results(solve, [own[i] for i in places])]
        elif op.name == "cond":
            results = [
                self._results(*x) for x in zip(op.bodies, (own[1:] + m for m in more), strict=True)
            ]
        else:
            results = [self._results(op.bodies[0], own + more[0])]
        return [
            self._joined(op, [x.nodes for x in column if x.nodes is not None] or [jnp.zeros(())])
            for column in zip(*results, strict=True)
        ]

    def _scan(self, op: Operation, operands: list[Known]) -> list[Array]:
        body, first, count = op.bodies[0], op.params["num_consts"], op.params["num_carry"]
        own, (more,) = parted(op.params, operands, 1)
        places = range(first, first + count)
        inner = Replay(0, labelling=self.labelling, steps=self.steps)
        moving = {i for i, x in enumerate(own + more) if x.nodes is not None}
        unknown = {i for i, x in enumerate(own + more) if x.value is None}
        for marked in (moving, unknown):
            for _ in places:
                reached = body.downstream(body.inputs[i] for i in marked)
                marked.update(i for i in places if body.outputs[i - first] in reached)
        unknown.update(places if _calls_back(op) else ())

        def carried(place: int, x: Known) -> Known:
            kind = body.types[body.inputs[place]]
            if place in moving and self._follows(kind):
                return Known(jnp.zeros(kind.shape) + (0.0 if x.nodes is None else x.nodes))
            return Known() if place in unknown else Known(value=jnp.asarray(x.value, kind.dtype))

        def step(carry: Tree, row: list[Known]) -> Tree:
            (inner.count, state), inner.found = carry, []
            results = inner._results(body, [*own[:first], *state, *row, *more])
            rows = [x.nodes for x in results[count:]]
            pairs = [pairs.of_one_rank() for *_, pairs in inner.found]
            return (inner.count, list(map(carried, places, results))), (rows, pairs)

        options = {key: op.params[key] for key in ("length", "reverse")}
        start = (self.count, list(map(carried, places, own[first:])))
        (self.count, state), (rows, pairs) = lax.scan(step, start, own[first + count :], **options)
        self.found += [(o, meets, x) for (o, meets, _), x in zip(inner.found, pairs, strict=True)]
        return [jnp.zeros(()) if x is None else x for x in [*(x.nodes for x in state), *rows]]


def _picked(op: Operation, nodes: Array, indices: Array) -> jax.Array:
    return lax.gather_p.bind(nodes, indices, **{**op.params, "fill_value": 0.0})


def _calls_back(op: Operation) -> bool:
    inside = (o for body in op.bodies for o in body.walk())
    return any(o.effectful or o.name.endswith("callback") for o in (op, *inside))


def _supports(op: Operation, program: Program, operands: list[Known]) -> list[Array | None]:
    """For a function of the parameters: where its results may differ from 0, if not everywhere."""
    kinds, nothing = [program.types[slot] for slot in op.inputs], [None] * len(op.outputs)
    if any(x.value is None and not is_float(k) for x, k in zip(operands, kinds, strict=True)):
        return list(nothing)
    keeps_zero = op.name in ("div", "neg", "sqrt", "square", "abs")
    linear = op.name in (*ADDITIVE, "mul", "dot_general")
    if not (keeps_zero or linear) or all(x.support is None for x in operands):
        return list(nothing)
    if keeps_zero:
        support, shape = operands[0].support, program.shape(op.outputs[0])
        return [None if support is None else jnp.broadcast_to(support, shape)]
    counts: list[Tree] = [
        jnp.ones(kind.shape, kind.dtype) * (True if x.support is None else x.support)
        if is_float(kind)
        else x.value
        for x, kind in zip(operands, kinds, strict=True)
    ]
    results = [jnp.add(*counts)] if op.name == "sub" else op.bind(*counts)
    return [x != 0 for x in results]
