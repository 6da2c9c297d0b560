"""Run the solvers in NumPy for many replicates at once, around the model's derivatives.

This is the way of a batch of usual size, and of the hard replicates of a large one. Only the
derivatives are traced, and every solver shares them. They are interpreted or compiled.
"""

import functools
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np

from jaxlik._engine.arrays import Array, Coordinates, Tree
from jaxlik._engine.compiler.derivatives.calculus import Derivatives
from jaxlik._engine.compiler.evaluator import Evaluator, TracedEvaluator
from jaxlik._engine.compiler.interpreter import loading
from jaxlik._engine.compiler.interpreter.schedule import Level
from jaxlik._engine.compiler.problem import Problem, Task
from jaxlik._engine.compiler.program.capture import Function
from jaxlik._engine.model.cases import Case, map_batched
from jaxlik._engine.running import evaluation
from jaxlik._engine.running.batch import InBlocks
from jaxlik._engine.running.calling import CallingEvaluator
from jaxlik._engine.running.calls import Calls
from jaxlik._engine.running.evaluation import DERIVATIVES, Group, Results, Where
from jaxlik._engine.running.lockstep.array import (
    Laned,
    Scope,
    by_lane,
    from_rows,
    of_batch,
    scope,
    wide,
)
from jaxlik._engine.running.lockstep.flow import LOCKSTEP
from jaxlik._engine.running.runner import Runner
from jaxlik._threads import cores

T = TypeVar("T")
Lanewise: TypeAlias = Callable[..., Tree]  # of arrays with lanes, which it gives too

_EVALUATION = "the derivatives"
_MOST_LANES, _MOST_NUMBERS = 1 << 14, 1 << 20  # at once; the latter of a solver's largest array
_TURNS = threading.Semaphore(cores())  # more threads would only contend for Python's lock


class _Evaluator(CallingEvaluator):
    """Its arrays have lanes. The last call of each kernel is remembered."""

    def __init__(self, runner: "InLockstep", case: Case) -> None:
        super().__init__(runner.problem, case)
        self.runner, self._last = runner, dict[Hashable, tuple[Sequence[object], Tree]]()
        self.scope, self._code = scope(), dict[Hashable, Lanewise]()

    @functools.cached_property
    def _origin(self) -> Coordinates:
        given, own = self.case.start, functools.partial(self.staged, "the start", Evaluator.origin)
        with self.scope.entered():
            if self.problem.snapshot.start:
                return LOCKSTEP.cond(np.isnan(given).any(), own, lambda: given)
            return super().origin()

    def _called(self, task: Task, function: Callable[..., T], guarded: bool, *args: Tree) -> T:
        if (key := (task, guarded)) not in self._code:
            with self.scope.entered():
                self._code[key] = self.runner.lanewise(task, function, guarded, args)
        now, (before, found) = (scope(), *jax.tree.leaves(args)), self._last.get(key, ((0,), 0))
        if not all(a is b for a, b in zip(now, before, strict=False)):
            self._last[key] = now, (found := self._code[key](*args))
        return found

    def origin(self) -> Coordinates:
        return self._origin

    def staged(self, task: Task, function: Callable[..., T], *args: Tree, repeats: int = 1) -> T:
        return self._called(task, function, True, *jax.tree.map(LOCKSTEP.asarray, args))

    def apply(self, function: Function, task: str, values: Sequence[Array], *args: Tree) -> Any:
        raise NotImplementedError("only the solvers run in lockstep")

    def _results(self, group: Group, where: Where) -> Results:
        """A guarded kernel is compiled only once a derivative has come out not finite."""
        function = functools.partial(evaluation.results, group)

        def results(guarded: bool) -> Results:
            return self._called((_EVALUATION, group), function, guarded, where)

        plain = results(False)
        if not self.calculus.guarded or "hessian" not in group:
            return plain
        spoiled = self.problem.is_spoiled(plain.of(DERIVATIVES))
        return LOCKSTEP.cond(spoiled, lambda: results(True), lambda: plain)

    def guided(self, z: Coordinates, guess: Array | None) -> tuple[Derivatives, Tree]:
        if guess is None:
            return super().guided(z, guess)
        found = self._results(evaluation.GUIDED, Where(z, guess=guess))
        return Derivatives(*found.of(DERIVATIVES)), (found.mode, found.mode_jacobian)

    def fetch(
        self, group: Group, z: Coordinates, overrides: Array | None = None
    ) -> Sequence[Array]:
        if group == evaluation.REPORT:
            unchanged = self.runner.no_overrides
            found = self._results(group, Where(z, unchanged if overrides is None else overrides))
        elif self.problem.variables:  # a second kernel could never pay
            found = self._results(evaluation.GUIDED, Where(z, guess=self.runner.no_guess))
        else:
            found = self._results(group, Where(z))
        return found.of(group)


class _OneLane:
    """For a solver that is written for a block."""

    xp = LOCKSTEP

    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator, self.layout = evaluator, evaluator.layout
        self.held = evaluator.held[:, None]

    def vectorise(self, function: Callable[..., T], *like: Array | None) -> Callable[..., T]:
        return lambda *args: _with_lane(function(self.evaluator, *_without_lane(args)))

    def tuned(self, function: Callable[..., T]) -> Callable[..., T]:
        return function


def _with_lane(tree: T) -> T:
    return jax.tree.map(lambda x: LOCKSTEP.asarray(x)[..., None], tree)


def _without_lane(tree: T) -> T:
    return jax.tree.map(lambda x: x[..., 0], tree)


class InLockstep(Runner):
    """One replicate's result does not depend on the others, or on how many they are.

    Unless they are `few`, the derivatives are compiled however little work they are.
    """

    def __init__(self, blocks: InBlocks, *, few: bool) -> None:
        super().__init__(blocks.problem, blocks.case)
        self.watch, self._blocks, self._calls = blocks.watch, blocks, dict[Hashable, Calls]()
        self._few = few
        self.no_overrides = np.full(sum(x.size for x in self.problem.snapshot.p), np.nan)
        self.no_guess = np.full(self.problem.variables, np.nan)

    @functools.cached_property
    def _unguarded(self) -> InBlocks:
        return self._blocks.like(self.problem.unguarded(), self.case)

    def _interprets(self, task: Task) -> bool:
        group = task[1] if task[0] == _EVALUATION else None
        if group == evaluation.REPORT and self.problem.reports_cheaply:
            return True
        often = group in (DERIVATIVES, evaluation.GUIDED)
        return (self._few or not often) and self.problem.interprets_a_batch

    def _interpreted(
        self, problem: Problem, task: Task, function: Callable[..., Tree], like: Tree
    ) -> Lanewise | None:
        def one(case: Case, *args: Tree) -> Tree:
            return function(TracedEvaluator(problem, case), *args)

        kernel = problem.kernel(("lanes", problem.name, task), one, task, problem.effort())
        first = map_batched(lambda x: x[0], self.case, problem.batched)
        levels = [*map(Level, problem.batched), *[Level.CALL] * len(jax.tree.leaves(like))]
        if not (code := loading.interpreted(kernel, (first, *like), levels)):
            return None
        leaves, outer = list(zip(jax.tree.leaves(self.case), problem.batched, strict=True)), scope()
        bound = loading.Bound(
            code,
            [np.asarray(x) for x, own in leaves if not own],
            [functools.partial(lambda x: wide(of_batch(x)), x) for x, own in leaves if own],
        )

        def call(*args: Tree) -> Tree:
            found = bound(scope().among(outer), list(map(wide, jax.tree.leaves(args))))
            return bound.tree.unflatten(map(Laned, found))

        return call

    def lanewise(
        self, task: Task, function: Callable[..., Tree], guarded: bool, like: Tree
    ) -> Lanewise:
        """`function(traced evaluator, *args)` for arguments `like` these, within this scope."""
        blocks = self._blocks if guarded else self._unguarded
        if self._interprets(task) and (
            found := self._interpreted(blocks.problem, task, function, like)
        ):
            return found
        if (key := (task, guarded)) not in self._calls:
            self._calls[key] = blocks.calls(task, function, branches=task[0] != _EVALUATION)

        def call(*args: Tree) -> Tree:
            found = self._calls[key](scope().among(None), jax.tree.map(by_lane, args))
            return jax.tree.map(from_rows, found)

        return call

    def _portion(self, function: Callable[..., T], own: Tree, common: Tree, rows: np.ndarray) -> T:
        with _TURNS, Scope(None, rows).entered(), np.errstate(all="ignore"):
            case = map_batched(of_batch, *self.problem.for_solvers(self.case))
            found = function(_Evaluator(self, case), *jax.tree.map(of_batch, own), *common)
            return jax.tree.map(by_lane, found)

    def each(
        self,
        task: Task,
        function: Callable[..., T],
        *own: Tree,
        common: tuple[Tree, ...] = (),
        rows: np.ndarray | None = None,
        into: T | None = None,
    ) -> T:
        rows, problem = np.arange(self.size) if rows is None else rows, self.problem
        most = min(_MOST_NUMBERS // problem.solver_numbers + 1, _MOST_LANES)
        for some in np.array_split(rows, -(-len(rows) // most)):
            found = self._portion(function, own, common, some)
            into = self.store(self.blank(found) if into is None else into, some, found)
        assert into is not None
        return into

    def in_lanes(
        self,
        task: Task,
        function: Callable[..., T],
        *own: Tree,
        common: tuple[Tree, ...] = (),
        rows: np.ndarray | None = None,
        into: T | None = None,
        start: np.ndarray | None = None,
    ) -> T:
        assert start is None, "no lane pauses here, so none resumes"

        def one(evaluator: Evaluator, *own: Tree) -> T:
            return _without_lane(function(_OneLane(evaluator), *_with_lane(own), *common))

        return self.each(task, one, *own, rows=rows, into=into)


class Interpreting(InBlocks):
    """For a usual batch, whose covariances, tests and checks then compile no more than its fits.

    What takes `common` arguments is compiled: that is a user's own function, which no check sees.
    """

    def each(
        self,
        task: Task,
        function: Callable[..., T],
        *own: Tree,
        common: tuple[Tree, ...] = (),
        rows: np.ndarray | None = None,
        into: T | None = None,
    ) -> T:
        if common:
            return super().each(task, function, *own, common=common, rows=rows, into=into)

        def staged(evaluator: Evaluator, *own: Tree) -> T:
            return evaluator.staged(task, function, *own)

        return InLockstep(self, few=True).each(task, staged, *own, rows=rows, into=into)
