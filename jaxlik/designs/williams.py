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
from jaxlik._display import power_text
from jaxlik._io.crossover import Crossover, read_crossover
from jaxlik._text import listed
from jaxlik._voice import arg
from jaxlik.designs._williams_test import pooled_sd, possible_sds, rejections, sequence_weights

__all__ = ["equivalence", "pilot_sd", "plan", "sequences", "simulated_power"]

MOST_TREATMENTS, MOST_TRIALS = 1000, 1_000_000_000
_TRIALS, _MOST_DRAWS = 20_000, 1_000_000  # for checking a plan; a draw is one sequence of a trial
_SHORTFALL, _EXCESS = 0.02, 1.2  # of the test's power, and its size over its level, that matter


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


def _checked(row: dict[str, Any]) -> tuple[dict[str, float], str]:
    """The test's own power and size, and what a protocol must say if they fail the formula."""
    trials = min(_TRIALS, max(2000, _MOST_DRAWS // row["sequences"]))
    margins, level, target = (
        (row["lower_margin"], row["upper_margin"]),
        row["adjusted_alpha"],
        row["target_power"],
    )
    ends = {row["difference"], row.get("difference_lower", row["difference"])}
    differences = [np.mean(margins)] if math.isnan(row["difference"]) else ends

    def power_at(n: int) -> float:
        return min(rejections({**row, "n": n}, x, trials, 1).rate for x in differences)

    def noise(chance: float) -> float:
        return 2 * math.sqrt(chance * (1 - chance) / trials)

    power, gaps = power_at(row["n"]), []
    size = max(rejections(row, margin, trials, 1).rate for margin in margins)
    if power < row["power"] - _SHORTFALL - noise(power):
        gaps.append(f"has only {power:.0%} power")
        if power < target <= row["power"] and power_at(most := 100 * row["n"]) >= (
            sure := target + noise(target)
        ):
            n = least_that(lambda n: power_at(n) >= sure, row["n"], most, "n")
            gaps[0] += f" (it needs {n} subjects in each sequence for {power_text(target)})"
    if size > _EXCESS * level + noise(level):
        gaps.append(f"has a size of {size:.1%} at a margin")
    text = f"That is by the normal approximation: in {trials:,} simulated trials, the test itself "
    return {"test_power": power, "test_size": size}, f"{text}{listed(gaps)}." * bool(gaps)


def _sentence(row: dict[str, Any], bonferroni: bool, caution: str) -> str:
    differences = f"a true difference of {row['difference']:g}"
    if "difference_lower" in row:
        differences = (
            f"any true difference from {row['difference_lower']:.4g} to {row['difference']:.4g}"
        )
    claim = f"has {power_text(row['power'])} power"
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
        f"paired differences. {caution}"
    ).strip()
    if row["dropout"]:
        text += (
            f" To allow for {100 * row['dropout']:g}% dropout, {row['enrolled']} subjects per "
            f"sequence ({row['total_enrolled']} in all) will be enrolled."
        )
    return text


def _require_possible(sd: float, difference: float) -> None:
    least, most = possible_sds(difference)
    if not least - 1e-9 <= sd <= most + 1e-9:
        raise ValueError(
            f"no binary responses have difference {difference:g} with sd {sd:g}: {arg('sd')} must "
            f"be from {math.ceil(1e4 * least) / 1e4:g} to {math.floor(1e4 * most) / 1e4:g}"
        )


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
    if difference is not None and not lower < difference < upper:
        raise ValueError(
            f"{arg('difference')} {difference:g} must lie inside the margins {lower:g} and "
            f"{upper:g}"
        )
    _require_possible(sd, difference or 0.0)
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
    real, caution = _checked(row)
    if caution:
        claim = f"The formula gives {n} subjects in each sequence {power_text(attained)} power."
        warnings.warn(f"{claim} {caution}", stacklevel=4)
    return {**row, "sentence": _sentence(row, bonferroni, caution), **real}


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

    `power` is the published formula's. `test_power` and `test_size` are the test's own, by
    simulation; where they break the formula's promise, a warning and the sentence say so.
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


def _pair(trial: Crossover, first: int, second: int) -> dict[str, Any]:
    """From the subjects who have both responses."""
    names, both = (
        (trial.treatments[first], trial.treatments[second]),
        trial.outcomes[:, [first, second]],
    )
    seen = ~np.isnan(both).any(axis=1) & (trial.weights > 0)
    present, sequence = np.unique(trial.sequence[seen], return_inverse=True)
    counts, responses = np.zeros((len(present), 3)), np.zeros((len(present), 2))
    np.add.at(counts, (sequence, (both[seen] @ [1, -1]).astype(int) + 1), trial.weights[seen])
    np.add.at(responses, sequence, both[seen] * trial.weights[seen, None])
    if math.isnan(sd := float(pooled_sd(counts))):
        raise ValueError("{} against {} needs two subjects in some sequence".format(*names))
    sizes = counts.sum(1)
    weights = sequence_weights(sizes, *trial.periods[present][:, [first, second]].T)
    if weights is None:
        text = "In these sequences, a period effect cannot be told from {} against {}."
        warnings.warn(text.format(*names), stacklevel=4)
        weights = sizes / sizes.sum()
    rates, pooled = (w / sizes @ responses for w in (weights, sizes / sizes.sum()))
    row = {"first": names[0], "second": names[1], "subjects": int(sizes.sum())}
    row |= {
        "difference": rates[0] - rates[1],
        "sd": sd,
        "se": sd * math.sqrt(weights**2 @ (1 / sizes)),
    }
    return row | {
        "rate_first": rates[0],
        "rate_second": rates[1],
        "pooled_difference": pooled[0] - pooled[1],
    }


def _pairs(trial: Crossover) -> pd.DataFrame:
    if incomplete := trial.weights[np.isnan(trial.outcomes).any(axis=1)].sum():
        text = (
            f"{incomplete:g} subjects lack a response, and count only for the pairs they completed."
        )
        warnings.warn(text, stacklevel=3)
    pairs = itertools.combinations(range(len(trial.treatments)), 2)
    return pd.DataFrame([_pair(trial, *pair) for pair in pairs])


def pilot_sd(source: Any, *, responses: Sequence[str] | None = None) -> float:
    """The largest SD of paired differences in a trial, which is read as for `equivalence`."""
    return float(_pairs(read_crossover(source, responses))["sd"].max())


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

    `difference` is `rate_first` minus `rate_second`, each a mean over the sequences in which period
    effects cancel. `pooled_difference` is the mean over subjects, in which they may not.
    """
    lower, upper = _margins(margin, lower_margin)
    pairs = _pairs(source if isinstance(source, Crossover) else read_crossover(source, responses))
    _, z = _critical(alpha, len({*pairs["first"], *pairs["second"]}), bonferroni)
    if not pairs["sd"].all():
        warnings.warn(
            "A pair's differences do not vary within sequences, so it has no test.", stacklevel=2
        )
    se, difference = pairs["se"].where(pairs["sd"] > 0), pairs["difference"]
    rates = {name: pairs.pop(name) for name in ("rate_first", "rate_second", "pooled_difference")}
    above, below = (difference - lower) / se, (difference - upper) / se
    limits = {
        "se": se,
        "lower": (difference - z * se).clip(-1),
        "upper": (difference + z * se).clip(None, 1),
    }
    tests = {"z_lower": above, "z_upper": below, "p": ndtr(np.maximum(-above, below))}
    return pairs.assign(**limits, **tests, equivalent=(above > z) & (below < -z), **rates)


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
        if math.isnan(row["difference"]):
            raise ValueError("a plan that cannot reach its power has no difference to simulate")
        _require_possible(row["sd"], row["difference"])
        found.append(rejections(row, row["difference"], replicates, seed))
    power, untestable = np.array(found).T
    mcse = np.sqrt(power * (1 - power) / replicates)
    return planned.assign(
        simulated_power=power, simulated_power_mcse=mcse, not_computable=untestable
    )
