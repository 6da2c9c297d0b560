"""What a posterior assumes of the studies' control rates."""

import functools
import math
import warnings
from typing import NamedTuple

import jax
import numpy as np
from scipy import special

import jaxlik as jl
from jaxlik._checks import positive
from jaxlik._toolkit import Values, fit_few, sealed
from jaxlik._voice import advice, say
from jaxlik.models.meta._studies import Studies

_SHAPE, _RATE = 2.5, 224.7  # Kunz's (2015), for deaths per person-month. We assume none firmer.
# His distribution is kept for data that it suits and that leave it little say: a mean rate this
# near to his on the log scale, and this many control events in the median study.
_NEAR, _PLENTY = 0.15, 10
_TAIL = 1e-7
_SIZES = (16, 32, 64, 128)  # of the grid, each of which is compiled once


class ControlRates(NamedTuple):
    """Gamma rates of one `shape`. Their log mean is integrated over `centre` ± `reach`."""

    conditional: bool
    shape: float = 1.0
    centre: float = 0.0
    reach: float = 0.0
    step: float = 1.0  # about an SD of the log mean, at which the trapezoid rule is all but exact

    def grid(self) -> np.ndarray:
        size = next((n for n in _SIZES if n > 2 * self.reach / self.step), _SIZES[-1])
        return np.exp(self.centre + self.reach * np.linspace(-1, 1, size if self.reach else 1))


@functools.cache
def _control_arms() -> jl.Model:
    def loglik(p: Values, data: Values) -> jax.Array:
        return jl.logprob.negative_binomial(data["y"], p["mean"] * data["time"], p["dispersion"])

    params = {"mean": jl.Positive(1.0), "dispersion": jl.Real(1.0, lower=1 / _SHAPE)}
    return sealed(jl.Model(loglik, params))


def _held(data: Studies, shape: float, rate: float) -> ControlRates:
    typical = np.median(data.events[:, 0] / data.exposure[:, 0])
    if typical > 0 and not 1e-3 < special.gammainc(shape, typical * rate) < 1 - 1e-3:
        warnings.warn(
            f"The control rates (median {typical:.3g}) lie far from gamma({shape:g}, {rate:g}): "
            f"{advice('set shape and rate', 'give --gamma')} in the exposure's unit of time.",
            jl.FitWarning,
            stacklevel=4,
        )
    say(f"The posterior holds the control rates at gamma({shape:g}, {rate:g}).")
    return ControlRates(False, shape, math.log(shape / rate))


def control_rates(
    data: Studies, shape: float | None, rate: float | None, conditional: bool
) -> ControlRates:
    shape = None if shape is None else positive(shape, "shape")
    if conditional and (shape or rate is not None):
        raise ValueError("the conditional likelihood has no control rates, so no shape or rate")
    if conditional:
        return ControlRates(True)
    if rate is not None:
        return _held(data, shape or _SHAPE, positive(rate, "rate"))
    events, exposure = data.events[:, 0], data.exposure[:, 0]
    pooled = events.sum() / exposure.sum()
    arms = {"y": events[None], "time": pooled * exposure[None]}
    held = {"dispersion": 1 / shape} if shape and shape <= _SHAPE else None
    fit = fit_few(_control_arms(), arms, fixed=held)[0] if pooled else None
    if not (fit and fit.usable):
        text = "The control arms cannot place their rates, so this is the conditional posterior."
        warnings.warn(text, jl.FitWarning, stacklevel=3)
        return ControlRates(True)
    shape, mean = shape or 1 / fit.estimate["dispersion"], pooled * fit.estimate["mean"]
    suits = math.isclose(shape, _SHAPE) and abs(math.log(mean * _RATE / _SHAPE)) < _NEAR
    if suits and np.median(events) >= _PLENTY:
        return _held(data, _SHAPE, _RATE)
    say(
        f"The posterior takes the control rates as gamma with shape {shape:.3g}, and a flat prior "
        "on the log of their mean."
    )
    # The information about the log mean: in the control arms, and at most in both.
    expected = (mean * exposure, np.maximum(mean * data.exposure.sum(1), data.events.sum(1)))
    least, most = (float(np.sum(y / (1 + y / shape))) for y in expected)
    reach = -math.log(max(special.gammaincinv(least, _TAIL), 1e-20) / least)
    return ControlRates(False, shape, math.log(mean), reach, most**-0.5)
