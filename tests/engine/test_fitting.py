import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from jax.scipy.stats import norm

import jaxlik as jl
from jaxlik import Status
from tests.support import close, python, quiet

NORMAL = jl.Model(
    lambda p, y: norm.logpdf(y, p["mu"], p["sd"]),
    {"mu": jl.Real(0.0), "sd": jl.Positive(1.0)},
    derived=lambda p: {"variance": p["sd"] ** 2},
)
LINE = jl.Model(
    lambda p, d: norm.logpdf(d["y"], p["beta"][0] + p["beta"][1] * d["x"]),
    {"beta": jl.Real([0.0, 0.5], lower=[-np.inf, 0], upper=[np.inf, 1])},
    labels={"beta": ["intercept", "slope"]},
)
SAMPLES = np.random.default_rng(1).normal(2, 3, (5000, 12))
Y, X = SAMPLES[0], np.linspace(-1, 1, 12)


def test_closed_forms_with_a_derived_quantity():
    fit = jl.fit(NORMAL, Y)
    sd = Y.std()
    assert fit.status is Status.CONVERGED and fit.usable
    close(list(fit.estimate.values()), [Y.mean(), sd, sd**2], rtol=1e-12)
    close(list(fit.se.values()), sd * np.array([1 / 12**0.5, 1 / 24**0.5, sd / 6**0.5]), rtol=1e-7)
    close(np.sqrt(np.diag(fit.covariance)), list(fit.se.values()), rtol=1e-12)
    close(fit.loglik, norm.logpdf(Y, Y.mean(), sd).sum(), rtol=1e-13)
    close([fit.aic, fit.bic], -2 * fit.loglik + np.array([4, 2 * np.log(12)]), rtol=1e-13)


def test_a_replicate_does_not_depend_on_its_batch():
    fits = jl.fit_many(NORMAL, SAMPLES)
    close(fits.estimate["sd"], SAMPLES.std(axis=1), rtol=1e-12)
    backwards = jl.fit_many(NORMAL, SAMPLES[::-7])
    np.testing.assert_array_equal(backwards.se["sd"], fits.se["sd"][::-7])
    np.testing.assert_array_equal(backwards.iterations, fits.iterations[::-7])
    assert jl.fit_many(NORMAL, SAMPLES[77:79])[0].estimate == fits[77].estimate
    # One fit runs the same steps in NumPy, which rounds differently.
    close(jl.fit(NORMAL, SAMPLES[77]).to_frame(), fits[77].to_frame(), rtol=1e-13)
    close(jl.fit_many(NORMAL, SAMPLES, block_size=1).se["sd"], fits.se["sd"], rtol=1e-9)


def test_one_bad_replicate_is_counted_and_spoils_no_other():
    samples = SAMPLES[:100].copy()
    samples[3, 5] = np.nan
    fits = jl.fit_many(NORMAL, samples)
    assert fits.counts()["converged"] == 99 and fits.status[3] == Status.NON_FINITE
    assert np.isnan(fits.estimate["mu"][3]) and "term 5" in fits[3].message
    assert fits.to_frame()["status"][3] == "non_finite" and "not finite" in fits.message[3]
    assert "99 converged, 1 non_finite" in str(fits)


def test_shared_data_and_both_bounds():
    ys = SAMPLES[:200] / 3 + 0.5 * X
    fits = jl.fit_many(LINE, {"x": jl.Shared(X), "y": ys})
    slopes = ys @ X / (X @ X)
    close(fits.estimate["beta[slope]"], np.clip(slopes, 0, 1), atol=1e-12)
    outside = (slopes < 0) | (slopes > 1)
    np.testing.assert_array_equal(fits.status == Status.BOUNDARY, outside)
    np.testing.assert_array_equal(np.isnan(fits.se["beta"]), np.c_[0 * outside, outside])


def test_fixed_parameters_and_elements():
    fit = jl.fit(NORMAL, Y, fixed={"mu": 1.0})
    close(fit.estimate["sd"], np.sqrt(np.mean((Y - 1) ** 2)), rtol=1e-12)
    assert (fit.estimate["mu"], fit.n_parameters) == (1, 1) and np.isnan(fit.se["mu"])
    everything = jl.fit(NORMAL, Y, fixed={"mu": 1.0, "sd": 2.0})
    close(everything.loglik, norm.logpdf(Y, 1, 2).sum(), rtol=1e-13)
    assert everything.n_parameters == 0
    line = jl.fit(LINE, pd.DataFrame({"x": X + 1, "y": Y, "note": "a"}), fixed={"beta[slope]": 1})
    close(line.estimate["beta"], [Y.mean() - 1, 1], atol=1e-12)
    assert line.status == Status.CONVERGED and line.n_parameters == 1
    each = jl.fit_many(NORMAL, jl.Shared(Y), fixed={"mu": [0.0, 1.0, 2.0]})
    close(each.estimate["sd"][1], fit.estimate["sd"], rtol=1e-12)


def test_frequency_weights_equal_repeated_rows():
    counts = np.arange(12) % 4
    for kind in ("observed", "sandwich"):
        weighted = jl.fit(NORMAL, Y, weights=counts, covariance=kind)
        repeated = jl.fit(NORMAL, np.repeat(Y, counts), covariance=kind)
        close(weighted.to_frame(), repeated.to_frame(), rtol=1e-7)
        close(weighted.bic, repeated.bic, rtol=1e-12)


@pytest.mark.parametrize("solver", ["lbfgs", optax.adam(0.05), optax.lbfgs()])
def test_other_solvers_get_the_same_verdict_and_errors(solver):
    close(jl.fit(NORMAL, Y, solver=solver).to_frame(), jl.fit(NORMAL, Y).to_frame(), rtol=1e-7)
    if solver == "lbfgs":
        data = {"x": jl.Shared(X), "y": SAMPLES[:30]}
        theirs, ours = jl.fit_many(LINE, data, solver=solver), jl.fit_many(LINE, data)
        np.testing.assert_array_equal(theirs.status, ours.status)
        np.testing.assert_allclose(theirs.se["beta"], ours.se["beta"], rtol=1e-9)
    early = quiet(jl.fit, NORMAL, Y, solver=solver, max_iterations=1)
    assert early.status == Status.NOT_CONVERGED and np.isnan(early.se["mu"])


@pytest.mark.thorough
def test_solve_runs_under_jit_and_vmap():
    ys = SAMPLES[:20] / 3 + 0.5 * X
    fits = jax.jit(jax.vmap(lambda y: jl.solve(LINE, {"x": X, "y": y})))(ys)
    expected = jl.fit_many(LINE, {"x": jl.Shared(X), "y": ys})
    np.testing.assert_array_equal(fits.status, expected.status)
    np.testing.assert_allclose(fits.se["beta"], expected.se["beta"], rtol=1e-10)
    with pytest.raises(TypeError, match=r"jaxlik\.solve"):
        jax.jit(lambda y: jl.fit(NORMAL, y).loglik)(Y)


def test_reparameterising_keeps_the_maximum_and_reports_the_old_names():
    model = NORMAL.reparameterise(
        {"mu": jl.Real(0.0), "precision": jl.Positive(1.0)},
        lambda p: {"sd": p["precision"] ** -0.5},
    )
    new, old = jl.fit(model, Y).to_frame(), jl.fit(NORMAL, Y).to_frame()
    close(new.loc[old.index], old, rtol=1e-7)


def test_results_are_immutable_and_keep_their_own_data():
    y = Y.copy()
    fit = jl.fit(NORMAL, y)
    y[:] = 0
    np.testing.assert_array_equal(fit.data, Y)
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.loglik = 0
    with pytest.raises(TypeError):
        fit.estimate["mu"] = 0
    with pytest.raises(ValueError, match="read-only"):
        jl.fit_many(NORMAL, SAMPLES[:3]).estimate["mu"][0] = 0


def test_labels_stay_text():
    model = dataclasses.replace(LINE, labels={"beta": ["<script>", "\x1b[31m"]})
    fit = quiet(jl.fit, model, {"x": X, "y": -X})
    assert "<script>" not in fit._repr_html_() and "&lt;script&gt;" in fit._repr_html_()
    assert "\x1b" not in str(fit)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jl.Positive(0), "above 0"),
        (lambda: jl.Probability([0.5, 1]), "between 0 and 1"),
        (lambda: jl.Simplex([0.5, 0.6]), "sum to 1"),
        (lambda: jl.Real(2, upper=1), "within its bounds"),
        (lambda: jl.Real(0, lower=0, upper=0), "fixed="),
        (lambda: jl.Model(norm.logpdf, {"a": 0.0}), r"params\['a'\]"),
        (lambda: jl.fit(NORMAL, Y, start={"nu": 1}), "'nu'"),
        (lambda: jl.fit(NORMAL, Y, start={"sd": -1}), r"start\['sd'\]"),
        (lambda: jl.fit(NORMAL, Y, fixed={"mu": [1, 2]}), "shape"),
        (lambda: jl.fit(NORMAL, Y, weights=-np.ones(12)), r"weights\[0\]"),
        (lambda: jl.fit(NORMAL, Y, weights=np.ones(5)), "one weight per term"),
        (lambda: jl.fit(NORMAL, Y, solver="bfgs"), "solver"),
        (lambda: jl.fit(NORMAL, Y, covariance="expected"), "simulate="),
        (lambda: jl.fit(NORMAL, Y, covariance="cluster"), "clusters="),
        (lambda: jl.fit(NORMAL, np.zeros(0)), "empty"),
        (lambda: jl.fit(NORMAL, np.where(X > 0.9, np.nan, Y)), "index 11"),
        (lambda: jl.fit(LINE, pd.DataFrame({"x": ["a", "b"], "y": [1, 2]})), "'x' holds text"),
        (lambda: jl.fit_many(LINE, {"x": X, "y": SAMPLES[:5]}), "Shared"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_narrow_types_are_widened():
    model = jl.Model(lambda p, d: -((d["a"] - d["b"] - p["m"]) ** 2), {"m": jl.Real(0.0)})
    fit = jl.fit(model, {"a": np.uint8([1, 2]), "b": np.uint8([3, 4])})
    assert fit.estimate["m"] == -2


def test_float32_is_refused():
    code = "import jaxlik as jl; jl.fit(jl.Model(lambda p, d: -p['a']**2, {'a': jl.Real(1)}), 0)"
    assert "needs float64" in python(code, JAX_ENABLE_X64="0").stderr
    assert jnp.zeros(1).dtype == np.float64


def test_several_devices_share_the_work_and_agree():
    code = """
import jax, numpy as np, jaxlik as jl
from jaxlik._engine.compiler.cache import kernels
loglik = lambda p, d: jl.logprob.poisson(d["y"], p["m"] * d["t"])
model = jl.Model(loglik, {"m": jl.Real(1, lower=0)})
data = {"y": np.random.default_rng(0).poisson(0.3, (20000, 5)), "t": jl.Shared(np.ones(5))}
spread = jl.fit_many(model, data)
used = {key[-1].id for key in kernels.recent.kept}
with jax.default_device(jax.devices()[0]):
    alone = jl.fit_many(model, data)
np.testing.assert_array_equal(spread.se["m"], alone.se["m"])
np.testing.assert_array_equal(spread.status, alone.status)
np.testing.assert_allclose(spread.estimate["m"], data["y"].mean(1), atol=1e-12)
print(sorted(used))
"""
    result = python(code, JAX_NUM_CPU_DEVICES="3")
    assert result.stdout.strip() == "[0, 1, 2]", result.stderr
