"""An evaluator for solvers that run in NumPy: it calls compiled code, and does the rest itself."""

import abc
from collections.abc import Sequence

import numpy as np

from jaxlik._engine.arrays import Array, Coordinates, flatten
from jaxlik._engine.compiler.derivatives.calculus import Derivatives, Linear
from jaxlik._engine.compiler.evaluator import Barred, Evaluator, TracedEvaluator
from jaxlik._engine.running import evaluation
from jaxlik._engine.running.evaluation import Group


def _barrier(evaluator: TracedEvaluator, z: Coordinates, origin: Coordinates) -> Derivatives:
    return evaluator.hessian(evaluator.barrier(origin), z)


class CallingEvaluator(Evaluator):
    @abc.abstractmethod
    def fetch(
        self, group: Group, z: Coordinates, overrides: Array | None = None
    ) -> Sequence[Array]:
        """The results in `group`. `overrides` are as in `evaluation`."""

    def objective(self, z: Coordinates) -> Array:
        return self.fetch(evaluation.VALUE, z)[0]

    def derivatives(self, z: Coordinates) -> Derivatives:
        return Derivatives(*self.fetch(evaluation.DERIVATIVES, z))

    def terms(self, z: Coordinates) -> Array:
        return self.fetch(evaluation.TERMS, z)[0]

    def scores(self, z: Coordinates) -> Linear:
        return Linear(*self.fetch(evaluation.SCORES, z))

    def report(self, z: Coordinates) -> Linear:
        return Linear(*self.fetch(evaluation.REPORT, z))

    def limits(self, z: Coordinates, heading: Array) -> Array:
        # A value that does not run off must come out exactly as `report` gives it.
        here, there = (flatten(self.values(z, way).values()) for way in (None, heading))
        return self.fetch(evaluation.REPORT, z, np.where(here == there, np.nan, there))[0]

    def constraints(self, z: Coordinates) -> Linear:
        return self.staged("the constraints", TracedEvaluator.constraints, z)

    def lagrangian(self, z: Coordinates, multipliers: Array) -> Derivatives:
        if not self.constraint_count:
            return self.derivatives(z)
        return Derivatives(*map(np.add, self.derivatives(z), self.curvature(z, multipliers)))

    def curvature(self, z: Coordinates, multipliers: Array) -> Derivatives:
        return self.staged("the constraints' curvature", TracedEvaluator.curvature, z, multipliers)

    def hvp(self, z: Coordinates, multipliers: Array, direction: Array) -> Array:
        if not self.problem.is_light:
            return self.staged("the curvature", TracedEvaluator.hvp, z, multipliers, direction)
        return np.where(direction == 0, 0.0, self.lagrangian(z, multipliers).hessian) @ direction

    def barred(self, z: Coordinates, weight: Array) -> Barred:
        plain = self.derivatives(z)
        if not self.problem.has_edges:
            return Barred(plain, np.zeros(()), np.zeros(z.size))
        barrier = self.staged("the barrier", _barrier, z, self.origin())
        joint = Derivatives(*(a + weight * b for a, b in zip(plain, barrier, strict=True)))
        return Barred(joint, barrier.value, barrier.gradient)
