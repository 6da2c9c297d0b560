"""Linear dependence among the columns of a matrix."""

import numpy as np


def independent_columns(matrix: np.ndarray) -> np.ndarray:
    """A mask of the columns that are not combinations of those before them."""
    basis, kept = np.zeros((len(matrix), 0)), []
    for column in matrix.T:
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)
        kept.append(np.linalg.norm(rest) > 1e-8 * np.linalg.norm(column))
        if kept[-1]:
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    return np.array(kept, bool)
