"""Closed bounds: which are active, and how a step lands on one. Coordinates are the first axis."""

import numpy as np

from jaxlik._engine.arrays import Array, Coordinates, namespace

_NEGLIGIBLE = 1e-16  # a squared distance in standard errors
_AT_ZERO = 1e-12  # one that a search without a bound can be relied on to reach
_COUPLED, _NO_EFFECT = 1e-6, 1e-8  # a squared correlation, and a change over a rough size
_PUSH = 0.1  # how many standard errors to step off a bound where the slope vanishes
_ALL_BUT = 1e-4  # a move that leaves no more than this share of the way has arrived


def side(z: Coordinates, lower: Array, upper: Array) -> Array:
    """+1 on a lower bound, -1 on an upper one, else 0: the sign of a move inwards."""
    xp = namespace(z)
    return xp.where(z <= lower, 1.0, xp.where(z >= upper, -1.0, 0.0))


def vanished(z: Coordinates, curvature: Array, mirrored: Array) -> Array:
    """The `mirrored` coordinates that are 0, where they act as if on a bound."""
    return mirrored & (z**2 * namespace(z).abs(curvature) < _AT_ZERO)


def active_set(inward: Array, gradient: Array, curvature: Array) -> tuple[Array, Array]:
    """The coordinates that a bound stops, and the gradient to step by.

    Where the slope vanishes on a bound (a standard deviation at 0) the curvature decides, and a
    coordinate that should leave is given a slope to leave by.
    """
    xp = namespace(gradient)
    level = (inward != 0) & (gradient**2 < _NEGLIGIBLE * xp.abs(curvature))
    active = xp.where(level, curvature > 0, (inward != 0) & (inward * gradient > 0))
    push = -_PUSH * inward * xp.sqrt(xp.abs(curvature))
    return active, xp.where(level & ~active, push, gradient)


def loosely_held(
    z: Coordinates, active: Array, gradient: Array, hessian: Array, slack: float = _NEGLIGIBLE
) -> Array:
    """Those `active` ones that are not pressed against their bound, nor held by their curvature.

    That shows a maximum only if no other coordinate can make up for a move, as on a ridge. `slack`
    is how far the others may be from their maximum, in squared SEs.
    """
    xp, lanes = namespace(gradient), (1,) * (z.ndim - 1)
    own = np.eye(len(z), dtype=bool).reshape(*hessian.shape[:2], *lanes)
    curvature = xp.abs(xp.sum(xp.where(own, hessian, 0.0), axis=0))
    size = xp.maximum(xp.abs(z), 1.0)
    least = xp.maximum(curvature, _NO_EFFECT / size**2)
    coupled = xp.any(~own & (hessian**2 > _COUPLED * least * least[:, None]), axis=0)
    nothing = xp.maximum(xp.abs(gradient), curvature * size) * size < _NO_EFFECT
    return active & (nothing | (coupled & (gradient**2 < slack * curvature)))


def land(z: Coordinates, move: Array, lower: Array, upper: Array, curvature: Array) -> Coordinates:
    """`z + move`, exactly on any bound that it passes or comes negligibly near to."""
    xp, trial = namespace(z), z + move
    for bound, sign in ((lower, 1.0), (upper, -1.0)):
        gap = sign * (trial - bound)
        near = (gap**2 * xp.abs(curvature) < _NEGLIGIBLE) & (gap < -_ALL_BUT * sign * move)
        trial = xp.where((gap <= 0) | near, bound, trial)
    return trial


def first_hit(z: Coordinates, step: Array, lower: Array, upper: Array) -> Array:
    """The fraction of `step` at which a coordinate now inside its bounds first reaches one."""
    xp = namespace(z)
    room = xp.where(step < 0, z - lower, upper - z)
    return xp.min(xp.where((room > 0) & (step != 0), room / xp.abs(step), np.inf), axis=0)
