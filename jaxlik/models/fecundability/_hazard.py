"""What every cycle-table model shares: a binomial likelihood around its hazard, and its fit."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxlik as jl
from jaxlik._toolkit import Values, adapted, sealed
from jaxlik.models._goodness import GoodnessOfFit, compare_counts
from jaxlik.models.fecundability._counts import CycleCounts, Design

ALTERNATING = Design(((0, 1) * 6, (1, 0) * 6))

_POSITIVE = ["theta", "odds_ratio"]
_POSITIVE += [name + arm for name in ("alpha", "beta") for arm in ("", "_control", "_experimental")]
RANGES = {"moments": (0.0, 1.0), "risk_difference": (-1.0, 1.0)}
RANGES |= dict.fromkeys(_POSITIVE, (0.0, np.inf))
RANGES |= {"gamma" + arm: (1.0, np.inf) for arm in ("", "_control", "_experimental")}


def design_of(data: Any) -> Design:
    if not isinstance(data, CycleCounts):
        raise TypeError(
            f"this model needs CycleCounts, not {type(data).__name__}: see fecundability.read"
        )
    return data._design


def for_any_design(build: Callable[[Design], jl.Model], typical: Design = ALTERNATING) -> jl.Model:
    """A model whose parameters follow the design of whatever data it is fitted to."""

    @functools.cache
    def built(design: Design) -> jl.Model:
        return sealed(build(design), RANGES)

    def hook(name: str) -> Callable[..., Any]:
        return lambda *args: getattr(built(design_of(args[-1])), name)(*args)

    hooks: dict[str, Any] = {
        name: hook(name) for name in ("loglik", "start", "simulate", "expected")
    }
    hooks["adapt"] = lambda data: adapted(built(design_of(data)), data)
    return dataclasses.replace(built(typical), **hooks)


def _simulate(hazard: jax.Array, key: jax.Array, data: CycleCounts) -> CycleCounts:
    """New successes, with the observed dropout rates and late entries."""
    observed = jnp.asarray(data.at_risk)
    waiting = (observed - data.successes)[:, :-1]
    staying = jnp.minimum(observed[:, 1:] / jnp.where(waiting > 0, waiting, jnp.inf), 1.0)
    joining = jnp.round(jnp.maximum(observed[:, 1:] - waiting, 0.0))

    def cycle(at_risk: jax.Array, step: Any) -> Any:
        keys, rate, stays, joins = step
        successes = jax.random.binomial(keys[0], at_risk, rate)
        return jax.random.binomial(keys[1], at_risk - successes, stays) + joins, (
            at_risk,
            successes,
        )

    after = (jnp.pad(x, ((0, 0), (0, 1))).T for x in (staying, joining))
    steps = (jax.random.split(key, (hazard.shape[1], 2)), jnp.clip(hazard, 0, 1).T, *after)
    at_risk, successes = jax.lax.scan(cycle, jnp.round(observed[:, 0]), steps)[1]
    return data._with(at_risk=at_risk.T, successes=successes.T)


def hazard_model(
    hazard: Callable[[Values, CycleCounts], jax.Array],
    params: Mapping[str, Any],
    derived: Callable[[Values], Values] = lambda p: {},
    **hooks: Any,
) -> jl.Model:
    """Σ s·log h + (n − s)·log(1 − h). `hazard` may give anything finite where nobody is at risk."""

    def loglik(p: Values, data: CycleCounts) -> jax.Array:
        rate = jnp.where(data.at_risk > 0, hazard(p, data), 0.5)
        return jl.logprob.binomial(data.successes, data.at_risk, rate, constant=False)

    def with_theta(p: Values) -> Values:
        return {**({"theta": jnp.exp(p["log_theta"])} if "log_theta" in p else {}), **derived(p)}

    return jl.Model(
        hooks.pop("loglik", loglik),
        params,
        derived=with_theta,
        simulate=lambda key, p, data: _simulate(jnp.nan_to_num(hazard(p, data)), key, data),
        expected=lambda p, data: data._with(successes=data.at_risk * hazard(p, data)),
        **hooks,
    )


def rate(data: CycleCounts, cells: np.ndarray) -> jax.Array:
    """The pooled success rate in some cells, pulled just inside (0, 1)."""
    return (jnp.sum(data.successes * cells) + 0.5) / (jnp.sum(data.at_risk * cells) + 1)


def _homogeneous(design: Design) -> jl.Model:
    treated = design.experimental

    def hazard(p: Values, data: CycleCounts) -> jax.Array:
        return p["p"] * jnp.where(treated, jnp.exp(p.get("log_theta", 0.0)), 1.0)

    if not design.two_arms:
        return hazard_model(
            hazard, {"p": jl.Probability(0.2)}, start=lambda d: {"p": rate(d, ~treated)}
        )

    def derived(p: Values) -> Values:
        control, experimental = p["p"], p["p"] * jnp.exp(p["log_theta"])
        log_odds_ratio = p["log_theta"] + jnp.log1p(-control) - jnp.log1p(-experimental)
        odds = {"log_odds_ratio": log_odds_ratio, "odds_ratio": jnp.exp(log_odds_ratio)}
        return {**odds, "risk_difference": experimental - control}

    def start(data: CycleCounts) -> Values:
        control = rate(data, ~treated)
        return {"p": control, "log_theta": jnp.log(rate(data, treated) / control)}

    return hazard_model(
        hazard, {"log_theta": jl.Real(0.0), "p": jl.Probability(0.2)}, derived, start=start
    )


@functools.cache
def homogeneous() -> jl.Model:
    """One probability `p` for everyone on control, and θ·p on the experimental treatment."""
    return for_any_design(_homogeneous)


def _rates(model: jl.Model) -> Callable[[Values, CycleCounts], jax.Array]:
    expected = model.expected
    if expected is None:
        raise ValueError("this needs the fit of a fecundability model to CycleCounts")

    def rates(p: Values, data: CycleCounts) -> jax.Array:
        present = data._with(at_risk=(data.at_risk > 0) * 1.0)
        return jnp.where(data.at_risk > 0, expected(p, present).successes, jnp.nan)

    return rates


def _fitted(fit: jl.Fit) -> tuple[CycleCounts, np.ndarray]:
    design_of(fit.data)
    reached = np.asarray(fit.status) < jl.Status.NOT_CONVERGED
    return fit.data, np.where(reached[..., None, None], fit.evaluate(_rates(fit.model)), np.nan)


def fitted_rates(fit: jl.Fit) -> pd.DataFrame:
    """Observed and fitted success rates, a row per sequence and cycle with anyone at risk."""
    data, fitted = _fitted(fit)
    *replicate, row, cycle = cells = np.nonzero(data.at_risk > 0)
    arm = data._design.experimental[row, cycle] * 1
    columns = {"replicate": replicate[0]} if replicate else {}
    columns |= {"sequence": np.array(data.sequences)[row], "cycle": cycle + 1}
    columns |= {"treatment": np.array(data.arms)[arm], "at_risk": data.at_risk[cells]}
    observed = data.successes[cells] / data.at_risk[cells]
    columns |= {"successes": data.successes[cells], "observed": observed, "fitted": fitted[cells]}
    return pd.DataFrame(columns)


def goodness_of_fit(fit: jl.Fit) -> GoodnessOfFit:
    """The deviance and Pearson's X² against the saturated binomial model."""
    data, fitted = _fitted(fit)
    observed = np.stack([data.successes, data.at_risk - data.successes], -1)
    expected = data.at_risk[..., None] * np.stack([fitted, 1 - fitted], -1)
    expected = np.where(data.at_risk[..., None] > 0, expected, 0.0)
    df = np.sum(data.at_risk > 0, axis=(-1, -2)) - fit.n_parameters
    return compare_counts(observed, expected, df, axes=(-1, -2, -3))
