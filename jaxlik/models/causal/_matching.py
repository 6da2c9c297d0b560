"""Matching on the logit of the propensity, in O(n log n) and whatever the order of the rows."""

from typing import NamedTuple

import numpy as np

from jaxlik.models.causal._arms import Means


class Matched(NamedTuple):
    means: Means
    weights: np.ndarray  # how much each person counts in the matched sample


def _windows(
    values: np.ndarray, counts: np.ndarray, queries: np.ndarray, need: int
) -> tuple[np.ndarray, ...]:
    """For each query, the run of sorted distinct values with its `need` nearest and their ties."""
    padded, before = (
        np.concatenate([[-np.inf], values, [np.inf]]),
        np.concatenate([[0], np.cumsum(counts)]),
    )
    low = high = np.searchsorted(values, queries)
    for _ in range(need):
        short = before[high] - before[low] < min(need, before[-1])
        left, right = queries - padded[low], padded[high + 1] - queries
        low, high = low - (short & (left <= right)), high + (short & (right <= left))
    return low, high, before[high] - before[low]


def _variances(score: np.ndarray, t: np.ndarray, y: np.ndarray, neighbours: int) -> np.ndarray:
    """Each outcome's variance, from the nearest others on the same treatment."""
    found = np.empty(len(y))
    for arm in (t == 0, t == 1):
        values, index, counts = np.unique(score[arm], return_inverse=True, return_counts=True)
        low, high, size = _windows(values, counts, score[arm], neighbours + 1)
        centred = y[arm] - y[arm].mean()
        sums = np.concatenate([[0], np.cumsum(np.bincount(index, centred))])
        others = (sums[high] - sums[low] - centred) / (size - 1)
        found[arm] = (size - 1) / size * (centred - others) ** 2
    return found


def _result(
    score: np.ndarray, t: np.ndarray, y: np.ndarray, weights: np.ndarray, neighbours: int
) -> Matched:
    total = weights @ t
    if not total:
        return Matched(Means.apart(np.full(2, np.nan), np.full(2, np.nan)), weights)
    shares = np.stack([1 - t, t]) * weights / total
    return Matched(
        Means.apart(shares @ y, shares**2 @ _variances(score, t, y, neighbours)), weights
    )


def with_replacement(
    score: np.ndarray, t: np.ndarray, y: np.ndarray, matches: int, on_treated: bool
) -> Matched:
    """Abadie and Imbens (2006). Everyone tied for the last place is used, in equal shares."""
    weights = np.array(t if on_treated else np.ones(len(t)))
    for seeking in (t == 1,) if on_treated else (t == 1, t == 0):
        values, index, counts = np.unique(score[~seeking], return_inverse=True, return_counts=True)
        low, high, size = _windows(values, counts, score[seeking], matches)
        steps = np.bincount(low, 1 / size, len(values) + 1) - np.bincount(
            high, 1 / size, len(values) + 1
        )
        weights[~seeking] += np.maximum(np.cumsum(steps), 0)[index]
    return _result(score, t, y, weights, matches)


def _greedy(seekers: np.ndarray, pool: np.ndarray, width: float) -> tuple[list[int], list[int]]:
    """Pairs of positions in two sorted arrays: the highest seeker first, the lower of two equal."""
    values = [-np.inf, *pool.tolist(), np.inf]
    # Where to look next for an unused partner, on each side; paths are shortened as they are used.
    below, above = list(range(len(values))), list(range(len(values)))

    def unused(links: list[int], i: int) -> int:
        while links[i] != i:
            links[i] = links[links[i]]
            i = links[i]
        return i

    pairs: tuple[list[int], list[int]] = ([], [])
    places = zip(
        range(len(seekers)), seekers.tolist(), np.searchsorted(pool, seekers).tolist(), strict=True
    )
    for seeker, value, place in reversed(list(places)):
        left, right = unused(below, place), unused(above, place + 1)
        best = left if value - values[left] <= values[right] - value else right
        if abs(values[best] - value) <= width:
            below[best], above[best] = best - 1, best + 1
            pairs[0].append(seeker)
            pairs[1].append(best - 1)
    return pairs


def within_caliper(
    score: np.ndarray, t: np.ndarray, y: np.ndarray, caliper: float, on_treated: bool
) -> Matched:
    """One to one without replacement: the treated from the top score, the rest from the bottom.

    Ties are put in a fixed random order, so that neither the rows' order nor the outcome decides.
    """
    order = np.lexsort((y, t, score))[np.random.default_rng(0).permutation(len(t))]
    weights, width = np.zeros(len(t)), caliper * score.std(ddof=1)
    for arm, sign in ((1, 1),) if on_treated else ((1, 1), (0, -1)):
        ranked = order[np.argsort(sign * score[order], kind="stable")]
        sides = ranked[t[ranked] == arm], ranked[t[ranked] != arm]
        for people, used in zip(
            sides, _greedy(sign * score[sides[0]], sign * score[sides[1]], width), strict=True
        ):
            weights[people[np.array(used, int)]] += 1
    return _result(score, t, y, weights, 1)
