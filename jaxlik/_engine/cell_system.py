"""The Newton system of a multinomial likelihood under C log(Aπ) = Xβ, using its structure.

The Lagrangian's Hessian in the cells is K = D + AᵀWA with D and W diagonal, and groups are tied
only through β. So each group is solved on its own, in its cells or its margins, whichever are
fewer, and a small system in β joins them. Arrays have a first axis of groups.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_SMALL = 12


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

    def residual(self, cells: jax.Array, beta: jax.Array) -> jax.Array:
        sums = cells @ self.margins.T
        model = jnp.log(sums) @ self.contrasts.T - self.design @ beta
        return jnp.concatenate([model, sums[:, -self.totals :] - 1], axis=1)

    def slopes(self, sums: jax.Array) -> jax.Array:
        """The constraints' Jacobian in the margins."""
        totals = np.eye(self.totals, len(self.margins), len(self.margins) - self.totals)
        rows = [self.contrasts / sums[:, None], np.broadcast_to(totals, (len(sums), *totals.shape))]
        return jnp.concatenate(rows, axis=1)

    def padded_design(self, free: Any) -> jax.Array:
        return jnp.pad(self.design * free, ((0, 0), (0, self.totals), (0, 0)))


def _by_group(function: Any, *arrays: jax.Array) -> Any:
    """A LAPACK routine, one group at a time.

    Given a stack of matrices, jaxlib waits on the thread pool that it is itself running in, and
    as many such calls at once as there are cores can wait for ever.
    """
    return function(*arrays) if arrays[0].ndim == 2 else lax.map(lambda x: function(*x), arrays)


def _unit_scale(matrix: jax.Array) -> jax.Array:
    """Balances rows and columns, whose scale empty cells spread over many decades."""
    scale = jnp.sqrt(jnp.abs(jnp.diagonal(matrix, axis1=-2, axis2=-1)))
    return jnp.where(scale > 0, scale, 1.0)[..., None]


def _eliminate(rows: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Gauss-Jordan and its count of negative pivots. On small systems LAPACK's calls cost more."""
    size, pick = (
        rows.shape[-2],
        functools.partial(lax.dynamic_slice_in_dim, slice_size=1, allow_negative_indices=False),
    )

    def sweep(j: jax.Array, carry: Any) -> Any:
        rows, negatives = carry
        row, column = pick(rows, j, axis=rows.ndim - 2), pick(rows, j, axis=rows.ndim - 1)
        pivot = pick(row, j, axis=rows.ndim - 1)
        row *= 1 / pivot
        return jnp.where(
            np.arange(size)[:, None] == j, row, rows - column * row
        ), negatives + jnp.sum(pivot < 0)

    rows, negatives = lax.fori_loop(0, size, sweep, (rows, 0))
    return rows[..., size:], negatives


def _solve(matrix: jax.Array, rhs: jax.Array) -> jax.Array:
    """For a symmetric matrix."""
    if matrix.shape[-1] <= _SMALL:
        rhs = jnp.broadcast_to(rhs, (*matrix.shape[:-1], rhs.shape[-1]))
        return _eliminate(jnp.concatenate([matrix, rhs], -1))[0]
    scale = _unit_scale(matrix)
    return _by_group(jnp.linalg.solve, matrix / scale / scale.mT, rhs / scale) / scale


def _negatives(matrix: jax.Array) -> jax.Array:
    """The number of negative eigenvalues."""
    if matrix.shape[-1] <= _SMALL:
        return _eliminate(matrix)[1]
    scale = _unit_scale(matrix)
    return jnp.sum(_by_group(jnp.linalg.eigvalsh, matrix / scale / scale.mT) < 0)


class Step(NamedTuple):
    cells: jax.Array
    beta: jax.Array
    multipliers: jax.Array


class System:
    """The equations at one point. `free` marks the coefficients that are not held."""

    def __init__(self, structure: Structure, cells: Any, d: Any, w: Any, free: Any) -> None:
        a = self.margins = structure.margins
        self.d, self.w, self.free = d, w, free
        self.slopes = structure.slopes(cells @ a.T)
        self.design = structure.padded_design(free)
        self.in_margins = len(a) < a.shape[1]
        if self.in_margins:
            self.spread = (a / d[:, None]) @ a.T
            self.core = np.eye(len(a)) + w[..., None] * self.spread
        else:
            self.core = (a.T * w[:, None]) @ a + d[..., None] * np.eye(a.shape[1])
        # Adding XXᵀ makes the system regular and leaves its solution as it is (Rao, 1971).
        self.ridge = 1 / jnp.sum(d * cells**2) if structure.deficient else 0.0

    def _responses(self, gradient: jax.Array) -> tuple[Any, Any]:
        """J K⁻¹ [g, Jᵀ], and the function from (1, λ) to K⁻¹(g + Jᵀλ)."""
        a, slopes = self.margins, self.slopes
        if not self.in_margins:
            jacobian = slopes @ a
            solved = _solve(self.core, jnp.concatenate([gradient[..., None], jacobian.mT], -1))
            return jacobian @ solved, lambda mix: solved @ mix
        pushed = ((gradient / self.d) @ a.T)[..., None]
        forces = jnp.concatenate([-self.w[..., None] * pushed, slopes.mT], -1)
        solved = _by_group(jnp.linalg.solve, self.core, forces)
        moved = (self.spread @ solved).at[..., :1].add(pushed)

        def cells(mix: jax.Array) -> jax.Array:
            return (gradient[..., None] * mix[:, :1] + a.T @ (solved @ mix)) / self.d[..., None]

        return slopes @ moved, cells

    def _schur(self, responses: jax.Array) -> jax.Array:
        return responses[..., 1:] + self.ridge * self.design @ self.design.mT

    def _joined(self, solved_design: jax.Array) -> jax.Array:
        """The information about β, with a unit diagonal where it is held."""
        return jnp.sum(self.design.mT @ solved_design, axis=0) + jnp.diag(~self.free * 1.0)

    def step(self, gradient: jax.Array, residual: jax.Array, multipliers: jax.Array) -> Step:
        """Newton's step, given the Lagrangian's gradient in the cells."""
        responses, cells = self._responses(gradient)
        pull = jnp.einsum("gqp,gq->p", self.design, multipliers)
        target = residual - responses[..., 0] - self.ridge * self.design @ pull
        solved = _solve(
            self._schur(responses), jnp.concatenate([target[..., None], self.design], -1)
        )
        rhs = jnp.einsum("gqp,gq->p", self.design, solved[..., 0]) + pull
        beta = _solve(self._joined(solved[..., 1:]), rhs[:, None])[:, 0] if rhs.size else rhs
        change = solved[..., 0] - solved[..., 1:] @ beta
        mix = jnp.pad(change, ((0, 0), (1, 0)), constant_values=1.0)
        return Step(-cells(mix[..., None])[..., 0], beta, change)

    def _covariance_parts(self) -> tuple[Any, Any, Any, Any]:
        responses, cells = self._responses(jnp.zeros_like(self.d))
        schur = self._schur(responses)
        solved = _solve(schur, self.design)
        information = self._joined(solved)
        inverse = _solve(information, jnp.eye(len(self.free))) if len(self.free) else information
        return schur, solved, inverse, cells

    def covariance(self) -> jax.Array:
        """Of β."""
        inverse = self._covariance_parts()[2] - self.ridge * jnp.eye(len(self.free))
        return jnp.where(self.free[:, None] & self.free, inverse, 0.0)

    def explained(self) -> jax.Array:
        """How much the constraints, totals included, take from each cell's variance."""
        schur, solved, inverse, cells = self._covariance_parts()
        size = schur.shape[-1]
        lifted = cells(np.broadcast_to(np.eye(size + 1, size, -1), (len(schur), size + 1, size)))
        through = lifted @ solved
        total = jnp.sum(lifted * _solve(schur, lifted.mT).mT, axis=-1)
        return total - jnp.sum((through @ inverse) * through, axis=-1)

    def is_maximum(self) -> jax.Array:
        """The second-order condition, from the inertia of the blocks."""
        core = self.core
        if self.in_margins:
            values, vectors = _by_group(jnp.linalg.eigh, self.spread)
            root = vectors * jnp.sqrt(jnp.maximum(values, 0.0))[:, None]
            core = np.eye(root.shape[-1]) + root.mT @ (self.w[..., None] * root)
        schur, solved, _, _ = self._covariance_parts()
        joined = _negatives(self._joined(solved)) if len(self.free) else 0
        return _negatives(core) - _negatives(schur) + joined <= 0
