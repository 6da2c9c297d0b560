"""A study's per-replicate results and their summary, in memory that does not grow with them."""

import math
import tempfile
import threading
import weakref
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxlik._display import Displayed, critical_value
from jaxlik._engine.model.status import STATUS_NAMES, Status
from jaxlik._study.plan import Chunk, fields

_IN_MEMORY = 1 << 26


def long_frame(series: list[dict[str, Any]], first: int, chunk: Chunk) -> pd.DataFrame:
    """A row per replicate and series."""
    count = chunk["status"].shape[1]
    columns: dict[str, Any] = {"replicate": np.tile(np.arange(first, first + count), len(series))}
    for key in ("model", "parameter"):
        codes, names = pd.factorize(np.array([row[key] for row in series], object))
        columns[key] = pd.Categorical.from_codes(np.repeat(codes, count), names)
    columns.update({name: values.ravel() for name, values in chunk.items()})
    columns["status"] = pd.Categorical.from_codes(columns["status"], STATUS_NAMES)
    return pd.DataFrame(columns)


class Spool:
    """Chunks in any order; past a modest size they move to an anonymous temporary file."""

    def __init__(self, intervals: str, folder: Path | None = None) -> None:
        self.fields = fields(intervals)
        place = str(folder) if folder else None
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY, dir=place)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._places: dict[int, tuple[int, dict[str, int]]] = {}
        self._lock = threading.Lock()

    def add(self, first: int, chunk: Chunk) -> None:
        offsets = {}
        for name, kind in self.fields.items():
            offsets[name] = self._file.seek(0, 2)
            self._file.write(np.ascontiguousarray(chunk[name], kind).tobytes())
        self._places[first] = (chunk["status"].shape[1], offsets)

    def parts(self, series: int) -> Iterator[dict[str, np.ndarray]]:
        """One series, chunk by chunk in the order of the replicates."""
        for _, (count, offsets) in sorted(self._places.items()):
            part = {}
            with self._lock:
                for name, kind in self.fields.items():
                    size = count * np.dtype(kind).itemsize
                    self._file.seek(offsets[name] + series * size)
                    part[name] = np.frombuffer(self._file.read(size), kind)
            yield part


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


class Study(Displayed):
    """The results of `jaxlik.study`, or of `jaxlik.load_study`."""

    def __init__(self, manifest: Mapping[str, Any], replicates: int, spool: Spool) -> None:
        self._manifest, self._spool = manifest, spool
        self.replicates, self.seed = replicates, manifest["seed"]

    def _limits(self, part: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        if "lower" in part:
            return part["lower"], part["upper"]
        margin = critical_value(self._manifest["level"]) * part["se"]
        return part["estimate"] - margin, part["estimate"] + margin

    def _summarise(self, index: int, truth: float, null: float) -> dict[str, Any]:
        names = ("error", "square", "se", "coverage", "rejection", "iterations")
        means = {name: _Mean() for name in names}
        kept, statuses = np.empty(self.replicates), np.zeros(len(Status), int)
        for part in self._spool.parts(index):
            has_se = ~np.isnan(part["se"])
            used = ((part["status"] <= Status.BOUNDARY) | has_se) & np.isfinite(part["estimate"])
            estimates, done = part["estimate"][used], means["error"].count
            kept[done : done + len(estimates)] = estimates
            lower, upper = self._limits(part)
            has_limits = ~np.isnan(lower) & ~np.isnan(upper)
            lower, upper = lower[has_limits], upper[has_limits]
            covers, rejects = (lower <= truth) & (truth <= upper), (null < lower) | (upper < null)
            error = estimates - truth
            columns = (error, error**2, part["se"][has_se], covers, rejects, part["iterations"])
            for name, values in zip(names, columns, strict=True):
                means[name].add(values.astype(float))
            statuses += np.bincount(part["status"], minlength=len(Status))
        error_mean, rmse = means["error"], math.sqrt(means["square"].value)
        measures = {
            "median": _median(kept[: error_mean.count]),
            "bias": (error_mean.value, error_mean.mcse),
            "empirical_sd": (error_mean.sd, error_mean.sd_mcse),
            "mean_se": (means["se"].value, means["se"].mcse),
            "rmse": (rmse, means["square"].mcse / (2 * rmse) if rmse else 0.0),
            "coverage": (means["coverage"].value, means["coverage"].mcse),
            "rejection_rate": (means["rejection"].value, means["rejection"].mcse),
        }
        return {
            "replicates": self.replicates,
            "used": error_mean.count,
            "with_interval": means["coverage"].count,
            **{name: value for name, (value, _) in measures.items()},
            **{f"{name}_mcse": mcse for name, (_, mcse) in measures.items()},
            "mean_iterations": means["iterations"].value,
            **dict(zip(STATUS_NAMES, statuses.tolist(), strict=True)),
        }

    def summary(self, *, null: float | Mapping[str, float] = 0.0) -> pd.DataFrame:
        """A row per model and target, each measure with its Monte Carlo SE, and status counts.

        Location and spread are over the `used` fits: those with a finite estimate that reached a
        maximum or kept this target's SE. Coverage and the rate of rejecting `null` (a value, or
        values by target) are over the fits `with_interval`.
        """
        rows = []
        for index, series in enumerate(self._manifest["series"]):
            value = null.get(series["parameter"], 0.0) if isinstance(null, Mapping) else null
            truth = float(series["truth"])
            with np.errstate(over="ignore", invalid="ignore"):
                rows.append({**series, "truth": truth, **self._summarise(index, truth, value)})
        return pd.DataFrame(rows)

    def to_frame(self) -> pd.DataFrame:
        """A row per replicate, model and target, all in memory at once."""
        series, chunk = self._manifest["series"], {}
        parts = [list(self._spool.parts(i)) for i in range(len(series))]
        for name in self._spool.fields:
            chunk[name] = np.stack([np.concatenate([p[name] for p in row]) for row in parts])
        chunk["lower"], chunk["upper"] = self._limits(chunk)
        return long_frame(series, 0, chunk)

    def _parts(self) -> tuple[str, pd.DataFrame, str]:
        summary = self.summary()
        shown = ["parameter", "truth", "used", "median", "bias", "empirical_sd", "mean_se"]
        shown += ["rmse", "coverage", "rejection_rate"]
        shown += [name for name in STATUS_NAMES if summary[name].any()]
        level, intervals = self._manifest["level"], self._manifest["intervals"]
        title = f"{self.replicates:,} replicates, seed {self.seed}"
        title += f", {100 * level:g}% {intervals} intervals"
        note = f"Monte Carlo SE of coverage: at most {summary['coverage_mcse'].max():.2g}."
        return title, summary.set_index("model")[shown], note
