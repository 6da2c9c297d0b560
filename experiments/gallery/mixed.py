"""Mixed and state-space models, whose latent variables are integrated out.

Each takes one data set, for the sizes of its arrays, and declares plain starts. Groups are coded
0, 1, …, and `x` is the design matrix of the fixed effects.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxlik as jl


def levels(codes):
    return int(np.max(codes)) + 1


def coefficients(d, kind=jl.Real):
    return kind(np.zeros(d["x"].shape[-1]))


def effects(p):
    """By group: an intercept and a slope, with covariance `cov`."""
    return p["u"] @ jnp.linalg.cholesky(p["cov"]).T


def normal_intercepts(d, *, reml=False):
    def loglik(p, d):
        mean = d["x"] @ p["beta"] + p["sd_group"] * p["u"][d["group"]]
        return norm.logpdf(d["y"], mean, p["sd"]).sum() + norm.logpdf(p["u"]).sum()

    params = {
        "beta": coefficients(d, jl.Latent if reml else jl.Real),
        "sd_group": jl.Real(1.0, lower=0),
        "sd": jl.Positive(1.0),
        "u": jl.Latent(np.zeros(levels(d["group"]))),
    }
    return jl.Model(loglik, params)


def normal_slopes(d, *, reml=False):
    def loglik(p, d):
        a, b = effects(p).T
        mean = d["x"] @ p["beta"] + a[d["group"]] + b[d["group"]] * d["z"]
        return norm.logpdf(d["y"], mean, p["sd"]).sum() + norm.logpdf(p["u"]).sum()

    params = {
        "beta": coefficients(d, jl.Latent if reml else jl.Real),
        "cov": jl.Covariance(np.eye(2)),
        "sd": jl.Positive(1.0),
        "u": jl.Latent(np.zeros((levels(d["group"]), 2))),
    }
    return jl.Model(loglik, params)


def binary_intercepts(d, *, nodes=1):
    def loglik(p, d):
        logit = d["x"] @ p["beta"] + p["sd_group"] * p["u"][d["group"]]
        rows = jl.logprob.binomial_logit(d["y"], d["size"], logit)
        return rows.sum() + norm.logpdf(p["u"]).sum()

    u = jl.Latent(np.zeros(levels(d["group"])), nodes=nodes)
    return jl.Model(loglik, {"beta": coefficients(d), "sd_group": jl.Real(1.0, lower=0), "u": u})


def binary_slopes(d, *, nodes=1):
    def loglik(p, d):
        a, b = effects(p).T
        logit = d["x"] @ p["beta"] + a[d["group"]] + b[d["group"]] * d["z"]
        return jl.logprob.binomial_logit(d["y"], 1, logit).sum() + norm.logpdf(p["u"]).sum()

    u = jl.Latent(np.zeros((levels(d["group"]), 2)), nodes=nodes)
    return jl.Model(loglik, {"beta": coefficients(d), "cov": jl.Covariance(np.eye(2)), "u": u})


def two_factors(d):
    """Nested or crossed, as the codes in `group` and `other` have it."""

    def loglik(p, d):
        random = p["sd_group"] * p["u"][d["group"]] + p["sd_other"] * p["v"][d["other"]]
        rows = jl.logprob.binomial_logit(d["y"], d["size"], d["x"] @ p["beta"] + random)
        return rows.sum() + norm.logpdf(p["u"]).sum() + norm.logpdf(p["v"]).sum()

    params = {
        "beta": coefficients(d),
        "sd_group": jl.Real(1.0, lower=0),
        "sd_other": jl.Real(1.0, lower=0),
        "u": jl.Latent(np.zeros(levels(d["group"]))),
        "v": jl.Latent(np.zeros(levels(d["other"]))),
    }
    return jl.Model(loglik, params)


def growth_curves(d, *, multiplicative=True, nodes=1):
    """Logistic curves in `z`, whose asymptote differs by group."""

    def loglik(p, d):
        u = p["sd_group"] * p["u"][d["group"]]
        top = p["asymptote"] * jnp.exp(u) if multiplicative else p["asymptote"] + u
        mean = top * jax.nn.sigmoid((d["z"] - p["xmid"]) / p["scale"])
        return norm.logpdf(d["y"], mean, p["sd"]).sum() + norm.logpdf(p["u"]).sum()

    params = {
        "asymptote": jl.Real(np.max(d["y"])),
        "xmid": jl.Real(np.mean(d["z"])),
        "scale": jl.Positive(np.std(d["z"])),
        "sd_group": jl.Real(1.0, lower=0),
        "sd": jl.Positive(np.std(d["y"])),
        "u": jl.Latent(np.zeros(levels(d["group"])), nodes=nodes),
    }
    return jl.Model(loglik, params)


def poisson_ar1(d):
    def loglik(p, d):
        u, rho = p["u"], p["rho"]
        states = norm.logpdf(u[0]) + norm.logpdf(u[1:], rho * u[:-1], jnp.sqrt(1 - rho**2)).sum()
        return jl.logprob.poisson(d["y"], jnp.exp(p["intercept"] + p["sd"] * u)).sum() + states

    params = {
        "intercept": jl.Real(0.0),
        "sd": jl.Real(1.0, lower=0),
        "rho": jl.Real(0.0, lower=-1, upper=1),
        "u": jl.Latent(np.zeros(d["y"].shape[-1])),
    }
    return jl.Model(loglik, params)


def local_level(d):
    """A random walk seen with noise. Its first level has a flat prior."""

    def loglik(p, d):
        steps = norm.logpdf(jnp.diff(p["level"]), 0, p["sd_level"])
        return norm.logpdf(d["y"], p["level"], p["sd"]).sum() + steps.sum()

    level = jl.Latent(np.zeros(d["y"].shape[-1]))
    return jl.Model(loglik, {"sd_level": jl.Positive(1.0), "sd": jl.Positive(1.0), "level": level})
