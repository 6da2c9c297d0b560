"""Equivalence of proportions in a Williams cross-over design (Chow and others, 2018).

>>> from jaxlik.designs import williams
>>> int(williams.plan(3, margin=0.3, difference=0.2, sd=0.75, power=0.8)["n"][0])
58
"""

import itertools
import math
import string
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize
from scipy.special import ndtr, ndtri

from jaxlik._checks import between, combinations, least_that, positive, whole_number
from jaxlik._io.crossover import read_crossover
from jaxlik._voice import arg

__all__ = ["equivalence", "pilot_sd", "plan", "sequences", "simulated_power"]

MOST_TREATMENTS, MOST_TRIALS = 1000, 1_000_000_000


def _sequence_count(treatments: int) -> int:
    return whole_number(treatments, "treatments", 2, MOST_TREATMENTS) * (1 + treatments % 2)


def sequences(treatments: int | Sequence[str]) -> list[tuple[str, ...]]:
    """The sequences for a number of treatments (A, B, …) or for their names."""
    count = whole_number(
        len(treatments) if isinstance(treatments, Sequence) else treatments,
        "treatments",
        2,
        MOST_TREATMENTS,
    )
    letters = string.ascii_uppercase if count <= 26 else [f"T{i + 1}" for i in range(count)]
    names = treatments if isinstance(treatments, Sequence) else letters
    first = [(i + 1) // 2 * (1 if i % 2 else -1) for i in range(count)]
    square = [tuple(names[(t + shift) % count] for t in first) for shift in range(count)]
    return square + [row[::-1] for row in square if count % 2]


def _critical(alpha: float, treatments: int, bonferroni: bool) -> tuple[float, float]:
    level = between(alpha, "alpha") / (math.comb(treatments, 2) if bonferroni else 1)
    return level, -ndtri(level)


def _margins(margin: float, lower_margin: float | None) -> tuple[float, float]:
    upper = between(margin, "margin")
    return (-upper if lower_margin is None else between(lower_margin, "lower_margin", -1, 0)), upper


def _power(
    se: Any, delta: float, margins: tuple[float, float], z: float, conservative: bool
) -> Any:
    lower, upper = margins
    if conservative:
        return np.maximum(0.0, 2 * ndtr((upper - abs(delta)) / se - z) - 1)
    return np.maximum(0.0, ndtr((upper - delta) / se - z) - ndtr((lower - delta) / se + z))


def _sentence(row: dict[str, Any], bonferroni: bool) -> str:
    differences = f"a true difference of {row['difference']:g}"
    if "difference_lower" in row:
        differences = (
            f"any true difference from {row['difference_lower']:.4g} to {row['difference']:.4g}"
        )
    claim = f"has {math.floor(row['power'] * 1000 + 1e-6) / 10:g}% power"
    if math.isnan(row["difference"]):
        claim, differences = (
            f"cannot reach {100 * row['target_power']:g}% power",
            "any true difference",
        )
    adjusted = (
        f" ({row['alpha']:g} shared among all pairs by Bonferroni's method)" if bonferroni else ""
    )
    text = (
        f"A Williams cross-over of {row['treatments']} treatments with {row['n']} subjects in each "
        f"of {row['sequences']} sequences ({row['total']} in all) {claim} to show that the "
        "response rates of two treatments are equivalent within margins of "
        f"{row['lower_margin']:g} and "
        f"{row['upper_margin']:g}, by two one-sided tests at the {row['adjusted_alpha']:.4g} "
        f"level{adjusted}, for {differences} and a standard deviation of {row['sd']:g} for the "
        "paired differences."
    )
    if row["dropout"]:
        text += (
            f" To allow for {100 * row['dropout']:g}% dropout, {row['enrolled']} subjects per "
            f"sequence ({row['total_enrolled']} in all) will be enrolled."
        )
    return text


def _row(inputs: dict[str, Any], bonferroni: bool, conservative: bool) -> dict[str, Any]:
    n, target, difference, dropout = (inputs[k] for k in ("n", "power", "difference", "dropout"))
    treatments = whole_number(inputs["treatments"], "treatments", 2, MOST_TREATMENTS)
    count, sd = _sequence_count(treatments), positive(inputs["sd"], "sd")
    lower, upper = _margins(inputs["margin"], inputs["lower_margin"])
    level, z = _critical(inputs["alpha"], treatments, bonferroni)
    if conservative and lower != -upper:
        raise ValueError("the conservative formula needs symmetric margins")
    if not 0 <= dropout < 1:
        raise ValueError(f"{arg('dropout')} must be at least 0 and below 1: got {dropout}")
    if sd > 1:
        warnings.warn(
            f"{arg('sd')} is {sd:g}, but differences of binary responses cannot exceed 1",
            stacklevel=3,
        )
    if target is not None:
        between(target, "power")

    def power(n: int, delta: float) -> float:
        return float(_power(sd / math.sqrt(count * n), delta, (lower, upper), z, conservative))

    row: dict[str, Any] = {}
    if difference is None:
        n, middle = whole_number(n, "n", 2), (lower + upper) / 2
        if target <= power(n, upper):
            raise ValueError(
                f"{arg('power')} must exceed the test's level, {level:.4g}: got {target}"
            )
        difference, attained = math.nan, power(n, middle)
        if attained >= target:
            difference = optimize.brentq(lambda d: power(n, d) - target, middle, upper, xtol=1e-13)
            attained = target
        row = {"difference_lower": 2 * middle - difference, "attainable": attained >= target}
    else:
        if not lower < difference < upper:
            raise ValueError(
                f"{arg('difference')} {difference:g} must lie inside the margins {lower:g} and "
                f"{upper:g}"
            )
        if n is None:
            n = least_that(lambda size: power(size, difference) >= target, 2, 10**12, "n")
        n = whole_number(n, "n", 2)
        attained = power(n, difference)
    enrolled = math.ceil(n / (1 - dropout) * (1 - 1e-13))
    row = {"n": n, "total": count * n, "power": float(attained), "difference": difference, **row}
    row |= {
        "target_power": math.nan if target is None else target,
        "treatments": treatments,
        "sequences": count,
    }
    row |= {
        "lower_margin": lower,
        "upper_margin": upper,
        "sd": sd,
        "alpha": inputs["alpha"],
        "adjusted_alpha": level,
    }
    row |= {"dropout": dropout, "enrolled": enrolled, "total_enrolled": count * enrolled}
    row |= {"total_dropouts": count * (enrolled - n), "conservative": conservative}
    return {**row, "sentence": _sentence(row, bonferroni)}


def plan(
    treatments: Any,
    *,
    margin: Any,
    sd: Any,
    n: Any = None,
    power: Any = None,
    difference: Any = None,
    lower_margin: Any = None,
    alpha: Any = 0.05,
    dropout: Any = 0.0,
    bonferroni: bool = False,
    conservative: bool = False,
) -> pd.DataFrame:
    """Solve for whichever of `n` (per sequence), `power` and `difference` is left out.

    Each number may be a list, and the result has a row per combination, with a `sentence` for a
    protocol. `sd` is that of a subject's difference between two treatments. The margins are
    ±`margin` unless `lower_margin` is given. `difference` defaults to 0 unless it is solved for;
    then the power is met from `difference_lower` to `difference`, if `attainable`.
    """
    if (n is None and power is None) or not (n is None or power is None or difference is None):
        raise ValueError(
            f"give {arg('n')} for the power, {arg('power')} for the size, or both without "
            f"{arg('difference')} for the difference"
        )
    if difference is None and (n is None or power is None):
        difference = 0.0
    inputs = {"treatments": treatments, "margin": margin, "lower_margin": lower_margin, "sd": sd}
    inputs |= {"alpha": alpha, "dropout": dropout, "difference": difference, "power": power, "n": n}
    return pd.DataFrame([_row(each, bonferroni, conservative) for each in combinations(**inputs)])


def _estimate(counts: np.ndarray) -> tuple[Any, Any, Any]:
    """Subjects, mean difference and pooled SD, from counts of −1, 0 and 1 by sequence."""
    sizes, sums = counts.sum(-1), counts[..., 2] - counts[..., 0]
    squares = counts[..., 2] + counts[..., 0] - sums**2 / np.maximum(sizes, 1)
    total, df = sizes.sum(-1), np.maximum(sizes - 1, 0).sum(-1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return total, sums.sum(-1) / total, np.sqrt(squares.sum(-1) / df)


def _pairs(source: Any, responses: Sequence[str] | None) -> pd.DataFrame:
    names, outcomes, sequence, weights = read_crossover(source, responses)
    if incomplete := weights[np.isnan(outcomes).any(axis=1)].sum():
        text = (
            f"{incomplete:g} subjects lack a response, and count only for the pairs they completed."
        )
        warnings.warn(text, stacklevel=3)
    rows = []
    for first, second in itertools.combinations(range(len(names)), 2):
        d = outcomes[:, first] - outcomes[:, second]
        seen, counts = ~np.isnan(d), np.zeros((sequence.max() + 1, 3))
        np.add.at(counts, (sequence[seen], d[seen].astype(int) + 1), weights[seen])
        total, difference, sd = _estimate(counts)
        if math.isnan(sd):
            raise ValueError(
                f"{names[first]} against {names[second]} needs two subjects in some sequence"
            )
        rows.append((names[first], names[second], int(total), difference, sd))
    return pd.DataFrame(rows, columns=["first", "second", "subjects", "difference", "sd"])


def pilot_sd(source: Any, *, responses: Sequence[str] | None = None) -> float:
    """The largest SD of paired differences in a trial, which is read as for `equivalence`."""
    return float(_pairs(source, responses)["sd"].max())


def equivalence(
    source: Any,
    *,
    margin: float,
    lower_margin: float | None = None,
    alpha: float = 0.05,
    bonferroni: bool = False,
    responses: Sequence[str] | None = None,
) -> pd.DataFrame:
    """Two one-sided tests for every pair of treatments; `difference` is first minus second.

    The data have a row per response (`subject`, `treatment`, `response`, and `sequence` or
    `period`), or a row per subject or profile (`sequence` such as ABC, the `responses` by period,
    by default `y1`, `y2`, …, and an optional `count`).
    """
    lower, upper = _margins(margin, lower_margin)
    pairs = _pairs(source, responses)
    _, z = _critical(alpha, len({*pairs["first"], *pairs["second"]}), bonferroni)
    if not pairs["sd"].all():
        warnings.warn(
            "A pair's differences do not vary within sequences, so it has no test.", stacklevel=2
        )
    se, difference = (
        (pairs["sd"] / np.sqrt(pairs["subjects"])).where(pairs["sd"] > 0),
        pairs["difference"],
    )
    above, below = (difference - lower) / se, (difference - upper) / se
    limits = {
        "se": se,
        "lower": (difference - z * se).clip(-1),
        "upper": (difference + z * se).clip(None, 1),
    }
    tests = {"z_lower": above, "z_upper": below, "p": ndtr(np.maximum(-above, below))}
    return pairs.assign(**limits, **tests, equivalent=(above > z) & (below < -z))


def simulated_power(
    planned: pd.DataFrame, *, replicates: int = 100_000, seed: int = 1
) -> pd.DataFrame:
    """A result of `plan` with `simulated_power`, its Monte Carlo SE, and the share with no test.

    A trial whose differences do not vary has no test, and counts as not showing equivalence.
    """
    replicates, seed = (
        whole_number(replicates, "replicates", 2, MOST_TRIALS),
        whole_number(seed, "seed", 0),
    )
    found = []
    for row in planned.to_dict("records"):
        delta, square = row["difference"], row["sd"] ** 2 + row["difference"] ** 2
        chances = np.array([(square - delta) / 2, 1 - square, (square + delta) / 2])
        if not np.all(chances >= -1e-12):
            raise ValueError(f"no binary responses have difference {delta:g} with sd {row['sd']:g}")
        rng, tally = np.random.default_rng(seed), np.zeros(2)
        for first in range(0, replicates, 20_000):
            shape = (min(20_000, replicates - first), row["sequences"])
            total, mean, sd = _estimate(rng.multinomial(row["n"], np.clip(chances, 0, 1), shape))
            reach = -ndtri(row["adjusted_alpha"]) * sd / np.sqrt(total)
            inside = (mean - reach > row["lower_margin"]) & (mean + reach < row["upper_margin"])
            tally += np.sum(inside & (sd > 0)), np.sum(sd == 0)
        found.append(tally / replicates)
    power, untestable = np.array(found).T
    mcse = np.sqrt(power * (1 - power) / replicates)
    return planned.assign(
        simulated_power=power, simulated_power_mcse=mcse, not_computable=untestable
    )
