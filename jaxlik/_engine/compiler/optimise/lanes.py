"""Vectorise a function over a block of replicates with the replicate axis innermost.

`jax.vmap` moves the mapped axis to the front whenever shapes differ, which leaves a model's few
cells as the inner loop and defeats SIMD. Replaying the traced operations with the axis kept last
is about twice as fast on a CPU, and asks nothing of whoever wrote the function.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxlik._engine.arrays import Array, Tree
from jaxlik._engine.compiler.optimise import batching, lapack
from jaxlik._engine.compiler.program import ELEMENTWISE, MOVES, Operation, Program, Slot, Slots
from jaxlik._engine.compiler.program.tracing import Reading, trace

LONG = 48  # rows, from which they make a better inner loop than the replicates do
_FEW = 8  # operations in a branch that cost less to run than to skip


class _Value(NamedTuple):
    array: Array
    laned: bool


def _laned(program: Program, arguments: Sequence[_Value]) -> set[Slot]:
    return program.downstream(itertools.compress(program.inputs, [x.laned for x in arguments]))


class Block(NamedTuple):
    """`live` marks the lanes whose results will be used. The others hold no loop or branch open."""

    width: int
    rows: int
    quickened: Callable[[Program], Program]  # the later passes, for the body of a loop or branch
    tuned: Callable[[Callable[..., Tree]], Callable[..., Tree]]
    live: Array | bool = True

    def axis(self, program: Program, slot: Slot, laned: set[Slot]) -> int | None:
        """Where the lanes are."""
        if slot not in laned:
            return None
        return 0 if self.rows >= LONG and self.rows in program.shape(slot) else -1

    def wide(self, value: _Value) -> Array:
        if value.laned:
            return value.array
        shape = jnp.shape(value.array)
        return lax.broadcast_in_dim(value.array, (*shape, self.width), range(len(shape)))

    def put(self, program: Program, slot: Slot, laned: set[Slot], array: Array) -> Array:
        return jnp.moveaxis(array, -1, 0) if self.axis(program, slot, laned) == 0 else array

    def get(self, program: Program, slot: Slot, laned: set[Slot], array: Array) -> _Value:
        first = self.axis(program, slot, laned) == 0
        return _Value(jnp.moveaxis(array, 0, -1) if first else array, slot in laned)

    def replay(
        self, program: Program, operations: Iterable[Operation], slots: Slots, laned: set[Slot]
    ) -> None:
        for op in operations:
            values = [slots[s] for s in op.inputs]
            before = [self.axis(program, s, laned) for s in op.inputs]
            after = [self.axis(program, s, laned) for s in op.outputs]
            if (flow := self._flow(op)) and not laned.isdisjoint(op.inputs):
                operands = [self.get(program, s, laned, slots[s]) for s in op.inputs]
                found = zip(op.outputs, flow(op, operands), strict=True)
                results = [self.put(program, s, laned, self.wide(x)) for s, x in found]
            elif 0 in before or 0 in after:
                results = jax.vmap(op.bind, before, after)(*values)
            else:
                marks = [axis is not None for axis in before]
                results = batching.apply(op, values, marks, program, self.width)
            slots.update(zip(op.outputs, results, strict=True))

    def call(self, program: Program, arguments: Sequence[_Value]) -> list[_Value]:
        program, slots = self.quickened(program), dict(program.constants)
        laned = _laned(program, arguments)
        for slot, value in zip(program.inputs, arguments, strict=True):
            slots[slot] = self.put(program, slot, laned, value.array)
        self.replay(program, program.operations, slots, laned)
        return [self.get(program, slot, laned, slots[slot]) for slot in program.outputs]

    def _flow(self, op: Operation) -> Callable[[Operation, list[_Value]], list[_Value]] | None:
        """`vmap` would put the lanes first inside a loop, and run every branch of a choice."""
        # XLA may multiply by the reciprocal of a divisor, depending on its shape.
        if op.verbatim and (op.name == "div" or op.name not in ELEMENTWISE | MOVES):
            return self._in_turn
        if op.effectful or op.params.get("branches_platforms"):
            return None
        if op.name == "while":
            return None if op.bodies[0].shape(op.bodies[0].outputs[0]) else self._while
        flows = {"cond": self._cond, "custom_linear_solve": self._solve, "scan": self._scan}
        return flows.get(op.name)

    def _in_turn(self, op: Operation, operands: list[_Value]) -> list[_Value]:
        """One lane after another, each as a single fit would have it."""
        if op.name == "div" and isinstance(operands[1].array, jax.core.Tracer):
            operands = self._like(
                operands, [True, True]
            )  # out of the loop, it would round otherwise
        axes = [-1 if x.laned else None for x in operands]
        one = jax.custom_batching.sequential_vmap(lambda *x: op.bind(*x))
        return [_Value(x, True) for x in jax.vmap(one, axes, -1)(*(x.array for x in operands))]

    def _solve(self, op: Operation, operands: list[_Value]) -> list[_Value]:
        solve, positions = lapack.solving(op)
        return self.call(solve, [operands[i] for i in positions])

    def _settled(
        self, body: Program, fixed: list[_Value], state: list[_Value], *rows: _Value
    ) -> list[_Value]:
        """A loop's first state, with lanes wherever a later one has them."""
        while True:
            laned = _laned(body, [*fixed, *state, *rows])
            wanted = [
                x.laned or slot in laned for x, slot in zip(state, body.outputs, strict=False)
            ]
            if wanted == [x.laned for x in state]:
                return state
            state = self._like(state, wanted)

    def _like(self, values: Sequence[_Value], marks: Iterable[bool]) -> list[_Value]:
        pairs = zip(values, marks, strict=True)
        return [_Value(self.wide(x), True) if mark else x for x, mark in pairs]

    def _while(self, op: Operation, operands: list[_Value]) -> list[_Value]:
        (test, body), first = op.bodies, op.params["cond_nconsts"]
        last = first + op.params["body_nconsts"]
        tested, fixed = operands[:first], operands[first:last]
        state = self._settled(body, fixed, operands[last:])
        marks = [x.laned for x in state]
        if test.outputs[0] not in _laned(test, [*tested, *state]):
            # All lanes take the same turns, and a counter stays one number.
            def turn(arrays: list[Array]) -> list[Array]:
                found = self.call(body, [*fixed, *map(_Value, arrays, marks)])
                return [x.array for x in self._like(found, marks)]

            last_state = lax.while_loop(
                lambda arrays: self.call(test, [*tested, *map(_Value, arrays, marks)])[0].array,
                self.tuned(turn),
                [x.array for x in state],
            )
            return list(map(_Value, last_state, marks))

        def step(going: Array, arrays: list[Array]) -> Tree:
            old = [_Value(x, True) for x in arrays]
            new = self._replace(live=going).call(body, [*fixed, *old])
            arrays = [_chosen(going, self.wide(x), y) for x, y in zip(new, arrays, strict=True)]
            return goes(going, arrays), arrays

        def goes(live: Array | bool, arrays: list[Array]) -> Array:
            given = [*tested, *(_Value(x, True) for x in arrays)]
            return self.wide(self._replace(live=live).call(test, given)[0]) & live

        arrays = list(map(self.wide, state))
        _, arrays = lax.while_loop(
            lambda now: jnp.any(now[0]),
            lambda now: self.tuned(step)(*now),
            (goes(self.live, arrays), arrays),
        )
        return [_Value(x, True) for x in arrays]

    def _scan(self, op: Operation, operands: list[_Value]) -> list[_Value]:
        body, first, count = op.bodies[0], op.params["num_consts"], op.params["num_carry"]
        fixed, rows = operands[:first], operands[first + count :]
        state = self._settled(body, fixed, operands[first : first + count], *rows)
        marks = [x.laned for x in (*state, *rows)]

        def step(carry: list[Array], row: list[Array]) -> Tree:
            found = self.call(body, [*fixed, *map(_Value, [*carry, *row], marks)])
            kept = self._like(found[:count], marks[:count])
            return [x.array for x in kept], list(map(self.wide, found[count:]))

        options = {key: op.params[key] for key in ("length", "reverse", "unroll")}
        start, arrays = [x.array for x in state], [x.array for x in rows]
        carry, stacked = lax.scan(self.tuned(step), start, arrays, **options)
        return [*map(_Value, carry, marks), *(_Value(x, True) for x in stacked)]

    def _cond(self, op: Operation, operands: list[_Value]) -> list[_Value]:
        index, *arguments = operands

        def branch(body: Program, live: Array | bool) -> list[Array]:
            return list(map(self.wide, self._replace(live=live).call(body, arguments)))

        if not index.laned:
            branches = [functools.partial(branch, body, self.live) for body in op.bodies]
            return [_Value(x, True) for x in lax.switch(index.array, branches)]
        kinds = op.bodies[0].type_of(op.bodies[0].outputs)
        results: list[Array] = [jnp.zeros((*kind.shape, self.width), kind.dtype) for kind in kinds]
        for position, body in enumerate(op.bodies):
            taken = (index.array == position) & self.live

            def merged(old: list[Array], body: Program = body, taken: Array = taken) -> list[Array]:
                return [
                    _chosen(taken, *pair) for pair in zip(branch(body, taken), old, strict=True)
                ]

            if len(body.operations) <= _FEW and not any(o.bodies for o in body.operations):
                results = merged(results)
            else:
                results = lax.cond(jnp.any(taken), self.tuned(merged), list, results)
        return [_Value(x, True) for x in results]


def _chosen(mask: Array, new: Array, old: Array) -> Array:
    return lax.select(lax.broadcast_in_dim(mask, old.shape, (old.ndim - 1,)), new, old)


def vmapped(
    function: Callable[..., Tree], steady: Tree, steady_laned: Sequence[bool]
) -> Callable[..., Tree]:
    """As `lanewise`, by JAX alone."""
    (leaves, tree), axes = jax.tree.flatten(steady), [-1 if x else None for x in steady_laned]
    whole = jax.vmap(
        lambda own, args: function(jax.tree.unflatten(tree, own), *args), (axes, -1), -1
    )
    return lambda *args: whole(leaves, args)


def lanewise(
    function: Callable[..., Tree],
    steady: Tree,
    steady_laned: Sequence[bool],
    like: Tree,
    block: Block,
) -> Callable[..., Tree]:
    """Vectorise `function(steady, *moving)`, returning a function of `moving` alone.

    Every array of `moving` (of which `like` are examples) and of the result, and the leaves of
    `steady` marked in `steady_laned`, have a last axis of replicates. Call this outside a solver's
    loop: work that depends on `steady` alone is then done once. Meanwhile an array with an axis of
    the block's `rows` has its lanes first, if that is `LONG`.
    """
    leaves, tree = jax.tree.flatten(steady)

    def one(value: Any, laned: bool = True) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(value.shape[:-1] if laned else value.shape, value.dtype)

    example = jax.tree.unflatten(tree, list(map(one, leaves, steady_laned)))
    args, reading = jax.tree.map(one, like), Reading(bodies=True)
    program, result_tree = trace(function, example, *args, reading=reading)
    if any(op.name.startswith("unvmap") for op in program.walk()):
        # With these, equinox and diffrax make one result for all lanes, as only `vmap` can allow.
        return vmapped(function, steady, steady_laned)
    program, width = block.quickened(program), block.width
    held, moving = program.inputs[: len(leaves)], program.inputs[len(leaves) :]
    late = program.downstream(moving)
    given = [*itertools.compress(held, steady_laned), *moving]
    laned = program.downstream(given if width > 1 else [])

    def replay(slots: Slots, inputs: list[Slot], arrays: list[Array], is_late: bool) -> Slots:
        for slot, array in zip(inputs, arrays, strict=True):
            alone = width == 1 and slot in given
            slots[slot] = array[..., 0] if alone else block.put(program, slot, laned, array)
        own = [op for op in program.operations if late.isdisjoint(op.inputs) != is_late]
        block.replay(program, own, slots, laned)
        return slots

    early = replay(dict(program.constants), held, leaves, False)

    def call(*args: Tree) -> Tree:
        slots = replay(dict(early), moving, jax.tree.leaves(args), True)
        results = (block.get(program, slot, laned, slots[slot]) for slot in program.outputs)
        return result_tree.unflatten(map(block.wide, results))

    return call
