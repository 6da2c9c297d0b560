"""From the careful solver's end point to a status, and what to try when that is not a maximum."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlik._engine import bounds, probes
from jaxlik._engine.newton import ROUGH, ROUNDING, choose
from jaxlik._engine.problem import Case, Outcome, Problem, standard_errors
from jaxlik._engine.status import Flag, Reason, Status
from jaxlik._engine.surface import Surface, spread
from jaxlik._engine.trust import State, TrustRegion

_ATTEMPTS = 5


def _judge(surface: Surface, z: jax.Array, origin: jax.Array, state: State) -> tuple[Outcome, Any]:
    """The outcome at `z`, and a higher point that the probes found (else NaN)."""
    problem, case, layout, local = surface.problem, surface.case, surface.layout, state.local
    size, count = z.size, problem.parameter_count
    on_bound = (bounds.side(z, *surface.ends) != 0) & ~case.held
    jacobian = jax.jacfwd(problem.report)(z, case)
    doubts = probes.undetermined(surface, z, local, jnp.concatenate([np.eye(size), jacobian]))
    doubtful, flagged = doubts[:size], doubts[size:]
    line = probes.runaways(surface, z, origin, local, doubtful)

    left = local.decrement
    # No search gets closer than the rounding of the estimates themselves allows.
    rounding = jnp.sum(jnp.abs(jnp.diag(local.hessian)) * (ROUNDING * z) ** 2)
    reached = left < 1e-8 + jnp.minimum(rounding, 1e-2)
    trusted = (left < 1e-6) | ((left < 0.5) & (state.reason != Reason.BUDGET))
    heading = jnp.where(trusted, line.heading, 0.0)
    saddle = line.gain > 0
    settled = (reached | jnp.any(heading != 0)) & ~saddle
    # A likelihood that rises without limit carries the search to the end of floating point.
    gone = jnp.abs(z - origin) > jnp.where(layout.open, 34.0, 1e12 * surface.size(origin))
    unbounded = ~settled & jnp.any(gone) & (state.reason != Reason.BUDGET)
    heading = jnp.where(unbounded, jnp.sign(z - origin) * gone, jnp.where(settled, heading, 0.0))

    inverse = probes.pseudo_inverse(local, doubtful)
    # A quantity whose variance owes much to the directions left out has no SE either.
    slopes = jnp.where(local.free, jacobian, 0.0)
    kept, whole = (
        jnp.sum(slopes @ m * slopes, axis=1) for m in (inverse, probes.pseudo_inverse(local))
    )
    flagged |= jnp.any(doubtful) & (whole > 1.01 * kept)
    # A coordinate that rests on a bound without being pressed against it is held there too.
    resting = on_bound & local.free & (jnp.diag(inverse) > 0)
    both = resting[:, None] & resting
    inverse -= inverse @ jnp.linalg.pinv(jnp.where(both, inverse, 0.0), hermitian=True) @ inverse
    inverse = jnp.where(
        on_bound[:, None] | on_bound | ~local.free | ~local.free[:, None], 0, inverse
    )
    estimate, variance, flag = problem.delta_method(case, z, inverse)
    if surface.constrained:
        loose = jnp.sum(jnp.where(local.free & ~on_bound, jacobian / local.scale, 0.0) ** 2, axis=1)
        determined = (loose > 0) & (variance < 1e-18 * loose)
        flag = jnp.where(determined, jnp.where(on_bound.any(), Flag.AT_BOUND, Flag.REGULAR), flag)
        variance = jnp.where(determined, 0.0, variance)

    limit = problem.report(z, case, heading)
    flagged |= (
        (unbounded | (np.arange(len(flag)) < count))
        & ~(limit == estimate)
        & (jnp.isinf(limit) | (limit == 0) | (limit == 1))
    )
    runs = flagged & ~(jnp.abs(limit - estimate) <= 1e-15 * jnp.abs(estimate))
    runs |= flagged & (jnp.abs(jacobian) @ jnp.abs(heading) > 0) & ((limit == 0) | (limit == 1))
    inert = jnp.where(doubtful & ~line.inert, jnp.abs(jacobian), 0.0).sum(axis=1) == 0
    flag = jnp.where(flagged, jnp.where(inert, Flag.INERT, Flag.UNDETERMINED), flag)
    flag = jnp.where(runs, jnp.where(jnp.isfinite(limit), Flag.AT_BOUND, Flag.INFINITE), flag)
    # Rounding can end a runaway search early, before the other estimates have settled.
    flag = jnp.where(
        (flag == Flag.REGULAR) & (unbounded | ~reached & (left > 1e-4)), Flag.UNSETTLED, flag
    )
    estimate = jnp.where(runs, limit, estimate)

    def any_parameter(code: int) -> jax.Array:
        return jnp.any(flag[:count] == code)

    boundary = on_bound.any() | jnp.any(runs[:count])
    cases = {
        Status.INFEASIBLE: ~state.feasible,
        Status.NON_FINITE: ~jnp.isfinite(local.value),
        Status.NOT_CONVERGED: ~settled & ~unbounded,
        Status.DIVERGED: unbounded | any_parameter(Flag.INFINITE),
        Status.UNIDENTIFIED: any_parameter(Flag.UNDETERMINED)
        | (any_parameter(Flag.INERT) & ~boundary),
        Status.BOUNDARY: boundary,
    }
    status = jnp.select(list(cases.values()), [int(s) for s in cases], int(Status.CONVERGED))
    stopped = jnp.where(state.reason == Reason.NONE, Reason.STALLED, state.reason)
    stopped = jnp.where(saddle & (state.reason != Reason.BUDGET), Reason.SADDLE, stopped)
    reason = jnp.where(unbounded, Reason.UNBOUNDED, jnp.where(settled, Reason.NONE, stopped))

    strides = jnp.abs(local.step * local.scale)
    moving = jnp.abs(jacobian) @ (strides >= strides.max() / 3) > 0
    flag = jnp.where(
        status == Status.NOT_CONVERGED, jnp.where(moving, Flag.MOVING, Flag.UNSETTLED), flag
    )
    failed = status >= Status.NON_FINITE
    outcome = Outcome(
        z,
        inverse,
        jnp.where(failed, jnp.nan, estimate),
        standard_errors(variance, flag, status),
        flag,
        jnp.where(failed, jnp.nan, -local.value),
        status,
        reason,
        state.iterations,
        jnp.where(failed, jnp.nan, local.multipliers),
        jnp.max(jnp.abs(surface.constraints(z)), initial=0.0),
        local.rank,
    )
    return outcome.typed(), jnp.where(saddle, line.better, jnp.nan)


def careful_fit(
    problem: Problem, case: Case, resume: jax.Array, spent: Any, budget: Any
) -> Outcome:
    """Search on from `resume` (NaN for the start), then judge the end point.

    A doubtful end, or one reached over rough ground, is not taken on trust. The search goes on
    from any higher point that the probes find, and is repeated from the start with steps measured
    another way. The highest end wins.
    """
    surface = Surface(problem, case)
    origin = problem.origin(case)

    def attempt(carry: Any) -> Any:
        best, start, restarts, turns, used, _ = carry
        # The first search may not use up what the second needs.
        allowed = jnp.where((turns == 0) & (budget > 200), (budget - used) // 2, budget - used)
        z, state = TrustRegion(surface, allowed, restarts != 1).run(start)
        outcome, higher = _judge(surface, z, origin, state)
        used += state.iterations
        gain = outcome.loglik - best.loglik
        wins = gain > jnp.where(outcome.status > best.status, 1e-4, 1e-6)
        wins |= (gain > -1e-6) & (outcome.status < best.status)
        wins |= (turns == 0) | (jnp.isnan(best.loglik) & ~jnp.isnan(outcome.loglik))
        best = choose(wins, outcome, best)._replace(iterations=used.astype("int32"))

        doubtful = (best.status > Status.BOUNDARY) | jnp.any(best.flag == Flag.INERT)
        doubtful |= state.rough >= ROUGH
        climb = wins & ~jnp.isnan(higher[0])
        restarts += ~climb
        # A start where the constraints have no slope gives no way towards them.
        lost = best.status == Status.INFEASIBLE
        shifted = (
            origin + (-2.0) ** restarts / 4 * spread(z.size) * surface.size(origin) * ~case.held
        )
        start = jnp.where(climb, higher, jnp.where(lost, jnp.clip(shifted, *surface.ends), origin))
        again = doubtful & (climb | lost | (restarts == 1)) & (best.status != Status.NON_FINITE)
        return best, start, restarts, turns + 1, used, again & (used < budget)

    reported, count = len(problem.labels), problem.constraint_count
    vectors = (origin, jnp.zeros((origin.size,) * 2), *[jnp.zeros(reported)] * 3)
    blank = Outcome._make((*vectors, 0, 0, 0, 0, jnp.zeros(count), 0, 0)).typed()
    start = jnp.where(jnp.isnan(resume), origin, resume)
    first = (blank, start, 0, 0, jnp.asarray(spent, int), True)
    best = lax.while_loop(lambda carry: carry[-1] & (carry[3] < _ATTEMPTS), attempt, first)[0]
    unusable = (best.status == Status.INFEASIBLE) & ~jnp.isfinite(surface.objective(origin))
    return best._replace(status=jnp.where(unusable, jnp.int8(Status.NON_FINITE), best.status))
