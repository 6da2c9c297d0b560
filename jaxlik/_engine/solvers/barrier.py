"""Maxima on the edge of the admissible region, by Newton steps along a vanishing log barrier."""

from typing import NamedTuple

import numpy as np

from jaxlik._engine.arrays import NEAR, Array, Coordinates, Count, Mask, choose, namespace
from jaxlik._engine.compiler.evaluator import Evaluator
from jaxlik._engine.model.status import Flag, Reason, Status
from jaxlik._engine.solvers.outcome import Outcome
from jaxlik._engine.solvers.quadratic import Ending, Point, Stepper, diagonal
from jaxlik._engine.solvers.skeleton import Lanes, Solver

# The weight falls from the first value to below the last, which is what each edge costs in loglik.
FIRST, FALL, LAST = 0.1, 0.04, 2e-8
_STEPS = 150
_CENTRED = 0.1  # a decrement this small against the weight is near enough to the path to move on
_EXACT, _EXACT_BEFORE = 1e-20, 1e-13  # decrements, now or a step ago, that end the last stage
_CONDITIONING, _CHANGE = (
    1e-14,
    0.05,
)  # the barrier's own curvature makes the Hessian nearly singular
_UNTOUCHED = 1e-3  # a weight, and a count of the edges touched, below which there is no edge
SHRUNK, GROWN = 0.2, 2.0  # what a fall of the weight does to a variance that is not regular
_BEYOND = 3  # times the drift: far enough to be past a real edge
_REDUNDANT = 1e-8  # a singular value of the margins' slopes, against the largest
_ADMITTED, _PROJECTIONS = 0.01, 12  # each margin's share of a known good one, and the tries


class State(NamedTuple):
    going: Mask
    point: Point
    fraction: Array
    iterations: Array
    weight: Array
    barrier: Array
    drift: Array  # where the maximum would move if the barrier were removed
    earlier: Array  # the inverse Hessian at the previous weight
    running: Array
    certified: Array


class Barrier(Solver[Coordinates, State]):
    """Minimises the objective plus a weighted barrier in every lane, as the weight falls."""

    def __init__(self, stepper: Stepper, budget: Count) -> None:
        self.stepper, self.xp, self.budget = stepper, stepper.xp, budget
        like = (stepper.origin, stepper.origin[0])
        self.evaluate = stepper.lanes.vectorise(lambda one, z, weight: one.barred(z, weight), *like)

    def begin(self, point: Coordinates) -> State:
        ones, nowhere = self.xp.ones(point.shape[1]), self.stepper.unvisited()
        return State(
            going=self.xp.array(True),
            point=nowhere,
            fraction=ones,
            iterations=0 * ones,
            weight=FIRST * ones,
            barrier=0 * ones,
            drift=nowhere.step,
            earlier=nowhere.inverse,
            running=ones == 1,
            certified=ones == 0,
        )

    def step(self, point: Coordinates, state: State) -> tuple[Coordinates, State]:
        xp, stepper, z, old, weight = self.xp, self.stepper, point, state.point, state.weight
        fresh = old.value == np.inf
        trial, fraction = stepper.advance(z, old, state.fraction)
        joint, barrier, push = self.evaluate(trial, weight)
        new = stepper.model(trial, joint)
        finite, accept = stepper.judge(old, new, trial - z)
        accept = accept & state.running

        push = xp.where(diagonal(new.inverse) > 0, push, 0.0)
        response = xp.total(new.inverse * push[:, None])
        last = weight <= LAST
        exact = (new.decrement < _EXACT) | (old.decrement < _EXACT_BEFORE)
        centred = xp.where(last, exact, new.decrement < _CENTRED * weight)
        certified = (
            accept & centred & last & stepper.steady(trial, old, new, _CONDITIONING, _CHANGE)
        )
        # weight·push'H⁻¹push counts the edges being touched; with none, the barrier can go.
        inside = (weight < _UNTOUCHED) & (weight * xp.total(push * response) < _UNTOUCHED)
        lighter = xp.where(inside, 0.0, weight * FALL)
        change = xp.where(accept & centred & ~last, lighter - weight, 0.0)
        # Keeping the old Hessian makes the next step follow the path instead of crossing the edge.
        gradient, step = new.gradient + change * push, new.step - change * response
        new = new._replace(
            value=new.value + change * barrier,
            gradient=gradient,
            step=step,
            decrement=-xp.total(gradient * step),
        )
        iterations = state.iterations + state.running
        spent = (iterations >= xp.minimum(self.budget, _STEPS)) | (fresh & ~finite)
        running = state.running & ~certified & ~spent
        return xp.where(accept, trial, z), State(
            going=xp.any(running),
            point=choose(accept, new, old),
            fraction=xp.where(accept, 1.0, stepper.shorter(z, old, fraction)),
            iterations=iterations,
            weight=weight + change,
            barrier=xp.where(accept, barrier, state.barrier),
            drift=xp.where(accept, weight * response, state.drift),
            earlier=xp.where(change < 0, new.inverse, state.earlier),
            running=running,
            certified=state.certified | certified,
        )


def barrier_fit(lanes: Lanes, before: Outcome, budget: Count) -> Outcome:
    """Refit replicates that ran into an edge, keeping `before` where that settles nothing."""
    xp, stepper = lanes.xp, Stepper(lanes)
    z, state = Barrier(stepper, budget - before.iterations).run(stepper.origin, lanes.tuned)
    point = state.point._replace(value=state.point.value - state.weight * state.barrier)
    on_edge = state.weight > 0
    z = xp.where(on_edge, z, stepper.advance(z, point, 1.0)[0])

    # As the weight falls, a variance that an edge determines falls with it. One that grows
    # belongs to a flat or runaway direction, which is for the careful solver to explain.
    report = lanes.tuned(stepper.reported)
    reported, earlier = report(z, point.inverse), report(z, state.earlier)
    ratio = xp.where(on_edge & (reported.variance > 0), reported.variance / earlier.variance, 1)
    reported = reported._replace(flag=xp.where(ratio < SHRUNK, Flag.AT_BOUND, reported.flag))
    beyond = lanes.vectorise(lambda one, x: one.objective(x), z)(z + _BEYOND * state.drift)
    real = ~on_edge | (~xp.isfinite(beyond) & ~xp.any(ratio > GROWN, axis=0))
    settled = state.certified & real & (-point.value >= before.loglik - NEAR)

    boundary = on_edge | xp.any(stepper.on_bound(z), axis=0)
    ending = Ending(
        status=xp.where(boundary, Status.BOUNDARY, Status.CONVERGED),
        reason=xp.where(on_edge, Reason.EDGE, Reason.NONE),
        iterations=before.iterations + state.iterations,
    )
    return choose(settled, stepper.outcome(z, point, reported, ending), before)


def admit(evaluator: Evaluator, z: Coordinates, inside: Coordinates) -> Coordinates:
    """A point near `z` at which every margin is positive, if moving the free coordinates finds one.

    `inside` is any admissible point. It sets the scale of each margin.
    """
    xp, layout = namespace(z), evaluator.layout
    wanted = _ADMITTED * evaluator.margins(inside).values
    if not wanted.size:
        return z

    def project(_: Count, point: Coordinates) -> Coordinates:
        now, slopes = evaluator.margins(point)
        slopes = slopes * ~evaluator.held
        short = (now < wanted) & (wanted > 0) & xp.isfinite(now + slopes.sum(axis=1))
        rows = xp.where(short[:, None], slopes / wanted[:, None], 0.0)
        move = xp.linalg.lstsq(rows, xp.where(short, 2 - now / wanted, 0.0), rcond=_REDUNDANT)[0]
        return xp.clip(point + move, layout.lower, layout.upper)

    return xp.fori_loop(0, _PROJECTIONS, project, z)
