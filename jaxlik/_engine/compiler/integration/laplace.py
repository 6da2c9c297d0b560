"""Laplace's approximation, with its exact gradient and Hessian.

With F minus the joint log density, û its minimum in u and H its Hessian there, the objective is
F + ½ log det H. Hold Σ = H⁻¹ and a multiplier λ constant in

    Λ = F + ½ tr(ΣH) − λ'∂F/∂u,    where Hλ = ½ ∂tr(ΣH)/∂u.

Along the directions J = (I, dû/dθ) the gradient is then J'∇Λ, and the Hessian is
J'∇²ΛJ + ½ tr(dΣ dH). That takes one pass forwards over one backwards, and none through the search.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlik._engine.arrays import Array, Tree
from jaxlik._engine.compiler import pipeline
from jaxlik._engine.compiler.derivatives.calculus import Derivatives
from jaxlik._engine.compiler.integration.search import Mode, searched
from jaxlik._engine.compiler.integration.sparse import algebra
from jaxlik._engine.compiler.integration.sparse.structure import Structure
from jaxlik._engine.compiler.program.tracing import hoisted

Joint: TypeAlias = Callable[[Array, Array], Array]  # F, of the parameters and the variables

_MISREAD = 1e-6  # an error in a quadratic form, against its terms, that is more than rounding
_WRITTEN_OUT = 600_000  # multiplications in a matrix product
_IN_CACHE = 1 << 14  # numbers in the largest array, times the colours that are taken at once


class Guide(NamedTuple):
    """A mode and its derivatives in the parameters, from which to guess the next."""

    u: Array
    mode_jacobian: Array
    loss: Array  # as in `algebra.Factors`


def along(function: Callable[..., Tree], point: Tree, directions: Tree) -> Tree:
    """The derivatives of `function(*point)`, with the directions on the last axis of each array."""
    return jax.vmap(lambda tangents: jax.jvp(function, point, tangents)[1], -1, -1)(directions)


def _by_column(function: Callable[[Array], Array], columns: Array) -> Array:
    """For `algebra`, whose scatters `vmap` would have XLA transpose at every step."""
    return pipeline.in_lanes(lambda _, x: function(x), (), (), columns, width=columns.shape[-1])(
        columns
    )


class Laplace:
    """`largest` is the size of the joint density's largest array."""

    def __init__(self, joint: Joint, structure: Structure, start: Array, largest: int) -> None:
        self.joint, self.structure, self.start, self.largest = joint, structure, start, largest
        self.plan, self.slope = structure.elimination, jax.grad(joint, 1)
        count = len(structure.readers)
        self.parts = -(-count // max(_IN_CACHE // largest, 4))
        self.seeds = self._in_parts((structure.colours == np.arange(count)[:, None]) * 1.0)

    def on(self, structure: Structure) -> "Laplace":
        return Laplace(self.joint, structure, self.start, self.largest)

    def _in_parts(self, by_colour: Array) -> jax.Array:
        whole = jnp.pad(by_colour, ((0, -len(by_colour) % self.parts), (0, 0)))
        return whole.reshape(self.parts, -1, whole.shape[1])

    def _each_part(self, function: Callable[..., Tree], first: Tree, *parts: Array) -> Tree:
        """`function` gives something to add to `first` for each part, and products to keep."""

        def step(total: Tree, part: Tree) -> Tree:
            own, products = function(*part)
            return jax.tree.map(jnp.add, total, own), products

        if self.parts == 1:
            return function(*(x[0] for x in parts))
        total, products = lax.scan(step, first, parts)
        return total, jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), products)

    def products(self, theta: Array, u: Array, seeds: Array) -> Array:
        """H times each row of `seeds`."""

        def product(seed: Array) -> Array:
            return jax.jvp(functools.partial(self.slope, theta), (u,), (seed,))[1]

        return jax.vmap(product)(seeds)

    def _read(self, products: Array, one: float = 1.0) -> jax.Array:
        own = products[: len(self.structure.readers)]
        return algebra.picked(jnp.append(own, np.array([one, 0.0])), self.structure.sources)

    def entries(self, theta: Array, u: Array) -> jax.Array:
        """Of H."""
        found = self._each_part(lambda seeds: ((), self.products(theta, u, seeds)), (), self.seeds)
        return self._read(found[1])

    def _is_complete(self, theta: Array, mode: Mode) -> Array:
        """Whether no entry of H was overlooked, as a derivative rule of the user's could cause."""
        structure = self.structure
        form = jnp.sum(structure.probe * self.products(theta, mode.u, structure.probe[None]))
        terms = structure.probe_weights * mode.entries
        return jnp.abs(form - terms.sum()) <= _MISREAD * jnp.abs(terms).sum()

    def approximation(self, value: Array, factors: algebra.Factors) -> Array:
        return value + (factors.log_determinant - self.start.size * np.log(2 * np.pi)) / 2

    def at(self, theta: Array, guess: Array | None = None) -> tuple[Array, Mode]:
        """The objective, and the mode. With no mode it is inf, or NaN if guards might find one."""

        def evaluate(u: Array) -> tuple[Array, Array, Array]:
            return *jax.value_and_grad(self.joint, 1)(theta, u), self.entries(theta, u)

        search = searched(hoisted(evaluate, self.start), self.structure, self.start, guess)
        mode, failure = search.last, jnp.where(search.spoiled, np.nan, np.inf)
        sound = search.found & self._is_complete(theta, mode)
        return jnp.where(sound, self.approximation(mode.value, mode.factors), failure), mode

    def outermost(self, theta: Array, mode: Mode) -> tuple[Array, Array]:
        """It has no nodes but the mode."""
        return jnp.zeros((0, mode.u.size)), jnp.zeros(0)

    def cross_derivative(self, theta: Array, mode: Mode, ways: Array) -> Array:
        """H times the derivative of the mode, along each column of `ways`."""
        return -along(lambda x: self.slope(x, mode.u), (theta,), (ways,))

    def solved(self, mode: Mode, columns: Array) -> Array:
        return _by_column(functools.partial(algebra.solved, self.plan, mode.factors), columns)

    def derivatives(self, theta: Array, guess: Array | None = None) -> tuple[Derivatives, Guide]:
        value, mode = self.at(theta, guess)
        structure, u = self.structure, mode.u
        inverse = functools.partial(algebra.inverse, self.plan, mode.factors)
        halves = structure.copies / 2
        weights = self._in_parts(algebra.picked(inverse(mode.entries) * halves, structure.readers))

        def part_of_gradient(seeds: Array, weights: Array) -> Tree:
            return jax.grad(lambda u: jnp.sum(weights * self.products(theta, u, seeds)))(u), None

        of_trace = self._each_part(part_of_gradient, jnp.zeros_like(u), self.seeds, weights)[0]
        cross = self.cross_derivative(theta, mode, jnp.eye(theta.size))
        both = self.solved(mode, jnp.column_stack([cross, of_trace]))
        mode_jacobian, multiplier = both[:, :-1], both[:, -1]
        directions = (jnp.eye(theta.size), mode_jacobian)

        def hvp(seeds: Array, weights: Array) -> Tree:
            def lagrangian(theta: Array, u: Array) -> Tree:
                own, change = jax.jvp(functools.partial(self.joint, theta), (u,), (multiplier,))
                products = self.products(theta, u, seeds)
                return (own - change) / self.parts + jnp.sum(weights * products), products

            slopes = jax.grad(lagrangian, (0, 1), has_aux=True)
            hvps, products = along(slopes, (theta, u), directions)
            return (slopes(theta, u)[0], hvps), products

        zeros = jax.tree.map(jnp.zeros_like, ((theta, u), directions))
        (slopes, hvps), products = self._each_part(hvp, zeros, self.seeds, weights)
        d_hessian = _by_column(functools.partial(self._read, one=0.0), products)
        anew = functools.partial(inverse, anew=True)
        d_inverse = _by_column(lambda x: jax.jvp(anew, (mode.entries,), (x,))[1], d_hessian)
        gradient = slopes[0] + jnp.sum(slopes[1][:, None] * mode_jacobian, 0)
        hessian = hvps[0] + _inner(mode_jacobian, hvps[1])
        hessian += _inner(d_inverse * halves[:, None], d_hessian)
        found = Derivatives(value, gradient, (hessian + hessian.T) / 2)
        return found, Guide(u, mode_jacobian, mode.factors.loss)


def _inner(left: Array, right: Array) -> jax.Array:
    """left'right. A small one does not repay a call to a matrix library for each replicate."""
    if left.size * right.shape[1] > _WRITTEN_OUT:
        return jnp.matmul(left.T, right)
    return jnp.sum(left[:, :, None] * right[:, None], 0)
