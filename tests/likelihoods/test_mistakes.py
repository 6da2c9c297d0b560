"""A mistake is told in one sentence, with the user's line and the fix."""

import dataclasses
import inspect
import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax
from jax.scipy.stats import norm
from scipy import stats

import jaxlik as jl
from tests.support import close, quiet

Y = np.array([0.5, 1.5, 4.0, 5.0, 9.5, 8.0])
GROUPS = np.repeat([0, 1, 2], 2)
MEANS = {"mean": jl.Real(np.zeros(3)), "sd": jl.Positive(1.0)}


def is_one_sentence_on(function, message):
    lines, first = inspect.getsourcelines(function)
    assert f"test_mistakes.py, line {first + len(lines) - 1} " in message
    assert "\n" not in message and ". " not in message


@pytest.mark.parametrize(
    ("loglik", "fix"),
    [
        (lambda p, d: np.log(p["sd"]), "jnp.log"),
        (lambda p, d: stats.norm.logpdf(d["y"], 0, p["sd"]), "jax.scipy.stats"),
        (lambda p, d: math.log(p["sd"]), "jnp.log"),
        (lambda p, d: Y[d["g"]] * p["sd"], "jnp.asarray"),
        (lambda p, d: p["sd"] if p["sd"] > 0 else 0.0, "jnp.where"),
        (lambda p, d: max(p["sd"], 1), "jnp.maximum"),
        (lambda p, d: d["y"][d["y"] > 0] * p["sd"], "jnp.where"),
        (lambda p, d: jnp.arange(d["g"].max()) * p["sd"], "Python int"),
        (lambda p, d: jnp.zeros(d["g"].max()) * p["sd"], "Python int"),
        (lambda p, d: sum(p["sd"] for _ in range(d["g"][0])), "Python int"),
        (lambda p, d: d["y"][: d["g"].max()] * p["sd"], "Python int"),
        (lambda p, d: jnp.unique(d["g"]) * p["sd"], "Python int"),
        (lambda p, d: p["mean"][d["y"]], "astype"),
    ],
)
def test_code_that_cannot_be_traced(loglik, fix):
    with pytest.raises(TypeError, match=fix) as caught:
        jl.fit(jl.Model(loglik, MEANS), {"y": Y, "g": GROUPS})
    is_one_sentence_on(loglik, str(caught.value))
    assert isinstance(caught.value.__cause__, TypeError | IndexError)


@pytest.mark.parametrize(
    "means",
    [
        lambda mean, g: mean[g],
        lambda mean, g: jnp.take(mean, g),
        lambda mean, g: jnp.outer(jnp.ones(6), mean)[jnp.arange(6), g],
        lambda mean, g: lax.map(lambda code: mean[code], g),
        lambda mean, g: jax.vmap(lambda code: mean[code])(g),
        lambda mean, g: mean[jnp.arange(3)[g]],
        lambda mean, g: jax.ops.segment_sum(jnp.repeat(mean, 2), g, 3).repeat(2) / 2,
        lambda mean, g: jnp.zeros(3).at[g].add(jnp.repeat(mean, 2)).repeat(2) / 2,  # no drop here
        lambda mean, g: mean.at[g].get(),
        lambda mean, g: jnp.take_along_axis(mean, g, 0),
        lambda mean, g: jax.jit(lambda codes: mean[codes])(g),
        lambda mean, g: jnp.eye(3, dtype=int)[g] @ mean,
        lambda mean, g: jnp.where(jnp.eye(3, dtype=bool)[g], mean, 0).sum(1),
        lambda mean, g: jnp.take(jnp.eye(3, dtype=bool), g, 0) @ mean,
        lambda mean, g: jnp.eye(3, dtype=np.float32)[g] @ mean,
    ],
)
def test_codes_from_one(means):
    model = jl.Model(lambda p, d: norm.logpdf(d["y"], means(p["mean"], d["g"]), p["sd"]), MEANS)
    with pytest.raises(
        IndexError, match="index 3 is out of range for an axis of length 3"
    ) as caught:
        jl.fit(model, {"y": Y, "g": GROUPS + 1})
    is_one_sentence_on(means, str(caught.value))
    close(jl.fit(model, {"y": Y, "g": GROUPS}).estimate["mean"], [1, 4.5, 8.75], rtol=1e-9)


def in_a_loop(mean, g):
    def step(state):
        return state[0] + 1, state[1].at[state[0]].set(mean[g[state[0]]])

    return lax.while_loop(lambda state: state[0] < 6, step, (0, jnp.zeros(6)))[1]


@pytest.mark.thorough
def test_codes_from_one_in_a_loop_an_integral_a_derived_quantity_and_information():
    model = jl.Model(lambda p, g: norm.logpdf(Y, in_a_loop(p["mean"], g), p["sd"]), MEANS)
    with pytest.raises(IndexError, match="an index is out of range for an axis of length 3"):
        jl.fit(model, GROUPS + 1)
    assert jl.fit(model, GROUPS).usable

    def integrated(p, g):
        return jl.quadrature.normal(
            lambda u: norm.logpdf(Y, p["mean"][g] + u, p["sd"]), 0.1, nodes=1
        )

    with pytest.raises(IndexError, match=r"test_mistakes.*index 3 "):
        jl.fit(jl.Model(integrated, MEANS), GROUPS + 1)
    model = jl.Model(lambda p, g: norm.logpdf(Y, p["mean"][g], p["sd"]), MEANS)
    with pytest.raises(IndexError, match=r"test_mistakes.*index 3 "):
        jl.fit(dataclasses.replace(model, derived=lambda p: {"last": p["mean"][3]}), GROUPS)
    at = {"mean": np.zeros(3), "sd": 1.0}
    assert np.isnan(jl.information(model, GROUPS + 1, at)).all()
    with pytest.raises(ValueError, match="index 3 "):
        jl.check_derivatives(model, GROUPS + 1)
    assert jl.solve(model, GROUPS + 1).status == jl.Status.NON_FINITE


HOW = {"mode": "drop"}


@pytest.mark.parametrize(
    "column",
    [
        lambda g: jnp.arange(3.0).at[g].get(mode="clip"),
        lambda g: lax.map(lambda code: jnp.arange(3).at[code].get(mode="clip"), g),
        lambda g: jnp.take(jnp.arange(3), g, mode="wrap"),
        lambda g: jnp.take(jnp.arange(3) > 1, g, fill_value=True),
        lambda g: jnp.nan_to_num(jnp.take(jnp.arange(3.0), g)),
        lambda g: jnp.zeros(3).at[g].add(Y, **HOW).repeat(2),
        lambda g: jax.ops.segment_sum(Y, g, 3, **HOW).repeat(2),
        lambda g: jax.ops.segment_sum(Y, g - 2, 3).repeat(2),
        lambda g: jax.ops.segment_sum(Y * (g < 3), g, 3).repeat(2),
        lambda g: jnp.arange(1.0, 4)[g] * (g < 3),
        lambda g: jnp.bincount(g, Y, length=3).repeat(2),
    ],
)
def test_an_index_that_is_meant_to_stray_gives_what_jax_gives(column):
    model = jl.Model(lambda p, g: norm.logpdf(Y, p["b"] * column(g)), {"b": jl.Real(0.0)})
    x = np.asarray(column(jnp.asarray(GROUPS + 1)), float)
    close(jl.fit(model, GROUPS + 1).estimate["b"], x @ Y / (x @ x), rtol=1e-12)


def test_an_index_may_stray_on_the_way_to_the_maximum():
    def loglik(p, y):
        return norm.logpdf(y, p["mu"], jnp.array([1.0, 2.0])[jnp.abs(p["mu"] / 10).astype(int)])

    close(jl.fit(jl.Model(loglik, {"mu": jl.Real(45.0)}), Y).estimate["mu"], Y.mean(), rtol=1e-12)


def test_a_callback_needs_a_derivative_only_of_a_free_parameter():
    def loglik(p, y):
        return norm.logpdf(y, p["mu"], jax.pure_callback(np.sqrt, p["variance"], p["variance"]))

    model = jl.Model(loglik, {"mu": jl.Real(0.0), "variance": jl.Positive(1.0)})
    with pytest.raises(TypeError, match=r"test_mistakes.*custom_jvp"):
        jl.fit(model, Y)
    close(jl.fit(model, Y, fixed={"variance": 6}).se["mu"], 1, rtol=1e-12)


def test_a_constant_index_past_the_end():
    with pytest.raises(IndexError, match=r"test_mistakes.*index 3 "):
        jl.fit(jl.Model(lambda p, y: norm.logpdf(y, p["mean"][3], p["sd"]), MEANS), Y)


def test_a_stray_index_fails_its_own_replicate_and_none_in_an_unused_branch():
    def loglik(p, g):
        return norm.logpdf(Y, jnp.where(g == 9, 4.0, p["mean"][g]), p["sd"])

    fits = jl.fit_many(jl.Model(loglik, MEANS), np.stack([GROUPS, GROUPS + 1, [0, 0, 9, 1, -1, 2]]))
    assert fits.status.tolist() == [0, jl.Status.NON_FINITE, 0] and "index 3" in fits[1].message
    close(fits[2].estimate["mean"], [1, 5, 8.75], rtol=1e-9)
    unused = quiet(jl.fit, jl.Model(loglik, MEANS), GROUPS * 9 % 18, fixed={"sd": 0})
    assert unused.status == jl.Status.NON_FINITE and "index" not in unused.message


@pytest.mark.parametrize(
    "loglik",
    [
        lambda p, d: norm.logpdf(d["column"], p["sd"] * d["y"]),
        lambda p, d: -jnp.sum((d["column"] - p["sd"] * d["y"]) ** 2),
        lambda p, d: jl.logprob.poisson(d["y"], d["column"] @ p["sd"].reshape(1, 1)),
        lambda p, d: jl.logprob.binomial_logit(d["column"] > 2, 1, p["sd"] * d["y"]),
        lambda p, d: jnp.where(d["column"] > 2, -p["sd"] * d["y"], jnp.log(p["sd"])),
        lambda p, d: jnp.where(d["y"] > 2, -p["sd"] * d["column"], jnp.log(p["sd"] * d["y"])),
        lambda p, d: jnp.select([d["column"] > 2], [-p["sd"] * d["y"]], 0.0) + jnp.log(p["sd"]),
        lambda p, d: jnp.log(jnp.clip(d["column"], p["sd"] * d["y"], 99)) - p["sd"],
    ],
)
def test_a_column_that_broadcasts_against_a_vector(loglik):
    with pytest.raises(ValueError, match=r"\(6, 6\) terms.*ravel") as caught:
        jl.fit(jl.Model(loglik, {"sd": MEANS["sd"]}), {"y": Y, "column": Y[:, None]})
    is_one_sentence_on(loglik, str(caught.value))


def test_a_frame_of_one_column_is_refused_and_a_column_made_by_hand_is_warned_of():
    params, data = {"sd": MEANS["sd"]}, {"y": Y, "frame": pd.DataFrame({"y": Y})}
    with pytest.raises(ValueError, match=r"\(6, 6\) terms"):
        jl.fit(jl.Model(lambda p, d: norm.logpdf(d["frame"], d["y"], p["sd"]), params), data)
    with pytest.warns(jl.FitWarning, match=r"\(6, 6\) terms.*every pair"):
        jl.fit(jl.Model(lambda p, y: norm.logpdf(y[:, None], p["sd"] * y), params), Y)


def test_pairs_that_are_meant_are_left_alone():
    def pairs(p, d):
        return norm.logpdf(d["y"][:, None] - d["y"], 0, p["sd"])

    def kernels(p, d):
        return jnp.log(norm.pdf(d["column"], d["y"] + 1, p["sd"]).mean(axis=1))

    def said(p, d):
        return norm.logpdf(d["column"], d["y"][None, :], p["sd"])

    def table(p, d):
        mean = p["sd"] * (d["column"] + d["y"])
        return jnp.sum(jnp.tile(d["y"], 6).reshape(6, 6) * jnp.log(mean)) - jnp.sum(mean)

    for loglik in (pairs, kernels, said, table):
        assert jl.fit(jl.Model(loglik, {"sd": MEANS["sd"]}), {"y": Y, "column": Y[:, None]}).usable


def test_only_data_that_are_read_are_blamed():
    gaps = np.where(np.arange(6) == 1, np.nan, Y)
    params = {"mu": jl.Real(0.0), "sd": jl.Real(0.0)}
    for read, data in [
        (lambda d: d["y"], pd.DataFrame({"gaps": gaps, "y": Y})),
        (lambda d: d[:, 1], np.column_stack([gaps, Y])),
        (lambda d: jnp.where(jnp.isnan(d), 0.0, d), gaps),
    ]:
        model = jl.Model(lambda p, d, read=read: norm.logpdf(read(d), p["mu"], p["sd"]), params)
        fit = quiet(jl.fit, model, data)
        assert fit.status == jl.Status.NON_FINITE and "missing" not in fit.message
    model = jl.Model(lambda p, d: norm.logpdf(d["y"], p["mu"] * d["x"]), {"mu": params["mu"]})
    with pytest.raises(ValueError, match=r"missing in data\['x'\] at index 4"):
        jl.fit(model, {"a": gaps, "x": gaps[::-1], "y": Y})


def test_a_gap_in_a_design_matrix_is_named_although_its_coefficient_starts_at_zero():
    x = np.column_stack([np.ones(6), np.where(np.arange(6) == 3, np.nan, Y)])
    model = jl.Model(lambda p, x: norm.logpdf(Y, x @ p["beta"]), {"beta": jl.Real(np.zeros(2))})
    with pytest.raises(ValueError, match="missing in data at index 3, 1"):
        jl.fit(model, x)
