"""Both models of a cohort, and every estimator's means from them, once or in resamples."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

import jaxlik as jl
from jaxlik._io.formulas import full_rank
from jaxlik._progress import bar
from jaxlik._resampling import portions, resampled_counts
from jaxlik._threads import side_by_side
from jaxlik._toolkit import end_point
from jaxlik.models.causal._cohort import Cohort, regression
from jaxlik.models.causal._estimators import (
    SMOOTH,
    Settings,
    contributions,
    estimating_equations,
    fluctuation,
    stratified,
)

ESTIMATORS = (
    "matching",
    "stratification",
    "iptw",
    "stabilised_iptw",
    "regression",
    "g_computation",
    "aiptw",
    "tmle",
)
_NEED_PROPENSITY = ("matching", "stratification", "iptw", "stabilised_iptw", "aiptw", "tmle")


class Analysis:
    """The models of one cohort, fitted under any batch of frequency weights."""

    def __init__(self, cohort: Cohort, settings: Settings) -> None:
        self.cohort, self.settings, t = cohort, settings, cohort.treated
        # The engine's tolerances are in units of log-likelihood, so least squares gets a unit SD.
        self.unit = cohort.outcome.std()
        q, names = cohort._regression
        self.models = {"propensity": (*cohort._propensity, t, True)}
        self.models["outcome"] = (
            q,
            names,
            cohort.outcome / (1.0 if settings.logistic else self.unit),
            settings.logistic,
        )
        if not settings.on_treated:
            plain = [
                name
                for name, switches in zip(names, cohort._switching, strict=True)
                if not switches
            ]
            x, kept, _ = full_rank(
                np.column_stack([t, np.ones(len(t)), q[:, ~cohort._switching]]),
                ["(treated)", "(1)", *plain],
            )
            self.models["regression"] = (x, tuple(kept), cohort.outcome / self.unit, False)

    def fit(
        self, weights: np.ndarray, first: Mapping[str, jl.Fit] | None = None
    ) -> dict[str, jl.Fit]:
        fits = {}
        for name, (x, labels, y, logistic) in self.models.items():
            start = first[name][0].estimate if first and first[name].usable[0] else None
            fits[name] = jl.fit_many(
                regression(labels, logistic),
                jl.Shared({"x": x, "y": y}),
                weights=weights,
                start=start,
            )
        return fits

    def coefficients(self, fits: Mapping[str, jl.Fit]) -> dict[str, np.ndarray]:
        """Where each search ended, so that predictions have their limits under separation."""
        found = {}
        for name, fit in fits.items():
            beta = end_point(fit)["beta"]
            reached = (fit.status < jl.Status.NOT_CONVERGED)[:, None]
            found[name] = np.where(reached, beta, np.nan) * (
                1.0 if self.models[name][3] else self.unit
            )
        return found

    def predictors(self, beta: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The propensity's logit, rounded so that equal rows tie, and the outcome's predictors."""
        cohort, b = self.cohort, beta["outcome"]
        common = np.where(cohort._switching, 0.0, b) @ cohort._regression[0].T
        logit = np.round(beta["propensity"] @ cohort._propensity[0].T, 11)
        return np.clip(logit, -200, 200), common + b[:, cohort._switching] @ cohort._switched.mT

    def estimates(self, fits: Mapping[str, jl.Fit], weights: np.ndarray) -> dict[str, np.ndarray]:
        t, y, settings, beta = (
            self.cohort.treated,
            self.cohort.outcome,
            self.settings,
            self.coefficients(fits),
        )
        logit, eta = self.predictors(beta)
        with np.errstate(all="ignore"):
            epsilon = fluctuation(t, y, logit, eta, weights, settings)
        # Separation puts some propensities at 0 or 1; the effect on the treated can bear 0.
        certain = (
            np.where(weights > 0, logit if settings.on_treated else np.abs(logit), 0.0).max(1) > 15
        )
        separated = (fits["propensity"].status == jl.Status.DIVERGED) & certain | np.isnan(
            logit[:, 0]
        )

        def one(r: int) -> dict[str, float]:
            w = weights[r]
            with np.errstate(all="ignore"):
                parts = contributions(
                    t, y, logit[r], eta[:, r], np.nan_to_num(epsilon[r]), settings
                )
                means = {
                    name: np.sum(w * top) / np.sum(w * bottom)
                    for name, (top, bottom) in parts.items()
                }
            means["tmle"] += 0 * epsilon[r]
            means["stabilised_iptw"] = means["treated"] - means["stabilised_iptw_0"]
            strata = stratified(t, y, logit[r], w, settings)
            means |= {"stratification": strata.effect, "stratification_0": strata.values[0]}
            return {**means, **dict.fromkeys(_NEED_PROPENSITY * bool(separated[r]), np.nan)}

        rows = pd.DataFrame(side_by_side(one, range(len(weights))))
        found = {str(name): np.array(column) for name, column in rows.items()}
        if "regression" in beta:
            identified = ~np.isnan(fits["regression"].se["beta"][:, 0])
            found["regression"] = np.where(identified, beta["regression"][:, 0], np.nan)
            found["regression_0"] = (
                weights @ y - found["regression"] * (weights @ t)
            ) / weights.sum(1)
        return {**found, "epsilon": epsilon, "separated": separated}

    def errors(
        self, fits: Mapping[str, jl.Fit], found: Mapping[str, float]
    ) -> tuple[dict[str, np.ndarray], dict[str, float]]:
        """The stacked sandwich of each mean without treatment with its effect.

        Also the SEs of the effects that take both models as known.
        """
        cohort, settings, beta = self.cohort, self.settings, self.coefficients(fits)
        t, y = cohort.treated, cohort.outcome
        means = [[found[f"{name}_0"], found[name]] for name in SMOOTH]
        at = {"means": np.nan_to_num(means), "epsilon": np.nan_to_num(found["epsilon"])}
        # Without a usable propensity only G-computation remains, which does not depend on it.
        alpha = np.nan_to_num(beta["propensity"][0]) * (not found["separated"])
        rows = {
            "t": t,
            "y": y,
            "x": cohort._propensity[0],
            "q": cohort._regression[0],
            "switched": cohort._switched.swapaxes(0, 1),
        }
        equations = estimating_equations(settings, tuple(np.flatnonzero(cohort._switching)))
        covariance = jl.stacked_covariance(
            equations, {**at, "alpha": alpha, "beta": np.nan_to_num(beta["outcome"][0])}, rows
        )
        stacked = {name: covariance["means"][i, :, i] for i, name in enumerate(SMOOTH)}
        if "regression" in beta:
            x, coefficients = self.models["regression"][0], beta["regression"][0]
            scale = np.linalg.norm(x, axis=0)
            effect = np.linalg.pinv(x / scale)[0] / scale[0] * (y - x @ coefficients)  # HC0
            untreated = (y - found["regression"] * t - found["regression_0"]) / len(t)
            both = np.stack([untreated - t.mean() * effect, effect])
            stacked["regression"] = both @ both.T

        logit, eta = self.predictors(beta)
        with np.errstate(all="ignore"):
            parts = contributions(t, y, logit[0], eta[:, 0], at["epsilon"], settings)
            influence = {
                name: (top - found[name] * bottom) / bottom.mean()
                for name, (top, bottom) in parts.items()
            }
        plugin = {
            name: influence[name].std(ddof=1) / np.sqrt(len(t))
            for name in ("iptw", "aiptw", "tmle")
        }
        plugin["stabilised_iptw"] = np.linalg.norm(
            influence["treated"] - influence["stabilised_iptw_0"]
        ) / len(t)
        return stacked, plugin


def resampled(
    analysis: Analysis, first: Mapping[str, jl.Fit], replicates: int, seed: int
) -> tuple[pd.DataFrame, Any]:
    people, parts = len(analysis.cohort.treated), []
    counts = {name: pd.Series(0, list(fit.counts())) for name, fit in first.items()}
    with bar("Resamples", replicates) as advance:
        for indices in portions(replicates, 16 * people):
            weights = resampled_counts(np.ones(people), seed, indices)
            fits = analysis.fit(weights, first)
            parts.append(pd.DataFrame(analysis.estimates(fits, weights)))
            counts = {name: counts[name] + pd.Series(fit.counts()) for name, fit in fits.items()}
            advance(len(indices))
    draws = pd.concat(parts).filter([name + end for name in ESTIMATORS[1:] for end in ("", "_0")])
    return draws.where(np.isfinite(draws)), {
        name: tally.to_dict() for name, tally in counts.items()
    }
