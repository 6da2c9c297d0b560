"""Derivatives that JAX lacks or gets wrong, against mpmath, through plain `jax.scipy` code."""

import functools
import itertools

import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax import lax
from jax.scipy import special as js
from jax.scipy.stats import poisson
from scipy import optimize, special, stats

import jaxlik as jl
from jaxlik._engine.kinds.solving import prepare
from tests.support import close


def ours(function, points):
    """The gradient and Hessian that a fit would see at each point."""
    model = jl.Model(lambda p, _: -function(*p["x"]), {"x": jl.Real(points[0])})
    problem, case = prepare(model, 0.0, many=False)
    evaluator = problem.evaluator(case)
    return [evaluator.derivatives(np.array(point, float))[1:] for point in points]


@mpmath.workdps(70)
def exact(function, point):
    def scaled(*u):
        return function(*(mpmath.mpf(x) * (1 + v) for x, v in zip(point, u, strict=True)))

    def partial(orders):
        found = mpmath.diff(scaled, [0] * len(point), orders.tolist(), h=mpmath.mpf(10) ** -18)
        return float(found / mpmath.fprod(map(mpmath.power, point, orders.tolist())))

    units = np.eye(len(point), dtype=int)
    return np.array([partial(i) for i in units]), np.array(
        [[partial(i + j) for j in units] for i in units]
    )


def agree(function, reference, points, tolerance):
    """`reference(point)` may differ from the function by a constant, to keep its own precision."""
    for point, (gradient, hessian) in zip(points, ours(function, points), strict=True):
        slopes, bends = exact(reference(*point), point)
        close(gradient, slopes, rtol=tolerance)
        size = np.abs(bends) + np.abs(np.outer(slopes, 1 / np.array(point)))
        assert np.all(np.abs(hessian - bends) <= tolerance * size), point


def lower_gamma(a, x):
    if x < a:
        return lambda a, x: mpmath.gammainc(a, 0, x, regularized=True)
    return lambda a, x: -mpmath.gammainc(a, x, mpmath.inf, regularized=True)


def lower_beta(a, b, x):
    def tail(a, b, x):
        return x**a * (1 - x) ** b / a / mpmath.beta(a, b) * mpmath.hyp2f1(a + b, 1, a + 1, x)

    return tail if x < a / (a + b) or b > 1e6 else lambda a, b, x: -tail(b, a, 1 - x)


@pytest.mark.thorough
def test_incomplete_gamma_at_ties_and_in_both_tails():
    points = [
        (a, x)
        for a in (1e-4, 0.5, 1, 2, 30, 2e4)
        for x in (
            a,
            a + 1,
            a + 1.01 + a**0.5,
            special.gammaincinv(a, 1e-12),
            special.gammainccinv(a, 1e-200),
        )
        if x > 1e-100
    ]
    agree(lambda a, x: 2 * js.gammainc(a, x) + js.gammaincc(a, x), lower_gamma, points, 1e-7)


@pytest.mark.slow
def test_incomplete_beta_at_ties_and_in_both_tails():
    shapes = [(0.01, 0.02), (0.5, 0.5), (1, 1), (2, 3), (8, 8), (300, 300), (2e3, 0.5), (6, 1e7)]
    points = [
        (a, b, x)
        for a, b in shapes
        for x in (
            0.99 * a / (a + b),
            (a + 1) / (a + b + 2),
            *special.betaincinv(a, b, [1e-60, 1 - 1e-7]),
        )
        if 1e-100 < x < 1 - 1e-12
    ]
    agree(js.betainc, lower_beta, points, 1e-6)


def test_betaln_at_ties_and_unequal_sizes_wherever_it_occurs():
    points = list(itertools.product((1e-3, 2, 8, 10, 1e3, 1e8), repeat=2))

    def in_a_loop(a, b):
        return lax.map(lambda unit: js.betaln(a * unit, b), jnp.ones(2)).mean()

    for function in (js.betaln, in_a_loop):
        agree(function, lambda *_: lambda a, b: mpmath.log(mpmath.beta(a, b)), points, 1e-8)


@pytest.mark.parametrize("order", [0, 1])
def test_scaled_bessel_functions_at_large_arguments(order):
    def reference(x):
        return mpmath.besseli(order, x) * mpmath.exp(-x)

    points = [(x,) for x in (0.01, 1, 49, 51, 1e3, 1e9)]
    agree([js.i0e, js.i1e][order], lambda _: reference, points, 1e-9)


def test_xlogy_at_zeros():
    at_zero = ours(lambda y: js.xlogy(0, y) + js.xlog1py(0, y - 1), [(0,)])
    in_x = ours(js.xlogy, [(0, 2)])
    close(np.append(*at_zero[0]), 0, atol=1e-300)
    close(np.append(*in_x[0]), [np.log(2), 0, 0, 0.5, 0.5, 0], atol=1e-15)


def test_logsumexp_has_a_slope_in_a_weight_of_zero():
    def mixture(w):
        return js.logsumexp(jnp.log(jnp.array([2.0, 6.0])), b=jnp.array([1 - w, w]))

    close(np.append(*ours(mixture, [(0,)])[0]), [2, -4], rtol=1e-12)


def test_logsumexp_keeps_its_value_at_a_weight_of_zero_and_its_slope_along_an_axis():
    def mixture(w):
        parts = jnp.array([[-900.0, 0.0], [0.0, 1.0]])
        return js.logsumexp(parts, axis=1, b=jnp.array([1 - w, w]))

    close(
        np.append(*ours(lambda w: mixture(w)[1], [(0,)])[0]),
        [np.e - 1, -((np.e - 1) ** 2)],
        rtol=1e-12,
    )
    model = jl.Model(lambda p, _: mixture(p["w"]), {"w": jl.Probability(0.5)})
    close(jl.fit(model, 0.0, fixed={"w": 0}).loglik, -900, rtol=1e-15)


def test_a_poisson_tail_at_a_mean_of_zero():
    for count, slopes in [(0, [-1, 1]), (1, [0, -1]), (2, [0, 0])]:
        close(
            np.append(*ours(functools.partial(poisson.cdf, count), [(0,)])[0]), slopes, atol=1e-15
        )


def test_a_von_mises_concentration_in_the_millions():
    angles = np.random.default_rng(2).vonmises(1.0, 1e7, 80)
    model = jl.Model(
        lambda p, x: p["kappa"] * (jnp.cos(x - p["mu"]) - 1) - jnp.log(js.i0e(p["kappa"])),
        {"mu": jl.Real(0.0), "kappa": jl.Positive(1.0)},
    )
    fit = jl.fit(model, angles)
    close(fit.se["kappa"], fit.estimate["kappa"] * np.sqrt(2 / 80), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gamma", "beta", "t", "negative binomial"])
def test_censored_data_with_the_distributions_of_numpyro(family):
    from numpyro import distributions

    theirs, reference = {
        "gamma": (distributions.Gamma, lambda a, b: stats.gamma(a, scale=1 / b)),
        "beta": (distributions.Beta, stats.beta),
        "t": (lambda a, b: distributions.StudentT(a, 0.0, b), lambda a, b: stats.t(a, 0, b)),
        "negative binomial": (
            distributions.GammaPoisson,
            lambda a, b: stats.nbinom(a, b / (1 + b)),
        ),
    }[family]
    y = reference(3, 0.8).rvs(300, random_state=1)
    top = np.quantile(y, 0.8, method="lower")

    def loglik(p, y):
        own = theirs(*p["x"])
        return jnp.where(y <= top, own.log_prob(y), jnp.log1p(-own.cdf(top)))

    def objective(x):
        own = reference(*x)
        density = own.logpmf if family == "negative binomial" else own.logpdf
        return -np.where(y <= top, density(y), own.logsf(top)).sum()

    model = jl.Model(loglik, {"x": jl.Positive([2.0, 2.0])})
    right = optimize.minimize(objective, [2, 1], method="Nelder-Mead", tol=1e-9)
    fit = jl.fit(model, y)
    close(fit.estimate["x"], right.x, rtol=1e-5)
    assert jl.check_derivatives(model, y)
    if family == "gamma":
        close(jl.fit_many(model, np.stack([y, y])).se["x"][1], fit.se["x"], rtol=1e-7)


@pytest.mark.parametrize("written", ["sign", "where"])
def test_a_t_distribution_function_at_its_centre(written):
    def cdf(df, t):
        tail = js.betainc(df / 2, 0.5, df / (df + t * t)) / 2
        if written == "where":
            return jnp.where(t > 0, 1 - tail, tail)
        return (1 + jnp.sign(t)) / 2 - jnp.sign(t) * tail

    points = [(4, 0), (4, 1e-9), (4, -1e-9)]
    slope = (stats.t.pdf(0, 4.0001) - stats.t.pdf(0, 3.9999)) / 0.0002
    for gradient, hessian in ours(cdf, points):
        close(gradient, [0, stats.t.pdf(0, 4)], atol=1e-8)
        close(hessian, [[0, slope], [slope, 0]], atol=1e-8)
