"""Read a sparse Hessian from its products with a few vectors (Coleman and Moré, 1984).

Each vector is 1 on the variables of one colour. An entry is read in the row of whichever of its two
variables has fewer neighbours, so a cluster's many cells can share a colour.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxlik._engine.compiler.integration.sparse import ones_at


class Colouring(NamedTuple):
    """Entry (`rows[k]`, `columns[k]`) is in that row of the product for its column's colour."""

    colours: np.ndarray
    rows: np.ndarray
    columns: np.ndarray


def _greedy(conflicts: sparse.csr_array, order: np.ndarray) -> np.ndarray:
    colours, ends, others = [-1] * len(order), conflicts.indptr.tolist(), conflicts.indices
    for i in order.tolist():
        taken, colour = {colours[j] for j in others[ends[i] : ends[i + 1]].tolist()}, 0
        while colour in taken:
            colour += 1
        colours[i] = colour
    return np.array(colours, np.int32)


def coloured(pattern: sparse.csr_array) -> Colouring:
    size, degrees = pattern.shape[0], np.diff(pattern.indptr)
    order = np.argsort(-degrees, kind="stable")
    rank, (rows, columns) = np.argsort(order), pattern.nonzero()
    read = rank[rows] >= rank[columns]
    rows, columns = rows[read], columns[read]
    if pattern.nnz > size**2 / 2:
        return Colouring(np.arange(size, dtype=np.int32), rows, columns)
    conflicts = ones_at(columns, rows, pattern.shape) @ pattern
    return Colouring(_greedy(sparse.csr_array(conflicts + conflicts.T), order), rows, columns)
