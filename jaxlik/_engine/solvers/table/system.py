"""The Newton system of a multinomial likelihood under C log(Aπ) = Xβ, using its structure.

The Lagrangian's Hessian in the cells is K = D + AᵀWA with D and W diagonal, and groups are tied
only through β. So each group is solved on its own, in its cells or its margins, whichever are
fewer, and a small system in β joins them. Arrays have a first axis of groups.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxlik._engine.arrays import Array, Count, Mask, namespace
from jaxlik._engine.model.table import Structure

_SMALL = 12  # equations, up to which LAPACK's calls cost more than the arithmetic


def _unit_scale(matrix: Array) -> Array:
    """Balances rows and columns, whose scale empty cells spread over many decades."""
    xp = namespace(matrix)
    scale = xp.sqrt(xp.abs(xp.diagonal(matrix, axis1=-2, axis2=-1)))
    return xp.where(scale > 0, scale, 1.0)[..., None]


def _eliminate(rows: Array) -> tuple[Array, Count]:
    """Gauss-Jordan elimination, and its count of negative pivots."""
    xp, size = namespace(rows), rows.shape[-2]

    def sweep(j: Count, so_far: tuple[Array, Count]) -> tuple[Array, Count]:
        rows, negatives = so_far
        row, column = xp.pick(rows, j, -2), xp.pick(rows, j, -1)
        pivot = xp.pick(row, j, -1)
        row = row * (1 / pivot)
        rows = xp.where(np.arange(size)[:, None] == j, row, rows - column * row)
        return rows, negatives + xp.sum(pivot < 0)

    # A sweep cannot work in place, so two in a turn save copying the rows back.
    rows, negatives = xp.fori_loop(0, size, sweep, (rows, 0), unroll=2)
    return rows[..., size:], negatives


def _solve(matrix: Array, rhs: Array) -> Array:
    """For a symmetric matrix."""
    xp = namespace(matrix)
    if matrix.shape[-1] <= _SMALL:
        rhs = xp.broadcast_to(rhs, (*matrix.shape[:-1], rhs.shape[-1]))
        return _eliminate(xp.concatenate([matrix, rhs], -1))[0]
    scale = _unit_scale(matrix)
    return xp.linalg.solve(matrix / scale / scale.mT, rhs / scale) / scale


def _negatives(matrix: Array) -> Count:
    """The number of negative eigenvalues."""
    xp = namespace(matrix)
    if matrix.shape[-1] <= _SMALL:
        return _eliminate(matrix)[1]
    scale = _unit_scale(matrix)
    return xp.sum(xp.linalg.eigvalsh(matrix / scale / scale.mT) < 0)


class Step(NamedTuple):
    cells: Array
    beta: Array
    multipliers: Array


class System:
    """The equations at one point. `free` marks the coefficients that are not held."""

    def __init__(self, structure: Structure, cells: Array, d: Array, w: Array, free: Array) -> None:
        a = self.margins = structure.margins
        self.xp, self.d, self.w, self.free = namespace(cells), d, w, free
        self.slopes = structure.slopes(cells @ a.T)
        self.design = structure.padded_design(free)
        self.in_margins = len(a) < a.shape[1]
        if self.in_margins:
            self.spread = (a / d[:, None]) @ a.T
            self.core = np.eye(len(a)) + w[..., None] * self.spread
        else:
            self.core = (a.T * w[:, None]) @ a + d[..., None] * np.eye(a.shape[1])
        # Adding XXᵀ makes the system regular and leaves its solution as it is (Rao, 1971).
        self.ridge = 1 / self.xp.sum(d * cells**2) if structure.deficient else 0.0

    def _responses(self, gradient: Array) -> tuple[Array, Callable[[Array], Array]]:
        """J K⁻¹ [g, Jᵀ], and the function from (1, λ) to K⁻¹(g + Jᵀλ)."""
        a, slopes = self.margins, self.slopes
        if not self.in_margins:
            jacobian = slopes @ a
            solved = _solve(self.core, self.xp.concatenate([gradient[..., None], jacobian.mT], -1))
            return jacobian @ solved, lambda mix: solved @ mix
        pushed = ((gradient / self.d) @ a.T)[..., None]
        forces = self.xp.concatenate([-self.w[..., None] * pushed, slopes.mT], -1)
        solved = self.xp.linalg.solve(self.core, forces)
        moved = self.spread @ solved + pushed * (np.arange(solved.shape[-1]) == 0)

        def cells(mix: Array) -> Array:
            return (gradient[..., None] * mix[:, :1] + a.T @ (solved @ mix)) / self.d[..., None]

        return slopes @ moved, cells

    def _schur(self, responses: Array) -> Array:
        return responses[..., 1:] + self.ridge * self.design @ self.design.mT

    def _joined(self, solved_design: Array) -> Array:
        """The information about β, with a unit diagonal where it is held."""
        return self.xp.sum(self.design.mT @ solved_design, axis=0) + self.xp.diag(~self.free * 1.0)

    def _along_design(self, rows: Array) -> Array:
        return rows.ravel() @ self.design.reshape(rows.size, len(self.free))

    def step(self, gradient: Array, residual: Array, multipliers: Array) -> Step:
        """Newton's step, given the Lagrangian's gradient in the cells."""
        responses, cells = self._responses(gradient)
        pull = self._along_design(multipliers)
        target = residual - responses[..., 0] - self.ridge * self.design @ pull
        solved = _solve(
            self._schur(responses), self.xp.concatenate([target[..., None], self.design], -1)
        )
        rhs = self._along_design(solved[..., 0]) + pull
        beta = _solve(self._joined(solved[..., 1:]), rhs[:, None])[:, 0] if rhs.size else rhs
        change = solved[..., 0] - solved[..., 1:] @ beta
        mix = self.xp.pad(change, ((0, 0), (1, 0)), constant_values=1.0)
        return Step(-cells(mix[..., None])[..., 0], beta, change)

    def _covariance_parts(self) -> tuple[Array, Array, Array, Callable[[Array], Array]]:
        responses, cells = self._responses(self.xp.zeros_like(self.d))
        schur = self._schur(responses)
        solved = _solve(schur, self.design)
        information = self._joined(solved)
        inverse = (
            _solve(information, self.xp.eye(len(self.free))) if len(self.free) else information
        )
        return schur, solved, inverse, cells

    def covariance(self) -> Array:
        """Of β."""
        inverse = self._covariance_parts()[2] - self.ridge * self.xp.eye(len(self.free))
        return self.xp.where(self.free[:, None] & self.free, inverse, 0.0)

    def explained(self) -> Array:
        """How much the constraints, totals included, take from each cell's variance."""
        schur, solved, inverse, cells = self._covariance_parts()
        size = schur.shape[-1]
        lifted = cells(np.broadcast_to(np.eye(size + 1, size, -1), (len(schur), size + 1, size)))
        through = lifted @ solved
        total = self.xp.sum(lifted * _solve(schur, lifted.mT).mT, axis=-1)
        return total - self.xp.sum((through @ inverse) * through, axis=-1)

    def is_maximum(self) -> Mask:
        """The second-order condition, from the inertia of the blocks."""
        core = self.core
        if self.in_margins:
            values, vectors = self.xp.linalg.eigh(self.spread)
            root = vectors * self.xp.sqrt(self.xp.maximum(values, 0.0))[:, None]
            core = np.eye(root.shape[-1]) + root.mT @ (self.w[..., None] * root)
        schur, solved, _, _ = self._covariance_parts()
        joined = _negatives(self._joined(solved)) if len(self.free) else 0
        return _negatives(core) - _negatives(schur) + joined <= 0
