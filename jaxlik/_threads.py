"""Work shared among the cores. Compiled code and NumPy both let other threads run."""

import collections
import contextlib
import contextvars
import os
import sys
import threading
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

_STOPS = contextvars.ContextVar[tuple[threading.Event, ...]]("stops", default=())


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


def stop_if_interrupted() -> None:
    """Only the main thread sees Ctrl-C, so a long task in another asks between its steps."""
    if any(stop.is_set() for stop in _STOPS.get()):
        raise KeyboardInterrupt


def side_by_side(
    function: Callable[[T], R], items: Iterable[T], workers: int | None = None
) -> list[R]:
    """`function` of each item, in threads that have the caller's JAX precision and device.

    An error stops the other tasks at their next step. Ctrl-C does not even wait for that.
    """
    items = list(items)
    return list(ahead(function, items, workers=workers or cores(), window=len(items)))


def ahead(
    function: Callable[[T], R], items: Sequence[T], *, workers: int, window: int
) -> Generator[R, None, None]:
    """The same, one result after another, with at most `window` tasks begun and not yet given."""
    if len(items) < 2 or workers < 2:
        yield from map(function, items)
        return
    jax = sys.modules.get("jax")
    settings = (
        [
            (jax.enable_x64, jax.config.jax_enable_x64),
            (jax.default_device, jax.config.jax_default_device),
        ]
        if jax
        else []
    )
    stop, pool = threading.Event(), ThreadPoolExecutor(workers)

    def work(item: T) -> R:
        _STOPS.set((*_STOPS.get(), stop))
        with contextlib.ExitStack() as stack:
            for setting, value in settings:
                stack.enter_context(setting(value))
            return with_room(function, item)

    wait = True
    try:
        tasks = collections.deque[Future[R]]()
        for item in items:
            tasks.append(pool.submit(contextvars.copy_context().run, work, item))
            if len(tasks) >= window:
                yield tasks.popleft().result()
        while tasks:
            yield tasks.popleft().result()
    except KeyboardInterrupt:
        wait = False
        raise
    finally:
        stop.set()
        pool.shutdown(wait, cancel_futures=True)
