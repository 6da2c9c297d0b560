"""Run a traced program in NumPy, where the work is too little to repay compiling it.

Every array has a last axis of lanes, one for each replicate. That axis, or any other, may have a
length of 1 where the values along it are equal, as NumPy's broadcasting allows. No lane's result
depends on the others, or on how many they are, even by rounding.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from jaxlik._engine.compiler.program import Operation, Program

Shape: TypeAlias = tuple[int, ...]
Step: TypeAlias = Callable[..., Any]  # from arrays to an array, or for several results to a list
Rule: TypeAlias = Callable[[Operation, Program], Step]


def whole(array: np.ndarray, shape: Shape, lanes: int | None = None) -> np.ndarray:
    """With the full length of each axis, and perhaps of the lanes."""
    wanted = (*shape, array.shape[-1] if lanes is None else lanes)
    if array.shape == wanted:
        return array
    full = np.empty(wanted, array.dtype)
    full[...] = array
    return full


def lanes_of(*arrays: np.ndarray) -> int:
    return max([x.shape[-1] for x in arrays])
