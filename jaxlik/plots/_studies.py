"""Figures of simulation studies, with their Monte Carlo error."""

import math
from typing import Any

import numpy as np
import pandas as pd

from jaxlik._checks import one_of
from jaxlik._study.measures import MEASURES
from jaxlik.plots._canvas import GUIDE, blank, canvas, label_of, labelled_rows, legend_below, titled

_MOST_PANELS, _ACROSS = 48, 3


def _overview(summary: pd.DataFrame, level: float) -> Any:
    parts = list(summary.groupby("parameter", sort=False))
    heights = [0.9 + 0.33 * len(part) for _, part in parts]
    figure, axes = canvas(2, 0.7 + sum(heights), len(parts), sharey="row", height_ratios=heights)
    for (name, part), left, right in zip(parts, axes[::2], axes[1::2], strict=True):
        rows, mean = labelled_rows(left, part["model"]), part["truth"] + part["bias"]
        left.errorbar(mean, rows, xerr=part["empirical_sd"], fmt="o", label="mean ± SD")
        left.axvline(part["truth"].iloc[0], **GUIDE, label="truth, and the nominal level")
        left.set_xlabel(label_of(name))
        right.errorbar(part["coverage"], rows, xerr=2 * part["coverage_mcse"], fmt="o")
        right.axvline(level, **GUIDE)
        right.set_xlabel("coverage")
    legend_below(figure, axes[0], 2)
    return figure


def _panel(panel: Any, rows: pd.DataFrame, measure: str, x: str, models: list[str]) -> None:
    """Models stand a little apart, so that their bars do not hide each other."""
    numeric = rows[x].dtype.kind in "iuf" and np.isfinite(rows[x]).all()
    levels = sorted(set(rows[x])) if numeric else list(dict.fromkeys(rows[x].astype(str)))
    in_logs = numeric and levels[0] > 0 and levels[-1] > 10 * levels[0]
    places = np.array(levels, float) if numeric else np.arange(len(levels), dtype=float)
    places = np.log(places) if in_logs else places
    step = 0.015 * (np.ptp(places) or 1.0) * min(1, 5 / len(models))
    for name, own in rows.groupby("model", sort=False):
        at = np.array([levels.index(value if numeric else str(value)) for value in own[x]])
        own, at, number = own.iloc[np.argsort(at)], np.sort(at), models.index(name)
        where = places[at] + step * (number - (len(models) - 1) / 2)
        style = {"fmt": "o-" if numeric else "o", "color": f"C{number}", "markersize": 4}
        error = 2 * own[f"{measure}_mcse"]
        panel.errorbar(
            np.exp(where) if in_logs else where, own[measure], error, **style, label=label_of(name)
        )
    if in_logs:
        panel.set_xscale("log")
        panel.minorticks_off()
    if len(levels) <= 8 or not numeric:
        texts = [f"{value:g}" if numeric else label_of(value) for value in levels]
        panel.set_xticks(np.exp(places) if in_logs else places, texts)
    panel.set_xlabel(label_of(x).replace("_", " "))


def study(results: Any, *, measure: str | None = None, x: str | None = None) -> Any:
    """One scenario's mean estimates ± their SD, and coverage ± two Monte Carlo SEs, by parameter.

    For a grid: a `measure` of the summary (by default the bias) ± two Monte Carlo SEs against the
    factor `x` (by default the one with most values), with a line for each model, and a panel for
    each parameter and each combination of the other factors.
    """
    summary, level = results.summary(), results._manifest["level"]
    title = f"Simulation study of {results.replicates:,} replicates"
    title += " in each cell" * bool(results.factors)
    if not results.factors and measure is None and x is None:
        return titled(_overview(summary, level), title)
    measure, choices = one_of(measure or "bias", "measure", MEASURES), results.factors or ["model"]
    x = one_of(x or max(choices, key=lambda name: summary[name].nunique()), "x", choices)
    others = [name for name in results.factors if name != x and summary[name].nunique(False) > 1]
    parts = list(summary.groupby(["parameter", *others], sort=False, dropna=False))
    if len(parts) > _MOST_PANELS:
        raise ValueError(
            f"this plot would have {len(parts)} panels, past the limit of {_MOST_PANELS}"
        )
    across = min(len(parts), 2 if len(parts) == 4 else _ACROSS)
    down, models = math.ceil(len(parts) / across), list(dict.fromkeys(summary["model"]))
    figure = blank(2.6 + 3.4 * across, 0.7 + 2.9 * down)
    first, lines = dict[str, Any](), dict[str, Any]()
    for number, ((parameter, *values), rows) in enumerate(parts, 1):
        panel = figure.add_subplot(down, across, number, sharey=first.get(parameter))
        first.setdefault(parameter, panel)
        panel.spines[["top", "right"]].set_visible(False)
        _panel(panel, rows, measure, x, models)
        if measure in ("bias", "coverage"):
            panel.axhline(level * (measure == "coverage"), **GUIDE)
        title = ", ".join(f"{name} {value}" for name, value in zip(others, values, strict=True))
        panel.set_title(label_of(title, 60), fontsize=10)
        panel.set_ylabel(f"{measure.replace('_', ' ')}, {label_of(parameter)}")
        lines |= dict(zip(*panel.get_legend_handles_labels()[::-1], strict=True))
    figure.legend(
        lines.values(),
        lines,
        frameon=False,
        loc="outside right center",
        title="± 2 Monte Carlo SEs",
    )
    return titled(figure, title)


def size_curves(found: dict[str, Any], x: str) -> Any:
    """The powers that `jaxlik.sample_size` simulated, and each answer with its interval."""
    figure, (panel,) = canvas()
    for number, (label, result) in enumerate(found.items()):
        curve, colour = result.curve, f"C{number}"
        answer = "not reached" if result.size is None else f"{result.size:,}"
        style = {"fmt": "o-", "color": colour, "markersize": 4, "linewidth": 1}
        name = f"{label_of(label, 70)}: " * bool(label) + answer
        panel.errorbar(curve["size"], curve["power"], 2 * curve["power_mcse"], **style, label=name)
        if result.size is not None:
            top = result.upper or curve["size"].max()
            panel.axvspan(result.lower, top, color=colour, alpha=0.15, linewidth=0)
            panel.vlines(result.size, 0, result.target, colour, ":")
    for target in {result.target for result in found.values()}:
        panel.axhline(target, **GUIDE)
    panel.set(xlabel=x, ylabel="power ± 2 Monte Carlo SEs", ylim=(0, 1.02))
    if panel.dataLim.x1 > 20 * panel.dataLim.x0:
        panel.set_xscale("log")
        panel.xaxis.set_major_formatter("{x:,.0f}")
    figure.legend(
        frameon=False, loc="outside lower center", title="least size, and its 95% interval"
    )
    return titled(figure, "Sample size by simulation")
