"""Multinomial models C log(Aπ) = Xβ: a constrained `Model` with a solver that knows its shape."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg

from jaxlik import logprob
from jaxlik._engine.cell_solver import CellNewton, Iterate
from jaxlik._engine.cell_system import Structure, System
from jaxlik._engine.model import Model, Values
from jaxlik._engine.parameters import Real
from jaxlik._engine.problem import Case, Outcome, Problem, flatten, standard_errors
from jaxlik._engine.status import Flag, Reason, Status

CELLS = "(cells)"
_STEPS = 400


class CellProblem(Problem):
    """The coefficients come first among the coordinates. The cells follow, and are not reported."""

    model: "CellModel"
    hidden = (CELLS,)
    covariances = ("expected", "observed")

    @property
    def default_covariance(self) -> str:  # type: ignore[override]
        """Expected information would need a model of why responses are missing."""
        return "observed" if self.model.incomplete else "expected"

    @functools.cached_property
    def footprint(self) -> int:
        structure = self.model.structure
        margins, cells = structure.margins.shape
        return (
            8
            * len(structure.design)
            * max(margins, cells)
            * (min(margins, cells) + len(structure.contrasts))
        )

    def _solver(self, case: Case, budget: Any = 0) -> CellNewton:
        if case.weights is not None:
            raise ValueError(
                "a table of counts takes no weights; for a bootstrap use method='parametric'"
            )
        slices = self.layout.slices
        free = [
            ~case.held[slices[name]] if name in slices else np.zeros(1, bool)
            for name in self.shapes
        ]
        counts, partial = self.model.observed(case.data)
        return CellNewton(self.model.structure, counts, partial, flatten(free) > 0, budget)

    @property
    def _kept(self) -> np.ndarray:
        """The coefficients that have coordinates."""
        return np.flatnonzero([name in self.layout.slices for name in self.shapes])

    def _point(self, case: Case, outcome: Outcome) -> Iterate:
        cells = self.values(outcome.z, case)[CELLS]
        return Iterate(
            cells, self.report(outcome.z, case), outcome.multipliers.reshape(len(cells), -1)
        )

    def _system(self, solver: CellNewton, point: Iterate, kind: str) -> System:
        if kind == "observed":
            counts = jnp.where(solver.counts > 0, solver.counts, solver.last_pseudo)
            return solver.system(point, counts / point.cells, True)
        if self.model.incomplete:
            raise ValueError("with missing responses only covariance='observed' is valid")
        d = solver.sizes() / point.cells
        return System(solver.structure, point.cells, d, jnp.zeros_like(solver.partial), solver.free)

    def own_covariance(self, kind: str, case: Case, outcome: Outcome) -> tuple[Any, Any]:
        covariance = self._system(self._solver(case), self._point(case, outcome), kind).covariance()
        se = standard_errors(jnp.diag(covariance), outcome.flag, outcome.status)
        return covariance[self._kept][:, self._kept], se

    def residual_variance(self, case: Case, outcome: Outcome) -> jax.Array:
        """The variance of observed minus fitted counts."""
        solver, point = self._solver(case), self._point(case, outcome)
        sizes = solver.sizes()
        return (
            sizes**2 * self._system(solver, point, "expected").explained() - sizes * point.cells**2
        )

    def covariance(self, case: Case, z: jax.Array, inverse: jax.Array) -> jax.Array:
        spread = np.eye(self.parameter_count)[self._kept]
        return spread.T @ inverse @ spread

    def units(self, case: Case, z: jax.Array) -> jax.Array:
        return jnp.sum(flatten(self.model.observed(case.data)))

    def own_fit(self, case: Case, budget: Any) -> Outcome:
        solver, structure = self._solver(case, jnp.minimum(budget, _STEPS)), self.model.structure
        point, state = solver.run(solver.start(self.report(self.origin(case), case)))
        residual = jnp.max(jnp.abs(structure.residual(point.cells, point.beta)))
        closest = state.closest
        if structure.implied:
            logs = jnp.log(structure.margins @ point.cells[0])
            gaps = structure.implied[0] @ logs - structure.implied[1] @ point.beta
            residual = jnp.maximum(residual, jnp.max(jnp.abs(gaps)))
            closest = jnp.maximum(closest, jnp.max(jnp.abs(gaps)))
        covariance = self._system(solver, point, self.default_covariance).covariance()

        # A coefficient that still moves as the pseudo-count vanishes has no finite limit, and one
        # whose SE is beyond any meaning on the logit scale rests on the pseudo-count alone.
        unit = np.abs(structure.design).max(axis=(0, 1), initial=0.0)
        drift = (point.beta - state.earlier) * unit * jnp.any(solver.counts == 0)
        variance = jnp.diag(covariance)
        vague = ~(variance * unit**2 < 1e-5 / solver.last_pseudo)
        infinite = vague & (jnp.abs(drift) > 0.05)
        flag = jnp.select(
            [~solver.free, infinite, vague],
            [Flag.FIXED, Flag.INFINITE, Flag.UNDETERMINED],
            Flag.REGULAR,
        )

        valid = (
            jnp.all(solver.counts >= 0) & jnp.all(solver.partial >= 0) & jnp.all(solver.sizes() > 0)
        )
        valid &= jnp.isfinite(jnp.sum(solver.sizes()))
        runaway = jnp.any(flag == Flag.INFINITE)
        saddle = (
            state.converged & ~jnp.any(vague) & ~solver.system(point, state.dual, True).is_maximum()
        )
        blocked = (closest > 1e-2) & (state.failures > 0)
        blocked &= ~(structure.admits_uniform & solver.free.all())
        cases = {
            Status.NON_FINITE: ~valid,
            Status.INFEASIBLE: jnp.where(state.converged, residual > 1e-6, blocked),
            Status.NOT_CONVERGED: ~state.converged | saddle,
            Status.DIVERGED: runaway,
            Status.UNIDENTIFIED: jnp.any(flag == Flag.UNDETERMINED),
        }
        status = jnp.select(list(cases.values()), [int(s) for s in cases], int(Status.CONVERGED))
        stopped = jnp.where(state.failures > 0, Reason.STALLED, Reason.BUDGET)
        reason = jnp.where(state.converged, jnp.where(saddle, Reason.SADDLE, Reason.NONE), stopped)
        z = jnp.concatenate([point.beta[self._kept], point.cells.ravel()])
        estimate = jnp.where((flag == Flag.INFINITE) & state.converged, drift * jnp.inf, point.beta)
        failed = status >= Status.NON_FINITE
        return Outcome(
            z,
            covariance[self._kept][:, self._kept],
            jnp.where(failed, jnp.nan, estimate),
            standard_errors(variance, flag, status),
            flag,
            jnp.where(failed, jnp.nan, -self.objective(z, case)),
            status,
            reason,
            state.iterations,
            point.multipliers.ravel(),
            residual,
            structure.constraint_count,
        ).typed()


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CellModel(Model):
    """`observed(data)` gives the counts by group and cell, and the partial ones by margin."""

    structure: Structure
    observed: Callable[[Any], tuple[Any, Any]]
    incomplete: bool = False
    aliased: tuple[str, ...] = ()
    _problem_type: ClassVar[Any] = CellProblem

    def __repr__(self) -> str:
        return f"Model(marginal, coefficients={[name for name in self.params if name != CELLS]})"


def cell_model(
    structure: Structure,
    names: list[str],
    observed: Callable[[Any], tuple[Any, Any]],
    **options: Any,
) -> CellModel:
    """The model in full, so that it means what any other constrained model would."""

    def loglik(p: Values, data: Any) -> jax.Array:
        counts, partial = observed(data)
        complete = logprob.multinomial(counts, p[CELLS], constant=False)
        return complete + logprob.multinomial(
            partial, p[CELLS] @ structure.margins.T, constant=False
        )

    def constraints(p: Values) -> jax.Array:
        return structure.residual(p[CELLS], flatten(p[name] for name in names))

    uniform = np.tile(structure.uniform, (len(structure.design), 1))
    params = {**{name: Real(0.0) for name in names}, CELLS: Real(uniform, lower=0)}
    return CellModel(
        loglik, params, constraints=constraints, structure=structure, observed=observed, **options
    )


def independent_columns(matrix: np.ndarray) -> np.ndarray:
    """A mask of the columns that are not combinations of those before them."""
    basis, kept = np.zeros((len(matrix), 0)), []
    for column in matrix.T:
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)
        kept.append(np.linalg.norm(rest) > 1e-8 * np.linalg.norm(column))
        if kept[-1]:
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    return np.array(kept, bool)


def general_structure(a: np.ndarray, c: np.ndarray, x: np.ndarray, totals: np.ndarray) -> Structure:
    """Any A, C and full-rank X as one block, less the constraints that the others imply.

    Dependence can show only where the constraints hold, so it is judged at such a point.
    """
    cells = np.random.default_rng(0).uniform(0.8, 1.2, a.shape[1])
    cells /= cells @ totals.T @ totals
    null = linalg.null_space(x.T).T if x.size else np.eye(len(c))
    for _ in range(60):
        jacobian = np.vstack([totals, c / (a @ cells) @ a]) * cells
        reduced = np.vstack([jacobian[: len(totals)], null @ jacobian[len(totals) :]])
        gaps = np.concatenate([totals @ cells - 1, null @ c @ np.log(a @ cells)])
        if np.abs(gaps).max() < 1e-13:
            break
        move = np.linalg.lstsq(reduced, gaps, rcond=1e-9)[0]
        cells *= np.exp(-move / max(1.0, np.abs(move).max()))
    rows = np.hstack([jacobian, np.vstack([np.zeros((len(totals), x.shape[1])), x])])
    kept = independent_columns(rows.T)
    deficient = not independent_columns(jacobian[kept].T).all()
    kept, c = kept[len(totals) :], np.pad(c, ((0, 0), (0, len(totals))))
    implied = None if kept.all() else (c[~kept], x[~kept])
    return Structure(
        np.vstack([a, totals]), c[kept], x[None, kept], len(totals), deficient, implied
    )
