"""Look around an end point: which quantities are not pinned down, and do they run away?"""

from typing import NamedTuple

import numpy as np

from jaxlik._engine.arrays import NEAR, ROUNDING, Array, Coordinates, Count, Mask, namespace, spread
from jaxlik._engine.solvers.feasible import SINGULAR, FeasibleSet, Local, restricted_eigh

# Multiples of the distance travelled. Those just short of 1 find the rise of a 1/x tail.
_LENGTHS = np.sort(np.concatenate([2.0 ** np.arange(-19, 5), [1 - 1e-3, 1 - 1e-6, 128]]))
_ASIDE = 4.0 ** np.arange(-10, 6)  # multiples of the coordinates' rough sizes
_WITHIN = 1 - 1e-6  # the share of a direction that makes it one of the doubtful coordinates alone
_ALL_BUT_FLAT, _WEAK = 1e-8, 1e-5  # eigenvalues of the scaled Hessian
_MOVED, _MOVABLE = 1e-10, 1e-20  # shares of a quantity's squared slope that are not rounding
_DISTANCES, _STEADY = (1e-7, 1e-3), 0.1  # in SEs, and the change of curvature allowed over them
_BEYOND = 30  # times the way that is left: two tails that face each other change little within it
_NUDGE, _QUIET = 1e-11, 0.005  # a relative move, and the change allowed: a quarter of 1% in the SE
_MATERIAL, _LEVEL = 1e-7, 1e-3  # the least loss that is real, and the most along a level tail
_UNFINISHED = 1e-9  # a decrement at which rounding, not the maximum, ended the search
_STEEP, _STEEP_IF_UNFINISHED = 20, 9  # growth per doubling beyond a quartic, or beyond a cubic
_SWAMPED = 1e-8  # rounding error in the objective that can pass for a gain
_PART = 1e-3  # the share of a distance below which a coordinate has not moved
_INWARDS = np.r_[0, 2.0 ** np.arange(-24, 24)]  # moves from a bound
_VISIBLE, _REGAINED = 1e-4, 0.9  # a loss, and the share of it that shows a ridge if it is made up
_ORDERS = 32.0  # of magnitude, to base e
_LEVEL_CURVATURE = 1e-2  # over the whole way travelled, along a direction that the data leave open


class Line(NamedTuple):
    """What the log-likelihood does along one direction."""

    heading: Array  # the way in which it levels off, if it falls the other way; else 0
    inert: Array  # it does not change at all
    gain: Array  # how much higher it gets, where that is beyond doubt
    better: Coordinates  # the point where it does


class Doubts(NamedTuple):
    every: Array
    noisy: Array  # those whose curvature changes over a move of next to nothing


class _Changes(NamedTuple):
    tried: Count
    found: Array  # of a curvature, relative to that at the end point


class _Direction(NamedTuple):
    vector: Array
    newton: Mask  # it is Newton's step
    onward: Mask  # it is the way the search came
    exact: Mask  # no error in it, or in the log-likelihood, could pass for a fall far along it


def pseudo_inverse(local: Local, doubtful: Mask = False) -> Array:
    """The covariance of the coordinates along the directions that have curvature.

    An all but flat direction among the `doubtful` coordinates would add only rounding error.
    """
    xp = namespace(local.eigenvalues)
    among = xp.sum(local.eigenvectors.T**2 * doubtful, axis=1) > _WITHIN
    kept = local.eigenvalues > xp.where(among, _ALL_BUT_FLAT, SINGULAR)
    vectors = local.eigenvectors / local.scale[:, None]
    return vectors * xp.where(kept, 1 / local.eigenvalues, 0.0) @ vectors.T


def undetermined(region: FeasibleSet, z: Coordinates, local: Local, slopes: Array) -> Doubts:
    """Which of the coordinates, and then the quantities with these `slopes`, have no valid SE.

    Either a singular direction moves the quantity, or the curvature behind its SE changes within
    a minute fraction of that SE.
    """
    xp = region.xp
    slopes = xp.where(local.free, xp.concatenate([np.eye(z.size), slopes]), 0.0)
    shares = ((slopes / local.scale) @ local.eigenvectors) ** 2
    singular = shares @ (local.eigenvalues <= SINGULAR) > _MOVED * shares.sum(axis=1)
    directions = slopes @ pseudo_inverse(local)
    variances = xp.sum(directions * slopes, axis=1)
    movable = shares.sum(axis=1) > _MOVABLE * xp.sum((slopes / local.scale) ** 2, axis=1)
    left = xp.sqrt(local.decrement)
    distance = xp.maximum(left, xp.clip(_BEYOND * left, *_DISTANCES))

    nudges = _NUDGE * z * spread(4 * z.size).reshape(4, -1) * local.free

    def changes(direction: Array) -> Array:
        moves = xp.concatenate([xp.outer(np.array([-1.0, 1.0]) * distance, direction), nudges])

        def next_change(so_far: _Changes) -> _Changes:
            point = xp.clip(z + moves[so_far.tried], *region.ends)
            product = region.evaluator.hvp(point, local.multipliers, direction)
            change = xp.abs(xp.where(direction == 0, 0.0, product) @ direction - 1)
            here = np.arange(len(moves)) == so_far.tried
            return _Changes(so_far.tried + 1, xp.where(here, change, so_far.found))

        def going(so_far: _Changes) -> Mask:
            """The nudges are tried only if the first two moves leave room for rounding error."""
            suspect = xp.any(so_far.found > _QUIET / 50) & (so_far.tried < len(moves))
            return xp.any(direction != 0) & ((so_far.tried < 2) | suspect)

        return xp.while_loop(going, next_change, _Changes(0, xp.zeros(len(moves)))).found

    # The model is never given NaN, at which an ODE solver may raise or never end.
    units = xp.where(variances > 0, variances, np.inf) ** -0.5
    directions = xp.nan_to_num(directions * units[:, None])
    # The least error in a correlation with what has an enormous SE would move that a long way.
    directions = xp.where(xp.abs(directions) * local.scale > _PART, directions, 0.0)
    # A function of one coordinate has that coordinate's direction, which comes first.
    alone = (xp.sum(slopes != 0, axis=1) == 1) & (np.arange(len(slopes)) >= z.size)
    found = xp.map(changes, xp.where(alone[:, None], 0.0, directions))
    own = xp.sum(xp.where(slopes[..., None] != 0, found[: z.size], 0.0), axis=1)
    found = xp.where(alone[:, None], own, found)
    regular = movable & ~singular & (variances > 0)
    unsteady, noisy = ~xp.all(found[:, :2] < _STEADY, axis=1), xp.any(found[:, 2:] > _QUIET, axis=1)
    return Doubts((movable & singular) | (regular & (unsteady | noisy)), regular & noisy)


def _line(
    region: FeasibleSet, z: Coordinates, local: Local, direction: _Direction, noise: Array
) -> Line:
    xp = region.xp

    def loss(length: Array) -> tuple[Array, Coordinates]:
        point, feasible = region.retract(z + length * direction.vector, local)
        inside = xp.all((point >= region.layout.lower) & (point <= region.layout.upper))
        rise = region.evaluator.objective(xp.clip(point, *region.ends)) - local.value
        return xp.where(feasible & inside & xp.isfinite(rise), rise, np.nan), point

    lengths = np.concatenate([_LENGTHS, -_LENGTHS])
    losses, points = xp.map(loss, lengths, batch_size=None if region.constrained else 9)
    losses = losses.reshape(2, -1)
    left = local.decrement
    material = xp.maximum(_MATERIAL, 100 * left) + 10 * noise
    position = np.arange(_LENGTHS.size)
    gains = losses < -(NEAR + 3 * left + 10 * noise)

    def levels_off(ahead: Array, behind: Array, gained: Array) -> tuple[Mask, Mask]:
        """Strictly, and loosely."""
        k = xp.argmax(behind > material)
        falls = (behind[k] > material) & ~xp.any(gained & (position <= k))
        # Faster than any polynomial a ridge gives: an exponential tail. Rounding often spoils
        # the likelihood further along such a tail, so less is asked of it there.
        growth = xp.where(left > _UNFINISHED, _STEEP_IF_UNFINISHED, _STEEP)
        steep = behind[k] > growth * xp.abs(behind[k - 1])
        flat = (xp.abs(ahead) < 0.1 * behind[k] + noise) & (ahead < _LEVEL + noise)
        # Where overflow stops the search itself, only Newton's step says which way is up.
        open_ahead = (xp.isfinite(ahead[0]) & (left < NEAR)) | (direction.newton & steep)
        flat = flat | (xp.isnan(ahead) & open_ahead)
        strictly = falls & xp.all(flat | ((position > k) & (_LENGTHS > 1)))
        return strictly, falls & steep & xp.all(flat | (position > k - 2))

    strictly, loosely = levels_off(losses[0], losses[1], gains[1])
    # A flat top, as between two kinks, ends in a fall on both sides.
    ends = direction.exact & xp.all(xp.any(losses > material, axis=1))
    forward = strictly | (loosely & direction.onward)
    backward, _ = levels_off(losses[1], losses[0], gains[0])
    heading = xp.where(ends, 0.0, xp.where(forward, 1.0, xp.where(backward, -1.0, 0.0)))
    inert = xp.all(~(xp.abs(losses) > _MATERIAL + noise) | (_LENGTHS > 1))
    before_fall = xp.cumsum(losses > material, axis=1) == 0
    found = xp.where(gains & before_fall & (heading == 0), -losses, 0.0).ravel()
    return Line(heading, inert, found.max(), points[xp.argmax(found)])


def _open_part(local: Local, travel: Array, reach: Array, doubtful: Array) -> Array:
    """The part of `travel` that the data do not pin down. The rest led to finite values."""
    xp, scale = namespace(travel), 1 / reach
    own = xp.where(doubtful[:, None] & doubtful, local.hessian, 0.0)
    values, vectors = restricted_eigh(own, scale, xp.diag(doubtful * 1.0))
    level = xp.abs(values) < _LEVEL_CURVATURE + ROUNDING * xp.max(xp.abs(values))
    return vectors @ (level * ((travel * scale) @ vectors)) / scale


def _on_ridge(region: FeasibleSet, origin: Coordinates) -> Array:
    """The coordinates that could take any value even at the start, as collinear ones can."""
    xp, first = region.xp, region.local(origin, 1 / region.size(origin))
    among = first.free & np.isinf(region.layout.lower) & np.isinf(region.layout.upper)
    values, vectors = restricted_eigh(first.hessian, first.scale, xp.diag(among * 1.0))
    return vectors**2 @ (xp.abs(values) <= SINGULAR) > _MOVED


def _curved(region: FeasibleSet, z: Coordinates, local: Local, noise: Array) -> Array:
    """The coordinates whose curvature is borne out over a tenth of the SE that it implies."""
    xp, curvature = region.xp, region.xp.diag(local.hessian)
    steps = xp.diag(0.1 * xp.where(curvature > 0, curvature, np.inf) ** -0.5)
    points = xp.clip(z + xp.concatenate([steps, -steps]), *region.ends)
    losses = xp.map(region.evaluator.objective, points) - local.value
    expected = (points - z) ** 2 @ curvature / 2
    found = (losses > _MATERIAL + noise) & (xp.abs(losses - expected) < expected / 2)
    return xp.any(found.reshape(2, -1), axis=0)


def runaways(
    region: FeasibleSet, z: Coordinates, origin: Coordinates, local: Local, doubtful: Array
) -> Line:
    """Follow the way that the search came, in each `doubtful` coordinate and then in all.

    Coordinates run away if the log-likelihood levels off ahead and falls behind. `heading` and
    `inert` are by coordinate.
    """
    xp, travel = region.xp, z - origin
    travel = xp.where(xp.abs(travel) > _PART * xp.abs(z), travel, xp.where(z == 0, 1.0, z))
    reach = xp.where(region.layout.open, xp.maximum(xp.abs(travel), xp.abs(z)), xp.abs(travel))
    rounding, measured = 8 * ROUNDING * xp.abs(local.value), region.noise(z, local)
    noise, swamped = rounding + 3 * measured, measured > _SWAMPED + rounding

    def endless(way: Array) -> Array:
        return xp.where(way < 0, np.isinf(region.layout.lower), np.isinf(region.layout.upper))

    # From a start that was itself far out, only the last step shows the way.
    joint = xp.stack([_open_part(local, travel, reach, doubtful & endless(travel)), local.step])
    joint = joint * endless(joint)

    def probe(i: Count, so_far: Line) -> Line:
        heading, inert = so_far.heading, so_far.inert
        alone = xp.arange(z.size) == i
        unexplained = xp.any(doubtful & ~inert & (heading == 0))
        among = doubtful & xp.where(i < z.size, alone, unexplained)
        vector = xp.where(
            among, xp.where(i < z.size, travel, joint[xp.maximum(i - z.size, 0)]), 0.0
        )
        if region.constrained:
            vector = xp.where(doubtful, local.tangent @ (vector * local.scale) / local.scale, 0.0)
        longest = xp.max(xp.abs(vector) / reach)
        onward = (vector / reach) @ (travel / reach) > 0
        moved = xp.abs(vector) > _PART * longest * reach
        straight = (xp.sum(vector != 0) == 1) | xp.all(xp.diag(local.hessian) * moved == 0)
        exact = straight & (measured <= rounding + ROUNDING)
        # A start in the wrong units may be so far out on a log scale that the search never moved.
        way = vector / longest * xp.where(alone & region.layout.open, 1 + _ORDERS / reach, 1.0)
        line = xp.cond(
            longest > 0,
            lambda: _line(region, z, local, _Direction(way, i > z.size, onward, exact), noise),
            lambda: Line(xp.zeros(()), xp.array(False), xp.zeros(()), z),
        )
        runs = moved & (line.heading != 0) & endless(line.heading * vector)
        runs = runs & ((line.heading > 0) | xp.all(runs == moved))  # going back may meet a bound
        ridge = xp.cond(
            xp.any(runs) & (i >= z.size),
            lambda: _on_ridge(region, origin),
            lambda: xp.zeros(z.size, bool),
        )
        heading = xp.where(runs & ~ridge, line.heading * way, heading)
        # Far out along a runaway direction, an apparent gain is usually rounding error.
        found = xp.where(swamped | xp.any(moved & (heading != 0)), 0.0, line.gain)
        better = xp.where(found > so_far.gain, line.better, so_far.better)
        return Line(heading, inert | (alone & line.inert), xp.maximum(so_far.gain, found), better)

    first = Line(xp.zeros(z.size), xp.zeros(z.size, bool), xp.zeros(()), z)
    found = xp.fori_loop(0, z.size + len(joint), probe, first)
    # One that hardly moved has not been probed far enough to call it inert.
    unsure = found.inert & ~xp.any(found.heading != 0) & (not region.constrained)
    curved = xp.cond(xp.any(unsure), lambda: _curved(region, z, local, noise), lambda: unsure)
    return found._replace(inert=found.inert & ~curved)


def flat_at_bound(
    region: FeasibleSet, z: Coordinates, local: Local, doubtful: Array, inert: Array
) -> tuple[Coordinates, Array]:
    """The point with a lone doubtful coordinate on its bound, if that is a maximum; and which.

    Counts can make the curvature in an SD exactly 0 there, and the search then creeps towards it.
    Unlike on a curved ridge, the other coordinates cannot make up for a move inwards.
    """
    xp, layout, evaluator = region.xp, region.layout, region.evaluator
    at_upper = layout.upper - z < z - layout.lower
    end = xp.where(layout.mirrored, 0.0, xp.where(at_upper, layout.upper, layout.lower))
    suspects = doubtful & (~inert | (xp.abs(z - end) < _PART))  # its probe may have been too short
    chosen = suspects & (xp.sum(suspects) == 1) & xp.isfinite(end)
    point = xp.where(chosen, end, z)

    def is_maximum() -> Mask:
        moves = xp.outer(_INWARDS, xp.where(at_upper, -1.0, 1.0) * chosen)
        points = xp.clip(point + moves, *region.ends)
        losses = xp.map(evaluator.objective, points) - local.value
        k = xp.argmax(losses > _VISIBLE)
        slope = xp.where(local.free & ~chosen, evaluator.gradient(points[k]), 0.0)
        regained = slope @ pseudo_inverse(region.holding(z, local, chosen)) @ slope / 2
        level = (xp.abs(losses[0]) < NEAR) & (local.decrement < NEAR)
        return level & (losses[k] > _VISIBLE) & (regained < _REGAINED * losses[k])

    found = chosen & xp.cond(xp.any(chosen), is_maximum, lambda: xp.array(False))
    return xp.where(found, end, z), found


def sidesteps(region: FeasibleSet, z: Coordinates, local: Local) -> Array:
    """Two moves along the flattest directions, as far as the log-likelihood stays near its value.

    A path that leads higher from an inflection point may curve away from every straight line, so
    only a new search from beside the point can find it. With one flat direction the second is 0.
    """
    xp, position = region.xp, np.arange(z.size)
    weak = (local.eigenvalues < _WEAK) | (position == 0)

    def move(mixture: Array) -> Array:
        vector = local.eigenvectors @ mixture / local.scale
        vector = xp.nan_to_num(vector / xp.max(xp.abs(vector) / region.size(z)))

        def loss(length: Array) -> Array:
            point = xp.clip(z + length * vector, *region.ends)
            return region.evaluator.objective(point) - local.value

        losses = xp.map(loss, np.concatenate([_ASIDE, -_ASIDE])).reshape(2, -1)
        near = xp.cumsum(~xp.all(losses < 1, axis=0)) == 0
        return vector * xp.where(near[-1], 1.0, xp.max(xp.where(near, _ASIDE, _ASIDE[0])))

    first = weak * spread(z.size)
    return xp.map(move, xp.stack([first, first * (-1.0) ** position * (xp.sum(weak) > 1)]))
