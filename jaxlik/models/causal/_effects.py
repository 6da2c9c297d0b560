"""Fit both models, run every estimator, and give each its standard error."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxlik as jl
from jaxlik._checks import one_of, positive, whole_number
from jaxlik._display import Displayed, critical_value, tally, wald_frame
from jaxlik._io.formulas import full_rank
from jaxlik._progress import bar
from jaxlik._resampling import portions, resampled_counts
from jaxlik._text import listed
from jaxlik._threads import side_by_side
from jaxlik._toolkit import end_point
from jaxlik.models.causal import _diagnostics, _matching
from jaxlik.models.causal._cohort import Cohort, regression
from jaxlik.models.causal._estimators import (
    Settings,
    arm_weights,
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


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Effects(Displayed):
    """`estimates` has a row per estimator. One that cannot be had is NaN, and `notes` says why.

    `fits` holds the models' fits, and `refits` the status counts of their bootstrap refits.
    `propensity` and `treated` are by person. `unmatched` counts those in no caliper pair.
    """

    estimand: str
    estimates: pd.DataFrame
    balance: pd.DataFrame
    overlap: pd.DataFrame
    largest_weights: pd.DataFrame
    propensity: np.ndarray
    treated: np.ndarray
    unmatched: int
    fits: Mapping[str, jl.Fit]
    refits: Mapping[str, Mapping[str, int]]
    notes: tuple[str, ...]

    def _parts(self) -> tuple[str, pd.DataFrame, str]:
        whom = "on the treated" if self.estimand == "att" else "in the whole cohort"
        return f"Average treatment effect {whom}", self.estimates, " ".join(self.notes)


class _Analysis:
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
            means["stabilised_iptw"] = means["treated"] - means["untreated"]
            means["stratification"], means["stratification_se"] = stratified(
                t, y, logit[r], w, settings
            )
            return {**means, **dict.fromkeys(_NEED_PROPENSITY * bool(separated[r]), np.nan)}

        rows = pd.DataFrame(side_by_side(one, range(len(weights))))
        found = {str(name): np.array(column) for name, column in rows.items()}
        if "regression" in beta:
            identified = ~np.isnan(fits["regression"].se["beta"][:, 0])
            found["regression"] = np.where(identified, beta["regression"][:, 0], np.nan)
        return {**found, "epsilon": epsilon, "separated": separated}

    def errors(
        self, fits: Mapping[str, jl.Fit], found: Mapping[str, float]
    ) -> tuple[dict[str, float], dict[str, float]]:
        """SEs from the stacked sandwich, and those that take both models as known."""
        cohort, settings, beta = self.cohort, self.settings, self.coefficients(fits)
        t, y = cohort.treated, cohort.outcome
        smooth = ("iptw", "stabilised_iptw", "g_computation", "aiptw", "tmle")
        at = {name: np.nan_to_num(found[name]) for name in (*smooth, "untreated", "epsilon")}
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
        stacked = {name: float(np.sqrt(covariance[name])) for name in smooth}
        if "regression" in beta:
            x, labels, scaled, _ = self.models["regression"]
            robust = jl.fit_many(
                regression(labels, False),
                jl.Shared({"x": x, "y": scaled}),
                weights=np.ones((1, len(t))),
                covariance="sandwich",
            )
            stacked["regression"] = robust.se["beta"][0, 0] * self.unit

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
            influence["treated"] - influence["untreated"]
        ) / len(t)
        return stacked, plugin


def _bootstrap(
    analysis: _Analysis, first: Mapping[str, jl.Fit], replicates: int, seed: int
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
    draws = pd.concat(parts).filter(ESTIMATORS[1:])
    return draws.where(np.isfinite(draws)), {
        name: tally.to_dict() for name, tally in counts.items()
    }


def _notes(
    fits: Mapping[str, jl.Fit], found: Mapping[str, float], overlap: pd.DataFrame, on_treated: bool
) -> list[str]:
    notes = []
    for name, fit in fits.items():
        terms = listed([label[5:-1] for label in fit.labels if np.isnan(fit.se[label])])
        if fit.status == jl.Status.DIVERGED:
            notes.append(f"Separation in the {name} model, by {terms}.")
        elif not fit.usable:
            notes.append(f"The {name} model is {fit.status.name}: {fit.message}")
    if found["separated"]:
        notes.append(
            "Some people have no chance of one treatment, so the estimators that use the "
            "propensity are not given."
        )
        return notes
    for arm, row in overlap.iloc[int(on_treated) :].iterrows():
        if row["beyond"] > max(0.05 * row["people"], 5):
            notes.append(
                f"Lack of overlap: {row['beyond']:.0f} of {row['people']:.0f} {arm} people have "
                "propensities beyond the other arm's range."
            )
    for arm, row in overlap.iterrows():
        if row["effective"] < 0.1 * min(row["people"], overlap["people"].min()):
            notes.append(
                f"Lack of overlap: a few large weights leave the {arm} arm an effective size of "
                f"{row['effective']:.0f}."
            )
    if np.isnan(found["stratification"]):
        notes.append("A stratum has fewer than two people of one arm: use fewer strata.")
    if np.isnan(found["epsilon"]):
        notes.append("TMLE's update has no finite solution.")
    return notes


def estimate(
    cohort: Cohort,
    *,
    estimand: str = "ate",
    family: str | None = None,
    strata: int = 5,
    matches: int = 1,
    caliper: float | None = None,
    update: str | None = None,
    bootstrap: int = 0,
    seed: int = 1,
    level: float = 0.95,
) -> Effects:
    """Every estimator side by side, with balance and overlap. Warns of whatever is in its `notes`.

    Args:
        estimand: `"ate"`, or `"att"` for the effect on the treated (which `regression` lacks).
        family: the outcome model: `"logistic"` (the default for a 0/1 outcome) or `"linear"`.
        matches: how many nearest people to match with replacement.
        caliper: match one to one without replacement, within this many SDs of the logit.
        update: TMLE's: `"logistic"` or `"linear"`; by default as the outcome model.
        bootstrap: take SEs from this many resamples in place of the stacked sandwich.

    `se` accounts for both fitted models, except for matching and, without a bootstrap,
    stratification. `se_plugin` takes the models as known.
    """
    if not isinstance(cohort, Cohort):
        raise TypeError(f"cohort must come from causal.read: got {type(cohort).__name__}")
    critical_value(level)
    t, y = cohort.treated, cohort.outcome
    family = one_of(
        family or ("logistic" if np.isin(y, (0, 1)).all() else "linear"),
        "family",
        ("logistic", "linear"),
    )
    update = one_of(
        update or family, "update", ("logistic", "linear") if family == "logistic" else ("linear",)
    )
    if family == "logistic" and not np.all((y >= 0) & (y <= 1)):
        raise ValueError("a logistic outcome model needs an outcome between 0 and 1")
    if whole_number(matches, "matches") > 1 and caliper is not None:
        raise ValueError("caliper matching is one to one, so matches must be 1")
    on_treated = one_of(estimand, "estimand", ("ate", "att")) == "att"
    settings = Settings(
        on_treated,
        family == "logistic",
        update == "logistic",
        min(whole_number(strata, "strata"), len(t)),
    )
    replicates, seed = (
        bootstrap and whole_number(bootstrap, "bootstrap", 2),
        whole_number(seed, "seed", 0),
    )

    analysis, ones = _Analysis(cohort, settings), np.ones((1, len(t)))
    first = analysis.fit(ones)
    found = {name: values[0] for name, values in analysis.estimates(first, ones).items()}
    logit = np.nan_to_num(analysis.predictors(analysis.coefficients(first))[0][0])
    if caliper is None:
        matched = _matching.with_replacement(logit, t, y, int(matches), on_treated)
    else:
        matched = _matching.within_caliper(logit, t, y, positive(caliper, "caliper"), on_treated)
    found["matching"] = np.nan if found["separated"] else matched.estimate
    se, plugin = analysis.errors(first, found)
    formulas = {"matching": matched.se, "stratification": found["stratification_se"]}
    se, plugin, refits = se | formulas, plugin | formulas, dict[str, Any]()

    weights = np.where(t > 0, *arm_weights(logit, on_treated)[::-1])
    fits, overlap = (
        {name: fit[0] for name, fit in first.items()},
        _diagnostics.overlap(t, logit, weights),
    )
    notes, extra = _notes(fits, found, overlap, on_treated), {}
    unmatched = 0 if caliper is None else int(np.sum((matched.weights == 0) & (t >= on_treated)))
    if unmatched:
        notes.append(
            f"{unmatched} people have no partner within the caliper; matching describes the rest."
        )
    names = [name for name in ESTIMATORS if name in found]
    if replicates:
        draws, refits = _bootstrap(analysis, first, replicates, seed)
        se, extra = se | draws.std().to_dict(), {"bootstrap_used": draws.count().reindex(names)}
        notes += [
            f"Bootstrap refits of the {name} model: {tally(c)}."
            for name, c in refits.items()
            if c["converged"] < replicates
        ]
        if short := [
            name for name in draws if draws[name].count() < replicates and np.isfinite(found[name])
        ]:
            notes.append(f"Some resamples gave no value for {listed(short)}; see bootstrap_used.")
    values = np.array([found[name] for name in names])
    table = wald_frame(values, [se[name] for name in names] + 0 * values, names, level)
    table = table.assign(
        se_plugin=pd.Series(plugin).reindex(names) + 0 * values, **extra
    ).rename_axis("estimator")
    for note in notes:
        warnings.warn(note, jl.FitWarning, stacklevel=2)
    with np.errstate(invalid="ignore", divide="ignore"):
        balance = _diagnostics.balance(cohort, {"weighted": weights, "matched": matched.weights})
    largest = _diagnostics.largest_weights(cohort, logit, weights)
    return Effects(
        estimand,
        table,
        balance,
        overlap,
        largest,
        expit(logit),
        t,
        unmatched,
        fits,
        refits,
        tuple(notes),
    )
