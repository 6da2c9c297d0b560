"""Regressions as users write them, with new covariates in every replicate."""

import functools

import jaxlik as jl  # isort: skip (first, so that JAX starts in float64)
import jax.numpy as jnp
import numpy as np
from jax.scipy import special, stats
from scipy.special import expit


def covariates(rng, count, rows, columns):
    x = rng.normal(size=(count, rows, columns))
    x[..., 0] = 1
    return x


def logistic(rng, count, rows, columns, slope, by_hand=True):
    def loglik(p, d):
        eta = d["x"] @ p["beta"]
        if not by_hand:
            return jl.logprob.binomial_logit(d["y"], 1, eta)
        return d["y"] * eta - jnp.logaddexp(0, eta)

    x = covariates(rng, count, rows, columns)
    y = (rng.random((count, rows)) < expit(slope * x.sum(-1))) * 1.0
    return jl.Model(loglik, {"beta": jl.Real(np.zeros(columns))}), {"x": x, "y": y}


def negative_binomial(rng, count, by_hand=False):
    def loglik(p, d):
        y, mean, size = d["y"], jnp.exp(d["x"] @ p["beta"]), p["size"]
        if not by_hand:
            return jl.logprob.negative_binomial(y, mean, 1 / size)
        ways = special.gammaln(y + size) - special.gammaln(size) - special.gammaln(y + 1)
        return ways + size * jnp.log(size / (size + mean)) + y * jnp.log(mean / (size + mean))

    x = covariates(rng, count, 200, 3)
    y = rng.negative_binomial(2, 2 / (2 + np.exp(x @ [1.0, 0.3, -0.3]))) * 1.0
    params = {"beta": jl.Real(np.zeros(3)), "size": jl.Positive(1.0)}
    return jl.Model(loglik, params), {"x": x, "y": y}


def weibull(rng, count):
    def loglik(p, d):
        scale, shape = jnp.exp(d["x"] @ p["beta"]), p["shape"]
        log_hazard = jnp.log(shape / scale) + (shape - 1) * jnp.log(d["y"] / scale)
        return d["z"] * log_hazard - (d["y"] / scale) ** shape

    x = covariates(rng, count, 200, 3)
    time = np.exp(x @ [0.5, 0.3, -0.3]) * rng.weibull(1.5, (count, 200))
    censoring = rng.exponential(4, (count, 200))
    data = {"x": x, "y": np.minimum(time, censoring), "z": (time < censoring) * 1.0}
    return jl.Model(loglik, {"beta": jl.Real(np.zeros(3)), "shape": jl.Positive(1.0)}), data


def cox(rng, count):
    """The rows go from the latest time to the earliest, so a risk set is a running sum."""

    def loglik(p, d):
        score = d["x"] @ p["beta"]
        return d["z"] * (score - jnp.log(jnp.cumsum(jnp.exp(score))))

    x = rng.normal(size=(count, 200, 5))
    time, censoring = rng.exponential(np.exp(-0.2 * x.sum(-1))), rng.exponential(2, (count, 200))
    data = {"x": x, "y": np.minimum(time, censoring), "z": (time < censoring) * 1.0}
    order = np.arange(count)[:, None], np.argsort(-data["y"])
    return jl.Model(loglik, {"beta": jl.Real(np.zeros(5))}), {k: v[order] for k, v in data.items()}


def mixture(rng, count):
    def loglik(p, d):
        shares = jnp.array([p["share"], 1 - p["share"]])
        parts = stats.norm.logpdf(d["y"][:, None], p["beta"], p["sd"])
        return special.logsumexp(parts + jnp.log(shares), axis=1)

    y = rng.normal(size=(count, 200)) + np.where(rng.random((count, 200)) < 0.4, -2, 2)
    params = {"beta": jl.Real([-1.0, 1.0]), "sd": jl.Positive([1.0, 1.0])}
    return jl.Model(loglik, params | {"share": jl.Probability(0.5)}), {"y": y}


def beta_regression(rng, count):
    def loglik(p, d):
        mean, precision = special.expit(d["x"] @ p["beta"]), p["precision"]
        return stats.beta.logpdf(d["y"], mean * precision, (1 - mean) * precision)

    x = covariates(rng, count, 200, 3)
    mean = expit(x @ [0.3, 0.4, -0.4])
    params = {"beta": jl.Real(np.zeros(3)), "precision": jl.Positive(5.0)}
    return jl.Model(loglik, params), {"x": x, "y": rng.beta(12 * mean, 12 * (1 - mean))}


def gamma_regression(rng, count):
    def loglik(p, d):
        return stats.gamma.logpdf(
            d["y"], p["shape"], scale=jnp.exp(d["x"] @ p["beta"]) / p["shape"]
        )

    x = covariates(rng, count, 200, 3)
    params = {"beta": jl.Real(np.zeros(3)), "shape": jl.Positive(1.0)}
    return jl.Model(loglik, params), {"x": x, "y": rng.gamma(3, np.exp(x @ [0.5, 0.3, -0.3]) / 3)}


# Each gives a model whose first parameter is `beta`, and a batch: `x`, `y`, and `z` for events.
REGRESSIONS = {
    "logistic-200x5": functools.partial(logistic, rows=200, columns=5, slope=0.3),
    "logistic-1000x10": functools.partial(logistic, rows=1000, columns=10, slope=0.2),
    "logistic-20x3": functools.partial(logistic, rows=20, columns=3, slope=1.5),
    "binomial-logit": functools.partial(logistic, rows=200, columns=5, slope=0.3, by_hand=False),
    "cox": cox,
    "negative-binomial": negative_binomial,
    "negative-binomial-by-hand": functools.partial(negative_binomial, by_hand=True),
    "weibull": weibull,
    "mixture": mixture,
    "beta": beta_regression,
    "gamma": gamma_regression,
}
