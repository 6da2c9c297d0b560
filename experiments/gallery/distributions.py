"""Continuous responses: extremes, skewness, heavy tails, angles, shares and vectors."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats as js
from scipy import special, stats

import jaxlik as jl
from experiments.gallery.example import Example, design, example

BETA = jl.Real(np.zeros(2))
PLACE = {"loc": jl.Real(0.0), "scale": jl.Positive(1.0)}


@example
def annual_maxima():
    def loglik(p, x):
        return jl.logprob.gev(x, p["loc"], p["scale"], p["shape"])

    def reference(p, x):
        return stats.genextreme.logpdf(x, -p["shape"], p["loc"], p["scale"])

    # Below a shape of -1 the likelihood has no upper bound.
    model = jl.Model(loglik, {**PLACE, "shape": jl.Real(0.0, lower=-0.9, upper=2)})
    return Example(model, lambda rng, n: rng.gumbel(1, 2, n), reference)


@example
def threshold_excesses():
    def loglik(p, x):
        return jl.logprob.generalised_pareto(x, p["scale"], p["shape"])

    def reference(p, x):
        return stats.genpareto.logpdf(x, p["shape"], 0, p["scale"])

    model = jl.Model(loglik, {"scale": jl.Positive(1.0), "shape": jl.Real(0.0, lower=-1)})
    return Example(
        model,
        lambda rng, n: stats.genpareto.rvs(0.2, 0, 2, size=n, random_state=rng),
        reference,
        10,
    )


@example
def skew_normal():
    def loglik(p, x):
        z = (x - p["loc"]) / p["scale"]
        return jnp.log(2 / p["scale"]) + js.norm.logpdf(z) + js.norm.logcdf(p["shape"] * z)

    def reference(p, x):
        return stats.skewnorm.logpdf(x, p["shape"], p["loc"], p["scale"])

    model = jl.Model(loglik, {**PLACE, "shape": jl.Real(0.0)})
    return Example(
        model, lambda rng, n: stats.skewnorm.rvs(3, 0, 1, size=n, random_state=rng), reference, 20
    )


@example
def t_regression():
    def loglik(p, d):
        return js.t.logpdf(d["y"], p["df"], d["x"] @ p["beta"], p["scale"])

    def draw(rng, n):
        x = design(rng, n)
        return {"x": x, "y": x @ [1.0, 0.5] + rng.standard_t(3, n)}

    def reference(p, d):
        return stats.t.logpdf(d["y"], p["df"], d["x"] @ p["beta"], p["scale"])

    params = {"beta": BETA, "scale": jl.Positive(1.0), "df": jl.Positive(5.0)}
    return Example(jl.Model(loglik, params), draw, reference, 20)


@example
def median_regression():
    def loglik(p, d):
        return js.laplace.logpdf(d["y"], d["x"] @ p["beta"], p["scale"])

    def draw(rng, n):
        x = design(rng, n)
        return {"x": x, "y": rng.laplace(x @ [1.0, 0.5])}

    def reference(p, d):
        return -np.abs(d["y"] - d["x"] @ p["beta"]) / p["scale"] - np.log(2 * p["scale"])

    model = jl.Model(loglik, {"beta": BETA, "scale": jl.Positive(1.0)})
    return Example(model, draw, reference, smooth=False)


@example
def von_mises():
    def loglik(p, angles):
        return js.vonmises.logpdf(angles - p["mean"], p["kappa"])

    def reference(p, angles):
        return stats.vonmises.logpdf(angles, p["kappa"], p["mean"])

    model = jl.Model(loglik, {"mean": jl.Real(0.0), "kappa": jl.Positive(1.0)})
    return Example(model, lambda rng, n: rng.vonmises(1.0, 2.0, n), reference, 3)


@example
def beta_regression():
    def loglik(p, d):
        mean = jax.nn.sigmoid(d["x"] @ p["beta"])
        return js.beta.logpdf(d["y"], mean * p["precision"], (1 - mean) * p["precision"])

    def draw(rng, n):
        x = design(rng, n)
        mean = special.expit(x @ [0.2, 0.5])
        return {"x": x, "y": rng.beta(12 * mean, 12 * (1 - mean))}

    def reference(p, d):
        a, b = p["precision"] * special.expit(np.outer([1, -1], d["x"] @ p["beta"]))
        return stats.beta.logpdf(d["y"], a, b)

    model = jl.Model(loglik, {"beta": BETA, "precision": jl.Positive(1.0)})
    return Example(model, draw, reference, 4)


@example
def multivariate_normal():
    def loglik(p, y):
        return js.multivariate_normal.logpdf(y, p["mean"], p["sigma"])

    def draw(rng, n):
        return rng.multivariate_normal([1, 0, -1], 0.5 + np.diag([0.5, 1, 2]), n)

    def reference(p, y):
        return stats.multivariate_normal.logpdf(y, p["mean"], p["sigma"])

    model = jl.Model(loglik, {"mean": jl.Real(np.zeros(3)), "sigma": jl.Covariance(np.eye(3))})
    return Example(model, draw, reference, 6)


@example
def bivariate_meta_analysis():
    def loglik(p, d):
        total = p["between"] + d["variances"][:, :, None] * jnp.eye(2)
        return jax.vmap(js.multivariate_normal.logpdf, (0, None, 0))(d["y"], p["mean"], total)

    def draw(rng, n):
        variances = rng.uniform(0.1, 0.6, (n, 2))
        effects = rng.multivariate_normal([1, 2], [[0.3, -0.1], [-0.1, 0.2]], n)
        return {"y": rng.normal(effects, np.sqrt(variances)), "variances": variances}

    def reference(p, d):
        (first, second), e = (d["variances"] + np.diag(p["between"])).T, (d["y"] - p["mean"]).T
        slope = p["between"][0, 1] / first
        given = stats.norm.logpdf(e[1], slope * e[0], np.sqrt(second - slope**2 * first))
        return stats.norm.logpdf(e[0], 0, np.sqrt(first)) + given

    model = jl.Model(loglik, {"mean": BETA, "between": jl.Covariance(np.eye(2))})
    return Example(model, draw, reference, 7)
