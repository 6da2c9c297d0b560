"""Exponential, Weibull and Cox fits to trials of 300, after Morris, White and Crowther (2019)."""

import jax.numpy as jnp
import numpy as np

import jaxlik as jl


def trials(shape):
    def draw(rng, size):
        arm = rng.integers(2, size=(size, 300))
        time = (10 * np.exp(arm / 2) * rng.exponential(size=arm.shape)) ** (1 / shape)
        latest_first = np.argsort(-time)
        arm, time = (np.take_along_axis(x, latest_first, 1) for x in (arm, time))
        return {"arm": arm, "time": np.minimum(time, 5), "died": time < 5}

    return jl.Scenario(draw, {"log_ratio": -0.5})


def weibull(p, d):
    log_rate, shape = p["intercept"] + p["log_ratio"] * d["arm"], p.get("shape", 1.0)
    log_hazard = log_rate + jnp.log(shape) + (shape - 1) * jnp.log(d["time"])
    return d["died"] * log_hazard - jnp.exp(log_rate) * d["time"] ** shape


def cox(p, d):
    score = p["log_ratio"] * d["arm"]
    return d["died"] * (score - jnp.log(jnp.cumsum(jnp.exp(score))))


effect = {"log_ratio": jl.Real(0.0)}
models = {
    "exponential": jl.Model(weibull, effect | {"intercept": jl.Real(0.0)}),
    "weibull": jl.Model(weibull, effect | {"intercept": jl.Real(0.0), "shape": jl.Positive(1.0)}),
    "cox": jl.Model(cox, effect),
}
found = jl.study(trials, models, factors={"shape": [1.0, 1.5]}, replicates=1600, seed=1)
print(*found.summary()["bias"])
