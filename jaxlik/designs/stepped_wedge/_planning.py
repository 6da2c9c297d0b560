"""Power and size of a stepped wedge trial, beside the usual approximations."""

import functools
import math
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

import jaxlik as jl
from jaxlik._checks import between, combinations, least_that, whole_number
from jaxlik._text import listed
from jaxlik._voice import arg
from jaxlik.designs.stepped_wedge._model import model, spaced, standard_layout
from jaxlik.designs.stepped_wedge._trial import Trial

REPLICATES = 1000  # by default, where the information is that of an approximation


def power_at(effect: float, variance: float, alpha: float, two_tailed: bool) -> float:
    shift, z = abs(effect) / math.sqrt(variance), -NormalDist().inv_cdf(alpha / 2)
    above, below = (math.erfc(x / math.sqrt(2)) / 2 for x in (z - shift, z + shift))
    return above + two_tailed * below


def _hussey_hughes(trial: Trial, period_effects: bool) -> float:
    """Generalised least squares on the cluster-period means, which is what their formulas are."""
    size, periods = trial._size, trial.layout.shape[1]
    fixed = np.eye(periods) if period_effects else np.ones((periods, 1))
    x = np.concatenate(
        [np.nan_to_num(trial.layout)[..., None], np.tile(fixed, (len(size), 1, 1))], -1
    )
    ratio, weighted = trial.icc / (1 - trial.icc), size[..., None] * x
    if trial.correlation == "exchangeable":
        shrink = ratio * size / (1 + size.sum(1, keepdims=True) * ratio)
        weighted = weighted - shrink[..., None] * weighted.sum(1, keepdims=True)
    else:
        weighted = np.linalg.solve(
            np.eye(periods) + ratio * size[..., None] * trial._between, weighted
        )
    information = np.einsum("ija,ijb->ab", x, weighted)
    information /= trial.risks[0, 0] * (1 - trial.risks[0, 0])
    if np.linalg.matrix_rank(information) < len(information):
        return math.nan
    return float(np.linalg.inv(information)[0, 0])


def _comparators(trial: Trial, alpha: float, two_tailed: bool) -> dict[str, float]:
    """All are for the risk difference in period 1."""
    risks, found = trial.risks[0], {}
    difference = float(risks[1] - risks[0])
    for name, period_effects in (("no_period", False), ("period", True)):
        found[f"hh_variance_{name}"] = variance = _hussey_hughes(trial, period_effects)
        found[f"hh_power_{name}"] = power_at(difference, variance, alpha, two_tailed)
    people = trial._size.sum()
    # Unequal clusters act as if all had the size that the average person's has.
    typical = np.sum(trial._size @ trial._between * trial._size) / people
    if trial.correlation == "exchangeable" and not np.ndim(trial.per_period):
        typical = people / len(trial._size)
    inflation = 1 + (typical - 1) * trial.icc
    variance = float(risks @ (1 - risks) * inflation / (people / 2))
    return {
        **found,
        "parallel_variance": variance,
        "parallel_power": power_at(difference, variance, alpha, True),
        "risk_difference": difference,
    }


def _rejections(
    trial: Trial, alpha: float, two_tailed: bool, replicates: int, seed: int
) -> dict[str, Any]:
    """By the Wald test. A fit that gives the effect no SE has failed, and does not reject."""
    options: dict[str, Any] = {
        "period_effects": "period" in trial.truth,
        "correlation": trial.correlation,
    }
    study = jl.study(
        trial, {"ml": model(link=trial.link, **options)}, replicates=replicates, seed=seed
    )
    fits = study.to_frame().query("parameter == 'effect'")
    z = fits["estimate"] / fits["se"] * math.copysign(1, trial.truth["effect"])
    rate = float(np.mean((z.abs() if two_tailed else z) > -NormalDist().inv_cdf(alpha / 2)))
    return {
        "simulated_power": rate,
        "simulated_power_mcse": math.sqrt(rate * (1 - rate) / replicates),
        "replicates": replicates,
        "failed": int(z.isna().sum()),
    }


def _row(
    inputs: dict[str, Any],
    layout: Any,
    sizes: Any,
    settings: dict[str, Any],
    two_tailed: bool,
    sampling: Any,
    replicates: int,
) -> dict[str, Any]:
    clusters, periods, size, target = (
        inputs.pop(k) for k in ("clusters", "periods", "per_period", "power")
    )
    alpha = between(inputs.pop("alpha"), "alpha")
    if target is not None and (between(target, "power", alpha) and not inputs["effect"]):
        raise ValueError("no size gives power against an effect of 0")
    if layout is None:
        periods = whole_number(periods, "periods", 2)
        least = periods - 1 if sizes is None else len(sizes)
        layout = standard_layout(least if clusters is None else clusters, periods)
    elif clusters is None and (target is None or (size is None and sizes is None)):
        clusters = len(layout)

    @functools.cache
    def at(per_period: int | None) -> Any:
        people = sizes if per_period is None else per_period
        return Trial(layout, per_period=people, **inputs, **settings).information(**sampling)

    def enough(per_period: int | None, copies: int = 1) -> bool:
        return (
            power_at(inputs["effect"], at(per_period).variance / copies, alpha, two_tailed)
            >= target
        )

    copies = 1
    if clusters is None:
        # Information adds over clusters, so one set of sequences gives it for any number of sets.
        copies = least_that(
            functools.partial(enough, size), 1, 100_000 // len(layout), "sets of sequences"
        )
    elif size is None and sizes is None:
        size = least_that(enough, 1, 4096, "per_period")
    found, people = at(size), size if sizes is None else np.concatenate([sizes] * copies)
    repeated = spaced(np.tile(layout, (copies, 1)), getattr(layout, "times", None))
    trial = Trial(repeated, per_period=people, **inputs, **settings)
    variance, mcse = found.variance / copies, found.variance_mcse / copies
    power, low, high = (
        power_at(inputs["effect"], variance + k * mcse, alpha, two_tailed) for k in (0, 1, -1)
    )
    row = dict(zip(("clusters", "periods"), trial.layout.shape, strict=True))
    row |= {
        "per_period": trial.per_period if sizes is None else trial._size[trial._size > 0].mean(),
        **inputs,
        "icc": trial.icc if inputs["icc"] is None else inputs["icc"],
        "tau": trial.tau,
        "alpha": alpha,
    }
    row |= {
        "variance": variance,
        "power": power,
        "variance_mcse": mcse,
        "power_mcse": (high - low) / 2,
    }
    row |= {"method": found.method, **_comparators(trial, alpha, two_tailed)}
    if trial.correlation != "exchangeable":
        row["correlation"] = trial.correlation
    if replicates:
        row |= _rejections(trial, alpha, two_tailed, replicates, sampling["seed"])
    return {**row, "two_tailed": two_tailed}


def plan(
    *,
    baseline: Any,
    effect: Any,
    icc: Any = None,
    tau: Any = None,
    clusters: Any = None,
    periods: Any = None,
    layout: Any = None,
    per_period: Any = None,
    sizes: Any = None,
    power: Any = None,
    alpha: Any = 0.05,
    link: str = "identity",
    period_effects: Any = False,
    two_tailed: bool = False,
    method: str = "auto",
    draws: int = 100_000,
    seed: int = 1,
    correlation: str = "exchangeable",
    cac: Any = None,
    replicates: int | None = None,
) -> pd.DataFrame:
    """Solve for whichever of `clusters`, `per_period` and `power` is left out.

    Each number may be a list, and the result has a row per combination, with the Hussey-Hughes
    and parallel designs beside it. A `layout` replaces `clusters` and `periods`; given `power` and
    `per_period`, it is repeated as often as needed. `alpha` is two-sided, and `two_tailed` adds
    the chance of rejecting in the wrong direction. The rest is as in `Trial` and its `information`.

    For unequal clusters, `sizes` replaces `per_period`: the people a period in each cluster, in the
    layout's order, or a matrix by cluster and period. Given `power`, the whole set is repeated.

    `replicates` simulated trials are fitted for each row's `simulated_power`, and those that
    `failed` are counted. By default that is 1,000 with a nested or decaying `correlation`, else 0.
    """
    if layout is not None and (clusters is not None or periods is not None):
        raise ValueError(f"a layout already fixes {arg('clusters')} and {arg('periods')}")
    if layout is None and periods is None:
        raise ValueError(f"give {arg('periods')}, or a layout")
    unknown = (layout is None and clusters is None) + (per_period is None) + (power is None)
    three = [arg(name) for name in ("clusters", "per_period", "power")]
    if sizes is not None:
        if not np.ndim(sizes) or per_period is not None or None not in (clusters, power):
            raise ValueError(
                f"{arg('sizes')} is a list that replaces {three[1]}, and with {three[2]} also "
                f"{three[0]}"
            )
        clusters = len(sizes) if layout is None and power is None and clusters is None else clusters
    elif unknown > 1 or (unknown == 0 and layout is None):
        raise ValueError(f"leave out exactly one of {listed(three)}")
    inputs = {
        "baseline": baseline,
        "effect": effect,
        "icc": icc,
        "tau": tau,
        "alpha": alpha,
        "periods": periods,
    }
    inputs |= {"power": power, "per_period": per_period, "clusters": clusters}
    inputs |= {} if cac is None else {"cac": cac}
    settings = {"link": link, "period_effects": period_effects, "correlation": correlation}
    default = 0 if correlation == "exchangeable" else REPLICATES
    count = whole_number(default if replicates is None else replicates, "replicates", 0)
    sampling = {"method": method, "draws": draws, "seed": seed}
    return pd.DataFrame(
        [
            _row(each, layout, sizes, settings, two_tailed, sampling, count)
            for each in combinations(**inputs)
        ]
    )
