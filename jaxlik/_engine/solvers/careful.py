"""Search, judge, and search again while the end is in doubt.

A doubtful end, or one reached over rough ground, is not taken on trust. The search goes on from
any higher point that the probes find, or that a solver for kinks does. It is repeated from the
start with steps measured another way, and from either side of a flat end. The highest end wins.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxlik._engine.arrays import NEAR, Array, Coordinates, Count, Mask, choose, spread
from jaxlik._engine.compiler.evaluator import Evaluator
from jaxlik._engine.model.status import Flag, Reason, Status
from jaxlik._engine.solvers import kinks
from jaxlik._engine.solvers.feasible import FeasibleSet
from jaxlik._engine.solvers.outcome import Outcome, typed
from jaxlik._engine.solvers.probes import sidesteps
from jaxlik._engine.solvers.skeleton import ROUGH, Solver
from jaxlik._engine.solvers.trust import TrustRegion
from jaxlik._engine.solvers.verdict import judge

ATTEMPTS, USUAL_ATTEMPTS = 10, 2
_SHARED_BUDGET = 200  # of a larger budget, a search leaves half for the later ones
_CLEARLY_HIGHER = 1e-4  # what an end with a worse status must gain to win
_ERRORS = 10  # times the rounding error measured, which far out on a tail can pass for a gain
_FLAT = np.array([Flag.UNDETERMINED, Flag.NOISY, Flag.INERT])
_SHIFTS = 4  # of the start, in search of a way to the constraints


class State(NamedTuple):
    going: Mask
    paused: Mask
    best: Outcome
    height: Array  # its log-likelihood, less what rounding error may have added
    aside: Array  # the `sidesteps` at the best end
    sides: Count  # of the best end, that have been tried
    restarts: Count
    attempts: Count
    relative: Mask  # as in `TrustRegion`, for the next search
    from_side: Mask  # it begins beside the best end, so it can only show that to be too low
    from_kink: Mask  # it begins where the solver for kinks ended
    at_kink: Mask  # the best one did


class Attempts(Solver[Coordinates, State]):
    """The point is where the next search begins."""

    def __init__(self, evaluator: Evaluator, spent: Count, budget: Count, pause: Count) -> None:
        self.pause = pause
        self.region, self.origin = FeasibleSet(evaluator), evaluator.origin()
        self.xp, self.spent, self.budget = self.region.xp, spent, budget
        self.kinks = evaluator.problem.snapshot.may_have_kinks and not self.region.constrained

    def begin(self, point: Coordinates) -> State:
        xp, evaluator = self.xp, self.region.evaluator
        blank = typed(
            xp,
            z=point,
            gradient=point,
            inverse=xp.zeros((point.size, point.size)),
            iterations=self.spent,
            multipliers=xp.zeros(evaluator.constraint_count),
            **dict.fromkeys(("estimate", "se", "flag"), xp.zeros(evaluator.reported_count)),
            **dict.fromkeys(("loglik", "status", "reason", "residual", "rank"), 0),
        )
        counts: dict[str, Any] = dict.fromkeys(("sides", "restarts", "attempts"), 0)
        marks: dict[str, Any] = dict.fromkeys(
            ("paused", "from_side", "from_kink", "at_kink"), False
        )
        return State(
            going=True,
            best=blank,
            height=xp.zeros(()),
            aside=xp.zeros((2, point.size)),
            relative=True,
            **counts,
            **marks,
        )

    def _share(self, used: Count) -> Array:
        left = self.budget - used
        return self.xp.where(left > _SHARED_BUDGET, left // 2, left)

    def _wins(self, outcome: Outcome, height: Array, state: State) -> Mask:
        xp, best = self.xp, state.best
        gain = height - state.height
        unwelcome = (outcome.status > best.status) | state.from_side
        return (
            (state.attempts == 0)
            | (gain > xp.where(unwelcome, _CLEARLY_HIGHER, NEAR))
            | ((gain > -NEAR) & (outcome.status < best.status) & ~state.from_side)
            | ((gain > -NEAR) & (outcome.status == best.status) & state.from_kink)
            | (xp.isnan(best.loglik) & ~xp.isnan(outcome.loglik))
        )

    def _restart(self, best: Outcome, restarts: Count) -> Coordinates:
        """A start where the constraints have no slope gives no way towards them."""
        xp, region, origin = self.xp, self.region, self.origin
        shift = (-2.0) ** restarts / 4 * spread(origin.size) * region.size(origin) * ~region.held
        lost = best.status == Status.INFEASIBLE
        return xp.where(lost, xp.clip(origin + shift, *region.ends), origin)

    def step(self, point: Coordinates, state: State) -> tuple[Coordinates, State]:
        xp, region, used = self.xp, self.region, state.best.iterations
        z, end = TrustRegion(region, self._share(used), state.relative).run(point)
        outcome, higher = judge(region, z, self.origin, end)
        height = outcome.loglik - _ERRORS * region.noise(z, end.local)
        wins, used = self._wins(outcome, height, state), used + end.iterations
        best = choose(wins, outcome, state.best)

        climb = wins & ~xp.isnan(higher[0])
        jammed = wins & (outcome.status == Status.NOT_CONVERGED) & ~state.from_kink & self.kinks
        if self.kinks:
            jammed = jammed & (used < self.budget) & ~(climb & (end.local.decrement < NEAR))
            allowed, unchanged = self._share(used) * jammed, (higher, xp.zeros((), int))
            higher, steps = xp.cond(
                jammed, lambda: kinks.climb(region, z, allowed), lambda: unchanged
            )
            climb, used = climb | jammed, used + steps

        flat = xp.any(best.flag[:, None] == _FLAT) & (best.status < Status.NOT_CONVERGED)
        # What a boundary leaves without effect has been tried at other values already.
        ridge = flat & (xp.any(best.flag[:, None] == _FLAT[:2]) | (best.status > Status.DIVERGED))
        aside = xp.cond(wins & ridge, lambda: sidesteps(region, z, end.local), lambda: state.aside)
        sides = xp.where(height > state.height + _CLEARLY_HIGHER, 0, state.sides)

        doubtful = (best.status > Status.BOUNDARY) | flat | (end.rough >= ROUGH)
        doubtful = doubtful & (best.status != Status.NON_FINITE) & (best.reason != Reason.UNBOUNDED)
        restart = ~climb & (state.restarts < xp.where(best.status == Status.INFEASIBLE, _SHIFTS, 1))
        beside = ~climb & ~restart & ridge & (sides < xp.where(xp.any(aside[1] != 0), 4, 2))
        restarts, attempts = state.restarts + restart, state.attempts + 1
        point = xp.clip(best.z + (1 - sides % 2 * 2) * xp.where(sides < 2, *aside), *region.ends)
        point = xp.where(climb, higher, xp.where(restart, self._restart(best, restarts), point))
        again = doubtful & (climb | restart | beside) & (used < self.budget) & (attempts < ATTEMPTS)
        return point, State(
            going=again & (attempts < self.pause),
            paused=again,
            best=best._replace(iterations=xp.asarray(used, "int32")),
            height=xp.where(wins, height, state.height),
            aside=aside,
            sides=sides + beside,
            restarts=restarts,
            attempts=attempts,
            relative=restarts != 1,
            from_side=beside,
            from_kink=jammed,
            at_kink=xp.where(wins, state.from_kink, state.at_kink),
        )


def _at_kink(region: FeasibleSet, outcome: Outcome) -> Outcome:
    """With the kink named, if the search did end at one."""
    xp, jacobian = region.xp, region.evaluator.report(outcome.z).jacobian
    kinked = xp.abs(jacobian) @ kinks.kinked(region, outcome.z) > 0
    flag = xp.asarray(xp.where(kinked, Flag.KINKED, Flag.UNSETTLED), "int8")
    named = outcome._replace(flag=flag, reason=xp.asarray(Reason.KINK, "int8"))
    return choose(xp.any(kinked), named, outcome)


def careful_fit(
    evaluator: Evaluator, resume: Coordinates, spent: Count, budget: Count, pause: Count = ATTEMPTS
) -> Outcome:
    """Search on from `resume` (NaN for the start), with `spent` iterations already used.

    One that needs more than `pause` attempts is left as `PAUSED`, to be fitted again.
    """
    solver = Attempts(evaluator, spent, budget, pause)
    xp, origin = solver.xp, solver.origin
    last = solver.run(xp.where(xp.isnan(resume), origin, resume))[1]
    best = last.best._replace(
        reason=xp.where(last.paused, np.int8(Reason.PAUSED), last.best.reason)
    )
    if solver.kinks:
        stuck = (
            last.at_kink
            & ~last.paused
            & (best.status == Status.NOT_CONVERGED)
            & (best.iterations < budget)
        )
        return xp.cond(stuck, lambda: _at_kink(solver.region, best), lambda: best)
    if not evaluator.constraint_count:
        return best
    unusable = (best.status == Status.INFEASIBLE) & ~xp.isfinite(evaluator.objective(origin))
    return best._replace(status=xp.where(unusable, np.int8(Status.NON_FINITE), best.status))
