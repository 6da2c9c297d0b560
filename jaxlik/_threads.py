"""Work shared among the cores. Compiled code and NumPy both let other threads run."""

import contextlib
import os
import sys
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def side_by_side(
    function: Callable[[T], R], items: Iterable[T], workers: int | None = None
) -> list[R]:
    """`function` of each item, in threads that have the caller's JAX precision and device."""
    items, workers = list(items), workers or cores()
    if len(items) < 2 or workers < 2:
        return [function(item) for item in items]
    jax = sys.modules.get("jax")
    settings = (
        [
            (jax.enable_x64, jax.config.jax_enable_x64),
            (jax.default_device, jax.config.jax_default_device),
        ]
        if jax
        else []
    )

    def work(item: T) -> R:
        with contextlib.ExitStack() as stack:
            for setting, value in settings:
                stack.enter_context(setting(value))
            return function(item)

    with ThreadPoolExecutor(workers) as pool:
        return list(pool.map(work, items))
