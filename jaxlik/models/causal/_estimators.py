"""The weighting, stratification and outcome-model estimators, under frequency weights.

Arrays have a last axis of people and a first of bootstrap replicates.
"""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.nn import sigmoid
from scipy.special import expit

import jaxlik as jl
from jaxlik.models.causal._arms import Means
from jaxlik.models.causal._cohort import regression

SMOOTH = ("iptw", "stabilised_iptw", "g_computation", "aiptw", "tmle")


class Settings(NamedTuple):
    on_treated: bool
    logistic: bool
    logistic_update: bool
    strata: int


def arm_weights(logit: Any, on_treated: bool, xp: Any = np) -> tuple[Any, Any]:
    """What an untreated and a treated person weigh. H is minus the first, or the second."""
    if on_treated:
        return xp.exp(logit), xp.ones_like(logit)
    return 1 + xp.exp(logit), 1 + xp.exp(-logit)


def contributions(
    t: Any, y: Any, logit: Any, eta: Any, epsilon: Any, settings: Settings, xp: Any = np
) -> dict[str, Any]:
    """For each mean that an estimator needs, every person's numerator and denominator.

    `eta` holds the outcome model's linear predictors without and with treatment. A name that ends
    in `_0` is that estimator's mean without treatment.
    """
    inverse = (expit if xp is np else sigmoid) if settings.logistic else (lambda x: x)
    w0, w1 = arm_weights(logit, settings.on_treated, xp)
    h, target = xp.where(t > 0, w1, -w0), t if settings.on_treated else xp.ones_like(t)
    q = inverse(eta[0]), inverse(eta[1])
    if settings.logistic_update:
        updated = inverse(eta[0] - epsilon * w0), inverse(eta[1] + epsilon * w1)
    else:
        updated = q[0] - epsilon * w0, q[1] + epsilon * w1

    def augmented(pair: Any) -> Any:
        return h * (y - xp.where(t > 0, pair[1], pair[0])) + target * (pair[1] - pair[0])

    def untreated(fitted: Any) -> Any:
        return (1 - t) * w0 * (y - fitted) + target * fitted

    return {
        "iptw_0": ((1 - t) * w0 * y, target),
        "g_computation_0": (target * q[0], target),
        "aiptw_0": (untreated(q[0]), target),
        "tmle_0": (untreated(updated[0]), target),
        "iptw": (h * y, target),
        "treated": (h * t * y, h * t),
        "stabilised_iptw_0": (h * (1 - t) * y, h * (1 - t)),
        "g_computation": (target * (q[1] - q[0]), target),
        "aiptw": (augmented(q), target),
        # The update makes the weighted residuals sum to 0, so adding them changes no estimate.
        "tmle": (augmented(updated), target),
        "residual": (h * (y - xp.where(t > 0, updated[1], updated[0])), target),
    }


def fluctuation(
    t: Any, y: Any, logit: Any, eta: Any, weights: np.ndarray, settings: Settings
) -> np.ndarray:
    """TMLE's ε for each replicate; NaN where its regression has no finite maximum."""
    w0, w1 = arm_weights(logit, settings.on_treated)
    h, fitted = (
        np.where(weights > 0, np.where(t > 0, w1, -w0), 0.0),
        np.where(t > 0, eta[1], eta[0]),
    )
    if not settings.logistic_update:
        residual = y - (expit(fitted) if settings.logistic else fitted)
        return np.sum(weights * h * residual, -1) / np.sum(weights * h**2, -1)
    data = {"x": h[..., None], "offset": fitted, "y": jl.Shared(y)}
    fits = jl.fit_many(regression(("epsilon",), True), data, weights=weights)
    return np.where(fits.usable, fits.estimate["beta"][:, 0], np.nan)


def stratified(
    t: np.ndarray, y: np.ndarray, logit: np.ndarray, weights: np.ndarray, settings: Settings
) -> Means:
    """For one replicate; NaN if a stratum has under two of an arm."""
    sample = np.sort(np.repeat(logit, weights.astype(int)))
    # A quantile lies between two order statistics, so the lower one makes the same groups.
    places = (len(sample) - 1) * np.arange(1, settings.strata) // settings.strata
    cell = 2 * np.searchsorted(sample[places], logit) + t.astype(int)
    centred = y - y[0]
    sums = (np.bincount(cell, weights * centred**k, 2 * settings.strata) for k in range(3))
    n, total, squares = (x.reshape(-1, 2) for x in sums)
    n, total, squares = (x[n.any(axis=1)] for x in (n, total, squares))
    if n.min() < 2:
        return Means.apart(np.full(2, np.nan), np.full(2, np.nan))
    share = n[:, 1] / n[:, 1].sum() if settings.on_treated else n.sum(1) / n.sum()
    variances = np.maximum(squares - total**2 / n, 0) / (n - 1) / n
    return Means.apart(y[0] + share @ (total / n), share**2 @ variances)


@functools.cache
def estimating_equations(settings: Settings, columns: tuple[int, ...]) -> Any:
    """Both models' scores, TMLE's, and one for each mean, for `jaxlik.stacked_covariance`.

    `means` has a row for each of `SMOOTH`: its mean without treatment, and its effect. `columns`
    are those of the outcome model that depend on the treatment.
    """
    switching = np.array(columns, int)
    inverse = sigmoid if settings.logistic else (lambda x: x)

    def equations(p: Mapping[str, Any], row: Mapping[str, Any]) -> dict[str, Any]:
        t, y, logit, fitted = row["t"], row["y"], row["x"] @ p["alpha"], row["q"] @ p["beta"]
        eta = fitted + (row["switched"] - row["q"][switching]) @ p["beta"][switching]
        parts = contributions(t, y, logit, eta, p["epsilon"], settings, jnp)
        found = {"alpha": row["x"] * (t - sigmoid(logit)), "beta": row["q"] * (y - inverse(fitted))}
        found["epsilon"] = parts.pop("residual")[0]
        parts["stabilised_iptw"], rows = parts.pop("treated"), []
        for name, (untreated, effect) in zip(SMOOTH, p["means"], strict=True):
            own = untreated + effect if name == "stabilised_iptw" else effect
            pairs = ((parts[f"{name}_0"], untreated), (parts[name], own))
            rows.append([top - mean * bottom for (top, bottom), mean in pairs])
        found["means"] = jnp.array(rows)
        return found

    return equations
