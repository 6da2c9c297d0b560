"""The fast solver: safeguarded Newton steps on a block of replicates, replicate axis last.

One flat loop with one evaluation per turn; a rejected step is shortened and tried on the next.
It certifies only the plain case, a maximum reached at Newton's own rate with curvature that has
stopped changing. Every other replicate goes on to `barrier` or `trust`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlik._engine import bounds
from jaxlik._engine.fusion import economical
from jaxlik._engine.jaxopt_bridge import IterativeSolver, OptStep
from jaxlik._engine.lanes import lanewise, total
from jaxlik._engine.problem import Case, Layout, Outcome, Problem, standard_errors
from jaxlik._engine.status import Reason, Status

ROUNDING = 16 * np.finfo(float).eps
LONGEST_OPEN_STEP = 4.0  # on a log or logit scale, where a longer leap lands on a plateau
_STEPS = 50
_BACKOFFS = 10
ROUGH = 4  # indefinite Hessians, after which a path may well be heading for the wrong maximum


class Point(NamedTuple):
    """The quadratic model at one point of each lane."""

    value: jax.Array
    gradient: jax.Array
    curvature: jax.Array
    inverse: jax.Array
    pivots: jax.Array
    step: jax.Array
    decrement: jax.Array  # g'H⁻¹g: the squared distance to the maximum, in standard errors


class Progress(NamedTuple):
    """With the coordinates, all that a paused lane needs to carry on as if it had not paused."""

    fraction: jax.Array
    iterations: jax.Array
    backoffs: jax.Array  # trial points that were not finite
    rough: jax.Array  # accepted points with an indefinite Hessian


class State(NamedTuple):
    error: jax.Array  # lanes still running, beyond those the block may leave behind
    point: Point
    progress: Progress
    running: jax.Array
    certified: jax.Array


def diagonal(matrix: jax.Array) -> jax.Array:
    size = matrix.shape[0]
    return matrix.reshape(size * size, -1)[:: size + 1]


def invert(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The inverse by the sweep operator, and its pivots, all positive only for a definite matrix.

    Each pivot is used by its size, so an indefinite matrix still gives an ascent direction.
    """
    size = matrix.shape[0]
    floor = 1e-14 * jnp.abs(diagonal(matrix)) + 1e-150
    index = np.arange(size)[:, None]

    def sweep(j: Any, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        swept, pivots = carry
        here, row = index == j, swept[j]
        reciprocal = 1 / jnp.maximum(jnp.abs(row[j]), floor[j])
        column = jnp.where(here, -1.0, row)
        rest = jnp.where(here[:, None] | here[None], 0.0, swept)
        return rest - column[:, None] * (column * reciprocal)[None], jnp.where(here, row, pivots)

    swept, pivots = lax.fori_loop(0, size, sweep, (matrix, floor))
    return -swept, pivots


def on_plateau(z: jax.Array, step: jax.Array, decrement: jax.Array, is_open: Any) -> jax.Array:
    """Whether Newton's step is long although it would gain almost nothing."""
    size = jnp.where(is_open, 1.0, jnp.maximum(jnp.abs(z), 1.0))
    return (decrement < 1e-4) & jnp.any(jnp.abs(step) > 0.2 * size, axis=0)


def choose(mask: jax.Array, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(mask, a, b), new, old)


@dataclasses.dataclass(eq=False)
class Newton(IterativeSolver):
    """Minimises in every lane. `evaluate(z)` gives the value, gradient and Hessian."""

    evaluate: Callable[..., Any]
    layout: Layout
    held: jax.Array
    progress: Progress
    budget: Any
    patience: Any = 0  # how many running lanes may be left for a later, compacted pass

    def __post_init__(self) -> None:
        self.update = economical(self.update)  # type: ignore[method-assign]

    def init_state(self, z: jax.Array) -> State:
        lanes, zeros = jnp.zeros(z.shape[1]), jnp.zeros_like(z)
        inverse = jnp.zeros((z.shape[0], *z.shape))
        point = Point(lanes + jnp.inf, zeros, zeros, inverse, zeros, zeros, lanes + jnp.inf)
        return State(jnp.ones(()), point, self.progress, lanes == 0, lanes != 0)

    def quadratic(self, z: jax.Array, value: jax.Array, gradient: jax.Array, hessian: Any) -> Point:
        curvature, stopped = diagonal(hessian), self.held
        if self.layout.bounded:
            inward = bounds.side(z, self.layout.lower[:, None], self.layout.upper[:, None])
            active, gradient = bounds.active_set(inward, gradient, curvature)
            stopped = stopped | active
        gradient = jnp.where(stopped, 0.0, gradient)
        either = stopped[:, None] | stopped[None]
        inverse, pivots = invert(jnp.where(either, np.eye(len(z))[..., None], hessian))
        inverse = jnp.where(either, 0.0, inverse)
        step = -total(inverse * gradient[:, None])
        curvature = jnp.where(stopped, 1.0, curvature)
        return Point(value, gradient, curvature, inverse, pivots, step, -total(gradient * step))

    def advance(self, z: jax.Array, point: Point, fraction: Any) -> tuple[jax.Array, jax.Array]:
        """The trial point, and the fraction of the Newton step that leads to it."""
        layout = self.layout
        if layout.open.any():
            longest = jnp.max(jnp.abs(point.step) * layout.open[:, None], axis=0)
            fraction = jnp.minimum(fraction, LONGEST_OPEN_STEP / longest)
        move = fraction * point.step
        if not layout.bounded:
            return z + move, fraction
        ends = layout.lower[:, None], layout.upper[:, None]
        return bounds.land(z, move, *ends, point.curvature), fraction

    def judge(self, old: Point, new: Point, move: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Whether the trial point is finite, and whether to accept it."""
        finite = jnp.isfinite(new.value) & jnp.isfinite(new.decrement + total(new.pivots))
        gain, noise = old.value - new.value, ROUNDING * jnp.abs(new.value)
        descends = gain >= jnp.maximum(-1e-4 * total(old.gradient * move), 0.0) - noise
        # Close to the maximum the gradient is more precise than a difference of values.
        closer = (old.decrement < 1e-6) & (new.decrement < old.decrement / 4) & (gain > -1e-6)
        return finite, finite & (descends | closer)

    def shorter(self, z: jax.Array, point: Point, fraction: jax.Array) -> jax.Array:
        """After a rejected step: stop at the first bound it crossed, or else halfway."""
        if not self.layout.bounded:
            return fraction / 2
        ends = self.layout.lower[:, None], self.layout.upper[:, None]
        hit = bounds.first_hit(z, point.step, *ends)
        return jnp.where(hit < 0.99 * fraction, hit, fraction / 2)

    @staticmethod
    def steady(z: jax.Array, old: Point, new: Point, conditioning: float) -> jax.Array:
        """Definite curvature that the last step left unchanged, as no runaway estimate does."""
        definite = new.pivots > conditioning * jnp.abs(new.curvature)
        unchanged = jnp.abs(new.pivots - old.pivots) < 0.05 * new.pivots
        plausible = diagonal(new.inverse) < 1e8 * jnp.maximum(z**2, 1.0)
        return jnp.all(definite & unchanged & plausible, axis=0)

    def update(self, z: jax.Array, state: State) -> Any:
        old, progress = state.point, state.progress
        fresh = old.value == jnp.inf
        trial, fraction = self.advance(z, old, progress.fraction)
        new = self.quadratic(trial, *self.evaluate(trial))
        finite, accept = self.judge(old, new, trial - z)
        accept &= state.running

        small = new.decrement < 1e-10
        exhausted = small & ((new.decrement < 1e-14) | (new.decrement > old.decrement / 100))
        steady = (fraction == 1) & self.steady(trial, old, new, 1e-9)
        certified = accept & exhausted & steady
        plateau = on_plateau(trial, new.step, new.decrement, self.layout.open[:, None])
        irregular = accept & ~steady & (plateau | (small & (old.decrement < 1e-10)))

        stepped = Progress(
            jnp.where(accept, 1.0, self.shorter(z, old, fraction)),
            progress.iterations + 1,
            progress.backoffs + ~finite,
            progress.rough
            + (accept & jnp.any(new.pivots < -1e-7 * jnp.abs(new.curvature), axis=0)),
        )
        progress = choose(state.running & ~fresh, stepped, progress)
        spent = progress.iterations >= jnp.minimum(self.budget, _STEPS)
        spent |= (progress.backoffs >= _BACKOFFS) | (progress.rough >= ROUGH) | (fresh & ~finite)
        running = state.running & ~certified & ~irregular & ~spent
        waiting = jnp.sum(running, dtype=float) - self.patience * ~jnp.any(fresh)
        state = State(
            waiting, choose(accept, new, old), progress, running, state.certified | certified
        )
        return OptStep(jnp.where(accept, trial, z), state)


class Block:
    """A case whose batched leaves have a last axis of replicates."""

    def __init__(self, problem: Problem, case: Case) -> None:
        self.problem, self.case, self.width = problem, case, case.start.shape[-1]
        self.origin = economical(self.vectorise(problem.origin))()

    def vectorise(self, function: Callable[..., Any], *like: Any) -> Callable[..., Any]:
        return lanewise(function, self.case, self.problem.batched, self.width, *like)

    def delta_method(self, z: jax.Array, inverse: jax.Array) -> Any:
        return economical(self.vectorise(self.problem.delta_method, z, inverse))(z, inverse)

    def outcome(self, z: jax.Array, point: Point, report: Any, *verdict: Any) -> Outcome:
        """`report` is the result of `delta_method`; `verdict` is status, reason and iterations."""
        estimate, variance, flag = report
        se, zeros = standard_errors(variance, flag, verdict[0]), jnp.zeros(self.width)
        unconstrained = (jnp.zeros((0, self.width)), zeros, zeros)
        fields = (z, point.inverse, estimate, se, flag, -point.value, *verdict, *unconstrained)
        return Outcome(*fields).typed()


def newton_block(
    problem: Problem, case: Case, progress: Progress, budget: Any, patience: Any
) -> tuple[Outcome, Progress]:
    """Fit a block, leaving `NOT_CONVERGED` on every replicate that is not plainly at a maximum."""
    block, layout = Block(problem, case), problem.layout
    evaluate = block.vectorise(problem.derivatives, block.origin)
    solver = Newton(evaluate, layout, case.held, progress, budget, patience)
    z, state = solver.run(block.origin)
    point, certified = state.point, state.certified
    # The last Newton step is already computed, and doubles the number of correct digits.
    z = jnp.where(certified, solver.advance(z, point, 1.0)[0], z)

    inward = bounds.side(z, layout.lower[:, None], layout.upper[:, None])
    on_bound = (inward != 0) & ~case.held
    certified &= ~jnp.any(on_bound & (diagonal(point.inverse) > 0), axis=0)
    status = jnp.where(jnp.any(on_bound, axis=0), Status.BOUNDARY, Status.CONVERGED)
    status = jnp.where(certified, status, Status.NOT_CONVERGED)
    started = point.value < jnp.inf
    status = jnp.where(started, status, Status.NON_FINITE)
    reason = jnp.where(certified | (point.decrement < 1e-3), Reason.NONE, Reason.STALLED)
    reason = jnp.where(~certified & (state.progress.backoffs > 1), Reason.WALL, reason)
    reason = jnp.where(state.running, Reason.PAUSED, reason)

    estimate, variance, flag = block.delta_method(z, point.inverse)
    point = point._replace(value=jnp.where(started, point.value, jnp.nan))
    report = (jnp.where(started, estimate, jnp.nan), variance, flag)
    outcome = block.outcome(z, point, report, status, reason, state.progress.iterations)
    return outcome, state.progress
