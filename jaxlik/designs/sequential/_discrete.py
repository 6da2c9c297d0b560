"""O'Brien-Fleming and Pocock boundaries for a few looks, and their Lan-DeMets spending versions."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import optimize
from scipy.special import ndtr, ndtri

from jaxlik._checks import one_of, positive, whole_number
from jaxlik._voice import advice, arg
from jaxlik.designs.sequential._continuous import Limits, error_rates, size_of
from jaxlik.designs.sequential._paths import Survivors, node_count, upper_exits

MAX_LOOKS = 50


def _spent(shape: str, alpha: float, fraction: Any) -> Any:
    if shape == "pocock":
        return alpha * np.log1p((np.e - 1) * fraction)
    return 2 * ndtr(ndtri(alpha / 2) / np.sqrt(fraction))


def _spending_limits(
    shape: str, alpha: float, sides: int, v: np.ndarray, v_max: float
) -> np.ndarray:
    """Upper limits for Z, by trial and look. A look with no new information has none."""
    steps = np.diff(v, prepend=0.0) / v_max
    nodes = node_count(max(steps[steps > 0].min(initial=1), 1e-4 if len(v) == 1 else 0.02))
    survivors = Survivors(np.zeros((len(v), nodes)), np.zeros((len(v), nodes)), np.zeros(len(v)))
    survivors.masses[:, 0] = 1
    upper, used = np.full(v.shape, np.inf), np.zeros(len(v))
    for k, now in enumerate(v.T):
        due = _spent(shape, alpha, np.minimum(now / v_max, 1.0))
        rows = np.flatnonzero((now > survivors.v * (1 + 1e-3)) & (due > used))
        some = Survivors(survivors.points[rows], survivors.masses[rows], survivors.v[rows])
        low, high = -8 * np.sqrt(now[rows]), 40 * np.sqrt(now[rows])
        for _ in range(40):
            middle = (low + high) / 2
            over = some.above(now[rows], middle) > (due - used)[rows]
            low, high = np.where(over, middle, low), np.where(over, high, middle)
        upper[rows, k], used[rows] = high, due[rows]
        after = some.after(now[rows], -high if sides == 2 else -np.inf, high, nodes)
        for target, values in zip(survivors[:3], after[:3], strict=True):
            target[rows] = values
    return upper


@dataclasses.dataclass(frozen=True, eq=False)
class GroupSequential:
    """Planned looks at `fractions` of `v_max`, with critical values `z` for Z/√V.

    `inflation` is `v_max` over the information that a single look would need. When monitoring, a
    spending design recomputes its limits from the V observed, and ends when V reaches `v_max`.
    If `lower_is_better`, the critical values are for −Z/√V.
    """

    shape: str
    spending: bool
    alpha: float
    sides: int
    fractions: np.ndarray
    z: np.ndarray
    cumulative_alpha: np.ndarray
    inflation: float
    v_max: float
    lower_is_better: bool = False

    def _final_limits(self, v: np.ndarray) -> Limits:
        """For one trial whose last look is declared final, and spends the alpha that is left."""
        limits = self._limits(v)
        if limits.last.any():
            return limits
        # A look that adds no information, or that the last one does not exceed, spent nothing.
        before = np.fmax.accumulate(np.append(0.0, v[:-1]))
        used = (v > before * (1 + 1e-3)) & (v * (1 + 1e-3) < v[-1])

        def excess(limit: float) -> float:
            upper = np.append(limits.upper[used], limit)
            lower = -upper if self.sides == 2 else np.full(len(upper), -np.inf)
            exits = upper_exits(0.0, np.append(v[used], v[-1]), lower, upper)
            return exits.sum() - self.alpha / self.sides

        widest, upper = 40 * np.sqrt(v[-1]), limits.upper.copy()
        upper[-1] = optimize.brentq(excess, 0, widest, xtol=1e-12) if excess(widest) < 0 else np.inf
        last = np.arange(len(v)) == len(v) - 1
        return Limits(-upper if self.sides == 2 else limits.lower, upper, last, upper)

    def _limits(self, v: np.ndarray) -> Limits:
        if self.spending and np.isnan(self.v_max):
            needed = advice("an effect or v_max", "--rates, --effect or --max-information")
            raise ValueError(f"spending needs the planned information: give the design {needed}")
        if self.spending:
            flat = v.reshape(-1, v.shape[-1])
            parts = np.array_split(flat, -(-len(flat) // 250))
            settings = (self.shape, self.alpha / self.sides, self.sides)
            upper = np.concatenate(
                [_spending_limits(*settings, part, self.v_max) for part in parts]
            )
            upper, last = upper.reshape(v.shape) + 0 * v, v >= self.v_max * (1 - 1e-6)
        else:
            planned = np.minimum(np.arange(v.shape[-1]), len(self.z) - 1)
            upper, last = self.z[planned] * np.sqrt(v), (planned == len(self.z) - 1) & ~np.isnan(v)
        return Limits(-upper if self.sides == 2 else 0 * v - np.inf, upper, last, upper)


def group_sequential(
    effect: float | None = None,
    *,
    looks: int | Sequence[float],
    shape: str = "obrien-fleming",
    spending: bool = False,
    alpha: float = 0.05,
    power: float = 0.9,
    sides: int = 2,
    v_max: float | None = None,
) -> GroupSequential:
    """Boundaries of `shape` `"obrien-fleming"` or `"pocock"` for a few looks.

    `looks` is a number of equally spaced looks, or their fractions of the information, ending at
    1. With `sides=1` the trial stops early only for efficacy, and `alpha` is one-sided. The
    critical values need no `effect`. It only sets `v_max`, the planned information, which may be
    given instead.
    """
    if effect is not None and v_max is not None:
        raise ValueError("give either effect or v_max")
    size, (alpha, power) = np.nan if effect is None else size_of(effect), error_rates(alpha, power)
    one_of(shape, "shape", ("obrien-fleming", "pocock"))
    tail = alpha / one_of(sides, "sides", (1, 2))
    t = (
        np.array(looks, float)
        if np.ndim(looks)
        else np.linspace(0, 1, min(whole_number(looks, "looks"), 999) + 1)[1:]
    )
    if (
        not 0 < len(t) <= MAX_LOOKS
        or not np.all(np.diff(t, prepend=0) > 2e-3)
        or abs(t[-1] - 1) > 1e-9
    ):
        raise ValueError(
            f"{arg('looks')} must be at most {MAX_LOOKS} rising fractions that end at 1: got "
            f"{looks}"
        )

    def exits(upper: np.ndarray, drift: float) -> np.ndarray:
        return upper_exits(drift, t, -upper if sides == 2 else np.full(len(t), -np.inf), upper)

    if spending:
        upper = _spending_limits(shape, tail, sides, t[None], 1.0)[0]
    else:
        form = np.sqrt(t) if shape == "pocock" else np.ones(len(t))
        upper = form * optimize.brentq(lambda c: exits(c * form, 0).sum() - tail, 0, 40, xtol=1e-12)
    drift = optimize.brentq(lambda d: exits(upper, d).sum() - power, 0, 60, xtol=1e-12)
    inflation = float((drift / (ndtri(power) - ndtri(tail))) ** 2)
    design = (t, upper / np.sqrt(t), sides * np.cumsum(exits(upper, 0)), inflation)
    most = (drift / size) ** 2 if v_max is None else positive(v_max, "v_max")
    return GroupSequential(shape, bool(spending), alpha, sides, *design, most, (effect or 0) < 0)
