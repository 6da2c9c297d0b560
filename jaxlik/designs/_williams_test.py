"""The equivalence test of a cross-over, from counts, and how often it rejects."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

_SEQUENCES_AT_ONCE = 160_000


def pooled_sd(counts: np.ndarray) -> np.ndarray:
    """Within sequences, from counts of the differences −1, 0 and 1 by sequence."""
    sizes, sums = counts.sum(-1), counts[..., 2] - counts[..., 0]
    squares = counts[..., 2] + counts[..., 0] - sums**2 / np.maximum(sizes, 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt(squares.sum(-1) / np.maximum(sizes - 1, 0).sum(-1))


def sequence_weights(sizes: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray | None:
    """Weights for the sequences' mean differences under which period effects cancel, if any.

    `first` and `second` are the periods of the two treatments. The weights are equal if that
    serves, or if the periods are unknown; and else those of least variance.
    """
    equal = np.full(len(sizes), 1 / len(sizes))
    if np.isnan(first + second).any():
        return equal if len(sizes) > 1 else None
    periods = np.arange(max(first.max(), second.max()) + 1)[:, None]
    conditions = np.vstack([np.ones(len(sizes)), 1.0 * (first == periods) - (second == periods)])
    wanted, root = np.eye(len(conditions))[0], np.sqrt(sizes)
    least = root * np.linalg.lstsq(conditions * root, wanted)[0]
    return next((w for w in (equal, least) if np.allclose(conditions @ w, wanted)), None)


def possible_sds(difference: float) -> tuple[float, float]:
    """The least and the most for a difference of binary responses that has this mean."""
    return math.sqrt(abs(difference) * (1 - abs(difference))), math.sqrt(1 - difference**2)


class Rejections(NamedTuple):
    rate: float
    untestable: float  # the share of trials whose differences do not vary


def rejections(
    plan: Mapping[str, Any], difference: float, replicates: int, seed: int
) -> Rejections:
    """In simulated trials of a plan, at the possible SD that is nearest to its own."""
    square = np.clip(plan["sd"], *possible_sds(difference)) ** 2 + difference**2
    chances = np.clip([(square - difference) / 2, 1 - square, (square + difference) / 2], 0, 1)
    rng, tally = np.random.default_rng(seed), np.zeros(2)
    count, total = plan["sequences"], plan["sequences"] * plan["n"]
    step = min(20_000, math.ceil(_SEQUENCES_AT_ONCE / count))
    for first in range(0, replicates, step):
        counts = rng.multinomial(plan["n"], chances, (min(step, replicates - first), count)) * 1.0
        mean, sd = (counts[..., 2] - counts[..., 0]).sum(-1) / total, pooled_sd(counts)
        reach = -ndtri(plan["adjusted_alpha"]) * sd / math.sqrt(total)
        inside = (mean - reach > plan["lower_margin"]) & (mean + reach < plan["upper_margin"])
        tally += np.sum(inside & (sd > 0)), np.sum(sd == 0)
    return Rejections(*map(float, tally / replicates))
