import jax
import jax.numpy as jnp
import mpmath
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from jaxlik import logprob
from tests.support import close

chances = st.floats(0.001, 0.999)
BETA_BINOMIAL = jax.jit(logprob.beta_binomial)


@given(st.integers(0, 60), st.integers(0, 60), chances, chances)
def test_values_match_scipy(s, f, p, rho):
    n, size = s + f, 1 / rho - 1
    close(logprob.binomial(s, n, p), stats.binom.logpmf(s, n, p), atol=1e-10)
    close(logprob.binomial_logit(s, n, special.logit(p)), stats.binom.logpmf(s, n, p), atol=1e-10)
    close(
        logprob.multinomial(np.array([s, f]), np.array([p, 1 - p])),
        stats.binom.logpmf(s, n, p),
        atol=1e-10,
    )
    close(logprob.poisson(s, 50 * p), stats.poisson.logpmf(s, 50 * p), atol=1e-10)
    close(
        logprob.negative_binomial(s, 50 * p, rho),
        stats.nbinom.logpmf(s, 1 / rho, 1 / (1 + 50 * p * rho)),
        atol=1e-9,
    )
    close(logprob.negative_binomial(s, 50 * p, 0), stats.poisson.logpmf(s, 50 * p), atol=1e-9)
    close(
        BETA_BINOMIAL(s, n, p, rho),
        stats.betabinom.logpmf(s, n, p * size, (1 - p) * size),
        atol=1e-9,
    )


def test_one_trial_has_the_right_constant_for_any_share_of_a_success():
    shares = np.linspace(0, 1, 41)
    exact = [float(mpmath.log(mpmath.binomial(1, s))) for s in shares]
    found = logprob.binomial_logit(shares, 1, 0.0) + np.log(2)
    close(found, exact, rtol=0, atol=1e-15)
    assert found[0] == found[-1] == 0
    impossible = logprob.binomial_logit(np.array([-0.5, 2, np.nan]), 1, 0.0)
    np.testing.assert_array_equal(impossible, [-np.inf, -np.inf, np.nan])


def test_beta_binomial_derivatives_at_ties_zero_dispersion_and_the_series_switch():
    def product(x):
        p, step = x[0], x[1] / (1 - x[1])
        parts = ((p, 3, 1), (1 - p, 7, 1), (1, 10, -1))
        return sum(sign * jnp.log(base + step * np.arange(k)).sum() for base, k, sign in parts)

    def ours(x):
        return logprob.beta_binomial(3, 10, x[0], x[1], constant=False)

    points = np.array(
        [[p, rho] for p in (0.5, 0.03) for rho in (0, 1e-9, 1e-3, 0.0098, 0.01, 0.02, 0.9)]
    )
    for transform in (lambda f: f, jax.grad, jax.hessian):
        values = [jax.jit(jax.vmap(transform(f)))(points) for f in (ours, product)]
        close(*values, rtol=1e-8, atol=1e-8)


def test_empty_cells_have_finite_derivatives_on_the_edge_and_no_reward_beyond():
    for function, slope, curvature in [
        (lambda p: logprob.binomial(0, 5, p), -5, -5),
        (lambda p: logprob.binomial(5, 5, 1 - p), -5, -5),
        (lambda p: logprob.binomial(0, 0, p), 0, 0),
        (lambda p: logprob.poisson(0, p), -1, 0),
        (lambda p: logprob.multinomial(np.array([0, 5]), jnp.array([p, 1 - p])), -5, -5),
    ]:
        found = function(0.0), jax.grad(function)(0.0), jax.hessian(function)(0.0)
        close(found, [0, slope, curvature], atol=1e-12)
        assert function(-1e-9) == -np.inf


def test_the_logit_form_keeps_its_precision_in_the_tails():
    for logit in (-700.0, -50.0, 0.0, 50.0, 700.0):
        curvature = jax.hessian(lambda x: logprob.binomial_logit(1, 1, x))(logit)
        close(curvature, -special.expit(logit) * special.expit(-logit), rtol=1e-12)


def test_an_impossible_count_can_be_summed_out_and_a_missing_one_cannot():
    for function, impossible in [
        (lambda s, p: logprob.binomial(s, 2, p), [-1, 3]),
        (lambda s, p: logprob.binomial(s, 2, p, constant=False), [-1, 3]),
        (lambda s, p: logprob.binomial_logit(s, 2, p), [-1, 3]),
        (lambda s, p: logprob.beta_binomial(s, 2, p, 0.2), [-1, 3]),
        (
            lambda s, p: logprob.multinomial(jnp.stack([s, 2 - s], -1), jnp.array([p, 1 - p])),
            [-1, 3],
        ),
        (logprob.poisson, [-1, -5]),
        (lambda s, p: logprob.negative_binomial(s, p, 0.5), [-1, -5]),
    ]:
        counts = np.array([1, *impossible, np.nan])
        values, slopes = jax.jit(
            lambda p, f=function, s=counts: jax.jvp(lambda p: f(s, p), [p], [1.0])
        )(0.3)
        assert np.isfinite(slopes[:3]).all() and np.isnan(values[3])
        assert np.isfinite(values[0]) and (values[1:3] == -np.inf).all()


def test_an_interval_is_accurate_in_both_tails_and_at_infinite_limits():
    limits = [
        (-np.inf, np.inf),
        (-np.inf, -50),
        (-41, -40),
        (-1, 2),
        (9, 9.001),
        (40, 41),
        (50, np.inf),
    ]
    lower, upper = np.array(limits).T

    def exact(low, high, loc):
        low, high = (loc - high, loc - low) if low > 0 else (low - loc, high - loc)
        return mpmath.log(mpmath.ncdf(high) - mpmath.ncdf(low))

    def ours(loc):
        return logprob.interval(jax.scipy.stats.norm, lower, upper, loc=loc)

    right = [[mpmath.diff(lambda x, e=ends: exact(*e, x), 0, k) for ends in limits] for k in (0, 1)]
    close(jax.jit(lambda x: jax.jvp(ours, [x], [1.0]))(0.0), np.array(right, float), rtol=1e-8)
    assert logprob.interval(jax.scipy.stats.norm, 1, 1) == -np.inf
    assert np.isnan(logprob.interval(jax.scipy.stats.norm, np.nan, np.inf))


def test_extreme_value_terms_match_scipy_and_are_smooth_through_shape_zero():
    x, shapes = (
        np.array([-9, -1, 0.5, 3, 30]),
        np.array([-0.4, -1e-3, 0, 1e-12, 0.02, 0.7])[:, None],
    )
    close(logprob.gev(x, 1, 2, shapes), stats.genextreme.logpdf(x, -shapes, 1, 2), rtol=1e-10)
    close(
        logprob.generalised_pareto(x, 2, shapes),
        stats.genpareto.logpdf(x, shapes, 0, 2),
        rtol=1e-10,
    )

    @mpmath.workdps(60)
    def exact(shape):
        reduced = mpmath.log1p(shape * 1.5) / shape if shape else mpmath.mpf(1.5)
        return -(1 + shape) * reduced - mpmath.exp(-reduced)

    curvature = jax.jit(jax.hessian(lambda shape: logprob.gev(1.5, 0, 1, shape)))
    for shape in (-0.007, -0.006, -1e-9, 0.0, 1e-5, 0.006, 0.007):
        close(curvature(shape), float(mpmath.diff(exact, shape, 2, h=1e-6)), rtol=1e-8)
