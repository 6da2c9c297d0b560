"""Run the solvers in NumPy, around a compiled evaluator: the way of one data set.

The solvers are most of a batch's kernel, so this compiles in a fraction of the time, and a hard
fit needs no more code than an easy one.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

import jax
import numpy as np

from jaxlik._engine.arrays import HOST, Array, Coordinates, Tree, flatten, stacked
from jaxlik._engine.compiler import pipeline
from jaxlik._engine.compiler.analysis.cost import cost
from jaxlik._engine.compiler.cache import kernels
from jaxlik._engine.compiler.derivatives.calculus import Derivatives, Linear
from jaxlik._engine.compiler.evaluator import TracedEvaluator
from jaxlik._engine.compiler.problem import Problem, Task
from jaxlik._engine.compiler.program.capture import Function
from jaxlik._engine.model.cases import Case, Varying
from jaxlik._engine.running import evaluation
from jaxlik._engine.running.calling import CallingEvaluator
from jaxlik._engine.running.evaluation import Evaluation, Group, Where
from jaxlik._engine.running.runner import Runner
from jaxlik._threads import stop_if_interrupted

T = TypeVar("T")

_MANY_ROWS = 100_000  # from which taking them in parts is worth a longer compilation
_SPARE_COORDINATES = 8  # fixed ones that are differentiated for nothing, beyond as many as are free


class HostEvaluator(CallingEvaluator):
    """`place` gives the case with its large arrays on the device, once compiled code needs it."""

    def __init__(self, problem: Problem, case: Case, place: Callable[[], Case]) -> None:
        super().__init__(problem, case)
        self.place, self._code = place, dict[Task, Callable[..., Tree]]()
        self._constraints: tuple[bytes, Linear] | None = None
        fixed, params = case.fixed, problem.model._estimated
        self._overrides = flatten(fixed.get(n, np.nan * k.start) for n, k in params.items())

    def staged(self, task: Task, function: Callable[..., T], *args: Tree, repeats: int = 1) -> T:
        problem, args = self.for_staging, jax.tree.map(np.asarray, args)
        if task not in self._code:

            def traced(case: Case, *args: Tree) -> T:
                return function(TracedEvaluator(problem, case), *args)

            rows, name = problem.snapshot.cost.rows, ("staged", problem.name, task)
            tuned = pipeline.tuned(traced, rows) if rows >= _MANY_ROWS else traced
            kernel = problem.kernel(name, tuned, task, problem.effort(repeats))
            self._code[task] = pipeline.bound(
                kernel, self.placed, args, interpret=problem.interprets(repeats)
            )
        return self._code[task](*args)

    @functools.cached_property
    def placed(self) -> Case:
        return self.place()

    @functools.cached_property
    def for_staging(self) -> Problem:
        return self.problem

    @functools.cached_property
    def _own(self) -> Evaluation:
        """Differentiates the free parameters alone."""
        return Evaluation(self.problem, self.placed)

    @functools.cached_property
    def _shared(self) -> tuple[Evaluation, np.ndarray] | None:
        """The evaluation of the fit with nothing fixed, and which of its coordinates are ours."""
        if not self.case.fixed or not self.layout.size:
            return None
        case = self.placed._replace(fixed={})
        with pipeline.using(self.problem.passes):
            whole = type(self.problem)(self.problem.snapshot, case, Varying())
        if whole.layout.size > 2 * self.layout.size + _SPARE_COORDINATES:
            return None
        ours = [np.arange(whole.layout.size)[whole.layout.slices[n]] for n in self.layout.kinds]
        return Evaluation(whole, case), np.concatenate(ours)

    def _narrowed(self, group: Group, where: Where) -> list[Array] | None:
        """From the shared evaluation, unless a fixed parameter's derivative spoils it."""
        if self._shared is None:
            return None
        whole, ours = self._shared
        point = np.zeros(whole.problem.layout.width)
        point[ours] = where.z
        try:
            found = whole(group, where._replace(z=point)).along(ours)
        except Exception:  # JAX cannot differentiate a fixed parameter; any other error recurs
            self._shared = None
            return None
        return None if self.problem.is_spoiled(found.of(group[:3])) else found.of(group)

    def _fetch(self, group: Group, *where: Any) -> Sequence[Array]:
        return self._narrowed(group, Where(*where)) or self._own(group, Where(*where)).of(group)

    def fetch(
        self, group: Group, z: Coordinates, overrides: Array | None = None
    ) -> Sequence[Array]:
        fixed = self._overrides
        given = fixed if overrides is None else np.where(np.isnan(overrides), fixed, overrides)
        return self._fetch(group, z, given)

    def apply(self, function: Function, task: str, values: Sequence[Array], *args: Tree) -> Tree:
        leaves, program = (*jax.tree.leaves(args), *values), function.program
        if program.operations:
            steps = cost(program, program.inputs)
            effort = kernels.Effort.for_one(steps.moving + steps.steady)
            kernel = self.problem.kernel(
                (function.fingerprint,), lambda x: program(*x), task, effort
            )
            # The check never sees another function's result, so that stays XLA's own.
            small = function is self.problem.snapshot.start and self.problem.interprets()
            results = pipeline.bound(kernel, leaves, (), interpret=small)()
        else:
            results = program(*leaves)
        return function.tree.unflatten([np.array(x) for x in results])

    def guided(self, z: Coordinates, guess: Array | None) -> tuple[Derivatives, Tree]:
        if guess is None:
            return super().guided(z, guess)
        value, gradient, hessian, *guide = self._fetch(evaluation.GUIDED, z, self._overrides, guess)
        return Derivatives(value, gradient, hessian), tuple(guide)

    def origin(self) -> Coordinates:
        return self._origin

    @functools.cached_property
    def _origin(self) -> Coordinates:
        return super().origin() if np.isnan(self.case.start).any() else self.case.start

    def constraints(self, z: Coordinates) -> Linear:
        if self._constraints is None or self._constraints[0] != z.tobytes():
            self._constraints = z.tobytes(), super().constraints(z)
        return self._constraints[1]


class _Lanes:
    xp = HOST

    def __init__(self, evaluators: list[HostEvaluator]) -> None:
        self.evaluators, self.layout = evaluators, evaluators[0].layout
        self.held: Array = np.stack([one.held for one in evaluators], -1)

    def vectorise(self, function: Callable[..., T], *like: Array | None) -> Callable[..., T]:
        def call(*arrays: Array | None) -> T:
            lanes = enumerate(self.evaluators)
            each = [
                function(one, *(x if x is None else x[..., i] for x in arrays)) for i, one in lanes
            ]
            return stacked(each, -1)

        return call

    def tuned(self, function: Callable[..., T]) -> Callable[..., T]:
        return function


class OnHost(Runner):
    """For one fit, or the few refits of a profile or a test."""

    def __init__(self, problem: Problem, case: Case, kind: type[HostEvaluator]) -> None:
        super().__init__(problem, jax.tree.map(np.asarray, case))
        self.kind = kind
        self._evaluators: dict[int, HostEvaluator] = {}

    def like(self, problem: Problem, case: Case) -> Self:
        other = type(self)(problem, case, self.kind)
        other.watch = self.watch
        return other

    @functools.cached_property
    def _placed(self) -> Case:
        """The case with what the replicates share on the device."""
        leaves, tree = jax.tree.flatten(self.case)
        common = [x for x, own in zip(leaves, self.problem.batched, strict=True) if not own]
        placed = iter(kernels.placed(common))
        pairs = zip(leaves, self.problem.batched, strict=True)
        return jax.tree.unflatten(tree, [x if own else next(placed) for x, own in pairs])

    def evaluator(self, row: int = 0) -> HostEvaluator:
        if row not in self._evaluators:
            take = functools.partial(self.problem.take, rows=row)
            self._evaluators[row] = self.kind(
                self.problem, take(self.case), lambda: take(self._placed)
            )
        return self._evaluators[row]

    def each(
        self,
        task: Task,
        function: Callable[..., T],
        *own: Tree,
        common: tuple[Tree, ...] = (),
        rows: np.ndarray | None = None,
        into: T | None = None,
    ) -> T:
        rows = np.arange(self.size) if rows is None else rows

        def one(row: int) -> T:
            stop_if_interrupted()
            with np.errstate(all="ignore"):
                return function(self.evaluator(row), *jax.tree.map(lambda x: x[row], own), *common)

        found = stacked(list(map(one, rows.tolist())))
        return self.store(self.blank(found) if into is None else into, rows, found)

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
        rows = np.arange(self.size) if rows is None else rows
        lanes = _Lanes([self.evaluator(row) for row in rows.tolist()])
        with np.errstate(all="ignore"):
            found = function(
                lanes, *jax.tree.map(lambda x: np.moveaxis(x[rows], 0, -1), own), *common
            )
        found = jax.tree.map(lambda x: np.moveaxis(x, -1, 0), found)
        return self.store(self.blank(found) if into is None else into, rows, found)
