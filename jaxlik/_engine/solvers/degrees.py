"""The t and F distributions of Wald statistics, where a variance is estimated from few clusters.

Every array has a replicate axis first. A contrast is a gradient in the solver's coordinates.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np


def _orthonormal(contrasts: np.ndarray, covariance: np.ndarray, rank: np.ndarray) -> np.ndarray:
    """Uncorrelated contrasts that test the same. Those beyond the `rank` are 0."""
    own = np.nan_to_num(contrasts @ covariance @ contrasts.mT)
    values, vectors = np.linalg.eigh(own)
    kept = np.arange(own.shape[1], 0, -1) <= rank[:, None]
    scales = np.where(kept, np.abs(values), np.inf) ** -0.5
    return scales[..., None] * (vectors.mT @ contrasts)


class Satterthwaite(NamedTuple):
    """From how the covariance of the fixed effects changes with the other parameters."""

    jacobian: np.ndarray  # of the reported numbers
    covariance: np.ndarray
    slopes: np.ndarray  # its derivatives, with the coordinate last

    @np.errstate(divide="ignore", invalid="ignore")
    def each(self, contrasts: np.ndarray) -> np.ndarray:
        """The df of each."""
        variance = np.einsum(
            "rmi,rij,rmj->rm", contrasts, self.covariance, contrasts, optimize=True
        )
        slope = np.einsum("rmi,rijk,rmj->rmk", contrasts, self.slopes, contrasts, optimize=True)
        return 2 * variance**2 / np.abs(np.sum(slope @ self.covariance * slope, axis=2))

    @np.errstate(divide="ignore", invalid="ignore")
    def joint(self, contrasts: np.ndarray, count: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What turns chi-squared on `count` df into F, and the denominator's df.

        That is from the mean of the statistic (Fai and Cornelius, 1996).
        """
        own = _orthonormal(contrasts, self.covariance, count)
        df = np.where(own.any(axis=2), self.each(own), np.inf)
        matched = 2 + count / np.sum(1 / (df - 2), axis=1)
        return 1 / count, np.where(
            count == 1, df.min(axis=1), np.where((df <= 2).any(axis=1), 2, matched)
        )


class BellMcCaffrey(NamedTuple):
    """From the moments that the corrected sandwich would have if the model were right."""

    jacobian: np.ndarray
    root: np.ndarray  # of the model's own covariance, in which basis each cluster has the next two
    leverages: np.ndarray
    corrections: np.ndarray

    def _parts(self, contrasts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By contrast and cluster: the weights of its corrected score, and those times leverage."""
        weights = np.einsum("rgij,rmj->rmgi", self.corrections, contrasts @ self.root)
        return weights, np.einsum("rgij,rmgj->rmgi", self.leverages, weights)

    @np.errstate(divide="ignore", invalid="ignore")
    def each(self, contrasts: np.ndarray) -> np.ndarray:
        """Bell and McCaffrey (2002)."""
        weights, pulls = self._parts(contrasts)
        own, shared = np.sum(weights * pulls, axis=3), np.sum(pulls**2, axis=3)
        spread = np.sum(own * (own - 2 * shared), axis=2) + np.sum((pulls.mT @ pulls) ** 2, (2, 3))
        return np.sum(own - shared, axis=2) ** 2 / spread

    @np.errstate(divide="ignore", invalid="ignore")
    def joint(self, contrasts: np.ndarray, count: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `Satterthwaite.joint`, by Hotelling's T² (Pustejovsky and Tipton, 2018)."""
        kept = self.leverages - self.leverages @ self.leverages
        mean = np.sum(self.corrections @ kept @ self.corrections, axis=1)
        weights, pulls = self._parts(
            _orthonormal(contrasts, self.root @ mean @ self.root.mT, count)
        )
        own, shared = (np.einsum("rsgi,rtgi->rstg", x, pulls) for x in (weights, pulls))
        across = np.einsum("rsgi,rtgj->rstij", pulls, pulls)
        traces = [np.einsum("rssg->rg", x) for x in (own, shared)]
        spread = (
            np.sum(own * (own - 2 * shared), axis=(1, 2, 3))
            + np.sum(traces[0] * (traces[0] - 2 * traces[1]), axis=1)
            + np.einsum("rstij,rtsij->r", across, across)
            + np.sum(across**2, axis=(1, 2, 3, 4))
        )
        size = count * (count + 1) / spread
        df = np.where(size > count - 1, size - count + 1, np.nan)
        return df / (size * count), df


Degrees: TypeAlias = Satterthwaite | BellMcCaffrey


def taken(degrees: Degrees | None, rows: Any) -> Degrees | None:
    """Of some replicates. One replicate keeps its axis."""
    if degrees is None:
        return None
    chosen = np.atleast_1d(np.arange(len(degrees.jacobian))[rows])
    return type(degrees)(*(x[chosen] for x in degrees))


def write(whole: Degrees, rows: np.ndarray, part: Degrees) -> None:
    """Replace some replicates. Clusters that they lack have no leverage."""
    for target, values in zip(whole, part, strict=True):
        target[rows] = 0.0
        target[np.ix_(rows, *map(np.arange, values.shape[1:]))] = values


def gathered(parts: list[tuple[np.ndarray, Degrees]], size: int) -> Degrees:
    """From each part's rows in a batch of this `size`."""
    fields = zip(*(part for _, part in parts), strict=True)
    shapes = (np.max([x.shape[1:] for x in field], axis=0) for field in fields)
    whole = type(parts[0][1])(*(np.zeros((size, *shape)) for shape in shapes))
    for rows, part in parts:
        write(whole, rows, part)
    return whole
