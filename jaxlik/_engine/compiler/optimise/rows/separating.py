"""Replay a program with each array of rows taken apart into the nodes of one row.

Each sum over the rows then gets its gradient and Hessian from `sums`, and JAX differentiates only
what is left, which has no rows.
"""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlik._engine.arrays import Array, Coordinates, Tree
from jaxlik._engine.compiler.optimise.rows import partials, sums
from jaxlik._engine.compiler.optimise.rows.axis import REDUCTIONS, Rows
from jaxlik._engine.compiler.optimise.rows.graph import Node, Source
from jaxlik._engine.compiler.optimise.rows.plan import Part, Plan, part_of, planned
from jaxlik._engine.compiler.program import Operation, Slot
from jaxlik._engine.compiler.program.tracing import CUSTOM_CALLS, Reading, trace

Grid: TypeAlias = np.ndarray  # of nodes, in the shape of an array but with 1 for its rows

_READING = Reading(rules=True, bodies=True)


def _grid(function: Callable[..., Node], *grids: np.ndarray) -> Grid:
    return np.asarray(np.frompyfunc(function, len(grids), 1)(*grids), object)


def _primitive(name: str) -> Operation:
    return Operation(name, {}, lambda *x: [getattr(lax, name)(*x)], [], [])


def _is_zero(value: Array) -> bool:
    return not isinstance(value, jax.Array) and np.ndim(value) == 0 and bool(value == 0)


def _moved(op: Operation, grids: list[Grid], rows: Rows) -> list[Grid]:
    params, grid, shape = op.params, grids[0], rows.within(op.outputs[0])
    if op.name == "broadcast_in_dim":
        sizes = dict(zip(params["broadcast_dimensions"], grid.shape, strict=True))
        return [np.broadcast_to(grid.reshape([sizes.get(i, 1) for i in range(len(shape))]), shape)]
    if op.name == "slice":
        steps = params["strides"] or [1] * grid.ndim
        return [grid[tuple(map(slice, params["start_indices"], params["limit_indices"], steps))]]
    if op.name == "transpose":
        return [grid.transpose(params["permutation"])]
    if op.name == "rev":
        return [np.flip(grid, params["dimensions"])]
    if op.name == "concatenate":
        return [np.concatenate(grids, params["dimension"])]
    if op.name == "stack":
        return [np.stack(grids, params["axis"])]
    if op.name == "split":
        return np.split(grid, np.cumsum(params["sizes"])[:-1], params["axis"])
    if op.name == "unstack":
        return list(np.moveaxis(grid, params["axis"], 0))
    return [grid.reshape(shape)]


class _Replay:
    """A slot is held as an array or as a grid, and turned into the other when that is wanted."""

    def __init__(self, plan: Plan, arrays: dict[Slot, Array], grids: dict[Slot, Grid]) -> None:
        self.rows, self.program, self.moving = plan.rows, plan.rows.program, plan.moving
        self.arrays, self.grids = self.program.constants | arrays, grids
        self.sources = self.program.sources()
        for op, part in zip(self.program.operations, plan.parts, strict=True):
            if part is None:
                results = op.bind(*map(self.array, op.inputs))
                self.arrays.update(zip(op.outputs, results, strict=True))
            elif part in (Part.TOTAL, Part.PRODUCT) and self.rows.axis(op.outputs[0]) is None:
                self.arrays[op.outputs[0]] = self._total(self._grids(op, part)[0])
            else:
                self.grids.update(zip(op.outputs, self._grids(op, part), strict=True))

    def still(self, slot: Slot) -> Array:
        """The array, carrying no derivative."""
        value = self.array(slot)
        return lax.stop_gradient(value) if isinstance(value, jax.core.Tracer) else value

    def array(self, slot: Slot) -> Array:
        if slot not in self.arrays:
            axis, grid = self.rows.axis(slot), self.grids[slot]
            if axis is None:
                whole = jnp.stack([node.value for node in grid.flat]).reshape(grid.shape)
            else:
                whole = jnp.stack([jnp.broadcast_to(x.value, self.rows.length) for x in grid.flat])
                whole = jnp.moveaxis(whole.reshape(*np.delete(grid.shape, axis), -1), -1, axis)
            self.arrays[slot] = whole
        return self.arrays[slot]

    def _row(self, array: Array, axis: int | None, index: Sequence[int | slice]) -> Array:
        if not index:
            return array
        return array[tuple(slice(None) if i == axis else at for i, at in enumerate(index))]

    def _follow(self, slot: Slot) -> None:
        """Back through a function of one parameter, so that σ² and log σ make one source, σ."""
        op = self.sources.get(slot)
        part = op and part_of(op, self.rows)
        if op and not self.rows.touches(op):
            single = len(self.moving.intersection(op.inputs)) == 1
            if part == Part.MOVE or (part == Part.POINTWISE and single):
                self.grids.update(zip(op.outputs, self._grids(op, part), strict=True))

    def grid(self, slot: Slot) -> Grid:
        if slot not in self.grids and slot in self.moving:
            self._follow(slot)
        if slot not in self.grids:
            array, axis = self.still(slot), self.rows.axis(slot)
            self.grids[slot] = grid = np.empty(self.rows.within(slot), object)
            for flat, index in enumerate(np.ndindex(grid.shape)):
                source = Source(slot, np.array([flat])) if slot in self.moving else None
                grid[index] = Node(self._row(array, axis, index), source=source)
        return self.grids[slot]

    def _grids(self, op: Operation, part: Part) -> list[Grid]:
        if part == Part.PREDICTOR:
            return [self._looked_up(op) if op.name == "gather" else self._predicted(op)]
        grids = list(map(self.grid, op.inputs))
        if part == Part.MOVE:
            return [np.asarray(grid, object) for grid in _moved(op, grids, self.rows)]
        moves = op.outputs[0] in self.moving
        if part == Part.POINTWISE:
            return [self._pointwise(op, grids, moves)]
        if part == Part.RUNNING:
            running = functools.partial(sums.running, self.rows.length, op.params["reverse"])
            return [_grid(running, grids[0])]
        if part == Part.PRODUCT:
            return [self._product(op, grids[0], grids[1], moves)]
        return [self._folded(REDUCTIONS[op.name], grids[0], op.params["axes"], moves)]

    def _pointwise(self, op: Operation, grids: list[Grid], moves: bool) -> Grid:
        if moves and op.name in partials.BY_HAND:
            return _grid(functools.partial(partials.by_hand, op), *grids)
        if not moves and op.name not in CUSTOM_CALLS:
            return _grid(lambda *x: Node(partials.bound(op, [node.value for node in x])), *grids)
        moving = [i for i, grid in enumerate(grids) if moves and any(x.moves for x in grid.flat)]

        def node(*nodes: Node) -> Node:
            operands, (value, *rest) = nodes[: len(grids)], nodes[len(grids) :]
            known = [None if _is_zero(x.value) else x.value for x in rest]
            slopes = [known[moving.index(i)] if i in moving else None for i in range(len(grids))]
            pairs = zip(partials.pairs(moving), known[len(moving) :], strict=True)
            return partials.node_of(value.value, operands, slopes, [(*ij, b) for ij, b in pairs])

        return _grid(node, *grids, *self._by_rule(op, grids, moving))

    def _by_rule(self, op: Operation, grids: list[Grid], moving: list[int]) -> list[Grid]:
        """A function with its own rule takes whole arrays, so its derivatives are taken apart."""
        number = jax.ShapeDtypeStruct((), np.float64)  # what a step of a fold takes
        types = self.program.type_of(op.inputs) or [number] * len(grids)
        program = trace(functools.partial(partials.by_rule, op.bind, moving), *types)[0]
        rows = Rows(self.rows.length, program)
        parts = [part_of(o, rows) for o in program.operations]
        given = dict(zip(program.inputs, grids, strict=True))
        inner = _Replay(Plan(rows, parts, set()), {}, given)
        return list(map(inner.grid, program.outputs))

    def _folded(self, name: str, grid: Grid, axes: Sequence[int], moves: bool) -> Grid:
        op = _primitive(name)

        def pair(*nodes: Node) -> Node:
            return self._pointwise(op, [np.asarray(x, object) for x in nodes], moves).item()

        layers = np.moveaxis(grid, axes, range(len(axes)))
        layers = layers.reshape(-1, *layers.shape[len(axes) :])
        return np.asarray(functools.reduce(functools.partial(_grid, pair), layers), object)

    def _product(self, op: Operation, left: Grid, right: Grid, moves: bool) -> Grid:
        """The factors get the axes (summed, batch, left's own, right's own)."""
        summed, batch = op.params["dimension_numbers"]
        shared = len(summed[0]) + len(batch[0])
        a, b = (
            np.moveaxis(grid, [*summed[i], *batch[i]], range(shared))
            for i, grid in enumerate((left, right))
        )
        factors = (
            a.reshape(a.shape + (1,) * (b.ndim - shared)),
            b.reshape(b.shape[:shared] + (1,) * (a.ndim - shared) + b.shape[shared:]),
        )
        dtype = self.program.types[op.outputs[0]].dtype
        mul = Operation(
            "mul", {}, lambda *x: [lax.mul(*(jnp.asarray(v, dtype) for v in x))], [], []
        )
        return self._folded(
            "add", self._pointwise(mul, [*factors], moves), range(len(summed[0])), moves
        )

    def _total(self, grid: Grid) -> Array:
        totals = [sums.summed(node, self.rows.length, self.arrays) for node in grid.flat]
        return jnp.stack(totals).reshape(grid.shape) if grid.ndim else totals[0]

    def _predicted(self, op: Operation) -> Grid:
        """The data times coefficients."""
        side = [slot in self.moving for slot in op.inputs].index(True)
        slot, data = op.inputs[side], op.inputs[1 - side]
        summed = op.params["dimension_numbers"][0]
        beta, x = jnp.ravel(self.still(slot)), jnp.asarray(self.still(data), float)
        places = np.arange(beta.size).reshape(self.program.shape(slot))
        places = np.moveaxis(places, summed[side], range(-len(summed[side]), 0))
        places = places.reshape(*places.shape[: places.ndim - len(summed[side])], -1)
        x = jnp.moveaxis(x, summed[1 - side], range(-len(summed[side]), 0))
        x = x.reshape(*x.shape[: x.ndim - len(summed[side])], places.shape[-1])
        grid = np.empty(self.rows.within(op.outputs[0]), object)
        axis = x.shape.index(self.rows.length)
        own = places.ndim - 1
        for index in np.ndindex(grid.shape):
            cut = len(index) - own if side else own
            of_data, of_beta = (index[:cut], index[cut:]) if side else (index[cut:], index[:cut])
            design, elements = self._row(x, axis, of_data), places[of_beta]
            whole = np.array_equal(elements, np.arange(beta.size))
            value = sums.predictor(design, beta if whole else beta[elements])
            grid[index] = Node(value, source=Source(slot, elements, design))
        return grid

    def _looked_up(self, op: Operation) -> Grid:
        """Coefficients picked by an index in the data: the design has a 1 for each."""
        table, indices = map(self.still, op.inputs)
        values, axis = op.bind(table, indices)[0], self.rows.axis(op.outputs[0])
        elements = np.arange(table.size)
        places, params = elements.reshape(table.shape) * 1.0, {**op.params, "fill_value": -1.0}
        picked = lax.gather_p.bind(places, indices, **params)
        grid = np.empty(self.rows.within(op.outputs[0]), object)
        for index in np.ndindex(grid.shape):
            design = (self._row(picked, axis, index)[:, None] == elements) * 1.0
            source = Source(op.inputs[0], elements, design)
            grid[index] = Node(self._row(values, axis, index), source=source)
        return grid


def plan_for(function: Callable[..., Array], *args: Tree) -> Plan | None:
    return planned(trace(function, *args, reading=_READING)[0])


def separated(
    function: Callable[[Coordinates], Array], z: Coordinates
) -> Callable[[Coordinates], Array]:
    """`function`, with the same value and first two derivatives at less cost if it sums rows."""
    plan = plan_for(function, z)
    if plan is None:
        return function
    program = plan.rows.program

    def replayed(point: Coordinates) -> Array:
        try:
            return _Replay(plan, {program.inputs[0]: point}, {}).array(program.outputs[0])
        except Exception as error:  # a form that the plan did not foresee need not cost the fit
            text = f"This Hessian is taken the slow way, with the same results: {error!r}"
            warnings.warn(text, RuntimeWarning, stacklevel=1)
            return function(point)

    return replayed
