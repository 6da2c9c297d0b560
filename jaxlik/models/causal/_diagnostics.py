"""Balance, overlap and the largest weights."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from jaxlik.models.causal._cohort import Cohort


def non_overlap(d: Any) -> Any:
    """Cohen's U₁: how much of two normal distributions, d SDs apart, they do not share."""
    return 2 - 1 / ndtr(np.abs(d) / 2)


def balance(cohort: Cohort, weights: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """Standardised differences, always over the SD before adjustment so that they compare."""
    columns: dict[str, np.ndarray] = {}
    for name, values in cohort._covariates.items():
        if values.dtype.kind == "f":
            columns[str(name)] = values.to_numpy()
        else:
            columns |= {
                f"{name}[{level}]": (values == level).to_numpy(float)
                for level in sorted(set(values))
            }
    terms, names = cohort._propensity
    listed = {x.tobytes() for x in columns.values()}
    for term, x in zip(names, terms.T, strict=True):
        if term not in ("Intercept", *columns) and x.tobytes() not in listed:
            columns[term] = x
    arms, rows = (1 - cohort.treated, cohort.treated), {}
    for name, x in columns.items():
        binary = np.all((x == 0) | (x == 1))
        sd = np.sqrt(np.mean([x[arm > 0].var(ddof=0 if binary else 1) for arm in arms]))
        means = {
            kind: [(w * arm) @ x / (w @ arm) for arm in arms]
            for kind, w in {"before": 1 + 0 * x, **weights}.items()
        }
        rows[name] = dict(zip(("mean_control", "mean_treated"), means["before"], strict=True))
        rows[name] |= {kind: (pair[1] - pair[0]) / sd for kind, pair in means.items()}
    columns_shown = ["mean_control", "mean_treated", "before", *weights]
    table = pd.DataFrame.from_dict(rows, "index", columns=columns_shown).rename_axis("covariate")
    return table.assign(non_overlap=non_overlap(table["before"].astype(float)))


def overlap(t: np.ndarray, logit: np.ndarray, weights: np.ndarray) -> pd.DataFrame:
    """Each arm's propensities, how many lie beyond the other's range, and its effective size."""
    rows = {}
    for name, arm in (("control", t == 0), ("treated", t == 1)):
        own, other, w = logit[arm], logit[~arm], weights[arm]
        rows[name] = {"people": len(own)}
        rows[name] |= dict(
            zip(("least", "median", "most"), expit(np.quantile(own, [0, 0.5, 1])), strict=True)
        )
        rows[name] |= {
            "beyond": int(np.sum((own < other.min()) | (own > other.max()))),
            "effective": w.sum() ** 2 / (w @ w),
        }
    return pd.DataFrame.from_dict(rows, "index").rename_axis("arm")


def largest_weights(cohort: Cohort, logit: np.ndarray, weights: np.ndarray) -> pd.DataFrame:
    t = cohort.treated
    share = weights / np.where(t > 0, weights @ t, weights @ (1 - t))
    columns = {"row": cohort.places, "treated": t.astype(int), "propensity": expit(logit)}
    return (
        pd.DataFrame({**columns, "weight": weights, "share_of_arm": share})
        .nlargest(5, "weight")
        .reset_index(drop=True)
    )
