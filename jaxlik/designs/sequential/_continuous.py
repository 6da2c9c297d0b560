"""Straight-line boundaries from watching Z continuously (Whitehead, 1997)."""

import dataclasses
import functools
import math
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import optimize
from scipy.special import log_ndtr

from jaxlik._checks import between

_OVERSHOOT = 0.583


class Limits(NamedTuple):
    """At each look: the limits for Z, and whether the trial must end there in any case.

    At such a last look, `success` is the least Z that a simulation counts as superiority. Where
    lower is better, all are limits for −Z.
    """

    lower: np.ndarray
    upper: np.ndarray
    last: np.ndarray
    success: np.ndarray


def error_rates(alpha: float, power: float) -> tuple[float, float]:
    between(alpha, "alpha", 0, 0.5)
    return float(alpha), between(power, "power", alpha, 1)


def size_of(effect: float) -> float:
    if not 0 < abs(effect) < math.inf:
        raise ValueError(f"the reference effect must be above or below 0: got {effect}")
    return abs(float(effect))


@dataclasses.dataclass(frozen=True)
class Lines:
    """The lines `intercept + slope·V`, which end at `v_max`."""

    upper_intercept: float
    upper_slope: float
    lower_intercept: float
    lower_slope: float
    v_max: float
    lower_is_better: ClassVar[bool] = False

    def _mirrored(self) -> "Lines":
        a, b, c, d = (0.0 - x for x in dataclasses.astuple(self)[:4])
        return (Lines if self.lower_is_better else FallingLines)(c, d, a, b, self.v_max)

    def _final_limits(self, v: np.ndarray) -> Limits:
        """For one trial whose last look is declared final. The p-value then decides."""
        limits = self._limits(v)
        return limits._replace(last=limits.last | (np.arange(len(v)) == len(v) - 1))

    def _limits(self, v: np.ndarray) -> Limits:
        """Looks are on the last axis; one that was skipped has V = NaN and no limits."""
        if self.lower_is_better:
            return self._mirrored()._limits(v)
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


class FallingLines(Lines):
    """For a trial that hopes for a low Z."""

    lower_is_better = True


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
    """The triangular test with two-sided `alpha` and `power` at the reference `effect`.

    In every design, an effect below 0 means that lower is better.
    """
    size, (a, c) = size_of(effect), _triangle(*error_rates(alpha, power))
    lines = Lines(a / size, c * size, -a / size, 3 * c * size, a / c / size**2)
    return lines if effect > 0 else lines._mirrored()


def obrien_fleming(effect: float, *, alpha: float = 0.05, power: float = 0.9) -> Lines:
    """The O'Brien-Fleming design: two horizontal lines, cut off at a maximum of information."""
    size, (alpha, power) = size_of(effect), error_rates(alpha, power)
    a = optimize.brentq(lambda a: _band_power(a, 1.0, 0.0) - alpha / 2, 0.3, 40, xtol=1e-13)
    drift = optimize.brentq(lambda d: _band_power(a, 1.0, d) - power, 0, 60, xtol=1e-13)
    lines = Lines(a * drift / size, 0.0, -a * drift / size, 0.0, (drift / size) ** 2)
    return lines if effect > 0 else lines._mirrored()
