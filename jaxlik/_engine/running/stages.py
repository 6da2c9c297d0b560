"""The order in which the solvers see a replicate.

1. `newton`, for all; in a batch, slow lanes are paused and finished together in compacted passes.
2. `barrier`, for those that ran into the edge of the admissible region.
3. `careful`, for whatever is left, and from the start under equality constraints.
4. `augmented`, for those that an edge stopped under such constraints.

A table of counts has two solvers of its own in place of all of them. In a batch with latent
variables, only `newton` runs in blocks.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlik._engine.arrays import Array, Coordinates, Count, Mask, Tree, namespace
from jaxlik._engine.compiler.cache import kernels
from jaxlik._engine.compiler.evaluator import Evaluator, Task, TracedEvaluator
from jaxlik._engine.compiler.problem import Problem
from jaxlik._engine.compiler.program.fingerprint import fingerprint
from jaxlik._engine.model.cases import Case, map_batched
from jaxlik._engine.model.status import Reason, Status
from jaxlik._engine.running.batch import InBlocks
from jaxlik._engine.running.blocks import TracedLanes
from jaxlik._engine.running.host import OnHost
from jaxlik._engine.running.runner import Runner
from jaxlik._engine.solvers.augmented import augmented_fit, jammed
from jaxlik._engine.solvers.barrier import barrier_fit
from jaxlik._engine.solvers.careful import ATTEMPTS, USUAL_ATTEMPTS, careful_fit
from jaxlik._engine.solvers.feasible import FeasibleSet
from jaxlik._engine.solvers.jaxopt_bridge import first_order, solver_name
from jaxlik._engine.solvers.newton import Progress, newton_fit
from jaxlik._engine.solvers.outcome import Outcome
from jaxlik._engine.solvers.table.fitting import table_fit, table_refit, unsolved
from jaxlik._progress import Advance, unwatched
from jaxlik._threads import cores

BUDGET = 5000
_FEW = 128  # refits of one data set that take less time on the host than a kernel takes to compile
_CAREFUL = "the careful solver"
_BRIEF = 30  # iterations, in which a constrained search either ends or shows that it is jammed
_FINISHED_BY_NEWTON, _FINISHING_STEPS = 1e-2, 200  # a decrement: within a tenth of an SE


def runner_for(problem: Problem, case: Case, *, few: bool, width: int | None = None) -> Runner:
    """On the host if the work may be `few` replicates and is; else in compiled blocks.

    The two agree to rounding error. The choice depends on the call alone, never on what happens
    to be compiled already, so the same call gives the same digits.
    """
    if few and len(case.start) <= _FEW:
        return OnHost(problem, case)
    return InBlocks(problem, case, width)


class _Resume(NamedTuple):
    """Where the careful solver begins (NaN for the start), and the iterations used and allowed."""

    z: Coordinates
    spent: Count
    budget: Count


def _at_edge(outcome: Outcome) -> Mask:
    return (outcome.status == Status.NOT_CONVERGED) & (outcome.reason == Reason.WALL)


def _end_unless_lost(outcome: Outcome) -> Coordinates:
    return namespace(outcome.z).where((outcome.reason == Reason.NONE)[..., None], outcome.z, np.nan)


def _other_solver(task: Task, solver: Any, evaluator: Evaluator, budget: Array) -> _Resume:
    """Where L-BFGS or optax ends.

    Near a stationary point Newton's method finishes the search, so that the verdict and SEs do
    not depend on the solver. Further out the end point is judged as it is.
    """
    search = functools.partial(first_order, solver)
    z, steps = evaluator.staged(task, search, evaluator.origin(), budget, repeats=BUDGET)
    near = FeasibleSet(evaluator).local(z, np.ones(z.size)).decrement < _FINISHED_BY_NEWTON
    return _Resume(z, steps, steps + _FINISHING_STEPS * near)


def _newton_passes(runner: Runner, budget: int) -> Outcome:
    latent = runner.problem.model._latent.values() if isinstance(runner, InBlocks) else ()
    progress = Progress.none(runner.size, sum(kind.start.size for kind in latent))
    rows = start = results = None
    while True:
        common = (budget, runner.patience(runner.size if rows is None else len(rows)))
        results = outcome, progress = runner.in_lanes(
            "Newton's method",
            newton_fit,
            progress,
            common=common,
            rows=rows,
            into=results,
            start=start,
        )
        rows, start = np.flatnonzero(outcome.reason == Reason.PAUSED), np.asarray(outcome.z)
        if not rows.size:
            return outcome


def _careful_passes(
    runner: Runner, resume: _Resume, rows: np.ndarray | None, outcome: Outcome | None
) -> Outcome:
    """Lanes wait for each other, so the few that need many attempts are fitted again together."""
    count = runner.size if rows is None else len(rows)
    for pause in [USUAL_ATTEMPTS] * (1 < runner.narrow < count) + [ATTEMPTS]:
        where: dict[str, Any] = {"common": (pause,), "rows": rows, "into": outcome}
        outcome = found = runner.each(_CAREFUL, careful_fit, *resume, **where)
        rows = np.flatnonzero(found.reason == Reason.PAUSED)
        if not rows.size:
            break
    return found


def _table(runner: Runner, budget: int) -> Outcome:
    outcome = runner.each("the table solver", table_fit, common=(budget,))
    if (rows := np.flatnonzero(unsolved(outcome, budget))).size:
        task = "the solver for sparse tables"
        runner.each(task, table_refit, outcome, common=(budget,), rows=rows, into=outcome)
    return outcome


def _in_turn(runner: Runner, solver: Any, budget: int) -> Outcome:
    problem = runner.problem
    if problem.table:
        return _table(runner, budget)
    if problem.constraint_count:
        return _constrained(runner, budget)
    if solver == "newton":
        return _after_newton(runner, _newton_passes(runner, budget), budget)
    task = ("the optimiser", solver_name(solver, problem.layout.width))
    resume = runner.each(task, functools.partial(_other_solver, task, solver), common=(budget,))
    return _careful_passes(runner, resume, None, None)


def _after_newton(runner: Runner, outcome: Outcome, budget: int) -> Outcome:
    rows = np.flatnonzero(_at_edge(outcome))
    if rows.size and not runner.problem.layout.latent:  # no edge can be read through an integral
        name = "the barrier solver"
        runner.in_lanes(name, barrier_fit, outcome, common=(budget,), rows=rows, into=outcome)
    rows = np.flatnonzero(outcome.status == Status.NOT_CONVERGED)
    if not rows.size:
        return outcome
    budgets = np.broadcast_to(budget, runner.size)
    resume = _Resume(_end_unless_lost(outcome), outcome.iterations.astype(int), budgets)
    return _careful_passes(runner, resume, rows, outcome)


def _constrained(runner: Runner, budget: int) -> Outcome:
    """Jamming against an edge is slow, so where there are edges the first search is brief."""

    def careful(budget: int, **where: Any) -> Outcome:
        spent, budgets = (np.broadcast_to(count, runner.size) for count in (0, budget))
        return runner.each(_CAREFUL, careful_fit, runner.case.start, spent, budgets, **where)

    def along_edges(among: np.ndarray) -> np.ndarray:
        rows = np.flatnonzero(among & (outcome.status >= Status.NOT_CONVERGED))
        if rows.size:
            rows = np.flatnonzero(runner.each("the margins", jammed, outcome, rows=rows))
        if rows.size:
            task = "the solver for edges and constraints"
            runner.each(task, augmented_fit, outcome, common=(budget,), rows=rows, into=outcome)
        return np.isin(np.arange(runner.size), rows)

    if not runner.problem.has_edges:
        return careful(budget)
    outcome = careful(min(budget, _BRIEF))
    cut_short = (outcome.iterations >= _BRIEF) & (budget > _BRIEF)
    tried = along_edges(np.ones(runner.size, bool))
    again = cut_short & ~(tried & ((outcome.status <= Status.BOUNDARY) | _at_edge(outcome)))
    if again.any():
        careful(budget, rows=np.flatnonzero(again), into=outcome)
        along_edges(again & ~tried)
    return outcome


class _Tally:
    """Advances a bar by the replicates that each part of a pass has settled."""

    def __init__(self, advance: Advance) -> None:
        self.advance, self.counts = advance, list[int]()

    def __call__(self, found: Tree) -> None:
        outcome = found[0] if type(found) is tuple else found  # Newton's comes with its progress
        if isinstance(outcome, Outcome) and self.advance is not unwatched:
            settled = (outcome.status < Status.NOT_CONVERGED) & (outcome.reason != Reason.PAUSED)
            self.counts.append(count := int(np.count_nonzero(settled)))
            self.advance(count)


def _mostly_in_blocks(runner: InBlocks, solver: Any, budget: int, tally: _Tally) -> Outcome:
    """With latent variables, each solver but the first would take minutes to compile for blocks."""
    problem, case = runner.problem, runner.case

    def on_host(rows: np.ndarray) -> Runner:
        host = OnHost(problem.often(), problem.take(case, rows), cores())
        host.watch = tally
        return host

    if solver != "newton" or problem.constraint_count:
        return _in_turn(on_host(np.arange(runner.size)), solver, budget)
    blocks = InBlocks(problem.unguarded(), case, runner.asked)
    blocks.watch = tally
    outcome = _newton_passes(blocks, budget)
    if (rows := np.flatnonzero(outcome.status == Status.NOT_CONVERGED)).size:
        so_far = Outcome(*(field[rows] for field in outcome))
        outcome.write(rows, _after_newton(on_host(rows), so_far, budget))
    if (rows := np.flatnonzero(outcome.status == Status.NON_FINITE)).size:  # guards may mend these
        outcome.write(rows, _in_turn(on_host(rows), solver, budget))
    return outcome


def fit_batch(
    runner: Runner, solver: Any = "newton", budget: int = BUDGET, advance: Advance = unwatched
) -> Outcome:
    """Fit every replicate of a batch, and `advance` by those that are finished.

    Blocks are first run without guards, which cost time. The replicates that a derivative may have
    stopped are then fitted again with them.
    """
    problem, case, tally = runner.problem, runner.case, _Tally(advance)

    def in_turn(runner: Runner) -> Outcome:
        runner.watch = tally
        return _in_turn(runner, solver, budget)

    if isinstance(runner, InBlocks) and problem.model._latent:
        outcome = _mostly_in_blocks(runner, solver, budget, tally)
    elif isinstance(runner, InBlocks) and problem.calculus.guarded and solver == "newton":
        outcome = in_turn(InBlocks(problem.unguarded(), case, runner.asked))
        stopped = (outcome.reason == Reason.WALL) | (outcome.status >= Status.NON_FINITE)
        if (rows := np.flatnonzero(stopped)).size:
            outcome.write(rows, in_turn(InBlocks(problem, problem.take(case, rows), runner.asked)))
    else:
        outcome = in_turn(runner)
    advance(runner.size - sum(tally.counts))
    return outcome


def _all_stages(problem: Problem, case: Case, budget: Array) -> Outcome:
    evaluator = TracedEvaluator(problem, case)
    if problem.table:
        first = table_fit(evaluator, budget)
        wanted = unsolved(first, budget)
        return lax.cond(
            wanted, lambda: table_refit(evaluator, first, budget * wanted), lambda: first
        )
    if problem.constraint_count:
        first = careful_fit(evaluator, case.start, 0, budget)
        if not problem.has_edges:
            return first
        wanted = jammed(evaluator, first)
        return lax.cond(
            wanted, lambda: augmented_fit(evaluator, first, budget * wanted), lambda: first
        )
    lanes = TracedLanes(problem, map_batched(lambda x: x[..., None], case, problem.batched))
    block, _ = newton_fit(lanes, jax.tree.map(jnp.asarray, Progress.none(1)), budget, 0)
    # Under the caller's vmap both branches run, so the one not wanted gets no steps to take.
    wanted = jnp.squeeze(_at_edge(block))
    if not problem.layout.latent:
        block = lax.cond(wanted, lambda: barrier_fit(lanes, block, budget * wanted), lambda: block)
    outcome = jax.tree.map(lambda x: x[..., 0], block)
    unsettled = outcome.status == Status.NOT_CONVERGED
    resume = _Resume(_end_unless_lost(outcome), outcome.iterations, budget * unsettled)
    return lax.cond(unsettled, lambda: careful_fit(evaluator, *resume), lambda: outcome)


def fit_traced(problem: Problem, case: Case, budget: Count = BUDGET) -> Outcome:
    """The same stages for one replicate, as pure JAX."""
    name, stages = fingerprint("solve", problem.name), functools.partial(_all_stages, problem)
    kernel = kernels.Kernel(name, stages, f"the solvers for {problem.description}")
    return kernels.call(kernel, case, namespace(budget).asarray(budget))
