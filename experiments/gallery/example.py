"""What the gallery holds for each model."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import jaxlik as jl


class Example(NamedTuple):
    """`reference(p, data)` is the same log-likelihood with no JAX and no jaxlik in it."""

    model: jl.Model
    draw: Callable[[np.random.Generator, int], Any]
    reference: Callable[[dict[str, np.ndarray], Any], Any]
    small: int = 12  # a sample size at which fits are often hard
    smooth: bool = True


EXAMPLES: dict[str, Callable[[], Example]] = {}


def example(build: Callable[[], Example]) -> Callable[[], Example]:
    EXAMPLES[build.__name__] = build
    return build


def design(rng: np.random.Generator, n: int) -> np.ndarray:
    """An intercept and one covariate."""
    return np.column_stack([np.ones(n), rng.normal(size=n)])
