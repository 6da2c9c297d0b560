"""One table from its start to its verdict, and its covariances."""

import numpy as np

from jaxlik._engine.arrays import Array, Coordinates, Count, Mask, choose, flatten, namespace
from jaxlik._engine.compiler.evaluator import Evaluator
from jaxlik._engine.model.status import Flag, Reason, Status
from jaxlik._engine.model.table import CELLS, TableModel
from jaxlik._engine.solvers.outcome import Outcome, standard_errors, typed
from jaxlik._engine.solvers.table.logarithmic import LogNewton
from jaxlik._engine.solvers.table.newton import Iterate, State, TableNewton
from jaxlik._engine.solvers.table.system import System

_STEPS = 400
_VAGUE = 1e-5  # over the pseudo-count: a variance that rests on the pseudo-count alone
_DRIFTING = 0.05  # on the logit scale, over the last fall of the pseudo-count
_MET, _FAR = 1e-6, 1e-2  # violations of the constraints


class Table:
    """One replicate's counts, with the solver that goes with them."""

    def __init__(
        self, evaluator: Evaluator, budget: Count = 0, kind: type[TableNewton] = TableNewton
    ) -> None:
        problem, slices = evaluator.problem, evaluator.layout.slices
        assert isinstance(problem.model, TableModel)
        self.evaluator, self.model = evaluator, problem.model
        self.names = list(problem.shapes)
        # The coefficients that have coordinates.
        self.kept = np.flatnonzero([name in slices for name in self.names])
        free = [~evaluator.held[slices[n]] if n in slices else np.zeros(1) for n in self.names]
        counts, partial = self.model.observed(problem.data(evaluator.case))
        self.solver = kind(self.model.structure, counts, partial, flatten(free) > 0, budget)
        self.xp = self.solver.xp

    def _coefficients(self, z: Coordinates) -> Array:
        values = self.evaluator.values(z)
        return flatten(values[name] for name in self.names)

    def _point(self, outcome: Outcome) -> Iterate:
        cells = self.evaluator.values(outcome.z)[CELLS]
        multipliers = outcome.multipliers.reshape(len(cells), -1)
        return Iterate(cells, self._coefficients(outcome.z), multipliers)

    def _system(self, point: Iterate, kind: str) -> System:
        xp, solver = self.xp, self.solver
        if kind == "observed":
            counts = xp.where(solver.counts > 0, solver.counts, solver.last_pseudo)
            return solver.system(point, counts / point.cells, True)
        d = solver.sizes() / point.cells
        return System(solver.structure, point.cells, d, xp.zeros_like(solver.partial), solver.free)

    def covariance(self, kind: str, outcome: Outcome) -> tuple[Array, Array]:
        """Of the coefficients that have coordinates, and the SEs of all."""
        covariance = self._system(self._point(outcome), kind).covariance()
        se = standard_errors(self.xp.diag(covariance), outcome.flag, outcome.status)
        return covariance[self.kept][:, self.kept], se

    def residual_variance(self, outcome: Outcome) -> Array:
        """The variance of observed minus fitted counts."""
        point, sizes = self._point(outcome), self.solver.sizes()
        return sizes**2 * self._system(point, "expected").explained() - sizes * point.cells**2

    def subjects(self) -> Array:
        return self.solver.counts.sum() + self.solver.partial.sum()

    def _loglik(self, cells: Array) -> Array:
        xp, solver = self.xp, self.solver
        parts = ((solver.counts, cells), (solver.partial, cells @ solver.structure.margins.T))
        complete, partial = (xp.sum(n * xp.log(xp.where(n == 0, 1.0, p))) for n, p in parts)
        return complete + partial

    def _violations(self, point: Iterate, state: State) -> tuple[Array, Array]:
        """The largest at the end, and the least on the way, with redundant constraints counted."""
        xp, structure = self.xp, self.model.structure
        residual = xp.max(xp.abs(structure.residual(point.cells, point.beta)))
        if not structure.implied:
            return residual, state.closest
        contrasts, design = structure.implied
        gaps = contrasts @ xp.log(structure.margins @ point.cells[0]) - design @ point.beta
        return xp.maximum(residual, xp.abs(gaps).max()), xp.maximum(
            state.closest, xp.abs(gaps).max()
        )

    def fit(self) -> Outcome:
        xp, solver, structure = self.xp, self.solver, self.model.structure
        point, state = solver.run(solver.start(self._coefficients(self.evaluator.origin())))
        residual, closest = self._violations(point, state)
        covariance = self._system(
            point, "observed" if self.model.incomplete else "expected"
        ).covariance()

        # A coefficient that still moves as the pseudo-count vanishes has no finite limit.
        unit = np.abs(structure.design).max(axis=(0, 1), initial=0.0)
        drift = (point.beta - state.earlier) * unit * xp.any(solver.counts == 0)
        variance = xp.diag(covariance)
        vague = ~(variance * unit**2 < _VAGUE / solver.last_pseudo)
        flag = xp.select(
            [~solver.free, vague & (xp.abs(drift) > _DRIFTING), vague],
            [Flag.FIXED, Flag.INFINITE, Flag.UNDETERMINED],
            Flag.REGULAR,
        )

        counted = xp.all(xp.concatenate([solver.counts, solver.partial], axis=1) >= 0)
        valid = counted & xp.all(solver.sizes() > 0) & xp.isfinite(xp.sum(solver.sizes()))
        maximum = solver.system_at(point, state, xp.array(True)).is_maximum()
        saddle = state.converged & ~xp.any(vague) & ~maximum
        feasible = structure.admits_uniform & solver.free.all()
        blocked = (closest > _FAR) & (state.failures > 0) & ~feasible
        cases = {
            Status.NON_FINITE: ~valid,
            Status.INFEASIBLE: xp.where(state.converged, residual > _MET, blocked),
            Status.NOT_CONVERGED: ~state.converged | saddle,
            Status.DIVERGED: xp.any(flag == Flag.INFINITE),
            Status.UNIDENTIFIED: xp.any(flag == Flag.UNDETERMINED),
        }
        status = xp.select(list(cases.values()), [int(s) for s in cases], int(Status.CONVERGED))
        stopped = xp.where(state.failures > 0, Reason.STALLED, Reason.BUDGET)
        estimate = xp.where((flag == Flag.INFINITE) & state.converged, drift * np.inf, point.beta)
        failed = status >= Status.NON_FINITE
        return typed(
            xp,
            z=xp.concatenate([point.beta[self.kept], point.cells.ravel()]),
            gradient=xp.zeros(0),
            inverse=covariance[self.kept][:, self.kept],
            estimate=xp.where(failed, np.nan, estimate),
            se=standard_errors(variance, flag, status),
            flag=flag,
            loglik=xp.where(failed, np.nan, self._loglik(point.cells)),
            status=status,
            reason=xp.where(state.converged, xp.where(saddle, Reason.SADDLE, Reason.NONE), stopped),
            iterations=state.iterations,
            multipliers=point.multipliers.ravel(),
            residual=residual,
            rank=structure.constraint_count,
        )


def table_fit(evaluator: Evaluator, budget: Count) -> Outcome:
    return Table(evaluator, namespace(budget).minimum(budget, _STEPS)).fit()


def unsolved(outcome: Outcome, budget: Count) -> Mask:
    failed = (outcome.status == Status.NOT_CONVERGED) | (outcome.status == Status.INFEASIBLE)
    return failed & (outcome.iterations < budget)


def table_refit(evaluator: Evaluator, first: Outcome, budget: Count) -> Outcome:
    """A second search from the start. Unless it finds a supremum, the first verdict stands."""
    xp, left = namespace(first.z), budget - first.iterations
    second = Table(evaluator, xp.minimum(left, _STEPS), LogNewton).fit()
    chosen = choose(second.status < Status.NOT_CONVERGED, second, first)
    return chosen._replace(iterations=first.iterations + second.iterations)
