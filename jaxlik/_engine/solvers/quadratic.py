"""Newton's step in every lane, and the safeguards around it. `newton` and `barrier` share them."""

import functools
from typing import NamedTuple

import numpy as np

from jaxlik._engine.arrays import (
    NEAR,
    ROUNDING,
    SUFFICIENT,
    TRACED,
    Array,
    Coordinates,
    Count,
    Mask,
    Scalar,
    namespace,
)
from jaxlik._engine.compiler.cache import target
from jaxlik._engine.compiler.derivatives.calculus import Derivatives
from jaxlik._engine.solvers import bounds
from jaxlik._engine.solvers.outcome import Outcome, Reported, delta_method, standard_errors, typed
from jaxlik._engine.solvers.skeleton import LONGEST_OPEN_STEP, ROUGH, Lanes

_LEAST_PIVOT = 1e-14  # relative to the diagonal: anything less is rounding error
_TINY = 1e-150  # its reciprocal can still be squared
_SWEPT = 24  # parameters, above which NumPy does better to try LAPACK first
_UNROLLED = 12  # parameters, up to which an accelerator joins the sweeps into fewer launches
# The most that a pivot may change in the last step to a regular maximum. It is so little that one
# which rounding error has spoiled is most unlikely to pass.
_STEADY = 5e-4
_PLAUSIBLE = 1e8  # the largest variance of a regular estimate, against its square or 1
_SLACK = 1e-8  # well above the decrement at which a maximum is certified
_SHORT_OF = 0.99  # a bound met later in a step than this was not what spoiled it


class Point(NamedTuple):
    """The quadratic model at one point of each lane."""

    value: Array
    gradient: Array
    curvature: Array
    inverse: Array
    pivots: Array
    step: Array
    decrement: Array  # g'H⁻¹g: the squared distance to the maximum, in standard errors
    loose: Array  # whether a bound stops a coordinate that might as well leave it


class Ending(NamedTuple):
    status: Array
    reason: Array
    iterations: Array


def diagonal(matrix: Array) -> Array:
    size = matrix.shape[0]
    return matrix.reshape(size * size, -1)[:: size + 1]


def invert(matrix: Array) -> tuple[Array, Array]:
    """The inverse by the sweep operator, and its pivots, all positive only for a definite matrix.

    Each pivot is used by its size, so an indefinite matrix still gives an ascent direction.
    """
    xp, size = namespace(matrix), matrix.shape[0]
    floor = _LEAST_PIVOT * xp.abs(diagonal(matrix)) + _TINY
    if xp is TRACED or size <= _SWEPT:
        return _swept(matrix, floor)
    roots = xp.linalg.cholesky(matrix.T)
    pivots = diagonal(roots.T) ** 2

    def by_roots() -> tuple[Array, Array]:
        halves = xp.linalg.inv(roots)
        return (halves.mT @ halves).T, pivots

    return xp.cond(xp.all(pivots > floor), by_roots, lambda: _swept(matrix, floor))


def _swept(matrix: Array, floor: Array) -> tuple[Array, Array]:
    xp, size = namespace(matrix), len(matrix)
    index = np.arange(size)[:, None]

    def sweep(j: Count, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
        swept, pivots = so_far
        here, row = index == j, swept[j]
        reciprocal = 1 / xp.maximum(xp.abs(row[j]), floor[j])
        column = xp.where(here, -1.0, row)
        rest = xp.crossed_out(swept, j)
        return rest - column[:, None] * (column * reciprocal)[None], xp.where(here, row, pivots)

    if xp is TRACED and size <= _UNROLLED and not target.on_cpu():
        swept, pivots = functools.reduce(lambda x, j: sweep(j, x), range(size), (matrix, floor))
    else:
        swept, pivots = xp.fori_loop(0, size, sweep, (matrix, floor))
    return -swept, pivots


class Stepper:
    """The geometry of a block: its start, its bounds and its held coordinates."""

    steps = (
        50  # a regular maximum takes far fewer, and the careful solver does better with the rest
    )
    rough = ROUGH

    def __init__(self, lanes: Lanes) -> None:
        self.lanes, self.xp, self.layout = lanes, lanes.xp, lanes.layout
        self.ends = self.layout.lower[:, None], self.layout.upper[:, None]
        self.origin = lanes.tuned(lanes.vectorise(lambda one: one.origin()))()

    def unvisited(self) -> Point:
        """A point worse than any other, from which the step is zero."""
        xp, z = self.xp, self.origin
        far, zeros = xp.full(z.shape[1], np.inf, float), xp.zeros_like(z)
        return Point(far, zeros, zeros, xp.zeros((len(z), *z.shape)), zeros, zeros, far, far < 0)

    def model(self, z: Coordinates, derivatives: Derivatives) -> Point:
        xp, (value, gradient, hessian) = self.xp, derivatives
        curvature, stopped = diagonal(hessian), self.lanes.held
        loose = xp.zeros(z.shape[1], bool)
        if self.layout.bounded:
            active, gradient = bounds.active_set(bounds.side(z, *self.ends), gradient, curvature)
            loose = xp.any(
                bounds.loosely_held(z, active & ~stopped, gradient, hessian, _SLACK), axis=0
            )
            stopped = stopped | active
        gradient = xp.where(stopped, 0.0, gradient)
        either = stopped[:, None] | stopped[None]
        inverse, pivots = invert(xp.where(either, np.eye(len(z))[..., None], hessian))
        inverse = xp.where(either, 0.0, inverse)
        step = -xp.total(inverse * gradient[:, None])
        curvature = xp.where(stopped, 1.0, curvature)
        decrement = -xp.total(gradient * step)
        return Point(value, gradient, curvature, inverse, pivots, step, decrement, loose)

    def advance(self, z: Coordinates, point: Point, fraction: Scalar) -> tuple[Coordinates, Scalar]:
        """The trial point, and the fraction of the Newton step that leads to it."""
        xp, layout = self.xp, self.layout
        if layout.open.any():
            longest = xp.max(xp.abs(point.step) * layout.open[:, None], axis=0)
            fraction = xp.minimum(fraction, LONGEST_OPEN_STEP / longest)
        move = fraction * point.step
        if not layout.bounded:
            return z + move, fraction
        return bounds.land(z, move, *self.ends, point.curvature), fraction

    def judge(self, old: Point, new: Point, move: Array) -> tuple[Array, Array]:
        """Whether the trial point is finite, and whether to accept it."""
        xp = self.xp
        finite = xp.isfinite(new.value) & xp.isfinite(new.decrement + xp.total(new.pivots))
        gain, noise = old.value - new.value, ROUNDING * xp.abs(new.value)
        descends = gain >= xp.maximum(-SUFFICIENT * xp.total(old.gradient * move), 0.0) - noise
        closer = (old.decrement < NEAR) & (new.decrement < old.decrement / 4) & (gain > -NEAR)
        return finite, finite & (descends | closer)

    def shorter(self, z: Coordinates, point: Point, fraction: Scalar) -> Scalar:
        """After a rejected step: stop at the first bound it crossed, or else halfway."""
        if not self.layout.bounded:
            return fraction / 2
        hit = bounds.first_hit(z, point.step, *self.ends)
        return self.xp.where(hit < _SHORT_OF * fraction, hit, fraction / 2)

    def steady(
        self, z: Coordinates, old: Point, new: Point, conditioning: float, change: float = _STEADY
    ) -> Mask:
        """Definite curvature that the last step left unchanged, as no runaway estimate does."""
        xp = self.xp
        definite = new.pivots > conditioning * xp.abs(new.curvature)
        unchanged = xp.abs(new.pivots - old.pivots) < change * new.pivots
        plausible = diagonal(new.inverse) < _PLAUSIBLE * xp.maximum(z**2, 1.0)
        return xp.all(definite & unchanged & plausible, axis=0)

    def on_bound(self, z: Coordinates) -> Array:
        """The coordinates that rest on a bound without being held."""
        return (bounds.side(z, *self.ends) != 0) & ~self.lanes.held

    def reported(self, z: Coordinates, inverse: Array) -> Reported:
        return self.lanes.vectorise(delta_method, z, inverse)(z, inverse)

    def outcome(self, z: Coordinates, point: Point, reported: Reported, ending: Ending) -> Outcome:
        none = self.xp.zeros(z.shape[1])
        return typed(
            self.xp,
            z=z,
            gradient=self.xp.zeros_like(z),  # it certifies nothing else
            inverse=point.inverse,
            estimate=reported.estimate,
            se=standard_errors(reported.variance, reported.flag, ending.status),
            flag=reported.flag,
            loglik=-point.value,
            multipliers=self.xp.zeros((0, z.shape[1])),
            residual=none,
            rank=none,
            **ending._asdict(),
        )
