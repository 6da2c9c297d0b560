"""Closed bounds: which are active, and how a step lands on one. Coordinates are the first axis."""

from typing import Any

import jax
import jax.numpy as jnp


def side(z: jax.Array, lower: Any, upper: Any) -> jax.Array:
    """+1 on a lower bound, -1 on an upper one, else 0: the sign of a move inwards."""
    return jnp.where(z <= lower, 1.0, jnp.where(z >= upper, -1.0, 0.0))


def active_set(
    inward: jax.Array, gradient: jax.Array, curvature: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The coordinates that a bound stops, and the gradient to step by.

    Where the slope vanishes on a bound (a standard deviation at 0) the curvature decides, and a
    coordinate that should leave is given a slope to leave by.
    """
    level = (inward != 0) & (gradient**2 < 1e-16 * jnp.abs(curvature))
    active = jnp.where(level, curvature > 0, (inward != 0) & (inward * gradient > 0))
    push = -0.1 * inward * jnp.sqrt(jnp.abs(curvature))
    return active, jnp.where(level & ~active, push, gradient)


def land(z: jax.Array, move: jax.Array, lower: Any, upper: Any, curvature: jax.Array) -> jax.Array:
    """`z + move`, exactly on any bound that it passes or nears to within 1e-8 of an SE."""
    trial = z + move
    for bound, sign in ((lower, 1.0), (upper, -1.0)):
        gap = sign * (trial - bound)
        near = (gap**2 * jnp.abs(curvature) < 1e-16) & (gap < -1e-4 * sign * move)
        trial = jnp.where((gap <= 0) | near, bound, trial)
    return trial


def first_hit(z: jax.Array, step: jax.Array, lower: Any, upper: Any) -> jax.Array:
    """The fraction of `step` at which a coordinate now inside its bounds first reaches one."""
    room = jnp.where(step < 0, z - lower, upper - z)
    return jnp.min(jnp.where((room > 0) & (step != 0), room / jnp.abs(step), jnp.inf), axis=0)
