"""Verdicts at the ends of a domain: idle parameters, runaways, and ridges that meet a bound."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import multivariate_normal, nbinom, norm

import jaxlik as jl
from experiments import separation
from experiments.gallery import audit, mixed
from tests.support import WAYS, close, quiet, way


def counts(seed):
    rng, u = np.random.default_rng(seed), np.zeros(100)
    u[0] = rng.normal()
    for t in range(1, 100):
        u[t] = 0.7 * u[t - 1] + np.sqrt(1 - 0.7**2) * rng.normal()
    return rng.poisson(np.exp(1 + 0.3 * u))


def test_an_sd_of_0_is_a_maximum_only_if_no_correlation_lets_it_rise():
    data = {"y": counts(17)}
    model = mixed.poisson_ar1(data)
    right = jl.fit(model, data, start={"intercept": 1.0, "sd": 0.3, "rho": 0.7})
    assert right.loglik > quiet(jl.fit, model, data, fixed={"sd": 0, "rho": 0}).loglik + 0.6
    for fit in jl.fit(model, data), jl.fit_many(model, {"y": data["y"][None]})[0]:
        assert fit.status == jl.Status.CONVERGED
        close([fit.loglik, fit.se["intercept"]], [right.loglik, right.se["intercept"]], rtol=1e-5)


@pytest.mark.parametrize("weight", [jl.Real(0.1, lower=0, upper=1), jl.Probability(0.1)])
def test_a_weight_of_0_is_a_maximum_only_if_no_mean_lets_it_rise(weight):
    def loglik(p, y):
        return jnp.log((1 - p["weight"]) * norm.pdf(y) + p["weight"] * norm.pdf(y, p["mean"]))

    y = np.random.default_rng(0).normal(0.25, 1, (40, 30))
    fits = jl.fit_many(jl.Model(loglik, {"weight": weight, "mean": jl.Real(-4.0)}), y)
    means = np.linspace(-6, 6, 1201)[:, None, None]
    slope = np.sum(np.exp(means * y - means**2 / 2) - 1, axis=2).max(axis=0)
    gain = fits.loglik - np.asarray(norm.logpdf(y)).sum(axis=1)
    assert np.sum(slope > 1) > 20 and np.all(gain[slope > 1] > 1e-4)


@pytest.mark.parametrize("family", separation.FAMILIES, ids=lambda family: family.__name__)
def test_the_infinite_coefficients_are_those_of_linear_programming(family):
    data, truth = separation.drawn(family, 12, 80, seed=3)
    wrong = separation.mistakes(jl.fit_many(separation.FAMILIES[family], data), truth)
    assert np.isinf(truth).any(axis=1).sum() > 20
    assert not any(map(len, wrong.values())), wrong


@pytest.mark.parametrize("name", [*WAYS[:2], pytest.param(WAYS[2], marks=pytest.mark.thorough)])
@pytest.mark.parametrize("unit", [1.0, 1e-3, 1e3])
def test_a_ridge_that_ends_on_a_bound_has_an_se_only_across_it(name, unit):
    model = jl.Model(
        lambda p, d: norm.logpdf(d["y"], p["a"] + p["b"] * d["exposed"]),
        {"a": jl.Real(0.0), "b": jl.Real(float(unit > 1), lower=0)},
        derived=lambda p: {"sum": p["a"] + p["b"] * unit},
    )
    y = np.random.default_rng(0).normal(-2, 1, (20, 40))
    with way(name):
        fits = jl.fit_many(model, {"y": y, "exposed": np.full((20, 40), unit)})
    assert np.all(fits.status == jl.Status.UNIDENTIFIED)
    assert np.isnan([fits.se["a"], fits.se["b"]]).all()
    close(fits.se["sum"], 40**-0.5, rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e4])
def test_the_units_of_the_outcome_change_no_verdict(unit):
    def loglik(p, y):
        rows = norm.logpdf(y, p["mu"] + p["u"][:, None], p["sd"])
        return rows.sum() + norm.logpdf(p["u"], 0, p["tau"]).sum()

    rng = np.random.default_rng(9)
    y = unit * (5 + rng.normal(0, 0.4, (10, 1)) + rng.normal(size=(10, 5)))
    params = {"mu": jl.Real(0.0), "tau": jl.Positive(1.0), "sd": jl.Positive(1.0)}
    fit = quiet(jl.fit, jl.Model(loglik, {**params, "u": jl.Latent(np.zeros(10))}), y)
    assert fit.status == jl.Status.BOUNDARY
    close(fit.se["mu"], y.std() / np.sqrt(50), rtol=1e-2)


# At a size of 1e12, it sees four digits of its mean.
NEGATIVE_BINOMIAL = jl.Model(
    lambda p, y: nbinom.logpmf(y, p["size"], p["size"] / (p["size"] + p["mean"])),
    {"mean": jl.Positive(2.0), "size": jl.Positive(1.0)},
)


def test_what_runs_away_into_rounding_error_leaves_the_others_their_ses():
    y = np.random.default_rng(0).poisson(2, (60, 30))
    y = y[y.var(axis=1) < y.mean(axis=1)]
    fits = jl.fit_many(NEGATIVE_BINOMIAL, y)
    assert np.isnan(fits.se["size"]).all()
    close(fits.se["mean"], np.sqrt(y.mean(axis=1) / 30), rtol=1e-3)


def test_the_stairs_of_rounding_far_out_raise_no_alarm():
    y, sizes = np.array([4, 1, 0, 1, 3, 2, 2, 3]), np.exp(np.linspace(26, 30, 100))
    assert not audit.alarms(
        jl.fit_many(NEGATIVE_BINOMIAL, np.tile(y, (100, 1)), fixed={"size": sizes})
    )


def test_a_covariance_matrix_of_zeros_has_no_ses():
    model = jl.Model(
        lambda p, y: multivariate_normal.logpdf(y, p["mean"], p["cov"] + np.eye(2)),
        {"mean": jl.Real(np.zeros(2)), "cov": jl.Covariance([[1, 0.3], [0.3, 1]])},
    )
    fits = jl.fit_many(model, np.random.default_rng(0).normal(0, 0.5, (20, 30, 2)))
    assert np.all(fits.estimate["cov"] == 0) and np.isnan(fits.se["cov"]).all()
    close(fits.se["mean"], 30**-0.5, rtol=1e-6)


@pytest.mark.parametrize("start", [0.0, 0.5])
def test_a_bound_with_no_curvature_is_a_boundary_unless_a_ridge_leaves_it(start):
    """The groups' totals vary exactly as much as Poisson counts would."""

    def loglik(p, y):
        rows = jl.logprob.poisson(y, jnp.exp(p["a"] + p["sd"] * p["u"]))
        return rows.sum() + norm.logpdf(p["u"]).sum()

    params, y = {"a": jl.Real(1.0), "sd": jl.Real(start, lower=0)}, np.array([48, 54, 66])
    fit = quiet(jl.fit, jl.Model(loglik, {**params, "u": jl.Latent(np.zeros(3))}), y)
    assert (fit.status, fit.estimate["sd"]) == (jl.Status.BOUNDARY, 0)
    close(fit.se["a"], 168**-0.5, rtol=1e-6)
    ridge = jl.Model(lambda p, y: jl.logprob.poisson(y, jnp.exp(p["a"] + p["sd"] ** 2)), params)
    fit = quiet(jl.fit, ridge, y)
    assert fit.status == jl.Status.UNIDENTIFIED and np.isnan(fit.se["sd"])
