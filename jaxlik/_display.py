"""Results as data frames, terminal text and notebook HTML. Labels stay text in each."""

import html
import math
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from jaxlik._text import printable
from jaxlik._voice import arg

_NORMAL = 1e15  # degrees of freedom


def critical_value(level: float) -> float:
    """The normal quantile of a two-sided interval."""
    if not 0 < level < 1:
        raise ValueError(f"{arg('level')} must be between 0 and 1, such as 0.95: got {level}")
    return NormalDist().inv_cdf((1 + level) / 2)


def t_value(level: float, df: Any) -> Any:
    """The same for the t distribution, whose `df` may be infinite. None is for the normal."""
    normal = critical_value(level)
    if df is None:
        return normal
    from scipy import special

    return np.where(df > _NORMAL, normal, special.stdtrit(df, (1 + level) / 2))[()]


def two_sided(estimate: Any, se: Any, df: Any = None) -> np.ndarray:
    """The Wald p-value against 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = np.abs(np.divide(estimate, se))
        if df is None:
            return np.vectorize(math.erfc, [float])(statistic / math.sqrt(2))
    from scipy import special

    return 2 * special.stdtr(df, -statistic)


def wald_frame(
    estimate: Any,
    se: Any,
    labels: Any,
    level: float = 0.95,
    ends: Any = (-np.inf, np.inf),
    df: Any = None,
) -> pd.DataFrame:
    """Estimates with their Wald intervals, one row per label, cut at the `ends` of their range."""
    estimate, se = np.asarray(estimate, float), np.asarray(se, float)
    margin = t_value(level, df) * se
    columns = {
        "estimate": estimate,
        "se": se,
        **({} if df is None else {"df": df}),
        "lower": np.maximum(estimate - margin, np.where(estimate >= ends[0], ends[0], -np.inf)),
        "upper": np.minimum(estimate + margin, np.where(estimate <= ends[1], ends[1], np.inf)),
    }
    return pd.DataFrame(columns, index=pd.Index(labels, name="name"))


def decimals(se: float) -> int:
    """The decimal places that show three digits of an SE."""
    return max(2 - math.floor(math.log10(float(f"{se:.3g}"))), 0)


def power_text(power: float) -> str:
    """Rounded down, so that it promises no more than there is."""
    return f"{math.floor(power * 1000 + 1e-6) / 10:g}%"


def frame_text(frame: pd.DataFrame, *, index: bool = True, rows: int | None = 60) -> str:
    """A table as aligned plain text."""
    safe = frame.map(lambda v: printable(v) if isinstance(v, str) else v)
    safe = safe.rename(index=printable, columns=printable)
    return safe.to_string(
        float_format="{:.6g}".format, index=index, index_names=False, max_rows=rows
    )


def as_text(title: str, frame: pd.DataFrame, note: str = "") -> str:
    return "\n".join(filter(None, [printable(title), frame_text(frame), printable(note)]))


def as_html(title: str, frame: pd.DataFrame, note: str = "") -> str:
    table = frame.to_html(float_format="{:.6g}".format, escape=True, max_rows=60)
    return f"<div><p><b>{html.escape(title)}</b></p>{table}<p>{html.escape(note)}</p></div>"


class Displayed:
    """Gives a result that has a title, a table and a note its terminal and notebook forms."""

    def _parts(self) -> tuple[str, pd.DataFrame, str]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return as_text(*self._parts())

    def _repr_html_(self) -> str:
        return as_html(*self._parts())


def tally(counts: dict[str, int]) -> str:
    return ", ".join(f"{count:,} {name}" for name, count in counts.items() if count)
