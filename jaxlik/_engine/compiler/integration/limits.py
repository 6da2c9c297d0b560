"""The marginal likelihood at a bound where the joint density has no value or no derivative.

A variance of 0 under a root, a singular matrix in `cholesky` and an SD of 0 that divides are all
ordinary points of the marginal likelihood. It is evaluated a minute fraction of an SE inside the
bound, and carried to the point by its own gradient and Hessian.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlik._engine.arrays import Array
from jaxlik._engine.compiler.derivatives.calculus import Derivatives
from jaxlik._engine.compiler.integration.elements import ADDITIVE
from jaxlik._engine.compiler.integration.laplace import Guide
from jaxlik._engine.compiler.integration.search import looped
from jaxlik._engine.compiler.program import Program, Slot
from jaxlik._engine.model.parameters import Parameter
from jaxlik._engine.model.structured import Covariance

Evaluate: TypeAlias = Callable[[Array], tuple[Derivatives, Guide]]

_SMOOTH = ADDITIVE - {"scatter-add"} | {"dot_general", "exp", "mul", "square", "tanh"}
# The squared distance from the bound, in SEs: its range balances rounding against truncation.
_AIM, _RANGE = 1e-10, 10
_FIRST, _NEAR = 1e-5, 1e-3  # of a parameter's size: the first distance, and the most that is moved
# Where pivots cancel, the distance grows until the Hessian's rounding error is this share of it.
_NOISE, _FURTHEST = 1e-5, 1e-3  # and the squared distance, in SEs, that it may grow to
_LOST = 1e9  # a loss in the pivots that leaves nothing to measure
_LEAP = 30.0  # the most that one turn then multiplies the distance by
_LEVEL = 0.01  # a stationary point within this share of the distance from a bound is on it
_MOST_TURNS, _EPS = 12, np.finfo(float).eps
_BARELY = 1e-12  # of that size, where no second derivative is wanted


class Ends(NamedTuple):
    """For each element of a parameter, or of a covariance matrix's diagonal."""

    size: Array
    lower: Array | None = None
    upper: Array | None = None


def delicate(
    program: Program, kinds: Sequence[Parameter], latent: Sequence[Slot]
) -> dict[int, Ends]:
    """By position, the parameters with bounds that reach more than sums and products."""
    joined, found = program.downstream(latent), {}
    for i, kind in enumerate(kinds):
        own = program.downstream(program.inputs[i : i + 1]) - joined
        reads = ((op, op.inputs[op.name == "div" :]) for op in program.operations)
        if all(op.name in _SMOOTH or own.isdisjoint(slots) for op, slots in reads):
            continue
        if isinstance(kind, Covariance):
            found[i] = Ends(np.diagonal(kind.start, axis1=-2, axis2=-1))
        elif kind._by_element and any(np.isfinite(end).any() for end in kind._range()):
            lower, upper = (np.broadcast_to(end, kind.start.shape) for end in kind._range())
            room, near = upper - lower, np.minimum(kind.start - lower, upper - kind.start)
            size = np.where(np.isfinite(near) & (near > 0), near, 1.0)
            found[i] = Ends(np.minimum(size, room / 10), lower, upper)
    return found


def _pivots(matrix: Array) -> jax.Array:
    """The variance of each variable given those before it, which may be 0."""
    pivots = []
    for _ in range(matrix.shape[-1]):
        pivots.append(pivot := jnp.maximum(matrix[..., 0, 0], 0.0))
        column = matrix[..., 1:, 0] * jnp.where(pivot > 0, lax.rsqrt(pivot), 0.0)[..., None]
        matrix = matrix[..., 1:, 1:] - column[..., None] * column[..., None, :]
    return jnp.stack(pivots, -1)


class _Position(NamedTuple):
    """Of each element that has `Ends`."""

    distance: jax.Array  # from the nearer bound
    size: jax.Array
    room: jax.Array  # the furthest from it that an evaluation may be
    ways: jax.Array  # inwards, as a column in the vector of all parameters

    @property
    def near(self) -> jax.Array:
        return (self.distance >= 0) & (self.distance < _NEAR * self.size)

    def move_to(self, distance: Array) -> jax.Array:
        return jnp.sum(self.ways * (distance - self.distance), 1)

    def own(self, vector: Array) -> jax.Array:
        return jnp.abs(jnp.sum(self.ways * vector[:, None], 0))


class _Turn(NamedTuple):
    going: Array
    distance: Array  # at which to evaluate next
    found: Derivatives
    guide: Guide
    used: Array  # the distance of that
    measure: Array  # and its square in SEs, roughly
    raised: Array  # the elements that have been moved out of rounding error
    turns: Array


def _turn(evaluate: Evaluate, theta: Array, at: _Position, last: _Turn) -> _Turn:
    """Evaluate, and choose better distances if these were too near or too far."""
    t = last.distance
    found, guide = evaluate(theta + at.move_to(t))
    measure = t**2 * at.own(jnp.diag(found.hessian)) + _FIRST * t * at.own(found.gradient)
    finite, least = jnp.isfinite(found.value), _EPS * guide.loss / _NOISE

    hopeless = (at.near | last.raised) & (~finite | (guide.loss > _LOST))
    swamped = finite & (measure < jnp.minimum(least, _FURTHEST / 10))
    noisy = (hopeless | swamped) & (at.distance >= 0) & (t < at.room)
    raised = last.raised | noisy
    overshot = ~noisy & (least > 0) & (measure > _RANGE**2 * least) & (last.turns < _MOST_TURNS / 2)
    too_far = (t > at.distance) & jnp.where(raised, overshot, measure > _AIM * _RANGE)
    too_near = ~raised & at.near & (measure < _AIM / _RANGE) & (t < at.size)
    again = jnp.any(noisy | (finite & (too_far | too_near)))

    # Where the marginal likelihood itself has no limit, a nearer point is no flatter.
    no_limit = too_far & (measure > last.measure / 2) & (t < last.used)
    out_of_reach = raised & ~noisy & ~too_far & (measure > _FURTHEST)
    lost = jnp.any(no_limit | out_of_reach | (~finite & (t > at.size)))

    aimed = jnp.clip(t * jnp.clip(jnp.sqrt(_AIM / measure), 1e-3, 1e3), at.distance, at.size)
    # Rounding error can grow as fast as the inverse fourth power of the distance.
    growth = jnp.where(hopeless, _LEAP, jnp.minimum(1.5 * (least / measure) ** 0.25, _LEAP))
    aimed = jnp.where(raised, jnp.clip(t * growth, at.distance, at.room), aimed)
    return _Turn(
        going=again & ~lost & (last.turns < _MOST_TURNS),
        distance=jnp.where(noisy | too_far | too_near, aimed, t),
        found=found._replace(value=jnp.where(finite & (again | lost), np.inf, found.value)),
        guide=guide,
        used=t,
        measure=measure,
        raised=raised,
        turns=last.turns + 1,
    )


class Edge:
    """`places` says where each element of the parameters `p` is in their vector `theta`."""

    def __init__(
        self, theta: Array, p: Sequence[Array], places: dict[int, np.ndarray], ends: dict[int, Ends]
    ) -> None:
        parts = list[list[Array]]()
        for i, (size, lower, upper) in ends.items():
            if lower is None or upper is None:
                size = jnp.maximum(size, jnp.diagonal(p[i], axis1=-2, axis2=-1))
                own = np.diagonal(places[i], axis1=-2, axis2=-1)
                parts.append([_pivots(p[i]), size, size + np.inf, jnp.ones(size.shape), own])
            else:
                below, above = p[i] - lower, upper - p[i]
                sign, room = jnp.where(below < above, 1.0, -1.0), (upper - lower) / 10
                parts.append([jnp.minimum(below, above), size, room, sign, places[i]])
        distance, size, room, sign, index = (
            jnp.concatenate([x.ravel() for x in column]) for column in zip(*parts, strict=True)
        )
        ways = sign * (jnp.arange(theta.size)[:, None] == index)
        self.theta, self.at = theta, _Position(distance, size, room, ways)

    def _settled(self, evaluate: Evaluate, variables: int) -> _Turn:
        at, count, zero = self.at, self.theta.size, jnp.zeros(())
        first = jnp.where(at.near, jnp.maximum(at.distance, _FIRST * at.size), at.distance)
        begun = _Turn(
            going=jnp.array(True),
            distance=first,
            found=Derivatives(zero, jnp.zeros(count), jnp.zeros((count, count))),
            guide=Guide(jnp.zeros(variables), jnp.zeros((variables, count)), zero),
            used=first,
            measure=first + np.inf,
            raised=jnp.zeros_like(at.near),
            turns=jnp.array(1),
        )
        return looped(functools.partial(_turn, evaluate, self.theta, at), begun)

    def beside(self) -> Array:
        """The point barely moved off any bound, which serves for a value if no pivot cancels."""
        at = self.at
        least = jnp.where(at.near, _BARELY * at.size, at.distance)
        return self.theta + at.move_to(jnp.maximum(at.distance, least))

    def inside(self, evaluate: Evaluate, variables: int) -> Array:
        """The same, or as far off as cancellation in the pivots requires."""
        last = self._settled(evaluate, variables)
        further = self.theta + self.at.move_to(last.used)
        return jnp.where(jnp.any(last.raised), further, self.beside())

    def extended(self, evaluate: Evaluate, variables: int) -> tuple[Derivatives, Guide]:
        last = self._settled(evaluate, variables)
        (value, gradient, hessian), moved = last.found, self.at.move_to(last.used)
        change, curvature = jnp.sum(hessian * moved, 1), jnp.diag(hessian)
        value -= jnp.where(jnp.isfinite(value), jnp.sum((gradient - change / 2) * moved), 0.0)
        # A slope that vanishes on the bound must not be given a sign by rounding error.
        gradient, slope = gradient - change, -curvature * self.at.move_to(jnp.zeros(()))
        level = jnp.abs(gradient - slope) < _LEVEL * jnp.abs(curvature * moved)
        return Derivatives(value, jnp.where(level, slope, gradient), hessian), last.guide
