"""Fitted counts against observed ones."""

import dataclasses
from typing import Any

import numpy as np
from scipy import special

from jaxlik._toolkit import plain


@dataclasses.dataclass(frozen=True)
class GoodnessOfFit:
    """The deviance (G²), Pearson's X², their degrees of freedom, and the deviance's p-value."""

    deviance: Any
    pearson: Any
    df: Any
    p: Any


def with_p_value(deviance: Any, pearson: Any, df: Any) -> GoodnessOfFit:
    p = np.where(np.asarray(df) > 0, special.chdtrc(np.maximum(df, 1), deviance), np.nan)
    return GoodnessOfFit(*map(plain, (deviance, pearson, df, p)))


def compare_counts(observed: Any, expected: Any, df: Any, axes: tuple[int, ...]) -> GoodnessOfFit:
    """Summed over `axes`. A cell with nothing observed or expected adds nothing."""
    with np.errstate(divide="ignore", invalid="ignore"):
        deviance = 2 * np.sum(special.kl_div(observed, np.maximum(expected, 0)), axis=axes)
        cells = np.where(observed == 0, expected, (observed - expected) ** 2 / expected)
    return with_p_value(deviance, np.sum(cells, axis=axes), df)
