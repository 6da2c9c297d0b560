"""Covariances other than the inverse observed information, on the same free directions."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlik._engine.batch import Batch
from jaxlik._engine.data import as_arrays
from jaxlik._engine.model import Model, Values
from jaxlik._engine.problem import Case, Outcome, Problem, standard_errors

DRAWS = 4000


def expected_hessian(model: Model, p: Values, data: Any, hessian: Callable[[Any], Any]) -> Any:
    """The mean of `hessian(data)`: exact from the model's `expected`, else over `DRAWS` draws."""
    simulate = model.simulate
    if model.expected:
        return hessian(as_arrays(model.expected(p, data))[0])
    if simulate is None:
        raise ValueError("expected information needs a model with expected= or simulate=")

    def add(i: jax.Array, so_far: jax.Array) -> jax.Array:
        drawn = simulate(jax.random.fold_in(jax.random.key(0), i), p, data)
        return so_far + hessian(as_arrays(drawn)[0])

    return lax.fori_loop(0, DRAWS, add, jnp.zeros(jax.eval_shape(hessian, data).shape)) / DRAWS


def expected_information(problem: Problem, case: Case, z: jax.Array) -> jax.Array:
    """In the solver's coordinates."""

    def hessian(data: Any) -> jax.Array:
        return problem.derivatives(case._replace(data=data), z)[2]

    return expected_hessian(problem.model, problem.values(z, case), case.data, hessian)


def _expected(problem: Problem, case: Case, z: jax.Array, inverse: jax.Array) -> jax.Array:
    scale = jnp.sqrt(jnp.diag(inverse))
    free = (scale > 0)[:, None] & (scale > 0)
    values, vectors = jnp.linalg.eigh(jnp.where(free, inverse / scale / scale[:, None], 0.0))
    kept = values > 1e-13
    root = scale[:, None] * vectors * jnp.sqrt(jnp.where(kept, values, 0.0))
    information = jnp.where(free, expected_information(problem, case, z), 0.0)
    return root @ jnp.linalg.solve(root.T @ information @ root + jnp.diag(~kept * 1.0), root.T)


def _sandwich(problem: Problem, case: Case, z: Any, inverse: Any, clusters: Any, count: int) -> Any:
    scores = jax.jacfwd(problem.terms)(z, case)
    weighted = problem.weighted(scores, case)
    free = jnp.diag(inverse) > 0
    scores, weighted = (jnp.where(free, s, 0.0).reshape(-1, z.size) for s in (scores, weighted))
    if clusters is None:
        scores = jnp.where(weighted == 0, 0.0, scores)
    else:
        scores = weighted = jax.ops.segment_sum(weighted, clusters, count)
    return inverse @ (scores.T @ weighted) @ inverse


def cluster_codes(problem: Problem, clusters: Any) -> np.ndarray:
    """Cluster labels as 0, 1, …, one for each term of the log-likelihood."""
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
    if kind not in problem.covariances:
        raise ValueError(
            f"covariance must be one of {', '.join(problem.covariances)}: got {kind!r}"
        )
    if (kind == "cluster") != (clusters is not None):
        raise ValueError("covariance='cluster' and clusters= go together")
    if kind == "expected" and not (
        problem.own_covariance or problem.model.expected or problem.model.simulate
    ):
        raise ValueError("covariance='expected' needs a model with expected= or simulate=")
    if kind in ("sandwich", "cluster") and math.prod(problem.term_shape) < 2:
        raise ValueError(f"covariance={kind!r} needs loglik to return one term per unit, not a sum")


def _replace(
    problem: Problem, kind: str, count: int, case: Case, outcome: Outcome, codes: Any
) -> Any:
    if problem.own_covariance:
        return problem.own_covariance(kind, case, outcome)
    if kind == "expected":
        inverse = _expected(problem, case, outcome.z, outcome.inverse)
    else:
        inverse = _sandwich(problem, case, outcome.z, outcome.inverse, codes, count)
    variance = problem.delta_method(case, outcome.z, inverse)[1]
    se = standard_errors(variance, outcome.flag, outcome.status)
    return inverse, jnp.where(outcome.se == 0, 0.0, jnp.where(variance > 0, se, jnp.nan))


def replace(batch: Batch, outcome: Outcome, kind: str, clusters: Any) -> Outcome:
    """The outcome with the covariance and SEs of another kind."""
    if kind == batch.problem.default_covariance:
        return outcome
    codes, count = None, 0
    if clusters is not None:
        codes = cluster_codes(batch.problem, clusters)
        codes, count = np.broadcast_to(codes, (batch.size, codes.size)), int(codes.max()) + 1
    function = functools.partial(_replace, batch.problem, kind, count)
    inverse, se = batch.each((kind, count), function, outcome, codes)
    return outcome._replace(inverse=inverse, se=se)
