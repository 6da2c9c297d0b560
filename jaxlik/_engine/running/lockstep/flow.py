"""Loops and branches that go on with only the lanes that take them."""

import types
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from jaxlik._engine.arrays import Host, InLanes, Tree
from jaxlik._engine.running.lockstep import functions
from jaxlik._engine.running.lockstep.array import Laned, Scope, Value, scope, wide
from jaxlik._threads import stop_if_interrupted

T = TypeVar("T")

_MOST_LANES = 1 << 13  # to which `map` widens a scope


def _joined(parts: Sequence[tuple[np.ndarray, Tree]]) -> Tree:
    """From each part's lanes in this scope, and its tree of `wide` arrays."""
    order = np.argsort(np.concatenate([own for own, _ in parts]))
    trees = (tree for _, tree in parts)
    return jax.tree.map(lambda *x: Laned(np.concatenate(x, -1).take(order, -1)), *trees)


def _within(own: np.ndarray, function: Callable[[], Tree]) -> tuple[np.ndarray, Tree]:
    with Scope(scope(), own).entered():
        return own, jax.tree.map(wide, function())


class Lockstep(Host):
    linalg: Any = types.SimpleNamespace(**{f.__name__: rule for f, rule in functions.RULES.items()})

    @staticmethod
    def asarray(value: Value, dtype: Any = None) -> Value:
        if type(value) is not Laned:
            return np.asarray(value, dtype)
        return value if dtype is None else value.astype(dtype)

    @staticmethod
    def while_loop(going: Callable[[T], Value], step: Callable[[T], T], state: T) -> T:
        outer = inner = scope()
        left, ended = np.arange(outer.size), list[tuple[np.ndarray, Tree]]()
        state = jax.tree.map(Lockstep.asarray, state)
        while True:
            stop_if_interrupted()
            with inner.entered():
                goes = wide(going(state))
                if goes.all():
                    state = step(state)
                    continue
                if not (ended or goes.any()):
                    return state
                ends = np.flatnonzero(~goes)
                ended.append((left[ends], _within(ends, lambda: state)[1]))  # noqa: B023
                if not goes.any():
                    break
                left, data = left[goes], _within(np.flatnonzero(goes), lambda: state)[1]  # noqa: B023
            with (inner := Scope(outer, left)).entered():
                state = step(jax.tree.map(Laned, data))
        return _joined(ended)

    @staticmethod
    def cond(test: Value, then: Callable[[], T], otherwise: Callable[[], T]) -> T:
        taken = wide(test)
        if taken.all() or not taken.any():
            return then() if taken[0] else otherwise()
        ways = (taken, then), (~taken, otherwise)
        return _joined([_within(np.flatnonzero(own), branch) for own, branch in ways])

    @staticmethod
    def map(function: Callable[[Any], T], rows: Value, batch_size: int | None = None) -> T:
        """Each row of each lane is a lane."""
        outer, data, parts = scope(), wide(rows), []
        step = max(_MOST_LANES // outer.size, 1)
        for some in (data[i : i + step] for i in range(0, len(data), step)):
            count, own = len(some), np.moveaxis(some, 0, -2)
            with Scope(outer, np.tile(np.arange(outer.size), count)).entered():
                row = Laned(own.reshape(*own.shape[:-2], count * outer.size))
                leaves, tree = jax.tree.flatten(function(row))
                parts.append([wide(x).reshape(*np.shape(x), count, outer.size) for x in leaves])
        columns = (np.concatenate(x, -2) for x in zip(*parts, strict=True))
        return jax.tree.unflatten(tree, [Laned(np.moveaxis(x, -2, 0)) for x in columns])

    @staticmethod
    def crossed_out(matrix: Value, index: int) -> Value:
        return Laned(Host.crossed_out(wide(matrix), index))

    @staticmethod
    def pick(values: Value, index: int, axis: int) -> Value:
        return Laned(wide(values).take([index], axis % values.ndim))


LOCKSTEP = InLanes.xp = Lockstep()
