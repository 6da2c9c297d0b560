"""The power to find a trend in counts at three sites, after Green and MacLeod (2016)."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxlik as jl


def surveys(years):
    def draw(rng, size):
        sites = rng.normal(1.54, 0.289, (size, 3, 1))
        return rng.poisson(np.exp(sites - 0.05 * np.arange(1, years + 1)))

    return jl.Scenario(draw, {"trend": -0.05})


def loglik(p, counts):
    sites, year = p["intercept"] + p["sd"] * p["u"], jnp.arange(1, counts.shape[1] + 1)
    mean = jnp.exp(sites[:, None] + p["trend"] * year)
    return jl.logprob.poisson(counts, mean).sum() + norm.logpdf(p["u"]).sum()


params = {"intercept": jl.Real(0.0), "trend": jl.Real(0.0), "sd": jl.Real(1.0, lower=0)}
models = {"mixed": jl.Model(loglik, params | {"u": jl.Latent(np.zeros(3))})}
found = jl.study(surveys, models, factors={"years": [10, 20]}, replicates=1000, seed=1)
print(*found.summary()["rejection_rate"])
