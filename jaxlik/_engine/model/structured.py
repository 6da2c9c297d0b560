"""Parameters whose elements restrict one another: increasing values, and a covariance matrix."""

from collections.abc import Sequence

import numpy as np

from jaxlik._engine.arrays import Array, Coordinates, Mask, Scalar, namespace
from jaxlik._engine.model.parameters import Parameter

_ROUNDING = 1e-10  # of a correlation matrix's symmetry and of its eigenvalues
_CANCELLED = 1e-3  # of the moves of two coordinates, what is left if they are equal
_HUGE = 1e100  # stands in for infinity in a product, where 0 × inf would be NaN


class Ordered(Parameter):
    """Values that increase along the last axis, such as the cut points of an ordinal model.

    Neighbours may meet at the estimate, which is then a `BOUNDARY`.

    >>> cuts = Ordered([-1.0, 0.0, 1.0])
    """

    _open, _by_element = False, False
    _domain = "a vector of finite, increasing values"

    def _contains(self, value: np.ndarray, edge: bool) -> Mask:
        if value.ndim == 0:
            return False
        with np.errstate(invalid="ignore"):
            gaps = np.diff(value, prepend=-np.inf)
        return gaps >= 0 if edge else gaps > 0

    def _forward(self, z: Coordinates) -> Array:
        """The coordinates are the first value and the gaps."""
        return namespace(z).cumsum(z.reshape(z.shape[:-1] + self.start.shape), axis=-1)

    def _inverse(self, value: Array) -> Array:
        return namespace(value).diff(value, prepend=0.0)

    def _bounds(self) -> tuple[np.ndarray, np.ndarray]:
        lower = np.zeros(self.start.shape)
        lower[..., 0] = -np.inf
        return lower.ravel(), np.full(self._size, np.inf)

    def _range(self) -> tuple[Scalar, Scalar]:
        return -np.inf, np.inf

    def _limit(self, z: Coordinates, heading: Array) -> Array:
        """A gap that grows may just make up for the fall of the values before it."""
        xp = namespace(z)
        net, gross = self._forward(heading), self._forward(xp.abs(heading))
        return xp.where(xp.abs(net) > _CANCELLED * gross, xp.sign(net) * np.inf, self._forward(z))

    def _degenerate(self, z: np.ndarray, name: str, labels: Sequence[str]) -> list[str]:
        met = np.flatnonzero(z == self._bounds()[0]).tolist()
        return [f"{labels[i - 1]} and {labels[i]} meet." for i in met]


class Covariance(Parameter):
    """A covariance matrix, or a stack of them. It counts as k(k + 1)/2 parameters.

    The estimate may be singular, which is then a `BOUNDARY`.

    >>> sigma = Covariance(np.eye(2))
    """

    _open, _by_element = False, False
    _domain = "a symmetric, positive-definite matrix"

    @property
    def _triangle(self) -> np.ndarray:
        """The coordinates are the Cholesky factor, which is at these places of a flat matrix."""
        return np.flatnonzero(np.tri(self.start.shape[-1]))

    @property
    def _size(self) -> int:
        return self.start[..., 0, 0].size * len(self._triangle)

    def _check(self, value: np.ndarray, what: str, *, edge: bool = False) -> None:
        if not self._contains(value, edge):
            raise ValueError(f"{what} must be {self._domain}: got {np.array2string(value)}")

    def _contains(self, value: np.ndarray, edge: bool) -> Mask:
        if value.ndim < 2 or not 0 < value.shape[-1] == value.shape[-2]:
            return False
        sds = np.sqrt(np.abs(np.diagonal(value, axis1=-2, axis2=-1)))
        sds = np.where(sds > 0, sds, 1.0)
        with np.errstate(invalid="ignore"):
            scaled = value / sds[..., None] / sds[..., None, :]
        if not (np.abs(scaled - scaled.mT) <= _ROUNDING).all():
            return False
        return bool(np.linalg.eigvalsh(scaled).min() > (-_ROUNDING if edge else _ROUNDING))

    def _forward(self, z: Coordinates) -> Array:
        xp, size = namespace(z), self.start.shape[-1]
        z = z.reshape(*z.shape[:-1], *self.start.shape[:-2], len(self._triangle))
        rows = [z[..., i * (i + 1) // 2 :][..., : i + 1] for i in range(size)]
        padding = [(0, 0)] * (z.ndim - 1)
        factor = xp.stack([xp.pad(r, [*padding, (0, size - r.shape[-1])]) for r in rows], -2)
        return xp.sum(factor[..., :, None, :] * factor[..., None, :, :], axis=-1)

    def _inverse(self, value: Array) -> Array:
        factor = namespace(value).linalg.cholesky(value)
        return factor.reshape(*value.shape[:-2], -1)[..., self._triangle]

    def _of_coordinates(self, matrix: np.ndarray) -> np.ndarray:
        flat = np.broadcast_to(matrix, self.start.shape).reshape(*self.start.shape[:-2], -1)
        return flat[..., self._triangle].ravel()

    def _bounds(self) -> tuple[np.ndarray, np.ndarray]:
        # Only the last column's sign is given a bound. On any other, a search could be stopped at
        # 0 although changing the sign of the rest of the column would lead higher.
        lower = np.full(self.start.shape[-2:], -np.inf)
        lower[-1, -1] = 0.0
        return self._of_coordinates(lower), np.full(self._size, np.inf)

    def _mirrored(self) -> np.ndarray:
        return self._of_coordinates(np.eye(self.start.shape[-1], dtype=bool))

    def _range(self) -> tuple[Scalar, Scalar]:
        return np.where(np.eye(self.start.shape[-1]), 0.0, -np.inf), np.inf

    def _limit(self, z: Coordinates, heading: Array) -> Array:
        xp = namespace(z)
        far = self._forward(xp.where(heading == 0, z, xp.sign(heading) * _HUGE))
        return xp.where(xp.abs(far) > _HUGE**0.5, xp.sign(far) * np.inf, self._forward(z))

    def _coordinate_labels(self, labels: np.ndarray) -> np.ndarray:
        return self._of_coordinates(labels)

    def _degenerate(self, z: np.ndarray, name: str, labels: Sequence[str]) -> list[str]:
        return [f"{name} is singular."] if np.any(z[self._mirrored()] == 0) else []
