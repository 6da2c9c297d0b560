import collections
import itertools
import re

import numpy as np
import pandas as pd
import pytest

import jaxlik as jl
from jaxlik.designs import williams
from tests.support import close

FIRST = {"margin": 0.1, "sd": 1, "bonferroni": True}
SECOND = {"margin": 0.3, "sd": 0.75}
UNEQUAL = {"margin": 0.2, "lower_margin": -0.1, "sd": 0.6, "bonferroni": True}


def test_sequences_are_balanced():
    assert ["".join(s) for s in williams.sequences(3)] == ["ABC", "BCA", "CAB", "CBA", "ACB", "BAC"]
    assert ["".join(s) for s in williams.sequences(4)] == ["ABDC", "BCAD", "CDBA", "DACB"]
    for k in (*range(2, 10), 27):
        pairs = collections.Counter(p for s in williams.sequences(k) for p in itertools.pairwise(s))
        assert len(pairs) == k * (k - 1) and set(pairs.values()) == {1 + k % 2}


def test_example_one():
    rows = williams.plan(3, **FIRST, n=range(50, 301, 50), dropout=0.2)
    close(rows["power"], [0, 0.252126, 0.616767, 0.818469, 0.919004, 0.965536], atol=1e-6)
    assert rows["enrolled"].tolist() == [63, 125, 188, 250, 313, 375]
    assert rows["total_enrolled"].tolist() == [378, 750, 1128, 1500, 1878, 2250]
    assert rows["total_dropouts"].tolist() == [78, 150, 228, 300, 378, 450]
    assert "81.8% power" in rows["sentence"][3] and "1500 in all" in rows["sentence"][3]
    needed = williams.plan(3, **FIRST, power=[0.8, 0.9])
    assert needed["n"].tolist() == [194, 238]
    close(needed["power"][0], 0.800753, atol=1e-6)
    detectable = williams.plan(3, **FIRST, n=[300, 100], power=0.8)
    close(
        detectable.loc[0, ["difference_lower", "difference"]].astype(float),
        [-0.029974, 0.029974],
        atol=1e-6,
    )
    assert (
        detectable["attainable"].tolist() == [True, False]
        and "cannot reach" in detectable["sentence"][1]
    )
    assert williams.plan(3, **FIRST, n=21, dropout=0.3)["enrolled"][0] == 30


def test_example_two_and_unequal_margins():
    assert williams.plan(3, **SECOND, difference=0.2, power=0.8).loc[
        0, ["n", "total"]
    ].tolist() == [58, 348]
    close(
        williams.plan(3, **SECOND, difference=0.2, n=[57, 58, 80])["power"],
        [0.794152, 0.800231, 0.89908],
        atol=5e-6,
    )
    cautious = {**SECOND, "difference": 0.2, "conservative": True}
    close(williams.plan(3, **cautious, n=[58, 80])["power"], [0.600462, 0.798162], atol=1e-6)
    assert williams.plan(3, **cautious, power=0.8)["n"][0] == 81
    close(williams.plan(3, **SECOND, n=58, power=0.8)["difference"], 0.200033, atol=1e-6)
    close(williams.plan(4, **UNEQUAL, n=100)["power"], 0.826216, atol=1e-6)
    assert williams.plan(4, **UNEQUAL, power=0.9)["n"][0] == 122
    close(
        williams.plan(4, **UNEQUAL, n=100, power=0.8)[["difference_lower", "difference"]],
        [[-0.002931, 0.102931]],
        atol=1e-6,
    )


def test_the_equivalence_test_from_both_layouts():
    wide = pd.DataFrame(
        {
            "sequence": ["AB"] * 4 + ["BA"] * 4,
            "y1": [1, 0, 1, 1, 0, 1, 1, 0],
            "y2": [0, 0, 1, 0, 0, 0, 1, 1],
        }
    )
    long = wide.reset_index(names="subject").melt(
        ["subject", "sequence"], var_name="period", value_name="response"
    )
    long["period"] = long["period"].str[1].astype(int)
    long["treatment"] = [s[k - 1] for s, k in zip(long["sequence"], long["period"], strict=True)]
    for source in (wide, long, long.drop(columns="sequence")):
        row = williams.equivalence(source, margin=0.7).iloc[0]
        close(
            row[["difference", "sd", "z_lower", "z_upper"]].astype(float),
            [0.25, 0.707107, 3.8, -1.8],
            atol=1e-6,
        )
        assert row["equivalent"]
    close(williams.pilot_sd(wide), 0.5**0.5, rtol=1e-12)
    with pytest.warns(UserWarning, match="1 subjects lack"):
        assert williams.equivalence(long[1:], margin=0.7)["subjects"][0] == 7


def test_all_pairs_of_a_real_trial():
    frame, pairs = (
        jl.datasets.load("dysmenorrhoea"),
        williams.equivalence("dysmenorrhoea", margin=0.1),
    )
    given = [[r[f"y{r['sequence'].index(t) + 1}"] for t in "ABC"] for r in frame.to_dict("records")]
    totals = pd.DataFrame(given).mul(frame["count"], axis=0).groupby(frame["sequence"]).sum()
    relief = totals.div(frame.groupby("sequence")["count"].sum(), axis=0).mean()
    pooled = [(a - b) / 308 for a, b in itertools.combinations(totals.sum(), 2)]
    close(pairs["pooled_difference"], pooled, atol=1e-12)
    close(pairs["rate_first"], relief[[0, 0, 1]], atol=1e-12)
    close(pairs["difference"], [a - b for a, b in itertools.combinations(relief, 2)], atol=1e-12)
    assert pairs["equivalent"].tolist() == [False, False, True]


def test_simulated_power_meets_the_formula_at_large_n():
    rows = williams.simulated_power(
        williams.plan(3, **SECOND, difference=0.2, n=[58, 100]), replicates=40_000
    )
    assert (np.abs(rows["simulated_power"] - rows["power"]) < 0.012).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"difference": 0.3}, "inside the margins"),
        ({"sd": 0}, "sd"),
        ({"sd": 1.1}, "no binary responses"),
        ({"sd": 0.3, "difference": 0.2}, "sd must be from 0.4 to 0.9797"),
        ({"power": 1}, "power"),
        ({"dropout": 1}, "dropout"),
        ({"lower_margin": 0.1}, "lower_margin"),
        ({"n": 5, "difference": 0}, "give n"),
    ],
)
def test_impossible_inputs(change, message):
    with pytest.raises(ValueError, match=message):
        williams.plan(3, **{**SECOND, "power": 0.8, **change})


def test_a_plan_says_when_its_test_falls_short():
    """The SD of 0.2 leaves most subjects concordant. The truth is from single responses."""
    with pytest.warns(UserWarning, match="has only 4.% power"):
        row = williams.plan(4, margin=0.1, sd=0.2, power=0.8).iloc[0]

    def rate(n, chances):
        d = np.random.default_rng(2).choice([-1, 0, 1], (20_000, 4, n), p=chances)
        se = np.sqrt(d.var(2, ddof=1).mean(1) / (4 * n))
        return np.mean((np.abs(d.mean((1, 2))) + 1.644854 * se < 0.1) & (se > 0))

    assert row["n"] == 9 and "82.4% power" in row["sentence"]
    close(row["test_power"], rate(9, [0.02, 0.96, 0.02]), atol=0.015)
    close(row["test_size"], rate(9, [0, 0.9, 0.1]), atol=0.008)
    needed = int(re.search(r"it needs (\d+) subjects.*has a size of", row["sentence"])[1])
    assert rate(needed - 2, [0.02, 0.96, 0.02]) < 0.8 < rate(needed, [0.02, 0.96, 0.02])


@pytest.mark.parametrize(
    "sizes",
    [{"AB": 2, "BA": 1}, {"ABC": 3, "BCA": 1, "CAB": 2}, {"ABC": 3, "BCA": 1, "CAB": 2, "CBA": 1}],
)
def test_a_period_effect_stays_out_of_the_difference(sizes):
    def rate(treatment, period):
        return 0.2 + 0.1 * (treatment == "A") + 0.2 * period + 0.1 * (period == 2)

    rows = [
        (
            sequence,
            *ys,
            round(
                1000
                * size
                * np.prod(
                    [
                        abs(1 - y - rate(t, k))
                        for k, (t, y) in enumerate(zip(sequence, ys, strict=True))
                    ]
                )
            ),
        )
        for sequence, size in sizes.items()
        for ys in itertools.product((0, 1), repeat=len(sequence))
    ]
    periods = [f"y{k + 1}" for k in range(len(rows[0]) - 2)]
    row = williams.equivalence(
        pd.DataFrame(rows, columns=["sequence", *periods, "count"]), margin=0.2
    ).iloc[0]
    close(row["difference"], 0.1, atol=1e-12)
    assert abs(row["pooled_difference"] - 0.1) > 0.01
    if len(sizes) == 2:
        close(row["se"], row["sd"] * np.sqrt(1 / 2000 + 1 / 1000) / 2, rtol=1e-12)


def test_one_sequence_cannot_tell_period_from_treatment():
    frame = pd.DataFrame({"sequence": "AB", "y1": [0, 1, 1], "y2": [0, 0, 1]})
    with pytest.warns(UserWarning, match="period effect cannot be told"):
        williams.equivalence(frame, margin=0.2)
