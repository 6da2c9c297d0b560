"""Models that sum or integrate over what is not seen."""

import jax.numpy as jnp
import numpy as np
from jax.scipy import stats as js
from jax.scipy.special import logsumexp
from scipy import special, stats

import jaxlik as jl
from experiments.gallery.example import Example, example


@example
def normal_mixture():
    def loglik(p, y):
        return logsumexp(jnp.log(p["weights"]) + js.norm.logpdf(y[:, None], p["means"], p["sd"]), 1)

    def reference(p, y):
        return np.log(stats.norm.pdf(y[:, None], p["means"], p["sd"]) @ p["weights"])

    params = {
        "weights": jl.Simplex([0.5, 0.5]),
        "means": jl.Real([0.0, 1.0]),
        "sd": jl.Positive(1.0),
    }
    model = jl.Model(loglik, params)
    return Example(model, lambda rng, n: rng.normal(3.0 * (rng.uniform(size=n) < 0.4)), reference)


@example
def poisson_mixture():
    def loglik(p, y):
        parts = jl.logprob.poisson(y[:, None], p["means"])
        return logsumexp(parts + jnp.log(jnp.array([1 - p["share"], p["share"]])), axis=1)

    def draw(rng, n):
        return rng.poisson(np.where(rng.uniform(size=n) < 0.4, 5.0, 1.5))

    def reference(p, y):
        return np.log(stats.poisson.pmf(y[:, None], p["means"]) @ [1 - p["share"], p["share"]])

    model = jl.Model(loglik, {"share": jl.Probability(0.5), "means": jl.Positive([1.0, 4.0])})
    return Example(model, draw, reference, 8)


@example
def occupancy():
    def loglik(p, seen):
        present = jnp.log(p["occupied"]) + jl.logprob.binomial(seen, 4, p["detection"])
        return jnp.logaddexp(present, jnp.where(seen == 0, jnp.log1p(-p["occupied"]), -jnp.inf))

    def reference(p, seen):
        present = p["occupied"] * stats.binom.pmf(seen, 4, p["detection"])
        return np.log(present + (1 - p["occupied"]) * (seen == 0))

    model = jl.Model(loglik, {"occupied": jl.Probability(0.5), "detection": jl.Probability(0.5)})
    return Example(
        model, lambda rng, n: rng.binomial(4, 0.3 * (rng.uniform(size=n) < 0.6)), reference, 6
    )


@example
def n_mixture():
    sizes = np.arange(41)

    def loglik(p, y):
        counts = jl.logprob.binomial(y[:, :, None], sizes, p["detection"]).sum(1)
        return logsumexp(jl.logprob.poisson(sizes, p["mean"]) + counts, axis=1)

    def draw(rng, n):
        return rng.binomial(rng.poisson(4, (n, 1)), 0.5, (n, 3))

    def reference(p, y):
        counts = stats.binom.pmf(y[:, :, None], sizes, p["detection"]).prod(1)
        return np.log(counts @ stats.poisson.pmf(sizes, p["mean"]))

    model = jl.Model(loglik, {"mean": jl.Positive(3.0), "detection": jl.Probability(0.5)})
    return Example(model, draw, reference, 4)


@example
def rasch():
    def loglik(p, right):
        def given(ability):
            return jl.logprob.binomial_logit(right, 1, ability[..., None] - p["difficulty"]).sum(-1)

        return jl.quadrature.normal(given, p["sd"], nodes=21)

    def draw(rng, n):
        return rng.logistic(rng.normal(size=(n, 1)) - [-1, 0, 1]) > 0

    def reference(p, right):
        grid = np.linspace(-8, 8, 801)
        eta = p["sd"] * grid[:, None] - p["difficulty"]
        logs = right @ special.log_expit(eta).T + ~right @ special.log_expit(-eta).T
        return special.logsumexp(logs + special.log_softmax(-(grid**2) / 2), axis=1)

    params = {"difficulty": jl.Real(np.zeros(3)), "sd": jl.Real(1.0, lower=0, upper=3)}
    return Example(jl.Model(loglik, params), draw, reference, 8)
