"""One replicate's feasible set, and the Lagrangian's quadratic model along it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlik._engine import bounds
from jaxlik._engine.problem import Case, Problem, with_hessian

SINGULAR = 1e-12  # an eigenvalue of the Hessian scaled to a unit diagonal
_REDUNDANT = 1e-9  # a singular value of the constraints' Jacobian with unit rows


class Local(NamedTuple):
    """The objective near a feasible point. `scale` turns coordinates into comparable units."""

    value: jax.Array
    gradient: jax.Array
    hessian: jax.Array
    free: jax.Array
    scale: jax.Array
    tangent: jax.Array  # the projector on feasible directions, in scaled coordinates
    eigenvalues: jax.Array
    eigenvectors: jax.Array  # scaled, and zero outside the feasible directions
    step: jax.Array  # Newton's, with every eigenvalue taken by its size
    decrement: jax.Array
    multipliers: jax.Array
    rank: jax.Array


def _decompose(jacobian: jax.Array, metric: jax.Array) -> tuple[Any, Any, Any, Any]:
    """SVD of the Jacobian in units of `metric` with unit rows, less its redundant part."""
    scaled = jnp.where(metric > 0, jacobian * metric, 0.0)
    norms = jnp.linalg.norm(scaled, axis=1)
    rows = jnp.where(norms > 0, 1 / norms, 0.0)
    left, values, right = jnp.linalg.svd(jnp.nan_to_num(scaled * rows[:, None]), False)
    keep = values > _REDUNDANT
    return rows, left * keep, jnp.where(keep, values, jnp.inf), right * keep[:, None]


def spread(size: int) -> np.ndarray:
    """A fixed direction with no symmetry that a model is likely to share."""
    return np.cos(1.0 + 2.4 * np.arange(size))


class Surface:
    """Bounds, held coordinates and equality constraints together."""

    def __init__(self, problem: Problem, case: Case) -> None:
        self.problem, self.case, self.layout = problem, case, problem.layout
        self.constrained = problem.constraint_count > 0
        self.ends = self.layout.lower, self.layout.upper

    def objective(self, z: jax.Array) -> jax.Array:
        return self.problem.objective(z, self.case)

    def constraints(self, z: jax.Array) -> jax.Array:
        return self.problem.constraints(z, self.case)

    def lagrangian(self, z: jax.Array, multipliers: jax.Array) -> jax.Array:
        penalty = multipliers @ self.constraints(z) if self.constrained else 0.0
        return self.objective(z) + penalty

    def size(self, z: jax.Array) -> jax.Array:
        """A rough unit for each coordinate, where the curvature gives none."""
        return jnp.where(self.layout.open, 1.0, jnp.maximum(jnp.abs(z), 1.0))

    def tangent(self, z: jax.Array, free: jax.Array, scale: jax.Array) -> tuple[Any, Any]:
        """The projector on feasible directions and the number of independent constraints."""
        projector = jnp.diag(free * 1.0)
        if not self.constrained:
            return projector, jnp.zeros((), int)
        _, _, values, right = _decompose(jax.jacfwd(self.constraints)(z), free / scale)
        return projector - right.T @ right, jnp.sum(values < jnp.inf)

    def _multipliers(self, z: jax.Array, metric: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The coordinates that a bound stops, and least-squares multipliers over the rest."""
        gradient, jacobian = jax.grad(self.objective)(z), jax.jacfwd(self.constraints)(z)
        inward = bounds.side(z, *self.ends)

        def refine(_: Any, carry: Any) -> Any:
            units = metric * (~carry[0] & ~self.case.held)
            rows, left, values, right = _decompose(jacobian, units)
            found = -rows * (left @ (right @ jnp.where(units > 0, gradient * units, 0.0) / values))
            rounding = 1e-10 * (jnp.abs(gradient) + jnp.abs(found) @ jnp.abs(jacobian))
            return inward * (gradient + found @ jacobian) > rounding, found

        first = (inward != 0, jnp.zeros(len(jacobian)))
        return lax.fori_loop(0, 4 if self.layout.bounded else 1, refine, first)

    def local(self, z: jax.Array, scale: jax.Array) -> Local:
        """The quadratic model at `z`; `scale` is that of the previous point."""
        if self.constrained:
            active, multipliers = self._multipliers(z, 1 / scale)
            value, gradient, hessian = with_hessian(lambda x: self.lagrangian(x, multipliers), z)
        else:
            multipliers, inward = jnp.zeros(0), bounds.side(z, *self.ends)
            value, gradient, hessian = self.problem.derivatives(self.case, z)
            active, gradient = bounds.active_set(inward, gradient, jnp.diag(hessian))
        free = ~active & ~self.case.held
        gradient = jnp.where(free, gradient, 0.0)
        hessian = jnp.where(free[:, None] & free, (hessian + hessian.T) / 2, 0.0)
        finite = jnp.isfinite(value + gradient.sum() + hessian.sum())

        scale = jnp.sqrt(jnp.abs(jnp.diag(hessian)))
        scale = jnp.where(scale > 1e-150, scale, 1 / self.size(z))
        if self.constrained:
            # A coordinate with no curvature of its own must not swamp the constraints' rows.
            scale = jnp.maximum(scale, 1e-7 * jnp.min(jnp.where(free, 1 / self.size(z), jnp.inf)))
            scale = jnp.where(free, scale, 1 / self.size(z))
        tangent, rank = self.tangent(z, free, scale)
        eigenvalues, eigenvectors = restricted_eigh(hessian, scale, tangent)
        slopes = (gradient / scale) @ eigenvectors
        lengths = slopes / jnp.maximum(jnp.abs(eigenvalues), SINGULAR / 10)
        step, decrement = -(eigenvectors @ lengths) / scale, slopes @ lengths
        value = jnp.where(finite & jnp.isfinite(decrement), value, jnp.nan)
        model = (tangent, eigenvalues, eigenvectors, step, decrement)
        return Local(value, gradient, hessian, free, scale, *model, multipliers, rank)

    def noise(self, z: jax.Array, local: Local) -> jax.Array:
        """The objective's rounding error at `z`, measured by moves too small to matter."""
        pattern = spread(4 * z.size).reshape(4, -1)
        moves = (z + 1e-13 * z * pattern * local.free) - z

        def error(move: jax.Array) -> jax.Array:
            expected = local.value + local.gradient @ move + move @ local.hessian @ move / 2
            return jnp.abs(self.lagrangian(z + move, local.multipliers) - expected)

        return jnp.max(jnp.nan_to_num(lax.map(error, moves), posinf=0.0))

    def retract(self, z: jax.Array, local: Local, turns: Any = 25) -> tuple[Any, Any]:
        """A nearby point on the constraints, by damped Gauss-Newton, and whether one was found.

        Only the coordinates that are free in `local` move. The path keeps the objective finite.
        """
        if not self.constrained:
            return z, jnp.array(True)

        def correct(carry: Any) -> Any:
            x, damping, done, _, _ = carry
            residual, jacobian = self.constraints(x), jax.jacfwd(self.constraints)(x)
            reach = jnp.abs(jnp.nan_to_num(jacobian, posinf=0, neginf=0)) @ self.size(x)
            error = jnp.max(jnp.where(residual == 0, 0.0, jnp.abs(residual) / reach))
            inward = bounds.side(x, *self.ends)
            pull = jnp.where(reach > 0, residual / reach**2, 0.0) @ jacobian
            free = local.free & ~self.case.held & ((inward == 0) | (inward * pull < 0))
            rows, left, values, right = _decompose(jacobian, free / local.scale)
            move = (
                -((rows * residual) @ left / (values + damping / values))
                @ right
                * free
                / local.scale
            )
            longest = jnp.max(jnp.abs(move) * self.layout.open)
            trial = bounds.land(
                x, move * jnp.minimum(1.0, 4.0 / longest), *self.ends, local.scale**2
            )
            better = jnp.sum((rows * self.constraints(trial)) ** 2) < jnp.sum(
                (rows * residual) ** 2
            )
            better &= jnp.isfinite(self.objective(trial))
            going = jnp.where(error < 1e-10, better & (error > 1e-15), damping < 1e8)
            damping = jnp.where(
                better, jnp.where(damping > 1e-3, damping / 8, 0), 4 * damping + 0.1
            )
            return jnp.where(better, trial, x), damping, done + 1, error < 1e-10, going

        first = (z, 0.0, 0, False, True)
        z, _, _, feasible, _ = lax.while_loop(lambda c: c[-1] & (c[2] < turns), correct, first)
        return z, feasible


def restricted_eigh(hessian: jax.Array, scale: jax.Array, tangent: jax.Array) -> tuple[Any, Any]:
    """Eigenpairs of the scaled Hessian on the feasible directions; other directions get zeros."""
    scaled = tangent @ (hessian / scale / scale[:, None]) @ tangent
    filler = jnp.eye(len(scale)) - tangent
    eigenvalues, eigenvectors = jnp.linalg.eigh(jnp.nan_to_num(scaled) + filler)
    return eigenvalues, tangent @ eigenvectors
