"""The beta-geometric model (Weinberg and Gladen, 1986) and its rules for crossing over."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxlik as jl
from jaxlik._checks import one_of
from jaxlik._memo import once
from jaxlik.models.fecundability._counts import CycleCounts, Design
from jaxlik.models.fecundability._hazard import Values, for_any_design, hazard_model, rate

RULES = ("failure-ratio", "cohlen", "free", "even-cycle")


def _carried(rule: str, p: Values, control: Any, experimental: Any) -> tuple[Any, Any]:
    """κ: what a failure on the other treatment adds to 1/h, given the two mean probabilities."""
    if rule == "failure-ratio":
        phi = (1 - experimental) / (1 - control)
        return p["delta_control"] / phi, p["delta_experimental"] * phi
    if rule == "cohlen":
        odds = (1 / control - 1) / (1 / experimental - 1)
        return p["delta_experimental"] * odds, p["delta_control"] / odds
    name = "kappa" if rule == "free" else "g"
    return p.get(f"{name}_control", 0.0), p.get(f"{name}_experimental", 0.0)


def _shapes(gamma: Any, delta: Any, suffix: str) -> Values:
    """γ with the beta distribution's α and β, which exist only for δ ≥ 0."""
    alpha = 1 / delta * jnp.where(delta >= 0, 1.0, jnp.nan)
    return {f"gamma{suffix}": gamma, f"alpha{suffix}": alpha, f"beta{suffix}": (gamma - 1) * alpha}


def _line(data: CycleCounts, cells: np.ndarray, failures: Any) -> tuple[jax.Array, jax.Array]:
    """Starts for the mean and slope, from E[s·(γ + δu)] = n."""
    mean = rate(data, cells & (failures[0] == failures[0][cells].min()))
    excess = jnp.sum(cells * (data.at_risk - data.successes / mean))
    slope = excess / (jnp.sum(cells * data.successes * failures[1]) + 1)
    return mean, jnp.clip(slope, 0.02 / mean, 1 / mean)


def _one_arm(design: Design) -> jl.Model:
    failures = design.failures[0]

    def start(data: CycleCounts) -> Values:
        return dict(zip(("p", "delta"), _line(data, failures >= 0, (failures,) * 2), strict=True))

    return hazard_model(
        lambda p, data: 1 / (1 / p["p"] + p["delta"] * failures),
        {"p": jl.Probability(0.2), "delta": jl.Real(0.5, lower=0)},
        lambda p: _shapes(1 / p["p"], p["delta"], ""),
        start=start,
    )


def _build(rule: str, design: Design) -> jl.Model:
    if not design.two_arms:
        if rule == "even-cycle":
            raise ValueError("the even-cycle rule needs an alternating design")
        return _one_arm(design)
    treated, (on_control, on_experimental) = design.experimental, design.failures
    earlier = on_control + on_experimental
    own = np.where(treated, on_experimental, on_control)
    other = earlier - own
    if rule == "even-cycle":
        if not np.all(np.diff(design.treatment)):
            raise ValueError("the even-cycle rule needs an alternating design")
        own, other = earlier, (earlier % 2) / np.maximum(earlier, 1)
    arms = {"control": ~treated, "experimental": treated}
    tied = rule in ("failure-ratio", "cohlen")
    params = {"log_theta": jl.Real(0.0), "p": jl.Probability(0.2)}
    # A slope that multiplies only zeros in this design is left out.
    for name, column in (("delta", own), ("kappa" if rule == "free" else "g", other)):
        for arm, cells in arms.items():
            if name == "delta" if tied else column[cells].any():
                params[f"{name}_{arm}"] = jl.Real(0.5, lower=0) if tied else jl.Real(0.0)

    def hazard(p: Values, data: CycleCounts) -> jax.Array:
        means = p["p"], p["p"] * jnp.exp(p["log_theta"])
        carried = _carried(rule, p, *means) if other.any() else (0.0, 0.0)
        control, experimental = (
            1 / mean + p.get(f"delta_{arm}", 0.0) * own + kappa * other
            for arm, mean, kappa in zip(arms, means, carried, strict=True)
        )
        inverse = jnp.where(treated, experimental, control)
        if not treated[:, 0].any():
            # No first cycle holds the experimental mean below 1, so say that it must be.
            inverse = jnp.where(means[1] < 1, inverse, jnp.nan)
        return 1 / jnp.where(data.at_risk > 0, inverse, 2.0)

    def derived(p: Values) -> Values:
        gammas = 1 / p["p"], jnp.exp(-p["log_theta"]) / p["p"]
        values: dict[str, Any] = {}
        for arm, gamma in zip(arms, gammas, strict=True):
            values[f"gamma_{arm}"] = gamma
            if rule != "even-cycle" and f"delta_{arm}" in p:
                values |= _shapes(gamma, p[f"delta_{arm}"], f"_{arm}")
        return values

    def start(data: CycleCounts) -> Values:
        values, means = dict[str, Any](), []
        for arm, cells in arms.items():
            mean, slope = _line(data, cells, (earlier, earlier))
            values |= {f"delta_{arm}": slope, f"kappa_{arm}": slope}
            means.append(mean)
        values |= {"p": means[0], "log_theta": jnp.log(means[1] / means[0])}
        return {name: value for name, value in values.items() if name in params}

    return hazard_model(hazard, params, derived, start=start)


@once
def beta_geometric(rule: str = "failure-ratio") -> jl.Model:
    """A beta distribution of probabilities within each treatment: 1/h = γ + δ·u + κ·u′.

    u and u′ count the earlier failures on this and the other treatment, `p` = 1/γ is the mean
    probability on control, and θ the ratio of the means. `rule` ties κ to the rest
    (`"failure-ratio"`, `"cohlen"`), leaves it `"free"`, or replaces it by an `"even-cycle"` term.
    One arm has `p` and `delta`, with `alpha` and `beta` derived.
    """
    one_of(rule, "rule", RULES)
    return for_any_design(functools.partial(_build, rule))
