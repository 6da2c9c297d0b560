"""Counts and categories."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats as js
from jax.scipy.special import betainc, gammaln
from scipy import special, stats

import jaxlik as jl
from experiments.gallery.example import Example, design, example

BETA = jl.Real(np.zeros(2))


@example
def probit():
    def loglik(p, d):
        return js.norm.logcdf(jnp.where(d["y"], 1, -1) * (d["x"] @ p["beta"]))

    def draw(rng, n):
        x = design(rng, n)
        return {"x": x, "y": rng.normal(x @ [0.3, 1.0]) > 0}

    def reference(p, d):
        return special.log_ndtr((2 * d["y"] - 1) * (d["x"] @ p["beta"]))

    return Example(jl.Model(loglik, {"beta": BETA}), draw, reference, 8)


@example
def proportional_odds():
    def loglik(p, d):
        cuts = jnp.concatenate([jnp.array([-jnp.inf]), p["cuts"], jnp.array([jnp.inf])])
        return jl.logprob.interval(js.logistic, cuts[d["y"]], cuts[d["y"] + 1], p["slope"] * d["x"])

    def draw(rng, n):
        x = rng.normal(size=n)
        return {"x": x, "y": np.digitize(rng.logistic(x), [-1.0, 0.0, 1.5])}

    def reference(p, d):
        below = special.expit(p["cuts"] - p["slope"] * d["x"][:, None])
        return np.log(np.diff(below, prepend=0, append=1)[np.arange(len(below)), d["y"]])

    model = jl.Model(loglik, {"cuts": jl.Ordered([-1.0, 0.0, 1.0]), "slope": jl.Real(0.0)})
    return Example(model, draw, reference, 9)


@example
def zero_inflated_poisson():
    def loglik(p, d):
        count = js.poisson.pmf(d["y"], jnp.exp(d["x"] @ p["beta"]))
        return jnp.log(p["zero"] * (d["y"] == 0) + (1 - p["zero"]) * count)

    def draw(rng, n):
        x = design(rng, n)
        return {"x": x, "y": rng.poisson(np.exp(x @ [0.5, 0.4])) * (rng.uniform(size=n) > 0.25)}

    def reference(p, d):
        count = np.log1p(-p["zero"]) + stats.poisson.logpmf(d["y"], np.exp(d["x"] @ p["beta"]))
        return np.where(d["y"] == 0, np.logaddexp(np.log(p["zero"]), count), count)

    return Example(jl.Model(loglik, {"beta": BETA, "zero": jl.Probability(0.5)}), draw, reference)


@example
def top_coded_negative_binomial():
    def loglik(p, y):
        chance = p["size"] / (p["size"] + p["mean"])
        six_or_more = betainc(6, p["size"], p["mean"] / (p["size"] + p["mean"]))
        return jnp.where(y < 6, js.nbinom.logpmf(y, p["size"], chance), jnp.log(six_or_more))

    def reference(p, y):
        args = p["size"], p["size"] / (p["size"] + p["mean"])
        return np.where(y < 6, stats.nbinom.logpmf(y, *args), stats.nbinom.logsf(5, *args))

    model = jl.Model(loglik, {"mean": jl.Positive(1.0), "size": jl.Positive(1.0)})
    return Example(
        model, lambda rng, n: np.minimum(rng.negative_binomial(2, 0.4, n), 6), reference, 8
    )


@example
def conway_maxwell_poisson():
    def loglik(p, y):
        def log_term(k):
            return k * p["log_rate"] - p["nu"] * gammaln(k + 1.0)

        def matters(state):
            return (log_term(state[0]) > state[1] - 40) & (state[0] < 300)

        def add(state):
            return state[0] + 1, jnp.logaddexp(state[1], log_term(state[0]))

        return log_term(y) - jax.lax.while_loop(matters, add, (1, 0.0))[1]

    def reference(p, y):
        terms = np.arange(300) * p["log_rate"] - p["nu"] * special.gammaln(np.arange(300) + 1)
        return special.log_softmax(terms)[y]

    model = jl.Model(loglik, {"log_rate": jl.Real(0.0), "nu": jl.Real(1.0, lower=0)})
    return Example(model, lambda rng, n: rng.poisson(2, n), reference, 5)


@example
def log_binomial():
    def loglik(p, d):
        return jl.logprob.binomial(d["y"], 1, jnp.exp(p["log_risk"] + p["slope"] * d["x"]))

    def draw(rng, n):
        x = rng.uniform(size=n)
        return {"x": x, "y": rng.binomial(1, np.exp(x - 1.3))}

    def reference(p, d):
        return stats.bernoulli.logpmf(d["y"], np.exp(p["log_risk"] + p["slope"] * d["x"]))

    model = jl.Model(loglik, {"log_risk": jl.Real(-2.0), "slope": jl.Real(0.0)})
    return Example(model, draw, reference)
