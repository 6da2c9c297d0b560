"""An array with a value in each lane, and the lanes that are at work."""

import contextlib
import contextvars
import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NoReturn, TypeAlias

import numpy as np

from jaxlik._engine.arrays import Array, InLanes
from jaxlik._engine.compiler.interpreter.algebra import lanes_first, lanes_last

Value: TypeAlias = Any  # a `Laned`, or a NumPy array or a number that all lanes share


class Scope:
    """Some lanes of `parent` by position, perhaps repeated. With no parent, rows of a batch."""

    def __init__(self, parent: "Scope | None", lanes: np.ndarray) -> None:
        self.parent, self.size = parent, len(lanes)
        self._among = {parent: lanes}

    def among(self, outer: "Scope | None") -> np.ndarray:
        """Where its lanes are among those of an enclosing scope, or in the batch."""
        if outer is self:
            return np.arange(self.size)
        if outer not in self._among:
            assert self.parent is not None, "an array has escaped from a loop or a branch"
            self._among[outer] = self.parent.among(outer)[self._among[self.parent]]
        return self._among[outer]

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        token = _SCOPE.set(self)
        try:
            yield
        finally:
            _SCOPE.reset(token)


_SCOPE = contextvars.ContextVar[Scope]("scope")
scope = _SCOPE.get


def lanes(value: Value) -> Any:
    """With a last axis of the lanes at work, or of length 1. A bare number stays one."""
    if type(value) is not Laned:
        return value[..., None] if type(value) is np.ndarray else value
    now = scope()
    if value.scope is now:
        return value.data
    if value.narrowed[0] is not now:
        value.narrowed = now, value.data.take(now.among(value.scope), -1)
    return value.narrowed[1]


def wide(value: Value) -> np.ndarray:
    """With a last axis of the lanes at work."""
    if type(value) is Laned:
        return lanes(value)
    return np.broadcast_to(np.asarray(value)[..., None], (*np.shape(value), scope().size))


def by_lane(value: Value) -> np.ndarray:
    """With the lanes first."""
    return lanes_first(wide(value))


def from_rows(rows: np.ndarray) -> "Laned":
    """From an array with a row for each lane at work."""
    return Laned(lanes_last(rows))


def _binary(function: Callable[..., np.ndarray]) -> tuple[Any, Any]:
    return (
        lambda self, other: Laned(function(lanes(self), lanes(other))),
        lambda self, other: Laned(function(lanes(other), lanes(self))),
    )


def _method(function: Any) -> Any:
    return lambda *args, **options: Laned.rules[function](*args, **options)


class Laned(InLanes):
    """`data` has the lanes last, so that NumPy's inner loop is long and its broadcasting holds."""

    __slots__ = ("data", "narrowed", "scope")
    rules: ClassVar[dict[Callable[..., Any], Callable[..., Any]]] = {}  # for NumPy's functions

    def __init__(self, data: np.ndarray) -> None:
        self.data, self.scope = data, scope()
        self.narrowed: tuple[Scope | None, np.ndarray] = None, data

    shape = property(lambda self: self.data.shape[:-1])
    ndim = property(lambda self: self.data.ndim - 1)
    size = property(lambda self: math.prod(self.data.shape[:-1]))
    dtype = property(lambda self: self.data.dtype)
    T = property(lambda self: Laned(lanes(self).transpose(*range(self.ndim)[::-1], -1)))
    mT = property(lambda self: Laned(lanes(self).swapaxes(-2, -3)))

    __add__, __radd__ = _binary(np.add)
    __sub__, __rsub__ = _binary(np.subtract)
    __mul__, __rmul__ = _binary(np.multiply)
    __truediv__, __rtruediv__ = _binary(np.true_divide)
    __floordiv__, __rfloordiv__ = _binary(np.floor_divide)
    __mod__, __rmod__ = _binary(np.mod)
    __pow__, __rpow__ = _binary(pow)
    __and__, __rand__ = _binary(np.bitwise_and)
    __or__, __ror__ = _binary(np.bitwise_or)
    __lt__, __gt__ = _binary(np.less)
    __le__, __ge__ = _binary(np.less_equal)
    __eq__, __ne__ = _binary(np.equal)[0], _binary(np.not_equal)[0]
    __matmul__, ravel, cumsum = map(_method, (np.matmul, np.ravel, np.cumsum))
    sum, mean, max, min, any, all = map(_method, (np.sum, np.mean, np.max, np.min, np.any, np.all))

    def __neg__(self) -> "Laned":
        return Laned(-lanes(self))

    def __invert__(self) -> "Laned":
        return Laned(~lanes(self))

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator["Laned"]:
        return map(Laned, lanes(self)[: len(self)])

    def __bool__(self, *_: object, **options: object) -> NoReturn:
        raise TypeError("an array with a value in each lane has no one value")

    __array__ = __bool__

    def astype(self, dtype: Any) -> "Laned":
        return Laned(lanes(self).astype(dtype, copy=False))

    def reshape(self, *shape: Any) -> "Laned":
        data = lanes(self)
        own = shape[0] if len(shape) == 1 and isinstance(shape[0], tuple) else shape
        return Laned(data.reshape(*own, data.shape[-1]))

    def __getitem__(self, index: Any) -> "Laned":
        data = lanes(self)
        if type(index) is Laned:
            each = lanes(index).reshape((1,) * (data.ndim - 1) + (-1,))
            return Laned(np.take_along_axis(data, each, 0)[0])
        return Laned(data[(*index, slice(None)) if isinstance(index, tuple) else (index, ...)])

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Value) -> "Laned":
        if ufunc is np.matmul:
            return self.rules[ufunc](*operands)
        return Laned(ufunc(*map(lanes, operands))) if method == "__call__" else NotImplemented

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return self.rules[function](*args, **options) if function in self.rules else NotImplemented


def of_batch(array: Array) -> Value:
    """The lanes at work, of an array with a row for each replicate."""
    return from_rows(np.asarray(array)[scope().among(None)])
