"""The one kernel that a single fit compiles: the log-likelihood and its derivatives at a point.

It covers every parameter and can override any, so `fixed=`, profiles and tests all share it. For
a light model it returns everything at once. For a heavy one, each group of results has a kernel.
A guarded kernel is compiled only once a derivative has come out not finite.
"""

import functools
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik._engine.arrays import Array, Coordinates
from jaxlik._engine.compiler.cache import kernels
from jaxlik._engine.compiler.derivatives import guards
from jaxlik._engine.compiler.derivatives.calculus import Calculus, Mode
from jaxlik._engine.compiler.evaluator import TracedEvaluator
from jaxlik._engine.compiler.optimise.fusion import economical
from jaxlik._engine.compiler.problem import Problem
from jaxlik._engine.compiler.program.fingerprint import fingerprint
from jaxlik._engine.model.cases import Captured, Case
from jaxlik._engine.model.layout import consecutive

# In elementwise steps per Hessian. Above this, results that nobody asked for take more time over
# a hard fit than kernels of their own take to compile.
LIGHT = 3_000_000
_REMEMBERED = 4  # points


class Results(NamedTuple):
    """At one point. Derivatives have the coordinates last."""

    value: Array | None = None
    gradient: Array | None = None
    hessian: Array | None = None
    terms: Array | None = None
    scores: Array | None = None
    reported: Array | None = None
    jacobian: Array | None = None


Group = tuple[str, ...]
VALUE, DERIVATIVES = ("value",), ("value", "gradient", "hessian")
TERMS, SCORES, REPORT = ("terms",), ("terms", "scores"), ("reported", "jacobian")


class _Overridden(TracedEvaluator):
    """`overrides` has a number for every element of every parameter, or NaN to leave it be."""

    overrides: Array

    def values(self, z: Coordinates, heading: Array | None = None) -> dict[str, Array]:
        values = super().values(z)
        for name, at in consecutive({name: x.size for name, x in values.items()}).items():
            given = self.overrides[at].reshape(values[name].shape)
            values[name] = jnp.where(jnp.isnan(given), values[name], given)
        return values


def _results(problem: Problem, group: Group, point: Array, case: Case) -> Results:
    """`point` is the coordinates followed by the overrides, so that one array travels."""
    evaluator, z = _Overridden(problem, case), point[: problem.layout.width]
    evaluator.overrides = point[problem.layout.width :]

    def objective(z: Coordinates) -> tuple[Array, Array]:
        terms = evaluator.terms(z)
        return evaluator.total(terms), terms

    def first_order(z: Coordinates) -> Any:
        (value, terms), gradient = jax.value_and_grad(objective, has_aux=True)(z)
        return (gradient, terms), (value, gradient, terms)

    found: dict[str, Array] = {}
    if "hessian" in group and "scores" in group:
        (hessian, scores), known = jax.jacfwd(first_order, has_aux=True)(z)
        found = dict(zip(("value", "gradient", "terms"), known, strict=True))
        found |= {"hessian": hessian, "scores": scores}
    elif "hessian" in group:
        found = evaluator.derivatives(z)._asdict()
    elif "scores" in group:
        found["terms"], found["scores"] = evaluator.scores(z)
    elif group != REPORT:
        guarded = problem.calculus.guarded and problem.snapshot.marginal
        found["value"], found["terms"] = (guards.guarded(objective) if guarded else objective)(z)
    if "reported" in group:
        found["reported"], found["jacobian"] = evaluator.report(z)
    return Results(**{name: found[name] for name in group})


def spoiled(results: list[np.ndarray]) -> bool:
    """Whether some values, which come first, are finite where their derivatives are not."""
    finite = np.isfinite(results[0])
    return any(not np.isfinite(slopes[finite]).all() for slopes in results[1:])


class Evaluation:
    """The kernels of one problem, on the data of one replicate."""

    def __init__(self, problem: Problem, case: Case) -> None:
        captured = Captured(case.captured.loglik, case.captured.derived)
        self.problem = problem.unguarded()
        self._guarded = problem if problem.calculus.guarded else None
        # With latent variables, a second kernel would take longer to compile than it could save.
        light = problem.work <= LIGHT or problem.snapshot.marginal is not None
        self.light = light and problem.calculus.mode == Mode.MIXED
        self._case = case._replace(start=None, held=None, pin=None, captured=captured)  # type: ignore[arg-type]
        self._leaves = jax.tree.leaves(self._case)
        self._code: dict[tuple[Group, Calculus], kernels.Executable] = {}
        self._recent: dict[Hashable, Results] = {}

    def _executable(self, problem: Problem, group: Group, point: np.ndarray) -> kernels.Executable:
        snapshot = problem.snapshot
        kinds = [
            (
                type(kind).__name__,
                kind.start.shape,
                name in problem.slices,
                name in self._case.fixed,
            )
            for name, kind in problem.model._estimated.items()
        ]
        functions = [f and f.fingerprint for f in (snapshot.loglik, snapshot.derived)]
        kernel = kernels.Kernel(
            fingerprint(
                "evaluation", group, problem.calculus, kinds, functions, sorted(self._case.fixed)
            ),
            economical(functools.partial(_results, problem, group), snapshot.cost.rows),
            f"the derivatives of {problem.description}",
            problem.effort(),
        )
        return kernels.executable(kernel, (point, self._case))

    def _at(self, problem: Problem, group: Group, point: np.ndarray) -> Results:
        kind = (group, problem.calculus)
        key = (kind, point.tobytes())
        if key not in self._recent:
            if kind not in self._code:
                self._code[kind] = self._executable(problem, group, point)
            if len(self._recent) >= _REMEMBERED:
                del self._recent[next(iter(self._recent))]
            self._recent[key] = self._code[kind].flat([point, *self._leaves])
        return self._recent[key]

    def __call__(self, group: Group, z: Coordinates, overrides: Array) -> list[np.ndarray]:
        """The results in `group`."""
        point = np.concatenate([z, overrides])
        results = self._at(self.problem, Results._fields if self.light else group, point)
        found = [np.asarray(getattr(results, name)) for name in group]
        # A marginal likelihood takes derivatives for its value too, and is NaN only if they are.
        inner = self.problem.snapshot.marginal and group != REPORT and np.isnan(found[0]).any()
        if self._guarded and (inner or (group in (DERIVATIVES, SCORES) and spoiled(found))):
            results = self._at(self._guarded, group, point)
            return [np.asarray(getattr(results, name)) for name in group]
        return found
