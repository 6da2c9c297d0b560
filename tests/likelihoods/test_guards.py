"""A derivative that exists survives infinite limits and unused branches. No other does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.special import gammainc, logsumexp
from jax.scipy.stats import norm
from scipy import stats

import jaxlik as jl
from tests.support import close, quiet

PAIR = {"a": jl.Real(0.7), "b": jl.Positive(0.6)}
LIMITS = np.array([[0, 1], [0.5, 2], [1, np.inf], [0, 3], [2, 4], [0, np.inf], [0.2, 0.9]])
GAPS = np.array([0.3, np.nan, 1.4, -0.5, np.nan, 2.0])


def between(cdf):
    return lambda p, t: jnp.log(cdf(p, t[:, 1]) - cdf(p, t[:, 0]))


def lognormal(p, t):
    return norm.cdf(jnp.log(t), p["a"], p["b"])


def cut_points(p, y):
    cuts = jnp.concatenate([jnp.array([-jnp.inf, 0]), p["b"][None], jnp.array([jnp.inf])])
    return jnp.log(norm.cdf(cuts[y + 1], p["a"], p["b"]) - norm.cdf(cuts[y], p["a"], p["b"]))


def missing_in_a_loop(p, y):
    def step(level, now):
        seen = ~jnp.isnan(now)
        term = jnp.where(seen, norm.logpdf(now, level, p["b"]), 0.0)
        return jnp.where(seen, p["a"] * now, p["a"] * level), term

    return lax.scan(step, p["a"], y)[1]


def states_not_yet_reached(p, y):
    stay = jax.nn.sigmoid(p["a"])
    moves = jnp.log(jnp.eye(4) * stay + jnp.eye(4, k=1) * (1 - stay))

    def step(logs, now):
        return logsumexp(logs[:, None] + moves, 0) + norm.logpdf(now, np.arange(4), p["b"]), None

    return logsumexp(lax.scan(step, jnp.log(jnp.eye(4)[0]), y)[0])


def missing_covariates(p, y):
    mean = jnp.stack([y, y**2], 1) @ jnp.array([p["a"], p["b"]])
    return jnp.where(jnp.isnan(mean), 0.0, norm.logpdf(mean, 1))


CASES = {
    "lognormal": (between(lognormal), LIMITS),
    "Weibull": (between(lambda p, t: -jnp.exp(-((t / p["a"]) ** p["b"]))), LIMITS),
    "gamma": (between(lambda p, t: gammainc(p["b"], t / p["a"])), LIMITS),
    "cut points": (cut_points, np.array([0, 1, 2, 2, 1])),
    "root": (lambda p, y: jnp.where(y > 0, jnp.sqrt(p["a"] * y) * p["b"], 0.0), GAPS),
    "clipped": (lambda p, y: jnp.maximum(jnp.log(p["a"] * y) * p["b"], -9.0), LIMITS[:, 0]),
    "loop": (missing_in_a_loop, GAPS),
    "states": (states_not_yet_reached, np.arange(4.0)),
    "matrix": (missing_covariates, GAPS),
    "logprob": (lambda p, y: jnp.where(y > 0, jl.logprob.poisson(y, p["b"] + p["a"]), 0.0), GAPS),
    "overflow": (lambda p, y: 1 / (1 + jnp.exp(p["a"] * y)) * p["b"], np.array([1, 2000.0])),
    "tiny": (lambda p, y: jnp.log(norm.cdf(y, p["a"], p["b"])), np.array([-17.0, 1])),
    "branch": (
        lambda p, t: lax.cond(p["a"] > 0, between(lognormal), lambda p, t: t[:, 0], p, t),
        LIMITS,
    ),
}


SLOW = pytest.mark.slow


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[SLOW] * (n in ("gamma", "states", "branch"))) for n in CASES]
)
def test_derivatives_agree_with_differences_where_those_of_jax_are_lost(name):
    loglik, data = CASES[name]
    if name not in ("gamma", "tiny"):  # JAX raises for the first, and 0.12 has mended the second
        plain = jax.jit(jax.hessian(lambda x: loglik(dict(zip("ab", x, strict=True)), data).sum()))
        assert not np.isfinite(plain(np.array([0.7, 0.6]))).all()
    check = jl.check_derivatives(jl.Model(loglik, PAIR), data)
    assert check, check


@pytest.mark.parametrize(
    "undefined",
    [
        lambda x: jnp.sqrt(x),
        lambda x: jnp.sqrt(x**2),
        lambda x: jnp.where(x < 1, jnp.sqrt(x) ** 2, 0.0),
        lambda x: jnp.logaddexp(jnp.log(x), 0.0),
        lambda x: jnp.sign(x) * jnp.sqrt(jnp.abs(x)),
    ],
)
def test_a_derivative_that_the_chain_rule_cannot_give_is_reported_and_not_made_zero(undefined):
    fit = quiet(
        jl.fit, jl.Model(lambda p, y: undefined(p["x"]) - y, {"x": jl.Real(0.0)}), np.ones(2)
    )
    assert fit.status == jl.Status.NON_FINITE and "Gradient not finite" in fit.message


def test_padding_with_a_weight_of_zero_may_hold_anything():
    model, seen = jl.Model(lambda p, y: norm.logpdf(y, p["a"], p["b"]), PAIR), ~np.isnan(GAPS)
    padded, plain = jl.fit(model, GAPS, weights=seen, covariance="sandwich"), GAPS[seen]
    close(padded.to_frame(), jl.fit(model, plain, covariance="sandwich").to_frame(), rtol=1e-9)


@pytest.mark.slow
def test_infinite_limits_in_every_feature():
    model, finite = jl.Model(between(lognormal), PAIR), np.clip(LIMITS, 1e-30, 1e30)
    fit, right = jl.fit(model, LIMITS), jl.fit(model, finite)
    close(fit.to_frame(), right.to_frame(), rtol=1e-9)
    close(jl.confint(fit, "b"), jl.confint(right, "b"), rtol=1e-6)
    close(
        jl.score_test(fit, {"a": 0.1}).statistic,
        jl.score_test(right, {"a": 0.1}).statistic,
        rtol=1e-6,
    )
    close(*(jl.information(model, t, fit.estimate) for t in (LIMITS, finite)), rtol=1e-9)
    close(jl.solve(model, LIMITS).se["b"], right.se["b"], rtol=1e-7)
    close(jl.fit(model, LIMITS, solver="lbfgs").se["b"], right.se["b"], rtol=1e-6)
    robust = jl.fit_many(model, np.stack([finite, LIMITS]), covariance="sandwich")
    close(robust.se["b"], jl.fit(model, finite, covariance="sandwich").se["b"], rtol=1e-7)
    fits = (jl.fit(model, np.tile(t, (6, 1))) for t in (LIMITS, finite))
    ours, theirs = (jl.bootstrap(f, replicates=20, seed=1).fits for f in fits)
    close(ours.loglik, theirs.loglik, atol=1e-6)


@pytest.mark.slow
def test_a_derivative_that_is_lost_only_on_the_way_is_not_taken_for_an_edge():
    """The second derivative of 0 to the power b is NaN for b below 2."""
    model = jl.Model(lambda p, t: CASES["Weibull"][0](p, t), {"a": jl.Positive(1), "b": PAIR["b"]})
    limits = np.array([[0, 0.8], [0, 0.5], [0.6, 3], [0, 2], [1.2, 4]])
    starts = dict(
        zip("ab", np.random.default_rng(1).uniform([0.3, 2], [3, 5], (64, 2)).T, strict=True)
    )
    fits = jl.fit_many(model, jl.Shared(limits), start=starts)
    assert fits.counts()["converged"] == 64 and fits.estimate["b"].max() < 2
    close(fits.loglik, jl.fit(model, limits).loglik, atol=1e-9)


def test_a_derived_quantity_at_an_infinite_limit_keeps_its_se():
    def derived(p):
        return {"risk": lognormal(p, jnp.array([1.0, jnp.inf])).sum()}

    y = np.array([0.3, 1.4, -0.5, 2.0])
    fit = jl.fit(jl.Model(lambda p, y: norm.logpdf(y, p["a"], p["b"]), PAIR, derived=derived), y)
    z = y.mean() / y.std()
    close(fit.se["risk"], stats.norm.pdf(z) * np.sqrt(1 / 4 + z**2 / 8), rtol=1e-9)
