"""The four (Z, V) statistics, and when they do not exist."""

import dataclasses
import warnings
from typing import Any

import numpy as np
from scipy.special import logit

import jaxlik as jl
from jaxlik._checks import between, one_of
from jaxlik._display import two_sided
from jaxlik._toolkit import plain
from jaxlik.models.interim._explicit import explicit
from jaxlik.models.interim._likelihood import SCALES, by_engine
from jaxlik.models.interim._readings import Readings

_REASONS = np.array(
    [
        "",
        "an arm has no completer",
        "the completers need a final success and a final failure",
        "each arm's completers need a final success and a final failure",
        "the information V is not positive",
        "the fit did not converge",
    ],
    object,
)


@dataclasses.dataclass(frozen=True)
class Statistics:
    """Z is about N(effect·V, V). Where they are not computable both are NaN, with a `reason`.

    `overstated` marks a score statistic with pending patients in an arm whose completers all have
    one final result. They are all predicted to have it too, which overstates the evidence.
    """

    z: Any
    v: Any
    reason: Any
    overstated: Any

    @property
    def computable(self) -> Any:
        return plain(np.asarray(self.reason) == "")

    @property
    def estimate(self) -> Any:
        """Z/V. Like `se` and `p`, it takes the look as the only one."""
        return self.z / self.v

    @property
    def se(self) -> Any:
        return self.v**-0.5

    @property
    def p(self) -> Any:
        """Two-sided."""
        return plain(two_sided(self.estimate, self.se))


def compute(
    readings: Readings, test: str, scale: str, intermediate: bool, method: str
) -> Statistics:
    """`statistics` without its warning."""
    one_of(test, "test", ("score", "wald"))
    one_of(scale, "scale", SCALES)
    one_of(method, "method", ("autodiff", "explicit"))
    shape = readings.control.shape[:-1] + (() if readings.strata else (1,))
    arms = (readings.control, readings.experimental)
    counts = np.stack([arm.reshape(-1, arm.shape[-1]).T for arm in arms])
    counts[:, 4:6] *= intermediate
    finals = counts[:, 0:2] + counts[:, 2:4]
    one_sided = (finals == 0).any(1)
    if counts.shape[1] > 6:
        # Pending patients are predicted from those who have both readings.
        predicted = (counts[:, 4:6] * (counts[:, 0:4:2] + counts[:, 1:4:2])).any(1)
        finals, method = finals + counts[:, 6:], "autodiff"
        one_sided = (finals == 0).any(1) | (one_sided & predicted)
    faults = [
        (finals.sum(1) == 0).any(0),
        (finals.sum(0) == 0).any(0),
        one_sided.any(0) & (test == "wald"),
    ]
    code = np.select(faults, [1, 2, 3])
    z, v, sound = np.zeros(code.shape), np.zeros(code.shape), code == 0
    if sound.any():
        z[sound], v[sound] = (explicit if method == "explicit" else by_engine)(
            counts[..., sound], test, scale
        )
    code = np.select([~sound, np.isnan(z + v), v <= 0], [code, 5, 4]).reshape(shape)
    # A stratum in which nobody has been read yet adds nothing, and stops nothing.
    empty = (counts.sum(axis=(0, 1)) == 0).reshape(shape)
    code = np.where(empty & ~empty.all(-1, keepdims=True), 0, code)
    failed, worst = code.any(-1), code.argmax(-1)
    reason = _REASONS[code.max(-1)]
    if readings.strata:
        places = np.array([f" in stratum {name!r}" for name in readings.strata], object)
        reason = np.where(failed, reason + places[worst], "")
    overstated = (one_sided & counts[:, 4:6].any(1)).any(0).reshape(shape).any(-1) & ~failed
    z, v = (np.where(failed, np.nan, x.reshape(shape).sum(-1)) for x in (z, v))
    return Statistics(*map(plain, (z, v, reason, overstated)))


def statistics(
    readings: Readings,
    *,
    test: str = "score",
    scale: str = "log-odds",
    intermediate: bool = True,
    method: str = "autodiff",
) -> Statistics:
    """Z and V by look or replicate, summed over strata. Z > 0 favours the experimental arm.

    `test` is `"score"` or `"wald"`, and `scale` is `"log-odds"` or `"difference"`. Without
    `intermediate`, pending patients are left out. `method="explicit"` gives the same numbers from
    the published formulas, with nothing to compile, unless some patient missed the early visit.
    """
    result = compute(readings, test, scale, intermediate, method)
    if np.any(result.overstated):
        warnings.warn(
            "All of one arm's completers have the same final result, so its pending patients are "
            "predicted to have it too. The score statistic then overstates the evidence.",
            jl.FitWarning,
            stacklevel=2,
        )
    return result


def effect(control: float, experimental: float, scale: str = "log-odds") -> float:
    """The effect that two final success rates imply: the reference effect of a design."""
    rates = np.array(
        [between(control, "the control rate"), between(experimental, "the experimental rate")]
    )
    return float(
        np.diff(logit(rates) if one_of(scale, "scale", SCALES) == "log-odds" else rates)[0]
    )


def patients(v: Any, control: float, experimental: float, scale: str = "log-odds") -> Any:
    """How many completers, in two equal arms together, give information `v` at these rates.

    With p the mean rate, each gives p(1 − p)/4 about the log odds ratio (Whitehead, 1997).
    """
    mean = (
        between(control, "the control rate") + between(experimental, "the experimental rate")
    ) / 2
    spread = mean * (1 - mean)
    return plain(
        4 * np.asarray(v) * (1 / spread if one_of(scale, "scale", SCALES) == "log-odds" else spread)
    )
