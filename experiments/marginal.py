"""Marginal models: the tables of Balagtas, Becker and Lang (1995), and their trial simulated."""

import warnings

import numpy as np
import pandas as pd

import jaxlik as jl
from experiments.tables import show
from jaxlik.models import marginal

TABLE = marginal.read("dysmenorrhoea", responses=["y1", "y2", "y3"], sequence="sequence")
MODIFIED = (
    " + I(1 * (treatment == 'A') * sequence.str.startswith('C'))"
    + " + I(1 * (treatment == 'B') * (sequence == 'BAC'))"
)
# References are recomputed from the formulas. But for two misprints, they round to those printed.
# Association, higher-order terms, G² and df.
ASSOCIATION = [
    ("saturated", "common", 4.8496, 5),
    ("saturated", "0", 7.7029, 6),
    ("order", "0", 16.4335, 18),
    ("pair", "0", 17.8002, 21),
    ("0", "0", 21.4422, 24),
]
# Logits, then (G², df) as they stand and with the two indicators.
LOGITS = [
    ("sequence + treatment + period + carryover + treatment:period", (34.6616, 26), (21.4422, 24)),
    ("sequence + treatment + period + carryover", (37.3504, 30), (28.5383, 28)),
    ("sequence + treatment + period", (41.3399, 32), (29.9038, 30)),
    ("sequence + period", (243.1429, 34), (123.4514, 32)),
    ("treatment + period", (46.3315, 37), (30.7265, 35)),
    ("treatment", (47.1819, 39), (30.7886, 37)),
    ("1", (248.7180, 41), (168.6475, 39)),
]
# Association and higher-order terms; estimates and SEs of intercept, B, C and B − C; G² and df.
EFFECTS = [
    (("0", "0"), [-1.2993, 2.0915, 2.1840, -0.0924], [0.1389, 0.1855, 0.1870, 0.1756], 47.1819, 39),
    (
        ("pair", "0"),
        [-1.2993, 2.0915, 2.1840, -0.0924],
        [0.1389, 0.1924, 0.1882, 0.1688],
        43.6858,
        36,
    ),
    (
        ("saturated",) * 2,
        [-1.3222, 2.1207, 2.1974, -0.0767],
        [0.1387, 0.1919, 0.1828, 0.1663],
        25.1140,
        15,
    ),
]


def fit(logits, association="0", higher="0"):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Aliased")
        return jl.fit(
            marginal.model(TABLE, logits=logits, association=association, higher=higher), TABLE
        )


def effects(result):
    difference = marginal.contrast(result, {"treatment[T.B]": 1, "treatment[T.C]": -1})
    return pd.concat([result.to_frame()[:3], difference])


def main():
    cases = [("saturated", *row) for row in ASSOCIATION]
    cases += [
        (logits + extra, "0", "0", *row)
        for logits, *rows in LOGITS
        for extra, row in zip(("", MODIFIED), rows, strict=True)
    ]
    rows = []
    for logits, association, higher, deviance, df in cases:
        ours = marginal.goodness_of_fit(fit(logits, association, higher))
        rows.append(
            (
                logits.replace(MODIFIED, ", modified"),
                association,
                higher,
                deviance,
                ours.deviance,
                df,
                ours.df,
            )
        )
    show("Goodness of fit", rows, ["logits", "association", "higher", "G2", "ours", "df", "ours"])
    for terms, estimates, errors, *_ in EFFECTS:
        ours = effects(fit("treatment", *terms))
        rows = zip(ours.index, estimates, ours["estimate"], errors, ours["se"], strict=True)
        show(
            f"Treatment effects, association {terms[0]}",
            rows,
            ["term", "estimate", "ours", "se", "ours"],
        )

    rows = []
    for association, higher, size, count in (
        ("0", "0", None, 10_000),
        ("saturated", "saturated", None, 10_000),
        ("saturated", "0", 8, 1000),
    ):
        model = marginal.model(TABLE, logits="treatment", association=association, higher=higher)
        scenario = marginal.scenario(model, TABLE, sizes=size)
        fits = jl.fit_many(model, scenario.draw(count, seed=1))
        covered = {
            name: np.abs(fits.estimate[name] - truth) < 1.959964 * fits.se[name]
            for name, truth in scenario.truth.items()
        }
        covered["size of G2"] = marginal.goodness_of_fit(fits).p < 0.05
        design = {
            "association": association,
            "higher": higher,
            "per sequence": size or "as run",
            "trials": count,
        }
        rows.append(
            {
                **design,
                "usable": fits.usable.mean(),
                **{k: v[fits.usable].mean() for k, v in covered.items()},
            }
        )
    show("Simulated trials: coverage of 95% Wald intervals, and the size of the 5% G² test", rows)


if __name__ == "__main__":
    main()
