"""Search, judge, and search again while the end is in doubt.

A doubtful end, or one reached over rough ground, is not taken on trust. The search goes on from
any higher point that the probes find, and is repeated from the start with steps measured another
way. The highest end wins.
"""

from typing import NamedTuple

import numpy as np

from jaxlik._engine.arrays import Coordinates, Count, Mask, choose
from jaxlik._engine.compiler.evaluator import Evaluator
from jaxlik._engine.model.status import Flag, Status
from jaxlik._engine.solvers.feasible import FeasibleSet, spread
from jaxlik._engine.solvers.outcome import Outcome, typed
from jaxlik._engine.solvers.skeleton import NEAR, ROUGH, Solver
from jaxlik._engine.solvers.trust import TrustRegion
from jaxlik._engine.solvers.verdict import judge

_ATTEMPTS = 5
_SHARED_BUDGET = 200  # of a larger budget, the first search leaves half for the second
_CLEARLY_HIGHER = 1e-4  # what an end with a worse status must gain to win


class State(NamedTuple):
    going: Mask
    best: Outcome
    restarts: Count
    attempts: Count


class Attempts(Solver[Coordinates, State]):
    """The point is where the next search begins."""

    def __init__(self, evaluator: Evaluator, spent: Count, budget: Count) -> None:
        self.region, self.origin = FeasibleSet(evaluator), evaluator.origin()
        self.xp, self.spent, self.budget = self.region.xp, spent, budget

    def begin(self, point: Coordinates) -> State:
        xp, evaluator = self.xp, self.region.evaluator
        blank = typed(
            xp,
            z=point,
            inverse=xp.zeros((point.size, point.size)),
            iterations=self.spent,
            multipliers=xp.zeros(evaluator.constraint_count),
            **dict.fromkeys(("estimate", "se", "flag"), xp.zeros(evaluator.reported_count)),
            **dict.fromkeys(("loglik", "status", "reason", "residual", "rank"), 0),
        )
        return State(going=True, best=blank, restarts=0, attempts=0)

    def step(self, point: Coordinates, state: State) -> tuple[Coordinates, State]:
        xp, region, origin, best = self.xp, self.region, self.origin, state.best
        first, left = state.attempts == 0, self.budget - best.iterations
        allowed = xp.where(first & (self.budget > _SHARED_BUDGET), left // 2, left)
        z, end = TrustRegion(region, allowed, relative=state.restarts != 1).run(point)
        outcome, higher = judge(region, z, origin, end)
        used, gain = best.iterations + end.iterations, outcome.loglik - best.loglik
        wins = (
            first
            | (gain > xp.where(outcome.status > best.status, _CLEARLY_HIGHER, NEAR))
            | ((gain > -NEAR) & (outcome.status < best.status))
            | (xp.isnan(best.loglik) & ~xp.isnan(outcome.loglik))
        )
        best = choose(wins, outcome, best)._replace(iterations=xp.asarray(used, "int32"))

        doubtful = (best.status > Status.BOUNDARY) | xp.any(best.flag == Flag.INERT)
        doubtful = (doubtful | (end.rough >= ROUGH)) & (best.status != Status.NON_FINITE)
        climb = wins & ~xp.isnan(higher[0])
        restarts, attempts = state.restarts + ~climb, state.attempts + 1
        # A start where the constraints have no slope gives no way towards them.
        lost = best.status == Status.INFEASIBLE
        shift = (-2.0) ** restarts / 4 * spread(z.size) * region.size(origin) * ~region.held
        restart = xp.where(lost, xp.clip(origin + shift, *region.ends), origin)
        again = doubtful & (climb | lost | (restarts == 1))
        going = again & (used < self.budget) & (attempts < _ATTEMPTS)
        return xp.where(climb, higher, restart), State(going, best, restarts, attempts)


def careful_fit(evaluator: Evaluator, resume: Coordinates, spent: Count, budget: Count) -> Outcome:
    """Search on from `resume` (NaN for the start), with `spent` iterations already used."""
    solver = Attempts(evaluator, spent, budget)
    xp, origin = solver.xp, solver.origin
    best = solver.run(xp.where(xp.isnan(resume), origin, resume))[1].best
    if not evaluator.constraint_count:
        return best
    unusable = (best.status == Status.INFEASIBLE) & ~xp.isfinite(evaluator.objective(origin))
    return best._replace(status=xp.where(unusable, np.int8(Status.NON_FINITE), best.status))
