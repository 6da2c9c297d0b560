"""Figures of planned trials: sequential boundaries, and power."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jaxlik.plots._canvas import GUIDE, canvas, label_of
from jaxlik.plots._studies import size_curves

_EDGE: dict[str, Any] = {"color": "black", "linewidth": 1.2}
_STOP: dict[str, Any] = {"color": "0.92", "zorder": -1, "linewidth": 0}
_INPUTS = [
    "treatments",
    "upper_margin",
    "lower_margin",
    "sd",
    "difference",
    "periods",
    "per_period",
]
_INPUTS += ["baseline", "effect", "icc", "cac", "alpha"]
_AXES = {"n": "subjects in each sequence", "per_period": "people in each cluster and period"}
_OTHERS = {
    "hh_power_no_period": "Hussey-Hughes, no period effects",
    "hh_power_period": "Hussey-Hughes, period effects",
    "parallel_power": "parallel clusters",
}


def _lines(panel: Any, design: Any) -> None:
    v = np.array([0, design.v_max])
    upper = design.upper_intercept + design.upper_slope * v
    lower = design.lower_intercept + design.lower_slope * v
    panel.fill_between(v, lower, upper, **_STOP, label="continue")
    panel.plot([*v, *v[::-1]], [*upper, *lower[::-1]], **_EDGE, label="boundary")
    panel.set(xlabel="information V", ylabel="score Z")


def _planned(panel: Any, design: Any, most: float) -> None:
    v, sign = design.fractions * most, -1 if design.lower_is_better else 1
    for side in (sign, -sign)[: design.sides]:
        panel.plot(
            v,
            side * design.z,
            "o-",
            **_EDGE,
            markersize=4,
            label="planned boundary" * (side == sign),
        )
    panel.set(xlabel="information V" if most != 1 else "share of the information")
    panel.set_ylabel("standardised statistic, Z/√V")


def sequential(monitoring: Any) -> Any:
    """A design's boundaries. Given the result of `monitor`, also the trial's path and its limits.

    Straight-line designs are drawn for the score Z, and those with planned looks for Z/√V.
    """
    design, (figure, (panel,)) = getattr(monitoring, "design", monitoring), canvas()
    looks = getattr(monitoring, "looks", None)
    if looks is not None:
        looks = looks[looks["z"].notna() & (looks["decision"] != "after stop")]
    if straight := hasattr(design, "upper_slope"):
        _lines(panel, design)
    else:
        unknown = np.isnan(design.v_max)
        if unknown and looks is not None:
            looks = looks.assign(v=design.fractions[np.minimum(looks["look"], len(design.z)) - 1])
        _planned(panel, design, 1.0 if unknown else design.v_max)
    if looks is None and not straight:
        for v, z in panel.lines[0].get_xydata()[np.isfinite(design.z)][-10:]:
            panel.annotate(
                f"{z:.3f}".replace("-", "−"),
                (v, z),
                (0, 7 if z > 0 else -15),
                ha="center",
                textcoords="offset points",
                fontsize=9,
            )
    if looks is not None:
        columns = (
            ("z", "lower", "upper")
            if straight
            else ("standardised", "lower_standardised", "upper_standardised")
        )
        v, (z, *limits) = [*looks["v"]], ([*looks[name]] for name in columns)
        style = {"color": "C3", "markersize": 14, "label": "limits at each look"}
        panel.plot(v * 2, np.concatenate(limits), "_", **style)
        start = [0] * straight
        panel.plot(start + v, start + z, "o-", markevery=slice(len(start), None), label="trial")
    panel.axhline(0, **GUIDE)
    panel.margins(0.08)
    panel.set_xlim(left=0)
    panel.legend(frameon=False)
    return figure


def _curve(row: pd.Series, x: str, sizes: np.ndarray, column: str = "power") -> np.ndarray | None:
    """The power at other sizes, where one row of a plan implies it."""
    from jaxlik.designs.stepped_wedge._planning import power_at
    from jaxlik.designs.williams import _power

    if x == "n" and "adjusted_alpha" in row and np.isfinite(row["difference"]):
        se, margins = (
            row["sd"] / np.sqrt(row["sequences"] * sizes),
            row[["lower_margin", "upper_margin"]],
        )
        z, conservative = -ndtri(row["adjusted_alpha"]), row.get("conservative", False)
        return _power(se, row["difference"], tuple(margins), z, conservative)
    if x != "clusters" or "variance" not in row or np.isnan(row[column]):
        return None
    # Information is in proportion to the clusters, so one power gives all the others.
    both = column == "parallel_power" or row.get("two_tailed", False)
    effect = row["effect"] if column == "power" else row["risk_difference"]
    variance = row[column.replace("power", "variance")] * row["clusters"]
    return np.array([power_at(effect, variance / size, row["alpha"], both) for size in sizes])


def _sizes(rows: pd.DataFrame, x: str) -> np.ndarray:
    """From nearly none to beyond the largest plan, and on to where every curve passes 90%."""
    top = 1.4 * rows[x].max()
    for _ in range(8):
        ends = [_curve(row, x, np.array([top])) for _, row in rows.iterrows()]
        if all(end is None or end[0] > 0.9 for end in ends):
            break
        top *= 1.3
    return np.linspace(min(2, rows[x].min()), top, 200)


def power(rows: Any, x: str = "size") -> Any:
    """Power against the column `x` of a plan, with a curve for each value of the other inputs.

    Against `n` or `clusters`, one row is enough for a whole curve, and each plan is a dot on it.
    `rows` may also be the result of `jaxlik.sample_size`.
    """
    if not isinstance(rows, pd.DataFrame):
        return size_curves({"": rows}, label_of(x))
    varied = [name for name in _INPUTS if name in rows and name != x and rows[name].nunique() > 1]
    sizes, (figure, (panel,)) = _sizes(rows, x), canvas()
    if _curve(rows.iloc[0], x, sizes[:1]) is None:  # inputs that move with x make one line
        varied = [name for name in varied if rows[name].nunique() < len(rows)]
    rows = rows.sort_values(x)

    def draw(part: pd.DataFrame, column: str, style: str, label: str) -> Any:
        if (curve := _curve(part.iloc[0], x, sizes, column)) is None:
            return panel.plot(part[x], part[column], style, label=label)[0]
        return panel.plot(sizes, curve, style, label=label)[0]

    for values, part in rows.groupby(varied) if varied else [((), rows)]:
        label = ", ".join(f"{name} {value:.4g}" for name, value in zip(varied, values, strict=True))
        line = draw(part, "power", "-", label.replace("_", " ") or "power")
        panel.plot(part[x], part["power"], "o", color=line.get_color())
        if "simulated_power" in part:
            panel.plot(part[x], part["simulated_power"], "kx", label="simulated" * (not varied))
    for name, label in _OTHERS.items():
        if name in rows and not varied and rows[name].notna().any():
            draw(rows, name, ":", label)
    if len(rows) == 1:
        size, attained = rows[x].iloc[0], rows["power"].iloc[0]
        panel.plot([0, size, size], [attained, attained, 0], **GUIDE)
        panel.annotate(
            f"{attained:.1%} at {size:g}",
            (size, attained),
            (-6, 6),
            ha="right",
            textcoords="offset points",
        )
    panel.set(xlabel=_AXES.get(x, label_of(x).replace("_", " ")), ylabel="power", ylim=(0, 1.02))
    panel.set_xlim(left=0 if x in ("n", "clusters") else None)
    panel.xaxis.get_major_locator().set_params(integer=x in ("n", "clusters", "per_period"))
    if len(panel.get_legend_handles_labels()[1]) > 1:
        panel.legend(frameon=False, loc="lower right", fontsize=9)
    return figure
