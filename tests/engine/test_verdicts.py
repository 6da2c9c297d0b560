import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from jax.scipy.stats import norm

import jaxlik as jl
from jaxlik import Status
from tests.support import close, logistic, quiet, reference, with_intercept

LINE = logistic(2)
STEP = {"x": with_intercept(np.arange(6.0)), "y": np.array([0, 0, 0, 1, 1, 1.0])}
LITTERS = {"s": np.full(6, 5.0), "n": np.full(6, 10.0)}


def fit(*args, **options):
    return quiet(jl.fit, *args, **options)


def naive_logistic(p, d):
    risk = jax.nn.sigmoid(d["x"] @ p["beta"])
    return d["y"] * jnp.log(risk) + (1 - d["y"]) * jnp.log(1 - risk)


def softplus_logistic(p, d):
    eta = d["x"] @ p["beta"]
    return d["y"] * eta - jnp.logaddexp(0, eta)


@pytest.mark.parametrize("loglik", [LINE.loglik, naive_logistic, softplus_logistic])
def test_complete_separation_diverges_however_it_is_written(loglik):
    model = LINE if loglik is LINE.loglik else jl.Model(loglik, LINE.params)
    with pytest.warns(jl.FitWarning, match="DIVERGED"):
        result = jl.fit(model, STEP)
    assert result.status == Status.DIVERGED
    assert np.isnan(result.se["beta"]).all()
    assert result.estimate["beta"].tolist() == [-np.inf, np.inf]


@pytest.mark.slow
def test_every_binary_outcome_on_six_points_gets_the_right_verdict():
    outcomes = (np.arange(64)[:, None] >> np.arange(6) & 1) * 1.0
    for x in (np.arange(6.0), np.array([0, 1, 2, 2, 3, 4.0]), 1e6 * np.arange(6.0) - 2e6):
        fits = jl.fit_many(LINE, {"x": np.tile(with_intercept(x), (64, 1, 1)), "y": outcomes})
        for y, status in zip(outcomes, fits.status, strict=True):
            ones, zeros = x[y == 1], x[y == 0]
            overlap = len(ones) and len(zeros) and ones.min() < zeros.max()
            overlap = overlap and zeros.min() < ones.max()
            assert status == (Status.CONVERGED if overlap else Status.DIVERGED), (x, y)


def test_quasi_separation_names_the_parameter_and_keeps_the_others():
    table, expected = reference("separation_endometrial")
    model = logistic(4, ["intercept", "NV", "PI", "EH"])
    result = fit(model, {"x": with_intercept(table.NV, table.PI, table.EH), "y": table.HG})
    assert result.status == Status.DIVERGED
    assert "beta[NV] = inf" in result.message and "PI" not in result.message
    assert np.isnan(result.se["beta[NV]"])
    for name, value in expected["computed"]["estimate"].items():
        close(result.estimate[f"beta[{name}]"], value, rtol=1e-7)
        close(result.se[f"beta[{name}]"], expected["computed"]["se"][name], rtol=1e-6)
    close(result.loglik, expected["computed"]["loglik_supremum"], atol=1e-8)


def test_a_bounded_mean_is_exactly_on_its_bound():
    model = jl.Model(lambda p, y: norm.logpdf(y, p["mu"]), {"mu": jl.Real(1.0, lower=0)})
    result = fit(model, np.array([-1, -0.5, 0.2, -0.7]))
    assert (result.status, result.estimate["mu"]) == (Status.BOUNDARY, 0.0)
    assert np.isnan(result.se["mu"]) and "mu = 0" in result.message


@pytest.mark.parametrize(
    "rho", [jl.Probability(0.3), jl.Real(0.3, lower=0, upper=0.99), jl.Real(0.3)]
)
def test_beta_binomial_without_overdispersion(rho):
    model = jl.Model(
        lambda p, d: jl.logprob.beta_binomial(d["s"], d["n"], p["p"], p["rho"]),
        {"p": jl.Probability(0.3), "rho": rho},
    )
    result = fit(model, LITTERS)
    assert result.status == Status.BOUNDARY and "rho" in result.message
    close([result.estimate["p"], result.estimate["rho"]], [0.5, 0], atol=1e-8)
    close(result.se["p"], 0.064550, atol=1e-6)
    assert np.isnan(result.se["rho"])


def test_a_precision_that_runs_into_rounding_error_diverges():
    def loglik(p, d):
        a, b, s, n = p["p"] * p["size"], (1 - p["p"]) * p["size"], d["s"], d["n"]
        top = gammaln(s + a) + gammaln(n - s + b) - gammaln(n + a + b)
        return top - gammaln(a) - gammaln(b) + gammaln(a + b)

    model = jl.Model(loglik, {"p": jl.Probability(0.3), "size": jl.Positive(2.0)})
    for size in (0.5, 2.0, 7.0, 100.0):
        result = fit(model, LITTERS, start={"size": size})
        assert (result.status, result.estimate["size"]) == (Status.DIVERGED, np.inf)
        close(result.se["p"], 0.064550, atol=1e-6)


def test_a_positive_variance_with_its_maximum_at_zero():
    model = jl.Model(
        lambda p, y: norm.logpdf(y, p["mu"], jnp.sqrt(1 + p["v"])),
        {"mu": jl.Real(0.0), "v": jl.Positive(1.0)},
        derived=lambda p: {"sd": jnp.sqrt(p["v"]), "shifted": p["mu"] + p["v"]},
    )
    result = fit(model, np.array([0.1, 0.3, 0.2, 0.6]))
    assert result.status == Status.BOUNDARY
    assert (result.estimate["v"], result.estimate["sd"]) == (0, 0)
    assert np.isnan([result.se["v"], result.se["sd"]]).all()
    close([result.se["mu"], result.se["shifted"]], 0.5, atol=1e-8)
    # From deep in the flat tail, an interior maximum must still be found.
    inside = fit(model, np.array([-3, 3, -3, 3.0]), start={"v": 1e-18})
    assert inside.status == Status.CONVERGED
    close(inside.estimate["v"], 8, rtol=1e-8)


@pytest.mark.parametrize("empty", [0, 2])
def test_an_empty_category_of_a_simplex(empty):
    counts = np.insert([3.0, 7.0], empty, 0)
    model = jl.Model(
        lambda p, y: jl.logprob.multinomial(y, p["p"]), {"p": jl.Simplex(np.ones(3) / 3)}
    )
    result = fit(model, counts)
    assert result.status == Status.BOUNDARY and result.estimate["p"][empty] == 0
    assert np.isnan(result.se["p"][empty])
    close(np.delete(result.se["p"], empty), np.sqrt(0.021), rtol=1e-6)


@pytest.mark.parametrize(
    "mean", [lambda a, b: a + b, lambda a, b: a * b, lambda a, b: jnp.exp(a) + b]
)
def test_a_ridge_is_unidentified_and_names_both(mean):
    model = jl.Model(
        lambda p, y: norm.logpdf(y, mean(p["a"], p["b"]), p["sd"]),
        {"a": jl.Real(0.5), "b": jl.Real(0.7), "sd": jl.Positive(1.0)},
        derived=lambda p: {"mean": mean(p["a"], p["b"])},
    )
    samples = np.random.default_rng(0).normal(3, 1, (40, 8))
    fits = jl.fit_many(model, samples)
    assert (fits.status == Status.UNIDENTIFIED).all()
    assert "a and b" in fits[0].message
    assert np.isnan([fits.se["a"], fits.se["b"]]).all()
    close(fits.se["mean"], samples.std(axis=1) / np.sqrt(8), rtol=1e-6)
    close(fits.se["sd"], samples.std(axis=1) / 4, rtol=1e-6)


def test_units_and_constants_change_no_verdict():
    def loglik(p, d):
        eta = p["a"] + p["b"] * d["unit"] * d["x"] + p["c"] * d["z"]
        return (
            jnp.sum(jl.logprob.binomial_logit(d["y"], 1, eta)) + d["shift"] - d["w"] * p["c"] ** 2
        )

    model = jl.Model(loglik, {"a": jl.Real(0.0), "b": jl.Real(0.0), "c": jl.Real(0.0)})
    x, mixed = np.arange(-2000.0, 3001, 1000), np.array([0, 1, 0, 1, 0, 1.0])
    cases = [
        (Status.CONVERGED, mixed, 0 * x, 1.0),
        (Status.DIVERGED, STEP["y"], 0 * x, 1.0),
        (Status.UNIDENTIFIED, mixed, x, 0.0),
    ]
    for status, y, z, w in cases:
        for unit in (1.0, 1e6, 1e-6):
            for shift in (0.0, 1e6, -1e9):
                result = fit(model, {"x": x, "y": y, "z": z, "w": w, "unit": unit, "shift": shift})
                assert result.status == status, (unit, shift)
                if status == Status.CONVERGED:
                    close(result.estimate["a"], -0.180660, atol=1e-6)
                    close(result.estimate["b"] * unit, 0.00036132, atol=1e-8)


def test_a_start_on_a_saddle_or_a_minimum_is_left_behind():
    def loglik(p, d):
        return -((p["a"] ** 2 - 1) ** 2) - d * (p["b"] ** 2 - 1) ** 2 - (1 - d) * p["b"] ** 2

    model = jl.Model(loglik, {"a": jl.Real(0.0), "b": jl.Real(0.0)})
    for minimum in (0.0, 1.0):
        result = jl.fit(model, minimum)
        close([abs(result.estimate["a"]), result.loglik], [1, 0], atol=1e-10)
        assert fit(model, minimum, max_iterations=0).status == Status.NOT_CONVERGED


def test_flat_stationary_points():
    def loglik(p, d):
        return d[0] * p["x"] ** 3 - d[1] * p["x"] ** 4 + d[2] * p["x"]

    model = jl.Model(loglik, {"x": jl.Real(0.0)})
    close(jl.fit(model, np.array([1.0, 1, 0])).estimate["x"], 0.75, atol=1e-9)
    for start in (0.0, 1.0):
        assert fit(model, np.array([0.0, 1, 0]), start={"x": start}).status == Status.UNIDENTIFIED
    assert fit(model, np.array([0.0, 0, 1])).status == Status.DIVERGED


def test_a_standard_deviation_leaves_a_bound_where_its_slope_is_zero():
    model = jl.Model(
        lambda p, y: norm.logpdf(y, 0, jnp.sqrt(1 + p["sd"] ** 2)), {"sd": jl.Real(0.0, lower=0)}
    )
    close(jl.fit(model, np.array([-3.0, 3.0])).estimate["sd"], np.sqrt(8), rtol=1e-9)
    result = fit(model, np.array([-0.3, 0.3]), start={"sd": 1.0})
    assert (result.status, result.estimate["sd"]) == (Status.BOUNDARY, 0)


def test_an_unbounded_likelihood_diverges():
    model = jl.Model(
        lambda p, y: norm.logpdf(y, p["mu"], p["sd"]), {"mu": jl.Real(0.0), "sd": jl.Positive(1.0)}
    )
    result = fit(model, np.full(4, 2.0))
    assert result.status == Status.DIVERGED and "without limit" in result.message
    assert np.isnan([result.se["mu"], result.se["sd"]]).all()


def risk_ratio(p, d):
    risk = p["risk"] * jnp.exp(p["log_theta"] * d["treated"])
    return d["s"] * jnp.log(risk) + (d["n"] - d["s"]) * jnp.log1p(-risk)


RISKS = jl.Model(risk_ratio, {"risk": jl.Probability(0.2), "log_theta": jl.Real(0.0)})


def trial(s, n, treated):
    return {"s": np.array(s, float), "n": np.array(n, float), "treated": np.array(treated, float)}


def test_a_maximum_on_an_undeclared_edge_is_found_not_jammed():
    result = fit(RISKS, trial([4, 10, 0], [10, 10, 0], [0, 1, 0]))
    assert result.status == Status.BOUNDARY
    close([result.estimate["risk"], result.estimate["log_theta"]], [0.4, np.log(2.5)], atol=1e-7)
    close(result.se["risk"], np.sqrt(0.024), rtol=1e-6)


def test_an_edge_written_with_where():
    model = jl.Model(
        lambda p, y: jnp.where(y <= p["top"], -jnp.log(p["top"]), -jnp.inf), {"top": jl.Real(9.0)}
    )
    result = fit(model, np.array([1, 3, 2.0]))
    assert result.status == Status.BOUNDARY and np.isnan(result.se["top"])
    close(result.estimate["top"], 3, atol=1e-7)


def test_a_row_of_zero_out_of_zero_changes_nothing():
    with_row = jl.fit(RISKS, trial([4, 7, 0], [10, 10, 0], [0, 1, 1]))
    without = jl.fit(RISKS, trial([4, 7], [10, 10], [0, 1]))
    close(with_row.to_frame(), without.to_frame(), rtol=1e-10)
    close([with_row.loglik, with_row.bic], [without.loglik, without.bic], rtol=1e-12)


def test_a_non_finite_start_names_the_terms():
    result = fit(RISKS, trial([4, 7, 1], [10, 10, 5], [0, 1, 1]), start={"log_theta": 3.0})
    assert result.status == Status.NON_FINITE and "terms 1 and 2" in result.message
    assert np.isnan(result.estimate["risk"])


def test_a_kink_is_not_called_converged():
    model = jl.Model(lambda p, y: -jnp.abs(y - p["m"]) - 0.01 * p["m"] ** 2, {"m": jl.Real(0.3)})
    result = fit(model, np.array([1.0, 2.0, 4.0]))
    assert result.status == Status.NOT_CONVERGED and "kink" in result.message
    assert np.isnan(result.se["m"])
