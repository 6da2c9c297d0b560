"""Each estimator's mean outcome on either treatment, and for a binary one their ratios."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from jaxlik._display import critical_value, two_sided


class Means(NamedTuple):
    """Without and with treatment, and their covariance."""

    values: np.ndarray
    covariance: np.ndarray

    @staticmethod
    def apart(values: np.ndarray, variances: np.ndarray) -> "Means":
        return Means(values, np.diag(variances))

    @staticmethod
    def of_effect(untreated: float, effect: float, covariance: Any) -> "Means":
        """From the mean without treatment and the difference, with the covariance of those."""
        to_means = np.tri(2)
        return Means(to_means @ [untreated, effect], to_means @ covariance @ to_means.T)

    @property
    def effect(self) -> float:
        return float(self.values[1] - self.values[0])

    @property
    def se(self) -> float:
        return self.se_along(np.array([-1.0, 1.0]))

    def se_along(self, slopes: np.ndarray) -> float:
        return float(np.sqrt(np.maximum(slopes @ self.covariance @ slopes, 0)))


def _rows(means: Means, binary: bool, z: float) -> dict[str, tuple[float, ...]]:
    """By measure: estimate, SE, limits and p. A risk's limits come from its logit."""
    rows, signs, margins = dict[str, tuple[float, ...]](), np.array([-1, 1]), np.array([-z, z])
    errors = np.sqrt(np.maximum(np.diag(means.covariance), 0))
    for name, x, se in zip(("control", "treated"), means.values, errors, strict=True):
        limits = expit(logit(x) + margins * se / (x * (1 - x))) if binary else x + margins * se
        rows[name] = (x, se, *limits, np.nan)
    risks = np.where((means.values >= 0) & (means.values <= 1), means.values, np.nan)
    scales = {
        "risk_ratio": (np.log(risks), risks),
        "odds_ratio": (logit(risks), risks * (1 - risks)),
    }
    for name, (logs, spread) in scales.items() if binary else ():
        x, se = logs[1] - logs[0], means.se_along(signs / spread)
        rows[name] = (np.exp(x), np.exp(x) * se, *np.exp(x + margins * se), float(two_sided(x, se)))
    return rows


@np.errstate(all="ignore")
def table(means: Mapping[str, Means], binary: bool, level: float) -> pd.DataFrame:
    """By measure and estimator. Risks outside 0 to 1, as a linear model may give, have no ratio."""
    rows = {name: _rows(own, binary, critical_value(level)) for name, own in means.items()}
    by_measure = {(m, name): rows[name][m] for m in next(iter(rows.values())) for name in rows}
    index = pd.MultiIndex.from_tuples(by_measure, names=["measure", "estimator"])
    return pd.DataFrame(by_measure.values(), index, ["estimate", "se", "lower", "upper", "p"])
