import dataclasses
import itertools

import numpy as np
import pytest
from scipy import stats

from experiments.interim import stroke
from experiments.tables import published
from jaxlik.designs import sequential
from jaxlik.models import interim
from tests.support import close, reference


def test_table_five():
    for row in published("sequential_boundaries").to_dict("records"):
        design = dataclasses.asdict(getattr(sequential, row["design"])(row["reference_effect"]))
        close(list(design.values()), [row[key] for key in design], rtol=5e-4)


@pytest.mark.parametrize(
    ("alpha", "power", "constants"),
    [
        (0.05, 0.9, (4.932529, 0.303671, 7.460511, 11.078918)),
        (0.05, 0.8, (4.262082, 0.351440, 6.456882, 8.298621)),
        (0.01, 0.9, (6.860651, 0.335622, 11.029334, 15.438436)),
    ],
)
def test_standardised_constants(alpha, power, constants):
    triangle, band = (
        f(1.0, alpha=alpha, power=power) for f in (sequential.triangular, sequential.obrien_fleming)
    )
    close(
        (triangle.upper_intercept, triangle.upper_slope, band.upper_intercept, band.v_max),
        constants,
        rtol=1e-5,
    )


def test_the_stroke_trial():
    for test, scale, intermediate in itertools.product(
        ("score", "wald"), ("log-odds", "difference"), (True, False)
    ):
        result = stroke(test, scale, intermediate)
        assert result.stopped_at == (4 if scale == "log-odds" and not intermediate else 3)
        assert result.looks["boundary"][result.stopped_at - 1] == "lower"
        lines = (10.20525, 0.146774) if scale == "log-odds" else (44.84118, 0.0334038)
        close((result.design.upper_intercept, result.design.upper_slope), lines, rtol=1e-5)
    looks = stroke("score", "log-odds", True).looks[:3]
    close(
        looks[["lower", "upper"]].T,
        [[-5.0826, -0.9240, 2.9099], [9.7266, 10.9463, 12.2724]],
        atol=1e-3,
    )
    assert looks["decision"].tolist() == ["continue", "continue", "stop"]
    for method, expected in [
        (("score", "log-odds", False), (0.0974, -0.2563, 0.4930, 0.6028)),
        (("score", "log-odds", True), (0.0165, -0.3680, 0.4337, 0.9345)),
        (("wald", "difference", False), (0.0084, -0.0765, 0.1029, 0.8519)),
        (("wald", "difference", True), (0.0132, -0.0732, 0.1078, 0.7714)),
        (("score", "log-odds", True, False), (0.0288, -0.3691, 0.4456, 0.8886)),
    ]:
        close(dataclasses.astuple(stroke(*method).final)[:4], expected, atol=2e-4)


def test_rpact():
    _, expected = reference("group_sequential")
    for case in expected["boundaries"]:
        shape = "pocock" if case["type"].endswith("P") else "obrien-fleming"
        options = {
            "shape": shape,
            "spending": case["type"].startswith("as"),
            "alpha": 0.025,
            "sides": 1,
        }
        design = sequential.group_sequential(1.0, looks=case["information"], **options)
        close(design.z, case["z"], atol=2e-6)
        close(design.cumulative_alpha, case["cumulative_alpha"], atol=2e-8)
        close(design.inflation, case["inflation_factor_power90"], atol=1e-6)
    for case in expected["final_analyses"]:
        v = np.array(case["information"])
        design = sequential.group_sequential(1.0, looks=3, spending=True, alpha=0.025, sides=1)
        result = sequential.monitor(
            dataclasses.replace(design, v_max=3 * v[0]), case["z"] * np.sqrt(v), v
        )
        answer, final = case["rpact"], result.final
        assert result.stopped_at == case["stop_stage"]
        close(
            [final.p_one_sided, final.estimate, final.lower, final.upper],
            [answer["p_one_sided"], answer["median_unbiased"], *answer["ci95"]],
            atol=1e-6,
        )


def test_skipped_looks_and_falling_information():
    design = sequential.triangular(0.5)
    plain, skipping = (
        sequential.monitor(design, [1, 14], [10, 20]),
        sequential.monitor(design, [1, np.nan, 14], [10, np.nan, 20]),
    )
    assert skipping.final == plain.final and skipping.looks["decision"].tolist() == [
        "continue",
        "skip",
        "stop",
    ]
    falling = sequential.monitor(design, [1, 1, 14], [10, 9, 20])
    close(falling.looks["upper"][1], design.upper_intercept + 9 * design.upper_slope, rtol=1e-12)
    close(falling.final.estimate, plain.final.estimate, atol=1e-3)
    first = sequential.monitor(design, [20], [10]).final
    close([first.estimate, first.upper], [2, 2 + 1.959964 / 10**0.5], atol=1e-6)
    assert sequential.monitor(design, [1], [10]).final is None
    with pytest.raises(ValueError, match="look 2"):
        sequential.monitor(design, [1, 1], [10, -1])


@pytest.mark.parametrize(
    "design",
    [
        sequential.triangular(1.0),
        sequential.group_sequential(1.0, looks=4, shape="pocock"),
        sequential.group_sequential(1.0, looks=4, spending=True),
    ],
)
@pytest.mark.slow
def test_brownian_trials_have_the_planned_size_and_power(design):
    step = design.v_max / len(getattr(design, "z", range(30)))
    for effect, planned in ((0, 0.025), (1, 0.9)):

        def looks(rng, size, effect=effect):
            z = np.zeros(size)
            for k in itertools.count(1):
                z = z + rng.normal(effect * step, step**0.5, size)
                yield z, k * step, 10 * k

        result = sequential.simulate(design, looks, replicates=5000, seed=1)
        summary = result.summary()
        assert abs(summary["rejection_rate"] - planned) < 3.5 * summary["rejection_rate_mcse"]
        close(
            result.distribution().eval("subjects * probability").sum(),
            summary["mean_subjects"],
            rtol=1e-12,
        )


def test_pending_patients_may_span_several_looks():
    source = interim.Trial(0.5, 0.5, agreement=1).looks(
        recruitment=20, delays=(0.5, 4.25), interval=1
    )
    for k, (z, v, subjects) in enumerate(
        itertools.islice(source(np.random.default_rng(0), 4000), 7), 1
    ):
        assert subjects == 2 * int(10 * (k + 4.25))
        close(np.nanmedian(v), 2 * int(10 * (k + 3.75)) / 16, rtol=0.02)
        close(np.nanvar(z), np.nanmedian(v), rtol=0.12)


@pytest.mark.parametrize(
    "make",
    [
        sequential.triangular,
        sequential.obrien_fleming,
        lambda effect: sequential.group_sequential(effect, looks=3, sides=1, spending=True),
    ],
)
def test_lower_is_better_by_symmetry(make):
    z, v = np.array([2.0, 8, 19]), np.array([10.0, 20, 30])
    up, down = sequential.monitor(make(0.5), z, v), sequential.monitor(make(-0.5), -z, v)
    assert (up.looks["boundary"].dropna().item(), down.looks["boundary"].dropna().item()) == (
        "upper",
        "lower",
    )
    np.testing.assert_array_equal(down.looks[["lower", "upper"]], -up.looks[["upper", "lower"]])
    assert (down.final.lower, down.final.p_one_sided) == (-up.final.upper, up.final.p_one_sided)

    def looks(sign):
        def stream(rng, size):
            z = np.zeros(size)
            for k in range(1, 30):
                z = z + sign * rng.normal(0.5 * 15, 15**0.5, size)
                yield z, 15.0 * k, k

        return stream

    runs = [sequential.simulate(make(0.5 * s), looks(s), replicates=300, seed=1) for s in (1, -1)]
    assert runs[0].summary() == runs[1].summary() and runs[0].summary()["rejection_rate"] > 0.8


@pytest.mark.parametrize("spending", [True, False])
def test_a_look_declared_final_spends_exactly_the_alpha_that_is_left(spending):
    design = sequential.group_sequential(
        looks=[0.3, 0.6, 1] if spending else 5, spending=spending, sides=1, alpha=0.025, v_max=100
    )
    z, v = [1.8, 2.1, 2.0], np.array([30.0, 60, 97])
    assert sequential.monitor(design, z, v, standardised=True).stopped_at is None
    found = sequential.monitor(design, z, v, standardised=True, final=True)
    limits = found.looks["upper_standardised"]
    correlation = np.sqrt(np.minimum.outer(v, v) / np.maximum.outer(v, v))
    inside = stats.multivariate_normal(cov=correlation, seed=1, abseps=1e-7, releps=1e-7).cdf(
        limits
    )
    close(1 - inside, 0.025, atol=2e-6)
    if spending:
        close(limits[2], 1.9795, atol=1e-4)  # rpact's
        assert found.looks["boundary"][2] == "upper" and found.final.p_one_sided < 0.025
