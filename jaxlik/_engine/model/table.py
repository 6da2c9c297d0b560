"""Multinomial models C log(Aπ) = Xβ: a constrained `Model` that declares its structure."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxlik import logprob
from jaxlik._columns import independent_columns
from jaxlik._engine.arrays import Array, Tree, flatten, namespace
from jaxlik._engine.model.model import Model, Values, sealed
from jaxlik._engine.model.parameters import Parameter, Real

_MET, _REDUNDANT = 1e-13, 1e-9  # a constraint's gap, and a singular value against the largest
CELLS = "(cells)"


@dataclasses.dataclass(frozen=True, eq=False)
class Structure:
    """`margins` is A, whose last `totals` rows sum to 1. `design` is X, by group.

    `deficient` says that the constraints' Jacobian in π alone lacks full rank, which is allowed
    for a single group. `implied` holds (C, X) rows left out as redundant, checked at the end.
    """

    margins: np.ndarray
    contrasts: np.ndarray
    design: np.ndarray
    totals: int = 1
    deficient: bool = False
    implied: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def constraint_count(self) -> int:
        return len(self.design) * (len(self.contrasts) + self.totals)

    @property
    def admits_uniform(self) -> bool:
        """Whether the uniform table fits the model, which proves that the model can be met."""
        target = np.tile(self.contrasts @ np.log(self.margins @ self.uniform), len(self.design))
        design = np.concatenate(self.design)
        return np.allclose(design @ np.linalg.pinv(design) @ target, target)

    @property
    def uniform(self) -> np.ndarray:
        totals = self.margins[-self.totals :]
        return 1 / (totals.sum(1) @ totals)

    def residual(self, cells: Array, beta: Array) -> Array:
        xp, sums = namespace(cells, beta), cells @ self.margins.T
        model = xp.log(sums) @ self.contrasts.T - self.design @ beta
        return xp.concatenate([model, sums[:, -self.totals :] - 1], axis=1)

    def slopes(self, sums: Array) -> Array:
        """The constraints' Jacobian in the margins."""
        totals = np.eye(self.totals, len(self.margins), len(self.margins) - self.totals)
        rows = [self.contrasts / sums[:, None], np.broadcast_to(totals, (len(sums), *totals.shape))]
        return namespace(sums).concatenate(rows, axis=1)

    def padded_design(self, free: Array) -> Array:
        return namespace(free).pad(self.design * free, ((0, 0), (0, self.totals), (0, 0)))


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TableModel(Model):
    """`observed(data)` gives the counts by group and cell, and the partial ones by margin.

    The coefficients come first among the coordinates. The cells follow, and are not reported.
    """

    structure: Structure
    observed: Callable[[Any], tuple[Array, Array]]
    incomplete: bool = False
    aliased: tuple[str, ...] = ()

    @property
    def _reported(self) -> dict[str, Parameter]:
        return {name: kind for name, kind in self.params.items() if name != CELLS}

    @property
    def _declared(self) -> object:
        return vars(self.structure), self.incomplete

    def __repr__(self) -> str:
        return f"Model(marginal, coefficients={list(self._reported)})"


def table_model(
    structure: Structure,
    names: list[str],
    observed: Callable[[Any], tuple[Array, Array]],
    **options: Any,
) -> TableModel:
    """The model in full, so that it means what any other constrained model would."""

    def loglik(p: Values, data: Tree) -> Array:
        counts, partial = observed(data)
        complete = logprob.multinomial(counts, p[CELLS], constant=False)
        return complete + logprob.multinomial(
            partial, p[CELLS] @ structure.margins.T, constant=False
        )

    def constraints(p: Values) -> Array:
        return structure.residual(p[CELLS], flatten(p[name] for name in names))

    uniform = np.tile(structure.uniform, (len(structure.design), 1))
    params = {**{name: Real(0.0) for name in names}, CELLS: Real(uniform, lower=0)}
    options |= {"constraints": constraints, "structure": structure, "observed": observed}
    return sealed(TableModel(loglik, params, **options))


def general_structure(a: np.ndarray, c: np.ndarray, x: np.ndarray, totals: np.ndarray) -> Structure:
    """Any A, C and full-rank X as one block, less the constraints that the others imply.

    Dependence can show only where the constraints hold, so it is judged at such a point.
    """
    from scipy import linalg

    cells = np.random.default_rng(0).uniform(0.8, 1.2, a.shape[1])
    cells /= cells @ totals.T @ totals
    null = linalg.null_space(x.T).T if x.size else np.eye(len(c))
    for _ in range(60):
        jacobian = np.vstack([totals, c / (a @ cells) @ a]) * cells
        reduced = np.vstack([jacobian[: len(totals)], null @ jacobian[len(totals) :]])
        gaps = np.concatenate([totals @ cells - 1, null @ c @ np.log(a @ cells)])
        if np.abs(gaps).max() < _MET:
            break
        move = np.linalg.lstsq(reduced, gaps, rcond=_REDUNDANT)[0]
        cells *= np.exp(-move / max(1.0, np.abs(move).max()))
    rows = np.hstack([jacobian, np.vstack([np.zeros((len(totals), x.shape[1])), x])])
    kept = independent_columns(rows.T)
    deficient = not independent_columns(jacobian[kept].T).all()
    kept, c = kept[len(totals) :], np.pad(c, ((0, 0), (0, len(totals))))
    implied = None if kept.all() else (c[~kept], x[~kept])
    return Structure(
        np.vstack([a, totals]), c[kept], x[None, kept], len(totals), deficient, implied
    )
