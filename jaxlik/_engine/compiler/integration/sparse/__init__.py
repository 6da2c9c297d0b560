"""Sparse symmetric matrices: reading one from its products, and factorising it."""

import numpy as np
from scipy import sparse

MOST_DENSE = 2000  # variables that may all meet


class TooDenseError(ValueError):
    """The Hessian in the latent variables has too few zeros for its size."""


def ones_at(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape)
