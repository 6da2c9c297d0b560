"""Our own logs, powers and gamma functions against mpmath, and at their special values."""

import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.special
from jax.scipy import special

import jaxlik as jl
from jaxlik._engine.compiler.optimise import elementary
from tests.support import close

pytestmark = pytest.mark.way("derivatives")
RNG = np.random.default_rng(1)
POSITIVE = np.r_[np.exp(RNG.uniform(-60, 60, 60)), RNG.uniform(0, 20, 120), 1 + 1e-9, 1 - 1e-9]
REAL = np.r_[POSITIVE, -RNG.uniform(0, 30, 60), -1e-12]
ODD = np.array([0, -0.0, 1, -1, 2, -2, 3, -3, 0.5, -2.5, np.inf, -np.inf, np.nan, 1e308, 1e-300])


def exactly(function, *arrays):
    with mpmath.workdps(40):
        return np.array([float(mpmath.re(function(*x))) for x in zip(*arrays, strict=True)])


def test_logs_and_powers_are_right_to_the_last_digits():
    wide, above = np.r_[POSITIVE, np.exp([-700, 700])], np.r_[POSITIVE, -RNG.random(60), -1e-200]
    close(jax.jit(elementary.log)(wide), exactly(mpmath.log, wide), rtol=5e-16)
    close(jax.jit(elementary.log1p)(above), exactly(mpmath.log1p, above), rtol=5e-16)
    powers = RNG.uniform(-4, 4, POSITIVE.size)
    expected = exactly(mpmath.power, POSITIVE, powers)
    close(jax.jit(elementary.power)(POSITIVE, powers), expected, rtol=1e-15)


def test_log_gamma():
    close(
        jax.jit(elementary.log_gamma)(REAL), exactly(mpmath.loggamma, REAL), atol=1e-14, rtol=1e-15
    )


@pytest.mark.parametrize("order", range(5))
def test_polygamma(order):
    found = jax.jit(functools.partial(elementary.polygamma, order))(REAL)
    expected = exactly(functools.partial(mpmath.polygamma, order), REAL)
    # An even order has zeros, beside which only the absolute error can be small.
    close(found, expected, rtol=5e-15, atol=0.0 if order % 2 else 1e-13)


@np.errstate(all="ignore")
def test_special_values_are_those_of_the_functions_replaced():
    pairs = [(elementary.log, np.log), (elementary.log1p, np.log1p)]
    pairs += [(elementary.log_gamma, special.gammaln)]
    pairs += [(functools.partial(elementary.polygamma, 0), scipy.special.digamma)]
    for ours, theirs in pairs:
        np.testing.assert_allclose(jax.jit(ours)(ODD), theirs(ODD), rtol=1e-14, atol=1e-14)
    x, y = np.meshgrid(ODD, np.r_[ODD, 1023.5, -1022])
    np.testing.assert_allclose(jax.jit(elementary.power)(x, y), x**y, rtol=1e-14, atol=1e-307)


def test_a_likelihood_with_a_polygamma_gets_the_fast_form_and_the_right_answer():
    y = RNG.normal(0.5, 0.1, (2, 30))
    model = jl.Model(
        lambda p, y: -((y - special.polygamma(1, p["a"] + 0 * y)) ** 2) / 2, {"a": jl.Positive(2.0)}
    )
    fits = jl.fit_many(model, y)
    a = fits.estimate["a"]
    close(exactly(functools.partial(mpmath.polygamma, 1), a), y.mean(1), rtol=1e-10)
    slopes = exactly(functools.partial(mpmath.polygamma, 2), a)
    close(fits.se["a"], 1 / np.abs(slopes) / np.sqrt(30), rtol=1e-6)
    program = fits._problem.snapshot.loglik.program
    pairs = zip(program.operations, elementary.quickened(program).operations, strict=True)
    assert [len(new.inputs) for old, new in pairs if old.name == "polygamma"] == [1]


@pytest.mark.parametrize("x", [-800.0, -40.0, 0.0, 40.0, 800.0])
def test_logaddexp_keeps_its_curvature_in_both_tails(x):
    model = jl.Model(lambda p, _: jnp.logaddexp(0, p["x"]), {"x": jl.Real(x)})
    evaluator = jl.fit_many(model, np.zeros(1), max_iterations=0)._runner.evaluator()
    value, gradient, hessian = evaluator.derivatives(np.array([x]))
    tail = np.exp(-abs(x))
    close(-value, np.logaddexp(0, x), rtol=1e-15, atol=1e-300)
    close(-gradient, np.where(x > 0, 1, tail) / (1 + tail), rtol=1e-15, atol=1e-300)
    close(-hessian, tail / (1 + tail) ** 2, rtol=1e-15, atol=1e-300)
