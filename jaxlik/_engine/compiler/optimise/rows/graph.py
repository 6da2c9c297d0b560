"""One row's arithmetic as a graph, and its first and second derivatives by one sweep backwards.

The sweep is edge pushing (Gower and Mello, 2012). It carries a weight only for the pairs of values
that meet in something nonlinear, so a linear predictor costs one weight however many coefficients
it has. Every array here is one number for each row, or one for all.
"""

import dataclasses
import heapq
import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

from jaxlik._engine.arrays import Array
from jaxlik._engine.compiler.program import Slot

Factor: TypeAlias = Array | int  # booleans choose where a number would multiply

_SERIAL = itertools.count()


class Source(NamedTuple):
    """Some elements of an array without rows: one alone, or several times a `design` matrix."""

    slot: Slot
    elements: np.ndarray
    design: Array | None = None


class Running(NamedTuple):
    """The running sum of a node over the rows, from the last if `reverse`."""

    of: "Node"
    reverse: bool


@dataclasses.dataclass(eq=False)
class Node:
    """A value, with its partial derivatives in the nodes that it was made from."""

    value: Array
    slopes: Sequence[tuple["Node", Factor]] = ()
    bends: Sequence[tuple[int, int, Factor]] = ()  # by position in `slopes`, each pair once
    source: Source | Running | None = None
    serial: int = dataclasses.field(default_factory=lambda: next(_SERIAL))

    @property
    def moves(self) -> bool:
        return bool(self.slopes) or self.source is not None


class Weights(NamedTuple):
    """The derivatives of a node in its sources."""

    first: dict[Node, Factor]
    second: dict[tuple[Node, Node], Factor]  # each pair once


def times(weight: Factor, factor: Factor) -> Factor:
    if isinstance(factor, int):
        return weight if factor == 1 else -weight if factor == -1 else weight * factor
    if factor.dtype == bool:
        return jnp.where(factor, weight * 1.0 if isinstance(weight, int) else weight, 0.0)
    return times(factor, weight) if isinstance(weight, int) else weight * factor


def swept(last: Node) -> Weights:
    first: dict[Node, Factor] = {last: 1}
    edges: dict[Node, dict[Node, Factor]] = defaultdict(dict)

    def link(a: Node, b: Node, weight: Factor, both_ways: bool) -> None:
        weight = times(weight, 2) if both_ways and a is b else weight
        edges[a][b] = edges[b][a] = edges[a][b] + weight if b in edges[a] else weight

    waiting = [(-last.serial, last)]
    while waiting:
        node = heapq.heappop(waiting)[1]
        if node.source is not None:
            continue
        adjoint, own, slopes = first.pop(node), edges.pop(node, {}), node.slopes
        square = own.pop(node, None)
        for other, weight in own.items():
            del edges[other][node]
            for parent, slope in slopes:
                link(parent, other, times(weight, slope), True)
        for i, (parent, slope) in enumerate(slopes):
            if square is not None:
                half = times(square, slope)
                for j in range(i, len(slopes)):
                    link(parent, slopes[j][0], times(half, slopes[j][1]), i != j)
            if parent in first:
                first[parent] = first[parent] + times(adjoint, slope)
            else:
                first[parent] = times(adjoint, slope)
                heapq.heappush(waiting, (-parent.serial, parent))
        for i, j, bend in node.bends:
            link(slopes[i][0], slopes[j][0], times(adjoint, bend), i != j)
    pairs = {(a, b): w for a in edges for b, w in edges[a].items() if a.serial <= b.serial}
    return Weights(first, pairs)
