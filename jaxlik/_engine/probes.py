"""Look around an end point: which quantities are not pinned down, and do they run away?"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlik._engine.newton import ROUNDING
from jaxlik._engine.surface import SINGULAR, Local, Surface

# Multiples of the distance travelled. Those just short of 1 find the rise of a 1/x tail.
_LENGTHS = np.sort(np.concatenate([2.0 ** np.arange(-20, 5), [1 - 1e-3, 1 - 1e-6]]))


class Line(NamedTuple):
    """What the log-likelihood does along one direction."""

    heading: jax.Array  # ±1 if it levels off that way and falls the other, else 0
    inert: jax.Array  # it does not change at all
    gain: jax.Array  # how much higher it gets, where that is beyond doubt
    better: jax.Array  # the point where it does


def pseudo_inverse(local: Local, doubtful: Any = False) -> jax.Array:
    """The covariance of the coordinates along the directions that have curvature.

    An all but flat direction among the `doubtful` coordinates would add only rounding error.
    """
    among = jnp.sum(local.eigenvectors.T**2 * doubtful, axis=1) > 1 - 1e-6
    kept = local.eigenvalues > jnp.where(among, 1e-8, SINGULAR)
    vectors = local.eigenvectors / local.scale[:, None]
    return vectors * jnp.where(kept, 1 / local.eigenvalues, 0.0) @ vectors.T


def curvature_along(surface: Surface, z: jax.Array, local: Local, direction: jax.Array) -> Any:
    gradient = jax.grad(lambda x: surface.lagrangian(x, local.multipliers))
    change = jax.jvp(gradient, (z,), (direction,))[1]
    return jnp.where(direction == 0, 0.0, change) @ direction


def undetermined(surface: Surface, z: jax.Array, local: Local, slopes: jax.Array) -> jax.Array:
    """Which quantities, given by their gradients in the rows of `slopes`, have no valid SE.

    Either a singular direction moves the quantity, or the curvature behind its SE changes within
    the distance that the search has left to go, a minute fraction of that SE.
    """
    slopes = jnp.where(local.free, slopes, 0.0)
    shares = ((slopes / local.scale) @ local.eigenvectors) ** 2
    singular = shares @ (local.eigenvalues <= SINGULAR) > 1e-10 * shares.sum(axis=1)
    directions = slopes @ pseudo_inverse(local)
    variances = jnp.sum(directions * slopes, axis=1)
    movable = shares.sum(axis=1) > 1e-20 * jnp.sum((slopes / local.scale) ** 2, axis=1)
    distance = jnp.maximum(jnp.sqrt(local.decrement), 1e-7)

    def unsteady(direction: jax.Array) -> jax.Array:
        def at(sign: jax.Array) -> jax.Array:
            point = jnp.clip(z + sign * distance * direction, *surface.ends)
            return curvature_along(surface, point, local, direction)

        return ~jnp.all(jnp.abs(lax.map(at, np.array([-1.0, 1.0])) - 1) < 0.1)

    changes = lax.map(unsteady, directions / jnp.sqrt(variances)[:, None])
    return movable & (singular | ((variances > 0) & changes))


def _line(
    surface: Surface,
    z: jax.Array,
    local: Local,
    direction: jax.Array,
    noise: Any,
    newton: Any,
    onward: Any,
) -> Line:
    """`newton`: the direction is Newton's step. `onward`: it is the way the search came."""

    def loss(length: jax.Array) -> tuple[jax.Array, jax.Array]:
        point, feasible = surface.retract(z + length * direction, local)
        inside = jnp.all((point >= surface.layout.lower) & (point <= surface.layout.upper))
        rise = surface.objective(point) - local.value
        return jnp.where(feasible & inside & jnp.isfinite(rise), rise, jnp.nan), point

    lengths = np.concatenate([_LENGTHS, -_LENGTHS])
    losses, points = lax.map(loss, lengths, batch_size=None if surface.constrained else 9)
    losses = losses.reshape(2, -1)
    left = local.decrement
    material = jnp.maximum(1e-7, 100 * left) + 10 * noise
    position = np.arange(_LENGTHS.size)
    gains = losses < -(1e-6 + 3 * left + 10 * noise)

    def levels_off(ahead: jax.Array, behind: jax.Array, gained: jax.Array) -> tuple[Any, Any]:
        k = jnp.argmax(behind > material)
        falls = (behind[k] > material) & ~jnp.any(gained & (position <= k))
        # Faster than any polynomial a ridge gives: an exponential tail. Rounding often spoils
        # the likelihood further along such a tail, so less is asked of it there.
        steep = behind[k] > jnp.where(left > 1e-9, 9, 20) * jnp.abs(behind[k - 1])
        flat = (jnp.abs(ahead) < 0.1 * behind[k] + noise) & (ahead < 1e-3 + noise)
        # Where overflow stops the search itself, only Newton's step says which way is up.
        open_ahead = (jnp.isfinite(ahead[0]) & (left < 1e-6)) | (newton & steep)
        flat |= jnp.isnan(ahead) & open_ahead
        strictly = falls & jnp.all(flat | ((position > k) & (_LENGTHS > 1)))
        return strictly, falls & steep & jnp.all(flat | (position > k - 2))

    strictly, loosely = levels_off(losses[0], losses[1], gains[1])
    forward = strictly | (loosely & onward)
    backward = levels_off(losses[1], losses[0], gains[0])[0]
    heading = jnp.where(forward, 1.0, jnp.where(backward, -1.0, 0.0))
    inert = jnp.all(~(jnp.abs(losses) > 1e-7 + noise) | (_LENGTHS > 1))
    before_fall = jnp.cumsum(losses > material, axis=1) == 0
    found = jnp.where(gains & before_fall & (heading == 0), -losses, 0.0).ravel()
    return Line(heading, inert, found.max(), points[jnp.argmax(found)])


def runaways(
    surface: Surface, z: jax.Array, origin: jax.Array, local: Local, doubtful: jax.Array
) -> Line:
    """Probe the `doubtful` coordinates alone and together. `heading`, `inert`: per coordinate."""
    travel = z - origin
    travel = jnp.where(jnp.abs(travel) > 1e-3 * jnp.abs(z), travel, jnp.where(z == 0, 1.0, z))
    reach = jnp.where(
        surface.layout.open, jnp.maximum(jnp.abs(travel), jnp.abs(z)), jnp.abs(travel)
    )
    rounding, measured = 8 * ROUNDING * jnp.abs(local.value), surface.noise(z, local)
    noise, swamped = rounding + 3 * measured, measured > 1e-8 + rounding
    weak = local.eigenvectors * (local.eigenvalues < 1e-5)

    def project(projector: jax.Array, vector: jax.Array) -> jax.Array:
        return projector @ (vector * local.scale) / local.scale

    def probe(carry: Any, i: jax.Array) -> Any:
        heading, inert, gain, better = carry
        alone = jnp.arange(z.size) == i
        joint = jnp.stack(
            [
                local.step,
                project(weak @ weak.T, travel),
                travel,
                local.eigenvectors[:, 0] / local.scale,
            ]
        )[jnp.maximum(i - z.size, 0)]
        unexplained = jnp.any(doubtful & ~inert & (heading == 0))
        among = jnp.where(i < z.size, alone & doubtful, doubtful & ~inert & unexplained)
        direction = jnp.where(among, jnp.where(i < z.size, travel, joint), 0.0)
        if surface.constrained:
            direction = jnp.where(doubtful, project(local.tangent, direction), 0.0)
        longest = jnp.max(jnp.abs(direction) / reach)
        skipped = Line(jnp.zeros(()), jnp.array(False), jnp.zeros(()), z)
        traits = (noise, i == z.size, (direction / reach) @ (travel / reach) > 0)
        line = lax.cond(
            longest > 0,
            lambda: _line(surface, z, local, direction / longest, *traits),
            lambda: skipped,
        )
        moved = jnp.abs(direction) > 1e-3 * longest * reach
        heading = jnp.where((heading == 0) & moved, line.heading * jnp.sign(direction), heading)
        # Far out along a runaway direction, an apparent gain is usually rounding error.
        found = jnp.where(swamped | jnp.any(moved & (heading != 0)), 0.0, line.gain)
        better = jnp.where(found > gain, line.better, better)
        return (heading, inert | (alone & line.inert), jnp.maximum(gain, found), better), None

    first = (jnp.zeros(z.size), jnp.zeros(z.size, bool), jnp.zeros(()), z)
    return Line(*lax.scan(probe, first, jnp.arange(z.size + 4))[0])
