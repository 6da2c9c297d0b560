import collections
import itertools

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
    relief = [
        sum(r["count"] * r[f"y{r['sequence'].index(t) + 1}"] for r in frame.to_dict("records"))
        / 308
        for t in "ABC"
    ]
    close(pairs["difference"], [a - b for a, b in itertools.combinations(relief, 2)], atol=1e-12)
    assert pairs["equivalent"].tolist() == [False, False, True]


def test_simulated_power_meets_the_formula_at_large_n():
    rows = williams.simulated_power(
        williams.plan(3, **SECOND, difference=0.2, n=[58, 100]), replicates=40_000
    )
    assert (np.abs(rows["simulated_power"] - rows["power"]) < 0.012).all()
    with pytest.raises(ValueError, match="no binary responses"):
        williams.simulated_power(williams.plan(3, margin=0.3, sd=1, difference=0.2, n=5))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"difference": 0.3}, "inside the margins"),
        ({"sd": 0}, "sd"),
        ({"power": 1}, "power"),
        ({"dropout": 1}, "dropout"),
        ({"lower_margin": 0.1}, "lower_margin"),
        ({"n": 5, "difference": 0}, "give n"),
    ],
)
def test_impossible_inputs(change, message):
    with pytest.raises(ValueError, match=message):
        williams.plan(3, **{**SECOND, "power": 0.8, **change})
    with pytest.warns(UserWarning, match="cannot exceed 1"):
        williams.plan(3, margin=0.3, sd=1.1, n=10)
