"""Adaptive Gauss-Hermite and Gauss-Legendre quadrature of a likelihood."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import special

from jaxlik._checks import whole_number
from jaxlik._engine.program import hoisted

_STEP = 4e-3  # in standard deviations of the effect
_doubled: contextvars.ContextVar[list[int] | None] = contextvars.ContextVar("doubled", default=None)


@contextlib.contextmanager
def doubling(record: list[int]) -> Iterator[None]:
    """Within this, integrals use about twice their nodes, and note their own count in `record`."""
    token = _doubled.set(record)
    try:
        yield
    finally:
        _doubled.reset(token)


def _count(nodes: int) -> int:
    nodes, record = whole_number(nodes, "nodes"), _doubled.get()
    if record is None:
        return nodes
    record.append(nodes)
    return max(2 * nodes + 1, 9)


def _log_sum(logs: jax.Array) -> jax.Array:
    top = lax.stop_gradient(jnp.max(logs, axis=0))
    top = jnp.where(jnp.isfinite(top), top, 0.0)
    return top + jnp.log(jnp.sum(jnp.exp(logs - top), axis=0))


def _parabola(joint: Callable[[jax.Array], jax.Array], v: jax.Array) -> tuple[Any, Any]:
    """Each cluster's slope and curvature in its own effect.

    These only place the nodes. Differences do that as well as autodiff, and spare the Hessian
    fourth derivatives of the likelihood, which take minutes to compile.
    """
    below, here, above = jax.vmap(lambda offset: joint(v + offset))(_STEP * np.arange(-1, 2))
    return (above - below) / (2 * _STEP), jnp.maximum((2 * here - above - below) / _STEP**2, 0.01)


def _mode(joint: Callable[[jax.Array], jax.Array], shape: tuple[int, ...]) -> tuple[Any, Any]:
    """Each cluster's mode and curvature, by Newton's method inside a shrinking bracket."""

    def refine(carry: Any) -> Any:
        v, low, high, _, turns = carry
        slope, curvature = lax.stop_gradient(_parabola(joint, v))
        rising = jnp.where(jnp.isnan(slope), v < 0, slope > 0)
        low, high = jnp.where(rising, v, low), jnp.where(rising, high, v)
        # A step may double the distance from 0, so that even a remote mode is soon reached.
        trial = v + jnp.clip(slope / curvature, -3 - jnp.abs(v), 3 + jnp.abs(v))
        middle = jnp.where(jnp.isfinite(low + high), (low + high) / 2, v / 2)
        trial = jnp.where((trial >= low) & (trial <= high), trial, middle)
        return trial, low, high, jnp.any(jnp.abs(trial - v) > 1e-4), turns + 1

    def polish(_: Any, carry: Any) -> Any:
        slope, curvature = _parabola(joint, carry[0])
        return carry[0] + slope / curvature, curvature

    zeros = jnp.zeros(shape)
    first = (zeros, zeros - jnp.inf, zeros + jnp.inf, True, 0)
    v = lax.while_loop(lambda carry: carry[-2] & (carry[-1] < 80), refine, first)[0]
    # Only these steps are differentiated. Three make second derivatives of both results exact.
    return lax.fori_loop(0, 3, polish, (v, zeros))


def _by_cluster(loglik: Callable[[Any], Any], clusters: Any, count: int) -> Callable[[Any], Any]:
    codes = jnp.asarray(clusters)
    if codes.ndim != 1 or codes.dtype.kind not in "iu":
        raise ValueError("clusters must be integer codes 0, 1, …, one for each row")
    # A code out of range would otherwise lose its row without a word.
    guard = jnp.where(jnp.all((codes >= 0) & (codes < count)), 0.0, jnp.nan)
    if codes.size * count <= 4096:
        member = (codes == np.arange(count)[:, None]) * 1.0
        return lambda u: member @ loglik(u @ member) + guard
    return lambda u: jax.ops.segment_sum(loglik(u[codes]), codes, count) + guard


def normal(
    loglik: Callable[[jax.Array], jax.Array],
    sd: Any,
    *,
    clusters: Any = None,
    n_clusters: int | None = None,
    nodes: int = 15,
) -> jax.Array:
    """log E[exp(loglik(u))] for u ~ N(0, sd²), one term per cluster, by adaptive Gauss-Hermite.

    With `clusters`, integer codes 0, 1, … by row, `loglik` receives each row's effect and returns
    each row's term. Give `n_clusters` too if the codes are part of the data: without it, room is
    made for as many clusters as rows. Without `clusters`, every term has an effect of its own.

    `sd` may be 0; declare it `Real(start, lower=0)`. One node is the Laplace approximation. The
    integrand should have one mode; `check_nodes` tells whether the nodes are enough.
    """
    if clusters is not None:
        traced = isinstance(clusters, jax.core.Tracer)
        n_clusters = n_clusters or (len(clusters) if traced else int(np.max(clusters)) + 1)
        loglik = _by_cluster(loglik, clusters, n_clusters)
    shape = jax.eval_shape(loglik, jnp.zeros(())).shape if n_clusters is None else (n_clusters,)
    loglik = hoisted(loglik, jnp.zeros(shape))
    if jax.eval_shape(loglik, jnp.zeros(shape)).shape != shape:
        raise ValueError(f"loglik must return one term for each of its {shape} effects")

    def joint(v: jax.Array) -> jax.Array:
        return loglik(sd * v) - v**2 / 2

    mode, curvature = _mode(joint, shape)
    roots, weights = special.roots_hermitenorm(_count(nodes))
    roots, weights = (x[weights > 0].reshape(-1, *[1] * len(shape)) for x in (roots, weights))
    width = lax.rsqrt(curvature)
    logs = jax.vmap(joint)(mode + width * roots) + (np.log(weights / weights.sum()) + roots**2 / 2)
    integral = _log_sum(logs) + jnp.log(width)
    if clusters is None:
        return integral
    return jnp.where(
        jnp.bincount(jnp.asarray(clusters), length=shape[0]) > 0, integral, 0.0 * integral
    )


def interval(
    log_integrand: Callable[[jax.Array], jax.Array], lower: Any, upper: Any, *, nodes: int = 64
) -> jax.Array:
    """log ∫ exp(log_integrand(x)) dx between finite limits, by Gauss-Legendre.

    The integrand includes the effect's density, and may return a term per cluster. The nodes move
    with the limits, so derivatives account for limits that depend on the parameters.
    """
    roots, weights = special.roots_legendre(_count(nodes))
    half = (jnp.asarray(upper, float) - lower) / 2

    def at(root: jax.Array, log_weight: jax.Array) -> jax.Array:
        return log_integrand(lower + half * (root + 1)) + log_weight

    return _log_sum(jax.vmap(at)(roots, np.log(weights))) + jnp.log(half)
