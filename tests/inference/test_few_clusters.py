"""REML with Satterthwaite's df, and the CR2 sandwich. The numbers are from R, on these data."""

import dataclasses
import pickle

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxlik as jl
from experiments.gallery import mixed
from tests.support import close, logistic, quiet, with_intercept

RNG = np.random.default_rng(3)
GROUP = np.repeat(np.arange(10), [3, 9, 5, 12, 7, 4, 8, 6, 10, 5])
Z, W = RNG.normal(size=69), RNG.integers(0, 2, 69)
Y = 1 + 0.5 * (GROUP % 2) + (0.3 + 0.5 * RNG.normal(size=10)[GROUP]) * Z
Y = Y + RNG.normal(size=10)[GROUP] + RNG.normal(size=69)
X = with_intercept(GROUP % 2, Z, W)
DATA = {"x": X, "z": Z, "group": GROUP, "y": Y}
SHARED = {name: jl.Shared(x) for name, x in DATA.items()}
BOTH = {"beta[1]": 0, "beta[2]": 0}


def simulate(key, p, d):
    noise = jax.random.normal(key, (79,))
    mean = d["x"] @ p["beta"] + p["sd_group"] * noise[d["group"]]
    return {**d, "y": mean + p["sd"] * noise[10:]}


def contrast(p):
    return {"contrast": p["beta"][1] - p["beta"][2]}


ML = dataclasses.replace(mixed.normal_intercepts(DATA), derived=contrast, simulate=simulate)
REML = dataclasses.replace(ML, reml="beta")


def linear(columns):
    return jl.Model(
        lambda p, d: norm.logpdf(d["y"], d["x"] @ p["beta"], p["sd"]),
        {"beta": jl.Real(np.zeros(columns)), "sd": jl.Positive(1.0)},
    )


@pytest.fixture(scope="module")
def fit():
    return jl.fit(REML, DATA)


def test_reml_equals_lmertest(fit):
    close(fit.estimate["beta"], [0.58438593, 1.02592361, 0.26678953, 0.21913047], rtol=1e-5)
    close(fit.se["beta"], [0.68844724, 0.93544848, 0.13842213, 0.29687764], rtol=1e-5)
    close(fit.df["beta"], [9.0140012, 7.6950674, 58.5487344, 56.9938688], rtol=1e-4)
    close([fit.se["contrast"], fit.df["contrast"]], [0.94204712, 7.9232789], rtol=1e-4)
    close(fit.loglik, -119.6356, atol=1e-4)
    test = jl.wald_test(fit, BOTH)
    assert (test.reference, test.df) == ("F", 2)
    close([test.statistic, test.denominator_df, test.p], [2.40513, 12.349728, 0.131178], rtol=1e-4)


@pytest.mark.thorough
def test_df_with_random_slopes_equal_lmertest():
    fit = jl.fit(dataclasses.replace(mixed.normal_slopes(DATA), reml=["beta"]), DATA)
    close(fit.df["beta"], [8.3788699, 5.1832267, 9.2688595, 53.0682534], rtol=1e-3)


def test_the_table_and_the_limits_use_t(fit):
    limits = stats.t.interval(0.9, 7.9232789, 1.02592361 - 0.26678953, 0.94204712)
    close(jl.confint(fit, "contrast", level=0.9), limits, rtol=1e-4)
    close(fit.to_frame(0.9).loc["contrast", ["lower", "upper"]], limits, rtol=1e-4)
    assert "REML" in repr(fit) and "t limits" in repr(fit)
    assert pickle.loads(cloudpickle.dumps(fit)).df["contrast"] == fit.df["contrast"]


def test_a_variance_is_profiled_on_the_restricted_likelihood(fit):
    upper = jl.confint(fit, "sd_group")[1]
    held = jl.fit(REML, DATA, fixed={"sd_group": upper})
    close(2 * (fit.loglik - held.loglik), stats.chi2.ppf(0.95, 1), rtol=1e-4)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda fit: jl.lr_test(fit, {"beta[1]": 0}), "use wald_test"),
        (lambda fit: jl.confint(fit, "contrast", method="profile"), "no likelihood to profile"),
        (lambda fit: jl.score_test(fit, {"sd": 1}), "by REML"),
        (lambda _: jl.fit(REML, DATA, fixed={"beta[1]": 0}), "leave it out of reml="),
        (lambda _: jl.fit(REML, DATA, weights=np.ones(69)), "one integral"),
        (lambda _: dataclasses.replace(ML, reml="sd_group"), "reml names 'sd_group'"),
        (lambda _: dataclasses.replace(ML, reml="gamma"), "reml names 'gamma'"),
    ],
)
def test_what_reml_cannot_give_is_refused(fit, call, words):
    with pytest.raises(ValueError, match=words):
        call(fit)


def test_with_no_random_effect_reml_is_least_squares():
    fit = jl.fit(dataclasses.replace(linear(4), reml="beta"), DATA)
    variance = np.linalg.lstsq(X, Y)[1][0] / 65
    close(fit.se["beta"], np.sqrt(variance * np.diag(np.linalg.inv(X.T @ X))), rtol=1e-6)
    close(fit.df["beta"], 65, rtol=1e-5)


def test_each_replicate_of_a_batch_has_its_own_df(fit):
    level = Y - np.bincount(GROUP, Y)[GROUP] / np.bincount(GROUP)[GROUP]
    fits = jl.fit_many(REML, {**SHARED, "y": np.array([Y, level])})
    assert list(fits.status) == [jl.Status.CONVERGED, jl.Status.BOUNDARY]
    close(fits.df["beta"], [fit.df["beta"], np.full(4, 65)], rtol=1e-5)
    close(jl.wald_test(fits, BOTH).p[0], jl.wald_test(fit, BOTH).p, rtol=1e-6)
    assert fits[1].df["contrast"] == fits.to_frame()["df_contrast"][1]


def test_a_study_of_a_balanced_trial_is_one_of_the_t_test_on_cluster_means(tmp_path):
    group = np.repeat(np.arange(6), 4)
    one = {"x": with_intercept(group % 2), "group": group}

    def draw(rng, size):
        y = rng.normal(5 * rng.normal(size=(size, 6))[:, group])
        return {"x": jl.Shared(one["x"]), "group": jl.Shared(group), "y": y}

    scenario = jl.Scenario(draw, {"beta[1]": 0.0})
    model = dataclasses.replace(mixed.normal_intercepts(one), reml="beta")
    jl.study(scenario, {"reml": model}, replicates=10, seed=1, out=tmp_path)
    jl.study(scenario, {"reml": model}, replicates=20, seed=1, out=tmp_path)
    means = scenario.draw(20, seed=1)["y"].reshape(20, 6, 4).mean(axis=2)
    exact = stats.ttest_ind(means[:, 1::2], means[:, ::2], axis=1).confidence_interval()
    frame = jl.load_study(tmp_path).to_frame()
    close(frame[["lower", "upper"]].T, exact, rtol=1e-5)
    with pytest.raises(ValueError, match="other settings"):
        other = {"reml": mixed.normal_intercepts(one)}
        jl.study(scenario, other, replicates=30, seed=1, out=tmp_path)


@pytest.mark.thorough
def test_the_bootstrap_and_data_of_unequal_length_take_reml(fit):
    resampled = quiet(jl.bootstrap, fit, replicates=400, seed=1)
    close(resampled.fits.estimate["beta"].std(axis=0), fit.se["beta"], rtol=0.12)
    short = {name: x[:-2] for name, x in DATA.items()}
    close(
        jl.fit_many(REML, [short, DATA]).df["beta"],
        [jl.fit(REML, short).df["beta"], fit.df["beta"]],
        rtol=1e-5,
    )


def test_cr2_equals_clubsandwich():
    fit = jl.fit(linear(4), DATA, covariance="CR2", clusters=GROUP)
    close(fit.se["beta"], [0.80030008, 0.85863082, 0.38161750, 0.40000291], rtol=1e-6)
    close(fit.df["beta"], [5.6894284, 6.8800920, 6.7353443, 7.6678329], rtol=1e-6)
    test = jl.wald_test(fit, BOTH)
    close([test.statistic, test.denominator_df, test.p], [1.1162329, 6.13279, 0.3859981], rtol=1e-5)
    limits = stats.t.interval(0.95, 6.8800920, fit.estimate["beta[1]"], 0.85863082)
    close(jl.confint(fit, "beta[1]"), limits, rtol=1e-5)


def test_cr2_with_an_intercept_for_each_cluster_is_that_of_centred_data():
    dummies = np.eye(10)[GROUP]
    x, y = (v - dummies @ np.linalg.lstsq(dummies, v)[0] for v in (X[:, 2:], Y))
    full, centred = (
        jl.fit(linear(x.shape[1]), {"x": x, "y": y}, covariance="CR2", clusters=GROUP)
        for x, y in ((np.hstack([X[:, 2:], dummies]), Y), (x, y))
    )
    close(full.se["beta"][:2], centred.se["beta"], rtol=1e-6)
    close(full.df["beta"][:2], centred.df["beta"], rtol=1e-6)


def test_the_mean_of_one_cluster_has_no_cr2():
    data = {"x": np.column_stack([GROUP == 0, GROUP > 0]), "y": Y}
    se = jl.fit(linear(2), data, covariance="CR2", clusters=GROUP).se["beta"]
    assert np.isnan(se[0]) and se[1] > 0.1


def test_cr2_of_a_logistic_model_has_the_root_of_kauermann_and_carroll():
    fits = jl.fit_many(
        logistic(4),
        {"x": SHARED["x"], "y": np.array([Y > 1.2, Y > 1])},
        covariance="CR2",
        clusters=GROUP,
    )
    risk = 1 / (1 + np.exp(-X @ fits.estimate["beta"][0]))
    sd = np.sqrt(risk * (1 - risk))
    x, residuals = X * sd[:, None], ((Y > 1.2) - risk) / sd
    bread, scores = np.linalg.inv(x.T @ x), []
    for rows in np.arange(10)[:, None] == GROUP:
        values, vectors = np.linalg.eigh(np.eye(rows.sum()) - x[rows] @ bread @ x[rows].T)
        scores.append(bread @ x[rows].T @ (vectors / np.sqrt(values)) @ vectors.T @ residuals[rows])
    close(fits.se["beta"][0], np.linalg.norm(scores, axis=0), rtol=1e-6)
    # clubSandwich takes another square root where the variances are unequal.
    close(fits.se["beta"][0], [0.63711, 1.06593, 0.58163, 0.63009], rtol=0.02)


def test_cr2_of_a_mean_is_the_t_test():
    model = jl.Model(lambda p, y: -jnp.square(y - p["mu"]) / 2, {"mu": jl.Real(0.0)})
    close(
        jl.confint(jl.fit(model, Y[:7], covariance="CR2"), "mu"),
        stats.ttest_1samp(Y[:7], 0).confidence_interval(),
        rtol=1e-7,
    )
    assert jl.fit(model, Y[:7]).df["mu"] == np.inf


YEARS = 2015.0 + RNG.integers(0, 8, 69)


@pytest.mark.parametrize(
    "build",
    [
        lambda d: linear(3),
        lambda d: dataclasses.replace(mixed.normal_intercepts(d), reml="beta"),
        pytest.param(mixed.normal_intercepts, marks=pytest.mark.thorough),
    ],
    ids=["linear", "reml", "mixed"],
)
def test_the_origin_of_calendar_years_changes_nothing(build):
    centred, raw = ({**DATA, "x": with_intercept(t, t**2)} for t in (YEARS - 2018, YEARS))
    right, found = (jl.fit(build(raw), data) for data in (centred, raw))
    assert found.status == jl.Status.CONVERGED
    close(found.loglik, right.loglik, atol=1e-5)
    for field in ("estimate", "se", "df"):
        close(getattr(found, field)["beta[2]"], getattr(right, field)["beta[2]"], rtol=1e-3)


@pytest.mark.parametrize("reml", [(), "beta"])
def test_collinear_columns_are_named(reml):
    data = {**DATA, "x": with_intercept(Z, W, 3 - 2 * Z)}
    with pytest.warns(jl.FitWarning, match=r"beta.3. is 3 × that of beta.0. - 2 × that of beta.1."):
        assert not jl.fit(dataclasses.replace(linear(4), reml=reml), data).usable
