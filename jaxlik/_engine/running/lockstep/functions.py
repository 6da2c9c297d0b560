"""The functions of NumPy that the solvers use, on arrays with lanes."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxlik._engine.arrays import HOST, Tree
from jaxlik._engine.compiler.interpreter import algebra
from jaxlik._engine.running.lockstep.array import Laned, Value, lanes, wide

Axes: TypeAlias = int | tuple[int, ...] | None


def _axes(ndim: int, axis: Axes) -> tuple[int, ...]:
    if axis is None:
        return tuple(range(ndim))
    return tuple(a % ndim for a in axis) if isinstance(axis, tuple) else (axis % ndim,)


def _total(data: np.ndarray, axes: tuple[int, ...], keepdims: bool = False) -> np.ndarray:
    found = algebra.total(data, sorted(axes))
    return np.expand_dims(found, axes) if keepdims else found


def _reduction(reduce: Callable[..., np.ndarray]) -> Callable[..., Laned]:
    def rule(x: Laned, axis: Axes = None, **options: Any) -> Laned:
        return Laned(reduce(lanes(x), _axes(x.ndim, axis), **options))

    return rule


def _mean(x: Laned, axis: Axes = None) -> Laned:
    return x.sum(axis) / math.prod(x.shape[a] for a in _axes(x.ndim, axis))


def _along(function: Callable[..., np.ndarray]) -> Callable[..., Laned]:
    def rule(x: Laned, axis: int | None = None) -> Laned:
        x = x.ravel() if axis is None else x
        return Laned(function(lanes(x), (axis or 0) % x.ndim))

    return rule


def _elementwise(function: Callable[..., np.ndarray]) -> Callable[..., Laned]:
    return lambda *operands, **options: Laned(function(*map(lanes, operands), **options))


def _where(test: Value, then: Value, otherwise: Value) -> Laned:
    """Mostly all lanes choose alike."""
    mask, *cases = map(lanes, (test, then, otherwise))
    count, shape = np.count_nonzero(mask), np.broadcast(mask, *cases).shape
    if count in (0, np.size(mask)) and np.shape(taken := cases[not count]) == shape:
        return Laned(taken.astype(np.result_type(*cases), copy=False))
    return Laned(np.where(mask, *cases))


def _matmul(left: Value, right: Value) -> Laned:
    a, b = left[None] if left.ndim == 1 else left, right[:, None] if right.ndim == 1 else right
    ndim = max(a.ndim, b.ndim)
    product = Laned(algebra.product(*(lanes(x)[(None,) * (ndim - x.ndim)] for x in (a, b))))
    return product[..., 0 if left.ndim == 1 else slice(None), 0 if right.ndim == 1 else slice(None)]


def _concatenate(parts: Sequence[Value], axis: int = 0) -> Laned:
    return Laned(np.concatenate(list(map(wide, parts)), axis % parts[0].ndim))


def _stack(parts: Sequence[Value], axis: int = 0) -> Laned:
    data = list(map(wide, parts))
    return Laned(np.stack(data, axis % data[0].ndim))


def _select(tests: Sequence[Value], choices: Sequence[Value], default: Value = 0) -> Value:
    for test, choice in zip(tests[::-1], choices[::-1], strict=True):
        default = np.where(test, choice, default)
    return default


def _diagonal(x: Laned, axis1: int = 0, axis2: int = 1) -> Laned:
    return Laned(lanes(x).diagonal(0, axis1 % x.ndim, axis2 % x.ndim).swapaxes(-1, -2))


def _diag(x: Laned) -> Value:
    return _diagonal(x) if x.ndim == 2 else np.where(np.eye(len(x), dtype=bool), x, x.dtype.type(0))


def _broadcast_to(x: Laned, shape: tuple[int, ...]) -> Laned:
    return Laned(np.broadcast_to(data := lanes(x), (*shape, data.shape[-1])))


def _pad(x: Laned, widths: Any, constant_values: float = 0) -> Laned:
    widths = [*np.broadcast_to(widths, (x.ndim, 2)), (0, 0)]
    return Laned(np.pad(lanes(x), widths, constant_values=constant_values))


def _diff(x: Laned, prepend: float) -> Laned:
    return Laned(np.diff(lanes(x), axis=-2, prepend=prepend))


def _norm(x: Laned, axis: Axes = None) -> Value:
    return np.sqrt((x * x).sum(axis))


def _on_data(routine: Callable[..., Tree]) -> Callable[..., Tree]:
    return lambda *args, **options: jax.tree.map(Laned, routine(*map(wide, args), **options))


def _lapack(name: str) -> Callable[..., Tree]:
    return _on_data(functools.partial(algebra.lapack, name))


def _solve(matrix: Value, rhs: Value) -> Value:
    columns = rhs[:, None] if rhs.ndim == 1 else rhs
    found = _lapack("solve")(matrix, columns[(None,) * (matrix.ndim - columns.ndim)])
    return found[..., 0] if rhs.ndim == 1 else found


RULES: dict[Any, Callable[..., Any]] = {
    **{f: _elementwise(f) for f in (np.clip, np.nan_to_num)},
    np.where: _where,
    **{f: _along(f) for f in (np.cumsum, np.argmax)},
    **{
        getattr(np.linalg, x): _lapack(x)
        for x in ("cholesky", "eigh", "eigvalsh", "inv", "pinv", "svd")
    },
    np.linalg.lstsq: _on_data(functools.partial(algebra.in_turn, HOST.linalg.lstsq)),
    np.linalg.norm: _norm,
    np.linalg.solve: _solve,
    np.sum: _reduction(_total),
    np.max: _reduction(np.maximum.reduce),
    np.min: _reduction(np.minimum.reduce),
    np.any: _reduction(np.logical_or.reduce),
    np.all: _reduction(np.logical_and.reduce),
    np.mean: _mean,
    np.matmul: _matmul,
    np.outer: lambda a, b: a[:, None] * b,
    np.concatenate: _concatenate,
    np.stack: _stack,
    np.append: lambda *parts: _concatenate(list(map(np.ravel, parts))),
    np.select: _select,
    np.diagonal: _diagonal,
    np.diag: _diag,
    np.broadcast_to: _broadcast_to,
    np.pad: _pad,
    np.diff: _diff,
    np.ravel: lambda x: x.reshape(x.size),
    np.zeros_like: lambda x: Laned(np.zeros(lanes(x).shape, x.dtype)),
    np.shape: lambda x: x.shape,
    np.ndim: lambda x: x.ndim,
    np.size: lambda x: x.size,
}
Laned.rules.update(RULES)
