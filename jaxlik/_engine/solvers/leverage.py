"""The sandwich for few clusters, CR2: each score is corrected for its cluster's leverage.

With H the information and H_g a cluster's part of it, the score is multiplied by (I − H_g H⁻¹)^-½.
For a linear model that is the correction of Bell and McCaffrey (2002), and for a GLM with its
canonical link that of Kauermann and Carroll (2001).
"""

import numpy as np

from jaxlik._engine.arrays import Array, Coordinates
from jaxlik._engine.compiler.derivatives.calculus import Calculus, Linear
from jaxlik._engine.compiler.evaluator import TracedEvaluator
from jaxlik._engine.solvers.covariances import by_cluster, root_of
from jaxlik._engine.solvers.degrees import BellMcCaffrey

_ALONE = 1e-8  # what is left of the information without a cluster that alone has some of it
_MULTIPLE = 1e-16  # the squared share of an entry that a multiple of the score does not explain


def scores(
    count: int, evaluator: TracedEvaluator, z: Coordinates, clusters: Array | None
) -> Linear:
    """Each cluster's score and its derivatives. Without `clusters`, each term is one."""

    def own(z: Coordinates) -> Array:
        found = evaluator.weighted(evaluator.scores(z).jacobian).reshape(-1, z.size)
        return found if clusters is None else by_cluster(found, clusters, count)

    return Calculus(evaluator.calculus.mode).jacobian(own, z)


def _without_dispersion(information: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """A dispersion only scales the other scores, so its cross terms have an expectation of 0."""
    squares = np.maximum(np.sum(scores**2, axis=1), 1e-300)
    factors = np.einsum("rgi,rgik->rik", scores, information) / squares[..., None]
    left = np.sum((information - scores[..., None] * factors[:, None]) ** 2, axis=1)
    scaled = left < _MULTIPLE * np.sum(information**2, axis=1)
    # A score that only one or two clusters have can be such a multiple by chance.
    felt = scores**2 > _ALONE * np.abs(information.diagonal(0, 2, 3)).sum(axis=1, keepdims=True)
    scaled &= np.any(scaled & (felt.sum(axis=1) > 2)[..., None], axis=1, keepdims=True)
    return np.where((scaled | scaled.mT)[:, None], 0.0, information)


def corrected(
    found: Linear, inverse: np.ndarray, jacobian: np.ndarray, apart: np.ndarray
) -> tuple[np.ndarray, BellMcCaffrey]:
    """For a batch: the covariance of the coordinates, and what its df are made from.

    The coordinates that are `apart` count as known in the others' leverages, as a GEE's working
    correlation does. With few clusters, their cross terms are mostly noise.
    """
    root = np.asarray(root_of(np.nan_to_num(inverse))[0])
    free = inverse.diagonal(0, 1, 2)[:, None] > 0
    own = np.where(free, found.values, 0.0)
    information = np.where(free[..., None] & free[:, :, None], -found.jacobian, 0.0)
    shares = root.mT[:, None] @ _without_dispersion(information, own) @ root[:, None]
    rows = root[:, apart] / np.maximum(
        np.linalg.norm(root[:, apart], axis=2, keepdims=True), 1e-300
    )
    theirs = (np.linalg.pinv(rows) @ rows)[:, None]
    others = np.eye(len(apart)) - theirs
    shares = theirs @ shares @ theirs + others @ shares @ others
    finite = np.isfinite(shares.sum(axis=(1, 2, 3)))[:, None, None]
    values, vectors = np.linalg.eigh(np.where(finite[..., None], shares, 0.0))
    # A cluster's observed information need not be definite, so each eigenvalue counts by its size.
    left = np.abs(1 - values)
    factors = np.where(left > _ALONE, left, np.inf) ** -0.5
    corrections = vectors * factors[..., None, :] @ vectors.mT
    leverages = vectors * np.abs(values)[..., None, :] @ vectors.mT
    moves = np.einsum("rgij,rgj->rgi", corrections, own @ root) @ root.mT
    covariance = np.where(finite, moves.mT @ moves, np.nan)
    return covariance, BellMcCaffrey(jacobian, root, leverages, corrections)
