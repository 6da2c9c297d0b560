"""How well one model's estimates do, and how two models' differ, with Monte Carlo SEs."""

import collections
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxlik._engine.model.status import STATUS_NAMES, Status
from jaxlik._study.plan import Chunk

MEASURES = ("median", "bias", "empirical_sd", "mean_se", "rmse", "coverage", "rejection_rate")
COLUMNS = (*MEASURES, *(f"{name}_mcse" for name in MEASURES), *STATUS_NAMES, "truth", "reference")
COLUMNS += ("replicates", "used", "with_interval", "mean_iterations")


class _Mean:
    """A running mean and its Monte Carlo SE, from sums about the first value seen."""

    def __init__(self) -> None:
        self.count, self.shift, self.sums = 0, 0.0, np.zeros(4)

    def add(self, values: np.ndarray) -> None:
        if not self.count and len(values):
            self.shift = float(values[0])
        offsets = values - self.shift
        squares = offsets * offsets
        self.count += len(values)
        self.sums += [x.sum() for x in (offsets, squares, squares * offsets, squares * squares)]

    @property
    def value(self) -> float:
        return self.shift + self.sums[0] / self.count if self.count else math.nan

    @property
    def sd(self) -> float:
        if self.count < 2:
            return math.nan
        return math.sqrt(max(self.sums[1] - self.sums[0] ** 2 / self.count, 0) / (self.count - 1))

    @property
    def mcse(self) -> float:
        return self.sd / math.sqrt(max(self.count, 1))

    @property
    def sd_mcse(self) -> float:
        """From the fourth moment, since estimates from small trials are far from normal."""
        if not self.sd > 0:
            return self.sd
        m1, m2, m3, m4 = self.sums / self.count
        fourth = m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4
        return math.sqrt(max(fourth - (m2 - m1**2) ** 2, 0) / self.count) / (2 * self.sd)


def _median(values: np.ndarray) -> tuple[float, float]:
    """With an SE from the spread of the order statistics around it. Reorders `values`."""
    if not len(values):
        return math.nan, math.nan
    half = min(0.5, 1.96 / (2 * math.sqrt(len(values))))
    low, median, high = np.quantile(values, [0.5 - half, 0.5, 0.5 + half], overwrite_input=True)
    return median, (high - low) / (2 * 1.96) if len(values) > 1 else math.nan


class Scores(NamedTuple):
    """What each replicate of a chunk adds to the measures, and the ones to which it adds."""

    part: Chunk
    error: np.ndarray
    covers: np.ndarray
    rejects: np.ndarray
    used: np.ndarray
    has_se: np.ndarray
    has_limits: np.ndarray

    @staticmethod
    def of(part: Chunk, truth: float, null: float) -> "Scores":
        """`part` has its limits."""
        lower, upper, has_se = part["lower"], part["upper"], ~np.isnan(part["se"])
        used = ((part["status"] <= Status.BOUNDARY) | has_se) & np.isfinite(part["estimate"])
        covers, rejects = (lower <= truth) & (truth <= upper), (null < lower) | (upper < null)
        has_limits = ~np.isnan(lower) & ~np.isnan(upper)
        return Scores(part, part["estimate"] - truth, covers, rejects, used, has_se, has_limits)


def _with_errors(measures: dict[str, tuple[float, float]]) -> dict[str, float]:
    values = {name: value for name, (value, _) in measures.items()}
    return values | {f"{name}_mcse": mcse for name, (_, mcse) in measures.items()}


def summarised(chunks: Iterable[Scores], replicates: int) -> dict[str, Any]:
    means = error, square, se, coverage, rejection, iterations = [_Mean() for _ in range(6)]
    kept, statuses = np.empty(replicates), np.zeros(len(Status), int)
    for x in chunks:
        errors = x.error[x.used]
        kept[error.count : error.count + len(errors)] = x.part["estimate"][x.used]
        columns = [errors, errors**2, x.part["se"][x.has_se], x.covers[x.has_limits]]
        for mean, values in zip(
            means, [*columns, x.rejects[x.has_limits], x.part["iterations"]], strict=True
        ):
            mean.add(values.astype(float, copy=False))
        statuses += np.bincount(x.part["status"], minlength=len(Status))
    rmse = math.sqrt(square.value)
    measures = {
        "median": _median(kept[: error.count]),
        "bias": (error.value, error.mcse),
        "empirical_sd": (error.sd, error.sd_mcse),
        "mean_se": (se.value, se.mcse),
        "rmse": (rmse, square.mcse / (2 * rmse) if rmse else 0.0),
        "coverage": (coverage.value, coverage.mcse),
        "rejection_rate": (rejection.value, rejection.mcse),
    }
    counts = {"replicates": replicates, "used": error.count, "with_interval": coverage.count}
    last = {
        "mean_iterations": iterations.value,
        **dict(zip(STATUS_NAMES, statuses.tolist(), strict=True)),
    }
    return counts | _with_errors(measures) | last


def paired(chunks: Callable[[], Iterator[tuple[Scores, Scores]]]) -> dict[str, Any]:
    """The first model's measures minus the second's, over the replicates that count for both.

    An SD and an RMSE are not means, so a second pass takes each replicate's influence on them.
    """
    errors, gaps = (_Mean(), _Mean()), collections.defaultdict[str, _Mean](_Mean)
    for a, b in chunks():
        used, limits = a.used & b.used, a.has_limits & b.has_limits
        for mean, x in zip(errors, (a, b), strict=True):
            mean.add(x.error[used])
        gaps["bias"].add((a.error - b.error)[used])
        gaps["mean_se"].add((a.part["se"] - b.part["se"])[a.has_se & b.has_se])
        gaps["coverage"].add((a.covers * 1.0 - b.covers)[limits])
        gaps["rejection_rate"].add((a.rejects * 1.0 - b.rejects)[limits])
    count = errors[0].count
    spreads = {
        "empirical_sd": [(x.value, x.sd) for x in errors],
        "rmse": [
            (0.0, math.hypot(x.value, x.sd * math.sqrt(1 - 1 / max(count, 1)))) for x in errors
        ],
    }
    for pair in chunks():
        used = pair[0].used & pair[1].used
        for name, own in spreads.items():
            a_part, b_part = (
                (x.error[used] - centre) ** 2 / (2 * size or 1.0)
                for x, (centre, size) in zip(pair, own, strict=True)
            )
            gaps[name].add(a_part - b_part)
    values = {name: own[0][1] - own[1][1] for name, own in spreads.items()}
    measures = {
        name: (values.get(name, gaps[name].value), gaps[name].mcse) for name in MEASURES[1:]
    }
    return {"used": count, "with_interval": gaps["coverage"].count, **_with_errors(measures)}
