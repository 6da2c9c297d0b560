"""The distribution of Z among trials still running, by recursive quadrature."""

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, roots_legendre

legendre = functools.cache(roots_legendre)


class Survivors(NamedTuple):
    """Values of Z at information `v`, and their masses on the last axis. Other axes are trials."""

    points: np.ndarray
    masses: np.ndarray
    v: np.ndarray
    effect: float = 0.0

    @classmethod
    def at_start(cls, effect: float) -> "Survivors":
        return cls(np.zeros(1), np.ones(1), np.zeros(()), effect)

    def _step(self, v: Any) -> tuple[np.ndarray, np.ndarray]:
        increment = np.asarray(v - self.v)[..., None]
        return self.points + self.effect * increment, np.sqrt(increment)

    def above(self, v: Any, limit: Any) -> Any:
        """The chance of still running and being at or above `limit` at the next look."""
        mean, sd = self._step(v)
        return np.sum(self.masses * ndtr((mean - np.asarray(limit)[..., None]) / sd), axis=-1)

    def after(self, v: Any, lower: Any, upper: Any, nodes: int) -> "Survivors":
        """Those that stay between the limits at the next look."""
        reach = 8 * np.sqrt(v)
        low = np.clip(lower, self.effect * v - reach, self.effect * v + reach)
        high = np.clip(upper, low, self.effect * v + reach)
        roots, weights = legendre(nodes)
        half = np.asarray((high - low) / 2)[..., None]
        points = np.asarray(low)[..., None] + half * (roots + 1)
        mean, sd = self._step(v)
        kernel = np.exp(-0.5 * ((points[..., None] - mean[..., None, :]) / sd[..., None]) ** 2)
        density = (kernel @ self.masses[..., None])[..., 0] / (sd * np.sqrt(2 * np.pi))
        return Survivors(points, density * weights * half, np.asarray(v), self.effect)


def node_count(step: float) -> int:
    """Enough nodes to resolve a step that is this fraction of the information."""
    return int(np.clip(32 * np.ceil(step**-0.5), 96, 3200))


def upper_exits(effect: float, v: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The chance that the first exit is an upper one, for each look of one design."""
    survivors, exits, nodes = (
        Survivors.at_start(effect),
        [],
        node_count(np.diff(v, prepend=0.0).min() / v[-1]),
    )
    for k in range(len(v)):
        if k:
            survivors = survivors.after(v[k - 1], lower[k - 1], upper[k - 1], nodes)
        exits.append(survivors.above(v[k], upper[k]))
    return np.array(exits)
