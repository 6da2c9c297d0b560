"""The posterior of the hierarchical Poisson model, on a grid that checks its own accuracy."""

import math
import warnings
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxlik as jl
from jaxlik._checks import positive
from jaxlik._display import critical_value
from jaxlik._toolkit import compiled
from jaxlik.models.meta._models import poisson_gamma
from jaxlik.models.meta._studies import Studies, validate

_POINTS = (65, 41)
_ACCURACY = 2e-3  # of a limit, as a share of the interval's width
_WIDEST_SD = 50.0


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
        raise ValueError(f"{name} must be {forms}, with a number above 0: got {prior!r}") from None


@compiled("the likelihood on a grid")
def _on_grid(shape: float, rate: float) -> Any:
    model = poisson_gamma(shape=shape, rate=rate)

    def row(sd: Any, means: Any, data: Studies) -> Any:
        return jax.vmap(lambda m: model.loglik({"log_rate_ratio": m, "sd": sd}, data).sum())(means)

    return lambda means, sds, data: jax.lax.map(lambda sd: row(sd, means, data), sds).T


@compiled("the start")
def _start(shape: float, rate: float) -> Any:
    return poisson_gamma(shape=shape, rate=rate).start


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
    shape: float = 2.5,
    rate: float = 224.7,
    level: float = 0.95,
) -> pd.DataFrame:
    """Posterior mean (`estimate`), SD (`se`), median and equal-tailed limits, without sampling.

    A prior is a frozen scipy distribution, or text: `"normal:VARIANCE"` for the mean log ratio,
    and `"half-normal:VARIANCE"` or `"uniform:TOP"` for the SD. Control rates are
    gamma(`shape`, `rate`); the default is Kunz's (2015), for deaths per person-month.
    """
    from scipy import special

    validate(data)
    critical_value(level)
    if np.ndim(data.events) != 2:
        raise ValueError("posterior takes one meta-analysis: index the batch")
    priors = _prior(mean_prior, "mean_prior"), _prior(sd_prior, "sd_prior")
    if priors[1].support()[0] < 0:
        raise ValueError("sd_prior must put no mass below 0")
    data = Studies(np.asarray(data.events, float), np.asarray(data.exposure, float))
    shape, rate = positive(shape, "shape"), positive(rate, "rate")
    typical = np.median(data.events[:, 0] / data.exposure[:, 0])
    if typical > 0 and not 1e-3 < special.gammainc(shape, typical * rate) < 1 - 1e-3:
        text = f"The control rates (median {typical:.3g}) lie far from gamma({shape:g}, {rate:g})"
        text += ": set shape and rate."
        warnings.warn(text, jl.FitWarning, stacklevel=2)

    (low, high), (least, most) = (prior.ppf([1e-15, 1 - 1e-15]) for prior in priors)
    start = _start(shape, rate)(data)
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
        logs = (
            _on_grid(shape, rate)(means, sds, data)
            + priors[0].logpdf(means)[:, None]
            + priors[1].logpdf(sds)
        )
        logs = np.where(np.isfinite(logs), logs, -np.inf)
        density = np.exp(logs - logs.max())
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
        if gaps.max() < _ACCURACY and spill < 1e-7 and not wide:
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
