"""Cluster-period effects and a decaying correlation."""

import json

import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from typer.testing import CliRunner

import jaxlik as jl
from experiments.gallery.dense import Dense
from jaxlik._cli import app
from jaxlik.designs import stepped_wedge
from jaxlik.designs.stepped_wedge._planning import _hussey_hughes
from tests.support import close, reference

LAYOUT = stepped_wedge.standard_layout(24, 5)
TRUTH = {"per_period": 30, "baseline": 0.3, "effect": 0.3, "tau": 0.5, "link": "logit"}


def command(*arguments):
    result = CliRunner().invoke(app, ["stepped-wedge", *map(str, arguments), "--json"])
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


@pytest.mark.parametrize(("correlation", "far"), [("nested", 0.6), ("decaying", 0.6**4)])
def test_trials_have_the_stated_correlation(correlation, far):
    trial = stepped_wedge.Trial(
        LAYOUT, **TRUTH | {"per_period": 10**6}, correlation=correlation, cac=0.6
    )
    odds = 1e6 / trial.draw(500, seed=1)["successes"] - 1
    effects = (-np.log(odds) - 0.3 * LAYOUT).reshape(-1, 5)
    close(np.cov(effects.T)[0, [0, 1, 4]], 0.25 * np.array([1, 0.6, far]), atol=0.01)


def test_the_approximate_variance_is_hoopers():
    """It is Hussey and Hughes's, with the cluster-period variance added to that of each cell."""
    trial = stepped_wedge.Trial(
        LAYOUT, per_period=30, baseline=0.3, effect=0.1, icc=0.05, correlation="nested", cac=0.6
    )
    cell, cluster = 0.21 / 30 + 0.4 * trial.tau**2, 0.6 * trial.tau**2
    u, w, v = LAYOUT.sum(), np.sum(LAYOUT.sum(0) ** 2), np.sum(LAYOUT.sum(1) ** 2)
    below = (24 * u - w) * cell + (u**2 + 120 * u - 5 * w - 24 * v) * cluster
    close(_hussey_hughes(trial, True), 24 * cell * (cell + 5 * cluster) / below, rtol=1e-12)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"cac": 0.5}, "go together"),
        ({"correlation": "nested"}, "go together"),
        ({"correlation": "decaying", "cac": 1.5}, "from 0 to 1"),
        ({"correlation": "nested", "cac": 0.5, "method": "exact"}, "cannot be exact"),
    ],
)
def test_a_plan_that_cannot_be_made_says_why(options, words):
    with pytest.raises(ValueError, match=words):
        stepped_wedge.plan(layout=LAYOUT, **TRUTH, **options)


@pytest.mark.slow
def test_a_decaying_fit_is_that_of_a_chain_of_states():
    def chain(p, d):
        b, r, eta = p["b"], p["cac"], p["effect"] * d["treated"] + p["b"]
        states = norm.logpdf(b[:, 1:], r * b[:, :-1], p["tau"] * (1 - r**2) ** 0.5).sum()
        odds = p["baseline"] / (1 - p["baseline"]) * np.e**eta
        cells = jl.logprob.binomial(d["successes"], d["size"], odds / (1 + odds)).sum()
        return cells + states + norm.logpdf(b[:, 0], 0, p["tau"]).sum()

    trial = stepped_wedge.Trial(LAYOUT, **TRUTH, correlation="decaying", cac=0.6)
    data = {
        "successes": trial.draw(1, seed=1)["successes"][0],
        "size": 30 + 0 * LAYOUT,
        "treated": LAYOUT,
    }
    fit = jl.fit(stepped_wedge.model(link="logit", correlation="decaying"), data)
    other = jl.Model(chain, {**fit.model._estimated, "b": jl.Latent(0 * LAYOUT)})
    assert np.all(np.less(Dense(other, data).gaps(fit), [1e-9, 1e-5, 1e-5]))


@pytest.mark.slow
def test_the_command_fits_the_nested_model(tmp_path):
    frame, expected = reference("glmm_stepped_wedge_nested")
    frame.rename(columns={"events": "successes"}).to_csv(tmp_path / "trial.csv", index=False)
    found = command(
        tmp_path / "trial.csv", "--link", "logit", "--period-effects", "--correlation", "nested"
    )
    own, table = expected["fits"]["laplace_glmmTMB"], pd.DataFrame(found["estimates"])
    close(found["loglik"], own["loglik"], atol=1e-6)
    close(table["effect"]["se"], own["se"]["treated"], rtol=1e-4)
    close(table["tau_period"]["estimate"], own["sd"]["cell.intercept"], atol=1e-5)
    assert found["laplace"]["ok"]


@pytest.mark.slow
def test_simulated_power_is_near_that_of_the_information():
    design = "--clusters 24 --periods 5 --per-period 30 --baseline 0.3 --effect 0.06 --icc 0.05"
    (row,) = command(
        *design.split(),
        "--period-effects",
        "--correlation",
        "nested",
        "--cac",
        0.7,
        "--draws",
        10000,
    )["rows"]
    assert (row["replicates"], row["failed"]) == (1000, 0)
    close([row["simulated_power"], row["hh_power_period"]], row["power"], atol=0.05)


def test_a_decaying_correlation_counts_the_periods_that_were_skipped():
    """They are as if observed on nobody."""
    layout = np.insert(LAYOUT * 1.0, [2] * 4, np.nan, axis=1)
    settings = {"correlation": "decaying", "cac": 0.8}
    trial = stepped_wedge.Trial(layout, **TRUTH, **settings)
    whole = {
        name: np.reshape(getattr(x, "value", x), layout.shape)
        for name, x in trial.draw(1, seed=1).items()
    }
    cluster, period = np.indices(layout.shape).reshape(2, -1)
    frame = pd.DataFrame({k: x.ravel() for k, x in whole.items()}).assign(
        cluster=cluster, period=period
    )
    frame = frame[frame["size"] > 0]
    model = stepped_wedge.model(link="logit", correlation="decaying")
    found, right = (jl.fit(model, x).to_frame() for x in (stepped_wedge.read(frame), whole))
    close(found, right, rtol=1e-5, atol=1e-7)
    planned = stepped_wedge.Trial(stepped_wedge.read_layout(frame), **TRUTH, **settings)
    close(_hussey_hughes(planned, False), _hussey_hughes(trial, False), rtol=1e-10)
    assert "time" in planned.draw(1, seed=1)
    same = {
        **TRUTH,
        "baseline": found.loc["baseline", "estimate"],
        "tau": found.loc["tau", "estimate"],
    }
    close(found.loc["icc", "estimate"], stepped_wedge.Trial(LAYOUT, **same).icc, rtol=1e-12)
