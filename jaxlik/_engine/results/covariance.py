"""The choice of a covariance, and the clusters that it may need."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from jaxlik._engine.kinds.ordinary import Solvable
from jaxlik._engine.kinds.solving import Solution
from jaxlik._engine.solvers.outcome import Outcome


class Codes(NamedTuple):
    """In place of labels that all replicates share: a row of `cluster_codes` for each."""

    rows: np.ndarray


def cluster_codes(problem: Solvable, clusters: Any) -> np.ndarray:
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


def check(problem: Solvable, kind: str, clusters: Any) -> None:
    """Raise before any fitting if the covariance asked for cannot be had."""
    if kind not in problem.covariances:
        raise ValueError(
            f"covariance must be one of {', '.join(problem.covariances)}: got {kind!r}"
        )
    if (kind == "cluster") != (clusters is not None):
        raise ValueError("covariance='cluster' and clusters= go together")
    if kind == "expected":
        problem.needs_expectation()
    elif kind != "observed":
        problem.needs_terms(f"covariance={kind!r}")
        if math.prod(problem.term_shape) < 2:
            raise ValueError(
                f"covariance={kind!r} needs loglik to return one term per unit, not a sum"
            )


def replace(found: Solution, kind: str, clusters: Any, *, few: bool) -> Outcome:
    """The outcome with the covariance and SEs of another kind."""
    problem, case, outcome = found
    if kind == problem.covariances[0]:
        return outcome
    if kind == "expected" and problem.has_hessian:
        problem, case = problem.expecting(case)
    codes, count = None, 0
    if isinstance(clusters, Codes):
        codes, count = clusters.rows, clusters.rows.shape[1]
    elif clusters is not None:
        codes = cluster_codes(problem, clusters)
        codes, count = np.broadcast_to(codes, (len(case.start), codes.size)), int(codes.max()) + 1
    task = (f"the {kind} covariance", count)
    function = functools.partial(problem.covariance, kind, count)
    inverse, se = problem.runner(case, few=few).each(task, function, outcome, codes)
    return outcome._replace(inverse=inverse, se=se)
