"""The fast solver: safeguarded Newton steps on a block of replicates, replicate axis last.

One flat loop with one evaluation per turn; a rejected step is shortened and tried on the next.
It certifies only the plain case, a maximum reached at Newton's own rate with curvature that has
stopped changing. Every other replicate goes on to `barrier` or `trust`.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxlik._engine.arrays import Array, Coordinates, Count, Mask, Tree, choose
from jaxlik._engine.model.status import Reason, Status
from jaxlik._engine.solvers import bounds
from jaxlik._engine.solvers.outcome import Outcome
from jaxlik._engine.solvers.quadratic import Ending, Point, Stepper, diagonal
from jaxlik._engine.solvers.skeleton import CLOSE, SADDLE, Lanes, Solver, on_plateau

_BACKOFFS = 10  # trial points that are not finite, after which an edge is plainly in the way
_EXACT = 1e-14  # a decrement from which the last step reaches full precision
_QUADRATIC = 100  # a decrement that falls by less than this factor has met rounding error
_CONDITIONING = 1e-9  # the least pivot, against its diagonal, that still leaves an accurate SE
_RESUMABLE = 1e-3  # a decrement small enough for the careful solver to carry on from there


class Progress(NamedTuple):
    """With the coordinates, all that a paused lane needs to carry on as if it had not paused."""

    fraction: Array
    iterations: Array
    backoffs: Array  # trial points that were not finite
    rough: Array  # accepted points with an indefinite Hessian
    guess: Array | None = None  # at the latent variables' mode, as made for the present point

    @staticmethod
    def none(count: int, variables: int = 0) -> "Progress":
        """For `count` replicates that have not begun, and so many latent `variables` to guess."""
        one, zero = np.broadcast_to(1.0, count), np.broadcast_to(0.0, count)
        return Progress(
            one,
            zero,
            zero,
            zero,
            np.broadcast_to(np.nan, (count, variables)) if variables else None,
        )


class State(NamedTuple):
    going: Mask
    point: Point
    progress: Progress
    running: Array
    certified: Array
    guide: Tree  # the mode at the present point, and its derivatives


class Newton(Solver[Coordinates, State]):
    """Minimises in every lane. Up to `patience` lanes may be left for a later, compacted pass."""

    def __init__(
        self,
        stepper: Stepper,
        progress: Progress,
        budget: Count,
        patience: Count,
    ) -> None:
        self.stepper, self.xp = stepper, stepper.xp
        self.progress, self.budget, self.patience = progress, budget, patience
        like = stepper.origin, progress.guess
        self.evaluate = stepper.lanes.vectorise(lambda one, *x: one.guided(*x), *like)

    def begin(self, point: Coordinates) -> State:
        xp, guess = self.xp, self.progress.guess
        every = xp.ones(point.shape[1], bool)
        guide = None if guess is None else (guess, xp.zeros((len(guess), *point.shape)))
        return State(xp.array(True), self.stepper.unvisited(), self.progress, every, ~every, guide)

    def step(self, point: Coordinates, state: State) -> tuple[Coordinates, State]:
        xp, stepper, z, old, progress = self.xp, self.stepper, point, state.point, state.progress
        fresh = old.value == np.inf
        trial, fraction = stepper.advance(z, old, progress.fraction)
        guess = state.guide and state.guide[0] + xp.sum(state.guide[1] * (trial - z), axis=1)
        derivatives, guide = self.evaluate(trial, guess)
        new = stepper.model(trial, derivatives)
        finite, accept = stepper.judge(old, new, trial - z)
        accept = accept & state.running

        close = new.decrement < CLOSE
        exhausted = (new.decrement < _EXACT) | (new.decrement > old.decrement / _QUADRATIC)
        steady = (fraction == 1) & stepper.steady(trial, old, new, _CONDITIONING)
        certified = accept & close & exhausted & steady
        plateau = on_plateau(xp, trial, new.step, new.decrement, stepper.layout.open[:, None])
        irregular = accept & ~steady & (plateau | (close & (old.decrement < CLOSE)))

        indefinite = xp.any(new.pivots < SADDLE * xp.abs(new.curvature), axis=0)
        stepped = Progress(
            fraction=xp.where(accept, 1.0, stepper.shorter(z, old, fraction)),
            iterations=progress.iterations + 1,
            backoffs=progress.backoffs + ~finite,
            rough=progress.rough + (accept & indefinite),
            guess=choose(accept, guess, progress.guess),
        )
        progress = choose(state.running & ~fresh, stepped, progress)
        spent = (progress.iterations >= xp.minimum(self.budget, stepper.steps)) | (fresh & ~finite)
        lost = (progress.backoffs >= _BACKOFFS) | (progress.rough >= stepper.rough)
        running = state.running & ~certified & ~irregular & ~spent & ~lost
        going = xp.sum(running) > self.patience * ~xp.any(fresh)
        kept, guide = choose(accept, (new, guide), (old, state.guide))
        state = State(going, kept, progress, running, state.certified | certified, guide)
        return xp.where(accept, trial, z), state


def _outcome(stepper: Stepper, z: Coordinates, state: State) -> Outcome:
    xp, point, started = stepper.xp, state.point, state.point.value < np.inf
    # The last Newton step is already computed, and doubles the number of correct digits.
    z = xp.where(state.certified, stepper.advance(z, point, 1.0)[0], z)

    on_bound = stepper.on_bound(z)
    resting = xp.any(on_bound & (diagonal(point.inverse) > 0), axis=0)
    certified = state.certified & ~resting & ~point.loose
    if stepper.layout.mirrored.any():
        vanished = bounds.vanished(z, point.curvature, stepper.layout.mirrored[:, None])
        certified = certified & ~xp.any(vanished & ~on_bound & ~stepper.lanes.held, axis=0)
    status = xp.where(xp.any(on_bound, axis=0), Status.BOUNDARY, Status.CONVERGED)
    status = xp.where(certified, status, Status.NOT_CONVERGED)
    status = xp.where(started, status, Status.NON_FINITE)
    reason = xp.where(certified | (point.decrement < _RESUMABLE), Reason.NONE, Reason.STALLED)
    reason = xp.where(~certified & (state.progress.backoffs > 1), Reason.WALL, reason)
    reason = xp.where(state.running, Reason.PAUSED, reason)

    reported = stepper.reported(z, point.inverse)
    reported = reported._replace(estimate=xp.where(started, reported.estimate, np.nan))
    point = point._replace(value=xp.where(started, point.value, np.nan))
    return stepper.outcome(z, point, reported, Ending(status, reason, state.progress.iterations))


def newton_fit(
    lanes: Lanes,
    progress: Progress,
    budget: Count,
    patience: Count,
    kind: type[Stepper] = Stepper,
) -> tuple[Outcome, Progress]:
    """Fit a block, leaving `NOT_CONVERGED` on every replicate that is not plainly at a maximum."""
    stepper = kind(lanes)
    z, state = Newton(stepper, progress, budget, patience).run(stepper.origin, lanes.tuned)
    return lanes.tuned(functools.partial(_outcome, stepper))(z, state), state.progress
