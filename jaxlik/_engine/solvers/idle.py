"""Whether an end of the domain is a maximum, where the derivatives there cannot say.

With a variance of 0, every value of its correlation is the same model, and so is every mean of a
mixture's component with a weight of 0. Such a point is a maximum only if none of those values lets
the variance or the weight rise (Davies, 1977). And far out on a log scale, the slope is lost in
rounding error, so the first change on the way back must be a loss.
"""

from typing import NamedTuple

import numpy as np

from jaxlik._engine.arrays import NEAR, Array, Coordinates, Count, Mask, choose
from jaxlik._engine.solvers.feasible import FeasibleSet, Local

_VALUES = 64  # that are tried for each idle coordinate
_LOSS = (2e-4, 5e-3)  # of a move inwards that rounding does not hide, and first order describes
_OCTAVES, _HALVINGS = (-40.0, 20.0), 16  # where such a move's length is sought, and how closely
_STEEPNESS = 5.0  # of the spacing on an unbounded axis: from 1/1000 of a rough size to 10 times it


class Higher(NamedTuple):
    gain: Array
    point: Coordinates


class _Bracket(NamedTuple):
    short: Array
    long: Array
    turns: Count
    found: Mask


def _values(region: FeasibleSet, z: Coordinates, origin: Coordinates) -> Array:
    """Points that spread each coordinate over its domain, as a Latin hypercube."""
    xp, (lower, upper) = region.xp, region.ends
    ranks = np.random.default_rng(0).permuted(np.tile(np.arange(_VALUES), (z.size, 1)), axis=1).T
    share = (ranks + 0.5) / _VALUES
    centre = xp.where(ranks % 2 == 0, origin, z)
    around = centre + region.size(centre) * np.sinh(_STEEPNESS * (2 * share - 1)) / 7
    around = xp.where(region.layout.open, origin + 1.5 * np.log(share / (1 - share)), around)
    # What passes a bound is reflected. Between two, a correlation matters most near either.
    around = xp.where(around < lower, 2 * lower - around, around)
    around = xp.where(around > upper, 2 * upper - around, around)
    both = np.isfinite(lower) & np.isfinite(upper)
    first, last = np.where(both, lower, 0.0), np.where(both, upper, 0.0)
    return xp.where(both, first + (last - first) * np.sin(np.pi / 2 * share) ** 2, around)


def revived(
    region: FeasibleSet,
    z: Coordinates,
    origin: Coordinates,
    local: Local,
    idle: Array,
    inwards: Array,
) -> Higher:
    """The highest point found a little way along a row of `inwards`, with other `idle` values."""
    xp, nothing = region.xp, Higher(region.xp.zeros(()), z)

    def loss(point: Coordinates) -> Array:
        point, feasible = region.retract(xp.clip(point, *region.ends), local)
        found = region.evaluator.objective(point) - local.value
        return xp.where(feasible & xp.isfinite(found), found, np.inf)

    def along(way: Array) -> Higher:
        def halved(now: _Bracket) -> _Bracket:
            middle = (now.short + now.long) / 2
            lost = xp.abs(loss(z + 2.0**middle * way))
            short = xp.where(lost < _LOSS[1], middle, now.short)
            long = xp.where(lost < _LOSS[1], now.long, middle)
            return _Bracket(short, long, now.turns + 1, (lost > _LOSS[0]) & (lost < _LOSS[1]))

        last = xp.while_loop(
            lambda now: ~now.found & (now.turns < _HALVINGS),
            halved,
            _Bracket(xp.asarray(_OCTAVES[0]), xp.asarray(_OCTAVES[1]), 0, xp.array(False)),
        )
        inside = xp.clip(z + 2.0**last.short * way, *region.ends)

        def best_value() -> Higher:
            points = xp.where(idle, _values(region, z, origin), inside)
            gains = -xp.map(loss, points, batch_size=None if region.constrained else 8)
            return Higher(gains.max(), points[xp.argmax(gains)])

        gain, point = xp.cond(xp.any(idle), best_value, lambda: Higher(-loss(inside), inside))
        beyond_doubt = gain > NEAR + 3 * local.decrement + 30 * region.noise(z, local)
        return Higher(xp.where(beyond_doubt, gain, 0.0), point)

    def next_way(i: Count, best: Higher) -> Higher:
        found = xp.cond(xp.any(inwards[i] != 0), lambda: along(inwards[i]), lambda: nothing)
        return choose(found.gain > best.gain, found, best)

    return xp.cond(
        xp.any(inwards != 0),
        lambda: xp.fori_loop(0, len(inwards), next_way, nothing),
        lambda: nothing,
    )
