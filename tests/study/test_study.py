import jax
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxlik as jl
from jaxlik.designs import stepped_wedge
from jaxlik.models import fecundability, meta
from tests.support import close

MEAN = jl.Model(
    lambda p, y: norm.logpdf(y, p["mu"]),
    {"mu": jl.Real(0.0)},
    simulate=lambda key, p, y: p["mu"] + jax.random.normal(key, y.shape),
)
BOUNDED = jl.Model(MEAN.loglik, {"mu": jl.Real(1.0, lower=0)})
SCENARIO = jl.Scenario(lambda rng, size: rng.normal(0.5, 1, (size, 4)), {"mu": 0.5}, block=100)


def test_the_summary_against_direct_calculation_and_theory():
    count = 70_000
    row = jl.study(SCENARIO, {"mean": MEAN}, replicates=count, seed=3).summary().iloc[0]
    means = SCENARIO.draw(count, seed=3).mean(axis=1)
    direct = {
        "median": np.median(means),
        "bias": means.mean() - 0.5,
        "empirical_sd": means.std(ddof=1),
        "mean_se": 0.5,
        "rmse": np.sqrt(np.mean((means - 0.5) ** 2)),
        "coverage": np.mean(np.abs(means - 0.5) < 0.5 * 1.959963985),
        "rejection_rate": np.mean(np.abs(means) > 0.5 * 1.959963985),
    }
    close(row[list(direct)].astype(float), list(direct.values()), atol=1e-10)
    theory = {
        "bias": 0.5,
        "empirical_sd": 0.5 / 2**0.5,
        "rmse": 0.5 / 2**0.5,
        "coverage": 0.0475**0.5,
    }
    close([row[f"{k}_mcse"] * count**0.5 for k in theory], list(theory.values()), rtol=0.03)
    close(row["median_mcse"] * count**0.5, 0.5 * (np.pi / 2) ** 0.5, rtol=0.15)


def test_a_replicate_depends_only_on_the_seed_and_its_index():
    frame = jl.study(SCENARIO, {"a": MEAN, "b": BOUNDED}, replicates=250, seed=7).to_frame()
    replayed = jl.fit(MEAN, SCENARIO.replicate(233, seed=7))
    assert (
        frame.query("model == 'a' and replicate == 233")["estimate"].item()
        == replayed.estimate["mu"]
    )
    np.testing.assert_array_equal(
        SCENARIO.draw(30, seed=7, first=90), SCENARIO.draw(500, seed=7)[90:120]
    )
    assert not np.array_equal(SCENARIO.draw(3, seed=7), SCENARIO.draw(3, seed=8))


def test_failures_and_missing_intervals_are_counted():
    def simulate(rng, size):
        return np.where(np.arange(size)[:, None] % 10, rng.normal(0.2, 1, (size, 4)), np.nan)

    scenario = jl.Scenario(simulate, {"mu": 0.2}, block=100)
    wald, profile = (
        jl.study(scenario, {"m": BOUNDED}, replicates=1000, seed=1, intervals=kind)
        .summary()
        .iloc[0]
        for kind in ("wald", "profile")
    )
    assert (wald["non_finite"], wald["used"]) == (100, 900) and wald["boundary"] > 200
    assert (wald["with_interval"], profile["with_interval"]) == (wald["converged"], 900)


def test_a_scenario_from_a_model(capsys):
    scenario = jl.Scenario.from_model(MEAN, {"mu": 2.0}, np.zeros(4))
    row = jl.study(scenario, {"m": MEAN}, replicates=4000, seed=1, progress=True).summary().iloc[0]
    assert abs(row["bias"]) < 4 * row["bias_mcse"] and abs(row["coverage"] - 0.95) < 0.014
    assert "4000/4000" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("scenario", "options", "message"),
    [
        (SCENARIO, {"replicates": 0}, "replicates"),
        (SCENARIO, {"seed": -1}, "seed"),
        (jl.Scenario(lambda rng, n: np.zeros((n, 4)), {"nu": 0}), {}, "none of the scenario's"),
        (jl.Scenario(lambda rng, n: np.zeros((3, 4)), {"mu": 0}), {}, "returned 3 replicates"),
    ],
)
def test_bad_studies_are_refused(scenario, options, message):
    with pytest.raises(ValueError, match=message):
        jl.study(scenario, {"m": MEAN}, **{"replicates": 10, "seed": 1, **options})


@pytest.mark.parametrize("name", ["fecundability", "meta", "wedge"])
def test_a_built_in_scenario_draws_the_same_process_on_the_device(name):
    layout = stepped_wedge.standard_layout(4, 3)
    scenario = {
        "fecundability": lambda: fecundability.Trial(sequences=["CEC", "EC"], dropout=0.1),
        "meta": lambda: meta.scenario(reporting="partial", follow_up_ratio=0.8, sd=0.5, studies=4),
        "wedge": lambda: stepped_wedge.Trial(
            layout, per_period=30, baseline=0.1, effect=0.1, icc=0.1
        ),
    }[name]()
    device = scenario.on_device()
    assert device.truth == scenario.truth and device.settings != scenario.settings
    batches = [jax.tree.leaves(x.draw(6000, seed=1)) for x in (scenario, device)]
    for ours, theirs in zip(*batches, strict=True):
        if isinstance(ours, jl.Shared):
            assert np.array_equal(ours.value, theirs.value)
            continue
        columns = (x.reshape(6000, -1) * 1.0 for x in (ours, theirs))
        assert stats.ks_2samp(*columns, method="asymp").pvalue.min() > 1e-4


def test_a_scenario_must_be_written_in_jax_to_move_to_the_device():
    with pytest.raises(ValueError, match=r"write it with jax\.random for Scenario\.from_jax"):
        jl.Scenario(lambda rng, size: rng.random(size), {"mu": 0}).on_device()
    wrong = jl.Scenario.from_jax(lambda key: [jl.Shared(jax.random.normal(key)), 1.0], {"mu": 0})
    with pytest.raises(ValueError, match="Shared data that depend on the key"):
        wrong.draw(2, seed=1)
