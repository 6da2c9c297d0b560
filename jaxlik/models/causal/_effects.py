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
from jaxlik._display import Displayed, critical_value, tally, two_sided, wald_frame
from jaxlik._text import listed
from jaxlik._voice import arg, say
from jaxlik.models.causal import _arms, _diagnostics, _matching
from jaxlik.models.causal._analysis import ESTIMATORS, Analysis, resampled
from jaxlik.models.causal._arms import Means
from jaxlik.models.causal._cohort import Cohort
from jaxlik.models.causal._estimators import Settings, arm_weights, stratified

MOST_MATCHES, MOST_RESAMPLES = 10_000, 10_000_000

_PRIMARY = {
    "aiptw": "which is consistent if either the propensity model or the outcome model is right",
    "g_computation": "which needs the outcome model to be right, as the propensity fails here",
}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Effects(Displayed):
    """`estimates` has a row per estimator. One that cannot be had is NaN, and `notes` says why.

    `arms` has, by measure and estimator, the mean outcome under `control` and if `treated`, and for
    a binary outcome the `risk_ratio` and `odds_ratio`. `fits` holds the models' fits, and `refits`
    the status counts of their bootstrap refits. `propensity` and `treated` are by person.
    `unmatched` counts those in no caliper pair.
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
    arms: pd.DataFrame
    _labels: tuple[str, ...]

    def _primary(self) -> tuple[str | None, str]:
        """The estimator to report, and why. The choice never depends on what they find."""
        given = (x for x in _PRIMARY if np.isfinite(self.estimates.loc[x, "estimate"]))
        name = next(given, None)
        return name, _PRIMARY.get(name or "", "")

    def _parts(self) -> tuple[str, pd.DataFrame, str]:
        whom = "on the treated" if self.estimand == "att" else "in the whole cohort"
        title = f"Average treatment effect {whom}: {self._labels[1]!r} minus {self._labels[0]!r}"
        name, why = self._primary()
        primary = [f"The primary estimator is {name}, {why}."] * bool(name)
        return title, self.estimates, " ".join([*primary, *self.notes])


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
        notes.append(f"A stratum has fewer than two people of one arm: use fewer {arg('strata')}.")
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
    if whole_number(matches, "matches", 1, MOST_MATCHES) > 1 and caliper is not None:
        raise ValueError(f"caliper matching is one to one, so {arg('matches')} must be 1")
    on_treated = one_of(estimand, "estimand", ("ate", "att")) == "att"
    settings = Settings(
        on_treated,
        family == "logistic",
        update == "logistic",
        min(whole_number(strata, "strata"), len(t)),
    )
    say(f"The propensity model is logistic, and the outcome model is {family}.")
    replicates, seed = (
        bootstrap and whole_number(bootstrap, "bootstrap", 2, MOST_RESAMPLES),
        whole_number(seed, "seed", 0),
    )

    analysis, ones = Analysis(cohort, settings), np.ones((1, len(t)))
    first = analysis.fit(ones)
    found = {name: values[0] for name, values in analysis.estimates(first, ones).items()}
    logit = np.nan_to_num(analysis.predictors(analysis.coefficients(first))[0][0])
    if caliper is None:
        matched = _matching.with_replacement(logit, t, y, int(matches), on_treated)
    else:
        matched = _matching.within_caliper(logit, t, y, positive(caliper, "caliper"), on_treated)
    found["matching"] = np.nan if found["separated"] else matched.means.effect
    found["matching_0"] = matched.means.values[0]
    covariances, plugin = analysis.errors(first, found)
    known = {
        "matching": matched.means,
        "stratification": stratified(t, y, logit, ones[0], settings),
    }
    plugin, refits = plugin | {name: x.se for name, x in known.items()}, dict[str, Any]()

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
        draws, refits = resampled(analysis, first, replicates, seed)
        extra = {"bootstrap_used": draws.count().reindex(names)}
        covariances = {x: draws[[f"{x}_0", x]].dropna().cov().to_numpy() for x in names[1:]}
        notes += [
            f"Bootstrap refits of the {name} model: {tally(c)}."
            for name, c in refits.items()
            if c["converged"] < replicates
        ]
        if short := [
            name
            for name in names[1:]
            if draws[name].count() < replicates and np.isfinite(found[name])
        ]:
            notes.append(f"Some resamples gave no value for {listed(short)}; see bootstrap_used.")
    values, binary = np.array([found[name] for name in names]), bool(np.isin(y, (0, 1)).all())
    means = known | {
        x: Means.of_effect(found[f"{x}_0"], found[x], c) for x, c in covariances.items()
    }
    means = {x: Means(*(part + 0 * found[x] for part in means[x])) for x in names}
    se = [means[name].se for name in names]
    table = wald_frame(values, se, names, level, (-1, 1) if binary else (-np.inf, np.inf))
    table = table.assign(
        se_plugin=pd.Series(plugin).reindex(names) + 0 * values, **extra, p=two_sided(values, se)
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
        _arms.table(means, binary, level),
        cohort._arms,
    )
