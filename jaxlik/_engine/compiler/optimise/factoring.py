"""Factorisations and solves of small matrices, written out for every lane at once.

The arrays are (..., rows, columns, lanes). Each function gives what its primitive in JAX does.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlik._engine.arrays import Array

_LARGEST = 5  # beyond this size the code takes too long to compile

Params = Mapping[str, Any]


def _row(matrix: jax.Array, i: int) -> jax.Array:
    return matrix[..., i : i + 1, :, :]


def _column(matrix: jax.Array, j: int) -> jax.Array:
    return matrix[..., j : j + 1, :]


def _cholesky(_: Params, matrix: jax.Array) -> list[Array]:
    index, columns = np.arange(matrix.shape[-2])[:, None, None], list[jax.Array]()
    definite: Array = np.array(True)
    for j in range(len(index)):
        column = _column(matrix, j)
        for earlier in columns:
            column = column - earlier * _row(earlier, j)
        pivot = _row(column, j)
        definite = definite & (pivot > 0)
        columns.append(
            lax.optimization_barrier(jnp.where(index < j, 0.0, column / jnp.sqrt(pivot)))
        )
    return [jnp.where(definite, jnp.concatenate(columns, -2), np.nan)]


def _triangular_solve(params: Params, matrix: jax.Array, given: jax.Array) -> list[Array]:
    left = params["left_side"]
    turned = params["transpose_a"] == left
    matrix = jnp.swapaxes(matrix, -3, -2) if turned else matrix
    order, found = range(matrix.shape[-2]), dict[int, jax.Array]()
    for i in order if params["lower"] != turned else reversed(order):
        row, rest = _row(matrix, i), _row(given, i) if left else _column(given, i)
        for j, known in found.items():
            rest = rest - _column(row, j) * known
        found[i] = lax.optimization_barrier(
            rest if params["unit_diagonal"] else rest / _column(row, i)
        )
    return [jnp.concatenate([found[i] for i in order], -3 if left else -2)]


def _lu(_: Params, matrix: jax.Array) -> list[Array]:
    """With partial pivoting. The permutation rides along as a further column."""
    size = matrix.shape[-2]
    down, across = np.arange(size)[:, None, None], np.arange(size + 1)[:, None]
    both = jnp.concatenate([matrix, jnp.broadcast_to(down * 1.0, _column(matrix, 0).shape)], -2)
    pivots = []
    for j in range(size):
        best = _row(both, j)
        chosen = jnp.full(_column(best, j).shape, j, np.int32)
        for i in range(j + 1, size):
            larger = jnp.abs(_column(_row(both, i), j)) > jnp.abs(_column(best, j))
            best, chosen = jnp.where(larger, _row(both, i), best), jnp.where(larger, i, chosen)
        best, chosen = lax.optimization_barrier((best, chosen))
        both = jnp.where(down == j, best, jnp.where(down == chosen, _row(both, j), both))
        pivot = _column(best, j)
        shares = _column(both, j) / jnp.where(pivot == 0, 1.0, pivot)
        reduced = jnp.where((across > j) & (across < size), both - shares * best, both)
        both = lax.optimization_barrier(
            jnp.where(down > j, jnp.where(across == j, shares, reduced), both)
        )
        pivots.append(chosen[..., 0, :])
    return [both[..., :size, :], jnp.concatenate(pivots, -2), both[..., size, :].astype(np.int32)]


ROUTINES: dict[str, Callable[..., list[Array]]] = {
    "cholesky": _cholesky,
    "lu": _lu,
    "triangular_solve": _triangular_solve,
}


def suits(kind: Any) -> bool:
    """The type of the matrix, without lanes."""
    return bool(kind.dtype == float and 0 < kind.shape[-1] == kind.shape[-2] <= _LARGEST)
