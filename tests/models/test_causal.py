import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import jaxlik as jl
from jaxlik._resampling import resampled_counts
from jaxlik.models import causal
from jaxlik.models.causal import _diagnostics, _estimators, _matching
from tests.support import close, quiet, reference

CELLS = [
    (0, 0, 8, 80),
    (0, 1, 1, 20),
    (1, 0, 10, 50),
    (1, 1, 3, 30),
    (2, 0, 10, 20),
    (2, 1, 15, 60),
]
SMALL = pd.DataFrame(
    [(x, t, int(i < s)) for x, t, s, n in CELLS for i in range(n)], columns=["x", "t", "y"]
)
WEIGHTING = ["iptw", "stabilised_iptw", "g_computation", "aiptw", "tmle"]


def effects(propensity="x", outcome_model="t + x", frame=SMALL, **options):
    cohort = causal.read(
        frame, treatment="t", outcome="y", propensity=propensity, outcome_model=outcome_model
    )
    return causal.estimate(cohort, **options)


@pytest.mark.thorough
def test_saturated_models_agree():
    result = effects("C(x)", "C(x) * t")
    table = result.estimates
    close(table.loc[[*WEIGHTING, "stratification", "matching"], "estimate"], -0.126923, atol=1e-6)
    close(table.loc[["aiptw", "stratification"], "se_plugin"], [0.051202, 0.051845], atol=1e-6)
    close(table.loc[WEIGHTING, "se"], 0.051202 * (259 / 260) ** 0.5, atol=1e-6)
    close(result.balance.loc["x", ["before", "weighted", "matched"]], [1.024776, 0, 0], atol=1e-6)
    treated = effects("C(x)", "C(x) * t", estimand="att").estimates
    close(treated["estimate"], (20 * -0.05 + 30 * -0.1 + 60 * -0.25) / 110, atol=1e-9)
    assert "regression" not in treated.index and np.ptp(treated.loc[WEIGHTING, "se"]) < 1e-9


@pytest.mark.thorough
def test_the_linear_and_logistic_cases():
    result = effects(family="linear")
    close(np.unique(result.propensity), [0.178280, 0.429301, 0.722849], atol=1e-6)
    table = result.estimates
    close(
        table.loc[[*WEIGHTING, "regression"], "estimate"],
        [-0.115350, -0.120521, -0.123479, -0.118195, -0.118308, -0.123479],
        atol=1e-6,
    )
    close(
        [table.loc["regression", "se"], table.loc["aiptw", "se_plugin"]],
        [0.052496, 0.050746],
        atol=1e-6,
    )
    table = effects().estimates
    close(table.loc[WEIGHTING[2:], "estimate"], [-0.122258, -0.124106, -0.124150], atol=1e-6)
    close(table.loc["aiptw", "se_plugin"], 0.050050, atol=1e-6)
    close(effects(update="linear").estimates.loc["tmle", "estimate"], -0.124067, atol=1e-6)


def test_the_published_summaries():
    close(100 * _diagnostics.non_overlap([0.1, 0.7, 0.6285]), [7.67, 42.97, 39.57], atol=0.01)
    sizes = np.array([[7845, 7608, 7289, 6794, 5486], [198, 435, 753, 1249, 2557]]).ravel()
    means = np.r_[np.zeros(5), -0.0135, -0.0147, -0.0217, -0.0181, -0.0158]
    settings = _estimators.Settings(False, True, True, 5)
    close(
        _estimators.stratified(
            np.repeat([0, 1], 5), means, np.tile(np.arange(5.0), 2), sizes, settings
        ).effect,
        -0.016760,
        atol=1e-6,
    )
    shares = {"a": (255, 549), "b": (873, 617), "c": (48, 134), "d": (84, 157), "e": (253, 298)}
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {k: np.concatenate([rng.permutation(1000) < n for n in pair]) for k, pair in shares.items()}
    )
    frame = frame.assign(t=np.repeat([1, 0], 1000), y=rng.normal(size=2000))
    cohort = causal.read(frame, treatment="t", outcome="y", propensity="a + b + c + d + e")
    close(
        100 * _diagnostics.balance(cohort, {})["before"],
        [-62.85, 61.44, -30.24, -22.57, -10.09],
        atol=0.01,
    )


def test_nhefs():
    table, expected = reference("causal_nhefs")
    terms = "sex + race + C(education) + C(exercise) + C(active) + " + " + ".join(
        f"{v} + I({v}**2)" for v in ("age", "smokeintensity", "smokeyrs", "wt71")
    )
    cohort = causal.read(
        table,
        treatment="qsmk",
        outcome="wt82_71",
        propensity=terms,
        outcome_model=f"qsmk + {terms} + qsmk:smokeintensity",
    )
    rows, answers = causal.estimate(cohort).estimates, expected["computed"]["wt82_71"]
    for ours, theirs in (
        ("stabilised_iptw", "iptw_hajek"),
        ("g_computation", "standardisation"),
        ("aiptw", "aipw"),
    ):
        close(
            rows.loc[ours, ["estimate", "se"]],
            [answers[theirs]["difference"], answers[theirs]["se_stacked_sandwich"]],
            rtol=1e-6,
        )
    close(rows.loc["iptw", "estimate"], answers["iptw_horvitz_thompson"]["difference"], rtol=1e-8)
    close(
        rows.loc[["stabilised_iptw", "aiptw"], "se_plugin"],
        [
            answers["iptw_hajek"]["se_weights_known_geepack"],
            answers["aipw"]["se_plugin_influence"] * (1566 / 1565) ** 0.5,
        ],
        rtol=1e-6,
    )
    resampled = quiet(causal.estimate, cohort, bootstrap=400).estimates
    close(resampled["se"][2:], rows["se"][2:], rtol=0.12)


def nearest(distances, count):
    return distances <= np.sort(distances)[min(count, len(distances)) - 1]


@given(st.integers(0, 10**6), st.integers(1, 4), st.booleans(), st.sampled_from([4, 1000]))
def test_matching_against_brute_force(seed, matches, on_treated, levels):
    rng = np.random.default_rng(seed)
    score, t, y = (
        rng.integers(levels, size=30) * 1.0,
        rng.permutation(np.arange(30) < 11) * 1.0,
        rng.normal(size=30),
    )
    weights, variances = t.copy() if on_treated else np.ones(30), np.zeros(30)
    for i in range(30):
        other, same = np.flatnonzero(t != t[i]), np.flatnonzero((t == t[i]) & (np.arange(30) != i))
        used, alike = (
            group[nearest(np.abs(score[group] - score[i]), matches)] for group in (other, same)
        )
        weights[used] += (t[i] or not on_treated) / len(used)
        variances[i] = len(alike) / (len(alike) + 1) * (y[i] - y[alike].mean()) ** 2
    total = 11 if on_treated else 30
    found = _matching.with_replacement(score, t, y, matches, on_treated)
    close(
        [found.means.effect, found.means.se],
        [weights @ ((2 * t - 1) * y) / total, np.sqrt(weights**2 @ variances) / total],
        atol=1e-12,
    )


@given(st.integers(0, 10**6))
def test_caliper_matching_against_brute_force(seed):
    rng = np.random.default_rng(seed)
    t = rng.permutation(np.arange(40) < 15) * 1.0
    score, y, differences = rng.normal(t), rng.normal(size=40), []
    for arm, sign in ((1, 1), (0, -1)):
        pool = set(np.flatnonzero(t != arm))
        for i in sorted(np.flatnonzero(t == arm), key=lambda i: -sign * score[i]):
            j = min(pool, key=lambda j, i=i: abs(score[j] - score[i]), default=None)
            if j is not None and abs(score[j] - score[i]) <= 0.2 * score.std(ddof=1):
                pool.remove(j)
                differences.append(sign * (y[i] - y[j]))
    close(
        _matching.within_caliper(score, t, y, 0.2, False).means.effect,
        np.mean(differences),
        atol=1e-12,
    )


def test_the_order_of_the_rows_changes_nothing():
    first, second = (
        quiet(effects, frame=f, caliper=0.2) for f in (SMALL, SMALL.sample(frac=1, random_state=1))
    )
    np.testing.assert_allclose(first.estimates, second.estimates, atol=1e-9)
    assert first.unmatched > 0


@pytest.mark.slow
def test_a_bootstrap_replicate_equals_the_analysis_of_its_resample():
    counts = resampled_counts(np.ones(260), 1, np.arange(2)).astype(int)
    resamples = [SMALL.loc[SMALL.index.repeat(row)] for row in counts]
    direct = pd.concat([effects(frame=frame).estimates["estimate"] for frame in resamples], axis=1)
    close(effects(bootstrap=2, seed=1).estimates["se"][1:], direct.std(axis=1)[1:], atol=1e-8)
    close(
        direct.loc["regression"].iloc[0],
        sm.OLS.from_formula("y ~ t + x", resamples[0]).fit().params["t"],
        atol=1e-10,
    )


@pytest.mark.parametrize(
    ("propensity", "outcome_model", "fooled"),
    [("x + I(x**2)", "t + x", "g_computation"), ("x", "t + x + I(x**2)", "stabilised_iptw")],
)
@pytest.mark.thorough
def test_double_robustness(propensity, outcome_model, fooled):
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 20_000)
    t = rng.random(x.size) < expit(-0.8 + 0.4 * x + 0.5 * x**2)
    table = effects(
        propensity,
        outcome_model,
        pd.DataFrame({"x": x, "t": t, "y": t + x + x**2 + rng.normal(size=x.size)}),
    ).estimates
    z = (table["estimate"] - 1) / table["se"]
    assert z[["aiptw", "tmle"]].abs().max() < 3 and z[fooled] > 10


@pytest.mark.thorough
def test_separation_is_named():
    frame = SMALL.assign(
        site=np.where((SMALL.index % 9 == 0) & (SMALL["t"] == 0), "remote", "city")
    )
    with pytest.warns(jl.FitWarning) as caught:
        table = effects("x + site", frame=frame).estimates
    assert "Separation in the propensity model, by site[T.remote]" in str(caught[0].message)
    assert table["estimate"].notna().tolist() == [False] * 4 + [True] * 2 + [False] * 2
    close(
        table.loc["g_computation", "se"], effects().estimates.loc["g_computation", "se"], rtol=1e-8
    )
    assert quiet(effects, "x + site", frame=frame, estimand="att").estimates["se"][2:].notna().all()


def test_missing_values_are_never_dropped_in_silence():
    frame = SMALL.assign(x=SMALL["x"].mask(SMALL.index == 7))
    options = {"treatment": "t", "outcome": "y", "propensity": "x"}
    with pytest.raises(ValueError, match=r"row 7: x is missing.*--missing drop"):
        causal.read(frame, **options)
    with pytest.warns(UserWarning, match="1 of 260"):
        assert causal.read(frame, **options, missing="drop").dropped == 1
    with pytest.raises(ValueError, match="must contain the treatment"):
        causal.read(SMALL, **options, outcome_model="x")


def test_risks_and_ratios_reduce_to_those_of_a_two_by_two_table():
    frame = pd.DataFrame(
        {"t": np.repeat([0, 1], [90, 60]), "y": np.repeat([1, 0, 1, 0], [20, 70, 27, 33])}
    )
    effects = causal.estimate(
        causal.read(frame, treatment="t", outcome="y", propensity="1"), strata=1
    )
    table = sm.stats.Table2x2([[27, 33], [20, 70]])
    right = {
        "risk_ratio": [table.riskratio, *table.riskratio_confint(), table.riskratio_pvalue()],
        "odds_ratio": [table.oddsratio, *table.oddsratio_confint(), table.oddsratio_pvalue()],
    }
    for name in effects.estimates.index:
        rtol = 0.1 if name in ("matching", "stratification") else 1e-6  # they divide by n − 1
        close(
            effects.arms.loc[("treated", name), ["estimate", "se"]],
            [0.45, (0.45 * 0.55 / 60) ** 0.5],
            rtol=rtol,
        )
        for measure, values in right.items():
            close(
                effects.arms.loc[(measure, name), ["estimate", "lower", "upper", "p"]],
                values,
                rtol=rtol,
            )


def test_each_arms_mean_agrees_with_the_reference_and_its_se_with_the_bootstrap():
    table, expected = reference("causal_nhefs")
    terms = expected["propensity_model"].split("~")[1]
    names = {"treatment": "qsmk", "outcome": "wt82_71", "propensity": terms}
    cohort = causal.read(table, **names, outcome_model=expected["outcome_model"].split("~")[1])
    arms, right = causal.estimate(cohort).arms, expected["computed"]["wt82_71"]
    for ours, theirs in (
        ("stabilised_iptw", "iptw_hajek"),
        ("g_computation", "standardisation"),
        ("aiptw", "aipw"),
    ):
        close(
            arms["estimate"][:, ours], [right[theirs]["mean0"], right[theirs]["mean1"]], atol=1e-6
        )
    resampled = causal.estimate(cohort, bootstrap=200).arms
    close(resampled["se"], arms["se"], rtol=0.2)


def test_each_level_has_one_row_of_balance():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(
        {"t": rng.integers(2, size=150), "y": rng.normal(size=150), "site": [*"abc"] * 50}
    )
    cohort = causal.read(frame, treatment="t", outcome="y", propensity="C(site)")
    assert list(quiet(causal.estimate, cohort, strata=1).balance.index) == [
        "site[a]",
        "site[b]",
        "site[c]",
    ]
