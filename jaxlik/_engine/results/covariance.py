"""Covariances other than the inverse observed information, on the same free directions."""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlik._engine.arrays import HOST, Array, Coordinates, namespace
from jaxlik._engine.compiler.evaluator import Evaluator
from jaxlik._engine.compiler.problem import Problem
from jaxlik._engine.model.cases import Case
from jaxlik._engine.running.stages import runner_for
from jaxlik._engine.solvers.outcome import Outcome, delta_method, standard_errors
from jaxlik._engine.solvers.table.fitting import Table
from jaxlik._voice import advice

_KINDS, _TABLE_KINDS = ("observed", "expected", "sandwich", "cluster"), ("expected", "observed")
_NO_VARIANCE = 1e-13  # an eigenvalue of a correlation matrix, along a direction that is constrained


class Codes(NamedTuple):
    """In place of labels that all replicates share: a row of `cluster_codes` for each."""

    rows: np.ndarray


def of_reported(evaluator: Evaluator, z: Coordinates, inverse: Array) -> Array:
    """The covariance of the reported numbers, from that of the coordinates."""
    if evaluator.problem.table:
        jacobian = np.eye(evaluator.parameter_count)[:, Table(evaluator).kept]
    else:
        xp = namespace(z)
        jacobian = xp.where(xp.diag(inverse) > 0, evaluator.report(z).jacobian, 0.0)
    return jacobian @ inverse @ jacobian.T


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


def cluster_codes(problem: Problem, clusters: Any) -> np.ndarray:
    """Cluster labels as 0, 1, …, one for each term of the log-likelihood."""
    problem.needs_terms("clusters=")
    labels, shape = np.asarray(clusters), problem.term_shape
    if not labels.ndim or labels.shape != shape[: labels.ndim]:
        raise ValueError(f"clusters has shape {labels.shape}, but the terms have shape {shape}")
    missing = [i for i, label in enumerate(labels.flat) if str(label) in ("nan", "None", "<NA>")]
    if missing and labels.dtype.kind not in "US":
        raise ValueError(f"clusters[{missing[0]}] is missing")
    codes = np.unique(
        labels.astype(str) if labels.dtype == object else labels, return_inverse=True
    )[1]
    if codes.max() < 1:
        raise ValueError("clusters must name at least two clusters")
    return np.repeat(codes.ravel(), math.prod(shape[labels.ndim :]))


def check(problem: Problem, kind: str, clusters: Any) -> None:
    """Raise before any fitting if the covariance asked for cannot be had."""
    model, kinds = problem.model, _TABLE_KINDS if problem.table else _KINDS
    if kind not in kinds:
        raise ValueError(f"covariance must be one of {', '.join(kinds)}: got {kind!r}")
    if (kind == "cluster") != (clusters is not None):
        raise ValueError("covariance='cluster' and clusters= go together")
    if kind == "expected" and problem.table and problem.table.incomplete:
        raise ValueError(
            "with missing responses only {} is valid".format(
                advice("covariance='observed'", "--covariance observed")
            )
        )
    if kind == "expected" and not (problem.table or model.expected or model.simulate):
        raise ValueError("covariance='expected' needs a model with expected= or simulate=")
    if kind in ("sandwich", "cluster"):
        problem.needs_terms(f"covariance={kind!r}")
    if kind in ("sandwich", "cluster") and math.prod(problem.term_shape) < 2:
        raise ValueError(f"covariance={kind!r} needs loglik to return one term per unit, not a sum")


def _other(
    kind: str, count: int, evaluator: Evaluator, outcome: Outcome, codes: Array | None
) -> tuple[Array, Array]:
    if evaluator.problem.table:
        return Table(evaluator).covariance(kind, outcome)
    if kind == "expected":
        inverse = _expected(evaluator, outcome.z, outcome.inverse)
    else:
        inverse = _sandwich(evaluator, outcome.z, outcome.inverse, codes, count)
    xp, variance = namespace(inverse), delta_method(evaluator, outcome.z, inverse).variance
    se = standard_errors(variance, outcome.flag, outcome.status)
    return inverse, xp.where(outcome.se == 0, 0.0, xp.where(variance > 0, se, np.nan))


def replace(
    problem: Problem, case: Case, outcome: Outcome, kind: str, clusters: Any, *, few: bool
) -> Outcome:
    """The outcome with the covariance and SEs of another kind."""
    if kind == problem.default_covariance:
        return outcome
    if kind == "expected" and not problem.table:
        problem, case = problem.expecting(case)
    codes, count = None, 0
    if isinstance(clusters, Codes):
        codes, count = clusters.rows, clusters.rows.shape[1]
    elif clusters is not None:
        codes = cluster_codes(problem, clusters)
        codes, count = np.broadcast_to(codes, (len(case.start), codes.size)), int(codes.max()) + 1
    task, function = (f"the {kind} covariance", count), functools.partial(_other, kind, count)
    inverse, se = runner_for(problem, case, few=few).each(task, function, outcome, codes)
    return outcome._replace(inverse=inverse, se=se)
