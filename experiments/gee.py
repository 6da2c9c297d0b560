"""Subject-level fecundability models beside statsmodels' GEE, when the true ratio is 2."""

import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm

import jaxlik as jl
from experiments.tables import show
from jaxlik.models import fecundability as fec

PEOPLE, CYCLES, TRIALS = 400, 6, 200


def trial(rng):
    treated = (np.arange(PEOPLE)[:, None] + np.arange(CYCLES)) % 2
    success = rng.random(treated.shape) < rng.beta(1.5, 3, (PEOPLE, 1)) * np.where(treated, 1, 0.5)
    subject, cycle = np.nonzero(np.cumsum(success, axis=1) == success)
    return pd.DataFrame(
        {
            "subject": subject,
            "cycle": cycle + 1,
            "treatment": treated[subject, cycle],
            "success": success[subject, cycle] * 1,
        }
    )


def gee(frame, correlation):
    family = sm.families.Binomial(sm.families.links.Log())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            fit = sm.GEE.from_formula(
                "success ~ treatment", "subject", frame, family=family, cov_struct=correlation
            ).fit()
        except ValueError:
            return np.nan, np.nan
    return (fit.params["treatment"], fit.bse["treatment"]) if fit.converged else (np.nan, np.nan)


def main():
    rng, found = np.random.default_rng(1), {}
    for frame in (trial(rng) for _ in range(TRIALS)):
        subjects = fec.read_subjects(frame, control=0)
        for name, model in (("beta-ratio", fec.beta_ratio()), ("two classes", fec.mixture())):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", jl.FitWarning)
                fit = jl.fit(model, subjects)
            found.setdefault(name, []).append((fit.estimate["log_theta"], fit.se["log_theta"]))
        for correlation in (sm.cov_struct.Exchangeable(), sm.cov_struct.Independence()):
            found.setdefault(f"GEE, {type(correlation).__name__.lower()}", []).append(
                gee(frame, correlation)
            )
    rows = []
    for name, pairs in found.items():
        estimate, se = pd.DataFrame(pairs).dropna().to_numpy().T
        error = estimate - np.log(2)
        rows.append(
            (
                name,
                len(error),
                error.mean(),
                error.std(ddof=1),
                se.mean(),
                np.mean(np.abs(error) < 1.96 * se),
            )
        )
    show(
        f"log θ in {TRIALS} alternating trials of {PEOPLE}",
        rows,
        ["method", "with an SE", "bias", "sd", "mean se", "coverage"],
    )


if __name__ == "__main__":
    main()
