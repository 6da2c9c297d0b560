"""The marginal likelihood at a bound where the joint density has no value or no derivative.

A variance of 0 under a root, a singular matrix in `cholesky` and an SD of 0 that divides are all
ordinary points of the marginal likelihood. It is evaluated a minute fraction of an SE inside the
bound, and carried to the point by its own gradient and Hessian.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlik._engine.arrays import Array
from jaxlik._engine.compiler.calculus import Derivatives
from jaxlik._engine.compiler.latent.elements import INDEXED, MOVES, SUMS
from jaxlik._engine.compiler.latent.laplace import Guide, looped
from jaxlik._engine.compiler.program import Program, Slot
from jaxlik._engine.model.parameters import Parameter
from jaxlik._engine.model.structured import Covariance

Evaluate: TypeAlias = Callable[[Array], tuple[Derivatives, Guide]]

_SMOOTH = MOVES | INDEXED | SUMS | {"dot_general", "exp", "mul", "reduce_sum", "square", "tanh"}
# The squared distance from the bound, in SEs: its range balances rounding against truncation.
_AIM, _RANGE = 1e-10, 10
_FIRST, _NEAR = 1e-5, 1e-3  # of a parameter's size: the first distance, and the most that is moved
# Where pivots cancel, the distance grows until the Hessian's rounding error is this share of it.
_NOISE, _FURTHEST = 1e-5, 1e-3  # and the squared distance, in SEs, that it may grow to
_LOST = 1e9  # a loss in the pivots that leaves nothing to measure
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


class _Turn(NamedTuple):
    going: Array
    distance: Array  # at which to evaluate next
    found: Derivatives
    guide: Guide
    used: Array  # the distance of that
    measure: Array
    raised: Array  # the elements that have been moved out of rounding error
    turns: Array


class Edge:
    """`places` says where each element of a parameter is in the vector that `unpacked` takes."""

    def __init__(
        self,
        places: dict[int, np.ndarray],
        ends: dict[int, Ends],
        unpacked: Callable[[Array], list[Array]],
    ) -> None:
        self.ends, self.unpacked = ends, unpacked
        own = [
            places[i] if x.lower is not None else np.diagonal(places[i], axis1=-2, axis2=-1)
            for i, x in ends.items()
        ]
        self.places = np.concatenate([x.ravel() for x in own] or [np.zeros(0, int)])

    def _position(self, theta: Array) -> tuple[jax.Array, ...]:
        """Of each element: its distance from a bound, its size, its room, and the way inwards."""
        p, parts = self.unpacked(theta), list[list[Array]]()
        for i, (size, lower, upper) in self.ends.items():
            if lower is None or upper is None:
                size = jnp.maximum(size, jnp.diagonal(p[i], axis1=-2, axis2=-1))
                parts.append([_pivots(p[i]), size, size + np.inf, jnp.ones(size.shape)])
            else:
                below, above = p[i] - lower, upper - p[i]
                inwards = jnp.where(below < above, 1.0, -1.0)
                parts.append([jnp.minimum(below, above), size, (upper - lower) / 10, inwards])
        distance, size, room, sign = (
            jnp.concatenate([x.ravel() for x in own]) for own in zip(*parts, strict=True)
        )
        return distance, size, room, sign * (np.arange(theta.size)[:, None] == self.places)

    def _settled(self, evaluate: Evaluate, theta: Array, variables: int) -> _Turn:
        """Evaluate at the distances from the bounds that serve best."""
        actual, size, room, ways = self._position(theta)
        near, reach = (actual >= 0) & (actual < _NEAR * size), jnp.abs(ways)

        def own(vector: Array) -> jax.Array:
            return jnp.sum(reach * vector[:, None], 0)

        def turn(last: _Turn) -> _Turn:
            (found, guide), t = (
                evaluate(theta + jnp.sum(ways * (last.distance - actual), 1)),
                last.distance,
            )
            measure = t**2 * jnp.abs(own(jnp.diag(found.hessian))) + _FIRST * t * jnp.abs(
                own(found.gradient)
            )
            finite, least = jnp.isfinite(found.value), _EPS * guide.loss / _NOISE
            hopeless = (near | last.raised) & (~finite | (guide.loss > _LOST))
            noisy = (
                (actual >= 0)
                & (t < room)
                & (hopeless | (finite & (measure < jnp.minimum(least, _FURTHEST / 10))))
            )
            raised = last.raised | noisy
            beyond = (
                raised & ~noisy & (measure > _RANGE**2 * least) & (last.turns < _MOST_TURNS / 2)
            )
            too_far = (t > actual) & jnp.where(
                raised, beyond & (least > 0), measure > _AIM * _RANGE
            )
            too_near = ~raised & near & (measure < _AIM / _RANGE) & (t < size)
            # Where the marginal likelihood itself has no limit, a nearer point is no flatter.
            lost = jnp.any(too_far & (measure > last.measure / 2) & (t < last.used))
            lost |= jnp.any(raised & ~noisy & ~too_far & (measure > _FURTHEST)) | jnp.any(
                ~finite & (t > size)
            )
            again = jnp.any(noisy | (finite & (too_far | too_near)))
            aimed = jnp.clip(t * jnp.clip(jnp.sqrt(_AIM / measure), 1e-3, 1e3), actual, size)
            # Rounding error can grow as fast as the inverse fourth power of the distance.
            growth = jnp.where(hopeless, 30.0, jnp.minimum(1.5 * (least / measure) ** 0.25, 30.0))
            aimed = jnp.where(raised, jnp.clip(t * growth, actual, room), aimed)
            aimed = jnp.where(noisy | too_far | too_near, aimed, t)
            found = found._replace(value=jnp.where(finite & (again | lost), np.inf, found.value))
            going = again & ~lost & (last.turns < _MOST_TURNS)
            return _Turn(going, aimed, found, guide, t, measure, raised, last.turns + 1)

        first, count = jnp.where(near, jnp.maximum(actual, _FIRST * size), actual), theta.size
        blank = Derivatives(jnp.zeros(()), jnp.zeros(count), jnp.zeros((count, count)))
        guide = Guide(jnp.zeros(variables), jnp.zeros((variables, count)), jnp.zeros(()))
        begun = _Turn(
            jnp.array(True),
            first,
            blank,
            guide,
            first,
            first + np.inf,
            jnp.zeros_like(near),
            jnp.array(1),
        )
        return looped(turn, begun)

    def beside(self, theta: Array) -> Array:
        """`theta` barely moved off any bound, which serves for a value if no pivot then cancels."""
        actual, size, _, ways = self._position(theta)
        return theta + jnp.sum(
            ways * jnp.where(actual < 0, 0.0, jnp.maximum(_BARELY * size - actual, 0.0)), 1
        )

    def inside(self, evaluate: Evaluate, theta: Array, variables: int) -> Array:
        """The same, or as far off as cancellation in the pivots requires."""
        (actual, _, _, ways), last = (
            self._position(theta),
            self._settled(evaluate, theta, variables),
        )
        further = theta + jnp.sum(ways * (last.used - actual), 1)
        return jnp.where(jnp.any(last.raised), further, self.beside(theta))

    def extended(
        self, evaluate: Evaluate, theta: Array, variables: int
    ) -> tuple[Derivatives, Guide]:
        (actual, _, _, ways), last = (
            self._position(theta),
            self._settled(evaluate, theta, variables),
        )
        (value, gradient, hessian), moved = last.found, jnp.sum(ways * (last.used - actual), 1)
        change = jnp.sum(hessian * moved, 1)
        value = jnp.where(
            jnp.isfinite(value), value - jnp.sum((gradient - change / 2) * moved), value
        )
        # A slope that vanishes on the bound must not be given a sign by rounding error.
        gradient, slope = gradient - change, jnp.diag(hessian) * jnp.sum(ways * actual, 1)
        level = jnp.abs(gradient - slope) < 0.01 * jnp.abs(jnp.diag(hessian) * moved)
        return Derivatives(value, jnp.where(level, slope, gradient), hessian), last.guide
