"""Maxima on the edge of the admissible region that also meet equality constraints.

A step back to the constraints would jam against the edge. So they join the log barrier in an
augmented Lagrangian, whose searches stay inside the region and meet the constraints in the limit.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxlik._engine.arrays import NEAR, Array, Coordinates, Count, Mask, choose, namespace
from jaxlik._engine.compiler.derivatives.calculus import Derivatives
from jaxlik._engine.compiler.evaluator import Evaluator
from jaxlik._engine.model.status import Flag, Reason, Status
from jaxlik._engine.solvers import barrier, bounds, probes
from jaxlik._engine.solvers.feasible import SINGULAR, FeasibleSet
from jaxlik._engine.solvers.outcome import Outcome, standard_errors, typed
from jaxlik._engine.solvers.skeleton import Solver
from jaxlik._engine.solvers.trust import TrustRegion
from jaxlik._engine.solvers.verdict import regular

_ROUNDS, _STEPS = 14, 60
# The penalty's first curvature against the objective's, and its growth in a round.
_STIFF, _STIFFER = 10.0, 8.0
_MET = 1e-10  # a violation, against the change from a move of rough size
_BESIDE = 1e-3  # a margin, against that at the start
_STUCK = 3  # rounds in a row that fail to halve the violation


class _Barred:
    """An evaluator whose objective has a weighted barrier added."""

    def __init__(self, evaluator: Evaluator, weight: Array) -> None:
        self.plain, self.weight = evaluator, weight

    def __getattr__(self, name: str) -> Any:
        return getattr(self.plain, name)

    def derivatives(self, z: Coordinates) -> Derivatives:
        return self.plain.barred(z, self.weight).joint

    def objective(self, z: Coordinates) -> Array:
        return self.derivatives(z).value

    def gradient(self, z: Coordinates) -> Array:
        return self.derivatives(z).gradient

    def lagrangian(self, z: Coordinates, multipliers: Array) -> Derivatives:
        parts = self.plain.barred(z, self.weight).joint, self.plain.curvature(z, multipliers)
        return Derivatives(*(a + b for a, b in zip(*parts, strict=True)))


class _Augmented(_Barred):
    """And the constraints too, so that it has none."""

    constraint_count = 0

    def __init__(self, evaluator: Evaluator, state: "State") -> None:
        super().__init__(evaluator, state.weight)
        self.multipliers, self.penalty = state.multipliers, state.penalty

    def derivatives(self, z: Coordinates) -> Derivatives:
        residuals, jacobian = self.plain.constraints(z)
        pull = self.penalty * residuals
        value, gradient, hessian = self.lagrangian(z, self.multipliers + pull)
        stiffness = jacobian.T @ (self.penalty[:, None] * jacobian)
        return Derivatives(value - pull @ residuals / 2, gradient, hessian + stiffness)


def _region(evaluator: Any) -> FeasibleSet:
    return FeasibleSet(evaluator)


class State(NamedTuple):
    going: Mask
    weight: Array
    multipliers: Array
    penalty: Array
    earlier: Coordinates  # the maximum at the previous weight
    violation: Array
    stuck: Array
    rounds: Array
    iterations: Array


class Rounds(Solver[Coordinates, State]):
    """Each step is a whole search, after which the barrier is lighter and the penalty stiffer."""

    def __init__(self, evaluator: Evaluator, budget: Count) -> None:
        self.evaluator, self.region, self.budget = evaluator, FeasibleSet(evaluator), budget
        self.xp = self.region.xp

    def begin(self, point: Coordinates) -> State:
        xp, none = self.xp, self.xp.zeros((), int)
        curvature = xp.abs(xp.diag(self.evaluator.derivatives(point).hessian))
        units = ~self.region.held / (curvature + 1 / self.region.size(point) ** 2)
        variance = self.evaluator.constraints(point).jacobian ** 2 @ units
        penalty = _STIFF / xp.where(variance > 0, variance, 1.0)
        weight, far = xp.array(barrier.FIRST, float), xp.array(np.inf, float)
        return State(none == 0, weight, 0 * penalty, penalty, point, far, none, none, none)

    def step(self, point: Coordinates, state: State) -> tuple[Coordinates, State]:
        xp, region = self.xp, _region(_Augmented(self.evaluator, state))
        z, end = TrustRegion(region, _STEPS, relative=False).run(point)
        residuals, jacobian = self.evaluator.constraints(z)
        reach = xp.abs(jacobian) @ region.size(z)
        violation = xp.max(xp.where(residuals == 0, 0.0, xp.abs(residuals) / reach))
        last, met = state.weight <= barrier.LAST, violation < _MET
        # While the barrier falls it moves the maximum, and the violation with it.
        closer = (violation < state.violation / 2) | (violation < state.weight)
        stuck = xp.where(closer, 0, state.stuck + 1)
        rounds, iterations = state.rounds + 1, state.iterations + end.iterations
        allowed = (stuck < _STUCK) & (rounds < _ROUNDS) & (iterations < self.budget)
        return z, State(
            going=allowed & ~(last & met) & xp.isfinite(end.local.value),
            weight=xp.where(last, state.weight, state.weight * barrier.FALL),
            multipliers=state.multipliers + state.penalty * residuals,
            penalty=state.penalty * xp.where(met, 1.0, _STIFFER),
            earlier=xp.where(last, state.earlier, z),
            violation=violation,
            stuck=stuck,
            rounds=rounds,
            iterations=iterations,
        )


def jammed(evaluator: Evaluator, outcome: Outcome) -> Mask:
    """Whether a search, or the way back to the constraints, failed beside an edge."""
    xp = namespace(outcome.z)
    failed = (outcome.status == Status.NOT_CONVERGED) | (outcome.status == Status.INFEASIBLE)
    points = xp.stack([evaluator.origin(), outcome.z])
    first, last = xp.map(lambda z: evaluator.margins(z).values, points)
    beside = xp.any((first > 0) & (last < _BESIDE * first))
    return failed & (beside | (outcome.reason == Reason.WALL))


def augmented_fit(evaluator: Evaluator, before: Outcome, budget: Count) -> Outcome:
    """Refit a replicate that an edge may have stopped, keeping `before` if that settles nothing."""
    solver = Rounds(evaluator, budget - before.iterations)
    xp, origin = solver.xp, evaluator.origin()
    z, state = solver.run(origin)
    on_bound = (bounds.side(z, *solver.region.ends) != 0) & ~evaluator.held

    def look(weight_and_point: Array) -> Any:
        region, point = _region(_Barred(evaluator, weight_and_point[0])), weight_and_point[1:]
        local = region.local(point, 1 / region.size(point))
        inverse = xp.where(on_bound[:, None] | on_bound, 0.0, probes.pseudo_inverse(local))
        return local, inverse, regular(region, point, local, inverse, on_bound)

    both = [xp.append(state.weight, z), xp.append(state.weight / barrier.FALL, state.earlier)]
    locals_, inverses, reports = xp.map(look, xp.stack(both))
    local, reported = (type(x)(*(field[0] for field in x)) for x in (locals_, reports))
    ratio = xp.where(reported.variance > 0, reported.variance / reports.variance[1], 1.0)
    flag = xp.where(ratio < barrier.SHRUNK, Flag.AT_BOUND, reported.flag)

    # An edge that is touched comes nearer in step with the weight.
    margins = xp.map(lambda x: evaluator.margins(x).values, xp.stack([z, state.earlier]))
    on_edge = xp.any((margins[0] > 0) & (margins[0] < barrier.SHRUNK * margins[1]))
    loglik = -evaluator.objective(z)
    found = (state.violation < _MET) & (state.weight <= barrier.LAST) & (local.decrement < NEAR)
    plain = (local.eigenvalues[0] > SINGULAR) & ~xp.any(ratio > barrier.GROWN)
    status = xp.where(on_edge | on_bound.any(), Status.BOUNDARY, Status.CONVERGED)
    outcome = typed(
        xp,
        z=z,
        gradient=local.gradient,
        inverse=inverses[0],
        estimate=reported.estimate,
        se=standard_errors(reported.variance, flag, status),
        flag=flag,
        loglik=loglik,
        status=status,
        reason=xp.where(on_edge, Reason.EDGE, Reason.NONE),
        iterations=before.iterations + state.iterations,
        multipliers=local.multipliers,
        residual=solver.region.violation(z),
        rank=local.rank,
    )
    return choose(found & plain & ~(loglik < before.loglik - NEAR), outcome, before)
