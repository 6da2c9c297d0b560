"""Cluster effects that differ between periods, integrated out by the Laplace approximation.

"nested" adds an effect for each cluster-period to that of the cluster (Hooper and others, 2016).
"decaying" correlates two periods' effects by `cac` to the power of their distance (Kasza and
others, 2019).
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxlik as jl
from jaxlik._toolkit import Values, sealed
from jaxlik.designs.stepped_wedge._likelihood import (
    correlations,
    declared,
    predictors,
    risk_at,
    starts,
)

CORRELATIONS = ("exchangeable", "nested", "decaying")
Times = tuple[float, ...] | None  # of the periods, unless they are 1 apart
_CORNER = 0.1  # of an outcome's overall rate: the width over which its risk levels off at 0


def variance_parameters(correlation: str, tau: Any, cac: float) -> dict[str, Any]:
    """For a cluster-period effect of SD `tau`, correlated by `cac` with the next period's."""
    if correlation == "nested":
        return {"tau_cluster": tau * math.sqrt(cac), "tau_period": tau * math.sqrt(1 - cac)}
    return {"tau": tau, "cac": cac} if correlation == "decaying" else {"tau": tau}


def times_of(data: Values) -> Times:
    if "time" not in data:
        return None
    if isinstance(data["time"], jax.core.Tracer):
        raise ValueError("time must be known when the model is compiled, so it cannot be traced")
    rows = np.unique(np.reshape(data["time"], (-1, data["size"].shape[-1])), axis=0)
    if len(rows) > 1 or not np.all(np.diff(rows) > 0):
        raise ValueError("time must rise with the period, and be the same in every cluster")
    return tuple(rows[0].tolist())


def _lags(periods: int, times: Times) -> np.ndarray:
    """Whole ones are integers, whose powers of 0 have derivatives."""
    at = np.arange(periods) if times is None else np.array(times)
    return np.abs(at[:, None] - at).astype(float if np.any(at % 1) else int)


def between_periods(correlation: str, cac: float, periods: int, times: Times) -> np.ndarray:
    """The correlation matrix of one cluster's effects."""
    return cac ** (_lags(periods, times) if correlation == "decaying" else 1 - np.eye(periods))


def _effects(p: Values, u: jax.Array, times: Times) -> jax.Array:
    """By cluster and period, from standard normals."""
    if "cac" not in p:
        return p["tau_cluster"] * u[:, :1] + p["tau_period"] * u[:, 1:]
    lags = _lags(u.shape[1], times)
    decay = jnp.where(lags > 0, p["cac"] ** np.where(lags > 0, lags, 1), 1.0)
    scales = jnp.append(1.0, jnp.sqrt(1 - jnp.diagonal(decay, 1) ** 2))
    return u @ (p["tau"] * scales * jnp.tril(decay)).T


def _predictor(p: Values, u: jax.Array, data: Values, link: str, times: Times) -> jax.Array:
    control, treated = predictors(p, link).T
    return jnp.where(data["treated"], treated, control) + _effects(p, u, times)


def _cells(y: jax.Array, n: jax.Array, eta: jax.Array, link: str) -> jax.Array:
    """A risk beyond 0 or 1 counts as that, with the corner rounded for the approximation's sake.

    Only a cell whose outcomes are all alike can have its mode there.
    """
    if link == "logit":
        return jl.logprob.binomial_logit(y, n, eta)

    def log_chance(count: jax.Array, other: jax.Array) -> jax.Array:
        """Of the outcome with this `count`, from the chance of the other."""
        corner = _CORNER * (jnp.sum(n - count) + 0.5) / (jnp.sum(n) + 1)
        other = jnp.where(count == n, corner * jax.nn.softplus(other / corner), other)
        return count * jnp.log1p(-jnp.where(count > 0, other, 0.0))

    risk, ways = risk_at(eta, link), jl.logprob.binomial(y, n, 0.5) + n * math.log(2)
    return ways + log_chance(y, 1 - risk) + log_chance(n - y, risk)


def risks_outside(fit: jl.Fit, link: str) -> int:
    """How many observed cells have a fitted risk that is no probability."""
    times = times_of(fit.data)
    risks = fit.evaluate(lambda p, data: risk_at(_predictor(p, p["u"], data, link, times), link))
    return int(np.sum(((risks < 0) | (risks > 1)) & (fit.data["size"] > 0)))


@functools.lru_cache(maxsize=64)
def build(
    link: str,
    correlation: str,
    shape: tuple[int, int],
    period_effects: bool,
    times: Times = None,
    reml: bool = False,
) -> jl.Model:
    """For data of this `shape`, by cluster and period."""
    normals = (shape[0], shape[1] + (correlation == "nested"))

    def loglik(p: Values, data: Values) -> jax.Array:
        eta = _predictor(p, p["u"], data, link, times)
        cells = _cells(data["successes"], data["size"], eta, link)
        return cells.sum() + norm.logpdf(p["u"]).sum()

    def simulate(key: jax.Array, p: Values, data: Values) -> Values:
        clusters, people = jax.random.split(key)
        risks = risk_at(
            _predictor(p, jax.random.normal(clusters, normals), data, link, times), link
        )
        return {**data, "successes": jax.random.binomial(people, data["size"], risks.clip(0, 1))}

    def start(data: Values) -> Values:
        found = dict(starts(data, link))
        return found | variance_parameters(correlation, 2 * found.pop("tau"), 0.5)

    variances = {
        name: jl.Real(x, lower=0, upper=1 if name == "cac" else None)
        for name, x in variance_parameters(correlation, 0.05, 0.5).items()
    }
    params, labels, ranges = declared(link, shape[1] if period_effects else 1, variances)
    params["u"] = jl.Latent(np.zeros(normals))
    derived = functools.partial(correlations, link=link)
    effects = [name for name in ("baseline", "effect", "period") if reml and name in params]
    model = jl.Model(
        loglik, params, derived=derived, start=start, simulate=simulate, labels=labels, reml=effects
    )
    return sealed(model, ranges)
