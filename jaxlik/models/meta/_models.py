"""The hierarchical Poisson model and the conditional binomial-normal model."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxlik as jl
from jaxlik._checks import positive
from jaxlik._display import wald_frame
from jaxlik._memo import once
from jaxlik._toolkit import STATUS_NAMES, Values, fit_few, sealed
from jaxlik.models.meta._studies import Studies, validate, with_follow_up_ratio


def _split(data: Studies, log_ratio: jax.Array) -> jax.Array:
    """How a study's events divide between its arms, given their total."""
    offset = jnp.log(data.exposure[:, 1]) - jnp.log(data.exposure[:, 0])
    return jl.logprob.binomial_logit(data.events[:, 1], data.events.sum(1), offset + log_ratio)


def _random_effects(
    name: str,
    given: Callable[[Values, Studies, jax.Array], jax.Array],
    params: Values,
    derived: Callable[[Values], Values],
    nodes: int,
) -> jl.Model:
    def loglik(p: Values, data: Studies) -> jax.Array:
        return jl.quadrature.normal(
            lambda u: given(p, data, p["log_rate_ratio"] + u), p["sd"], nodes=nodes
        )

    def start(data: Studies) -> Values:
        events = data.events + 0.5
        logs, weights = jnp.log(events / data.exposure), 1 / jnp.sum(1 / events, axis=1)
        ratios = logs[:, 1] - logs[:, 0]
        mean = jnp.average(ratios, weights=1 / (1 / weights + 0.05))
        excess = (weights @ (ratios - mean) ** 2 - len(ratios)) / weights.sum()
        rates = jnp.exp(logs[:, 0])
        values = {
            "log_rate_ratio": mean,
            "sd": jnp.sqrt(jnp.clip(excess, 0.005, 1.0)),
            "mean_rate": rates.mean(),
        }
        values["dispersion"] = jnp.clip(rates.var() / rates.mean() ** 2, 0.05, 2.0)
        return {
            name: value
            for name, value in values.items()
            if name in ("log_rate_ratio", "sd", *params)
        }

    model = jl.Model(
        loglik,
        {"log_rate_ratio": jl.Real(0.0), "sd": jl.Real(0.2, lower=0), **params},
        derived=lambda p: {"rate_ratio": jnp.exp(p["log_rate_ratio"]), **derived(p)},
        start=start,
        adapt=validate,
    )
    loglik.__name__ = name
    return sealed(model, dict.fromkeys(("rate_ratio", "shape", "rate"), (0.0, np.inf)))


@once
def poisson_gamma(
    *, shape: float | None = None, rate: float | None = None, nodes: int = 15
) -> jl.Model:
    """Poisson events, gamma control rates, and log rate ratios N(`log_rate_ratio`, `sd`²).

    The gamma distribution is estimated as `mean_rate` and `dispersion` = 1/shape, which may be
    0; or it is held at the given `shape` and `rate`, in the exposure's unit of time.
    """
    if (shape is None) != (rate is None):
        raise ValueError("give both shape and rate, or neither")
    known: dict[str, float] = {}
    if shape is not None and rate is not None:
        known = {
            "mean_rate": positive(shape, "shape") / positive(rate, "rate"),
            "dispersion": 1 / shape,
        }

    def given(p: Values, data: Studies, log_ratio: jax.Array) -> jax.Array:
        gamma = known or p
        mean = gamma["mean_rate"] * (data.exposure[:, 0] + data.exposure[:, 1] * jnp.exp(log_ratio))
        return jl.logprob.negative_binomial(data.events.sum(1), mean, gamma["dispersion"]) + _split(
            data, log_ratio
        )

    def derived(p: Values) -> Values:
        return (
            {}
            if known
            else {"shape": 1 / p["dispersion"], "rate": 1 / (p["dispersion"] * p["mean_rate"])}
        )

    params = {} if known else {"mean_rate": jl.Positive(0.01), "dispersion": jl.Real(0.3, lower=0)}
    return _random_effects("Poisson-gamma", given, params, derived, nodes)


@once
def binomial_normal(*, nodes: int = 15) -> jl.Model:
    """The split of each study's events given their total (Stijnen, Hamza and Özdemir, 2010)."""
    return _random_effects(
        "binomial-normal",
        lambda p, data, log_ratio: _split(data, log_ratio),
        {},
        lambda p: {},
        nodes,
    )


def sensitivity(
    model: jl.Model,
    data: Studies,
    ratios: Any = None,
    *,
    level: float = 0.95,
    covariance: str | None = None,
) -> pd.DataFrame:
    """The log rate ratio against the pooled studies' follow-up ratio, treated over control.

    `covariance` is as in `jaxlik.fit`.
    """
    ratios = np.linspace(0.8, 1.2, 9) if ratios is None else np.array(ratios, float, ndmin=1)
    for ratio in ratios:
        positive(ratio, "a follow-up ratio")
    fits = fit_few(model, with_follow_up_ratio(data, ratios), covariance=covariance)
    estimate, se, df = (x["log_rate_ratio"] for x in (fits.estimate, fits.se, fits.df))
    frame = wald_frame(estimate, se, ratios, level, df=df if covariance == "CR2" else None)
    frame = frame.assign(sd=fits.estimate["sd"], status=np.array(STATUS_NAMES)[fits.status])
    return frame.rename_axis("follow_up_ratio").reset_index()
