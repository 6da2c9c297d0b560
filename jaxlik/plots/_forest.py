"""Forest plots: a row for each estimate, with its numbers beside it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxlik as jl
from jaxlik._display import decimals
from jaxlik.plots._canvas import GUIDE, blank, label_of, titled

# In inches: a row, all rows at most, a letter, the axis, and the room around each panel.
_ROW, _TALLEST, _LETTER, _AXIS = 0.27, 100, 0.078, 3.3
_EDGE, _ABOVE, _BELOW = 0.15, 0.42, 0.55
_INK, _SIZE = "#1f3b57", 9


class Panel(NamedTuple):
    """Estimates that share a scale. With `ratio`, it is logarithmic."""

    table: pd.DataFrame
    label: str
    null: float | None = 0.0
    ratio: bool = False
    margins: tuple[float, ...] = ()  # of a band that is shaded
    printed: Sequence[Sequence[str]] = ()  # each row's estimate and limits, as a report has them


def _values(panel: Panel) -> np.ndarray:
    return panel.table[["estimate", "lower", "upper"]].to_numpy(float)


def _ends(panel: Panel) -> np.ndarray:
    with np.errstate(all="ignore"):
        shown = np.append(
            _values(panel), [np.nan if panel.null is None else panel.null, *panel.margins]
        )
        shown = np.log(shown) if panel.ratio else shown
    shown = shown[np.isfinite(shown)] if np.isfinite(shown).any() else np.zeros(1)
    ends = np.array([shown.min(), shown.max()]) + (0.07 * np.ptp(shown) or 1) * np.array([-1, 1])
    return np.exp(np.clip(ends, -30, 30)) if panel.ratio else ends


def _ratio_axis(axis: Any, ends: np.ndarray) -> None:
    from matplotlib import ticker

    axis.set_xscale("log")
    decades = np.log10(ends[1] / ends[0])
    steps = (1.0,) if decades > 2.7 else (1.0, 2.0, 5.0) if decades > 0.9 else (1, 1.5, 2, 3, 5, 7)
    wide = ticker.LogLocator(subs=steps, numticks=8)
    axis.xaxis.set_major_locator(wide if decades > 0.5 else ticker.MaxNLocator(5, steps=[1, 2, 5]))
    axis.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.xaxis.set_minor_locator(ticker.NullLocator())


def _numbers(panel: Panel) -> list[str]:
    values = _values(panel)
    widths = values[:, 2] - values[:, 1]
    places = 2 if panel.ratio else decimals(np.min(widths[widths > 0], initial=1e3) / 4) - 1
    if panel.ratio:
        places += bool(np.any(widths < 0.1))

    def text(x: float) -> str:
        if abs(x) < 1e5 and not (panel.ratio and 0 < x < 0.005):
            return f"{x:.{max(places, 0)}f}"
        return "" if np.isnan(x) else f"{x:.2g}"

    rows = panel.printed or [list(map(text, row)) for row in values]
    texts = [x and x + f" ({low}, {high})" * bool(low and high) for x, low, high in rows]
    return [x.replace("inf", "∞").replace("-", "−") for x in texts]


Columns = Mapping[str, Sequence[str]]  # of text, by heading


def _widths(columns: Columns) -> list[float]:
    lines = ([*heading.split("\n"), *cells] for heading, cells in columns.items())
    return [_LETTER * max(map(len, texts)) + 0.2 for texts in lines]


def _frame(axis: Any, panel: Panel) -> None:
    rows = len(panel.table)
    axis.spines[["top", "right", "left"]].set_visible(False)
    if panel.ratio:
        _ratio_axis(axis, _ends(panel))
    axis.set(xlim=_ends(panel), ylim=(rows - 0.3, -0.7))
    axis.set_xlabel(label_of(panel.label, 70), fontsize=_SIZE)
    axis.tick_params(labelsize=_SIZE)
    if panel.margins:
        axis.axvspan(*panel.margins, color="0.92", zorder=-1)
    if panel.null is not None:
        axis.axvline(panel.null, **GUIDE)


def _write(axis: Any, left: Columns, right: Columns, room: tuple[float, float]) -> None:
    """The first column labels the rows. `room` is that on either side, in inches."""
    (first, names), *rest = left.items()
    axis.set_yticks(range(len(names)), names, ha="left")
    axis.tick_params("y", length=0, pad=72 * room[0])
    edges = [*np.cumsum(_widths(left))[1:] - room[0] - 0.1]
    edges += [*_AXIS + room[1] - sum(_widths(right)) + np.cumsum(_widths(right))]
    style = {"fontsize": _SIZE, "transform": axis.get_yaxis_transform()}
    above = {**style, "va": "bottom", "fontweight": "bold"}
    axis.text(-room[0] / _AXIS, -0.7, first, **above)
    for edge, (heading, cells) in zip(edges, [*rest, *right.items()], strict=True):
        axis.text(edge / _AXIS, -0.7, heading, ha="right", **above)
        for row, cell in enumerate(cells):
            axis.text(edge / _AXIS, row, cell, ha="right", va="center", **style)


def _sheet(panels: Sequence[Panel], texts: Sequence[tuple[Columns, Columns]]) -> Any:
    """Panels one above another, each with columns of text to its left and right."""
    left, right = (max(sum(_widths(x)) for x in side) for side in zip(*texts, strict=True))
    row = min(_ROW, _TALLEST / (1 + sum(len(panel.table) for panel in panels)))
    heights = np.array([row * (len(panel.table) + 0.4) for panel in panels])
    width, height = left + _AXIS + right + 2 * _EDGE, np.sum(heights + _ABOVE + _BELOW)
    figure, top = blank(width, height, layout=None), height
    for panel, columns, own in zip(panels, texts, heights, strict=True):
        top -= _ABOVE + own + _BELOW
        box = np.array([_EDGE + left, top + _BELOW, _AXIS, own]) / [width, height, width, height]
        _frame(axis := figure.add_axes(box), panel)
        _write(axis, *columns, (left, right))
    return figure


def _intervals(axis: Any, values: np.ndarray, areas: Any) -> None:
    """An end that lies beyond the panel is an arrow."""
    rows, ends = np.arange(len(values)), axis.get_xlim()
    axis.hlines(rows, *np.clip(values[:, 1:], *ends).T, color=_INK, linewidth=1.1)
    inside = (values[:, 0] > ends[0]) & (values[:, 0] < ends[1])
    axis.scatter(np.where(inside, values[:, 0], np.nan), rows, areas, _INK, marker="s")
    for end, beyond, arrow in zip(
        ends, (values[:, 1] < ends[0], values[:, 2] > ends[1]), "<>", strict=True
    ):
        style = {"color": _INK, "markersize": 5, "clip_on": False, "in_layout": False}
        axis.plot([end] * beyond.sum(), rows[beyond], arrow, **style)


def on_axis(axis: Any, panel: Panel, level: float) -> None:
    """A panel as one part of a larger figure."""
    _frame(axis, panel)
    axis.set_xlabel(f"{label_of(panel.label, 70)} ({100 * level:g}% CI)", fontsize=_SIZE)
    rows = range(len(panel.table))
    axis.set_yticks(rows, map(label_of, panel.table.index))
    _intervals(axis, _values(panel), 22)
    beside = axis.secondary_yaxis("right")
    beside.set_yticks(rows, _numbers(panel), fontsize=_SIZE)
    beside.spines["right"].set_visible(False)
    for part in (axis, beside):
        part.tick_params("y", length=0)


def forests(panels: Sequence[Panel], level: float | None = None) -> Any:
    """One panel for each scale."""
    panels = [panel for panel in panels if len(panel.table)] or [Panel(panels[0].table, "")]
    heading = "Estimate (limits)" if level is None else f"Estimate ({100 * level:g}% CI)"
    texts = [({"": [*map(label_of, x.table.index)]}, {heading: _numbers(x)}) for x in panels]
    figure = _sheet(panels, texts)
    for panel, axis in zip(panels, figure.axes, strict=True):
        _intervals(axis, _values(panel), 22)
    return figure


def forest(
    table: pd.DataFrame, *, label: str = "estimate", null: float = 0.0, ratio: bool = False
) -> Any:
    """A row for each `estimate`, `lower` and `upper` of a table. An open end is an arrow.

    With `ratio`, these and `null` are logarithms, and are shown as ratios on a logarithmic axis.
    """
    return forests([as_ratios(table, label, null) if ratio else Panel(table, label, null)])


def as_ratios(logs: pd.DataFrame, label: str, null: float = 0.0) -> Panel:
    with np.errstate(over="ignore"):
        return Panel(np.exp(logs[["estimate", "lower", "upper"]]), label, np.exp(null), True)


def meta(fit: jl.Fit, *, level: float = 0.95, limits: tuple[float, float] | None = None) -> Any:
    """A meta-analysis: each study's counts, weight and rate ratio, over a diamond for them all.

    `limits` replaces the Wald interval of the pooled log ratio, as with those of `jaxlik.confint`.
    """
    return meta_forest(fit, level, limits)


def meta_forest(
    fit: jl.Fit,
    level: float,
    limits: tuple[float, float] | None,
    printed: Sequence[Sequence[str]] = (),
) -> Any:
    from jaxlik.models.meta import _heterogeneity, study_ratios

    data, found = _heterogeneity.studies_of(fit), _heterogeneity.heterogeneity(fit, level=level)
    weights, count = _heterogeneity.weights(fit), len(data.events)
    pooled = fit.to_frame(level).loc["log_rate_ratio", ["estimate", "lower", "upper"]].tolist()
    if np.isfinite(pooled[0]) and not (fit.usable or fit.se["log_rate_ratio"] > 0):
        pooled[0] = np.nan  # where the search stopped is no estimate
    below = [[pooled[0], *(limits or pooled[1:])], [pooled[0], found.lower, found.upper]]
    logs = study_ratios(data, level=level)[["estimate", "lower", "upper"]]
    logs = pd.concat(
        [logs, pd.DataFrame(below[: 1 + (found.lower < np.inf)], columns=logs.columns)]
    )
    summary = f"Q = {found.q:.2f} on {found.df} df, I² = {100 * found.i2_q:.1f}%" * bool(found.df)
    panel = as_ratios(logs, "Rate ratio" + f" ({summary})" * bool(summary))
    panel = panel._replace(printed=printed[: len(logs)])
    names = [*map(label_of, logs.index[:count]), "All studies", "A new study"][: len(logs)]
    left = {"Study": names}
    for arm, title in ((1, "Treated"), (0, "Control")):
        events, time = (np.append(x[:, arm], x[:, arm].sum()) for x in (data.events, data.exposure))
        digits = 0 if time.min() >= 100 else decimals(time.min())
        left[f"{title}\nevents / time"] = [
            f"{y:,.0f} / {t:,.{digits}f}" for y, t in zip(events, time, strict=True)
        ]
    numbers, empty = _numbers(panel), ~data.events.any(axis=1)
    numbers[:count] = np.where(empty, "no events", numbers[:count])
    numbers[count + 1 :] = [text[text.index("(") :] for text in numbers[count + 1 :]]
    shares = ["" if np.isnan(w) else f"{100 * w:.1f}%" for w in weights]
    right = {"Weight": shares, f"Rate ratio ({100 * level:g}% CI)": numbers}
    figure = _sheet([panel], [(left, right)])
    (axis,), values = figure.axes, _values(panel)
    _intervals(axis, values[:count], 8 + 110 * np.nan_to_num(weights / np.max(weights)))
    centre, low, high = np.clip(values[count], *axis.get_xlim())
    axis.fill([low, centre, high, centre], count + np.array([0, 0.35, 0, -0.35]), color=_INK)
    for low, high in values[count + 1 :, 1:]:
        axis.hlines(count + 1, low, high, color="#b5482a", linewidth=3)
    axis.axhline(count - 0.5, color="0.75", linewidth=0.6)
    model = getattr(fit.model.loglik, "__name__", "given")
    return titled(figure, f"Random-effects meta-analysis: the {model} model, by maximum likelihood")
