"""The closed-form ratios that the models are compared with."""

import dataclasses
import warnings
from typing import Any

import numpy as np

import jaxlik as jl
from jaxlik._checks import one_of
from jaxlik._toolkit import plain
from jaxlik.models.fecundability._counts import CycleCounts
from jaxlik.models.fecundability._hazard import design_of


@dataclasses.dataclass(frozen=True)
class Ratio:
    """A success ratio and the SE of its logarithm, which is NaN when an arm has no successes."""

    log_theta: Any
    se: Any

    @property
    def theta(self) -> Any:
        return np.exp(self.log_theta)


def _by_cycle(data: CycleCounts, odd_cycles: bool) -> list[np.ndarray]:
    """Successes and numbers at risk on the experimental treatment, then on control."""
    design = design_of(data)
    if not design.two_arms:
        raise ValueError("a ratio needs two treatments")
    return [
        np.sum(counts * cells, axis=-2)[..., :: 2 if odd_cycles else 1]
        for cells in (design.experimental, ~design.experimental)
        for counts in (data.successes, data.at_risk)
    ]


def _ratio(log_theta: np.ndarray, variance: np.ndarray) -> Ratio:
    se = np.where(np.isfinite(log_theta + variance) & (variance > 0), np.sqrt(variance), np.nan)
    if not se.ndim and np.isnan(se):
        text = (
            "The ratio has no standard error: an arm has no successes to compare, or no failures."
        )
        warnings.warn(text, jl.FitWarning, stacklevel=3)
    return Ratio(plain(log_theta), plain(se))


def pooled(data: CycleCounts, *, odd_cycles: bool = False) -> Ratio:
    """The ratio of the rates pooled over cycles, which heterogeneity biases."""
    s1, n1, s0, n0 = (counts.sum(axis=-1) for counts in _by_cycle(data, odd_cycles))
    with np.errstate(divide="ignore", invalid="ignore"):
        return _ratio(np.log(s1 * n0 / (s0 * n1)), 1 / s1 - 1 / n1 + 1 / s0 - 1 / n0)


def mantel_haenszel(
    data: CycleCounts, *, odd_cycles: bool = False, se: str = "greenland-robins"
) -> Ratio:
    """The Mantel-Haenszel ratio over cycles. `se` is `"greenland-robins"` or `"test-based"`."""
    one_of(se, "se", ("greenland-robins", "test-based"))
    s1, n1, s0, n0 = _by_cycle(data, odd_cycles)
    s, n = s1 + s0, np.where(n1 * n0 > 0, n1 + n0, np.inf)
    with np.errstate(divide="ignore", invalid="ignore"):
        top, bottom = np.sum(s1 * n0 / n, axis=-1), np.sum(s0 * n1 / n, axis=-1)
        log_theta = np.log(top / bottom)
        if se == "greenland-robins":
            return _ratio(log_theta, np.sum(n1 * n0 * s / n**2 - s1 * s0 / n, -1) / (top * bottom))
        null = np.sum(np.where(n > 1, n1 * n0 * s * (1 - s / n) / (n * (n - 1)), 0.0), axis=-1)
        # At a ratio of exactly 1, log θ over the score tends to 1/top.
        slope = np.where(top == bottom, 1 / top, log_theta / (top - bottom))
        return _ratio(log_theta, slope**2 * null)
