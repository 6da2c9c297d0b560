"""Eigenpairs of small symmetric matrices in every lane at once, by Jacobi's rotations.

LAPACK takes the matrices one by one, and spends longer on each call than on the arithmetic.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlik._engine.arrays import TRACED, Array

LARGEST = 5  # beyond this size LAPACK is as fast
_SWEEPS = 30  # convergence is quadratic, and takes about five
_NEGLIGIBLE = np.finfo(float).eps / 4  # an element, against the two on the diagonal beside it


def suits(matrix: Array) -> bool:
    return matrix.ndim == 3 and 1 < len(matrix) <= LARGEST and matrix.dtype == float


def _matters(off: Array, first: Array, second: Array) -> Array:
    """A lane that has converged is left exactly as it is, however long the others take."""
    return jnp.abs(off) > _NEGLIGIBLE * jnp.maximum(jnp.abs(first), jnp.abs(second))


def _rotated(both: jax.Array, i: int, j: int) -> jax.Array:
    """`both` is the matrix above its eigenvectors so far. Element (i, j) becomes 0."""
    off, first, second = both[i, j], both[i, i], both[j, j]
    half = (second - first) / (2 * off)
    tangent = jnp.where(half < 0, -1.0, 1.0) / (jnp.abs(half) + jnp.sqrt(half * half + 1))
    tangent = jnp.where(_matters(off, first, second), tangent, 0.0)
    # By the tangent of half the angle, a small turn is a small correction, with little rounding.
    secant = jnp.sqrt(tangent * tangent + 1)
    sine, halved = tangent / secant, tangent / (1 + secant)
    cleared = np.zeros((*both.shape[:2], 1), bool)
    cleared[[i, j], [j, i]] = True
    for axis in (1, 0):
        index = lax.broadcasted_iota(int, both.shape, axis)
        a, b = (lax.slice_in_dim(both, k, k + 1, axis=axis) for k in (i, j))
        turned = jnp.where(index == i, a - sine * (b + halved * a), b + sine * (a - halved * b))
        both = jnp.where((index == i) | (index == j), turned, both)
        both = lax.optimization_barrier(both if axis else jnp.where(cleared, 0.0, both))
    return both


def eigh(matrix: jax.Array) -> list[Array]:
    """The eigenvectors in columns and the eigenvalues, ascending, as `lax.linalg.eigh` has them."""
    size = len(matrix)
    pairs = list(zip(*np.triu_indices(size, 1), strict=True))

    def going(state: tuple[jax.Array, int]) -> Array:
        both, sweeps = state
        left = [_matters(both[i, j], both[i, i], both[j, j]) for i, j in pairs]
        return jnp.any(jnp.array(left, bool)) & (sweeps < _SWEEPS)

    def sweep(state: tuple[jax.Array, int]) -> tuple[jax.Array, int]:
        both, sweeps = state
        for i, j in pairs:
            both = _rotated(both, int(i), int(j))
        return both, sweeps + 1

    identity = jnp.broadcast_to(np.eye(size)[..., None], matrix.shape)
    both, _ = lax.while_loop(going, sweep, (jnp.concatenate([matrix, identity]), 0))
    values, order = jnp.stack([both[i, i] for i in range(size)]), np.arange(size)[:, None, None]
    earlier = (values[:, None] < values) | ((values[:, None] == values) & (order < order[:, 0]))
    goes = lax.optimization_barrier(TRACED.total(earlier.astype(int)))[:, None] == order[:, 0]
    columns = jnp.moveaxis(both[size:], 1, 0)[:, :, None]
    found = [
        TRACED.total(jnp.where(goes[:, None], columns, 0.0)),
        TRACED.total(jnp.where(goes, values[:, None], 0.0)),
    ]
    finite = TRACED.fold(lax.bitwise_and, jnp.isfinite(matrix), (0, 1))
    return [jnp.where(finite, x, np.nan) for x in found]
