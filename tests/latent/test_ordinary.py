"""A model with latent variables is an ordinary model. One small Poisson model serves throughout."""

import pickle

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from jax.scipy.stats import norm
from scipy import stats

import jaxlik as jl
from experiments.gallery.dense import Dense
from tests.support import close, compilations, quiet

RNG = np.random.default_rng(0)
GROUP, X = np.repeat(np.arange(12), 5), RNG.normal(size=60)
COUNTS = RNG.poisson(np.exp(0.5 + 0.3 * X + 0.6 * RNG.normal(size=12)[GROUP])) * 1.0
DATA = {"group": GROUP, "x": X, "y": COUNTS}


def means(p, d, u):
    return jnp.exp(p["a"] + p["b"] * d["x"] + p["sd"] * u[d["group"]])


def joint(p, d):
    return jl.logprob.poisson(d["y"], means(p, d, p["u"])).sum() + norm.logpdf(p["u"]).sum()


def simulate(key, p, d):
    effects, counts = jax.random.split(key)
    u = jax.random.normal(effects, p["u"].shape)
    return {**d, "y": jax.random.poisson(counts, means(p, d, u)) * 1.0}


FIXED = {"a": jl.Real(0.0), "b": jl.Real(0.0), "sd": jl.Real(1.0, lower=0)}
PARAMS = {**FIXED, "u": jl.Latent(np.zeros(12))}
MODEL = jl.Model(joint, PARAMS, simulate=simulate, derived=lambda p: {"variance": p["sd"] ** 2})


def by_quadrature(nodes):
    def loglik(p, d):
        def given(u):
            return jl.logprob.poisson(d["y"], jnp.exp(p["a"] + p["b"] * d["x"] + u))

        return jl.quadrature.normal(given, p["sd"], clusters=GROUP, nodes=nodes)

    return jl.fit(jl.Model(loglik, FIXED), DATA)


@pytest.fixture(scope="module")
def fit():
    return jl.fit(MODEL, DATA)


def test_the_fit_is_that_of_a_dense_approximation(fit):
    assert np.all(np.less(Dense(MODEL, DATA).gaps(fit), [1e-10, 1e-6, 1e-6]))
    assert fit.labels == ["a", "b", "sd", "variance"] and fit.n_parameters == 3
    assert "(Laplace)" in repr(fit) and fit.model is MODEL


def test_profiles_fixed_values_and_tests_need_no_more_code(fit):
    with compilations() as found:
        lower, upper = jl.confint(fit, "sd")
        held = jl.fit(MODEL, DATA, fixed={"sd": upper})
        test = jl.lr_test(fit, {"sd": lower})
        other = jl.fit(MODEL, {**DATA, "y": COUNTS[::-1]})
    assert not found and other.status == jl.Status.CONVERGED
    close([2 * (fit.loglik - held.loglik), test.statistic], stats.chi2.ppf(0.95, 1), atol=1e-5)


def test_a_variance_of_zero_is_tested_by_a_mixture(fit):
    plain = jl.Model(
        lambda p, d: jl.logprob.poisson(d["y"], jnp.exp(p["a"] + p["b"] * d["x"])),
        {name: FIXED[name] for name in "ab"},
    )
    smaller = jl.fit(plain, DATA)
    statistic = 2 * (fit.loglik - smaller.loglik)
    for null in ({"sd": 0}, jl.fit(MODEL, DATA, fixed={"sd": 0}), smaller):
        test = jl.lr_test(fit, null)
        assert test.reference == "chi-bar-squared"
        close(test.p, stats.chi2.sf(statistic, 1) / 2, rtol=1e-7)
    both = jl.lr_test(fit, {"sd": 0, "b": 0})
    close(both.p, stats.chi2.sf(both.statistic, [1, 2]).mean(), rtol=1e-12)
    with pytest.warns(jl.FitWarning, match="on a bound"):
        assert jl.lr_test(fit, jl.fit(plain, DATA, fixed={"b": 0})).reference == "chi-squared"


def test_modes_solve_their_equations_and_survive_pickling(fit):
    modes = pickle.loads(cloudpickle.dumps(fit)).modes()
    sd, fitted = fit.estimate["sd"], fit.evaluate(lambda p, d: means(p, d, p["u"]))
    close(modes.mode["u"], sd * np.bincount(GROUP, COUNTS - fitted), atol=1e-9)
    close(modes.sd["u"], (1 + sd**2 * np.bincount(GROUP, fitted)) ** -0.5, rtol=1e-9)
    assert np.all(modes.se["u"] > modes.sd["u"]) and modes.to_frame().index[-1] == "u[11]"


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jl.fit(MODEL, DATA, covariance="sandwich"), "one integral over them all"),
        (lambda: jl.fit(MODEL, DATA, weights=np.ones(60)), "weights= needs a term"),
        (lambda: jl.bootstrap(jl.fit(MODEL, DATA), seed=1, method="resample"), "resampling"),
        (lambda: jl.fit(MODEL, DATA, fixed={"u[0]": 0}), "'u', which is integrated out"),
        (
            lambda: jl.fit(jl.Model(joint, PARAMS, derived=lambda p: {"e": jnp.exp(p["u"])}), DATA),
            "fit.modes",
        ),
        (
            lambda: jl.fit(
                jl.Model(
                    lambda p, d: joint(p, d) - jnp.cos(p["u"].sum()),
                    {**FIXED, "u": jl.Latent(np.zeros(12), nodes=5)},
                ),
                DATA,
            ),
            "12 are linked",
        ),
        (lambda: jl.lr_test(jl.fit(MODEL, DATA), {"sd": 0}, replicates=99), "go together"),
        (lambda: jl.Latent([0.0, np.nan]), "must be finite"),
    ],
)
def test_what_cannot_apply_says_why(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_a_search_that_fails_is_a_status():
    def no_prior(p, d):
        return jl.logprob.poisson(d["y"], jnp.exp(p["b"] * d["x"] + p["u"][d["group"]])).sum()

    model = jl.Model(no_prior, {"b": jl.Real(0.0), "u": jl.Latent(np.zeros(12))})
    assert jl.fit(model, DATA).status == jl.Status.CONVERGED
    runs_away = quiet(jl.fit, model, {**DATA, "y": COUNTS * (GROUP > 0)})
    assert runs_away.status == jl.Status.NON_FINITE and "no mode" in runs_away.message
    assert np.isnan([runs_away.loglik, runs_away.estimate["b"]]).all()


@pytest.mark.slow
def test_faults_in_the_data_are_named():
    with pytest.raises(IndexError, match="index 12 is out of range"):
        jl.fit(MODEL, {**DATA, "group": GROUP + 1})
    with pytest.raises(ValueError, match=r"missing in data\['y'\] at index 15"):
        jl.fit(MODEL, {**DATA, "y": np.where(GROUP == 3, np.nan, COUNTS)})


@pytest.mark.slow
def test_a_branch_that_is_not_taken_does_no_harm(fit):
    def careless(p, d):
        mean = means(p, d, p["u"])
        events = jnp.where(d["y"] > 0, d["y"] * jnp.log(d["y"] * mean), 0.0)
        return jnp.sum(events - mean - jnp.sqrt(0 * d["y"] * mean)) + norm.logpdf(p["u"]).sum()

    close(jl.fit(jl.Model(careless, PARAMS), DATA).se["sd"], fit.se["sd"], rtol=1e-9)


@pytest.mark.slow
def test_derivatives_and_information(fit):
    assert jl.check_derivatives(MODEL, DATA)
    close(
        np.linalg.inv(jl.information(MODEL, DATA, fit.estimate)), fit.covariance[:3, :3], rtol=1e-8
    )


@pytest.mark.slow
def test_nodes_give_the_integral_and_the_check_gives_its_estimates(fit):
    exact = by_quadrature(25)
    finer = jl.fit(jl.Model(joint, {**FIXED, "u": jl.Latent(np.zeros(12), nodes=25)}), DATA)
    close(finer.loglik, exact.loglik, atol=1e-9)
    close([*finer.se.values()], [*exact.se.values()], rtol=1e-7)
    check = jl.check_laplace(fit)
    assert check and not jl.check_laplace(fit, tolerance=0.005)
    close(check.table["better"][:3], [*exact.estimate.values()], atol=1e-7)


@pytest.mark.slow
def test_the_check_by_sampling_finds_what_quadrature_does():
    """Padded to blocks of four, a crude binary model is checked by importance sampling."""
    rng = np.random.default_rng(2)
    y = rng.logistic(rng.normal(-1, 1.5, (150, 1)), size=(150, 3)) > 0

    def check(size):
        def loglik(p, y):
            u = p["u"].sum(1, keepdims=True) / np.sqrt(size)
            rows = jl.logprob.binomial_logit(y, 1, p["a"] + p["sd"] * u)
            return rows.sum() + norm.logpdf(p["u"]).sum()

        params = {"a": FIXED["a"], "sd": FIXED["sd"], "u": jl.Latent(np.zeros((150, size)))}
        with pytest.warns(jl.FitWarning, match="may be crude"):
            return jl.check_laplace(jl.fit(jl.Model(loglik, params), y))

    exact, sampled = check(1), check(4)
    assert not exact and not sampled and "importance sampling" in sampled.message
    close(sampled.table["shift"]["sd"], exact.table["shift"]["sd"], rtol=0.25)


@pytest.mark.slow
def test_a_batch_with_its_own_groups_equals_single_fits():
    groups = RNG.integers(12, size=(200, 60))
    y = (
        RNG.poisson(np.exp(0.5 + 0.4 * np.take_along_axis(RNG.normal(size=(200, 12)), groups, 1)))
        * 1.0
    )
    y[3, 0] = np.nan
    fits = jl.fit_many(MODEL, {"group": groups, "x": jl.Shared(X), "y": y})
    assert fits.status[3] == jl.Status.NON_FINITE and fits.usable.sum() == 199
    for i in (0, np.argmax(fits.status == jl.Status.BOUNDARY)):
        one = quiet(jl.fit, MODEL, {"group": groups[i], "x": X, "y": y[i]})
        close([fits.loglik[i], fits.se["b"][i]], [one.loglik, one.se["b"]], rtol=1e-9)
    few = jl.fit_many(MODEL, {"group": groups[:9:-1], "x": jl.Shared(X), "y": y[:9:-1]})
    np.testing.assert_array_equal(few.loglik, fits.loglik[:9:-1])


@pytest.mark.slow
def test_studies_and_bootstraps(fit):
    table = (
        jl.study(
            jl.Scenario.from_model(MODEL, fit.estimate, DATA), {"m": MODEL}, replicates=400, seed=1
        )
        .summary()
        .set_index("parameter")
    )
    assert table["used"]["b"] == 400 and abs(table["coverage"]["b"] - 0.95) < 0.035
    close(
        jl.bootstrap(fit, replicates=400, seed=2).summary()["se"]["b"],
        table["empirical_sd"]["b"],
        rtol=0.15,
    )
    regular, rare = (jl.lr_test(fit, x, replicates=999, seed=1) for x in ({"b": 0.2}, {"sd": 0}))
    close(regular.p, jl.lr_test(fit, {"b": 0.2}).p, atol=0.05)
    assert rare.reference == "bootstrap" and rare.p < 0.005


@jax.custom_jvp
def opaque_exp(x):
    """Only its rule has a derivative, however high."""
    return jnp.exp(jax.lax.stop_gradient(x))


opaque_exp.defjvp(lambda x, dx: (opaque_exp(*x), opaque_exp(*x) * dx[0]))


def test_a_rule_of_the_users_is_followed_to_the_fourth_order(fit):
    def loglik(p, d):
        eta = p["a"] + p["b"] * d["x"] + p["sd"] * p["u"][d["group"]]
        return jnp.sum(d["y"] * eta - opaque_exp(eta)) + norm.logpdf(p["u"]).sum()

    close(jl.fit(jl.Model(loglik, PARAMS), DATA).covariance, fit.covariance[:3, :3], rtol=1e-8)


@pytest.mark.slow
def test_a_rule_that_hides_part_of_the_hessian_gives_no_number():
    @jax.custom_jvp
    def disguised(x):
        return 2 * x

    disguised.defjvp(lambda x, dx: (x[0] + jnp.roll(x[0], 1), dx[0] + jnp.roll(dx[0], 1)))
    model = jl.Model(lambda p, d: joint(p, d) - jnp.sum(disguised(p["u"]) ** 2) / 20, PARAMS)
    assert not quiet(jl.fit, model, DATA).usable


@pytest.mark.slow
@pytest.mark.parametrize(
    "prior",
    [
        lambda z: jax.scipy.stats.gamma.logpdf(z, 6),
        lambda z: 5 * jnp.log(jnp.abs(z)) - z - np.log(120) + jnp.where(z > 0, 0, -np.inf),
        lambda z: 5 * jnp.log(jnp.abs(z)) - z - np.log(120) + jnp.log(z > 0),
        lambda z: 5 * jnp.log(jnp.abs(z)) - z - np.log(120) + jnp.array([-np.inf, 0])[1 * (z > 0)],
    ],
)
def test_a_node_outside_the_support_has_no_density(prior):
    y, grid = np.array([0.5, 1.0, 3.0, 8.0]), np.linspace(1e-9, 40, 8001)
    params = {"sd": jl.Positive(3.0), "z": jl.Latent(np.full(4, 4.0), nodes=61)}
    model = jl.Model(
        lambda p, y: norm.logpdf(y, p["z"], p["sd"]).sum() + prior(p["z"]).sum(), params
    )
    joint = np.exp(norm.logpdf(y[:, None], grid, 3.0) + prior(grid))
    close(
        jl.fit(model, y, fixed={"sd": 3.0}).loglik,
        np.log(np.trapezoid(joint, grid)).sum(),
        atol=1e-3,
    )


def test_an_adaptive_solver_is_refused_at_once():
    def loglik(p, y):
        rate = jnp.exp(p["a"] + p["u"])
        sizes = odeint(lambda x, t, rate: -rate * x, jnp.ones(3), jnp.arange(4.0), rate)
        return norm.logpdf(y, sizes).sum() + norm.logpdf(p["u"]).sum()

    model = jl.Model(loglik, {"a": jl.Real(0.0), "u": jl.Latent(np.zeros(3))})
    with pytest.raises(TypeError, match=r"(?s)odeint.*lax\.scan"):
        jl.fit(model, np.ones((4, 3)))
