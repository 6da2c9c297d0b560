"""The results of a study or a grid, and their summaries."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxlik._display import Displayed, critical_value
from jaxlik._engine.model.status import STATUS_NAMES
from jaxlik._study.factors import Labels
from jaxlik._study.measures import Scores, paired, summarised
from jaxlik._study.plan import Chunk
from jaxlik._study.rows import long_frame
from jaxlik._study.spool import Spool
from jaxlik._text import counted, quoted

Null = float | Mapping[str, float]


class Results(NamedTuple):
    """Of one cell, which is `number` in its spool."""

    labels: Labels
    manifest: Mapping[str, Any]
    replicates: int
    spool: Spool
    number: int

    def parts(self, series: int) -> Iterator[Chunk]:
        """With their limits."""
        for part in self.spool.parts(self.number, series):
            if "lower" not in part:
                margin = critical_value(self.manifest["level"]) * part["se"]
                part |= {"lower": part["estimate"] - margin, "upper": part["estimate"] + margin}
            yield part

    def scores(self, series: int, null: Null) -> Iterator[Scores]:
        row = self.manifest["series"][series]
        value = null.get(row["parameter"], 0.0) if isinstance(null, Mapping) else null
        return (Scores.of(part, float(row["truth"]), value) for part in self.parts(series))

    def pairs(self, first: int, second: int, null: Null) -> Iterator[tuple[Scores, Scores]]:
        return zip(self.scores(first, null), self.scores(second, null), strict=True)

    def to_frame(self) -> pd.DataFrame:
        series = self.manifest["series"]
        parts = [list(self.parts(i)) for i in range(len(series))]
        chunk = {
            k: np.stack([np.concatenate([p[k] for p in row]) for row in parts]) for k in parts[0][0]
        }
        frame = long_frame(series, 0, chunk)
        return pd.DataFrame(self.labels, frame.index).join(frame) if self.labels else frame


class Study(Displayed):
    """The results of `jaxlik.study`, or of `jaxlik.load_study`.

    A grid's tables begin with a column for each of its `factors`. If its cells differ in their
    numbers of replicates, `replicates` is the least.
    """

    def __init__(self, cells: Sequence[Results]) -> None:
        self._cells, self._manifest = cells, cells[0].manifest
        self.replicates, self.seed = min(cell.replicates for cell in cells), self._manifest["seed"]

    @property
    def factors(self) -> list[str]:
        return list(self._cells[0].labels)

    @np.errstate(over="ignore", invalid="ignore")
    def summary(self, *, null: Null = 0.0) -> pd.DataFrame:
        """A row per model and target, each measure with its Monte Carlo SE, and status counts.

        Location and spread are over the `used` fits: those with a finite estimate that reached a
        maximum or kept this target's SE. Coverage and the rate of rejecting `null` (a value, or
        values by target) are over the fits `with_interval`.
        """
        return pd.DataFrame(
            {**cell.labels, **series, "truth": float(series["truth"])}
            | summarised(cell.scores(index, null), cell.replicates)
            for cell in self._cells
            for index, series in enumerate(cell.manifest["series"])
        )

    @np.errstate(over="ignore", invalid="ignore")
    def differences(self, reference: str | None = None, *, null: Null = 0.0) -> pd.DataFrame:
        """Each model's measures minus those of `reference`, which by default is the first.

        Both fit the same data, so the Monte Carlo SE is that of a paired difference. It is over the
        replicates that are `used`, or `with_interval`, in both.
        """
        models = list(dict.fromkeys(x["model"] for c in self._cells for x in c.manifest["series"]))
        reference = models[0] if reference is None else reference
        if reference not in models or len(models) < 2:
            raise ValueError(
                f"differences need {reference!r} and another model: there is {quoted(models)}"
            )
        rows = []
        for cell in self._cells:
            places = {
                (x["model"], x["parameter"]): i for i, x in enumerate(cell.manifest["series"])
            }
            for (model, target), index in places.items():
                if model != reference and (reference, target) in places:
                    pairs = functools.partial(cell.pairs, index, places[reference, target], null)
                    names = {"model": model, "reference": reference, "parameter": target}
                    rows.append(
                        {**cell.labels, **names, "replicates": cell.replicates, **paired(pairs)}
                    )
        if not rows:
            raise ValueError(f"no other model estimates a target that {reference!r} does")
        return pd.DataFrame(rows)

    def to_frame(self) -> pd.DataFrame:
        """A row per replicate, model and target, all in memory at once."""
        return pd.concat([cell.to_frame() for cell in self._cells], ignore_index=True)

    def _shown(self, summary: pd.DataFrame) -> tuple[str, pd.DataFrame, str]:
        uneven = ["replicates"] * (summary["replicates"].nunique() > 1)
        shown = [*self.factors, "parameter", "truth", *uneven, "used", "median", "bias"]
        shown += ["empirical_sd", "mean_se", "rmse", "coverage", "rejection_rate"]
        shown += [name for name in STATUS_NAMES if summary[name].any()]
        level, intervals = self._manifest["level"], self._manifest["intervals"]
        title = f"{counted(len(self._cells), 'cell')} of " * bool(self.factors)
        title += f"{'at least ' * bool(uneven)}{self.replicates:,} replicates, seed {self.seed}"
        title += f", {100 * level:g}% {intervals} intervals"
        note = f"Monte Carlo SE of coverage: at most {summary['coverage_mcse'].max():.2g}."
        if len(self._cells) > 1:
            note += " The cells share their random numbers, so their errors are not independent."
        return title, summary.set_index("model")[shown], note

    def _parts(self) -> tuple[str, pd.DataFrame, str]:
        return self._shown(self.summary())
