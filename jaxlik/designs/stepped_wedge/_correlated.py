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
from jax import lax
from jax.scipy.stats import norm

import jaxlik as jl
from jaxlik._toolkit import Values, sealed
from jaxlik.designs.stepped_wedge._likelihood import declared, predictors, risk_at, starts

CORRELATIONS = ("exchangeable", "nested", "decaying")


def variance_parameters(correlation: str, tau: Any, cac: float) -> dict[str, Any]:
    """For a cluster-period effect of SD `tau`, correlated by `cac` with the next period's."""
    if correlation == "nested":
        return {"tau_cluster": tau * math.sqrt(cac), "tau_period": tau * math.sqrt(1 - cac)}
    return {"tau": tau, "cac": cac} if correlation == "decaying" else {"tau": tau}


def between_periods(correlation: str, cac: float, periods: int) -> np.ndarray:
    """The correlation matrix of one cluster's effects."""
    lags = np.abs(np.arange(periods) - np.arange(periods)[:, None])
    return cac ** (lags if correlation == "decaying" else np.minimum(lags, 1))


def _effects(p: Values, u: jax.Array, correlation: str) -> jax.Array:
    """By cluster and period, from standard normals. So `cac` = 1 is an ordinary point."""
    if correlation == "nested":
        return p["tau_cluster"] * u[:, :1] + p["tau_period"] * u[:, 1:]

    def step(last: jax.Array, new: jax.Array) -> tuple[jax.Array, jax.Array]:
        return (p["cac"] * last + new,) * 2

    scales = jnp.where(np.arange(u.shape[1]) > 0, jnp.sqrt(1 - p["cac"] ** 2), 1.0)
    return p["tau"] * lax.scan(step, jnp.zeros(len(u)), (u * scales).T)[1].T


@functools.lru_cache(maxsize=64)
def build(link: str, correlation: str, shape: tuple[int, int], period_effects: bool) -> jl.Model:
    """For data of this `shape`, by cluster and period."""
    normals = (shape[0], shape[1] + (correlation == "nested"))

    def predictor(p: Values, u: jax.Array, data: Values) -> jax.Array:
        control, treated = predictors(p, link).T
        return jnp.where(data["treated"], treated, control) + _effects(p, u, correlation)

    def loglik(p: Values, data: Values) -> jax.Array:
        y, n, eta = data["successes"], data["size"], predictor(p, p["u"], data)
        if link == "logit":
            cells = jl.logprob.binomial_logit(y, n, eta)
        else:
            cells = jl.logprob.binomial(y, n, jnp.where(n > 0, risk_at(eta, link), 0.5))
        return cells.sum() + norm.logpdf(p["u"]).sum()

    def simulate(key: jax.Array, p: Values, data: Values) -> Values:
        clusters, people = jax.random.split(key)
        risks = risk_at(predictor(p, jax.random.normal(clusters, normals), data), link)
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
    return sealed(jl.Model(loglik, params, start=start, simulate=simulate, labels=labels), ranges)
