"""Straight-line boundaries from watching Z continuously (Whitehead, 1997)."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize
from scipy.special import log_ndtr

from jaxlik._checks import between, positive

_OVERSHOOT = 0.583


class Limits(NamedTuple):
    """At each look: the limits for Z, and whether the trial must end there in any case.

    At such a last look, `success` is the least Z that a simulation counts as superiority.
    """

    lower: np.ndarray
    upper: np.ndarray
    last: np.ndarray
    success: np.ndarray


def error_rates(alpha: float, power: float) -> tuple[float, float]:
    between(alpha, "alpha", 0, 0.5)
    return float(alpha), between(power, "power", alpha, 1)


@dataclasses.dataclass(frozen=True)
class Lines:
    """The lines `intercept + slope·V`, which end at `v_max`."""

    upper_intercept: float
    upper_slope: float
    lower_intercept: float
    lower_slope: float
    v_max: float

    def _limits(self, v: np.ndarray) -> Limits:
        """Looks are on the last axis; one that was skipped has V = NaN and no limits."""
        seen = np.where(np.isnan(v), 0, np.arange(1, v.shape[-1] + 1))
        padded = np.concatenate([np.zeros((*v.shape[:-1], 1)), v], axis=-1)
        latest = np.take_along_axis(padded, np.maximum.accumulate(seen, axis=-1), axis=-1)
        inward = _OVERSHOOT * np.sqrt(np.maximum(np.diff(latest, prepend=0.0), 0.0))
        lower = self.lower_intercept + self.lower_slope * v + inward
        upper = self.upper_intercept + self.upper_slope * v - inward
        # Where the corrected limits have crossed, the line midway between them decides.
        middle = (lower + upper) / 2
        success = v * (self.upper_intercept / self.v_max + self.upper_slope)
        return Limits(
            np.minimum(lower, middle), np.maximum(upper, middle), v >= self.v_max, success
        )


def _passage(distances: np.ndarray, drift: float, time: float, logs: Any) -> np.ndarray:
    """exp(logs) times ∫₀^time x(2πt³)^-½ exp(−x²/2t − drift²·t/2) dt, in closed form."""
    x, rate, root = np.abs(distances), abs(drift), math.sqrt(time)
    parts = (sign * rate * x + log_ndtr(-(x + sign * rate * time) / root) for sign in (-1, 1))
    return np.sign(distances) * sum(np.exp(logs + part) for part in parts)


def _triangle_power(a: float, c: float, effect: float) -> float:
    k = np.arange(400)
    x = (2 * k + 1) * a
    logs = (x**2 - a**2) * c / (2 * a) + (effect - c) * a
    return float((-1.0) ** k @ _passage(x, effect - c, 0.9999 * a / c, logs))


def _band_power(a: float, v_max: float, effect: float) -> float:
    return float(_passage((4 * np.arange(-30, 31) + 1) * a, effect, v_max, effect * a).sum())


@functools.cache
def _triangle(alpha: float, power: float) -> tuple[float, float]:
    """a and c for a reference effect of 1."""

    def lines(kappa: float) -> tuple[float, float]:
        return 2 * math.log(1 / alpha) / kappa, kappa / 4

    return lines(
        optimize.brentq(lambda k: _triangle_power(*lines(k), 1.0) - power, 0.1, 200, xtol=1e-13)
    )


def triangular(effect: float, *, alpha: float = 0.05, power: float = 0.9) -> Lines:
    """The triangular test with two-sided `alpha` and `power` at the reference `effect` > 0."""
    effect = positive(effect, "the reference effect")
    a, c = _triangle(*error_rates(alpha, power))
    return Lines(a / effect, c * effect, -a / effect, 3 * c * effect, a / c / effect**2)


def obrien_fleming(effect: float, *, alpha: float = 0.05, power: float = 0.9) -> Lines:
    """The O'Brien-Fleming design: two horizontal lines, cut off at a maximum of information."""
    effect, (alpha, power) = positive(effect, "the reference effect"), error_rates(alpha, power)
    a = optimize.brentq(lambda a: _band_power(a, 1.0, 0.0) - alpha / 2, 0.3, 40, xtol=1e-13)
    drift = optimize.brentq(lambda d: _band_power(a, 1.0, d) - power, 0, 60, xtol=1e-13)
    return Lines(a * drift / effect, 0.0, -a * drift / effect, 0.0, (drift / effect) ** 2)
