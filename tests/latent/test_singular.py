"""Singular fits, however the model is written, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import multivariate_normal, norm
from scipy import stats

import jaxlik as jl
from tests.support import close, quiet

RNG = np.random.default_rng(3)
NOISE = RNG.normal(size=(8, 5))
ALIKE = 50 + 10 * (NOISE - 0.9 * NOISE.mean(1, keepdims=True))  # groups that differ too little


def one_way(sd_of, kind):
    def loglik(p, y):
        effects = norm.logpdf(p["u"], 0, sd_of(p["spread"])).sum()
        return norm.logpdf(y, p["mean"] + p["u"], p["sd"]).sum() + effects

    params = {"mean": jl.Real(0.0), "spread": kind, "sd": jl.Positive(1.0)}
    return jl.Model(loglik, {**params, "u": jl.Latent(np.zeros((8, 1)))})


@pytest.mark.parametrize(
    ("sd_of", "kind"),
    [
        (jnp.asarray, jl.Real(1.0, lower=0)),
        pytest.param(jnp.asarray, jl.Positive(1.0), marks=pytest.mark.slow),
        pytest.param(jnp.sqrt, jl.Real(1.0, lower=0), marks=pytest.mark.slow),
    ],
)
def test_a_variance_of_zero_in_a_density(sd_of, kind):
    for y in (ALIKE, ALIKE / 1000):
        fit = quiet(jl.fit, one_way(sd_of, kind), y)
        assert fit.status == jl.Status.BOUNDARY and fit.estimate["spread"] == 0
        close(fit.loglik, stats.norm.logpdf(y, y.mean(), y.std()).sum(), atol=1e-8)
        close(fit.se["mean"], y.std() / np.sqrt(y.size), rtol=1e-4)
        assert np.isnan(fit.se["spread"]) and jl.lr_test(fit, {"spread": 0}).p == 1


@pytest.mark.slow
def test_a_random_walk_that_stands_still():
    def loglik(p, y):
        steps = norm.logpdf(jnp.diff(p["level"]), 0, p["step"]).sum()
        return norm.logpdf(y, p["level"], p["sd"]).sum() + steps

    y = 1000 + 30 * np.diff(RNG.normal(size=101))
    params = {"step": jl.Real(1.0, lower=0), "sd": jl.Positive(1.0), "level": jl.Latent(0 * y)}
    fit, sd = quiet(jl.fit, jl.Model(loglik, params), y), y.std(ddof=1)
    assert fit.status == jl.Status.BOUNDARY
    close(fit.loglik, -49.5 * np.log(2 * np.pi * np.e * sd**2) - np.log(10), atol=1e-7)
    close(fit.se["sd"], sd / np.sqrt(198), rtol=1e-5)
    close(fit.modes().sd["level"], sd / 10, rtol=1e-3)


@pytest.mark.slow
def test_a_correlation_of_one_and_the_test_of_a_slope():
    time = np.arange(4.0)
    design, noise = np.column_stack([np.ones(4), time]), RNG.normal(size=(30, 4))
    y = RNG.normal(size=(30, 1)) * (1 + time / 4) + noise - noise @ design @ np.linalg.pinv(design)

    def fitted(loglik, size=2):
        params = {"mean": jl.Real(0.0), "cov": jl.Covariance(np.eye(size)), "sd": jl.Positive(1.0)}
        return quiet(jl.fit, jl.Model(loglik, {**params, "u": jl.Latent(np.zeros((30, size)))}), y)

    def rows(p, effects):
        return norm.logpdf(y, p["mean"] + effects @ design.T[: effects.shape[1]], p["sd"]).sum()

    def standardised(p, y):
        return rows(p, p["u"] @ jnp.linalg.cholesky(p["cov"]).T) + norm.logpdf(p["u"]).sum()

    def centred(p, y):
        return rows(p, p["u"]) + multivariate_normal.logpdf(p["u"], jnp.zeros(2), p["cov"]).sum()

    def closed(p, y):
        cov = design @ p["cov"] @ design.T + p["sd"] ** 2 * jnp.eye(4)
        return multivariate_normal.logpdf(y, jnp.full(4, p["mean"]), cov)

    fits = [fitted(standardised), fitted(centred)]
    exact = quiet(jl.fit, jl.Model(closed, fits[0].model._estimated), y)
    for fit in fits:
        assert fit.status == exact.status == jl.Status.BOUNDARY
        close(fit.loglik, exact.loglik, atol=1e-7)
        close(fit.estimate["cov"], exact.estimate["cov"], atol=1e-5)
        close(fit.se["mean"], exact.se["mean"], rtol=1e-3)
    intercepts = fitted(standardised, 1)
    expected = stats.chi2.sf(2 * (exact.loglik - intercepts.loglik), [1, 2]).mean()
    for test in (jl.lr_test(fits[0], intercepts), jl.lr_test(fits[0], {"cov[1,1]": 0})):
        assert (test.df, test.reference) == (2, "chi-bar-squared")
        close(test.p, expected, rtol=1e-5)
