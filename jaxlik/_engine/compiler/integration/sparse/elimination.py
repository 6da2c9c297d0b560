"""The order in which to eliminate the variables, as tables of places for `algebra`.

Each round takes variables with few neighbours that do not meet each other. That gives all blocks at
once, leaves before their cluster, the large factor of a crossed design first, and cyclic reduction
along a chain. What is left once the rounds stop paying is a dense core.

A matrix is a vector of entries: the diagonal, a 1 and a 0 to pad with, and then the rest.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxlik._engine.arrays import Array
from jaxlik._engine.compiler.integration.sparse import MOST_DENSE, TooDenseError

_LEAST_DENSE = 32  # variables, up to which rounds cost less than a call to LAPACK
_MOST_UPDATES = 3e7  # of entries, by all rounds together
_STEP, _STAGE = 300, 5000  # the cost of a loop's turn, and of compiling a loop, in such updates


class Stage(NamedTuple):
    """Steps of one shape, on the first axis. The last runs over the variables of a step."""

    variables: Array
    neighbours: Array
    column: Array  # the entries between those two
    square: Array  # and among the neighbours
    triangle: Array  # those of the square again, each once


class Core(NamedTuple):
    variables: Array
    square: Array


class Elimination(NamedTuple):
    stages: tuple[Stage, ...]
    core: Core | None


class _Round(NamedTuple):
    variables: np.ndarray
    neighbours: np.ndarray  # a row for each, padded with one more than the last variable


def _apart(graph: sparse.csr_array, degrees: np.ndarray) -> np.ndarray:
    """Variables with nearly the fewest neighbours, of which no two meet."""
    least = degrees.min()
    candidates = np.flatnonzero(degrees <= least + max(least // 2, 1))
    free, ends, chosen = np.ones(len(degrees), bool), graph.indptr.tolist(), []
    for i in candidates[np.argsort(degrees[candidates], kind="stable")].tolist():
        if free[i]:
            chosen.append(i)
            free[graph.indices[ends[i] : ends[i + 1]]] = False
    return np.sort(chosen)


def _rounds(pattern: sparse.csr_array) -> tuple[list[_Round], np.ndarray]:
    """And the core."""
    size = pattern.shape[0]
    graph, left, rounds, updates = pattern, np.arange(size), [], 0.0
    while count := len(left):
        degrees = np.diff(graph.indptr) - 1
        chosen = _apart(graph, degrees)
        most = int(degrees[chosen].max())
        slow = most > count / 2.5 or (most > count / 10 and len(chosen) < count / 20)
        updates += len(chosen) * most**2 / 2
        if _LEAST_DENSE < count <= MOST_DENSE and (slow or updates > _MOST_UPDATES):
            break
        if (
            updates + max(count - len(chosen) - MOST_DENSE, 0) * degrees.min() ** 2 / 2
            > _MOST_UPDATES
        ):
            raise TooDenseError(
                f"Once {size - count:,} of the {size:,} latent variables are eliminated, each of "
                f"the other {count:,} meets {degrees.min():,} or more, which is too dense to "
                f"factorise (at most {MOST_DENSE:,} may be left so). Crossed factors do this when "
                "all but the largest have too many levels between them."
            )
        rest = np.delete(np.arange(count), chosen)
        border = graph[chosen][:, rest]
        neighbours = np.full((len(chosen), most), size)
        neighbours[np.arange(most) < degrees[chosen, None]] = left[rest][border.indices]
        rounds.append(_Round(left[chosen], neighbours))
        graph, left = sparse.csr_array(graph[rest][:, rest] + border.T @ border), left[rest]
    return rounds, left


def _best_width(rounds: Sequence[_Round]) -> tuple[float, int]:
    """The least cost of these rounds as one stage, and the variables in a step that give it."""
    counts = np.array([len(each.variables) for each in rounds])
    cost = (max(each.neighbours.shape[1] for each in rounds) + 2) ** 2
    widths = {math.ceil(counts.max() / 2**power) for power in range(20)}
    return min((np.ceil(counts / w).sum() * (w * cost + _STEP), w) for w in widths)


def _stages(rounds: Sequence[_Round], size: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """The variables and neighbours of each."""
    groups: list[list[_Round]] = []
    for each in rounds:
        last = groups[-1] if groups else []
        apart = sum(_best_width(x)[0] for x in (last, [each]) if x)
        # The padding of all that came before counts too, or a stage could widen by degrees.
        least = sum(
            len(x.variables) * (x.neighbours.shape[1] + 2) ** 2 + _STEP for x in (*last, each)
        )
        if last and _best_width([*last, each])[0] <= min(1.5 * apart, 4 * least) + _STAGE:
            last.append(each)
        else:
            groups.append([each])
    stages = []
    for group in groups:
        width, most = _best_width(group)[1], max(1, *(x.neighbours.shape[1] for x in group))
        tables = [np.column_stack(each) for each in group]
        padding = [((0, -len(x) % width), (0, most + 1 - x.shape[1])) for x in tables]
        whole = np.concatenate(
            [np.pad(x, ends, constant_values=size) for x, ends in zip(tables, padding, strict=True)]
        )
        steps = whole.reshape(-1, width, most + 1).transpose(0, 2, 1)
        stages.append((steps[:, 0], steps[:, 1:]))
    return stages


class Entries:
    """Where each entry of the factorised matrix is kept."""

    def __init__(self, size: int, pairs: Sequence[tuple[np.ndarray, np.ndarray]]) -> None:
        self.size, self.one, self.zero = size, size, size + 1
        keys = np.unique(np.concatenate([self._key(*pair).ravel() for pair in pairs]))
        low, high = np.divmod(keys, size + 1)
        self.keys = keys[(low < high) & (high < size)]
        self.count = size + 2 + len(self.keys)

    def _key(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.minimum(rows, columns).astype(np.int64) * (self.size + 1) + np.maximum(
            rows, columns
        )

    def at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        places = self.size + 2 + np.searchsorted(self.keys, self._key(rows, columns))
        places = np.where(rows == columns, rows, places)
        return np.where(np.maximum(rows, columns) < self.size, places, self.zero).astype(np.int32)


def ordered(pattern: sparse.csr_array) -> tuple[Elimination, Entries]:
    size, (rounds, core) = pattern.shape[0], _rounds(pattern)
    steps = _stages(rounds, size)
    entries = Entries(size, [*((own[:, None], near) for own, near in steps), (core[:, None], core)])
    stages = []
    for own, near in steps:
        square = entries.at(near[:, :, None], near[:, None])
        triangle = square[:, *np.tril_indices(near.shape[1])]
        tables = own, near, entries.at(own[:, None], near), square, triangle
        stages.append(Stage(*(np.ascontiguousarray(x, np.int32) for x in tables)))
    dense = Core(core.astype(np.int32), entries.at(core[:, None], core)) if len(core) else None
    return Elimination(tuple(stages), dense), entries
