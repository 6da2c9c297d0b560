"""One vocabulary for NumPy and JAX, so that an algorithm is written once and runs in either.

`xp = namespace(z)` has NumPy's functions, and JAX's loops and branches. For concrete NumPy
arrays those are plain Python, and nothing is compiled. Code that uses it must not update an
array in place (`+=`), since NumPy would change the caller's copy too.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

Array: TypeAlias = jax.Array | np.ndarray
Coordinates: TypeAlias = Array  # the solver's unknowns, on the first axis
Mask: TypeAlias = Array | np.bool_ | bool
Count: TypeAlias = Array | int
Scalar: TypeAlias = Array | float  # one number, or one for each lane
# JAX gives these two no type that a checker can use.
Tree: TypeAlias = Any  # arrays in nested tuples, lists, dicts or registered classes
TreeShape: TypeAlias = Any  # that nesting without the arrays: a PyTreeDef

T = TypeVar("T")

UNROLLED = 16  # a sum of up to this many terms is written out, so that it fuses and vectorises
ROUNDING = 16 * np.finfo(float).eps  # the relative error of a sum of many terms
SUFFICIENT = 1e-4  # Armijo's share of the gain that the slope promises
# The decrement g'H⁻¹g is the squared distance to the maximum, in standard errors.
NEAR = 1e-6  # below this the gradient is more precise than a difference of values


class Traced:
    """`jax.numpy`, with the control flow of `jax.lax`."""

    while_loop = staticmethod(lax.while_loop)
    fori_loop = staticmethod(lax.fori_loop)
    cond = staticmethod(lax.cond)
    map = staticmethod(lax.map)
    sigmoid = staticmethod(jax.nn.sigmoid)
    softmax = staticmethod(jax.nn.softmax)

    def __getattr__(self, name: str) -> Any:
        return getattr(jnp, name)

    @staticmethod
    def total(values: jax.Array, axes: Sequence[int] = (0,)) -> jax.Array:
        """A sum over leading axes."""
        if not 0 < math.prod(values.shape[a] for a in axes) <= UNROLLED:
            return jnp.sum(values, axis=tuple(axes), dtype=values.dtype)
        return Traced.fold(lax.add, values, axes)

    @staticmethod
    def fold(join: Callable[..., jax.Array], values: jax.Array, axes: Sequence[int]) -> jax.Array:
        """A reduction, written out."""
        parts = []
        for index in itertools.product(*(range(values.shape[a]) for a in axes)):
            first, last = [0] * values.ndim, list(values.shape)
            for axis, position in zip(axes, index, strict=True):
                first[axis], last[axis] = position, position + 1
            parts.append(lax.slice(values, first, last))
        return lax.squeeze(functools.reduce(join, parts), tuple(axes))

    @staticmethod
    def crossed_out(matrix: jax.Array, index: Count) -> jax.Array:
        """With 0 in one row and the same column, which are its first two axes."""
        here = np.arange(len(matrix))[:, None] == index
        return jnp.where(here[:, None] | here[None], 0.0, matrix)

    @staticmethod
    def pick(values: jax.Array, index: Count, axis: int) -> jax.Array:
        """One position along an axis, which is kept."""
        axis %= values.ndim
        return lax.dynamic_slice_in_dim(values, index, 1, axis, allow_negative_indices=False)


class _LinearAlgebra:
    """`numpy.linalg`, giving NaN where it would raise, as JAX does."""

    def __getattr__(self, name: str) -> Callable[..., Any]:
        routine = getattr(np.linalg, name)

        def call(matrix: np.ndarray, *args: Any, **options: Any) -> Any:
            try:
                # LAPACK may never return from a matrix that is not finite.
                if name == "norm" or np.isfinite(matrix).all():
                    return routine(matrix, *args, **options)
            except np.linalg.LinAlgError:
                pass
            regular = np.broadcast_to(np.eye(*matrix.shape[-2:]), matrix.shape)
            return jax.tree.map(lambda x: x * np.nan, routine(regular, *args, **options))

        setattr(self, name, call)
        return call


class Host:
    """NumPy, with the same control flow in Python."""

    linalg = _LinearAlgebra()

    def __getattr__(self, name: str) -> Any:
        setattr(self, name, getattr(np, name))
        return getattr(np, name)

    @staticmethod
    def while_loop(going: Callable[[T], Mask], step: Callable[[T], T], state: T) -> T:
        # Python's own numbers raise on 1/0 and take ~True for -2.
        state = jax.tree.map(np.asarray, state)
        while going(state):
            state = step(state)
        return state

    @staticmethod
    def fori_loop(
        first: int, last: int, step: Callable[[Any, T], T], state: T, unroll: int = 1
    ) -> T:
        for index in np.arange(first, last):
            state = step(index, state)
        return state

    @staticmethod
    def cond(test: Mask, then: Callable[[], T], otherwise: Callable[[], T]) -> T:
        return then() if test else otherwise()

    @staticmethod
    def map(function: Callable[[Any], T], rows: np.ndarray, batch_size: int | None = None) -> T:
        return stacked([function(row) for row in rows])

    @staticmethod
    def sigmoid(x: np.ndarray) -> np.ndarray:
        return 1 / (1 + np.exp(-x))

    @staticmethod
    def softmax(x: np.ndarray) -> np.ndarray:
        weights = np.exp(x - x.max(axis=-1, keepdims=True))
        return weights / weights.sum(axis=-1, keepdims=True)

    @staticmethod
    def total(values: np.ndarray) -> np.ndarray:
        return values.sum(axis=0)

    @staticmethod
    def crossed_out(matrix: np.ndarray, index: int) -> np.ndarray:
        rest = matrix.copy()
        rest[index] = rest[:, index] = 0.0
        return rest

    @staticmethod
    def pick(values: np.ndarray, index: int, axis: int) -> np.ndarray:
        return values.take([index], axis)


TRACED, HOST = Traced(), Host()
Namespace: TypeAlias = Any  # such as those two, for arrays that may be of any kind


class InLanes:
    """An array of `running.lockstep`, which has a namespace of its own."""

    __slots__ = ()
    xp: ClassVar[Namespace]


def namespace(*arrays: object) -> Namespace:
    """`TRACED` if any of the arrays is JAX's, and `HOST` if all are NumPy's."""
    for array in arrays:
        if isinstance(array, InLanes):
            return array.xp
        if isinstance(array, jax.Array):
            return TRACED
    return HOST


def stacked(trees: Sequence[T], axis: int = 0) -> T:
    """Like trees of NumPy arrays as one, with a new first (0) or last (-1) axis."""
    if len(trees) == 1:
        new = (None, ...) if axis == 0 else (..., None)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[new], trees[0])
    return jax.tree.map(lambda *leaves: np.stack(leaves, axis), *trees)


def flatten(values: Iterable[Any]) -> Array:
    """The arrays of an iterable, end to end, as floats."""
    parts = list(values)
    xp = namespace(*parts)
    return xp.concatenate([xp.ravel(xp.asarray(part, float)) for part in parts] or [np.zeros(0)])


def parted(vector: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    """Consecutive parts of a vector, in these shapes."""
    ends = itertools.pairwise(np.cumsum([0, *map(math.prod, shapes)]))
    return [vector[a:b].reshape(shape) for shape, (a, b) in zip(shapes, ends, strict=True)]


def spread(size: int) -> np.ndarray:
    """A fixed direction with no symmetry that a model is likely to share."""
    return np.cos(1.0 + 2.4 * np.arange(size))


def choose(mask: Mask, new: T, old: T) -> T:
    """`where`, for every array of a tree."""
    if namespace(mask) is HOST and np.size(mask) == 1:
        return new if mask else old
    return jax.tree.map(functools.partial(namespace(mask).where, mask), new, old)
