"""The one kernel that a single fit compiles: the log-likelihood and its derivatives at a point.

It covers every parameter and can override any, so `fixed=`, profiles and tests all share it. For
a light model it returns everything at once. For a heavy one, each group of results has a kernel,
and so have the cheap groups where nothing is compiled.
A guarded kernel is compiled only once a derivative has come out not finite.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik._engine.arrays import Array, Coordinates
from jaxlik._engine.compiler import pipeline
from jaxlik._engine.compiler.derivatives.calculus import Calculus
from jaxlik._engine.compiler.evaluator import TracedEvaluator
from jaxlik._engine.compiler.problem import Problem
from jaxlik._engine.compiler.program.activity import Mode
from jaxlik._engine.model.cases import Captured, Case
from jaxlik._engine.model.layout import consecutive

_REMEMBERED = 4  # points
_SLOPES = ("gradient", "hessian", "scores", "jacobian", "mode_jacobian")


class Results(NamedTuple):
    """At one point. Derivatives have the coordinates last."""

    value: Array | None = None
    gradient: Array | None = None
    hessian: Array | None = None
    terms: Array | None = None
    scores: Array | None = None
    reported: Array | None = None
    jacobian: Array | None = None
    mode: Array | None = None  # of the latent variables
    mode_jacobian: Array | None = None

    def of(self, group: "Group") -> list[Array]:
        return [getattr(self, name) for name in group]

    def along(self, coordinates: np.ndarray) -> "Results":
        """With the derivatives in these alone."""
        slopes = {x: getattr(self, x) for x in _SLOPES if getattr(self, x) is not None}
        found = self._replace(**{name: x[..., coordinates] for name, x in slopes.items()})
        return (
            found if found.hessian is None else found._replace(hessian=found.hessian[coordinates])
        )


Group = tuple[str, ...]
VALUE, DERIVATIVES = ("value",), ("value", "gradient", "hessian")
TERMS, SCORES, REPORT = ("terms",), ("terms", "scores"), ("reported", "jacobian")
GUIDED, _EVERYTHING = (*DERIVATIVES, "mode", "mode_jacobian"), (*DERIVATIVES, *SCORES, *REPORT)


class _Overridden(TracedEvaluator):
    """`overrides` has a number for every element of every parameter, or NaN to leave it be."""

    overrides: Array

    def values(self, z: Coordinates, heading: Array | None = None) -> dict[str, Array]:
        values = super().values(z)
        for name, at in consecutive({name: x.size for name, x in values.items()}).items():
            given = self.overrides[at].reshape(values[name].shape)
            values[name] = jnp.where(jnp.isnan(given), values[name], given)
        return values


class Where(NamedTuple):
    z: Coordinates
    overrides: Array | None = None
    guess: Array | None = None  # at the mode of any latent variables


def results(group: Group, evaluator: TracedEvaluator, where: Where) -> Results:
    z, overrides, guess = where
    if overrides is not None:
        evaluator = _Overridden(evaluator.problem, evaluator.case)
        evaluator.overrides = overrides

    def objective(z: Coordinates) -> tuple[Array, Array]:
        terms = evaluator.terms(z)
        return evaluator.total(terms), terms

    def first_order(z: Coordinates) -> Any:
        (value, terms), gradient = jax.value_and_grad(objective, has_aux=True)(z)
        return (gradient, terms), (value, gradient, terms)

    found: dict[str, Array] = {}
    if "mode" in group:
        derivatives, (found["mode"], found["mode_jacobian"]) = evaluator.guided(z, guess)
        found |= derivatives._asdict()
    elif "hessian" in group and "scores" in group:
        (hessian, scores), known = jax.jacfwd(first_order, has_aux=True)(z)
        found = dict(zip(("value", "gradient", "terms"), known, strict=True))
        found |= {"hessian": hessian, "scores": scores}
    elif "hessian" in group:
        found = evaluator.derivatives(z)._asdict()
    elif "scores" in group:
        found["terms"], found["scores"] = evaluator.scores(z)
    elif group != REPORT:
        found["value"], found["terms"] = objective(z)
    if "reported" in group:
        found["reported"], found["jacobian"] = evaluator.report(z)
    return Results(**{name: found[name] for name in group})


def _results(problem: Problem, group: Group, case: Case, point: Array) -> Results:
    """`point` is all of a `Where` end to end, so that one array travels."""
    width, end = problem.layout.width, len(point) - problem.variables
    where = Where(point[:width], point[width:end], point[end:])
    return results(group, TracedEvaluator(problem, case), where)


class Evaluation:
    """The kernels of one problem, on the data of one replicate."""

    def __init__(self, problem: Problem, case: Case) -> None:
        captured = Captured(case.captured.loglik, case.captured.derived)
        self.problem = problem.unguarded()
        self._guarded = problem if problem.calculus.guarded else None
        self._interpreted, self._no_guess = problem.interprets(), np.full(problem.variables, np.nan)
        self._case = case._replace(start=None, held=None, pin=None, captured=captured)  # type: ignore[arg-type]
        self._code: dict[tuple[Group, Calculus], Callable[[Array], Results]] = {}
        self._recent: dict[Hashable, Results] = {}

    def _executable(
        self, problem: Problem, group: Group, point: np.ndarray
    ) -> Callable[[Array], Results]:
        snapshot = problem.snapshot
        kinds = [
            (type(k).__name__, k.start.shape, name in problem.slices)
            for name, k in problem.model._estimated.items()
        ]
        functions = [f and f.fingerprint for f in (snapshot.loglik, snapshot.derived)]
        fixed = (
            [name in self._case.fixed for name in problem.model._estimated],
            sorted(self._case.fixed),
        )
        name = ("evaluation", group, problem.calculus, kinds, functions, fixed)
        results = pipeline.tuned(functools.partial(_results, problem, group), snapshot.cost.rows)
        kernel = problem.kernel(name, results, "the derivatives", problem.effort())
        return pipeline.bound(kernel, self._case, (point,), interpret=self._interpreted)

    def _at(self, problem: Problem, group: Group, point: np.ndarray) -> Results:
        kind = (group, problem.calculus)
        key = (kind, point.tobytes())
        if key not in self._recent:
            if kind not in self._code:
                self._code[kind] = self._executable(problem, group, point)
            if len(self._recent) >= _REMEMBERED:
                del self._recent[next(iter(self._recent))]
            self._recent[key] = self._code[kind](point)
        return self._recent[key]

    def _with(self, group: Group) -> Group:
        """All that the kernel for `group` gives."""
        problem = self.problem
        if self._interpreted and (group == REPORT or (group == VALUE and not problem.variables)):
            return group
        if problem.variables and group in (VALUE, DERIVATIVES, GUIDED, REPORT):
            return GUIDED if self._interpreted else (*GUIDED, *REPORT)
        return _EVERYTHING if problem.is_light and problem.calculus.mode == Mode.MIXED else group

    def __call__(self, group: Group, where: Where) -> Results:
        """With at least those in `group`."""
        guess = self._no_guess if where.guess is None else where.guess
        point, whole = np.concatenate([*where[:2], guess]), self._with(group)
        found = self._at(self.problem, whole, point)
        differentiated = group in (DERIVATIVES, GUIDED, SCORES)
        if self._guarded and differentiated and self.problem.is_spoiled(found.of(group[:3])):
            return self._at(self._guarded, whole if "mode" in whole else group, point)
        return found
