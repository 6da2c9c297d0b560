"""Sums, products and factorisations, in an order that the number of lanes never changes."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxlik._engine.arrays import HOST, Tree, stacked
from jaxlik._engine.compiler.interpreter import lanes_of, whole

_IN_A_RUN = 16  # terms that are added in turn: rounding error grows with their number
_WRITTEN_OUT = 512  # multiplications, up to which a product is quicker than a call of BLAS
TILE = 16  # columns in each call of BLAS, whose rounding depends on the shapes that it is given
_SUBSTITUTED = 12  # equations, up to which a triangular system is solved here


def _middle(terms: np.ndarray) -> np.ndarray:
    """The sums along the second of three axes. As its inner loop NumPy would add in pairs."""
    outer, count, inner = terms.shape
    if count > 2 * _IN_A_RUN:
        even = count - count % _IN_A_RUN
        runs = np.add.reduce(terms[:, :even].reshape(outer, _IN_A_RUN, -1), 1)
        runs = runs.reshape(outer, -1, inner)
        return _middle(runs if even == count else np.concatenate([runs, terms[:, even:]], 1))
    if count == 1:
        return terms[:, 0]
    return np.add.reduce(terms, 1) if inner > 1 else np.add.accumulate(terms, 1)[:, -1]


def total(array: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """`axes` are in order."""
    if array.dtype.kind != "f" or not array.size or not axes:
        return array.sum(tuple(axes))
    shape, first, last = array.shape, axes[0], axes[-1] + 1
    if last - first > len(axes):
        return total(total(array, axes[1:]), axes[:1])
    terms = np.ascontiguousarray(array).reshape(
        math.prod(shape[:first]), -1, math.prod(shape[last:])
    )
    return _middle(terms).reshape(shape[:first] + shape[last:])


def lanes_first(array: np.ndarray) -> np.ndarray:
    return array.transpose(-1, *range(array.ndim - 1))


def lanes_last(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array.transpose(*range(1, array.ndim), 0))


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Of stacks of matrices with equally many axes."""
    (rows, inner), columns = left.shape[-3:-1], right.shape[-2]
    if inner == 1:
        return left * right
    if rows * inner * columns <= _WRITTEN_OUT or rows * columns == 1:
        order = (left.ndim - 2, *range(left.ndim - 2), -1)
        a, b = left.transpose(order), right.swapaxes(-2, -3).transpose(order)
        return total(np.multiply(a[..., None, :], b[..., None, :, :], order="C"), (0,))
    a, b = (np.ascontiguousarray(lanes_first(x)) for x in (left, right))
    return lanes_last(a @ b)


def shared_product(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """As `product`, where all lanes have the same `matrix`."""
    (*stack, inner, columns, count), rows = right.shape, matrix.shape[-3]
    flat, width = np.ascontiguousarray(right).reshape(*stack, inner, -1), columns * count
    if width % TILE:
        flat = np.concatenate([flat, np.zeros((*stack, inner, -width % TILE))], -1)
    found = np.empty((*stack, rows, flat.shape[-1]))
    tiles, into = (x.reshape(*x.shape[:-1], -1, TILE).swapaxes(-2, -3) for x in (flat, found))
    np.matmul(np.ascontiguousarray(matrix[..., None, :, :, 0]), tiles, out=into)
    return found[..., :width].reshape(*stack, rows, columns, count)


def in_turn(routine: Callable[..., Tree], *operands: np.ndarray, **options: Any) -> Tree:
    count = lanes_of(*operands)
    rows = (lanes_first(whole(x, x.shape[:-1], count)) for x in operands)
    each = [routine(*own, **options) for own in zip(*rows, strict=True)]
    return jax.tree.map(lanes_last, stacked(each))


def lapack(name: str, matrix: np.ndarray, *others: np.ndarray, **options: Any) -> Tree:
    """As `HOST.linalg`: a lane whose matrices are not all finite and regular gets NaN."""
    finite = np.isfinite(matrix).all(tuple(range(matrix.ndim - 1)))
    regular = np.where(finite, matrix, np.eye(*matrix.shape[-3:-1])[..., None])
    try:
        found = getattr(np.linalg, name)(*map(lanes_first, (regular, *others)), **options)
    except np.linalg.LinAlgError:
        return in_turn(getattr(HOST.linalg, name), matrix, *others, **options)
    return jax.tree.map(lambda x: np.where(finite, lanes_last(x), np.nan), found)


def _by_matrix(function: Callable[[np.ndarray], Tree], matrices: np.ndarray) -> list[np.ndarray]:
    """Each matrix of a stack is a lane, so that one which fails spoils no other."""
    stack, count = matrices.shape[:-3], matrices.shape[-1]
    moved = np.moveaxis(matrices.reshape(-1, *matrices.shape[-3:]), 0, -2)
    found = jax.tree.leaves(function(moved.reshape(*moved.shape[:2], -1)))
    apart = (np.moveaxis(x.reshape(*x.shape[:-1], -1, count), -2, 0) for x in found)
    return [x.reshape(*stack, *x.shape[1:]) for x in apart]


def cholesky(_: Mapping[str, Any], matrix: np.ndarray) -> np.ndarray:
    size = matrix.shape[-2]
    if size > _SUBSTITUTED:
        return _by_matrix(lambda x: lapack("cholesky", x), matrix)[0]
    lower, rest = np.zeros(matrix.shape), matrix
    for j in range(size):
        column = lower[..., j:, j, :] = rest[..., 0, :] / np.sqrt(rest[..., :1, 0, :])
        rest = rest[..., 1:, 1:, :] - column[..., 1:, None, :] * column[..., None, 1:, :]
    return np.where(lower[..., -1:, -1:, :] > 0, lower, np.nan)


def eigh(params: Mapping[str, Any], matrix: np.ndarray) -> list[np.ndarray]:
    half = "L" if params["lower"] else "U"
    return _by_matrix(lambda x: lapack("eigh", x, UPLO=half), matrix)[::-1]


def triangular_solve(
    params: Mapping[str, Any], matrix: np.ndarray, given: np.ndarray
) -> np.ndarray:
    """By halves, so that a large one is mostly matrix products."""
    left, turned = params["left_side"], params["transpose_a"] == params["left_side"]
    order = slice(None, None, 1 if params["lower"] != turned else -1)
    a = (matrix.swapaxes(-2, -3) if turned else matrix)[..., order, order, :]
    b = (given if left else given.swapaxes(-2, -3))[..., order, :, :]

    def solved(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        if (half := a.shape[-2] // 2) == 0:
            return b if params["unit_diagonal"] else b / a
        top = solved(a[..., :half, :half, :], b[..., :half, :, :])
        rest = b[..., half:, :, :] - product(a[..., half:, :half, :], top)
        return np.concatenate([top, solved(a[..., half:, half:, :], rest)], -3)

    found = solved(a, whole(b, b.shape[:-1], lanes_of(a, b)))[..., order, :, :]
    return found if left else found.swapaxes(-2, -3)


def lu(_: Mapping[str, Any], matrix: np.ndarray) -> list[np.ndarray]:
    """With partial pivoting. The permutation rides along as a further column."""
    rows, columns = matrix.shape[-3:-1]
    down, pivots = np.arange(rows)[:, None, None], []
    both = np.concatenate([matrix, np.broadcast_to(down, matrix[..., :1, :].shape)], -2)
    for j in range(min(rows, columns)):
        chosen = j + np.abs(both[..., j:, j : j + 1, :]).argmax(-3, keepdims=True)
        best = np.take_along_axis(both, chosen, -3)
        both = np.where(down == chosen, both[..., j : j + 1, :, :], both)
        both[..., j : j + 1, :, :], pivot = best, best[..., j : j + 1, :]
        shares = both[..., j + 1 :, j : j + 1, :]
        shares /= np.where(pivot == 0, 1.0, pivot)
        both[..., j + 1 :, j + 1 : -1, :] -= shares * best[..., j + 1 : -1, :]
        pivots.append(chosen[..., 0, :].astype(np.int32))
    return [both[..., :-1, :], np.concatenate(pivots, -2), both[..., -1, :].astype(np.int32)]


ROUTINES = {f.__name__: f for f in (cholesky, eigh, lu, triangular_solve)}
