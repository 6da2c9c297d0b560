"""Data sets of unequal length give what separate fits give."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy import stats
from scipy.special import expit

import jaxlik as jl
from tests.support import close, compilations, logistic, quiet

LENGTHS = [31, 12, 55, 31, 23, 40, 17, 56]
NORMAL = {"mu": jl.Real(0.0), "sd": jl.Positive(1.0)}


def samples(lengths=LENGTHS):
    rng = np.random.default_rng(1)
    return [rng.normal(1, 2, n) for n in lengths]


def regressions(lengths=LENGTHS):
    rng = np.random.default_rng(2)
    designs = [np.column_stack([np.ones(n), rng.normal(size=n)]) for n in lengths]
    return [{"x": x, "y": rng.random(len(x)) < expit(x[:, 1] / 2)} for x in designs]


def assert_as_alone(fits, model, datasets, rows, **options):
    for i in rows:
        alone = quiet(jl.fit, model, datasets[i], **{k: v[i] for k, v in options.items()})
        assert fits.status[i] == alone.status
        close(fits.loglik[i], alone.loglik, atol=1e-9)
        for name in alone.estimate:
            close(fits.estimate[name][i], alone.estimate[name], atol=1e-8)
            close(fits.se[name][i], alone.se[name], rtol=1e-5)


def test_many_lengths_compile_once_and_give_the_closed_form():
    data = samples(range(20, 56))
    model = jl.Model(lambda p, y: stats.norm.logpdf(y, p["mu"], p["sd"]), NORMAL)
    with compilations() as made:
        fits = jl.fit_many(model, data)
    # One kernel fits them all, and the longest and the shortest are checked as they are.
    assert len(made) <= 4 and (fits.status == jl.Status.CONVERGED).all()
    close(fits.estimate["mu"], [y.mean() for y in data], atol=1e-10)
    close(fits.se["mu"], [y.std() / np.sqrt(len(y)) for y in data], rtol=1e-5)
    close(fits.bic, [2 * np.log(len(y)) for y in data] - 2 * fits.loglik, rtol=1e-12)
    close(fits.covariance[:, 0, 0], fits.se["mu"] ** 2, rtol=1e-12)
    # The likelihood ratio of a normal mean is a function of Student's t.
    ratios = [len(y) * np.log1p(y.mean() ** 2 / y.var()) for y in data]
    close(jl.lr_test(fits, {"mu": 0}).statistic, ratios, rtol=1e-8)


def counted_in_a_loop(y):
    return jax.lax.map(lambda x: (x + jnp.arange(len(y))).sum(), jnp.ones(2))[0] / 1000


def smoothing(p, y):
    def step(level, value):
        return level + p["rate"] * (value - level), value - level

    return stats.norm.logpdf(jax.lax.scan(step, p["mu"], y)[1], 0, p["sd"])


@pytest.mark.parametrize(
    ("loglik", "padded"),
    [
        (
            lambda p, y: (
                -len(y) * jnp.log(p["sd"]) - jnp.sum((y - p["mu"]) ** 2) / 2 / p["sd"] ** 2
            ),
            True,
        ),
        (lambda p, y: stats.norm.logpdf((y - y.min()) / y.std(), p["mu"], p["sd"]), True),
        (lambda p, y: stats.norm.logpdf(y, p["mu"] * np.linspace(1, 2, len(y)), p["sd"]), True),
        (
            lambda p, y: stats.norm.logpdf(jax.lax.cumsum(y, reverse=True), p["mu"], 9 * p["sd"]),
            True,
        ),
        (lambda p, y: smoothing({**p, "rate": 0.3}, y), True),
        (lambda p, y: stats.norm.logpdf(y[1:] - y[:-1] / 2, p["mu"], p["sd"]), False),
        (lambda p, y: stats.norm.logpdf(y + y[-1] + y[::-1] / 3, p["mu"], p["sd"]), False),
        (lambda p, y: stats.norm.logpdf(y * 2 if len(y) == 23 else y, p["mu"], p["sd"]), False),
        (lambda p, y: stats.norm.logpdf(y, p["mu"] + 0.9 ** len(y), p["sd"]), True),
        (lambda p, y: stats.norm.logpdf(y, p["mu"], p["sd"] + (y / 9) ** len(y)), False),
        (lambda p, y: stats.norm.logpdf(y, p["mu"] + counted_in_a_loop(y), p["sd"]), False),
    ],
)
@pytest.mark.thorough
def test_a_model_that_knows_its_length_or_mixes_rows_is_still_right(loglik, padded):
    model, data = jl.Model(loglik, NORMAL), samples([31, 23, 40])
    fits = jl.fit_many(model, data)
    assert (fits._padded is not None) == padded
    assert_as_alone(fits, model, data, range(3))
    close(fits.covariance[:, 0, 0], fits.se["mu"] ** 2, rtol=1e-9)
    if not padded:
        with pytest.raises(ValueError, match=r"ask this of each fit: fits\[i\]"):
            jl.confint(fits, "mu")


def test_a_comparison_with_the_mean_is_not_padded_and_still_has_tests_as_a_batch():
    data = [np.r_[np.arange(n), np.arange(n)[::-1] + 0.0, n // 2] for n in (7, 11, 15, 23)]
    model = jl.Model(
        lambda p, y: stats.norm.logpdf(y, p["mu"] * (y > y.mean() + 0.3), p["sd"]), NORMAL
    )
    fits = jl.fit_many(model, data)
    assert_as_alone(fits, model, data, range(4))
    alone = [jl.lr_test(jl.fit(model, y), {"mu": 0}).statistic for y in data]
    close(jl.lr_test(fits, {"mu": 0}).statistic, alone, rtol=1e-8)


def test_weights_clusters_starts_and_one_replicate():
    data, model, rng = regressions(), logistic(2), np.random.default_rng(3)
    weights = [rng.integers(1, 4, n) for n in LENGTHS]
    clusters = [np.array(list("abcde"))[np.arange(n) % 5] for n in LENGTHS]
    start = {"beta": rng.normal(size=(8, 2)) / 10}
    fits = jl.fit_many(model, data, weights=weights, clusters=clusters, start=start)
    assert_as_alone(fits, model, data, [1, 3], weights=weights, clusters=clusters)
    one, some = fits[-2], fits[[3, 1]]
    assert np.array_equal(one.data["x"], data[6]["x"]) and one.model is model
    alone = jl.fit(model, data[6], weights=weights[6])
    close(jl.confint(one, "beta[1]"), jl.confint(alone, "beta[1]"), rtol=1e-6)
    assert [len(d["y"]) for d in some.data] == [31, 12] and some[1].loglik == fits.loglik[1]
    fitted = some.evaluate(lambda p, d: d["x"] @ p["beta"])
    close(fitted[1], data[1]["x"] @ fits.estimate["beta"][1], atol=1e-12)


def test_frames_lists_in_a_dict_two_lengths_and_a_start_from_the_data():
    model = jl.Model(
        lambda p, d: (
            stats.norm.logpdf(d["a"], p["mu"], p["sd"]).sum()
            + stats.norm.logpdf(d["b"], p["mu"] + d["shift"], p["sd"]).sum()
        ),
        NORMAL,
        start=lambda d: {"mu": d["a"].mean(), "sd": d["b"].std()},
    )
    a, b = samples(), samples(LENGTHS[::-1])
    fits = jl.fit_many(model, {"a": a, "b": b, "shift": jl.Shared(0.5)})
    assert fits._padded is not None
    close(
        fits.estimate["mu"],
        [np.r_[x, y - 0.5].mean() for x, y in zip(a, b, strict=True)],
        atol=1e-9,
    )
    frames = [pd.DataFrame({"y": y}) for y in samples([30, 30])]
    model = jl.Model(lambda p, d: stats.norm.logpdf(d["y"], p["mu"], p["sd"]), NORMAL)
    close(jl.fit_many(model, frames).estimate["mu"], [f["y"].mean() for f in frames], atol=1e-9)


def test_a_bad_or_empty_data_set_gets_its_own_status():
    data = regressions([30, 0, 25, 28])
    data[2]["y"], data[3]["x"][4, 1] = data[2]["x"][:, 1] > 0, np.nan
    fits = jl.fit_many(logistic(2), data)
    names = [jl.Status(status).name for status in fits.status]
    assert names == ["CONVERGED", "NON_FINITE", "DIVERGED", "NON_FINITE"]
    assert "data['x'] at index 4, 1" in fits[3].message and np.isnan(fits[1].loglik)


def test_a_list_that_is_one_data_set_keeps_its_meaning_and_a_mismatch_is_named():
    x, y = np.random.default_rng(4).normal(size=(2, 3, 20))
    model = jl.Model(lambda p, d: -((d[1] - p["slope"] * d[0]) ** 2), {"slope": jl.Real(0.0)})
    close(jl.fit_many(model, [x, y]).estimate["slope"], (x * y).sum(1) / (x * x).sum(1), rtol=1e-10)
    data = regressions([20, 21])
    with pytest.raises(ValueError, match=r"datasets\[1\] is not laid out as datasets\[0\]"):
        jl.fit_many(logistic(2), [data[0], {"x": data[1]["x"]}])
    with pytest.raises(ValueError, match="weights needs an array for each of the 2 data sets"):
        jl.fit_many(logistic(2), data, weights=[np.ones(20)])
