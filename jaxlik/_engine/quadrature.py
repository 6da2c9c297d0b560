"""Adaptive Gauss-Hermite and Gauss-Legendre quadrature of a likelihood."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import special

from jaxlik._checks import whole_number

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


def _slope(function: Callable[[jax.Array], jax.Array], v: jax.Array) -> jax.Array:
    """Each cluster's derivative in its own effect."""
    return jax.jvp(function, (v,), (jnp.ones_like(v),))[1]


def _mode(slope: Callable[[jax.Array], jax.Array], shape: tuple[int, ...]) -> tuple[Any, Any]:
    """Each cluster's mode and curvature, by Newton's method inside a shrinking bracket."""

    def refine(carry: Any) -> Any:
        v, low, high, _, _, turns = carry
        g, h = lax.stop_gradient(jax.jvp(slope, (v,), (jnp.ones(shape),)))
        rising = jnp.where(jnp.isnan(g), v < 0, g > 0)
        low, high = jnp.where(rising, v, low), jnp.where(rising, high, v)
        curvature = jnp.maximum(-h, 0.01)
        trial = v + jnp.clip(g / curvature, -3, 3)
        middle = jnp.where(jnp.isfinite(low + high), (low + high) / 2, v / 2)
        trial = jnp.where((trial >= low) & (trial <= high), trial, middle)
        return trial, low, high, curvature, jnp.any(jnp.abs(trial - v) > 1e-9), turns + 1

    zeros = jnp.zeros(shape)
    first = (zeros, zeros - jnp.inf, zeros + jnp.inf, zeros + 1, True, 0)
    v, _, _, curvature, _, _ = lax.while_loop(lambda c: c[-2] & (c[-1] < 80), refine, first)
    # Each of these steps makes one more derivative of the mode exact, without moving it.
    for _ in range(2):
        v = v + slope(v) / curvature
    return v, jnp.maximum(-_slope(slope, v), 0.01)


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
    loglik = jax.jit(loglik)
    shape = jax.eval_shape(loglik, jnp.zeros(())).shape if n_clusters is None else (n_clusters,)
    if jax.eval_shape(loglik, jnp.zeros(shape)).shape != shape:
        raise ValueError(f"loglik must return one term for each of its {shape} effects")

    def joint(v: jax.Array) -> jax.Array:
        return loglik(sd * v) - v**2 / 2

    mode, curvature = _mode(functools.partial(_slope, joint), shape)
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
