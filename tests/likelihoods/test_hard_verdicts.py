"""Inflections, noise, kinks, and edges inside loops and under constraints."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.stats import gamma, laplace, norm, t
from scipy import optimize, special, stats

import jaxlik as jl
from jaxlik import Status
from tests.support import close, quiet, with_intercept


def skew_normal(p, x):
    z = (x - p["loc"]) / p["scale"]
    return jnp.log(2 / p["scale"]) + norm.logpdf(z) + norm.logcdf(p["shape"] * z)


@pytest.mark.parametrize(("shape", "unit"), [(4, 1), (-3, 1), (4, 1e4), (-2, 1e-3)])
def test_a_skew_normal_leaves_its_inflection_point(shape, unit):
    x = stats.skewnorm.rvs(shape, size=200, random_state=1)
    right, x = stats.skewnorm.fit(x)[0], unit * (x - x.mean())
    params = {"loc": jl.Real(0.0), "scale": jl.Positive(x.std()), "shape": jl.Real(0.0)}
    close(jl.fit(jl.Model(skew_normal, params), x).estimate["shape"], right, rtol=1e-3)


def test_a_flat_top_is_no_runaway():
    y = np.array([-3, -1, 0.1, 0.12, 0.5, 2])
    model = jl.Model(lambda p, y: laplace.logpdf(y, p["loc"]), {"loc": jl.Real(0.0)})
    sextic = jl.Model(lambda p, a: a * p["x"] ** 5 - p["x"] ** 6, {"x": jl.Real(0.0)})
    for start in (0.0, -0.03, -30.0):
        fit = quiet(jl.fit, model, y, start={"loc": start})
        assert fit.status >= Status.UNIDENTIFIED and 0.1 - 1e-6 < fit.estimate["loc"] < 0.12 + 1e-6
        assert quiet(jl.fit, sextic, 0.0, start={"x": start}).status == Status.UNIDENTIFIED
        close(jl.fit(sextic, 1.0, start={"x": start}).estimate["x"], 5 / 6, rtol=1e-9)


def test_a_tail_that_outlasts_floating_point_is_no_maximum():
    """With every time censored, the shape falls to 0 as the log of the scale grows like 1/shape."""

    def loglik(p, late):
        args = p["shape"], 0, p["scale"]
        return jnp.where(late, gamma.logsf(8, *args), gamma.logcdf(2, *args))

    model = jl.Model(loglik, {"shape": jl.Positive(1.0), "scale": jl.Positive(1.0)})
    fit = quiet(jl.fit, model, np.array([True, True, False, True]))
    assert (fit.status, fit.estimate["scale"]) == (Status.DIVERGED, np.inf)
    assert np.isnan(fit.se["shape"])
    close(fit.loglik, np.log(0.75**3 * 0.25), atol=0.01)


def test_rounding_error_far_out_on_a_tail_is_no_higher_supremum():
    y = np.random.default_rng(5).uniform(size=20)
    params = {"loc": jl.Real(0.0), "scale": jl.Positive(1.0), "df": jl.Positive(5.0)}
    model = jl.Model(lambda p, y: t.logpdf(y, p["df"], p["loc"], p["scale"]), params)
    for df in (0.5, 5, 50):
        fit = quiet(jl.fit, model, y, start={"df": df})
        assert (fit.status, fit.estimate["df"]) == (Status.DIVERGED, np.inf)
        close(fit.loglik, stats.norm.logpdf(y, y.mean(), y.std()).sum(), atol=1e-3)


def test_equal_components_of_a_mixture_are_no_supremum():
    y = np.array([0, 0, 1, 1, 2, 7, 8, 9])

    def loglik(p, y):
        return jnp.log(jnp.exp(jl.logprob.poisson(y[:, None], p["means"])) @ p["shares"])

    model = jl.Model(loglik, {"means": jl.Positive([3.5, 3.5]), "shares": jl.Simplex([0.5, 0.5])})
    right = jl.fit(model, y, start={"means": [1, 8]}).loglik
    for shares in ([0.5, 0.5], [1e-13, 1 - 1e-13]):
        close(jl.fit(model, y, start={"shares": shares}).loglik, right, atol=1e-8)


def test_no_se_is_one_percent_wrong_by_rounding():
    @jnp.vectorize
    def noisy(x, size):
        """x², whose curvature is a difference of two numbers of this size."""
        return (size + 1) * jnp.exp(2 * jnp.log(x)) - size * jnp.exp(jnp.log(x * x))

    model = jl.Model(
        lambda p, d: d[1] * p["x"] - noisy(p["x"], d[0]) / 2 - p["other"] ** 2 / 2,
        {"x": jl.Real(1.0), "other": jl.Real(1.0)},
    )
    kept = []
    for size in 10 ** np.arange(3, 16, 0.5):
        se = quiet(jl.fit, model, np.array([size, 1.7])).se["x"]
        assert not abs(se - 1) > 0.01
        kept.append(se > 0)
    assert all(kept[:4]) and not kept[-1]


def test_a_laplace_fit_reaches_the_median_and_names_the_kink():
    y = np.random.default_rng(3).laplace(size=51)
    params = {"loc": jl.Real(0.0), "scale": jl.Positive(1.0)}
    fit = quiet(jl.fit, jl.Model(lambda p, y: laplace.logpdf(y, p["loc"], p["scale"]), params), y)
    close(list(fit.estimate.values()), [np.median(y), np.abs(y - np.median(y)).mean()], atol=1e-6)
    assert fit.status == Status.NOT_CONVERGED and np.isnan(list(fit.se.values())).all()
    assert "kink in loc = " in fit.message and "scale =" not in fit.message
    assert "`abs` in test_hard_verdicts.py" in fit.message


@pytest.mark.parametrize("batch", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_quantile_regression_reaches_the_solution_of_its_linear_programme(batch):
    def loglik(p, y):
        residual = (y - x @ p["beta"]) / p["scale"]
        return -residual * (0.3 - (residual < 0)) - jnp.log(p["scale"])

    rng = np.random.default_rng(1)
    x = with_intercept(*rng.normal(size=(3, 61)) * [[1], [30], [0.1]])
    model = jl.Model(loglik, {"beta": jl.Real(np.zeros(4)), "scale": jl.Positive(1.0)})
    ys = x @ [1, 2, 0.1, 3] + rng.normal(size=(2, 61))
    fits = jl.fit_many(model, ys) if batch else [quiet(jl.fit, model, y) for y in ys]
    for i, y in enumerate(ys):
        dual = optimize.linprog(-y, A_eq=x.T, b_eq=np.zeros(4), bounds=(-0.7, 0.3))
        close(fits[i].estimate["beta"], -dual.eqlin.marginals, atol=1e-6)
        close(fits[i].estimate["scale"], -dual.fun / 61, rtol=1e-5)
        assert "a comparison" in fits[i].message


def arm(p, row):
    risk = p["risk"] * jnp.exp(p["log_theta"] * row[0])
    return jl.logprob.binomial(row[1], 10, risk, constant=False)


RISKS = jl.Model(
    lambda p, rows: arm(p, rows.T),
    {"risk": jl.Probability(0.2), "log_theta": jl.Real(0.0)},
    derived=lambda p: {"difference": p["risk"] * jnp.expm1(p["log_theta"])},
)
ALL_TREATED_RESPOND = np.array([[0, 4], [1, 10.0]])


@pytest.mark.parametrize(
    "loglik",
    [
        lambda p, rows: lax.map(lambda row: arm(p, row), rows),
        lambda p, rows: lax.map(lambda r: lax.cond(r[0] < 0, lambda *_: 0.0, arm, p, r), rows),
    ],
)
def test_an_edge_inside_a_loop(loglik):
    fit = quiet(jl.fit, dataclasses.replace(RISKS, loglik=loglik), ALL_TREATED_RESPOND)
    assert fit.status == Status.BOUNDARY
    close([fit.estimate["risk"], fit.estimate["log_theta"]], [0.4, np.log(2.5)], atol=1e-7)
    close(fit.se["risk"], np.sqrt(0.024), rtol=1e-6)


@pytest.mark.parametrize(
    "way", ["fit", *(pytest.param(w, marks=pytest.mark.slow) for w in ("solve", "many"))]
)
def test_an_edge_under_a_constraint(way):
    model = jl.Model(
        RISKS.loglik,
        {**RISKS.params, "odds": jl.Real(1.0)},
        constraints=lambda p: p["odds"] * (1 - p["risk"]) - p["risk"],
    )
    if way == "many":
        fit = jl.fit_many(model, np.stack([ALL_TREATED_RESPOND] * 2))[1]
    else:
        fit = quiet(getattr(jl, way), model, ALL_TREATED_RESPOND)
    assert fit.status == Status.BOUNDARY and fit.constraint_residual < 1e-9
    close(list(fit.estimate.values()), [0.4, np.log(2.5), 2 / 3], atol=1e-7)
    close([fit.se["risk"], fit.se["odds"]], np.sqrt(0.024) / np.array([1, 0.36]), rtol=1e-5)


@pytest.mark.slow
def test_the_profile_of_a_derived_quantity_along_an_edge():
    def statistic(difference):
        risks = np.linspace(1e-9, 1 - difference, 200_001)
        logs = (
            special.xlogy(4, risks) + special.xlog1py(6, -risks) + 10 * np.log(risks + difference)
        )
        return 2 * (fit.loglik - logs.max()) - stats.chi2.ppf(0.95, 1)

    fit = quiet(jl.fit, RISKS, ALL_TREATED_RESPOND)
    right = [optimize.brentq(statistic, *ends) for ends in ((0.01, 0.6), (0.6, 0.99))]
    close(jl.confint(fit, "difference"), right, atol=1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_a_parameter_with_no_effect_on_its_bound_leaves_the_other_ses_alone(seed):
    x = np.random.default_rng(seed).normal(size=(12, 6)) + 1

    def loglik(p, x):
        return -jnp.sum((x @ jnp.append(p["a"], p["b"]) - 1) ** 2) / 2 - p["sd"] ** 2 * (2 - p["r"])

    params = {
        "a": jl.Real(np.zeros(3)),
        "sd": jl.Real(0.0, lower=0),
        "r": jl.Real(1.0, lower=0, upper=1),
    }
    fit = quiet(jl.fit, jl.Model(loglik, {**params, "b": jl.Real(np.zeros(3))}), x)
    close([*fit.se["a"], *fit.se["b"]], np.sqrt(np.diag(np.linalg.inv(x.T @ x))), rtol=1e-9)
