"""Covariances other than the inverse observed information, on the same free directions."""

import jax
import numpy as np

from jaxlik._engine.arrays import HOST, Array, Coordinates, namespace
from jaxlik._engine.compiler.evaluator import Evaluator
from jaxlik._engine.solvers.outcome import Outcome, delta_method, standard_errors

_NO_VARIANCE = 1e-13  # an eigenvalue of a correlation matrix, along a direction that is constrained


@np.errstate(all="ignore")
def root_of(covariance: Array) -> tuple[Array, Array]:
    """R with RR' the covariance, or each of a stack; and which of its columns are not 0."""
    xp = namespace(covariance)
    scale = xp.sqrt(xp.diagonal(covariance, axis1=-2, axis2=-1))[..., None]
    free = (scale > 0) & (scale.mT > 0)
    values, vectors = xp.linalg.eigh(xp.where(free, covariance / scale / scale.mT, 0.0))
    kept = values > _NO_VARIANCE
    return scale * vectors * xp.sqrt(xp.where(kept, values, 0.0))[..., None, :], kept


def _expected(evaluator: Evaluator, z: Coordinates, inverse: Array) -> Array:
    xp, (root, kept) = namespace(z), root_of(inverse)
    free = xp.diag(inverse) > 0
    information = xp.where(free[:, None] & free, evaluator.expected_information(z), 0.0)
    return root @ xp.linalg.solve(root.T @ information @ root + xp.diag(~kept * 1.0), root.T)


def by_cluster(scores: Array, clusters: Array, count: int) -> Array:
    if namespace(scores) is HOST:
        return np.column_stack([np.bincount(clusters, column, count) for column in scores.T])
    return jax.ops.segment_sum(scores, clusters, count)


def _sandwich(
    evaluator: Evaluator, z: Coordinates, inverse: Array, clusters: Array | None, count: int
) -> Array:
    xp, scores = namespace(z), evaluator.scores(z).jacobian
    weighted, free = evaluator.weighted(scores), xp.diag(inverse) > 0
    scores, weighted = (xp.where(free, s, 0.0).reshape(-1, z.size) for s in (scores, weighted))
    if clusters is None:
        scores = xp.where(weighted == 0, 0.0, scores)
    else:
        scores = weighted = by_cluster(weighted, clusters, count)
    return inverse @ (scores.T @ weighted) @ inverse


def other(
    kind: str, count: int, evaluator: Evaluator, outcome: Outcome, codes: Array | None
) -> tuple[Array, Array]:
    if kind == "expected":
        inverse = _expected(evaluator, outcome.z, outcome.inverse)
    else:
        inverse = _sandwich(evaluator, outcome.z, outcome.inverse, codes, count)
    return inverse, errors(delta_method(evaluator, outcome.z, inverse).variance, outcome)


def errors(variance: Array, outcome: Outcome) -> Array:
    """In place of the outcome's own SEs. Any replicate axis comes first."""
    xp, status = namespace(variance), outcome.status[..., None]
    se = standard_errors(variance, outcome.flag, status)
    return xp.where(outcome.se == 0, 0.0, xp.where(variance > 0, se, np.nan))
