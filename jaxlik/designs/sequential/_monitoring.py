"""Stop or continue, the analysis after stopping, and whole trials by simulation."""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from jaxlik._checks import whole_number
from jaxlik._display import Displayed, critical_value
from jaxlik._threads import side_by_side
from jaxlik._voice import arg
from jaxlik.designs.sequential._continuous import Limits, Lines
from jaxlik.designs.sequential._discrete import GroupSequential
from jaxlik.designs.sequential._paths import upper_exits

Design = Lines | GroupSequential
Looks = Callable[[np.random.Generator, int], Iterator[tuple[Any, Any, Any]]]

MOST_TRIALS = 100_000_000  # each is kept as a row
_BLOCK, _MOST_LOOKS = 2500, 500


@dataclasses.dataclass(frozen=True)
class Final:
    """The median-unbiased estimate, its interval and p-values, by stagewise ordering.

    `p_one_sided` is in the direction of benefit.
    """

    estimate: float
    lower: float
    upper: float
    p: float
    p_one_sided: float


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Monitoring(Displayed):
    """A row per look; once the trial has stopped, at which look (from 1), and its result."""

    design: Design
    looks: pd.DataFrame
    stopped_at: int | None
    final: Final | None
    _overrun: tuple[float, float] | None = None  # Z and V

    def _parts(self) -> tuple[str, pd.DataFrame, str]:
        table, final = self.looks.set_index("look"), self.final
        scales = "z is the score Z, and standardised is Z/√V."
        if final is None:
            return "Continue: no boundary has been reached.", table, scales
        how = {"maximum": "the last, between the boundaries"}.get(
            boundary := table["boundary"].dropna().iloc[0]
        )
        result = f"Estimate {final.estimate:.4f} ({final.lower:.4f}, {final.upper:.4f})"
        result += f", two-sided p {final.p:.4g}. {scales}"
        return (
            f"Stop at look {self.stopped_at}, {how or f'on the {boundary} boundary'}.",
            table,
            result,
        )


def _analyse(v: np.ndarray, lower: np.ndarray, upper: np.ndarray, level: float) -> Final:
    """The last look's two limits are both the Z observed there."""
    merged: list[list[float]] = []
    for now, low, high in zip(v, lower, upper, strict=True):
        if merged and now <= merged[-1][0] * (1 + 1e-4):
            # With no new information Z has not moved, so the two looks are one.
            before = merged[-1]
            before[1:] = np.clip([low, high], before[1], before[2])
        else:
            merged.append([now, low, high])

    def extreme(effect: float) -> float:
        return float(upper_exits(effect, *np.array(merged).T).sum())

    def solve(target: float) -> float:
        centre, reach = upper[-1] / v[-1], 4 / math.sqrt(v[-1])
        while not extreme(centre - reach) < target < extreme(centre + reach):
            reach *= 2
        return optimize.brentq(
            lambda x: extreme(x) - target, centre - reach, centre + reach, xtol=1e-9 * reach
        )

    tail = min(extreme(0.0), 1.0)
    limits = solve((1 - level) / 2), solve((1 + level) / 2)
    return Final(solve(0.5), *limits, 2 * min(tail, 1 - tail), tail)


def _stops(z: np.ndarray, limits: Limits) -> np.ndarray:
    return (z >= limits.upper) | (z <= limits.lower) | limits.last


def monitor(
    design: Design,
    z: Any,
    v: Any,
    *,
    overrun: tuple[float, float] | None = None,
    level: float = 0.95,
    final: bool = False,
    standardised: bool = False,
) -> Monitoring:
    """Apply a design to the statistics of the looks so far. A look with NaN is skipped.

    `z` is the score Z, which is about N(effect·V, V), or if `standardised` Z/√V. `final` ends the
    trial at the last of these looks, which then spends all the alpha that is left. `overrun` is
    (z, v) once everyone randomised by the stop has a result. It replaces the stopping look's in the
    final analysis (the deletion method).
    """
    critical_value(level)
    z, v = (np.array(x, float, ndmin=1) for x in (z, v))
    if z.shape != v.shape or z.ndim != 1 or not z.size:
        raise ValueError("z and v must be lists with one value for each look")
    skipped = np.isnan(z) | np.isnan(v)
    for k in np.flatnonzero(~skipped & ~((v > 0) & np.isfinite(z + v)))[:1]:
        raise ValueError(
            f"look {k + 1} has Z = {z[k]:g} and V = {v[k]:g}: V must be above 0 and both finite"
        )
    if overrun is not None and not (overrun[1] > 0 and math.isfinite(sum(overrun))):
        raise ValueError(f"{arg('overrun')} must be a finite Z and a V above 0: got {overrun}")
    if final and skipped[-1]:
        raise ValueError("the look that is declared final has no statistics")
    v[skipped] = np.nan
    if standardised:
        z, overrun = z * np.sqrt(v), overrun and (overrun[0] * math.sqrt(overrun[1]), overrun[1])
    # The designs are written for a trial that hopes for a high Z.
    sign, sides = (-1, ("lower", "upper")) if design.lower_is_better else (1, ("upper", "lower"))
    limits = design._final_limits(v) if final else design._limits(v)
    stops = np.flatnonzero(_stops(sign * z, limits))
    decision, boundary = np.where(skipped, "skip", "continue").astype(object), np.full(len(z), None)
    stopped_at = result = None
    if stops.size:
        k = int(stops[0])
        stopped_at, decision[k], decision[k + 1 :] = k + 1, "stop", "after stop"
        crossed = [sign * z[k] >= limits.upper[k], sign * z[k] <= limits.lower[k], True]
        undecided = limits.last[k] and isinstance(design, Lines)
        boundary[k] = "maximum" if undecided else [*sides, "maximum"][crossed.index(True)]
        last_z, last_v = (z[k], v[k]) if overrun is None else overrun
        earlier = np.flatnonzero(~skipped[:k])
        columns = ((v, last_v), (limits.lower, sign * last_z), (limits.upper, sign * last_z))
        vs, lowers, uppers = (np.append(x[earlier], last) for x, last in columns)
        result = _analyse(vs, lowers, uppers, level)
        if design.lower_is_better:
            ends = {"lower": -result.upper, "upper": -result.lower}
            result = dataclasses.replace(result, estimate=-result.estimate, **ends)
    elif overrun is not None:
        raise ValueError(f"{arg('overrun')} was given, but the trial has not stopped")
    lower, upper = (sign * x for x in (limits.lower, limits.upper)[::sign])
    table = {"look": np.arange(1, len(z) + 1), "z": z, "v": v, "lower": lower, "upper": upper}
    table |= {"decision": decision, "boundary": boundary, "standardised": z / np.sqrt(v)}
    table |= {"lower_standardised": lower / np.sqrt(v), "upper_standardised": upper / np.sqrt(v)}
    return Monitoring(design, pd.DataFrame(table), stopped_at, result, overrun)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Simulation(Displayed):
    """`trials` has a row per trial: where it stopped, and whether it showed superiority."""

    trials: pd.DataFrame

    def summary(self) -> dict[str, float]:
        """The rate of rejecting in favour of the experimental arm, and the sample size."""
        trials, result = self.trials, dict[str, float](replicates=len(self.trials))
        for name, column in (
            ("rejection_rate", "rejected"),
            ("mean_subjects", "subjects"),
            ("mean_looks", "look"),
        ):
            result |= {
                name: trials[column].mean(),
                f"{name}_mcse": trials[column].astype(float).sem(),
            }
        for name, share in (("median_subjects", 0.5), ("p95_subjects", 0.95)):
            result[name] = trials["subjects"].quantile(share, interpolation="higher")
        return {
            **result,
            "skipped_looks": int(trials["skipped"].sum()),
            "unfinished": int((~trials["stopped"]).sum()),
        }

    def distribution(self) -> pd.DataFrame:
        """The chance of each final sample size, with its Monte Carlo SE."""
        chance = self.trials["subjects"].value_counts(normalize=True).sort_index()
        mcse = np.sqrt(chance * (1 - chance) / len(self.trials))
        return pd.DataFrame({"probability": chance, "probability_mcse": mcse}).reset_index()

    def _parts(self) -> tuple[str, pd.DataFrame, str]:
        return "Simulated sequential trials", pd.Series(self.summary(), name="value").to_frame(), ""


def _block(design: Design, looks: Iterator[tuple[Any, Any, Any]]) -> pd.DataFrame:
    running, history = np.arange(_BLOCK), np.zeros((_BLOCK, 0))
    numbers = {name: np.zeros(_BLOCK) for name in ("subjects", "z", "v")}
    look, skipped, rejected = np.zeros(_BLOCK, int), np.zeros(_BLOCK, int), np.zeros(_BLOCK, bool)
    for z, v, subjects in itertools.islice(looks, _MOST_LOOKS):
        for column, values in zip(numbers.values(), (subjects, z, v), strict=True):
            column[running] = np.broadcast_to(values, _BLOCK)[running]
        z, v = numbers["z"][running] * (-1) ** design.lower_is_better, numbers["v"][running]
        history = np.column_stack([history, np.where(np.isnan(z) | ~(v > 0), np.nan, v)])
        limits = Limits(*(x[:, -1] for x in design._limits(history)))
        look[running] += 1
        skipped[running] += np.isnan(history[:, -1])
        rejected[running] = z >= np.where(limits.last, limits.success, limits.upper)
        going = ~_stops(z, limits)
        running, history = running[going], history[going]
        if not running.size:
            break
    stopped = ~np.isin(np.arange(_BLOCK), running)
    return pd.DataFrame(
        {"look": look, **numbers, "rejected": rejected, "stopped": stopped, "skipped": skipped}
    )


def simulate(design: Design, looks: Looks, *, replicates: int, seed: int) -> Simulation:
    """Run many trials at once. A trial depends only on the seed and its index.

    `looks(rng, size)` yields, look after look, the arrays Z and V of `size` trials (NaN where not
    computable) and the number randomised so far. `interim.Trial.looks` is one such source.
    """
    replicates, seed = (
        whole_number(replicates, "replicates", 2, MOST_TRIALS),
        whole_number(seed, "seed", 0),
    )
    streams = np.random.default_rng(seed).spawn(-(-replicates // _BLOCK))
    blocks = side_by_side(lambda rng: _block(design, looks(rng, _BLOCK)), streams)
    trials = pd.concat(blocks, ignore_index=True)[:replicates]
    if unfinished := int((~trials["stopped"]).sum()):
        warnings.warn(f"{unfinished} trials had not stopped by their last look", stacklevel=2)
    return Simulation(trials)
