"""The solvers as stages, each for the replicates that earlier ones left. `kinds` lists them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlik._engine.arrays import Array, Coordinates, Count, Mask, Tree, namespace
from jaxlik._engine.compiler.evaluator import Evaluator, TracedEvaluator
from jaxlik._engine.compiler.problem import Task
from jaxlik._engine.model.cases import map_batched
from jaxlik._engine.model.status import Reason, Status
from jaxlik._engine.running.blocks import TracedLanes
from jaxlik._engine.running.runner import Runner
from jaxlik._engine.solvers.augmented import augmented_fit, jammed
from jaxlik._engine.solvers.barrier import barrier_fit
from jaxlik._engine.solvers.careful import ATTEMPTS, USUAL_ATTEMPTS, careful_fit
from jaxlik._engine.solvers.feasible import FeasibleSet
from jaxlik._engine.solvers.jaxopt_bridge import first_order, solver_name
from jaxlik._engine.solvers.newton import Progress
from jaxlik._engine.solvers.outcome import Outcome

BUDGET = 5000
_CAREFUL = "the careful solver"
_BRIEF = 30  # iterations, in which a constrained search either ends or shows that it is jammed
_FINISHED_BY_NEWTON, _FINISHING_STEPS = 1e-2, 200  # a decrement: within a tenth of an SE


def _in_one_lane(
    solver: Callable[..., Tree], evaluator: TracedEvaluator, own: Tree, *common: Count
) -> Tree:
    problem = evaluator.problem
    lanes = TracedLanes(
        problem, map_batched(lambda x: x[..., None], evaluator.case, problem.batched)
    )
    found = solver(lanes, jax.tree.map(lambda x: jnp.asarray(x)[..., None], own), *common)
    return jax.tree.map(lambda x: x[..., 0], found)


@dataclasses.dataclass(frozen=True)
class Stage:
    """`solver` takes an evaluator or lanes, the outcome so far and the budget."""

    task: str
    wanted: Callable[[Outcome, Count], Mask]
    solver: Callable[..., Outcome]
    in_lanes: bool = False

    def run(self, runner: Runner, outcome: Outcome, budget: int) -> None:
        if (rows := np.flatnonzero(self.wanted(outcome, budget))).size:
            self._run(runner, outcome, budget, rows)

    def _run(self, runner: Runner, outcome: Outcome, budget: int, rows: np.ndarray) -> None:
        way = runner.in_lanes if self.in_lanes else runner.each
        way(self.task, self.solver, outcome, common=(budget,), rows=rows, into=outcome)

    def traced(self, evaluator: TracedEvaluator, outcome: Outcome, budget: Array) -> Outcome:
        """Under the caller's vmap both branches run, so one not wanted gets no steps to take."""
        wanted = self.wanted(outcome, budget)
        solver = functools.partial(_in_one_lane, self.solver) if self.in_lanes else self.solver
        return lax.cond(
            wanted, lambda: solver(evaluator, outcome, budget * wanted), lambda: outcome
        )


class _Resume(NamedTuple):
    """Where the careful solver begins (NaN for the start), and the iterations used and allowed."""

    z: Coordinates
    spent: Count
    budget: Count

    @staticmethod
    def after(outcome: Outcome, budget: Count) -> "_Resume":
        xp, spent = namespace(outcome.z), outcome.iterations.astype(int)
        z = xp.where((outcome.reason == Reason.NONE)[..., None], outcome.z, np.nan)
        return _Resume(z, spent, xp.broadcast_to(budget, spent.shape))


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


class _Careful(Stage):
    def _run(self, runner: Runner, outcome: Outcome, budget: int, rows: np.ndarray) -> None:
        _careful_passes(runner, _Resume.after(outcome, budget), rows, outcome)


def _at_edge(outcome: Outcome, _: Count = 0) -> Mask:
    return (outcome.status == Status.NOT_CONVERGED) & (outcome.reason == Reason.WALL)


BARRIER = Stage("the barrier solver", _at_edge, barrier_fit, in_lanes=True)
CAREFUL = _Careful(
    _CAREFUL,
    lambda outcome, _: outcome.status == Status.NOT_CONVERGED,
    lambda evaluator, *so_far: careful_fit(evaluator, *_Resume.after(*so_far)),
)


def newton(runner: Runner, solver: Callable[..., Tree], progress: Progress, budget: int) -> Outcome:
    """In a batch, slow lanes are paused and finished together in compacted passes."""
    where: dict[str, Any] = {}
    while True:
        common = (budget, runner.patience(len(where["rows"]) if where else runner.size))
        outcome, progress = runner.in_lanes(
            "Newton's method", solver, progress, common=common, **where
        )
        rows = np.flatnonzero(outcome.reason == Reason.PAUSED)
        if not rows.size:
            return outcome
        where = {"rows": rows, "into": (outcome, progress), "start": np.asarray(outcome.z)}


def traced_newton(
    evaluator: TracedEvaluator, solver: Callable[..., Tree], budget: Array
) -> Outcome:
    progress = jax.tree.map(lambda x: x[0], Progress.none(1))
    return _in_one_lane(solver, evaluator, progress, budget, 0)[0]


def _first_order(task: Task, solver: Any, evaluator: Evaluator, budget: Array) -> _Resume:
    search = functools.partial(first_order, solver)
    z, steps = evaluator.staged(task, search, evaluator.origin(), budget, repeats=BUDGET)
    near = FeasibleSet(evaluator).local(z, np.ones(z.size)).decrement < _FINISHED_BY_NEWTON
    return _Resume(z, steps, steps + _FINISHING_STEPS * near)


def other_solver(runner: Runner, solver: Any, budget: int) -> Outcome:
    """L-BFGS or optax.

    Near a stationary point Newton's method finishes the search, so that the verdict and SEs do
    not depend on the solver. Further out the end point is judged as it is.
    """
    task = ("the optimiser", solver_name(solver, runner.problem.layout.width))
    resume = runner.each(task, functools.partial(_first_order, task, solver), common=(budget,))
    return _careful_passes(runner, resume, None, None)


def constrained(first: Runner, runner: Runner, budget: int) -> Outcome:
    """Jamming against an edge is slow, so where there are edges the `first` search is brief."""

    def careful(runner: Runner, budget: int, **where: Any) -> Outcome:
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
        return careful(first, budget)
    outcome = careful(first, min(budget, _BRIEF))
    cut_short = (outcome.iterations >= _BRIEF) & (budget > _BRIEF)
    tried = along_edges(np.ones(runner.size, bool))
    again = cut_short & ~(tried & ((outcome.status <= Status.BOUNDARY) | _at_edge(outcome)))
    if again.any():
        careful(runner, budget, rows=np.flatnonzero(again), into=outcome)
        along_edges(again & ~tried)
    return outcome


def traced_constrained(evaluator: TracedEvaluator, budget: Array) -> Outcome:
    first = careful_fit(evaluator, evaluator.case.start, 0, budget)
    stage = Stage("", lambda outcome, _: jammed(evaluator, outcome), augmented_fit)
    return stage.traced(evaluator, first, budget) if evaluator.problem.has_edges else first
