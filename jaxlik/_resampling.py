"""Bootstrap samples as frequency weights."""

from collections.abc import Iterator

import numpy as np

_BYTES = 1 << 26  # of simulated data or weights held at once


def portions(replicates: int, row_bytes: int) -> Iterator[np.ndarray]:
    """The replicate indices, in portions that bound the memory in use."""
    size = max(2, _BYTES // max(row_bytes, 1))
    for first in range(0, replicates, size):
        yield np.arange(first, min(first + size, replicates))


def resampled_counts(frequencies: np.ndarray, seed: int, indices: np.ndarray) -> np.ndarray:
    """How often each unit is drawn, for each replicate index."""
    total, units = round(frequencies.sum()), len(frequencies)
    counts, equal = np.empty((len(indices), units)), np.all(frequencies == 1)
    for row, index in zip(counts, indices, strict=True):
        rng = np.random.default_rng([seed, index])
        if equal:
            row[:] = np.bincount(rng.integers(units, size=units), minlength=units)
        else:
            row[:] = rng.multinomial(total, frequencies / frequencies.sum())
    return counts
