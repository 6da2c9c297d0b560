"""Three regressions for overdispersed counts, at four sample sizes."""

import jax.numpy as jnp
import numpy as np

import jaxlik as jl


def samples(n):
    def draw(rng, size):
        x = np.insert(rng.normal(size=(size, n, 2)), 0, 1, axis=2)
        return {"x": x, "y": rng.negative_binomial(2, 2 / (2 + np.exp(x @ [0.5, 0.3, -0.3])))}

    return jl.Scenario(draw, {"beta[1]": 0.3})


def poisson(p, d):
    return jl.logprob.poisson(d["y"], jnp.exp(d["x"] @ p["beta"]))


def negative_binomial(p, d):
    return jl.logprob.negative_binomial(d["y"], jnp.exp(d["x"] @ p["beta"]), p["dispersion"])


def any_event(p, d):
    return jl.logprob.binomial_logit(d["y"] > 0, 1, d["x"] @ p["beta"])


beta = {"beta": jl.Real(np.zeros(3))}
models = {
    "poisson": jl.Model(poisson, beta),
    "negative binomial": jl.Model(negative_binomial, beta | {"dispersion": jl.Real(1.0, lower=0)}),
    "logistic": jl.Model(any_event, beta),
}
found = jl.study(samples, models, factors={"n": [50, 100, 200, 400]}, replicates=1000, seed=1)
print(*found.summary()["bias"])
