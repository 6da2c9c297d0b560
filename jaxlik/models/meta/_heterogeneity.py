"""How much the studies' rate ratios differ, and what that implies for a new study."""

import dataclasses

import numpy as np
from scipy import special

import jaxlik as jl
from jaxlik._display import critical_value
from jaxlik.models.meta._studies import Studies


@dataclasses.dataclass(frozen=True)
class Heterogeneity:
    """Cochran's `q` and the conditional `deviance` both test a common ratio, on `df` degrees.

    `i2` is the share of variance between studies in the fitted model, and `i2_q` the share that
    `q` implies. `lower` and `upper` predict a new study's log rate ratio.
    """

    q: float
    df: int
    p: float
    deviance: float
    p_deviance: float
    i2: float
    lower: float
    upper: float

    @property
    def i2_q(self) -> float:
        return 1 - self.df / max(self.q, self.df) if self.df else np.nan


def studies_of(fit: jl.Fit) -> Studies:
    if not isinstance(fit, jl.Fit) or not isinstance(fit.data, Studies) or np.ndim(fit.status):
        raise TypeError("this needs the fit of one meta-analysis")
    return fit.data


def _treated_share(data: Studies, log_ratio: float) -> np.ndarray:
    return special.expit(log_ratio + np.log(data.exposure[:, 1] / data.exposure[:, 0]))


def weights(fit: jl.Fit) -> np.ndarray:
    """Each study's share of the information at the estimate. One with no events has none."""
    data = studies_of(fit)
    share = _treated_share(data, fit.estimate["log_rate_ratio"])
    within = data.events.sum(1) * share * (1 - share)
    total = within / (1 + within * fit.estimate["sd"] ** 2)
    return total / total.sum() if fit.usable and total.any() else np.nan * total


def _deviance(data: Studies) -> float:
    """Of each study's split of its events, under one ratio for all."""
    from scipy import optimize

    totals = data.events.sum(1)
    if not data.events.sum(0).all():
        return np.nan

    def score(log_ratio: float) -> float:
        return data.events[:, 1].sum() - totals @ _treated_share(data, log_ratio)

    share = _treated_share(data, optimize.brentq(score, -700, 700, xtol=1e-12))
    expected = totals[:, None] * np.column_stack([1 - share, share])
    return float(2 * special.kl_div(data.events, expected).sum())


def heterogeneity(fit: jl.Fit, *, level: float = 0.95) -> Heterogeneity:
    """Tests of a common ratio, I² and a prediction interval, from the studies that have events.

    As in metafor, Q and I² add ½ to both arms of a study in which one has no event, and I² is the
    fitted `sd`² over its sum with a typical variance within a study. The prediction interval is
    Higgins, Thompson and Spiegelhalter's (2009), from t on two degrees fewer than the studies.
    """
    critical_value(level)
    data = studies_of(fit)
    informative = data.events.any(axis=1)
    events, count = data.events[informative], int(informative.sum())
    if count < 2:
        return Heterogeneity(np.nan, 0, *[np.nan] * 6)
    events = events + 0.5 * ~events.all(axis=1, keepdims=True)
    ratios = np.diff(np.log(events / data.exposure[informative]))[:, 0]
    w, df = 1 / np.sum(1 / events, axis=1), count - 1
    q, deviance = float(w @ (ratios - np.average(ratios, weights=w)) ** 2), _deviance(data)
    between = fit.estimate["sd"] ** 2 if fit.usable else np.nan
    typical = df * w.sum() / (w.sum() ** 2 - w @ w)
    t = special.stdtrit(count - 2, (1 + level) / 2) if count > 2 else np.nan
    centre, reach = (
        fit.estimate["log_rate_ratio"],
        t * np.sqrt(between + fit.se["log_rate_ratio"] ** 2),
    )
    rest = (
        special.chdtrc(df, q),
        deviance,
        special.chdtrc(df, deviance),
        between / (between + typical),
    )
    return Heterogeneity(q, df, *map(float, (*rest, centre - reach, centre + reach)))
