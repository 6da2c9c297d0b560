import dataclasses

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from jax.scipy.stats import norm

import jaxlik as jl
from tests.support import close, logistic, quiet, with_intercept

RNG = np.random.default_rng(4)
X = with_intercept(*RNG.normal(size=(2, 150)))
DATA = {"x": X, "y": (RNG.random(150) < norm.cdf(X @ [0.2, 0.8, 0.1])) * 1.0}
GROUPS = np.array([f"site {i % 17}" for i in range(150)])


def risk(p, d):
    return norm.cdf(d["x"] @ p["beta"])


PROBIT = jl.Model(
    lambda p, d: jl.logprob.binomial(d["y"], 1, risk(p, d)),
    {"beta": jl.Real(np.zeros(3))},
    derived=lambda p: {"difference": p["beta"][1] - p["beta"][2]},
    simulate=lambda key, p, d: {**d, "y": jax.random.bernoulli(key, risk(p, d)) * 1.0},
    expected=lambda p, d: {**d, "y": risk(p, d)},
)


def glm(x=X):
    return sm.GLM(DATA["y"], x, sm.families.Binomial(sm.families.links.Probit()))


def test_the_four_covariances():
    theirs, codes = sm.Probit(DATA["y"], X), np.unique(GROUPS, return_inverse=True)[1]
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": codes, "use_correction": False}}
    for ours, expected in [
        ({}, theirs.fit(disp=0)),
        ({"covariance": "expected"}, glm().fit(tol=1e-14)),
        ({"covariance": "sandwich"}, theirs.fit(disp=0, cov_type="HC0")),
        ({"clusters": GROUPS}, theirs.fit(disp=0, **clustered)),
    ]:
        fit = jl.fit(PROBIT, DATA, **ours)
        close(fit.covariance[:3, :3], expected.cov_params(), rtol=1e-6)
        close(fit.se["difference"], expected.t_test([0, 1, -1]).sd.item(), rtol=1e-6)
    close([fit.aic, fit.bic], [expected.aic, expected.bic], rtol=1e-12)


@pytest.mark.slow
def test_expected_information_by_simulation():
    exact = jl.fit(PROBIT, DATA, covariance="expected")
    drawn = jl.fit(dataclasses.replace(PROBIT, expected=None), DATA, covariance="expected")
    close(drawn.se["beta"], exact.se["beta"], rtol=2e-3)
    information = jl.information(PROBIT, DATA, exact.estimate, kind="expected")
    close(np.linalg.inv(information), exact.covariance[:3, :3], rtol=1e-6)
    both = {"x": np.tile(X, (2, 1)), "y": np.repeat([1.0, 0.0], 150)}
    chance = np.asarray(risk(exact.estimate, DATA))
    outer = jl.information(
        PROBIT, both, exact.estimate, kind="outer", weights=np.r_[chance, 1 - chance]
    )
    close(outer, information, rtol=1e-10)


def test_the_three_tests():
    fit, full, reduced = jl.fit(PROBIT, DATA), glm().fit(tol=1e-14), glm(X[:, :1]).fit(tol=1e-14)
    null = {"beta[1]": 0, "beta[2]": 0}
    ratio = jl.lr_test(fit, null)
    close(ratio.statistic, 2 * (full.llf - reduced.llf), rtol=1e-9)
    assert ratio.df == 2
    close(jl.lr_test(jl.fit(PROBIT, DATA, fixed=null), fit).p, ratio.p, rtol=1e-9)
    wald = sm.Probit(DATA["y"], X).fit(disp=0).wald_test(np.eye(3)[1:], scalar=True)
    close(
        [jl.wald_test(fit, null).statistic, jl.wald_test(fit, null).p],
        [wald.statistic, wald.pvalue],
        rtol=1e-6,
    )
    for kind in ("observed", "expected"):
        theirs = glm().score_test(
            np.r_[reduced.params, 0, 0], k_constraints=2, observed=kind == "observed"
        )
        close(jl.score_test(fit, null, information=kind).statistic, theirs[0], rtol=1e-6)
    equal = glm(with_intercept(X[:, 1] + X[:, 2])).fit(tol=1e-14)
    derived = jl.lr_test(fit, {"difference": 0})
    close([derived.statistic, derived.df], [2 * (full.llf - equal.llf), 1], rtol=1e-8)


def test_tests_in_a_batch_and_at_a_bound():
    model = jl.Model(lambda p, y: norm.logpdf(y, p["mu"]), {"mu": jl.Real(1.0, lower=0)})
    ys = RNG.normal(3, 1, (50, 4))
    fits = jl.fit_many(model, ys)
    for test in (jl.lr_test, jl.wald_test, jl.score_test):
        close(test(fits, {"mu": 3}).statistic, 4 * (ys.mean(axis=1) - 3) ** 2, atol=1e-9)
    for test in (jl.wald_test, jl.score_test):
        with pytest.warns(jl.FitWarning, match="on a bound"):
            close(test(fits[0], {"mu": 0}).statistic, 4 * ys[0].mean() ** 2, rtol=1e-9)
    for null in ({"mu": 0}, jl.fit(model, ys[0], fixed={"mu": 0})):
        close(jl.lr_test(fits[0], null).p, norm.sf(2 * ys[0].mean()), rtol=1e-8)
    with pytest.warns(jl.FitWarning, match="not available"):
        assert np.isnan(jl.wald_test(quiet(jl.fit, model, -ys[0]), {"mu": 1}).p)


@pytest.mark.slow
def test_bootstrap_errors_agree_with_their_large_sample_limits():
    fit = jl.fit(PROBIT, DATA)
    for options, kind in [
        ({"method": "parametric"}, {"covariance": "expected"}),
        ({"method": "resample"}, {"covariance": "sandwich"}),
        ({"clusters": GROUPS}, {"clusters": GROUPS}),
    ]:
        summary = jl.bootstrap(fit, replicates=1500, seed=1, **options).summary()
        close(summary["se"], jl.fit(PROBIT, DATA, **kind).to_frame()["se"], rtol=0.15)
        assert (summary["used"] == 1500).all()
    short, long = (jl.bootstrap(fit, replicates=n, seed=2).fits for n in (10, 30))
    np.testing.assert_array_equal(short.loglik, long.loglik[:10])


def test_bootstrap_failures_are_counted():
    fit = jl.fit(logistic(2), {"x": with_intercept(np.arange(8.0)), "y": [0, 0, 1, 0, 1, 0, 1, 1]})
    with pytest.warns(jl.FitWarning, match="diverged"):
        result = jl.bootstrap(fit, replicates=200, seed=0)
    assert len(result.fits) == 200 and result.fits.counts()["diverged"] > 20
    assert result.summary().loc["beta[1]", "upper"] == np.inf
