"""SciPy's sparse matrices as JAX's, which a log-likelihood can multiply by."""

import sys
from typing import Any

import numpy as np

from jaxlik._engine.arrays import Tree


def is_sparse(node: Any) -> bool:
    """Whoever has one has imported the module, which takes the others a tenth of a second."""
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(node)


def as_bcoo(matrix: Any) -> Tree:
    from jax.experimental.sparse import BCOO

    entries = matrix.tocoo(copy=True)
    entries.sum_duplicates()
    parts: Tree = (
        entries.data.astype(np.result_type(entries.dtype, float)),
        np.column_stack(entries.coords),
    )
    return BCOO(parts, shape=entries.shape, unique_indices=True)
