"""Adaptive Gauss-Hermite and Gauss-Legendre quadrature of a likelihood."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlik._checks import whole_number
from jaxlik._engine.compiler.program.freshness import with_earlier_traces
from jaxlik._engine.compiler.program.tracing import Reading, hoisted, steering

_STEP = 4e-3  # in standard deviations of the effect
_NEAR_MODE = 1e-4  # from a step this short, three more of Newton's reach full precision
_MOST_STEPS = 80  # enough to double out to any mode and then halve the bracket
MOST_NODES = 10_000


class Integrals(NamedTuple):
    """The nodes that each integral in a trace asked for, and how often they are doubled."""

    nodes: list[int]
    doublings: int


_integrals: contextvars.ContextVar[Integrals | None] = contextvars.ContextVar("nodes", default=None)


@contextlib.contextmanager
def watching(doublings: int) -> Iterator[Integrals]:
    """Note the integrals that are traced within this."""
    integrals = Integrals([], doublings)
    token = _integrals.set(integrals)
    try:
        yield integrals
    finally:
        _integrals.reset(token)


def doubled(nodes: int, doublings: int) -> int:
    for _ in range(doublings):
        nodes = max(2 * nodes + 1, 9)
    return nodes


def _count(nodes: int) -> int:
    nodes, integrals = whole_number(nodes, "nodes", 1, MOST_NODES), _integrals.get()
    if integrals is None:
        return nodes
    integrals.nodes.append(nodes)
    return doubled(nodes, integrals.doublings)


class _Bracket(NamedTuple):
    mode: jax.Array
    low: jax.Array
    high: jax.Array
    moving: jax.Array | bool
    steps: jax.Array | int


def _log_sum(logs: jax.Array) -> jax.Array:
    top = lax.stop_gradient(jnp.max(logs, axis=0))
    top = jnp.where(jnp.isfinite(top), top, 0.0)
    return top + jnp.log(jnp.sum(jnp.exp(logs - top), axis=0))


def _parabola(joint: Callable[[jax.Array], jax.Array], v: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each cluster's slope and curvature in its own effect.

    These only place the nodes. Differences do that as well as autodiff, and spare the Hessian
    fourth derivatives of the likelihood, which take minutes to compile.
    """
    below, here, above = jax.vmap(lambda offset: joint(v + offset))(_STEP * np.arange(-1, 2))
    return (above - below) / (2 * _STEP), jnp.maximum((2 * here - above - below) / _STEP**2, 0.01)


def _narrowed(bracket: _Bracket, slope: jax.Array, curvature: jax.Array) -> _Bracket:
    v, low, high = bracket.mode, bracket.low, bracket.high
    rising = jnp.where(jnp.isnan(slope), v < 0, slope > 0)
    low, high = jnp.where(rising, v, low), jnp.where(rising, high, v)
    # A step may double the distance from 0, so that even a remote mode is soon reached.
    trial = v + jnp.clip(slope / curvature, -3 - jnp.abs(v), 3 + jnp.abs(v))
    middle = jnp.where(jnp.isfinite(low + high), (low + high) / 2, v / 2)
    trial = jnp.where((trial >= low) & (trial <= high), trial, middle)
    return _Bracket(trial, low, high, jnp.any(jnp.abs(trial - v) > _NEAR_MODE), bracket.steps + 1)


def _mode(
    joint: Callable[[jax.Array], jax.Array], shape: tuple[int, ...]
) -> tuple[jax.Array, jax.Array]:
    """Each cluster's mode and curvature, by Newton's method inside a shrinking bracket."""

    def refine(bracket: _Bracket) -> _Bracket:
        slope, curvature = lax.stop_gradient(_parabola(joint, bracket.mode))
        with steering():
            return _narrowed(bracket, slope, curvature)

    def polish(_: jax.Array, last: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        mode, _ = last
        slope, curvature = _parabola(joint, mode)
        return mode + slope / curvature, curvature

    zeros = jnp.zeros(shape)
    first = _Bracket(zeros, zeros - jnp.inf, zeros + jnp.inf, True, 0)
    v = lax.while_loop(lambda b: b.moving & (b.steps < _MOST_STEPS), refine, first).mode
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


def _gauss_hermite(
    joint: Callable[[jax.Array], jax.Array], shape: tuple[int, ...], nodes: int
) -> jax.Array:
    """log ∫ exp(joint(v)) dv / √(2π) for each cluster, with nodes about its own mode."""
    from scipy import special

    mode, curvature = _mode(joint, shape)
    roots, weights = special.roots_hermitenorm(nodes)
    roots, weights = (x[weights > 0].reshape(-1, *[1] * len(shape)) for x in (roots, weights))
    width = lax.rsqrt(curvature)
    logs = jax.vmap(joint)(mode + width * roots) + (np.log(weights / weights.sum()) + roots**2 / 2)
    return _log_sum(logs) + jnp.log(width)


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
    # JAX would remember the shape that it once found for `loglik` itself.
    shape = (n_clusters,) if n_clusters else jax.eval_shape(lambda: loglik(jnp.zeros(()))).shape
    loglik = hoisted(loglik, jnp.zeros(shape), Reading(rules=True, captured=True))
    if jax.eval_shape(loglik, jnp.zeros(shape)).shape != shape:
        raise ValueError(f"loglik must return one term for each of its {shape} effects")
    with with_earlier_traces():
        integral = _gauss_hermite(lambda v: loglik(sd * v) - v**2 / 2, shape, _count(nodes))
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
    from scipy import special

    roots, weights = special.roots_legendre(_count(nodes))
    half = (jnp.asarray(upper, float) - lower) / 2

    def at(root: jax.Array, log_weight: jax.Array) -> jax.Array:
        return log_integrand(lower + half * (root + 1)) + log_weight

    return _log_sum(jax.vmap(at)(roots, np.log(weights))) + jnp.log(half)
