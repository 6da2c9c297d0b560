"""The careful solver: trust-region Newton steps on the Lagrangian, for one replicate.

Every accepted point satisfies the constraints, so the log-likelihood itself measures progress
and no penalty has to be tuned. Negative curvature is followed, so a saddle is left behind.
"""

from typing import NamedTuple

import numpy as np

from jaxlik._engine.arrays import NEAR, ROUNDING, Array, Coordinates, Count, Mask, choose, namespace
from jaxlik._engine.model.status import Reason
from jaxlik._engine.solvers import bounds
from jaxlik._engine.solvers.feasible import (
    CORRECTIONS,
    SINGULAR,
    FeasibleSet,
    Local,
    restricted_eigh,
)
from jaxlik._engine.solvers.skeleton import CLOSE, LONGEST_OPEN_STEP, SADDLE, Solver, on_plateau

_FIRST_CORRECTIONS = 200  # the start may be far from the constraints
_OFF_AXIS = 1e-8  # the slope given to a direction of negative curvature that has none
_NOT_ZERO = 1e-300  # keeps the lowest eigenvalue, once shifted, from dividing by 0
_AT_HAND = 1e-3  # a bound within this share of the step is landed on without shortening it
# Shares of the predicted gain: to accept a step, to keep the radius, and to widen it.
_ACCEPTED, _FAIR, _GOOD = 1e-3, 0.25, 0.75
_RELATIVE_RADIUS, _WIDEST_FIRST = 0.3, 1e4  # the first radius, and the most for its square
_NARROWEST, _WIDEST = 1e-14, 1e60  # radii at which the search has nowhere left to go
_LEAST_GAIN, _LEAST_PREDICTED = 1e-24, 1e-14
_EXACT, _COLLAPSE = 1e-20, 0.01  # a decrement, and its fall in one step, at a regular maximum
_CRAWL, _EVEN = (0.1, 0.9), 0.02  # the falls along a runaway direction, and how little they vary
_IDLE, _IDLE_AT_SADDLE = 8, 30  # an accepted step that gains nothing scores 4, a rejected one 1
_SWAMPED = 5000  # times the rounding error: a decrement below this cannot be followed further
_STRETCH, _LEAST_PROGRESS = 100, 1e-5  # iterations, and a gain over them that is not worth more
_FADING = 0.8  # what each step leaves of the count of walls met
PRESSING = 1.5  # such a count, at which more steps would not have helped


class State(NamedTuple):
    going: Mask
    local: Local
    metric: Array
    radius: Array
    iterations: Array
    idle: Array  # a score of consecutive steps that achieved next to nothing
    fall: Array  # the factor by which the last step cut the decrement
    rough: Array  # points passed at which the Hessian was indefinite
    walls: Array  # a fading count of non-finite trial points
    mark: Array  # the objective at the start of this stretch of iterations
    feasible: Array
    reason: Array


def _on_sphere(eigenvalues: Array, slopes: Array, radius: Array) -> Array:
    """The minimiser of a diagonal quadratic within `radius` (Moré and Sorensen, 1983)."""
    xp = namespace(slopes)
    lowest = xp.minimum(eigenvalues[0], 0.0)
    nudge = -_OFF_AXIS * lowest * radius
    slopes = xp.where((np.arange(len(slopes)) == 0) & (xp.abs(slopes) < nudge), nudge, slopes)
    shifted = eigenvalues - lowest + _NOT_ZERO

    def refine(_: Count, shift: Array) -> Array:
        step = slopes / (shifted + shift)
        length = xp.linalg.norm(step)
        change = (length / radius - 1) / xp.sum((step / length) ** 2 / (shifted + shift))
        return shift + xp.where(change > 0, change, 0.0)

    shift = xp.maximum(xp.max(xp.abs(slopes) / radius - shifted), 0.0)
    return -slopes / (shifted + xp.fori_loop(0, 8, refine, shift))


class TrustRegion(Solver[Coordinates, State]):
    """Steps are measured by the largest curvature seen, or if `relative` by each start's size."""

    def __init__(self, region: FeasibleSet, budget: Count, relative: Mask) -> None:
        self.region, self.xp, self.budget, self.relative = region, region.xp, budget, relative

    def begin(self, point: Coordinates) -> State:
        xp, z, region = self.xp, point, self.region
        zeros, square = xp.zeros(z.size), xp.zeros((z.size, z.size))
        far, none = xp.array(np.inf, float), xp.zeros((), int)
        nowhere = Local(
            value=far,
            gradient=zeros,
            hessian=square,
            free=zeros == 0,
            scale=1 / region.size(z),
            tangent=square,
            eigenvalues=zeros + 1,
            eigenvectors=square,
            step=zeros,
            decrement=far,
            multipliers=xp.zeros(region.evaluator.constraint_count),
            rank=none,
        )
        own = xp.where(region.layout.open | (z == 0), 1.0, 1 / xp.abs(z))
        return State(
            going=none == 0,
            local=nowhere,
            metric=xp.where(self.relative, own, 0.0),
            radius=far,
            iterations=none - 1,
            idle=none,
            fall=far,
            rough=none,
            walls=0.0 * none,
            mark=far,
            feasible=none == 0,
            reason=none,
        )

    def _proposal(self, z: Coordinates, state: State) -> tuple[Array, Mask]:
        """The step within the radius, and whether it is Newton's own."""
        xp, region, local, metric = self.xp, self.region, state.local, state.metric

        def limited() -> Array:
            tangent, _ = region.tangent(z, local.free, metric)
            eigenvalues, eigenvectors = restricted_eigh(local.hessian, metric, tangent)
            slopes = (local.gradient / metric) @ eigenvectors
            return eigenvectors @ _on_sphere(eigenvalues, slopes, state.radius) / metric

        inside = xp.linalg.norm(local.step * metric) <= state.radius
        newton = inside & (local.eigenvalues[0] > SADDLE)
        step = xp.where(local.free, xp.cond(newton, lambda: local.step, limited), 0.0)
        step = step * xp.minimum(1.0, LONGEST_OPEN_STEP / xp.max(xp.abs(step) * region.layout.open))
        if region.layout.bounded:
            # Stop at the first bound, where the active set can change.
            hit = bounds.first_hit(z, step, *region.ends)
            step = step * xp.where((hit < 1) & (hit > _AT_HAND), hit, 1.0)
        return step, newton

    def _gains(self, old: Local, new: Local, move: Array) -> tuple[Array, Array]:
        """The predicted gain and the real one."""
        xp = self.xp
        predicted = -(old.gradient @ move + move @ old.hessian @ move / 2)
        gain, noise = old.value - new.value, ROUNDING * xp.abs(new.value)
        # A gain too small to show in the values is integrated from the derivatives instead.
        bend = move @ (new.hessian - old.hessian) @ move / 12
        integrated = bend - (old.gradient + new.gradient) @ move / 2
        hidden = xp.maximum(xp.abs(gain), predicted) < 4 * noise
        return predicted, xp.where(hidden, integrated, gain)

    def _radius(self, state: State, step: Array, ratio: Array, local: Local) -> Array:
        xp = self.xp
        length = xp.linalg.norm(step * state.metric)
        radius = xp.where(ratio > _GOOD, xp.maximum(state.radius, 2 * length), state.radius)
        radius = xp.where(ratio < _FAIR, length / 3, radius)
        distance = xp.sqrt(xp.clip(xp.abs(local.decrement), 1, _WIDEST_FIRST))
        first = xp.where(self.relative, _RELATIVE_RADIUS, distance)
        return xp.where(state.iterations < 0, first, radius)

    def _swamped(self, z: Coordinates, local: Local) -> Mask:
        """Rounding error often grows along a runaway tail, where it would pass for progress."""
        xp, region = self.xp, self.region
        watch = on_plateau(xp, z, local.step, local.decrement, region.layout.open)
        measured = xp.cond(watch, lambda: region.noise(z, local), lambda: xp.zeros(()))
        return (measured > 4 * ROUNDING * xp.abs(local.value)) & (
            local.decrement < _SWAMPED * measured
        )

    def step(self, point: Coordinates, state: State) -> tuple[Coordinates, State]:
        xp, region, z, old = self.xp, self.region, point, state.local
        fresh = state.iterations < 0
        step, newton = self._proposal(z, state)
        trial = bounds.land(z, step, *region.ends, xp.diag(old.hessian))
        move = trial - z
        landed = (bounds.side(trial, *region.ends) != 0) & (move != 0)
        turns = xp.where(fresh, _FIRST_CORRECTIONS, CORRECTIONS)
        trial, feasible = region.retract(trial, old._replace(free=old.free & ~landed), turns)
        new = region.local(trial, old.scale)

        finite = xp.isfinite(new.value) & feasible
        predicted, gain = self._gains(old, new, move)
        ratio = xp.where(finite & (predicted > 0), gain / predicted, -1.0)
        closer = (old.decrement < NEAR) & (new.decrement < old.decrement / 2) & (gain > -NEAR)
        ratio = xp.where(finite & newton & closer, 1.0, xp.nan_to_num(ratio, nan=0.0))
        accept = finite & (fresh | (ratio > _ACCEPTED))
        local, z = choose(accept, new, old), xp.where(accept | fresh, trial, z)
        radius = self._radius(state, step, ratio, local)

        # Near a maximum the decrement collapses within a step or two. On a runaway or singular
        # one it falls by a steady factor for ever, so it is followed only this far.
        fall, (fastest, slowest) = local.decrement / old.decrement, _CRAWL
        even = (fall > fastest) & (fall < slowest) & (xp.abs(fall / state.fall - 1) < _EVEN)
        climbing = accept & (gain > _LEAST_GAIN) & ~(newton & even)
        close, saddle = local.decrement < CLOSE, local.eigenvalues[0] < SADDLE
        idle = xp.where(close & ~climbing & ~fresh, state.idle + xp.where(accept, 4, 1), 0)
        collapsed = (local.decrement < _EXACT) & (fresh | (fall < _COLLAPSE))
        settled = (
            (collapsed & (local.eigenvalues[0] > SINGULAR))
            | (idle >= xp.where(saddle, _IDLE_AT_SADDLE, _IDLE))
            | self._swamped(z, local)
        )
        futile = (xp.abs(predicted) < _LEAST_PREDICTED) & ~close & ~accept
        stalled = (~fresh & (futile | ~(radius > _NARROWEST))) | (radius > _WIDEST)

        walls, iterations = _FADING * state.walls + ~finite, state.iterations + 1
        lap = iterations % _STRETCH == 0
        stalled = stalled | (lap & (state.mark - local.value < _LEAST_PROGRESS))
        reason = xp.where(iterations >= self.budget, Reason.BUDGET, Reason.PAUSED)
        if region.constrained:
            pressing = (reason == Reason.BUDGET) & (walls > PRESSING)
            reason = xp.where(pressing, Reason.WALL, reason)
        reason = xp.where(stalled, xp.where(walls > 0.5, Reason.WALL, Reason.STALLED), reason)
        reason = xp.where(settled, Reason.NONE, reason).astype(int)
        return z, State(
            going=(reason == Reason.PAUSED) & (finite | ~fresh),
            local=local,
            metric=xp.where(self.relative, state.metric, xp.maximum(state.metric, local.scale)),
            radius=radius,
            iterations=iterations,
            idle=idle,
            fall=fall,
            rough=state.rough + (accept & saddle),
            walls=walls,
            mark=xp.where(lap, local.value, state.mark),
            feasible=xp.where(fresh, feasible, state.feasible),
            reason=reason,
        )
