"""Bias and coverage of the causal estimators when one model, or both, leaves out a square."""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxlik as jl
from experiments.tables import show
from jaxlik.models import causal

PEOPLE, COHORTS = 2000, 400
RIGHT, WRONG = "x + I(x**2)", "x"
MODELS = {
    "both right": (RIGHT, RIGHT),
    "propensity right": (RIGHT, WRONG),
    "outcome right": (WRONG, RIGHT),
    "both wrong": (WRONG, WRONG),
}


def main():
    warnings.simplefilter("ignore", jl.FitWarning)
    rng, tables = np.random.default_rng(1), []
    for _ in range(COHORTS):
        x = rng.uniform(-2, 2, PEOPLE)
        t = rng.random(PEOPLE) < expit(-0.8 + 0.4 * x + 0.4 * x**2)
        frame = pd.DataFrame({"x": x, "t": t, "y": t + x + 0.5 * x**2 + rng.normal(size=PEOPLE)})
        for name, (propensity, outcome) in MODELS.items():
            cohort = causal.read(
                frame,
                treatment="t",
                outcome="y",
                propensity=propensity,
                outcome_model=f"t + {outcome}",
            )
            tables.append(causal.estimate(cohort).estimates.reset_index().assign(models=name))
    rows = pd.concat(tables).assign(
        bias=lambda r: r["estimate"] - 1, coverage=lambda r: (r["lower"] < 1) & (r["upper"] > 1)
    )
    print(f"{rows['estimate'].isna().sum()} estimates were not available")
    for measure in ("bias", "coverage"):
        table = rows.pivot_table(measure, "estimator", "models", sort=False).round(3).reset_index()
        show(f"{measure} in {COHORTS} cohorts of {PEOPLE}, true effect 1", table)


if __name__ == "__main__":
    main()
