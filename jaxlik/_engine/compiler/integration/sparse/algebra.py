"""A sparse matrix as LDL', by the tables of `elimination`: its solves and part of its inverse."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlik._engine.arrays import TRACED, Array, Tree
from jaxlik._engine.compiler.integration.sparse.elimination import Elimination, Stage

_LEAST_PIVOT = 1e-15  # relative to the diagonal: anything less is rounding error
_CANCELLED = 1e3  # a pivot so many times less than its diagonal
_TINY = 1e-150  # its reciprocal can still be squared
_WITHIN = lax.GatherScatterMode.PROMISE_IN_BOUNDS
_INTO = lax.ScatterDimensionNumbers((), (0,), (0,))


def picked(vector: Array, places: Array) -> jax.Array:
    numbers = lax.GatherDimensionNumbers((), (0,), (0,))
    return lax.gather(vector, places[..., None], numbers, (1,), mode=_WITHIN)


def _read(vector: Array, places: Array) -> jax.Array:
    """In a loop that then changes the vector, which XLA would copy at every step to read later."""
    return lax.optimization_barrier(picked(vector, places))


def added(vector: Array, places: Array, values: Array) -> jax.Array:
    return lax.scatter_add(vector, places.reshape(-1, 1), values.ravel(), _INTO, mode=_WITHIN)


class Step(NamedTuple):
    """For each variable of a stage, its pivot, and its column of the matrix over that."""

    pivots: jax.Array
    column: jax.Array


class Factors(NamedTuple):
    """Each pivot is used by its size, so an indefinite matrix still gives a way downhill."""

    steps: list[Step]
    core: jax.Array  # what is left of the matrix there, which may be empty
    root: jax.Array  # W, with W'W the inverse of that
    log_determinant: Array  # NaN unless the matrix is positive definite
    loss: Array  # by how many times cancellation in the pivots has raised rounding error, if much


def _root(matrix: jax.Array) -> tuple[jax.Array, Array]:
    """And the log determinant."""
    lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
    logs = 2 * jnp.log(jnp.diag(lower)).sum()

    def definite() -> Array:
        return lax.linalg.triangular_solve(lower, jnp.eye(len(lower)), left_side=True, lower=True)

    def by_size() -> Array:
        values, vectors = jnp.linalg.eigh(matrix)
        sizes = jnp.maximum(jnp.abs(values), _LEAST_PIVOT * jnp.abs(values).max())
        return (vectors * lax.rsqrt(sizes)).T

    return lax.cond(jnp.isnan(logs) & jnp.isfinite(matrix).all(), by_size, definite), logs


def _eliminated(plan: Elimination, entries: Array) -> tuple[list[Step], jax.Array, Array]:
    """The steps, what they leave of the core, and their part of the log determinant."""

    def step(left: Array, tables: tuple[Stage, Array]) -> Tree:
        stage, floor = tables
        pivots, column = _read(left, stage.variables), _read(left, stage.column)
        sizes = jnp.maximum(jnp.abs(pivots), floor)
        scaled, (rows, columns) = column / sizes, np.tril_indices(len(column))
        left = added(left, stage.triangle, -scaled[rows] * column[columns])
        return left, (Step(sizes, scaled), pivots > floor)

    left, steps, logs = entries, [], jnp.zeros(())
    for stage in plan.stages:
        floor = _LEAST_PIVOT * jnp.abs(picked(entries, stage.variables)) + _TINY
        left, (found, positive) = lax.scan(step, left, (stage, lax.stop_gradient(floor)))
        steps.append(found)
        logs += jnp.where(positive, jnp.log(found.pivots), np.nan).sum()
    return steps, picked(left, plan.core.square) if plan.core else jnp.zeros((0, 0)), logs


def factored(plan: Elimination, entries: Array) -> Factors:
    steps, core, logs = _eliminated(plan, entries)
    root, more = _root(core) if plan.core else (core, 0.0)
    ratios = [
        picked(entries, stage.variables) / x.pivots
        for stage, x in zip(plan.stages, steps, strict=True)
    ]
    ratios += [picked(entries, plan.core.variables) * jnp.diag(root) ** 2] if plan.core else []
    loss = sum(jnp.where(x > _CANCELLED, x, 0.0).sum() for x in ratios)
    return Factors(steps, core, root, logs + more, jnp.asarray(loss))


def _swept(step: Callable[..., Array], state: Array, *tables: Tree, reverse: bool) -> Array:
    """`step` for each step of each stage, with its part of every table."""
    for stage in list(zip(*tables, strict=True))[:: -1 if reverse else 1]:
        state = lax.scan(lambda x, own: (step(x, *own), None), state, stage, reverse=reverse)[0]
    return state


def _back(
    plan: Elimination, factors: Factors, core: Array | None, own: list[jax.Array], size: int
) -> Array:
    """The x with L'x given, for the core and for each stage."""

    def step(x: Array, stage: Stage, found: Step, own: jax.Array) -> Array:
        later = TRACED.total(found.column * picked(x, stage.neighbours))
        return added(x, stage.variables, own - later)

    x: Array = jnp.zeros(size + 1)
    if plan.core and core is not None:
        x = added(x, plan.core.variables, core)
    return _swept(step, x, plan.stages, factors.steps, own, reverse=True)[:-1]


def solved(plan: Elimination, factors: Factors, vector: Array) -> Array:
    def step(x: Array, stage: Stage, found: Step) -> Array:
        return added(x, stage.neighbours, -found.column * picked(x, stage.variables))

    x = _swept(step, jnp.append(vector, 0.0), plan.stages, factors.steps, reverse=False)
    own = [
        picked(x, s.variables) / f.pivots for s, f in zip(plan.stages, factors.steps, strict=True)
    ]
    core = plan.core and factors.root @ picked(x, plan.core.variables) @ factors.root
    return _back(plan, factors, core, own, len(vector))


def spread(plan: Elimination, factors: Factors, normals: Array) -> Array:
    """Independent standard normals become a draw whose precision is the matrix."""
    x, pairs = jnp.append(normals, 0.0), zip(plan.stages, factors.steps, strict=True)
    own = [picked(x, stage.variables) * lax.rsqrt(found.pivots) for stage, found in pairs]
    core = plan.core and picked(x, plan.core.variables) @ factors.root
    return _back(plan, factors, core, own, len(normals))


def inverse(plan: Elimination, factors: Factors, entries: Array, *, anew: bool = False) -> Array:
    """The same entries of the inverse (Takahashi and others, 1973).

    Made `anew` from the entries, they have a first derivative in them.
    """

    def step(so_far: Array, stage: Stage, found: Step) -> Array:
        column = -TRACED.total(picked(so_far, stage.square) * found.column[:, None])
        own = 1 / found.pivots - TRACED.total(found.column * column)
        places = jnp.concatenate([stage.variables[None], stage.column])
        return added(so_far, places, jnp.concatenate([own[None], column]))

    steps, core = _eliminated(plan, entries)[:2] if anew else factors[:2]
    so_far: Array = jnp.zeros_like(entries)
    if plan.core:
        dense = factors.root.T @ factors.root
        dense -= dense @ (core - factors.core) @ dense if anew else 0.0
        so_far = added(so_far, plan.core.square, dense * (1 + jnp.eye(len(dense))) / 2)
    return _swept(step, so_far, plan.stages, steps, reverse=True)
