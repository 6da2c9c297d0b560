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


def with_room(function: Callable[..., R], *args: object) -> R:
    """`function(*args)`, with room set aside for deep calls.

    CPython keeps frames in chunks of 16 kB, and maps and unmaps one each time that a call crosses
    into it. Tracing does so tens of thousands of times, and every unmapping stalls the other
    threads. This function's frame is made so large that it gets a chunk with 512 kB to spare.
    """
    return function(*args)


with_room.__code__ = with_room.__code__.replace(co_stacksize=1 << 16)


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
            return with_room(function, item)

    with ThreadPoolExecutor(workers) as pool:
        return list(pool.map(work, items))
