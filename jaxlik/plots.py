"""Figures of results. Each function returns a matplotlib `Figure`, to show or `savefig`."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

import jaxlik as jl
from jaxlik._display import critical_value
from jaxlik._text import printable

__all__ = ["balance", "fecundability", "forest", "power", "profile", "sequential", "study"]

_GUIDE = {"color": "0.45", "linewidth": 0.9, "linestyle": "--", "zorder": 0}


def _figure(panels: int = 1, height: float = 4.2, **options: Any) -> tuple[Any, Any]:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError(
            'plots need matplotlib: pip install matplotlib (the "plot" extra)'
        ) from None
    figure = Figure((1.8 + 4.6 * panels, min(height, 40)), layout="constrained")
    axes = figure.subplots(1, panels, squeeze=False, **options)[0]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _check_target(target: Path) -> None:
    """Fail before a long computation rather than after it."""
    formats = _figure()[0].canvas.get_supported_filetypes()
    if target.suffix[1:].lower() not in set(formats) - {"pgf"}:
        raise ValueError(f"--plot needs a file that ends in .png, .pdf or .svg: got {target}")
    if not target.parent.is_dir():
        raise ValueError(f"--plot: there is no folder {target.parent}")


def _text(label: Any) -> str:
    """A label that matplotlib will neither read as mathematics nor leave out of a legend."""
    text = printable(label)
    return (
        (text[:47] + "…" if len(text) > 48 else text)
        .replace("$", r"\$")
        .replace("_", " _", text.startswith("_"))
    )


def _rows(panel: Any, labels: Any) -> np.ndarray:
    """Label the rows of a dot plot, the first at the top."""
    places = np.arange(len(labels))
    panel.set_yticks(places, [_text(label) for label in labels])
    panel.set_ylim(len(labels) - 0.5, -0.5)
    return places


def _distribution(panel: Any, fit: jl.Fit, arms: tuple[str, ...]) -> bool:
    """Draw the fitted distribution of p on each treatment, if the model gives one."""
    estimate, grid = fit.estimate, np.linspace(0.002, 0.998, 400)
    theta = estimate.get("theta", 1.0)
    for arm, (label, suffix) in enumerate(zip(arms, ("_control", "_experimental"), strict=False)):
        suffix, style = suffix * (len(arms) > 1), {"color": f"C{arm}", "label": _text(label)}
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
    figure, (left, right) = _figure(2)
    for arm, label in enumerate(arms):
        rows = rates[rates["treatment"] == label]
        sizes = 12 + 90 * rows["at_risk"] / rates["at_risk"].max()
        left.scatter(
            rows["cycle"], rows["observed"], sizes, f"C{arm}", label=f"{_text(label)}, observed"
        )
        style = "-" if rows["cycle"].is_unique else "_"
        rows = rows.sort_values("cycle")
        left.plot(
            rows["cycle"],
            rows["fitted"],
            style,
            color=f"C{arm}",
            markersize=14,
            label=f"{_text(label)}, fitted",
        )
    left.set(xlabel="cycle", ylabel="success rate", ylim=(0, None))
    left.xaxis.get_major_locator().set_params(integer=True)
    left.legend(frameon=False)
    if _distribution(right, fit, arms):
        right.set(
            xlabel="probability of success per cycle",
            ylabel="fitted distribution",
            xlim=(0, 1),
            ylim=(0, None),
        )
        right.legend(frameon=False)
    else:
        right.remove()
        left.set_subplotspec(figure.add_gridspec(1, 1)[0])
        figure.set_figwidth(6.4)
    return figure


def profile(fit: jl.Fit, name: str, *, level: float = 0.95) -> Any:
    """A profile curve beside the parabola that the SE implies."""
    curve, (figure, (panel,)) = jl.profile(fit, name), _figure()
    cut = critical_value(level) ** 2
    panel.plot(curve["value"], curve["statistic"], label="profile")
    if fit.se[name] > 0:
        panel.plot(
            curve["value"],
            ((curve["value"] - fit.estimate[name]) / fit.se[name]) ** 2,
            ":",
            label="Wald",
        )
    panel.axhline(cut, **_GUIDE, label=f"{100 * level:g}% limit")
    panel.set(xlabel=_text(name), ylabel="2 × drop in log-likelihood", ylim=(0, max(8, 1.5 * cut)))
    panel.legend(frameon=False, loc="upper center")
    return figure


def study(results: Any) -> Any:
    """A study's mean estimates ± their SD, and coverage ± two Monte Carlo SEs."""
    summary = results.summary()
    labels = summary["model"] + (
        ": " + summary["parameter"] if summary["parameter"].nunique() > 1 else ""
    )
    figure, (left, right) = _figure(2, 1.6 + 0.35 * len(summary), sharey=True)
    rows = _rows(left, labels)
    left.errorbar(
        summary["truth"] + summary["bias"],
        rows,
        xerr=summary["empirical_sd"],
        fmt="o",
        label="mean ± SD",
    )
    left.plot(summary["truth"], rows, "|", color="black", markersize=16, label="truth")
    left.set_xlabel("estimate")
    figure.legend(frameon=False, loc="outside upper center", ncols=2)
    right.errorbar(summary["coverage"], rows, xerr=2 * summary["coverage_mcse"], fmt="o")
    right.axvline(results._manifest["level"], **_GUIDE)
    right.set_xlabel("coverage")
    return figure


def sequential(monitoring: Any) -> Any:
    """The path of Z against V between a design's boundaries, with each look's own limits."""
    looks, design = monitoring.looks.dropna(subset="z"), monitoring.design
    looks = looks[looks["decision"] != "after stop"]
    figure, (panel,) = _figure()
    if hasattr(design, "upper_slope"):
        ends = np.array([0, design.v_max])
        lines = (
            design.upper_intercept + design.upper_slope * ends,
            design.lower_intercept + design.lower_slope * ends,
        )
        panel.plot(
            [*ends, *ends[::-1]],
            [*lines[0], *lines[1][::-1]],
            color="black",
            linewidth=1.2,
            label="boundary",
        )
    else:
        v = design.fractions * design.v_max
        for sign in (1, -1)[: design.sides]:
            panel.plot(
                v,
                sign * design.z * np.sqrt(v),
                ".-",
                color="black",
                linewidth=1.2,
                label="planned" * (sign > 0),
            )
    panel.plot(
        [*looks["v"]] * 2,
        [*looks["lower"], *looks["upper"]],
        "_",
        color="C3",
        markersize=14,
        label="limits at each look",
    )
    panel.plot([0, *looks["v"]], [0, *looks["z"]], "o-", markevery=slice(1, None), label="trial")
    panel.axhline(0, **_GUIDE)
    panel.set(xlabel="information V", ylabel="Z", xlim=(0, None))
    panel.legend(frameon=False)
    return figure


def power(rows: pd.DataFrame, x: str) -> Any:
    """Power against the column `x` of a plan, with a curve for each value of the other inputs."""
    inputs = [
        "treatments",
        "upper_margin",
        "lower_margin",
        "sd",
        "difference",
        "periods",
        "per_period",
    ]
    inputs += ["baseline", "effect", "icc", "alpha"]
    varied = [
        name
        for name in inputs
        if name in rows and name != x and 1 < rows[name].nunique() < len(rows)
    ]
    figure, (panel,) = _figure()
    others = {
        "simulated_power": "simulated",
        "hh_power_no_period": "Hussey-Hughes, no period effects",
    }
    others |= {
        "hh_power_period": "Hussey-Hughes, period effects",
        "parallel_power": "parallel clusters",
    }
    for values, part in (
        rows.sort_values(x).groupby(varied) if varied else [((), rows.sort_values(x))]
    ):
        label = ", ".join(f"{name} {value:g}" for name, value in zip(varied, values, strict=True))
        panel.plot(part[x], part["power"], "o-", label=label or "power")
    for name, label in others.items():
        if name in rows and not varied:
            panel.plot(part[x], part[name], ".:", label=label)
    panel.set(xlabel=_text(x).replace("_", " "), ylabel="power", ylim=(0, 1.02))
    panel.legend(frameon=False)
    return figure


def forest(table: pd.DataFrame, *, label: str = "estimate", null: float = 0.0) -> Any:
    """A row for each `estimate`, `lower` and `upper` of a table. An open end runs off the panel."""
    figure, (panel,) = _figure(1, 1.2 + 0.35 * max(len(table), 2))
    rows, values = (
        _rows(panel, table.index if len(table) else [""])[: len(table)],
        table[["estimate", "lower", "upper"]].to_numpy(float),
    )
    finite = np.append(values[np.isfinite(values)], null)
    ends = np.array([finite.min(), finite.max()]) + (0.06 * np.ptp(finite) or 1) * np.array([-1, 1])
    panel.hlines(rows, *np.clip(values[:, 1:], *ends).T)
    panel.plot(values[:, 0], rows, "s")
    for row in rows[~np.isfinite(values[:, 0]) | np.isnan(values[:, 1:]).any(axis=1)]:
        panel.annotate(
            f"{values[row, 0]:.3g}, no interval",
            (ends[1], row),
            ha="right",
            va="bottom",
            color="0.4",
        )
    panel.axvline(null, **_GUIDE)
    panel.set(xlabel=_text(label), xlim=ends)
    return figure


def balance(effects: Any) -> Any:
    """Standardised differences before and after adjustment, and the overlap of the propensities."""
    table = effects.balance
    figure, (left, right) = _figure(2, max(4.2, 1.4 + 0.25 * len(table)))
    rows = _rows(left, table.index)
    for name, marker in zip(("before", "weighted", "matched"), "os^", strict=True):
        left.plot(table[name], rows, marker, markersize=5, label=name)
    left.axvspan(-0.1, 0.1, color="0.92", zorder=0)
    left.axvline(0, **_GUIDE)
    left.set_xlabel("standardised difference")
    left.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
    logit = special.logit(np.clip(effects.propensity, 1e-9, 1 - 1e-9))
    bins = np.histogram_bin_edges(logit, 30)
    for arm, (name, colour) in enumerate((("control", "C7"), ("treated", "C4"))):
        right.hist(
            logit[effects.treated == arm], bins, density=True, alpha=0.55, color=colour, label=name
        )
    right.set(xlabel="logit of the propensity", ylabel="density")
    right.legend(frameon=False)
    return figure
