import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxlik as jl
from jaxlik.models import meta
from tests.support import close, quiet, reference

DATA = {
    policy: meta.read("crt_devices", control="CRT", follow_up=policy) for policy in ("arm", "study")
}


def test_one_study():
    close(
        [meta.ratio_bias(m).relative_bias for m in (10, 48, 200)],
        [0.130214, 0.021761, 0.005051],
        atol=1e-6,
    )
    found = [meta.ratio_bias(48, follow_up_ratio=f) for f in (0.8, 0.9, 1, 1.2)]
    close([100 * x.relative_bias for x in found], [-18.26, -8.04, 2.18, 22.61], atol=0.01)
    close([x.coverage for x in found], [0.827, 0.924, 0.952, 0.849], atol=0.001)
    table = meta.study_ratios(DATA["arm"])
    close(1000 * table[["rate_experimental", "rate_control"]].mean(), [7.37, 10.625], atol=0.005)
    overall = 1000 * DATA["arm"].events.sum(1) / DATA["arm"].exposure.sum(1)
    trials = table.index.isin(["Bristow", "Schuchert"])
    close(
        [overall.mean(), overall[~trials].mean(), overall[trials].mean()],
        [8.83, 8.43, 10.03],
        atol=0.005,
    )


@pytest.mark.parametrize(
    ("policy", "free", "gamma", "held"),
    [
        ("arm", (-0.3506, 0.1212, 0.2383, -64.6375), (7.514, 730.0), (-0.3490, 0.2524, -66.1361)),
        ("study", (-0.3861, 0.1212, 0.2377, -66.4446), (5.747, 527.7), (-0.3849, 0.2613, -67.3310)),
    ],
)
def test_maximum_likelihood(policy, free, gamma, held):
    fit = jl.fit(meta.poisson_gamma(), DATA[policy])
    close(
        (fit.estimate["log_rate_ratio"], fit.se["log_rate_ratio"], fit.estimate["sd"], fit.loglik),
        free,
        atol=1e-3,
    )
    close((fit.estimate["shape"], fit.estimate["rate"]), gamma, rtol=0.01)
    assert jl.check_derivatives(fit.model, DATA[policy])
    fit = jl.fit(meta.poisson_gamma(shape=2.5, rate=224.7), DATA[policy])
    close((fit.estimate["log_rate_ratio"], fit.estimate["sd"], fit.loglik), held, atol=1e-3)


@pytest.mark.parametrize(
    ("policy", "variance", "prior", "ratio", "sd"),
    [
        ("arm", 1e6, "half-normal:0.03", (0.710, 0.558, 0.890), (0.207, 0.026, 0.415)),
        ("arm", 1e6, "uniform:0.7", (0.712, 0.501, 0.975), (0.353, 0.081, 0.658)),
        ("arm", 1e6, "half-normal:0.26", (0.712, 0.505, 0.969), (0.338, 0.070, 0.726)),
        ("study", 1e6, "half-normal:0.03", (0.687, 0.538, 0.858), (0.206, 0.022, 0.420)),
        ("study", 1e6, stats.uniform(0, 0.7), (0.686, 0.478, 0.944), (0.363, 0.077, 0.664)),
        ("study", 1e6, "half-normal:0.26", (0.686, 0.480, 0.939), (0.349, 0.065, 0.752)),
        ("arm", 2, "half-normal:0.26", (0.715, 0.510, 0.972), None),
        ("arm", 10, "half-normal:0.26", (0.712, 0.506, 0.970), None),
    ],
)
def test_the_posterior(policy, variance, prior, ratio, sd):
    table = meta.posterior(DATA[policy], mean_prior=f"normal:{variance}", sd_prior=prior)[
        ["estimate", "lower", "upper"]
    ]
    close(table.loc["rate_ratio"], ratio, atol=0.003)
    if sd:
        close(table.loc["sd"], sd, atol=0.005)


@pytest.mark.slow
def test_extreme_priors_are_followed_or_flagged():
    firm = meta.posterior(DATA["arm"], mean_prior=stats.norm(0.5, 0.001)).loc["log_rate_ratio"]
    close(firm[["estimate", "se"]], [0.5, 0.001], atol=2e-5)
    two = meta.Studies(DATA["arm"].events[:2], DATA["arm"].exposure[:2])
    with pytest.warns(jl.FitWarning):
        assert np.isnan(
            meta.posterior(two, sd_prior=stats.halfcauchy()).loc["rate_ratio", "estimate"]
        )
    with pytest.warns(jl.FitWarning, match="set shape and rate"):
        meta.posterior(meta.Studies(two.events, two.exposure / 12), rate=224.7)
    with pytest.raises(ValueError, match="half-normal:VARIANCE"):
        meta.posterior(two, sd_prior="normal:1")


def test_metafor():
    table, expected = reference("meta_rates_nielweise2008")
    data = meta.Studies(table[["x2i", "x1i"]].to_numpy(), table[["t2i", "t1i"]].to_numpy())
    fit, exact = jl.fit(meta.binomial_normal(), data), expected["fits"]["conditional_exact"]
    close(
        [fit.estimate["log_rate_ratio"], np.log(fit.estimate["sd"])],
        list(exact["estimate"].values()),
        atol=1e-5,
    )
    close(
        [fit.se["log_rate_ratio"], fit.loglik], [exact["se"]["log_irr"], exact["loglik"]], atol=1e-5
    )
    close(jl.fit(meta.binomial_normal(), data, start={"sd": 0}).loglik, exact["loglik"], atol=1e-5)
    common, answer = (
        jl.fit(meta.binomial_normal(), data, fixed={"sd": 0}),
        expected["fits"]["common_effect"],
    )
    close(
        [common.estimate["log_rate_ratio"], common.se["log_rate_ratio"]],
        [answer["log_irr"], answer["se"]],
        atol=1e-4,
    )
    assert jl.check_derivatives(meta.binomial_normal(), data)


def test_sensitivity_to_the_unreported_ratio():
    curve = meta.sensitivity(meta.binomial_normal(), DATA["study"], [0.8, 1, 1.25])
    close(curve["estimate"] - curve["estimate"][1], -np.log([0.8, 1, 1.25]), atol=1e-8)
    partly = meta.sensitivity(meta.binomial_normal(), DATA["arm"], [0.8, 1])["estimate"]
    assert 0 < partly[0] - partly[1] < -np.log(0.8)


@pytest.mark.slow
def test_unreported_follow_up_biases_the_ratio_by_its_own_ratio():
    rows = {}
    for reporting in ("complete", "partial", "none"):
        scenario = meta.scenario(follow_up_ratio=0.9, reporting=reporting)
        summary = jl.study(
            scenario, {"m": meta.binomial_normal()}, replicates=1000, seed=1
        ).summary()
        rows[reporting] = summary.set_index("parameter").loc["rate_ratio"]
    close([row["bias"] for row in rows.values()], [0, -0.0175, -0.098], atol=0.008)
    assert rows["complete"]["coverage"] > 0.9 and rows["none"]["coverage"] < 0.3


@pytest.mark.slow
def test_the_profile_limit_with_no_treated_events_is_not_lost_to_crude_quadrature():
    events = np.array([[3, 0], [0, 0], [5, 0], [1, 0]])
    exposure = np.array([[118, 120], [85, 80], [190, 200], [66, 60.0]])
    with pytest.warns(jl.FitWarning, match="DIVERGED"):
        fit = jl.fit(meta.binomial_normal(), meta.Studies(events, exposure))
    limit = np.exp(jl.confint(fit, "log_rate_ratio")[1])
    # There the SD is 0, and each event is a control's with a known probability.
    loglik = -events[:, 0] @ np.log1p(limit * exposure[:, 1] / exposure[:, 0])
    close(-2 * loglik, stats.chi2.ppf(0.95, 1), rtol=1e-5)


def test_q_is_that_of_rma_where_an_arm_has_no_event():
    """`rma.glmm` has a Q of 6.77 here."""
    columns = {"x1i": [0, 4, 5, 20, 9], "t1i": [120.5, 200, 60, 600, 100]}
    columns |= {"x2i": [3, 0, 12, 31, 2], "t2i": [118, 190, 66, 640, 110]}
    found = meta.heterogeneity(jl.fit(meta.binomial_normal(), meta.read(pd.DataFrame(columns))))
    close([found.q, found.i2_q, found.deviance], [10.647617, 0.62432907, 18.552852], rtol=1e-7)


def test_heterogeneity_agrees_with_metafor():
    events = np.array([[3, 0], [0, 0], [0, 4], [12, 5], [31, 20]])
    exposure = np.array([[118, 120.5], [85, 80], [190, 200], [66, 60], [640, 600]])
    found = meta.heterogeneity(
        quiet(jl.fit, meta.binomial_normal(), meta.Studies(events, exposure))
    )
    close([found.q, found.df, found.deviance, found.i2], [4.4903108, 3, 10.733151, 0], atol=1e-6)
    fit = jl.fit(meta.binomial_normal(), DATA["arm"])
    found, spread = meta.heterogeneity(fit), np.hypot(fit.estimate["sd"], fit.se["log_rate_ratio"])
    limits = stats.t.interval(0.95, 6, fit.estimate["log_rate_ratio"], spread)
    close([found.lower, found.upper, found.p], [*limits, stats.chi2.sf(found.q, 7)], rtol=1e-9)
    table, _ = reference("meta_rates_nielweise2008")
    found = meta.heterogeneity(jl.fit(meta.binomial_normal(), meta.read(table)))
    close([found.q, found.p_deviance, found.i2], [9.697597, 0.169876, 0.256835], atol=1e-4)


def test_a_posterior_that_integrates_the_control_rates_against_a_plain_sum():
    events, exposure = np.array([[4.0, 1], [2, 2], [7, 2]]), np.array([[3.0, 2], [1, 1.5], [4, 4]])
    priors = {"mean_prior": "normal:1", "sd_prior": "uniform:1e-4"}
    found = meta.posterior(meta.Studies(events, exposure), **priors, shape=2).loc["log_rate_ratio"]
    mu, mean = np.linspace(-6, 4, 401)[:, None, None], np.exp(np.linspace(-6, 8, 401))[:, None]
    treated, total = exposure[:, 1] * np.exp(mu), events.sum(1)
    time = exposure[:, 0] + treated
    split = stats.binom.pmf(events[:, 1], total, treated / time)
    joint = np.prod(stats.nbinom.pmf(total, 2, 2 / (2 + mean * time)) * split, axis=-1)
    for table, likelihood in (
        (found, joint.sum(1)),
        (
            meta.posterior(meta.Studies(events, exposure), **priors, conditional=True).iloc[0],
            split.prod(-1)[:, 0],
        ),
    ):
        weights = likelihood * stats.norm.pdf(mu.ravel())
        centre = np.average(mu.ravel(), weights=weights)
        sd = np.average((mu.ravel() - centre) ** 2, weights=weights) ** 0.5
        close(table[["estimate", "se"]], [centre, sd], atol=2e-4)


def test_kunzs_control_rates_are_kept_only_where_they_matter_little():
    months, years = (
        meta.posterior(meta.Studies(DATA["arm"].events, DATA["arm"].exposure / k)) for k in (1, 12)
    )
    assert months.equals(meta.posterior(DATA["arm"], shape=2.5, rate=224.7))
    close(months, years, atol=0.007)
