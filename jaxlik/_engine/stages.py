"""The order in which the solvers see a replicate. Each is compiled only when first needed.

1. `newton`, for all; slow lanes are paused and finished together in compacted passes.
2. `barrier`, for those that ran into the edge of the admissible region.
3. `verdict.careful_fit`, for whatever is left, and from the start under equality constraints.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlik._engine.barrier import barrier_block
from jaxlik._engine.batch import Batch, lanes_last, one_by_one
from jaxlik._engine.jaxopt_bridge import first_order
from jaxlik._engine.newton import Progress, newton_block
from jaxlik._engine.problem import Case, Outcome, Problem, map_batched
from jaxlik._engine.status import Reason, Status
from jaxlik._engine.surface import Surface
from jaxlik._engine.verdict import careful_fit

BUDGET = 5000


def _at_edge(outcome: Outcome) -> Any:
    return (outcome.status == Status.NOT_CONVERGED) & (outcome.reason == Reason.WALL)


def _resume(outcome: Outcome, xp: Any) -> Any:
    """Where the careful solver begins: the end point, or NaN (the start) if Newton lost its way."""
    return xp.where((outcome.reason == Reason.NONE)[..., None], outcome.z, xp.nan)


def _other_solver(problem: Problem, solver: Any, case: Case, budget: Any) -> Any:
    """Where L-BFGS or optax ends, its steps, and the steps Newton's method may add.

    Within a tenth of an SE of a stationary point Newton's method finishes the search, so that
    the verdict and SEs do not depend on the solver. Further out the end point is judged as it is.
    """
    surface, origin = Surface(problem, case), problem.origin(case)
    ends = surface.ends if problem.layout.bounded else None

    def objective(z: jax.Array) -> jax.Array:
        return surface.objective(jnp.where(case.held, origin, z))

    z, steps = first_order(solver, objective, origin, ends, budget)
    near = surface.local(z, jnp.ones_like(z)).decrement < 1e-2
    return z, steps, steps + 200 * near


def _newton_passes(batch: Batch, budget: int) -> Outcome:
    problem, width = batch.problem, batch.width
    block = lanes_last(functools.partial(newton_block, problem), problem)
    one, zero = (np.broadcast_to(value, batch.size) for value in (1.0, 0.0))
    progress, rows, case, results = Progress._make((one, zero, zero, zero)), None, batch.case, None
    while True:
        patience = width // 4 if (batch.size if rows is None else len(rows)) > 16 * width else 0
        results = batch.run(
            "newton",
            block,
            width,
            own=(progress,),
            common=(budget, patience),
            rows=rows,
            into=results,
            case=case,
        )
        outcome, progress = results
        rows, case = np.flatnonzero(outcome.reason == Reason.PAUSED), case._replace(start=outcome.z)
        if not rows.size:
            return outcome


def fit_batch(batch: Batch, solver: Any = "newton", budget: int = BUDGET) -> Outcome:
    """Fit every replicate of a batch."""
    problem = batch.problem
    if problem.own_fit:
        return batch.run(
            "own", one_by_one(problem.own_fit, problem), batch.narrow, common=(budget,)
        )
    careful = one_by_one(functools.partial(careful_fit, problem), problem)
    budgets, rows, outcome = np.broadcast_to(budget, batch.size), None, None
    if problem.constraint_count:
        resume = (batch.case.start, np.broadcast_to(0, batch.size), budgets)
    elif solver != "newton":
        other = one_by_one(functools.partial(_other_solver, problem, solver), problem)
        resume = batch.run(("other", solver), other, batch.narrow, common=(budget,))
    else:
        outcome = _newton_passes(batch, budget)
        barrier = lanes_last(functools.partial(barrier_block, problem), problem)
        rows = np.flatnonzero(_at_edge(outcome))
        batch.run(
            "barrier",
            barrier,
            batch.width,
            own=(outcome,),
            common=(budget,),
            rows=rows,
            into=outcome,
        )
        rows = np.flatnonzero(outcome.status == Status.NOT_CONVERGED)
        if not rows.size:
            return outcome
        resume = (_resume(outcome, np), outcome.iterations.astype(int), budgets)
    return batch.run("careful", careful, batch.narrow, own=resume, rows=rows, into=outcome)


def fit_traced(problem: Problem, case: Case, budget: int = BUDGET) -> Outcome:
    """The same stages for one replicate, as pure JAX."""
    if problem.own_fit:
        return problem.own_fit(case, budget)
    if problem.constraint_count:
        return careful_fit(problem, case, case.start, 0, budget)
    lane = map_batched(lambda x: x[..., None], case, problem.batched)
    fresh = Progress(jnp.ones(1), *jnp.zeros((3, 1)))
    block, _ = newton_block(problem, lane, fresh, budget, 0)
    # Under the caller's vmap both branches run, so the one not wanted gets no steps to take.
    wanted = _at_edge(block)[0]
    block = lax.cond(
        wanted, lambda: barrier_block(problem, lane, block, budget * wanted), lambda: block
    )
    outcome = jax.tree.map(lambda x: x[..., 0], block)
    unsettled = outcome.status == Status.NOT_CONVERGED
    return lax.cond(
        unsettled,
        lambda: careful_fit(
            problem, case, _resume(outcome, jnp), outcome.iterations, budget * unsettled
        ),
        lambda: outcome,
    )
