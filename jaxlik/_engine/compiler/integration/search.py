"""The mode of the latent variables, by Newton's method with one evaluation a turn."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlik._engine.arrays import NEAR, ROUNDING, SUFFICIENT, Array, choose
from jaxlik._engine.compiler import pipeline
from jaxlik._engine.compiler.cache import target
from jaxlik._engine.compiler.integration.sparse import algebra
from jaxlik._engine.compiler.integration.sparse.elimination import Elimination
from jaxlik._engine.compiler.integration.sparse.structure import Structure

S = TypeVar("S")
# Minus the joint log density, its gradient, and the entries of its Hessian.
Evaluate: TypeAlias = Callable[[Array], tuple[Array, Array, Array]]

_MOST_STEPS, _MOST_WALLS = 100, 25  # the latter are trial points that were not finite
# The decrement g'H⁻¹g is the squared distance to the mode, in conditional SDs.
_EXACT = 1e-22  # the error that this leaves in log det H is rounding
_QUADRATIC = 100  # a decrement that falls by less than this factor has met rounding error
_LEAST_FRACTION = 1e-30  # of a Newton step
_STEADY = 1e-3  # the most that the last step to a regular mode changes log det H by


class Mode(NamedTuple):
    """The last point of a search, with the value and the Hessian there."""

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


class Search(NamedTuple):
    going: Array
    last: Mode
    best: _Best
    fraction: Array  # of the best point's step, to try next
    steps: Array
    walls: Array
    found: Array
    spoiled: Array  # a derivative was not finite where the value was


def looped(turn: Callable[[S], S], state: S) -> S:
    """For as long as the state is `going`. Unoptimised code compiles faster with fences in it."""
    fenced = pipeline.tuned(turn) if target.current().effort.is_quick else turn
    return lax.while_loop(lambda now: now.going, fenced, state)  # type: ignore[attr-defined]


def _is_mode(old: _Best, new: _Best, near: Array) -> Array:
    exact, change = new.decrement < _EXACT, jnp.abs(new.log_determinant - old.log_determinant)
    exhausted = exact | (new.decrement > old.decrement / _QUADRATIC)
    # At a supremum that is never reached, the Hessian goes on shrinking by a like factor. That of
    # a quadratic does not change at all, and one step is enough.
    return (near & exhausted & (change < _STEADY)) | (exact & (change == 0))


def _turn(evaluate: Evaluate, plan: Elimination, now: Search) -> Search:
    old, fresh = now.best, now.best.value == np.inf
    u = jnp.where(now.fraction > 0, old.u + now.fraction * old.step, old.u)
    value, gradient, entries = evaluate(u)
    factors = algebra.factored(plan, entries)
    step = -algebra.solved(plan, factors, gradient)
    new = _Best(u, value, step, -jnp.sum(gradient * step), factors.log_determinant)

    gain, promised = old.value - value, now.fraction * old.decrement
    near = (old.decrement < NEAR) & (new.decrement < NEAR)
    enough = fresh | (gain >= SUFFICIENT * promised - ROUNDING * jnp.abs(value))
    accept = jnp.isfinite(value + new.decrement) & (enough | near)
    found = accept & _is_mode(old, new, near)
    # Back by a parabola through the values: a step into an exponential is far too long.
    shorter = jnp.fmax(jnp.minimum(promised / (2 * (promised - gain)), 0.5), 0.1)

    saddle = near & jnp.isnan(new.log_determinant)
    stuck = ~accept & (now.fraction < _LEAST_FRACTION)
    spent = (now.steps >= _MOST_STEPS) | (now.walls >= _MOST_WALLS)
    spoiled = jnp.isfinite(value) & ~jnp.isfinite(new.decrement + entries.sum())
    return Search(
        going=~(found | saddle | stuck | spent),
        last=Mode(u, value, entries, factors),
        best=choose(accept, new, old),
        fraction=jnp.where(accept, 1.0, jnp.where(fresh, 0.0, now.fraction * shorter)),
        steps=now.steps + 1,
        walls=now.walls + ~jnp.isfinite(value),
        found=found,
        spoiled=now.spoiled | spoiled,
    )


def searched(evaluate: Evaluate, structure: Structure, start: Array, guess: Array | None) -> Search:
    """A `guess` that is not NaN is tried first, and the `start` if nothing is finite there."""
    plan, entries = structure.elimination, jnp.zeros(len(structure.sources))
    factors = jax.tree.map(jnp.zeros_like, jax.eval_shape(algebra.factored, plan, entries))
    step = jnp.zeros_like(start) if guess is None else guess - start
    far, no, none = jnp.array(np.inf), jnp.array(False), jnp.array(0)
    first = Search(
        going=~no,
        last=Mode(start, far, entries, factors),
        best=_Best(start, far, step, far, far),
        fraction=jnp.zeros(()) if guess is None else 1.0 - jnp.isnan(step[0]),
        steps=none,
        walls=none,
        found=no,
        spoiled=no,
    )
    return looped(functools.partial(_turn, evaluate, plan), first)
