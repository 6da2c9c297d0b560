import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from jax.scipy.stats import norm
from scipy import optimize

import jaxlik as jl
from tests.support import close, logistic, quiet, reference, with_intercept

CHI = 3.841458820694124
MEAN = jl.Model(lambda p, y: norm.logpdf(y, p["mu"]), {"mu": jl.Real(1.0, lower=0)})
RISK = jl.Model(
    lambda p, s: jl.logprob.binomial(s, 20, p["p"]),
    {"p": jl.Probability(0.5)},
    derived=lambda p: {"odds": p["p"] / (1 - p["p"])},
)


def test_an_interval_from_a_bound():
    fit = quiet(jl.fit, MEAN, np.array([-1, -0.5, 0.2, -0.7]))
    lower, upper = jl.confint(fit, "mu", level=0.95, method="profile")
    assert lower == 0
    close(upper, 0.600166, atol=1e-6)
    assert np.isnan(jl.confint(fit, "mu", method="wald")).all()


@pytest.mark.slow
def test_every_binomial_count_in_one_batch_and_on_a_derived_scale():
    fits = jl.fit_many(RISK, np.arange(21.0))
    expected = np.tile([0.0, 1.0], (21, 1))
    for s, top in enumerate(fits.loglik):

        def excess(p, s=s, top=top):
            return 2 * (top - float(jl.logprob.binomial(s, 20, p))) - CHI

        for side, end in enumerate((1e-12, 1 - 1e-12)):
            if s != 20 * side:
                expected[s, side] = optimize.brentq(excess, s / 20, end)
    close(np.column_stack(jl.confint(fits, "p")), expected, atol=1e-8)
    with np.errstate(divide="ignore"):
        close(np.column_stack(jl.confint(fits, "odds")), expected / (1 - expected), rtol=1e-6)


def test_separation_has_one_finite_limit():
    table, expected = reference("separation_endometrial")
    data = {"x": with_intercept(table.NV, table.PI, table.EH), "y": table.HG}
    fit = quiet(jl.fit, logistic(4, ["intercept", "NV", "PI", "EH"]), data)
    close(
        jl.confint(fit, "beta[NV]"), [expected["computed"]["NV_profile95_lower"], np.inf], atol=1e-6
    )
    curve = jl.profile(fit, "beta[NV]")
    assert curve["statistic"].is_monotonic_decreasing and curve["statistic"].iloc[0] > CHI


def negative_binomial(p, d):
    mean, size, y = jnp.exp(p["b0"] + p["b1"] * d["weight"]), jnp.exp(p["log_size"]), d["sat"]
    ways = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
    return ways + size * jnp.log(size / (size + mean)) + y * jnp.log(mean / (size + mean))


def litters(p, d):
    effects = jnp.array([0, p["group2"], p["group3"], p["group4"]])[d["group"] - 1]
    mean, rho = jax.nn.sigmoid(p["intercept"] + effects), jax.nn.sigmoid(p["logit_rho"])
    return jl.logprob.beta_binomial(d["dead"], d["n"], mean, rho)


@pytest.mark.parametrize(
    ("name", "loglik"), [("counts_crabs", negative_binomial), ("betabinomial_lirat", litters)]
)
def test_bbmle_references(name, loglik):
    table, expected = reference(name)
    expected = expected["fits"]["negbin"] if "fits" in expected else expected
    fit = jl.fit(jl.Model(loglik, {key: jl.Real(0.0) for key in expected["estimate"]}), table)
    close(fit.loglik, expected["loglik"], atol=1e-7)
    for key, value in expected["estimate"].items():
        close([fit.estimate[key], fit.se[key]], [value, expected["se"][key]], rtol=1e-6)
        close(jl.confint(fit, key), expected["profile95"][key], atol=1e-6)


def test_a_likelihood_that_levels_off_gives_an_open_end():
    model = jl.Model(lambda p, y: norm.logpdf(y, jnp.tanh(p["a"] * 1e-6), 0.2), {"a": jl.Real(0.0)})
    lower, upper = jl.confint(jl.fit(model, np.array([0.8])), "a")
    close(lower, 1e6 * np.arctanh(0.8 - 0.2 * CHI**0.5), rtol=1e-7)
    assert upper == np.inf


def test_an_interval_ends_at_the_edge_of_the_admissible_region():
    model = jl.Model(lambda p, s: jl.logprob.binomial(s, 5, p["p"]), {"p": jl.Real(0.5)})
    close(jl.confint(quiet(jl.fit, model, 5.0), "p"), [np.exp(-CHI / 10), 1], atol=1e-7)


def test_a_higher_maximum_is_reported():
    model = jl.Model(
        lambda p, d: -0.3 * (p["a"] ** 2 - 1) ** 2 + 0.1 * p["a"], {"a": jl.Real(-1.0)}
    )
    fit = jl.fit(model, 0.0)
    with pytest.warns(jl.FitWarning, match="higher maximum"):
        assert np.isnan(jl.confint(fit, "a")).all()
    best = jl.multistart(model, 0.0, starts=20)
    assert best[0].estimate["a"] > 0 and best[0].loglik > fit.loglik and len(best) == 20
    assert jl.multistart(model, 0.0, starts={"a": [-1.0, 2.0]})[0].estimate["a"] > 0


def test_a_curve_at_given_values():
    fit = jl.fit(MEAN, np.array([1.0, 2, 3, 2]))
    close(jl.profile(fit, "mu", [0, 1.5, 4])["statistic"], [16, 1, 16], atol=1e-10)
    with pytest.raises(ValueError, match="must lie in"):
        jl.profile(fit, "mu", [-1])
    with pytest.raises(ValueError, match="level"):
        jl.confint(fit, "mu", level=95)
    with pytest.raises(ValueError, match="'nu' is not"):
        jl.confint(fit, "nu")
