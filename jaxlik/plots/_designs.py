"""Figures of planned trials: sequential boundaries, and power."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jaxlik._display import power_text
from jaxlik.plots._canvas import GUIDE, canvas, label_of, legend_below, titled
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
_METHODS = {  # by a column that only such a plan has
    "adjusted_alpha": "Williams cross-over: power of two one-sided tests, by the normal formula",
    "variance": "Stepped wedge: power of the Wald test, from the expected information",
}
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


def _design_name(design: Any) -> str:
    if hasattr(design, "upper_slope"):
        shape = "O'Brien-Fleming" if design.upper_slope == design.lower_slope else "Triangular"
        return f"{shape} sequential test, with straight boundaries"
    shape = {"pocock": "Pocock"}.get(design.shape, "O'Brien-Fleming")
    kind = f"Lan-DeMets spending of the {shape} type" if design.spending else f"{shape} boundaries"
    return f"Group sequential test: {kind}"


def _path(panel: Any, looks: pd.DataFrame, overrun: tuple[float, float] | None) -> None:
    """`looks` has each one's number, place and limits, on the panel's own scales."""
    used = looks[looks["decision"] != "after stop"]
    style = {"color": "C3", "markersize": 14, "label": "limits at each look"}
    panel.plot([*used["v"]] * 2, [*used["lower"], *used["upper"]], "_", **style)
    panel.plot(used["v"], used["z"], "o-", color="C0", label="trial")
    if len(later := looks[len(used) :]):
        panel.plot(
            later["v"], later["z"], "o", color="C0", fillstyle="none", label="after the stop"
        )
    if overrun:
        ends = np.array([used[["v", "z"]].to_numpy()[-1], overrun]).T
        panel.plot(*ends, "D:", color="C1", markevery=[1], label="overrun")
    for look, v, z in looks[["look", "v", "z"]].itertuples(index=False):
        panel.annotate(
            f"{look:g}", (v, z), (-5, 5), ha="right", textcoords="offset points", fontsize=8
        )


def sequential(monitoring: Any) -> Any:
    """A design's boundaries. Given the result of `monitor`, also each look and any overrun.

    Straight-line designs are drawn for the score Z, and those with planned looks for Z/√V.
    """
    design, (figure, (panel,)) = getattr(monitoring, "design", monitoring), canvas()
    looks, overrun = getattr(monitoring, "looks", None), getattr(monitoring, "_overrun", None)
    if straight := hasattr(design, "upper_slope"):
        _lines(panel, design)
    else:
        _planned(panel, design, 1.0 if np.isnan(design.v_max) else design.v_max)
    if looks is None and not straight:
        for v, z in panel.lines[0].get_xydata()[np.isfinite(design.z)][-10:]:
            offset = {"xytext": (0, 7 if z > 0 else -15), "textcoords": "offset points"}
            text = f"{z:.3f}".replace("-", "−")
            panel.annotate(text, (v, z), ha="center", fontsize=9, **offset)
    if looks is not None:
        looks, unit = looks[looks["z"].notna() & looks["v"].notna()], 1.0
        if not straight:
            shown = {x: looks[f"{x}_standardised"] for x in ("lower", "upper")}
            shown["z"] = looks["standardised"]
            if np.isnan(design.v_max):
                shown["v"] = design.fractions[np.minimum(looks["look"], len(design.z)) - 1]
                unit = (shown["v"] / looks["v"])[looks["decision"] == "stop"].sum()
            looks = looks.assign(**shown)
        if overrun:
            z, v = overrun
            overrun = v * unit, z if straight else z / np.sqrt(v)
        if straight:
            panel.plot([0, *looks["v"][:1]], [0, *looks["z"][:1]], color="C0")
        _path(panel, looks, overrun)
    panel.axhline(0, **GUIDE)
    panel.margins(0.08)
    panel.set_xlim(left=0)
    legend_below(figure, panel, 3)
    return titled(figure, _design_name(design))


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

    for number, (values, part) in enumerate(rows.groupby(varied) if varied else [((), rows)]):
        label = ", ".join(f"{name} {value:.4g}" for name, value in zip(varied, values, strict=True))
        line = draw(part, "power", "-", label.replace("_", " ") or "power")
        panel.plot(part[x], part["power"], "o", color=line.get_color())
        for column in [name for name in ("simulated_power", "test_power") if name in part][:1]:
            named = "the test itself, simulated" * (number == 0)
            panel.plot(part[x], part[column], "kx", label=named)
    for name, label in _OTHERS.items():
        if name in rows and not varied and rows[name].notna().any():
            draw(rows, name, ":", label)
    if len(rows) == 1:
        size, attained = rows[x].iloc[0], rows["power"].iloc[0]
        panel.plot([0, size, size], [attained, attained, 0], **GUIDE)
        panel.annotate(
            f"{power_text(attained)} at {size:g}",
            (size, attained),
            (-6, 6),
            ha="right",
            textcoords="offset points",
        )
    panel.set(xlabel=_AXES.get(x, label_of(x).replace("_", " ")), ylabel="power", ylim=(0, 1.02))
    panel.set_xlim(left=0 if x in ("n", "clusters") else None)
    panel.xaxis.get_major_locator().set_params(integer=x in ("n", "clusters", "per_period"))
    if len(panel.get_legend_handles_labels()[1]) > 1:
        legend_below(figure, panel, 2)
    return titled(figure, next((text for name, text in _METHODS.items() if name in rows), "Power"))
