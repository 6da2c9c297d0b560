"""From the pattern of a Hessian to the tables with which it is read and factorised."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxlik._engine.arrays import Array
from jaxlik._engine.compiler.integration.sparse import TooDenseError
from jaxlik._engine.compiler.integration.sparse.colours import coloured
from jaxlik._engine.compiler.integration.sparse.elimination import Elimination, ordered

_MOST_PRODUCTS = 1e8  # colours times variables
_WIDEST_BORDER = 32


class Structure(NamedTuple):
    """All are arguments of the compiled code, which depends only on their shapes."""

    elimination: Elimination
    colours: Array
    sources: Array  # for each entry, its place among the products, which end in a 1 and a 0
    readers: Array  # for each of those, by colour and variable, its entry
    copies: Array  # how often each entry stands in the matrix
    probe: Array  # a vector, and for each entry its weight in that vector's quadratic form
    probe_weights: Array
    blocks: Array  # for each variable, its independent block
    places: Array  # and its place in that
    sizes: Array  # of the blocks
    border: Array  # the variables that meet all others, if they are several but few


def _tables(entries_of: sparse.csr_array) -> Structure:
    size = entries_of.shape[0]
    (elimination, entries), (colours, rows, columns) = ordered(entries_of), coloured(entries_of)
    count, at = int(colours.max()) + 1, entries.at(rows, columns)
    if count * size > _MOST_PRODUCTS:
        raise TooDenseError(
            f"The Hessian in the {size:,} latent variables would take {count:,} products to read, "
            "since as many of them meet one another by way of others: that is too dense."
        )
    sources = np.full(entries.count, count * size + 1, np.int32)
    sources[entries.one], sources[at] = count * size, colours[columns] * size + rows
    readers = np.full((count, size), entries.zero, np.int32)
    readers[colours[columns], rows] = at
    probe = np.random.default_rng(0).uniform(1, 2, size)
    copies, weights = np.zeros((2, entries.count))
    copies[at] = 1 + (rows != columns)
    weights[at] = copies[at] * probe[rows] * probe[columns]
    blocks = csgraph.connected_components(entries_of, directed=False)[1]
    order, sizes = np.argsort(blocks, kind="stable"), np.bincount(blocks)
    places = np.empty_like(blocks)
    places[order] = np.arange(size) - (np.cumsum(sizes) - sizes)[blocks[order]]
    border = np.flatnonzero(np.diff(entries_of.indptr) == size)
    border = border if 1 < len(border) <= _WIDEST_BORDER else border[:0]
    return Structure(
        elimination,
        colours,
        sources,
        readers,
        copies,
        probe,
        weights,
        blocks,
        places,
        sizes,
        border,
    )


@functools.lru_cache(maxsize=8)
def _remembered(ends: bytes, columns: bytes) -> Structure:
    indptr, indices = np.frombuffer(ends, np.int32), np.frombuffer(columns, np.int32)
    size, ones = len(indptr) - 1, np.ones(len(indices), bool)
    return _tables(sparse.csr_array((ones, indices, indptr), (size, size), copy=True))


def of_pattern(pattern: sparse.csr_array) -> Structure:
    found = pattern.sorted_indices()
    return _remembered(*(x.astype(np.int32).tobytes() for x in (found.indptr, found.indices)))
