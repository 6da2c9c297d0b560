"""The careful solver: trust-region Newton steps on the Lagrangian, for one replicate.

Every accepted point satisfies the constraints, so the log-likelihood itself measures progress
and no penalty has to be tuned. Negative curvature is followed, so a saddle is left behind.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxlik._engine import bounds
from jaxlik._engine.jaxopt_bridge import IterativeSolver, OptStep
from jaxlik._engine.newton import LONGEST_OPEN_STEP, ROUNDING, choose, on_plateau
from jaxlik._engine.status import Reason
from jaxlik._engine.surface import SINGULAR, Local, Surface, restricted_eigh

_SADDLE = -1e-7


class State(NamedTuple):
    error: jax.Array
    local: Local
    metric: jax.Array
    radius: jax.Array
    iterations: jax.Array
    idle: jax.Array  # a score of consecutive steps that achieved next to nothing
    fall: jax.Array  # the factor by which the last step cut the decrement
    rough: jax.Array  # points passed at which the Hessian was indefinite
    walls: jax.Array  # a fading count of non-finite trial points
    feasible: jax.Array
    reason: jax.Array


def _on_sphere(eigenvalues: jax.Array, slopes: jax.Array, radius: jax.Array) -> jax.Array:
    """The minimiser of a diagonal quadratic within `radius` (Moré and Sorensen, 1983)."""
    lowest = jnp.minimum(eigenvalues[0], 0.0)
    nudge = -1e-8 * lowest * radius
    slopes = slopes.at[0].set(jnp.where(jnp.abs(slopes[0]) < nudge, nudge, slopes[0]))
    shifted = eigenvalues - lowest + 1e-300

    def refine(_: Any, shift: jax.Array) -> jax.Array:
        step = slopes / (shifted + shift)
        length = jnp.linalg.norm(step)
        change = (length / radius - 1) / jnp.sum((step / length) ** 2 / (shifted + shift))
        return shift + jnp.where(change > 0, change, 0.0)

    shift = jnp.maximum(jnp.max(jnp.abs(slopes) / radius - shifted), 0.0)
    return -slopes / (shifted + lax.fori_loop(0, 8, refine, shift))


@dataclasses.dataclass(eq=False)
class TrustRegion(IterativeSolver):
    """Steps are measured by the largest curvature seen, or if `relative` by each start's size."""

    surface: Surface
    budget: Any
    relative: Any

    def init_state(self, z: jax.Array) -> State:
        size, count = z.size, self.surface.problem.constraint_count
        zeros, square, inf = jnp.zeros(size), jnp.zeros((size, size)), jnp.array(jnp.inf, float)
        scale = 1 / self.surface.size(z)
        model = (square, zeros + 1, square, zeros, inf, jnp.zeros(count), jnp.zeros((), int))
        local = Local(inf, zeros, square, zeros == 0, scale, *model)
        own = jnp.where(self.surface.layout.open | (z == 0), 1.0, 1 / jnp.abs(z))
        metric = jnp.where(self.relative, own, 0.0)
        zero = jnp.zeros((), int)
        return State(
            jnp.ones(()), local, metric, inf, zero - 1, zero, inf, zero, 0.0 * zero, zero == 0, zero
        )

    def _step(self, z: jax.Array, state: State) -> tuple[jax.Array, jax.Array]:
        """The step within the radius, and whether it is Newton's own."""
        local, metric = state.local, state.metric

        def limited() -> jax.Array:
            tangent, _ = self.surface.tangent(z, local.free, metric)
            eigenvalues, eigenvectors = restricted_eigh(local.hessian, metric, tangent)
            slopes = (local.gradient / metric) @ eigenvectors
            return eigenvectors @ _on_sphere(eigenvalues, slopes, state.radius) / metric

        inside = jnp.linalg.norm(local.step * metric) <= state.radius
        newton = inside & (local.eigenvalues[0] > _SADDLE)
        step = jnp.where(local.free, lax.cond(newton, lambda: local.step, limited), 0.0)
        longest = jnp.max(jnp.abs(step) * self.surface.layout.open)
        return step * jnp.minimum(1.0, LONGEST_OPEN_STEP / longest), newton

    def update(self, z: jax.Array, state: State) -> Any:
        surface, old = self.surface, state.local
        fresh = state.iterations < 0
        step, newton = self._step(z, state)
        if surface.layout.bounded:
            # Stop at the first bound, where the active set can change, unless it is very near.
            hit = bounds.first_hit(z, step, *surface.ends)
            step *= jnp.where((hit < 1) & (hit > 1e-3), hit, 1.0)
        trial = bounds.land(z, step, *surface.ends, jnp.diag(old.hessian))
        move = trial - z
        landed = (bounds.side(trial, *surface.ends) != 0) & (move != 0)
        trial, feasible = surface.retract(
            trial, old._replace(free=old.free & ~landed), jnp.where(fresh, 200, 25)
        )
        new = surface.local(trial, old.scale)

        finite = jnp.isfinite(new.value) & feasible
        predicted = -(old.gradient @ move + move @ old.hessian @ move / 2)
        gain, noise = old.value - new.value, ROUNDING * jnp.abs(new.value)
        # A gain too small to show in the values is integrated from the derivatives instead.
        bend = move @ (new.hessian - old.hessian) @ move / 12
        integrated = bend - (old.gradient + new.gradient) @ move / 2
        gain = jnp.where(jnp.maximum(jnp.abs(gain), predicted) < 4 * noise, integrated, gain)
        ratio = jnp.where(finite & (predicted > 0), gain / predicted, -1.0)
        closer = (old.decrement < 1e-6) & (new.decrement < old.decrement / 2) & (gain > -1e-6)
        ratio = jnp.where(finite & newton & closer, 1.0, jnp.nan_to_num(ratio, nan=0.0))
        accept = finite & (fresh | (ratio > 1e-3))
        local = choose(accept, new, old)

        metric = jnp.where(self.relative, state.metric, jnp.maximum(state.metric, local.scale))
        length = jnp.linalg.norm(step * state.metric)
        radius = jnp.where(ratio > 0.75, jnp.maximum(state.radius, 2 * length), state.radius)
        radius = jnp.where(ratio < 0.25, length / 3, radius)
        first = jnp.where(self.relative, 0.3, jnp.sqrt(jnp.clip(jnp.abs(local.decrement), 1, 1e4)))
        radius = jnp.where(fresh, first, radius)

        # Near a maximum the decrement collapses within a step or two. On a runaway or singular
        # one it falls by a steady factor for ever, so it is followed only this far.
        fall = local.decrement / old.decrement
        crawling = newton & (fall > 0.1) & (fall < 0.9) & (jnp.abs(fall / state.fall - 1) < 0.02)
        climbing = accept & (gain > 1e-24) & ~crawling
        close = local.decrement < 1e-10
        saddle = local.eigenvalues[0] < _SADDLE
        idle = jnp.where(close & ~climbing & ~fresh, state.idle + jnp.where(accept, 4, 1), 0)
        plain = (
            (local.decrement < 1e-20) & (fresh | (fall < 0.01)) & (local.eigenvalues[0] > SINGULAR)
        )
        # Rounding error often grows along a runaway tail: stop before it passes for progress.
        watch = on_plateau(trial, local.step, local.decrement, surface.layout.open)
        measured = lax.cond(watch, lambda: surface.noise(trial, local), lambda: jnp.zeros(()))
        noisy = (measured > 4 * noise) & (local.decrement < 5000 * measured)
        settled = noisy | plain | (idle >= jnp.where(saddle, 30, 8))
        stalled = ~fresh & ((jnp.abs(predicted) < 1e-14) & ~close & ~accept | ~(radius > 1e-14))
        stalled |= radius > 1e60

        walls = 0.8 * state.walls + ~finite
        iterations = state.iterations + 1
        reason = jnp.select(
            [settled, stalled, iterations >= self.budget],
            [Reason.NONE, jnp.where(walls > 0.5, Reason.WALL, Reason.STALLED), Reason.BUDGET],
            Reason.PAUSED,
        )
        going = (reason == Reason.PAUSED) & (finite | ~fresh)
        feasible = jnp.where(fresh, feasible, state.feasible)
        history = (idle, fall, state.rough + (accept & saddle), walls)
        state = State(going * 1.0, local, metric, radius, iterations, *history, feasible, reason)
        return OptStep(jnp.where(accept | fresh, trial, z), state)
