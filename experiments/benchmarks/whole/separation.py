"""Plain and Firth's logistic regression in cohorts of 30, after Heinze and Schemper (2002)."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxlik as jl


def cohorts(exposed):
    def draw(rng, size):
        x = np.insert(rng.random((size, 30, 3)) < exposed, 0, True, axis=2) * 1.0
        logit = np.log(4) * (x[..., 1:] - exposed).sum(axis=2)
        return {"x": x, "y": rng.logistic(size=logit.shape) < logit}

    return jl.Scenario(draw, {"beta[1]": np.log(4)})


def plain(p, d):
    return jl.logprob.binomial_logit(d["y"], 1, d["x"] @ p["beta"])


def firth(p, d):
    risk = jax.nn.sigmoid(d["x"] @ p["beta"])
    information = d["x"].T @ (d["x"] * (risk * (1 - risk))[:, None])
    return plain(p, d).sum() + jnp.linalg.slogdet(information)[1] / 2


params = {"beta": jl.Real(np.zeros(4))}
models = {"plain": jl.Model(plain, params), "firth": jl.Model(firth, params)}
found = jl.study(cohorts, models, factors={"exposed": [0.5, 0.2]}, replicates=1000, seed=1)
print(*found.to_frame().groupby(["exposed", "model"], sort=False)["estimate"].median())
