"""The posterior of the hierarchical Poisson model, on a grid that checks its own accuracy."""

import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxlik as jl
from jaxlik._checks import positive
from jaxlik._display import critical_value
from jaxlik._toolkit import compiled
from jaxlik._voice import arg
from jaxlik.models.meta._control_rates import control_rates
from jaxlik.models.meta._models import binomial_normal, poisson_gamma
from jaxlik.models.meta._studies import Studies, validate

_POINTS = (65, 41)
_ACCURACY = 2e-3  # of a limit, as a share of the interval's width
_WIDEST_SD = 50.0
_RATE_SPILL = 1e-4  # of the highest density, at the ends of the grid of mean control rates


def _prior(prior: Any, name: str) -> Any:
    from scipy import stats

    if not isinstance(prior, str):
        if not all(hasattr(prior, method) for method in ("logpdf", "ppf", "support")):
            raise TypeError(
                f"{name} must be text such as 'normal:10', or a frozen scipy distribution"
            )
        return prior
    family, _, text = prior.partition(":")
    makers = (
        {"normal": lambda v: stats.norm(0, v**0.5)}
        if name == "mean_prior"
        else {
            "half-normal": lambda v: stats.halfnorm(0, v**0.5),
            "uniform": lambda top: stats.uniform(0, top),
        }
    )
    try:
        return makers[family](positive(float(text), name))
    except (KeyError, ValueError):
        forms = " or ".join(f"{key}:{'TOP' if key == 'uniform' else 'VARIANCE'}" for key in makers)
        raise ValueError(
            f"{arg(name)} must be {forms}, with a number above 0: got {prior!r}"
        ) from None


@compiled("the likelihood on a grid")
def _on_grid(conditional: bool) -> Any:
    """By mean log ratio, SD and mean control rate."""
    model = binomial_normal() if conditional else poisson_gamma()

    def grid(means: Any, sds: Any, rates: Any, dispersion: Any, data: Studies) -> Any:
        def row(at: Any) -> Any:
            p = {"sd": at[0], "mean_rate": at[1], "dispersion": dispersion}
            return jax.vmap(lambda m: model.loglik({**p, "log_rate_ratio": m}, data).sum())(means)

        pairs = jnp.stack(jnp.meshgrid(sds, rates, indexing="ij"), -1).reshape(-1, 2)
        return jax.lax.map(row, pairs).T.reshape(len(means), len(sds), len(rates))

    return grid


@compiled("the start")
def _start() -> Any:
    return binomial_normal().start


def _axis(centre: float, scale: float, ends: tuple[float, float], count: int) -> np.ndarray:
    """Points that crowd around `centre` and thin out towards the ends."""
    low, high = np.arcsinh((np.array(ends) - centre) / scale)
    return np.clip(centre + scale * np.sinh(np.linspace(low, high, count)), *ends)


def _summarise(means: np.ndarray, sds: np.ndarray, density: np.ndarray, level: float) -> np.ndarray:
    """Mean, SD, median and limits of the log ratio, the ratio and the SD."""
    from scipy import integrate, interpolate

    margins = integrate.simpson(density, x=sds, axis=1), integrate.simpson(density, x=means, axis=0)
    rows = []
    for x, margin, transform in (
        (means, margins[0], np.array),
        (means, margins[0], np.exp),
        (sds, margins[1], np.array),
    ):
        # The logarithm of a density is close to a parabola, so it interpolates far better.
        fine = np.interp(np.linspace(0, 1, 2001), np.linspace(0, 1, len(x)), x)
        logs = np.log(np.maximum(margin, 1e-30 * margin.max()))
        weight = np.exp(interpolate.CubicSpline(x, logs)(fine))
        cumulative = integrate.cumulative_trapezoid(weight, fine, initial=0)
        values = transform(fine)
        mean = np.trapezoid(weight * values, fine) / cumulative[-1]
        sd = math.sqrt(np.trapezoid(weight * (values - mean) ** 2, fine) / cumulative[-1])
        shares = np.array([0.5, (1 - level) / 2, (1 + level) / 2])
        rows.append([mean, sd, *transform(np.interp(shares * cumulative[-1], cumulative, fine))])
    return np.array(rows)


def posterior(
    data: Studies,
    *,
    mean_prior: Any = "normal:1e6",
    sd_prior: Any = "half-normal:0.26",
    shape: float | None = None,
    rate: float | None = None,
    level: float = 0.95,
    conditional: bool = False,
) -> pd.DataFrame:
    """Posterior mean (`estimate`), SD (`se`), median and equal-tailed limits, without sampling.

    A prior is a frozen scipy distribution, or text: `"normal:VARIANCE"` for the mean log ratio,
    and `"half-normal:VARIANCE"` or `"uniform:TOP"` for the SD.

    Control rates are gamma(`shape`, `rate`). By default their mean has a flat prior on the log
    scale, which suits any unit of time; but Kunz's (2015) gamma(2.5, 224.7) is held for large
    studies whose rates agree with it. The `conditional` likelihood is that of `binomial_normal`,
    which has no control rates.
    """
    validate(data)
    critical_value(level)
    if np.ndim(data.events) != 2:
        raise ValueError("posterior takes one meta-analysis: index the batch")
    priors = _prior(mean_prior, "mean_prior"), _prior(sd_prior, "sd_prior")
    if priors[1].support()[0] < 0:
        raise ValueError("sd_prior must put no mass below 0")
    data = Studies(np.asarray(data.events, float), np.asarray(data.exposure, float))
    rates = control_rates(data, shape, rate, conditional)

    (low, high), (least, most) = (prior.ppf([1e-15, 1 - 1e-15]) for prior in priors)
    start = _start()(data)
    centres = [float(np.clip(start["log_rate_ratio"], low, high)), least]
    error = math.sqrt(
        np.sum(1 / (data.events.sum(0) + 0.5)) + float(start["sd"]) ** 2 / len(data.events)
    )
    scales, reach = [2 * error, min(float(start["sd"]), (most - least) / 4)], 12 * error + 3
    top, points = min(most, least + 4.0), np.array(_POINTS)
    for _ in range(7):
        ends = max(low, centres[0] - reach), min(high, centres[0] + reach)
        means = _axis(centres[0], scales[0], ends, points[0])
        sds = _axis(centres[1], scales[1], (least, top), points[1])
        logs = _on_grid(rates.conditional)(means, sds, rates.grid(), 1 / rates.shape, data)
        logs = logs + (priors[0].logpdf(means)[:, None] + priors[1].logpdf(sds))[..., None]
        logs = np.where(np.isfinite(logs), logs, -np.inf)
        joint = np.exp(logs - logs.max())
        density = joint.sum(-1) / joint.sum(-1).max()
        narrow = rates.reach > 0 and joint[..., [0, -1]].max() > _RATE_SPILL
        rates = rates._replace(reach=rates.reach * (1 + narrow))
        result = _summarise(means, sds, density, level)
        coarse = _summarise(means[::2], sds[::2], density[::2, ::2], level)
        # Halving the grid overstates the error of these rules about sixteen-fold.
        gaps = (
            np.abs(result - coarse)[[0, 2], 2:].max(axis=1)
            / (result[[0, 2], 4] - result[[0, 2], 3])
            / 8
        )
        spill = (ends[0] > low) * density[0].max() + (ends[1] < high) * density[-1].max()
        wide = top < most and density[:, -1].max() > 1e-7
        if gaps.max() < _ACCURACY and spill < 1e-7 and not wide and not narrow:
            break
        reach, top = (
            min(reach * (3 if spill >= 1e-7 else 1), 200),
            min(most, _WIDEST_SD, top * (3 if wide else 1)),
        )
        centres, scales = list(result[[0, 2], 2]), list((result[[0, 2], 4] - result[[0, 2], 3]) / 2)
        points = (
            np.minimum(2 * points - 1, 4 * np.array(_POINTS) - 3)
            if gaps.max() >= _ACCURACY
            else points
        )
    else:
        text = "The posterior is too diffuse for the grid, so it is rough. Use firmer priors."
        warnings.warn(text, jl.FitWarning, stacklevel=2)
    tilted = density.max(axis=1) * np.exp(means - means[-1])
    if ends[1] < high and tilted[-1] > 1e-4 * tilted.max():
        text = "The rate ratio's upper tail is too heavy for a posterior mean: use the median."
        warnings.warn(text, jl.FitWarning, stacklevel=2)
        result[1, :2] = np.nan
    names = pd.Index(["log_rate_ratio", "rate_ratio", "sd"], name="name")
    return pd.DataFrame(result, names, ["estimate", "se", "median", "lower", "upper"])
