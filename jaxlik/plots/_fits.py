"""Figures of fitted models, and of a cohort's balance."""

from typing import Any

import numpy as np
from scipy import special, stats

import jaxlik as jl
from jaxlik._display import critical_value
from jaxlik.plots._canvas import GUIDE, canvas, label_of, labelled_rows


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
    panel.legend(frameon=False, loc="upper center")
    return figure


def balance(effects: Any) -> Any:
    """Standardised differences before and after adjustment, and the overlap of the propensities."""
    table = effects.balance
    figure, (left, right) = canvas(2, max(4.2, 1.4 + 0.25 * len(table)))
    rows = labelled_rows(left, table.index)
    for name, marker in zip(("before", "weighted", "matched"), "os^", strict=True):
        left.plot(table[name], rows, marker, markersize=5, label=name)
    left.axvspan(-0.1, 0.1, color="0.92", zorder=0)
    left.axvline(0, **GUIDE)
    left.set_xlabel("standardised difference")
    left.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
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
    right.legend(frameon=False)
    return figure
