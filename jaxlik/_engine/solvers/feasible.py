"""One replicate's feasible set, and the Lagrangian's quadratic model along it."""

from typing import NamedTuple

import numpy as np

from jaxlik._engine.arrays import Array, Coordinates, Count, Mask, Scalar, namespace, spread
from jaxlik._engine.compiler.evaluator import Evaluator
from jaxlik._engine.solvers import bounds
from jaxlik._engine.solvers.skeleton import LONGEST_OPEN_STEP, rough_size

SINGULAR = 1e-12  # an eigenvalue of the Hessian scaled to a unit diagonal
CORRECTIONS = 25  # Gauss-Newton steps back to the constraints from a point near them
_REDUNDANT = 1e-9  # a singular value of the constraints' Jacobian with unit rows
_PRESSED = 1e-10  # the least force on a bound, against the forces that cancel in it
_FLAT = 1e-150  # a root of curvature below which there is none
_LEAST_SCALE = 1e-7  # against the coordinates' rough sizes
_NUDGE = 1e-13  # a relative move that changes the objective by its rounding error alone
_MET, _MET_EXACTLY = 1e-10, 1e-15  # violations, against the change from a move of rough size
_UNDAMPED, _HOPELESS = 1e-3, 1e8  # damping too small to matter, and too large to move at all


class Local(NamedTuple):
    """The objective near a feasible point. `scale` turns coordinates into comparable units."""

    value: Array
    gradient: Array
    hessian: Array
    free: Array
    scale: Array
    tangent: Array  # the projector on feasible directions, in scaled coordinates
    eigenvalues: Array
    eigenvectors: Array  # scaled, and zero outside the feasible directions
    step: Array  # Newton's, with every eigenvalue taken by its size
    decrement: Array
    multipliers: Array
    rank: Array


class _Singular(NamedTuple):
    """An SVD of a Jacobian whose rows were multiplied by `rows`, less its redundant part."""

    rows: Array
    left: Array
    values: Array
    right: Array


class _Forces(NamedTuple):
    active: Array  # the coordinates that a bound stops
    multipliers: Array


class _Correction(NamedTuple):
    z: Coordinates
    damping: Scalar
    turns: Count
    feasible: Mask
    going: Mask


def _decompose(jacobian: Array, metric: Array) -> _Singular:
    """In units of `metric`, with unit rows."""
    xp = namespace(jacobian)
    scaled = xp.where(metric > 0, jacobian * metric, 0.0)
    norms = xp.linalg.norm(scaled, axis=1)
    rows = xp.where(norms > 0, 1 / norms, 0.0)
    left, values, right = xp.linalg.svd(xp.nan_to_num(scaled * rows[:, None]), full_matrices=False)
    keep = values > _REDUNDANT
    return _Singular(rows, left * keep, xp.where(keep, values, np.inf), right * keep[:, None])


class FeasibleSet:
    """Bounds, held coordinates and equality constraints together."""

    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator, self.layout, self.held = evaluator, evaluator.layout, evaluator.held
        self.xp = namespace(evaluator.case.start)
        self.constrained = evaluator.constraint_count > 0
        self.ends = self.layout.lower, self.layout.upper

    def size(self, z: Coordinates) -> Array:
        return rough_size(self.xp, z, self.layout.open)

    def violation(self, z: Coordinates) -> Scalar:
        if not self.constrained:
            return 0.0
        return self.xp.max(self.xp.abs(self.evaluator.constraints(z).values))

    def tangent(self, z: Coordinates, free: Array, scale: Array) -> tuple[Array, Array]:
        """The projector on feasible directions and the number of independent constraints."""
        xp, projector = self.xp, self.xp.diag(free * 1.0)
        if not self.constrained:
            return projector, xp.zeros((), int)
        found = _decompose(self.evaluator.constraints(z).jacobian, free / scale)
        return projector - found.right.T @ found.right, xp.sum(found.values < np.inf)

    def _forces(self, z: Coordinates, metric: Array) -> _Forces:
        """The coordinates that a bound stops, and least-squares multipliers over the rest."""
        xp, gradient = self.xp, self.evaluator.gradient(z)
        jacobian, inward = self.evaluator.constraints(z).jacobian, bounds.side(z, *self.ends)

        def refine(_: Count, forces: _Forces) -> _Forces:
            units = metric * (~forces.active & ~self.held)
            rows, left, values, right = _decompose(jacobian, units)
            found = -rows * (left @ (right @ xp.where(units > 0, gradient * units, 0.0) / values))
            rounding = _PRESSED * (xp.abs(gradient) + xp.abs(found) @ xp.abs(jacobian))
            return _Forces(inward * (gradient + found @ jacobian) > rounding, found)

        first = _Forces(inward != 0, xp.zeros(len(jacobian)))
        return xp.fori_loop(0, 4 if self.layout.bounded else 1, refine, first)

    def local(self, z: Coordinates, scale: Array) -> Local:
        """The quadratic model at `z`; `scale` is that of the previous point."""
        xp, loose = self.xp, 1 / self.size(z)
        if self.constrained:
            active, multipliers = self._forces(z, 1 / scale)
            value, gradient, hessian = self.evaluator.lagrangian(z, multipliers)
        else:
            multipliers, inward = xp.zeros(0), bounds.side(z, *self.ends)
            value, gradient, hessian = self.evaluator.derivatives(z)
            active, gradient = bounds.active_set(inward, gradient, xp.diag(hessian))
            if self.layout.bounded:
                active = active & ~bounds.loosely_held(z, active, gradient, hessian)
        free = ~active & ~self.held
        gradient = xp.where(free, gradient, 0.0)
        hessian = xp.where(free[:, None] & free, (hessian + hessian.T) / 2, 0.0)
        finite = xp.isfinite(value + gradient.sum() + hessian.sum())

        scale = xp.sqrt(xp.abs(xp.diag(hessian)))
        scale = xp.where(scale > _FLAT, scale, loose)
        if self.constrained:
            # A coordinate with no curvature of its own must not swamp the constraints' rows.
            scale = xp.maximum(scale, _LEAST_SCALE * xp.min(xp.where(free, loose, np.inf)))
            scale = xp.where(free, scale, loose)
        tangent, rank = self.tangent(z, free, scale)
        eigenvalues, eigenvectors = restricted_eigh(hessian, scale, tangent)
        slopes = (gradient / scale) @ eigenvectors
        lengths = slopes / xp.maximum(xp.abs(eigenvalues), SINGULAR / 10)
        step, decrement = -(eigenvectors @ lengths) / scale, slopes @ lengths
        value = xp.where(finite & xp.isfinite(decrement), value, np.nan)
        model = (tangent, eigenvalues, eigenvectors, step, decrement)
        return Local(value, gradient, hessian, free, scale, *model, multipliers, rank)

    def holding(self, z: Coordinates, local: Local, held: Array) -> Local:
        """With the directions that leave some more coordinates alone. The step stays as it was."""
        tangent, _ = self.tangent(z, free := local.free & ~held, local.scale)
        values, vectors = restricted_eigh(local.hessian, local.scale, tangent)
        return local._replace(free=free, tangent=tangent, eigenvalues=values, eigenvectors=vectors)

    def noise(self, z: Coordinates, local: Local) -> Array:
        """The objective's rounding error at `z`, measured by moves too small to matter."""
        xp, evaluator, pattern = self.xp, self.evaluator, spread(4 * z.size).reshape(4, -1)
        moves = (z + _NUDGE * z * pattern * local.free) - z

        def error(move: Array) -> Array:
            expected = local.value + local.gradient @ move + move @ local.hessian @ move / 2
            found = evaluator.objective(z + move)
            if self.constrained:
                found = found + local.multipliers @ evaluator.constraints(z + move).values
            return xp.abs(found - expected)

        return xp.max(xp.nan_to_num(xp.map(error, moves), posinf=0.0))

    def _correct(self, local: Local, now: _Correction) -> _Correction:
        xp, evaluator, z, damping = self.xp, self.evaluator, now.z, now.damping
        residual, jacobian = evaluator.constraints(z)
        reach = xp.abs(xp.nan_to_num(jacobian, posinf=0, neginf=0)) @ self.size(z)
        error = xp.max(xp.where(residual == 0, 0.0, xp.abs(residual) / reach))
        inward = bounds.side(z, *self.ends)
        pull = xp.where(reach > 0, residual / reach**2, 0.0) @ jacobian
        free = local.free & ~self.held & ((inward == 0) | (inward * pull < 0))
        rows, left, values, right = _decompose(jacobian, free / local.scale)
        lengths = (rows * residual) @ left / (values + damping / values)
        move = -lengths @ right * free / local.scale
        move = move * xp.minimum(1.0, LONGEST_OPEN_STEP / xp.max(xp.abs(move) * self.layout.open))
        trial = bounds.land(z, move, *self.ends, local.scale**2)
        after = evaluator.constraints(trial).values
        better = xp.sum((rows * after) ** 2) < xp.sum((rows * residual) ** 2)
        better = better & xp.isfinite(evaluator.objective(trial))
        lighter = xp.where(damping > _UNDAMPED, damping / 8, 0)
        return _Correction(
            z=xp.where(better, trial, z),
            damping=xp.where(better, lighter, 4 * damping + 0.1),
            turns=now.turns + 1,
            feasible=error < _MET,
            going=xp.where(error < _MET, better & (error > _MET_EXACTLY), damping < _HOPELESS),
        )

    def retract(
        self, z: Coordinates, local: Local, turns: Count = CORRECTIONS
    ) -> tuple[Coordinates, Mask]:
        """A nearby point on the constraints, by damped Gauss-Newton, and whether one was found.

        Only the coordinates that are free in `local` move. The path keeps the objective finite.
        """
        if not self.constrained:
            return z, self.xp.array(True)
        last = self.xp.while_loop(
            lambda now: now.going & (now.turns < turns),
            lambda now: self._correct(local, now),
            _Correction(z, damping=0.0, turns=0, feasible=False, going=True),
        )
        return last.z, last.feasible


def restricted_eigh(hessian: Array, scale: Array, tangent: Array) -> tuple[Array, Array]:
    """Eigenpairs of the scaled Hessian on the feasible directions; other directions get zeros."""
    xp = namespace(hessian)
    scaled = xp.nan_to_num(tangent @ (hessian / scale / scale[:, None]) @ tangent)
    eigenvalues, eigenvectors = xp.linalg.eigh(scaled + (xp.eye(len(scale)) - tangent))
    # Each routine has its own choice of signs, and a search must not depend on that.
    signs = xp.where(spread(len(scale)) @ eigenvectors < 0, -1.0, 1.0)
    return eigenvalues, tangent @ eigenvectors * signs
