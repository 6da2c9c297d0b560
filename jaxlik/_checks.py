"""Checks of arguments, with errors that name them."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxlik._voice import arg


def whole_number(value: Any, name: str, least: int = 1, most: float = math.inf) -> int:
    """`value` as an int."""
    integral = isinstance(value, int | np.integer) or (
        isinstance(value, float) and value.is_integer()
    )
    if isinstance(value, bool) or not integral or value < least:
        raise ValueError(f"{arg(name)} must be a whole number, {least} or more: got {value}")
    if value > most:
        raise ValueError(f"{arg(name)} must be at most {most:,}: got {int(value):,}")
    return int(value)


def between(value: float, name: str, lower: float = 0.0, upper: float = 1.0) -> float:
    """`value`, which must lie strictly between the two ends."""
    if not lower < value < upper:
        allowed = f"between {lower:g} and {upper:g}" if upper < math.inf else f"above {lower:g}"
        raise ValueError(f"{arg(name)} must be {allowed}: got {value}")
    return float(value)


def positive(value: float, name: str) -> float:
    return between(value, name, 0.0, math.inf)


def one_of(value: Any, name: str, allowed: Sequence[Any]) -> Any:
    if value not in allowed:
        raise ValueError(
            f"{arg(name)} must be one of {', '.join(map(str, allowed))}: got {value!r}"
        )
    return value


def combinations(**inputs: Any) -> Iterator[dict[str, Any]]:
    """Every combination of inputs that are each one value or a list; the last varies fastest."""
    lists = {name: np.ravel(value).tolist() for name, value in inputs.items()}
    if empty := [name for name, values in lists.items() if not values]:
        raise ValueError(f"{empty[0]} is an empty list")
    for values in itertools.product(*lists.values()):
        yield dict(zip(lists, values, strict=True))


def least_that(enough: Any, least: int, most: int, name: str) -> int:
    """The smallest whole number for which `enough` holds, given that it holds for all above."""
    low, high = least - 1, least
    while not enough(high):
        if high >= most:
            raise ValueError(f"the target power is not reached with {arg(name)} up to {most:,}")
        low, high = high, min(2 * high, most)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if enough(middle) else (middle, high)
    return high
