import numpy as np
import pandas as pd
import pytest

import jaxlik as jl
from experiments.tables import published
from jaxlik.designs import stepped_wedge as sw
from tests.support import close, reference, shared_file

LVAD = {"per_period": 10, "baseline": 0.2, "effect": 0.05, "icc": 0.01}


def test_the_fourteen_designs():
    for row in published("stepped_wedge_power").itertuples():
        sizes = {
            "clusters": row.clusters,
            "periods": row.periods,
            "per_period": row.per_cluster_period,
        }
        ours = sw.plan(
            **sizes, baseline=row.baseline_risk, effect=row.risk_difference, icc=row.icc
        ).iloc[0]
        for name in ("variance", "hh_variance_no_period", "hh_variance_period"):
            close(
                ours[name],
                getattr(row, name.replace("variance", "ml_variance", name == "variance")),
                rtol=1e-5,
            )
        close(ours["power"], row.ml_power, atol=1e-4)
        for name in ("hh_power_no_period", "hh_power_period", "parallel_power"):
            close(ours[name], getattr(row, name), atol=1e-4)


def test_the_heart_pump_trial():
    trial = sw.Trial(sw.standard_layout(12, 7), **LVAD)
    to_variance = np.diag([1, 1, 1 / (2 * trial.tau)])
    matrix = to_variance @ trial.information().matrix @ to_variance
    close(
        matrix[np.triu_indices(3)],
        [2971.244, 1374.416, -2449.610, 1748.385, -807.700, 377891.8],
        rtol=1e-5,
    )
    close(
        sw.plan(clusters=[30, 36, 42], periods=7, **LVAD)["power"],
        [0.7507, 0.8234, 0.8769],
        atol=1e-4,
    )
    assert sw.plan(periods=7, power=0.8, **LVAD)["clusters"][0] == 36
    rates = {k: v for k, v in LVAD.items() if k != "per_period"}
    needed = sw.plan(clusters=12, periods=7, power=0.5, **rates)["per_period"][0]
    below, above = sw.plan(clusters=12, periods=7, per_period=[needed - 1, needed], **rates)[
        "power"
    ]
    assert below < 0.5 <= above


def test_negative_and_zero_effects_and_the_swdpwr_conventions():
    def row(clusters, periods, size, baseline, effect, **options):
        return sw.plan(
            clusters=clusters,
            periods=periods,
            per_period=size,
            baseline=baseline,
            effect=effect,
            **options,
        ).iloc[0]

    close(row(12, 7, 10, 0.2, -0.05, icc=0.01)["variance"], 7.44380e-4, rtol=1e-5)
    close(row(8, 3, 30, 0.1, -0.05, icc=0.01)["variance"], 3.90929e-4, rtol=1e-5)
    sides = [row(8, 3, 30, 0.05, effect, icc=0.01)["variance"] for effect in (0, 1e-7, -1e-7)]
    close(sides[0], max(sides[1:]), rtol=1e-5)
    for *design, power in [
        (12, 7, 10, 0.2, 0.385279),
        (8, 3, 30, 0.05, 0.719420),
        (8, 5, 18, 0.05, 0.704921),
        (8, 3, 5, 0.05, 0.180584),
    ]:
        tau = (0.01 * design[3] * (1 - design[3])) ** 0.5
        close(row(*design, 0.05, tau=tau, two_tailed=True)["power"], power, atol=2e-6)


def test_the_published_design_with_period_effects_exact_and_simulated():
    expected = reference("stepped_wedge")[1]["published"][0]["reproduced"]
    design = {
        "layout": sw.read_layout(shared_file("reference/stepped_wedge/data.csv")),
        "per_period": 50,
    }
    design |= {
        "baseline": 0.2,
        "effect": 0.13,
        "tau": 0.04,
        "period_effects": [0.025, 0.05],
        "two_tailed": True,
    }
    exact, drawn = (sw.plan(**design, method=method).iloc[0] for method in ("auto", "simulated"))
    close(
        [exact["variance"] ** 0.5, exact["power"]],
        [expected["se_beta"], expected["power"]],
        rtol=1e-6,
    )
    assert exact["method"] == "exact" and 0.002 < drawn["variance_mcse"] / drawn["variance"] < 0.01
    assert abs(drawn["variance"] - exact["variance"]) < 3 * drawn["variance_mcse"]


@pytest.mark.parametrize(
    ("link", "effect", "periods"),
    [("identity", 0.08, False), ("log", 0.3, False), ("logit", 0.4, True)],
)
@pytest.mark.slow
def test_real_fits_have_the_planned_variance(link, effect, periods):
    layout = sw.standard_layout(60, 3) * 1.0
    layout[:5, 0] = np.nan
    trial = sw.Trial(
        layout,
        per_period=12,
        baseline=0.3,
        effect=effect,
        icc=0.03,
        link=link,
        period_effects=periods,
    )
    model = sw.model(link=link, period_effects=periods)
    summary = (
        jl.study(trial, {"ml": model}, replicates=1000, seed=1)
        .summary()
        .set_index("parameter")
        .loc["effect"]
    )
    assert summary["used"] >= 998 and abs(summary["bias"]) < 4 * summary["bias_mcse"]
    assert (
        abs(summary["empirical_sd"] - trial.information().variance ** 0.5)
        < 3.5 * summary["empirical_sd_mcse"]
    )
    assert jl.check_derivatives(model, trial.replicate(0, seed=1))


def test_reading_counts_or_people():
    counts = pd.DataFrame(
        {
            "cluster": list("aabb"),
            "period": [1, 2, 1, 2],
            "treated": [0, 1, 0, 0],
            "successes": [1, 2, 0, 1],
            "size": 2,
        }
    )
    people = (
        counts.loc[counts.index.repeat(2)]
        .assign(response=[1, 0, 1, 1, 0, 0, 0, 1])
        .drop(columns=["successes", "size"])
    )
    np.testing.assert_equal(sw.read(people), sw.read(counts))
    with pytest.raises(ValueError, match="row 1: 3 successes"):
        sw.read(counts.assign(successes=[1, 3, 0, 1]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"clusters": 10}, "multiple"),
        ({"effect": 0.9}, "between 0 and 1"),
        ({"icc": 0}, "icc"),
        ({"periods": 2, "period_effects": True}, "cannot estimate"),
        ({"power": 0.8}, "exactly one"),
    ],
)
def test_impossible_designs(change, message):
    with pytest.raises(ValueError, match=message):
        sw.plan(**{"clusters": 12, "periods": 7, **LVAD, **change})


def test_unequal_clusters():
    truth = {"baseline": 0.3, "effect": 0.1, "icc": 0.02}
    equal = sw.plan(periods=3, clusters=4, per_period=6, **truth)
    same = sw.plan(periods=3, sizes=[6] * 4, **truth)
    numbers = equal.select_dtypes("number").columns
    close(same[numbers], equal[numbers], rtol=1e-12)
    sizes, layout = np.array([2, 40, 25, 5]), sw.standard_layout(4, 3)
    row = sw.plan(layout=layout, sizes=sizes, **truth).iloc[0]
    # Generalised least squares on the means of the cells.
    information = 0
    for n, treated in zip(sizes, layout, strict=True):
        x = np.column_stack([treated, np.eye(3)])
        information += x.T @ np.linalg.solve(0.21 * (np.eye(3) / n + 0.02 / 0.98), x)
    close(row["hh_variance_period"], np.linalg.inv(information)[0, 0], rtol=1e-10)
    close(row["variance"], row["hh_variance_no_period"], rtol=0.1)
    drawn = sw.Trial(layout, per_period=sizes, **truth).draw(2000, seed=1)
    close(drawn["successes"][:, :, 0].mean(0), 0.3 * sizes, rtol=0.06)
    enough = sw.plan(periods=3, sizes=sizes, power=0.8, **truth).iloc[0]
    close(enough["variance"] * enough["clusters"], 4 * row["variance"], rtol=1e-12)
    assert enough["power"] >= 0.8
    with pytest.raises(ValueError, match="each of 4 clusters"):
        sw.plan(layout=layout, sizes=[3, 4], **truth)
