import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxlik as jl
from jaxlik.models import fecundability as fec
from tests.support import close, reference


def follow(chance, people=6000, cycles=8, seed=0):
    """Subjects on random sequences; `chance(rng, treated, x)` gives each one's probabilities."""
    rng = np.random.default_rng(seed)
    treated, x = rng.integers(2, size=(people, cycles)), rng.normal(size=(people, 1))
    success = rng.random((people, cycles)) < chance(rng, treated, x)
    subject, cycle = np.nonzero(np.cumsum(success, axis=1) - success == 0)
    columns = {
        "treatment": treated[subject, cycle],
        "success": success[subject, cycle],
        "x": x[subject, 0],
    }
    return pd.DataFrame({"subject": subject, "cycle": cycle + 1, **columns})


def recovers(fit, **truth):
    for name, value in truth.items():
        assert np.all(np.abs(fit.estimate[name] - np.array(value)) < 3 * fit.se[name]), name


def test_gregoriou():
    table, expected = reference("ttp_crossover_gregoriou")
    subjects = fec.read_subjects(
        jl.File(table, columns={"subject": "patient", "success": "response"}), control=0
    )
    fit, exact = jl.fit(fec.logit_normal(), subjects), expected["fits"]["exact"]
    ours = [fit.estimate["intercept"], fit.estimate["log_odds_ratio"], np.log(fit.estimate["sd"])]
    close(ours, list(exact["estimate"].values()), atol=1e-4)
    close(
        [fit.se["log_odds_ratio"], fit.loglik],
        [exact["se"]["treatment"], exact["loglik"]],
        atol=2e-4,
    )
    assert jl.quadrature.check_nodes(fit)
    close(jl.fit(fec.logit_normal(), subjects.to_counts()).to_frame(), fit.to_frame(), atol=2e-3)


@pytest.mark.thorough
def test_logit_normal_with_a_covariate_and_a_sterile_fraction():
    def chance(rng, treated, x):
        return expit(-0.5 + 0.7 * treated + 0.4 * x + 0.6 * rng.normal(size=x.shape)) * (
            rng.random(x.shape) > 0.2
        )

    data, model = (
        fec.read_subjects(follow(chance, 1000), control=0, covariates="x"),
        fec.logit_normal(sterile=True, nodes=9),
    )
    recovers(
        jl.fit(model, data), log_odds_ratio=0.7, intercept=-0.5, beta=[0.4], sd=0.6, sterile=0.2
    )
    assert jl.check_derivatives(model, data)


def test_beta_with_a_constant_ratio():
    def chance(rng, treated, x):
        mean = expit(-0.4 + 0.3 * x)
        return rng.beta(mean / 0.25, (1 - mean) / 0.25) * np.where(treated, 1, 0.5)

    frame = follow(chance, 2000)
    data = fec.read_subjects(frame, control=0, covariates="x")
    recovers(
        jl.fit(fec.beta_ratio(), data),
        log_theta=np.log(2),
        intercept=-0.4,
        beta=[0.3],
        dispersion=0.25,
    )
    assert jl.check_derivatives(fec.beta_ratio(), data)
    with pytest.raises(ValueError, match="cycle changes within a subject"):
        jl.fit(fec.beta_ratio(), fec.read_subjects(frame, control=0, covariates="cycle"))
    one_arm = fec.read_subjects(frame.drop(columns="treatment")).to_counts()
    ours, closed = jl.fit(fec.beta_ratio(), one_arm), jl.fit(fec.beta_geometric(), one_arm)
    close(
        [ours.loglik, expit(ours.estimate["intercept"])],
        [closed.loglik, closed.estimate["p"]],
        rtol=1e-9,
    )


def test_a_mixture_finds_the_norman_daya_population():
    counts = fec.Trial(fec.Population.norman_daya()).expected()
    fit = jl.fit(fec.mixture(), counts)
    close(
        [fit.estimate["theta"], *fit.estimate["p"], *fit.estimate["weights"]],
        [2, 0.1, 0.4, 0.8, 0.2],
        atol=1e-7,
    )
    assert fec.goodness_of_fit(fit).deviance < 1e-9 and jl.check_derivatives(fec.mixture(), counts)

    def chance(rng, treated, x):
        return expit(np.where(rng.random(x.shape) < 0.6, -2.2, 0) + 0.5 * treated - 0.3 * x)

    data = fec.read_subjects(follow(chance), control=0, covariates="x")
    recovers(
        jl.fit(fec.mixture(link="logit"), data), log_odds_ratio=0.5, beta=[-0.3], weights=[0.6, 0.4]
    )


@pytest.mark.parametrize(
    ("cycle", "success", "message"),
    [
        ([1, 3], [0, 1], "no cycle 2"),
        ([1, 2], [1, 0], "has later cycles"),
        ([1, 1], [0, 0], "repeats"),
        ([1, 2], [0, 2], "write 1/0"),
    ],
)
def test_impossible_histories(cycle, success, message):
    with pytest.raises(ValueError, match=message):
        fec.read_subjects(pd.DataFrame({"subject": "a", "cycle": cycle, "success": success}))
