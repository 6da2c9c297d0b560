import jax
import jax.numpy as jnp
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


def test_impossible_counts_are_nan():
    impossible = [logprob.binomial(3, 2, 0.5), logprob.binomial(-1, 2, 0.5, constant=False)]
    assert np.isnan([*impossible, logprob.poisson(-1, 1), logprob.binomial_logit(2, 1, 0)]).all()
