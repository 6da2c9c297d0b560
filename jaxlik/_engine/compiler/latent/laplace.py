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

from jaxlik._engine.arrays import Array, Tree, choose
from jaxlik._engine.compiler.calculus import Derivatives
from jaxlik._engine.compiler.fusion import economical
from jaxlik._engine.compiler.lanes import lanewise
from jaxlik._engine.compiler.latent import algebra
from jaxlik._engine.compiler.latent.structure import Structure
from jaxlik._engine.compiler.tracing import hoisted

Joint: TypeAlias = Callable[[Array, Array], Array]  # F, of the parameters and the variables

MOST_STEPS = 200
# The decrement g'H⁻¹g is the squared distance to the mode, in conditional SDs.
_FOUND = 1e-12  # one more step then reaches full precision
_NEAR = 1e-6  # below this the gradient is more precise than a difference of values
_QUADRATIC = 100  # a decrement that falls by less than this factor has met rounding error
_SUFFICIENT, _ROUNDING = 1e-4, 16 * np.finfo(float).eps
_LEAST_FRACTION = 1e-30  # of a Newton step
_STEADY = 1e-3  # the most that the last step to a regular mode changes log det H by
_MISREAD = 1e-6  # an error in a quadratic form, against its terms, that is more than rounding
_IN_CACHE = 1 << 14  # numbers in the largest array, times the colours that are taken at once
import os
_IN_CACHE = int(os.environ.get("INC", _IN_CACHE))


class _Search(NamedTuple):
    going: Array
    u: Array
    value: Array
    step: Array
    decrement: Array
    log_determinant: Array
    fraction: Array
    steps: Array
    found: Array
    spoiled: Array  # a derivative was not finite where the value was


class Mode(NamedTuple):
    """`failure` is 0, or inf if there is no mode, or NaN if guards might find one."""

    u: Array
    failure: Array
    log_determinant: Array  # one step earlier


def along(function: Callable[..., Tree], point: Tree, directions: Tree) -> Tree:
    """The derivatives of `function(*point)`, with the directions on the last axis of each array."""
    leaves = jax.tree.leaves(directions)

    def one(point: Tree, tangents: Tree) -> Tree:
        return jax.jvp(function, point, tangents)[1]

    if os.environ.get("FIRST"):
        return jax.vmap(one, (None, -1), -1)(point, directions)
    return lanewise(one, point, [False] * len(leaves), leaves[0].shape[-1], directions)(directions)


class Laplace:
    """`largest` is the size of the joint density's largest array."""

    def __init__(self, joint: Joint, structure: Structure, start: Array, largest: int) -> None:
        self.joint, self.structure, self.start = joint, structure, start
        self.plan, self.slope = structure.elimination, jax.grad(joint, 1)
        count = len(structure.readers)
        self.parts = -(-count // max(_IN_CACHE // largest, 4))
        self.seeds = self._in_parts((structure.colours == np.arange(count)[:, None]) * 1.0)

    def _in_parts(self, by_colour: Array) -> jax.Array:
        whole = jnp.pad(by_colour, ((0, -len(by_colour) % self.parts), (0, 0)))
        return whole.reshape(self.parts, -1, whole.shape[1])

    def _each_part(self, function: Callable[..., Tree], first: Tree, *parts: Array) -> Tree:
        """`function` gives something to add up over the parts from `first`, and products to keep."""

        def step(total: Tree, part: Tree) -> Tree:
            own, products = function(*part)
            return jax.tree.map(jnp.add, total, own), products

        if self.parts == 1:
            return function(*(x[0] for x in parts))
        total, products = lax.scan(step, first, parts)
        return total, jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), products)

    def _products(self, theta: Array, u: Array, seeds: Array) -> Array:
        def product(seed: Array) -> Array:
            return jax.jvp(functools.partial(self.slope, theta), (u,), (seed,))[1]

        return jax.vmap(product)(seeds)

    def _read(self, products: Array) -> jax.Array:
        own = products[: len(self.structure.readers)]
        return algebra.picked(jnp.append(own, np.array([1.0, 0.0])), self.structure.sources)

    def entries(self, theta: Array, u: Array) -> jax.Array:
        """Of H."""
        found = self._each_part(lambda seeds: ((), self._products(theta, u, seeds)), (), self.seeds)
        return self._read(found[1])

    def mode(self, theta: Array) -> Mode:
        """By Newton's method, with one evaluation a turn. A rejected step is shortened."""
        evaluate = hoisted(
            lambda u: (*jax.value_and_grad(self.joint, 1)(theta, u), self.entries(theta, u)), self.start
        )

        def turn(old: _Search) -> _Search:
            u = old.u + old.fraction * old.step
            value, gradient, entries = evaluate(u)
            factors = algebra.factored(self.plan, entries)
            step = -algebra.solved(self.plan, factors, gradient)
            decrement, gain = -jnp.sum(gradient * step), old.value - value
            enough = _SUFFICIENT * old.fraction * old.decrement - _ROUNDING * jnp.abs(value)
            closer = (old.decrement < _NEAR) & (decrement < old.decrement / 4) & (gain > -_NEAR)
            accept = jnp.isfinite(value + decrement) & ((gain >= enough) | closer)
            stalled = (old.decrement < _NEAR) & (decrement > old.decrement / _QUADRATIC)
            found = (accept & (decrement < _FOUND)) | (stalled & (decrement < _NEAR))
            new = old._replace(
                u=u, value=value, step=step, decrement=decrement, log_determinant=factors.log_determinant
            )
            # Back by a parabola through the values: a step into an exponential is far too long.
            promised = old.fraction * old.decrement
            shorter = jnp.fmax(jnp.minimum(promised / (2 * (promised - gain)), 0.5), 0.1)
            fraction = jnp.where(accept, 1.0, old.fraction * shorter)
            hopeless = (fraction < _LEAST_FRACTION) | (~accept & (old.steps == 0))
            return choose(accept, new, old)._replace(
                going=~found & ~hopeless & (old.steps < MOST_STEPS),
                fraction=fraction,
                steps=old.steps + 1,
                found=found,
                spoiled=old.spoiled | (jnp.isfinite(value) & ~jnp.isfinite(gradient.sum() + entries.sum())),
            )

        far, no, one = jnp.array(np.inf), jnp.array(False), jnp.ones(())
        first = _Search(~no, self.start, far, jnp.zeros_like(self.start), 0 * one + 1, far, 0 * one, jnp.array(0), no, no)
        last = lax.while_loop(lambda now: now.going, turn, first)
        failure = jnp.where(last.found, 0.0, jnp.where(last.spoiled, np.nan, np.inf))
        return Mode(last.u + last.step, failure, last.log_determinant)

    def is_regular(self, theta: Array, mode: Mode, entries: Array, factors: algebra.Factors) -> Array:
        """Whether H is definite and has stopped changing, and no entry of it was overlooked."""
        structure = self.structure
        form = jnp.sum(structure.probe * self._products(theta, mode.u, structure.probe[None]))
        terms = structure.probe_weights * entries
        complete = jnp.abs(form - terms.sum()) <= _MISREAD * jnp.abs(terms).sum()
        return complete & (jnp.abs(factors.log_determinant - mode.log_determinant) < _STEADY)

    def approximation(self, theta: Array, u: Array, factors: algebra.Factors) -> Array:
        return self.joint(theta, u) + (factors.log_determinant - u.size * np.log(2 * np.pi)) / 2

    def at(self, theta: Array) -> tuple[Array, Array, Array, algebra.Factors]:
        """The objective, the mode, and H there as entries and as factors."""
        mode = self.mode(theta)
        entries = self.entries(theta, mode.u)
        factors = algebra.factored(self.plan, entries)
        value = self.approximation(theta, mode.u, factors)
        value = jnp.where(self.is_regular(theta, mode, entries, factors), value, np.inf)
        return jnp.where(mode.failure == 0, value, mode.failure), mode.u, entries, factors

    def value(self, theta: Array) -> Array:
        return self.at(theta)[0]

    def drift(self, theta: Array, u: Array, factors: algebra.Factors) -> Array:
        """dû/dθ."""

        def moved(theta: Array) -> Array:
            return -algebra.solved(self.plan, factors, self.slope(theta, u))

        return along(moved, (theta,), (jnp.eye(theta.size),))

    def derivatives(self, theta: Array) -> Derivatives:
        value, u, entries, factors = self.at(theta)
        structure, directions = self.structure, (jnp.eye(theta.size), self.drift(theta, u, factors))
        inverse = functools.partial(algebra.inverse, self.plan, factors)
        weights = self._in_parts(algebra.picked(inverse(entries) * structure.copies / 2, structure.readers))

        def pull(seeds: Array, weights: Array) -> Tree:
            return jax.grad(lambda u: jnp.sum(weights * self._products(theta, u, seeds)))(u), None

        multiplier = algebra.solved(self.plan, factors, self._each_part(pull, jnp.zeros_like(u), self.seeds, weights)[0])

        def bend(seeds: Array, weights: Array) -> Tree:
            def lagrangian(theta: Array, u: Array) -> Tree:
                own, change = jax.jvp(functools.partial(self.joint, theta), (u,), (multiplier,))
                products = self._products(theta, u, seeds)
                return (own - change) / self.parts + jnp.sum(weights * products), products

            slopes = jax.grad(lagrangian, (0, 1), has_aux=True)
            bends, products = along(slopes, (theta, u), directions)
            return (slopes(theta, u)[0], bends), products

        zeros = jax.tree.map(jnp.zeros_like, ((theta, u), directions))
        (slopes, bends), products = self._each_part(bend, zeros, self.seeds, weights)
        changes = along(self._read, (jnp.zeros(products.shape[:-1]),), (products,))
        gradient = slopes[0] + slopes[1] @ directions[1]
        hessian = bends[0] + directions[1].T @ bends[1]
        hessian += (along(inverse, (entries,), (changes,)) * structure.copies[:, None] / 2).T @ changes
        return Derivatives(value, gradient, (hessian + hessian.T) / 2)
