"""A user's wrong derivative rule gives no SE, and nothing that is legal raises an alarm."""

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm

import jaxlik as jl
from experiments.gallery.audit import alarms
from tests.support import close, quiet

RNG = np.random.default_rng(1)
Y = RNG.poisson(3.0, (6, 40)) * 1.0
LOG_MEAN = {"a": jl.Real(1.0)}


def exp_with(slope):
    """`slope` gets x and exp(x), and should give exp(x)."""
    function = jax.custom_jvp(lambda x: jnp.exp(x))
    function.defjvp(lambda x, dx: (function(*x), slope(*x, function(*x)) * dx[0]))
    return function


def backwards(x):
    function = jax.custom_vjp(lambda x: jnp.exp(x))
    function.defvjp(lambda x: (jnp.exp(x),) * 2, lambda y, g: (1.02 * y * g,))
    return function(x)


WRONG = {
    "slope": exp_with(lambda x, y: 1.02 * y),
    "twice the slope": exp_with(lambda x, y: 2 * y),
    "no slope": exp_with(lambda x, y: 0 * y),
    "curvature alone": exp_with(lambda x, y: y + (x - lax.stop_gradient(x)) / 4),
    "backwards": backwards,
}


def poisson(exp, **options):
    return jl.Model(lambda p, y: y * p["a"] - exp(p["a"]), LOG_MEAN, **options)


def assert_refuted(fit, *words):
    assert fit.status == jl.Status.NOT_CONVERGED and np.isnan(fit.to_frame()["se"]).all()
    assert all(word in fit.message for word in ("failed its check", *words)), fit.message


@pytest.mark.parametrize("name", [x for x in WRONG if x != "no slope"])
def test_a_wrong_rule_gives_no_se_and_says_why(name):
    with pytest.warns(jl.FitWarning, match="custom_jvp"):
        fit = jl.fit(poisson(WRONG[name]), Y[0], covariance="sandwich")
    assert_refuted(fit, "shows in a")
    assert np.isnan(fit.covariance).all()


def test_a_rule_with_no_slope_gives_no_se():
    assert np.isnan(quiet(jl.fit, poisson(WRONG["no slope"]), Y[0]).se["a"])


def test_a_right_rule_is_left_alone():
    close(jl.fit(poisson(exp_with(lambda x, y: y)), Y[0]).se["a"], Y[0].sum() ** -0.5, rtol=1e-9)


def test_one_wrong_parameter_among_many_is_named():
    exp = exp_with(lambda x, y: y + (np.arange(40) == 17) * (x - lax.stop_gradient(x)) * y / 10)
    model = jl.Model(lambda p, y: y * p["a"] - exp(p["a"]), {"a": jl.Real(np.ones(40))})
    assert_refuted(quiet(jl.fit, model, 1 + Y), "shows in a[17].")


def test_in_a_batch_only_the_replicates_that_a_rule_spoils_lose_their_se():
    exp = exp_with(lambda x, y: y + (x > 1.5) * (x - lax.stop_gradient(x)))
    counts = Y * np.array([2, 1, 1, 2, 1, 1])[:, None]
    with pytest.warns(jl.FitWarning, match="2 of 6 fits failed their check"):
        fits = jl.fit_many(poisson(exp), counts)
    assert np.flatnonzero(~fits.usable).tolist() == [0, 3] and "custom_jvp" in fits.message[3]
    close(fits.se["a"][fits.usable], counts.sum(1)[fits.usable] ** -0.5, rtol=1e-6)


def test_a_wrong_rule_in_a_derived_quantity_or_a_constraint():
    wrong = poisson(jnp.exp, derived=lambda p: {"mean": WRONG["slope"](p["a"])})
    assert_refuted(quiet(jl.fit, wrong, Y[0]), "shows in mean")
    model = jl.Model(
        lambda p, y: y.T * p["a"] - jnp.exp(p["a"]),
        {"a": jl.Real(np.ones(2))},
        constraints=lambda p: WRONG["twice the slope"](p["a"][0]) + jnp.exp(p["a"][1]) - 5,
    )
    assert_refuted(quiet(jl.fit, model, Y[:2]))


def test_a_rule_that_gives_another_value_gives_no_number():
    exp = jax.custom_jvp(lambda x: jnp.exp(x))
    exp.defjvp(lambda x, dx: (jnp.exp(*x) + 1, jnp.exp(*x) * dx[0]))
    fit = quiet(jl.fit, poisson(exp), Y[0])
    assert_refuted(fit, "other values")
    assert np.isnan(fit.loglik)


def test_a_bound_that_only_a_wrong_slope_presses_against():
    shift = jax.custom_jvp(lambda x: x)
    shift.defjvp(lambda x, dx: (x[0], -dx[0]))
    model = jl.Model(
        lambda p, y: norm.logpdf(y - y.mean(), p["mu"]) + shift(p["b"]) - p["b"] ** 2,
        {"mu": jl.Real(0.1), "b": jl.Real(0.0, lower=0)},
    )
    assert_refuted(quiet(jl.fit, model, Y[0]), "shows in b")


@pytest.mark.thorough
def test_solve_is_checked_too():
    model = poisson(WRONG["curvature alone"])
    for fit in (jl.solve(model, Y[0]), jax.jit(lambda y: jl.solve(model, y))(Y[0])):
        assert fit.status == jl.Status.NOT_CONVERGED and np.isnan(fit.se["a"])
    close(
        jax.jit(lambda y: jl.solve(jl.Model(penalised, LOG_MEAN), y))(Y[0]).se["a"],
        40**-0.5,
        rtol=1e-9,
    )


@pytest.mark.slow
@pytest.mark.parametrize("where", ["variables", "parameters"])
def test_a_wrong_rule_with_latent_variables(where):
    inner, outer = (
        WRONG["curvature alone"] if where == x else jnp.exp for x in ("variables", "parameters")
    )

    def joint(p, y):
        return (
            jnp.sum(y * (p["a"] + p["u"]) - outer(p["a"]) * inner(p["u"]))
            + norm.logpdf(p["u"], 0, 0.1).sum()
        )

    assert_refuted(quiet(jl.fit, jl.Model(joint, {**LOG_MEAN, "u": jl.Latent(np.zeros(40))}), Y))


def penalised(p, y):
    """The second term is to be left out of the derivatives."""
    return -((y - p["a"]) ** 2) / 2 - lax.stop_gradient((p["a"] - y.mean()) ** 2) / 4


@pytest.mark.parametrize(
    "loglik", [penalised, lambda p, y: lax.map(lambda x: penalised(p, x), y[None])]
)
def test_a_deliberate_stop_gradient_is_legal(loglik):
    model = jl.Model(loglik, LOG_MEAN)
    fit = jl.fit(model, Y[0])
    close([fit.estimate["a"], fit.se["a"]], [Y[0].mean(), 40**-0.5], rtol=1e-9)


def test_a_stop_gradient_does_not_excuse_a_wrong_rule():
    def loglik(p, y):
        scale = 1 + lax.stop_gradient(p["a"]) / 1e3
        return scale * (y * p["a"] - WRONG["curvature alone"](p["a"])) + logsumexp(0 * p["a"] + y)

    assert_refuted(quiet(jl.fit, jl.Model(loglik, LOG_MEAN), Y[0]))


def huber(r):
    return -jnp.where(jnp.abs(r) < 1, r**2 / 2, jnp.abs(r) - 0.5)


@pytest.mark.parametrize(
    ("loglik", "y"),
    [
        (lambda a, y: -((y - a) ** 2) + 1e9, Y[0]),
        (lambda a, y: (1e7 - (y - a) ** 2) - 1e7, Y[0]),
        (lambda a, y: -((y - a).astype(np.float32).astype(float) ** 2), Y[0]),
        (lambda a, y: -((y - a) ** 2), 1e9 + Y[0]),
        (lambda a, y: -(((y - a) * 1e-9) ** 2), Y[0]),
        (lambda a, y: huber(y - a), np.array([2.0, 2, 1.5, 2.5, 1, 5])),
        (lambda a, y: -jnp.abs(y - a), Y[0, :39] + RNG.random(39)),
        (lambda a, y: -((y - a) ** 2) - jnp.abs(y - a) / 1e3, RNG.normal(size=100_000)),
        (lambda a, y: -((y - a) ** 4), np.array([2.0, 2.0001])),
        (lambda a, y: 1e-9 * jnp.exp(-((y - a) ** 2)), np.array([1.2])),
    ],
)
def test_noise_kinks_and_plateaus_raise_no_alarm(loglik, y, recwarn):
    fit = jl.fit(jl.Model(lambda p, y: loglik(p["a"], y), LOG_MEAN), y)
    assert "check" not in fit.message.replace("check_derivatives", "")
    assert not [w for w in recwarn if "fitted again" in str(w.message)]


def test_a_pickled_fit_is_checked_against_the_values_that_it_kept():
    sds = np.full(40, 2.0)
    fit = jl.fit(jl.Model(lambda p, y: norm.logpdf(y, p["a"], sds), LOG_MEAN), Y[0])
    sds[:] = 5.0
    again = cloudpickle.loads(cloudpickle.dumps(cloudpickle.loads(cloudpickle.dumps(fit))))
    close(jl.confint(again, "a"), jl.confint(fit, "a"), rtol=1e-12)


def test_a_constant_in_single_precision_raises_no_alarm():
    def loglik(p, y):
        constant = jax.scipy.special.gammaln(y.astype(jnp.int32) + 1).sum()
        return jnp.sum(y * p["a"] - jnp.exp(p["a"])) - constant

    model, y = (
        jl.Model(loglik, {"a": jl.Real(1.0)}),
        np.random.default_rng(1).poisson(20, (2, 5000)),
    )
    close(jl.fit(model, y[0]).se["a"], y[0].sum() ** -0.5, rtol=1e-7)
    close(jl.fit_many(model, y).se["a"], y.sum(1) ** -0.5, rtol=1e-7)


def test_the_error_of_jax_s_own_betaln_raises_no_alarm():
    def loglik(p, y):
        betaln = jax.scipy.special.betaln
        return betaln(y + p["a"], 10 - y + p["b"]) - betaln(p["a"], p["b"])

    rng = np.random.default_rng(1)
    y = rng.binomial(10, rng.beta(2, 3, 50_000))
    fit = jl.fit(jl.Model(loglik, {"a": jl.Positive(1.0), "b": jl.Positive(1.0)}), y)
    assert abs(fit.estimate["a"] - 2) < 3 * fit.se["a"]


def test_an_se_as_fine_as_the_rounding_of_its_estimate_raises_no_alarm():
    x, sd = np.array([0.7, 0.5, 0.1]), np.geomspace(1e-16, 1e-11, 60)
    model = jl.Model(
        lambda p, d: -(((d["y"] - p["a"] - p["b"] * x) / d["sd"]) ** 2) / 2,
        {"a": jl.Real(-5.0), "b": jl.Real(10.0)},
    )
    fits = jl.fit_many(model, {"y": -5.1 + 10.2 * x + sd[:, None] * [1, -2, 1], "sd": sd})
    assert fits.usable.sum() > 30 and not alarms(fits)
