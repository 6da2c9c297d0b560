"""Derivatives, in a mode of differentiation that the model's programs allow."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik._engine.arrays import Array, Coordinates, Tree
from jaxlik._engine.compiler.derivatives.guards import guarded
from jaxlik._engine.compiler.program import Operation, Program, callers, is_float
from jaxlik._engine.compiler.program.activity import Mode
from jaxlik._engine.compiler.program.nesting import MOST_TURNS, rebuilt, rewritten

OfCoordinates: TypeAlias = Callable[[Coordinates], Array]

_MOST_ODE_STEPS = 20_000  # between two times of `odeint`


class Derivatives(NamedTuple):
    value: Array
    gradient: Array
    hessian: Array


class Linear(NamedTuple):
    """Some values, and their Jacobian with the coordinates last."""

    values: Array
    jacobian: Array


def _by_jacobian(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """`function`, which reverse mode can now differentiate, at a forward pass for each input."""
    outer = jax.custom_jvp(function)

    def rule(primals: Tree, tangents: Tree) -> Tree:
        zero = jax.custom_derivatives.SymbolicZero
        places = [i for i, t in enumerate(tangents) if not isinstance(t, zero) and is_float(t)]

        def with_jacobian(*primals: Array) -> Tree:
            def floats(*moving: Array) -> Tree:
                given = dict(zip(places, moving, strict=True))
                results = function(*(given.get(i, x) for i, x in enumerate(primals)))
                return list(filter(is_float, jax.tree.leaves(results))), results

            point = [primals[i] for i in places]
            return jax.jacfwd(floats, range(len(places)), has_aux=True)(*point)

        blocks, results = _by_jacobian(with_jacobian)(*primals)
        rows = iter(blocks)

        def slope(result: Array) -> Array:
            if not is_float(result):
                return np.zeros(jnp.shape(result), jax.dtypes.float0)
            pairs = zip(next(rows), [tangents[i] for i in places], strict=True)
            return functools.reduce(jnp.add, [jnp.tensordot(b, t, t.ndim) for b, t in pairs])

        return results, jax.tree.map(slope, results)

    outer.defjvp(rule, symbolic_zeros=True)
    return outer


def with_loops_for(mode: Mode, program: Program) -> Program:
    """With each `while_loop` made to end, and in reverse mode to have a derivative there.

    A search tries wild values, at which an equation is stiff or a series has no sum. Such a loop
    is stopped and gives NaN, as any other point beyond the admissible region does.
    """

    def ending(op: Operation, _: Program) -> Operation:
        if op.name != "while":
            return op
        most = _MOST_ODE_STEPS if callers.was_within(op, "_odeint") else MOST_TURNS
        return rebuilt(op._replace(params={**op.params, "most_turns": most}), op.bodies)

    def reversible(op: Operation, _: Program) -> Operation:
        return op._replace(bind=_by_jacobian(op.bind)) if op.name == "while" else op

    if mode == Mode.MIXED:
        return program
    program = rewritten(program, ending)
    return rewritten(program, reversible) if mode == Mode.REVERSE else program


class Calculus(NamedTuple):
    """How to differentiate a function of the coordinates that replays a model's programs."""

    mode: Mode = Mode.MIXED
    guarded: bool = False

    @property
    def is_plain(self) -> bool:
        return self.mode == Mode.MIXED and not self.guarded

    def _safe(self, function: OfCoordinates) -> OfCoordinates:
        return guarded(function) if self.guarded else function

    def reversible(self, function: OfCoordinates) -> OfCoordinates:
        """`function`, fit for `jax.grad`."""
        safe = self._safe(function)
        return _by_jacobian(lambda z: safe(z)) if self.mode == Mode.FORWARD else safe

    def _along(self, function: OfCoordinates, z: Coordinates) -> Tree:
        """The value and gradient, and the Hessian's product with a vector as a function."""

        def gradient(point: Coordinates) -> tuple[Array, tuple[Array, Array]]:
            value, slope = jax.value_and_grad(self.reversible(function))(point)
            return slope, (value, slope)

        if self.mode != Mode.REVERSE:
            return lambda tangent: jax.jvp(gradient, (z,), (tangent,), has_aux=True)[1:]
        _, pull, known = jax.vjp(gradient, z, has_aux=True)
        return lambda tangent: (pull(tangent)[0], known)

    def hessian(self, function: OfCoordinates, z: Coordinates) -> Derivatives:
        along = jax.vmap(self._along(function, z), out_axes=(0, None))
        hessian, (value, slope) = along(np.eye(z.size))
        return Derivatives(value, slope, hessian)

    def hvp(self, function: OfCoordinates, z: Coordinates, direction: Array) -> Array:
        """The Hessian times `direction`."""
        return self._along(function, z)(direction)[0]

    def jacobian(self, function: OfCoordinates, z: Coordinates) -> Linear:
        function = self._safe(function)
        if self.mode != Mode.REVERSE:
            jacobian, values = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(z)
            return Linear(values, jacobian)
        values, pull = jax.vjp(function, z)
        rows = jax.lax.map(
            lambda i: pull((jnp.arange(values.size) == i).reshape(values.shape) * 1.0)[0],
            jnp.arange(values.size),
        )
        return Linear(values, rows.reshape(*values.shape, z.size))
