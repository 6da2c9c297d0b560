"""The kinds of parameter, and their maps to the solver's coordinates."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from jaxlik._checks import whole_number
from jaxlik._engine.arrays import Array, Coordinates, Mask, Scalar, namespace

_SIMPLEX_ROUNDING = 1e-8  # a sum this near to 1 is 1, and a vanishing share this small is 0
_MOST_NODES = 1000


def _numbers(value: ArrayLike, what: str) -> np.ndarray:
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{what} must be a number or an array of numbers: got {value!r}"
        ) from error
    array.flags.writeable = False
    return array


class Parameter:
    """A start and a domain. The solver works on `_size` unrestricted or boxed coordinates."""

    _open: ClassVar[bool] = True
    _by_element: ClassVar[bool] = True  # each element has a coordinate of its own
    _domain: ClassVar[str]

    def __init__(self, start: ArrayLike) -> None:
        what = f"the start of {type(self).__name__}"
        self.start = _numbers(start, what)
        self._check(self.start, what)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.start.tolist()!r})"

    @property
    def _size(self) -> int:
        return self.start.size

    def _check(self, value: np.ndarray, what: str, *, edge: bool = False) -> None:
        """Raise unless `value` is in the domain, or with `edge` in its closure."""
        inside = np.isfinite(value) & self._contains(value, edge)
        if not inside.all():
            raise ValueError(f"{what} must be {self._domain}: got {value[~inside].flat[0]}")

    def _contains(self, value: np.ndarray, edge: bool) -> Mask:
        raise NotImplementedError

    def _forward(self, z: Coordinates) -> Array:
        """The value, from coordinates on the last axis; any leading axes are kept."""
        raise NotImplementedError

    def _inverse(self, value: Array) -> Array:
        """Coordinates, with any leading axes of `value` kept and the parameter's own unchanged."""
        raise NotImplementedError

    def _bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return np.full(self._size, -np.inf), np.full(self._size, np.inf)

    def _mirrored(self) -> np.ndarray:
        """The coordinates whose sign makes no difference, so that 0 is an end of the domain."""
        return np.zeros(self._size, bool)

    def _coordinate_labels(self, labels: np.ndarray) -> np.ndarray:
        """From those of the elements, in the parameter's shape."""
        return labels.ravel()

    def _degenerate(self, z: np.ndarray, name: str, labels: Sequence[str]) -> list[str]:
        """Sentences about an end of the domain that no one element shows."""
        return []

    def _range(self) -> tuple[Scalar, Scalar]:
        """The ends of the domain on the declared scale."""
        return 0.0, 1.0

    def _limit(self, z: Coordinates, heading: Array) -> Array:
        """The value when coordinates run off to infinity along `heading`."""
        return self._forward(namespace(z).where(heading == 0, z, heading * np.inf))


class Real(Parameter):
    """A real parameter, optionally between closed bounds that the estimate may reach.

    >>> slope = Real(0.0)
    >>> variances = Real([1.0, 1.0], lower=0)
    """

    _open = False
    _domain = "finite and within its bounds"

    def __init__(
        self, start: ArrayLike, *, lower: ArrayLike | None = None, upper: ArrayLike | None = None
    ) -> None:
        shape = _numbers(start, "the start of Real").shape
        ends = []
        for name, given, default in (("lower", lower, -np.inf), ("upper", upper, np.inf)):
            end = _numbers(default if given is None else given, name)
            if end.shape not in ((), shape):
                raise ValueError(f"{name} has shape {end.shape}, but the start has shape {shape}")
            ends.append(np.broadcast_to(end, shape))
        self.lower, self.upper = ends
        if not np.all(self.lower < self.upper):
            raise ValueError(
                f"lower must be below upper: got {self.lower} and {self.upper}. "
                "To hold a parameter at one value, pass fixed= to the fit."
            )
        super().__init__(start)

    def __repr__(self) -> str:
        ends = (("lower", self.lower), ("upper", self.upper))
        given = "".join(f", {name}={end.tolist()}" for name, end in ends if np.isfinite(end).any())
        return f"Real({self.start.tolist()!r}{given})"

    def _contains(self, value: np.ndarray, edge: bool) -> Mask:
        return (self.lower <= value) & (value <= self.upper)

    def _forward(self, z: Coordinates) -> Array:
        return z.reshape(z.shape[:-1] + self.start.shape)

    def _inverse(self, value: Array) -> Array:
        return value

    def _bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return self.lower.ravel(), self.upper.ravel()

    def _range(self) -> tuple[Scalar, Scalar]:
        return self.lower, self.upper


class Positive(Parameter):
    """A parameter above 0, searched on the log scale."""

    _domain = "finite and above 0"

    def _contains(self, value: np.ndarray, edge: bool) -> Mask:
        return value >= 0 if edge else value > 0

    def _forward(self, z: Coordinates) -> Array:
        return namespace(z).exp(z).reshape(z.shape[:-1] + self.start.shape)

    def _inverse(self, value: Array) -> Array:
        return namespace(value).log(value)

    def _range(self) -> tuple[Scalar, Scalar]:
        return 0.0, np.inf


class Probability(Parameter):
    """A parameter strictly between 0 and 1, searched on the logit scale."""

    _domain = "between 0 and 1"

    def _contains(self, value: np.ndarray, edge: bool) -> Mask:
        return (value >= 0) & (value <= 1) if edge else (value > 0) & (value < 1)

    def _forward(self, z: Coordinates) -> Array:
        return namespace(z).sigmoid(z).reshape(z.shape[:-1] + self.start.shape)

    def _inverse(self, value: Array) -> Array:
        xp = namespace(value)
        return xp.log(value) - xp.log1p(-value)


class Simplex(Parameter):
    """Positive probabilities that sum to 1 along the last axis."""

    _by_element = False
    _domain = "at least two positive probabilities that sum to 1"

    @property
    def _size(self) -> int:
        return self.start[..., 1:].size

    def _contains(self, value: np.ndarray, edge: bool) -> Mask:
        if value.ndim == 0 or value.shape[-1] < 2:
            return False
        sums = np.abs(value.sum(-1, keepdims=True) - 1) < _SIMPLEX_ROUNDING
        return sums & (value >= 0 if edge else value > 0)

    def _forward(self, z: Coordinates) -> Array:
        xp, ratios = namespace(z), z.reshape(z.shape[:-1] + self.start[..., 1:].shape)
        return xp.softmax(xp.concatenate([xp.zeros_like(ratios[..., :1]), ratios], axis=-1))

    def _inverse(self, value: Array) -> Array:
        xp = namespace(value)
        return xp.log(value[..., 1:]) - xp.log(value[..., :1])

    def _coordinate_labels(self, labels: np.ndarray) -> np.ndarray:
        return labels[..., 1:].ravel()

    def _limit(self, z: Coordinates, heading: Array) -> Array:
        xp, value = namespace(z), self._forward(z)
        value = xp.where(xp.any(heading != 0) & (value < _SIMPLEX_ROUNDING), 0.0, value)
        return value / value.sum(-1, keepdims=True)


class Latent(Parameter):
    """An array that is integrated out, by the Laplace approximation.

    `loglik` then returns the joint log density of the data and these variables, and the search for
    their mode begins at `start`. With `nodes` above 1 the integral is by adaptive quadrature, with
    so many nodes in each dimension; that needs independent blocks of at most three variables.

    >>> effects = Latent(np.zeros((18, 2)))
    """

    _domain = "finite"

    def __init__(self, start: ArrayLike, *, nodes: int = 1) -> None:
        super().__init__(start)
        self.nodes = whole_number(nodes, "nodes", 1, _MOST_NODES)
        if not self.start.size:
            raise ValueError("the start of Latent is empty")

    def __repr__(self) -> str:
        return f"Latent(shape={self.start.shape}{f', nodes={self.nodes}' * (self.nodes > 1)})"

    def _contains(self, value: np.ndarray, edge: bool) -> Mask:
        return True
