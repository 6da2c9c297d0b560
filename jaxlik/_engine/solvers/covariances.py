"""Covariances other than the inverse observed information, on the same free directions."""

import jax
import numpy as np

from jaxlik._engine.arrays import HOST, Array, Coordinates, namespace
from jaxlik._engine.compiler.evaluator import Evaluator
from jaxlik._engine.solvers.outcome import Outcome, delta_method, standard_errors

_NO_VARIANCE = 1e-13  # an eigenvalue of a correlation matrix, along a direction that is constrained


def _expected(evaluator: Evaluator, z: Coordinates, inverse: Array) -> Array:
    xp = namespace(z)
    scale = xp.sqrt(xp.diag(inverse))
    free = (scale > 0)[:, None] & (scale > 0)
    values, vectors = xp.linalg.eigh(xp.where(free, inverse / scale / scale[:, None], 0.0))
    kept = values > _NO_VARIANCE
    root = scale[:, None] * vectors * xp.sqrt(xp.where(kept, values, 0.0))
    information = xp.where(free, evaluator.expected_information(z), 0.0)
    return root @ xp.linalg.solve(root.T @ information @ root + xp.diag(~kept * 1.0), root.T)


def _by_cluster(scores: Array, clusters: Array, count: int) -> Array:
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
        scores = weighted = _by_cluster(weighted, clusters, count)
    return inverse @ (scores.T @ weighted) @ inverse


def other(
    kind: str, count: int, evaluator: Evaluator, outcome: Outcome, codes: Array | None
) -> tuple[Array, Array]:
    if kind == "expected":
        inverse = _expected(evaluator, outcome.z, outcome.inverse)
    else:
        inverse = _sandwich(evaluator, outcome.z, outcome.inverse, codes, count)
    xp, variance = namespace(inverse), delta_method(evaluator, outcome.z, inverse).variance
    se = standard_errors(variance, outcome.flag, outcome.status)
    return inverse, xp.where(outcome.se == 0, 0.0, xp.where(variance > 0, se, np.nan))
