"""Which latent variables meet, from the nodes that `elements` finds."""

from collections.abc import Callable, Sequence
from typing import NoReturn, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxlik._engine.compiler.integration.elements import Pairs
from jaxlik._engine.compiler.integration.sparse import MOST_DENSE, TooDenseError, ones_at
from jaxlik._engine.compiler.program import Operation, callers

# As `elements` finds them. The operations behind them are needed only for an error.
Links: TypeAlias = Sequence[tuple[bool, Pairs]]
Operations: TypeAlias = Callable[[], Sequence[Operation]]

_LEAST_ROOM, _GROWTH = 30_000_000, 30  # links that may be followed at once: so many, or times over
_MOST_PRODUCTS, _MOST_ENTRIES = 5e9, 1e8


def _listed(pairs: Sequence[Pairs]) -> np.ndarray:
    """Two rows of nodes, with none that is 0."""
    columns = [np.zeros((2, 0), np.int32)]
    for both in pairs:
        first, second = np.broadcast_arrays(*both)
        kept = (first > 0) & (second > 0)
        columns.append(np.stack([first[kept], second[kept]]))
    return np.concatenate(columns, axis=1)


def _refuse(found: Links, widths: np.ndarray, operations: Operations) -> NoReturn:
    """Name the first operation that joins about as many variables as any does."""
    reach = np.array([np.max(widths[pairs.first], initial=0) for _, pairs in found])
    culprit = operations()[int(np.argmax(reach >= widths.max() / 2))]
    raise TooDenseError(
        f"In {callers.of_operation(culprit)}, `{culprit.function}` joins {widths.max():,} or more "
        "latent variables in one number, so that they all meet and the Hessian is too dense to "
        f"factorise (at most {MOST_DENSE:,} may). Give each term few of them: declare a series' "
        "states and not its increments, and pick effects by an index that is part of the data."
    )


def _ancestry(
    found: Links, meetings: np.ndarray, size: int, count: int, operations: Operations
) -> sparse.csr_array:
    """For each node that meets another, the variables that it is made from."""
    made, source = _listed([pairs for meets, pairs in found if not meets])
    shape, wanted = (count + 1, count + 1), meetings.ravel()
    start = ones_at(np.r_[made, np.zeros_like(wanted)], np.r_[source, wanted], shape)
    needed = np.zeros(count + 1, bool)
    needed[csgraph.breadth_first_order(start, 0, return_predecessors=False)] = True
    own, kept = np.arange(1, size + 1, dtype=np.int32), needed[made]
    links = ones_at(np.r_[made[kept], own], np.r_[source[kept], own], shape)
    room = max(_LEAST_ROOM, _GROWTH * links.nnz)
    while links.indices.max(initial=0) > size:  # each turn doubles the depth that links span
        widths = np.diff(links.indptr)
        if widths[links.indices].sum() > room:
            _refuse(found, widths, operations)
        links = links @ links
    return links[:, 1 : size + 1]


def pattern(found: Links, size: int, count: int, operations: Operations) -> sparse.csr_array:
    """The Hessian's entries that may differ from 0, for `size` variables among `count` nodes."""
    meetings = _listed([pairs for meets, pairs in found if meets])
    ancestry = _ancestry(found, meetings, size, count, operations)
    # Most rows repeat another, and a sum of random numbers tells which.
    marks = np.random.default_rng(0).integers(1 << 63, size=size, dtype=np.uint64)
    codes = (ancestry @ marks)[meetings]
    first, second = meetings[:, np.unique(codes[0] * np.uint64(3) + codes[1], return_index=True)[1]]
    widths = np.diff(ancestry.indptr)
    products = widths[first].astype(float) @ widths[second]
    clique = np.minimum(widths[first], widths[second]).max(initial=0)
    if clique > MOST_DENSE or products > _MOST_PRODUCTS or min(products, size**2) > _MOST_ENTRIES:
        _refuse(found, widths, operations)
    half = ancestry[first].T @ ancestry[second]
    return sparse.csr_array(half + half.T + sparse.eye_array(size, dtype=bool))
