"""Laplace's approximation, with its exact gradient and Hessian.

With F minus the joint log density, û its minimum in u and H its Hessian there, the objective is
F + ½ log det H. Hold Σ = H⁻¹ and a multiplier λ constant in

    Λ = F + ½ tr(ΣH) − λ'∂F/∂u,    where Hλ = ½ ∂tr(ΣH)/∂u.

Along the directions J = (I, dû/dθ) the gradient is then J'∇Λ, and the Hessian is
J'∇²ΛJ + ½ tr(dΣ dH). That takes one pass forwards over one backwards, and none through the search.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlik._engine.arrays import Array, Tree, choose
from jaxlik._engine.compiler import target
from jaxlik._engine.compiler.calculus import Derivatives
from jaxlik._engine.compiler.fusion import economical
from jaxlik._engine.compiler.lanes import lanewise
from jaxlik._engine.compiler.latent import algebra
from jaxlik._engine.compiler.latent.structure import Structure
from jaxlik._engine.compiler.tracing import hoisted

S = TypeVar("S")
Joint: TypeAlias = Callable[[Array, Array], Array]  # F, of the parameters and the variables

_MOST_STEPS, _MOST_WALLS = 100, 25  # the latter are trial points that were not finite
# The decrement g'H⁻¹g is the squared distance to the mode, in conditional SDs.
_EXACT = 1e-22  # the error that this leaves in log det H is rounding
_NEAR = 1e-6  # below this the gradient is more precise than a difference of values
_QUADRATIC = 100  # a decrement that falls by less than this factor has met rounding error
_SUFFICIENT, _ROUNDING = 1e-4, 16 * np.finfo(float).eps
_LEAST_FRACTION = 1e-30  # of a Newton step
_STEADY = 1e-3  # the most that the last step to a regular mode changes log det H by
_MISREAD = 1e-6  # an error in a quadratic form, against its terms, that is more than rounding
_IN_CACHE = 1 << 14  # numbers in the largest array, times the colours that are taken at once


class Mode(NamedTuple):
    """The last point of a search, with F and H there."""

    u: Array
    value: Array
    entries: Array
    factors: algebra.Factors


class _Best(NamedTuple):
    u: Array
    value: Array
    step: Array
    decrement: Array
    log_determinant: Array


class _Search(NamedTuple):
    going: Array
    last: Mode
    best: _Best
    fraction: Array
    steps: Array
    walls: Array
    found: Array
    spoiled: Array  # a derivative was not finite where the value was


class Guide(NamedTuple):
    """A mode and its derivatives in the parameters, from which to guess the next."""

    u: Array
    drift: Array
    loss: Array  # as in `algebra.Factors`


def looped(turn: Callable[[S], S], state: S) -> S:
    """For as long as the state is `going`. Unoptimised code compiles faster with fences in it."""
    fenced = economical(turn) if target.current().effort.is_quick else turn
    return lax.while_loop(lambda now: now.going, fenced, state)  # type: ignore[attr-defined]


def _along(function: Callable[..., Tree], point: Tree, directions: Tree) -> Tree:
    """The derivatives of `function(*point)`, with the directions on the last axis of each array."""
    return jax.vmap(lambda tangents: jax.jvp(function, point, tangents)[1], -1, -1)(directions)


def _by_column(function: Callable[[Array], Array], columns: Array) -> Array:
    """For `algebra`, whose scatters `vmap` would have XLA transpose at every step."""
    return lanewise(lambda _, x: function(x), (), (), columns.shape[-1], columns)(columns)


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

    def _products(self, theta: Array, u: Array, seeds: Array) -> Array:
        def product(seed: Array) -> Array:
            return jax.jvp(functools.partial(self.slope, theta), (u,), (seed,))[1]

        return jax.vmap(product)(seeds)

    def _read(self, products: Array, one: float = 1.0) -> jax.Array:
        own = products[: len(self.structure.readers)]
        return algebra.picked(jnp.append(own, np.array([one, 0.0])), self.structure.sources)

    def entries(self, theta: Array, u: Array) -> jax.Array:
        """Of H."""
        found = self._each_part(lambda seeds: ((), self._products(theta, u, seeds)), (), self.seeds)
        return self._read(found[1])

    def _search(self, theta: Array, guess: Array | None) -> _Search:
        """By Newton's method, with one evaluation a turn. A rejected step is shortened."""

        def at(u: Array) -> tuple[Array, Array, Array]:
            return *jax.value_and_grad(self.joint, 1)(theta, u), self.entries(theta, u)

        evaluate = hoisted(at, self.start)

        def turn(now: _Search) -> _Search:
            old, fresh = now.best, now.best.value == np.inf
            u = jnp.where(now.fraction > 0, old.u + now.fraction * old.step, old.u)
            value, gradient, entries = evaluate(u)
            factors = algebra.factored(self.plan, entries)
            step = -algebra.solved(self.plan, factors, gradient)
            new = _Best(u, value, step, -jnp.sum(gradient * step), factors.log_determinant)
            gain, promised = old.value - value, now.fraction * old.decrement
            near = (old.decrement < _NEAR) & (new.decrement < _NEAR)
            enough = fresh | (gain >= _SUFFICIENT * promised - _ROUNDING * jnp.abs(value))
            accept = jnp.isfinite(value + new.decrement) & (enough | near)
            exhausted = (new.decrement < _EXACT) | (new.decrement > old.decrement / _QUADRATIC)
            # At a supremum that is never reached, H goes on shrinking by a like factor.
            steady = jnp.abs(new.log_determinant - old.log_determinant) < _STEADY
            found = accept & (
                (near & exhausted & steady)
                | (~fresh & (new.decrement < _EXACT) & (new.log_determinant == old.log_determinant))
            )
            # Back by a parabola through the values: a step into an exponential is far too long.
            shorter = jnp.fmax(jnp.minimum(promised / (2 * (promised - gain)), 0.5), 0.1)
            fraction = jnp.where(accept, 1.0, jnp.where(fresh, 0.0, now.fraction * shorter))
            saddle = near & jnp.isnan(new.log_determinant)
            lost = (
                saddle
                | (~accept & (now.fraction < _LEAST_FRACTION))
                | (now.steps >= _MOST_STEPS)
                | (now.walls >= _MOST_WALLS)
            )
            return _Search(
                going=~found & ~lost,
                last=Mode(u, value, entries, factors),
                best=choose(accept, new, old),
                fraction=fraction,
                steps=now.steps + 1,
                walls=now.walls + ~jnp.isfinite(value),
                found=found,
                spoiled=now.spoiled
                | (jnp.isfinite(value) & ~jnp.isfinite(new.decrement + entries.sum())),
            )

        # The guess is tried first, and the start if nothing is finite there.
        step = jnp.zeros_like(self.start) if guess is None else guess - self.start
        fraction = jnp.zeros(()) if guess is None else 1.0 - jnp.isnan(step[0])
        far, no, entries = (
            jnp.array(np.inf),
            jnp.array(False),
            jnp.zeros(len(self.structure.sources)),
        )
        shapes = jax.eval_shape(algebra.factored, self.plan, entries)
        blank = Mode(self.start, far, entries, jax.tree.map(lambda x: jnp.zeros(x.shape), shapes))
        first = _Search(
            ~no,
            blank,
            _Best(self.start, far, step, far, far),
            fraction,
            jnp.array(0),
            jnp.array(0),
            no,
            no,
        )
        return looped(turn, first)

    def _is_complete(self, theta: Array, mode: Mode) -> Array:
        """Whether no entry of H was overlooked, as a derivative rule of the user's could cause."""
        structure = self.structure
        form = jnp.sum(structure.probe * self._products(theta, mode.u, structure.probe[None]))
        terms = structure.probe_weights * mode.entries
        return jnp.abs(form - terms.sum()) <= _MISREAD * jnp.abs(terms).sum()

    def approximation(self, value: Array, factors: algebra.Factors) -> Array:
        return value + (factors.log_determinant - self.start.size * np.log(2 * np.pi)) / 2

    def at(self, theta: Array, guess: Array | None = None) -> tuple[Array, Mode]:
        """The objective, and the mode. With no mode it is inf, or NaN if guards might find one."""
        search = self._search(theta, guess)
        mode, failure = search.last, jnp.where(search.spoiled, np.nan, np.inf)
        sound = search.found & self._is_complete(theta, mode)
        return jnp.where(sound, self.approximation(mode.value, mode.factors), failure), mode

    def pushes(self, theta: Array, mode: Mode, ways: Array) -> Array:
        """H times the derivative of the mode, along each column of `ways`."""
        return -_along(lambda x: self.slope(x, mode.u), (theta,), (ways,))

    def solved(self, mode: Mode, columns: Array) -> Array:
        return _by_column(functools.partial(algebra.solved, self.plan, mode.factors), columns)

    def derivatives(self, theta: Array, guess: Array | None = None) -> tuple[Derivatives, Guide]:
        value, mode = self.at(theta, guess)
        structure, u = self.structure, mode.u
        inverse = functools.partial(algebra.inverse, self.plan, mode.factors)
        halves = structure.copies / 2
        weights = self._in_parts(algebra.picked(inverse(mode.entries) * halves, structure.readers))

        def pull(seeds: Array, weights: Array) -> Tree:
            return jax.grad(lambda u: jnp.sum(weights * self._products(theta, u, seeds)))(u), None

        pulls = self._each_part(pull, jnp.zeros_like(u), self.seeds, weights)[0]
        both = self.solved(
            mode, jnp.column_stack([self.pushes(theta, mode, jnp.eye(theta.size)), pulls])
        )
        drift, multiplier = both[:, :-1], both[:, -1]
        directions = (jnp.eye(theta.size), drift)

        def bend(seeds: Array, weights: Array) -> Tree:
            def lagrangian(theta: Array, u: Array) -> Tree:
                own, change = jax.jvp(functools.partial(self.joint, theta), (u,), (multiplier,))
                products = self._products(theta, u, seeds)
                return (own - change) / self.parts + jnp.sum(weights * products), products

            slopes = jax.grad(lagrangian, (0, 1), has_aux=True)
            bends, products = _along(slopes, (theta, u), directions)
            return (slopes(theta, u)[0], bends), products

        zeros = jax.tree.map(jnp.zeros_like, ((theta, u), directions))
        (slopes, bends), products = self._each_part(bend, zeros, self.seeds, weights)
        changes = _by_column(functools.partial(self._read, one=0.0), products)
        anew = functools.partial(inverse, anew=True)
        turns = _by_column(lambda change: jax.jvp(anew, (mode.entries,), (change,))[1], changes)
        gradient = slopes[0] + jnp.sum(slopes[1][:, None] * drift, 0)
        hessian = bends[0] + _inner(drift, bends[1]) + _inner(turns * halves[:, None], changes)
        return Derivatives(value, gradient, (hessian + hessian.T) / 2), Guide(
            u, drift, mode.factors.loss
        )


def _inner(left: Array, right: Array) -> jax.Array:
    """left'right, without a call to a matrix library for each replicate."""
    return jnp.sum(left[:, :, None] * right[:, None], 0)
