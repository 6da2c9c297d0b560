"""Climb a log-likelihood that has kinks, where Newton's steps jam.

BFGS with a weak Wolfe line search learns a kink as a direction of huge curvature, and then moves
along it (Lewis and Overton, 2013).
"""

from typing import NamedTuple

import numpy as np

from jaxlik._engine.arrays import SUFFICIENT, Array, Coordinates, Count, Mask, spread
from jaxlik._engine.solvers.feasible import FeasibleSet
from jaxlik._engine.solvers.skeleton import Solver

BESIDE = 1e-8  # a relative move that is sure to cross a kink which the search has reached
_OFF = 1e-3  # and one that leaves it, since the slope on a kink gives no direction
_FLATTER = 0.5  # Wolfe's share of the first slope
_MOST_TRIALS = 50  # along one line, by when rounding error has ended the search
_JUMP = 1e-4  # the least change of slope, over a coordinate's rough size, that is a kink


class State(NamedTuple):
    going: Mask
    value: Array
    gradient: Array
    inverse: Array
    length: Array
    bracket: Array  # lengths known to be too short and too long
    trials: Array
    iterations: Array


class QuasiNewton(Solver[Coordinates, State]):
    """`units` are the coordinates' first step sizes."""

    def __init__(self, region: FeasibleSet, units: Array, budget: Count) -> None:
        self.region, self.xp, self.units, self.budget = region, region.xp, units, budget

    def begin(self, point: Coordinates) -> State:
        xp, none = self.xp, self.xp.zeros((), int)
        inverse, bracket = xp.diag(self.units**2), xp.array([0, np.inf], float)
        far, zeros = xp.array(np.inf, float), xp.zeros(point.size)
        return State(none == 0, far, zeros, inverse, xp.ones(()), bracket, none, none)

    def _evaluate(self, z: Coordinates) -> tuple[Array, Array]:
        """Beyond a bound the objective rises steadily, which makes the bound one more kink."""
        xp, region = self.xp, self.region
        inside = xp.clip(z, *region.ends)
        value, gradient = region.evaluator.slope(inside)
        gradient = xp.where(z == inside, gradient, xp.sign(z - inside) / self.units)
        return value + xp.sum(xp.abs(z - inside) / self.units), xp.where(region.held, 0.0, gradient)

    def step(self, point: Coordinates, state: State) -> tuple[Coordinates, State]:
        xp, fresh = self.xp, state.iterations == 0
        move = -state.length * (state.inverse @ state.gradient)
        value, gradient = self._evaluate(point + move)
        promised = state.gradient @ move
        gains = (value < state.value + SUFFICIENT * promised) & xp.isfinite(gradient.sum())
        accept = gains & (fresh | (gradient @ move > _FLATTER * promised))

        change = gradient - state.gradient
        left = xp.eye(point.size) - xp.outer(move, change) / (move @ change)
        learned = left @ state.inverse @ left.T + xp.outer(move, move) / (move @ change)
        bracket = xp.where(gains == np.array([True, False]), state.length, state.bracket)
        length = xp.where(bracket[1] < np.inf, bracket.mean(), 2 * state.length)
        trials, iterations = xp.where(accept, 0, state.trials + 1), state.iterations + 1
        return xp.where(accept, point + move, point), State(
            going=(trials < _MOST_TRIALS) & (iterations < self.budget) & (accept | ~fresh),
            value=xp.where(accept, value, state.value),
            gradient=xp.where(accept, gradient, state.gradient),
            inverse=xp.where(accept & ~fresh, learned, state.inverse),
            length=xp.where(accept, 1.0, length),
            bracket=xp.where(accept, np.array([0, np.inf]), bracket),
            trials=trials,
            iterations=iterations,
        )


def climb(region: FeasibleSet, z: Coordinates, budget: Count) -> tuple[Coordinates, Array]:
    """Where the search from beside `z` ends, and the points that it tried."""
    size = region.size(z)
    beside = z + _OFF * size * spread(z.size) * ~region.held
    end, state = QuasiNewton(region, 0.1 * size, budget).run(beside)
    return region.xp.clip(end, *region.ends), state.iterations


def kinked(region: FeasibleSet, z: Coordinates) -> Array:
    """The coordinates in which the slope jumps: it changes as much over a tenth of the distance."""
    xp, size = region.xp, region.size(z)
    lengths = BESIDE * np.array([1.0, -1, 10, -10])
    moves = lengths[:, None, None] * xp.diag(size * ~region.held)
    points = xp.clip(z + moves.reshape(-1, z.size), *region.ends)
    slopes = xp.map(lambda point: region.evaluator.slope(point)[1], points)
    slopes = xp.diagonal(slopes.reshape(4, z.size, z.size), axis1=1, axis2=2) * size
    near, far = xp.abs(slopes[0] - slopes[1]), xp.abs(slopes[2] - slopes[3])
    return (near > _JUMP) & (near > far / 2)
