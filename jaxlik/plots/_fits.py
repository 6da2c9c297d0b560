"""Figures of fitted models, and of a cohort's balance."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special, stats

import jaxlik as jl
from jaxlik._display import critical_value
from jaxlik.plots._canvas import GUIDE, blank, canvas, label_of, labelled_rows, legend_above, titled
from jaxlik.plots._forest import Panel, on_axis

_MOST_ROWS, _MOST_COLUMNS = 52, 24  # of a layout whose cells have room for their rates
_FAMILIES = {  # by a quantity that only such a model reports
    "weights": "mixture",
    "sd": "logit-normal",
    "intercept": "beta-ratio",
    "moments": "moments",
    "alpha": "beta-geometric",
    "alpha_control": "beta-geometric",
}


def _distribution(panel: Any, fit: jl.Fit, arms: tuple[str, ...]) -> bool:
    """Draw the fitted distribution of p on each treatment, if the model gives one."""
    estimate, grid = fit.estimate, np.linspace(0.002, 0.998, 400)
    theta = estimate.get("theta", 1.0)
    for arm, (label, suffix) in enumerate(zip(arms, ("_control", "_experimental"), strict=False)):
        suffix, style = suffix * (len(arms) > 1), {"color": f"C{arm}", "label": label_of(label)}
        if f"alpha{suffix}" in estimate and np.isfinite(estimate[f"alpha{suffix}"]):
            panel.plot(
                grid,
                stats.beta.pdf(grid, estimate[f"alpha{suffix}"], estimate[f"beta{suffix}"]),
                **style,
            )
        elif estimate.get(f"delta{suffix}") == 0:
            panel.axvline(1 / estimate[f"gamma{suffix}"], **style)
        elif "weights" in estimate:
            odds = special.logit(estimate["p"]) + arm * estimate.get("log_odds_ratio", 0.0)
            panel.vlines(
                special.expit(odds) * theta**arm, 0, estimate["weights"], linewidth=3, **style
            )
        elif estimate.get("sd", 0) > 0:
            centre = estimate["intercept"] + arm * estimate.get("log_odds_ratio", 0.0)
            panel.plot(
                grid,
                stats.norm.pdf(special.logit(grid), centre, estimate["sd"]) / (grid * (1 - grid)),
                **style,
            )
        elif estimate.get("dispersion", 0) > 0:
            shapes = (
                special.expit(np.array([1, -1]) * estimate["intercept"]) / estimate["dispersion"]
            )
            panel.plot(
                grid, stats.beta.pdf(grid, *shapes, scale=theta**arm / max(theta, 1)), **style
            )
    return panel.has_data()


def fecundability(fit: jl.Fit) -> Any:
    """Observed and fitted rates by cycle, and the fitted distribution of p where there is one."""
    from jaxlik.models.fecundability import fitted_rates

    rates, arms = fitted_rates(fit), fit.data.arms[: 1 + fit.data._design.two_arms]
    figure, (left, right) = canvas(2)
    for arm, label in enumerate(arms):
        rows = rates[rates["treatment"] == label]
        sizes = 12 + 90 * rows["at_risk"] / rates["at_risk"].max()
        left.scatter(
            rows["cycle"], rows["observed"], sizes, f"C{arm}", label=f"{label_of(label)}, observed"
        )
        style = "-" if rows["cycle"].is_unique else "_"
        rows = rows.sort_values("cycle")
        left.plot(
            rows["cycle"],
            rows["fitted"],
            style,
            color=f"C{arm}",
            markersize=14,
            label=f"{label_of(label)}, fitted",
        )
    left.set(xlabel="cycle", ylabel="success rate", ylim=(0, None))
    left.xaxis.get_major_locator().set_params(integer=True)
    legend_above(left, 2)
    if _distribution(right, fit, arms):
        right.set(
            xlabel="probability of success per cycle",
            ylabel="fitted distribution",
            xlim=(0, 1),
            ylim=(0, None),
        )
        legend_above(right, 2)
    else:
        right.remove()
        left.set_subplotspec(figure.add_gridspec(1, 1)[0])
        figure.set_figwidth(6.4)
    family = next((text for name, text in _FAMILIES.items() if name in fit.estimate), "homogeneous")
    return titled(figure, f"Time to first success: the {family} model")


def profile(fit: jl.Fit, name: str, *, level: float = 0.95) -> Any:
    """A profile curve beside the parabola that the SE implies."""
    curve, (figure, (panel,)) = jl.profile(fit, name), canvas()
    cut = critical_value(level) ** 2
    panel.plot(curve["value"], curve["statistic"], label="profile")
    if fit.se[name] > 0:
        panel.plot(
            curve["value"],
            ((curve["value"] - fit.estimate[name]) / fit.se[name]) ** 2,
            ":",
            label="Wald",
        )
    panel.axhline(cut, **GUIDE, label=f"{100 * level:g}% limit")
    panel.set(
        xlabel=label_of(name), ylabel="2 × drop in log-likelihood", ylim=(0, max(8, 1.5 * cut))
    )
    legend_above(panel, 3)
    return titled(figure, f"Profile likelihood of {name}")


def balance(effects: Any) -> Any:
    """Standardised differences before and after adjustment, and the overlap of the propensities."""
    figure, axes = canvas(2, max(4.2, 1.4 + 0.25 * len(effects.balance)))
    _diagnostics(effects, *axes)
    return titled(figure, "Propensity score: balance and overlap")


def causal(effects: Any, panel: Panel, level: float) -> Any:
    """The estimators' effects, over the balance and overlap."""
    heights = [0.8 + 0.3 * len(panel.table), min(30, max(3, 1.2 + 0.25 * len(effects.balance)))]
    figure = blank(10, sum(heights))
    axes = figure.subplot_mosaic("EE;BO", height_ratios=heights)
    for axis in axes.values():
        axis.spines[["top", "right"]].set_visible(False)
    on_axis(axes["E"], panel, level)
    _diagnostics(effects, axes["B"], axes["O"])
    return figure


def wedge(
    data: Mapping[str, np.ndarray],
    clusters: Sequence[str],
    periods: Sequence[str],
    panel: Panel,
    level: float,
) -> Any:
    """A stepped wedge's layout, with each cell's observed rate, over its estimated effects."""
    seen, treated = data["size"] > 0, data["treated"] > 0
    switch = np.where((seen & treated).any(axis=1), np.argmax(seen & treated, axis=1), len(periods))
    order = np.argsort(switch, kind="stable")
    rates = np.where(seen, data["successes"] / np.maximum(data["size"], 1), np.nan)[order]
    heights = [min(14, 1.3 + 0.24 * len(order)), 0.8 + 0.28 * len(panel.table)]
    figure = blank(min(16, max(7, 2.5 + 0.55 * len(periods))), sum(heights))
    grid, below = (part.subplots() for part in figure.subfigures(2, height_ratios=heights))
    most = np.nanmax(rates) or 1.0
    for arm, (name, colours) in enumerate((("control", "Greys"), ("treated", "Blues"))):
        own = np.ma.masked_where((treated[order] != arm) | ~seen[order], rates)
        shades = {"cmap": colours, "vmin": -0.4 * most, "vmax": 2 * most}
        cells = grid.pcolormesh(*map(np.arange, own.shape[::-1]), own, **shades)
        grid.fill([], [], color=cells.cmap(0.4), label=name)
    if len(order) <= _MOST_ROWS and len(periods) <= _MOST_COLUMNS:
        for (row, column), rate in np.ndenumerate(rates):
            grid.text(
                column, row, f"{rate:.2f}" * bool(rate >= 0), ha="center", va="center", fontsize=8
            )
    names = [clusters[i] for i in order]
    for axis, labels, room in ((grid.yaxis, names, _MOST_ROWS), (grid.xaxis, periods, 14)):
        step = math.ceil(len(labels) / room)
        axis.set_ticks(
            range(0, len(labels), step), [label_of(x, 24) for x in labels[::step]], fontsize=8
        )
    grid.set(xlabel="period (darker cells have higher observed rates)", ylabel="cluster")
    grid.set(xlim=(-0.5, len(periods) - 0.5), ylim=(len(order) - 0.5, -0.5))
    grid.tick_params("x", rotation=30 * (max(map(len, periods)) > 6))
    legend_above(grid, 2)
    on_axis(below, panel, level)
    return figure


def _diagnostics(effects: Any, left: Any, right: Any) -> None:
    table = effects.balance
    rows = labelled_rows(left, table.index)
    for name, marker in zip(("before", "weighted", "matched"), "os^", strict=True):
        left.plot(table[name], rows, marker, markersize=5, label=name)
    left.axvspan(-0.1, 0.1, color="0.92", zorder=0)
    left.axvline(0, **GUIDE)
    left.set_xlabel("standardised difference")
    legend_above(left, 3)
    logit = special.logit(np.clip(effects.propensity, 1e-9, 1 - 1e-9))
    bins = np.histogram_bin_edges(logit, 30)
    for arm, (name, colour) in enumerate(zip(effects._labels, ("C7", "C4"), strict=True)):
        right.hist(
            logit[effects.treated == arm],
            bins,
            density=True,
            alpha=0.55,
            color=colour,
            label=f"{('control', 'treated')[arm]} ({label_of(name)})",
        )
    right.set(xlabel="logit of the propensity", ylabel="density")
    legend_above(right, 2)
