"""A fit says when its Laplace approximation may be crude."""

import warnings

import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxlik as jl


def loglik(p, d):
    rows = jl.logprob.binomial_logit(d["y"], d["size"], p["intercept"] + p["sd"] * p["u"])
    return rows.sum() + norm.logpdf(p["u"]).sum()


def model(nodes=1):
    params = {"intercept": jl.Real(0.0), "sd": jl.Real(1.0, lower=0)}
    return jl.Model(loglik, {**params, "u": jl.Latent(np.zeros(200), nodes=nodes)})


def scenario(size, sd=2.5):
    def draw(rng, count):
        risk = 1 / (1 + np.exp(-rng.normal(-0.5, sd, (count, 200))))
        return {"y": rng.binomial(size, risk), "size": np.full(count, size)}

    return jl.Scenario(draw, {"sd": sd})


def test_a_crude_fit_warns_with_the_remedy_that_ends_the_warning():
    data = scenario(2).replicate(0, seed=1)
    with pytest.warns(jl.FitWarning, match="Laplace approximation may be crude.* sd .*nodes="):
        crude = jl.fit(model(), data)
    exact = jl.fit(model(nodes=40), data)
    assert exact.estimate["sd"] - crude.estimate["sd"] > crude.se["sd"] / 4


def test_an_adequate_fit_is_silent():
    assert jl.fit(model(), scenario(60, 0.5).replicate(0, seed=1)).status == jl.Status.CONVERGED


@pytest.mark.parametrize(
    "run",
    [
        lambda: jl.fit_many(model(), scenario(2).draw(12, seed=1)),
        lambda: jl.study(scenario, {"a": model()}, factors={"size": [2, 3]}, replicates=6, seed=1),
    ],
    ids=["batch", "grid"],
)
def test_many_fits_warn_once(run):
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always")
        run()
    assert ["may be crude" in str(x.message) for x in found] == [True]


def test_a_series_is_screened_too():
    def series(p, y):
        u, rho = p["u"], p["rho"]
        states = norm.logpdf(u[0]) + norm.logpdf(u[1:], rho * u[:-1], (1 - rho**2) ** 0.5).sum()
        return jl.logprob.binomial_logit(y, 1, p["sd"] * u).sum() + states

    rng, u = np.random.default_rng(1), np.zeros(400)
    for t in range(1, 400):
        u[t] = 0.8 * u[t - 1] + 0.6 * rng.normal()
    params = {"sd": jl.Real(1.0, lower=0), "rho": jl.Real(0.5, lower=-1, upper=1)}
    model = jl.Model(series, {**params, "u": jl.Latent(np.zeros(400))})
    with pytest.warns(jl.FitWarning, match="may be crude.*bootstrap"):
        assert jl.fit(model, rng.logistic(2.5 * u) > 0).status == jl.Status.CONVERGED
