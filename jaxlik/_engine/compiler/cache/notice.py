"""Tell someone at a terminal what the wait is for."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator

from jaxlik._progress import on_terminal
from jaxlik._text import printable

PATIENCE = 1.5  # seconds of compiling before anything is said, and between two notices
_PAUSE = 0.5  # compilations less far apart than this are one wait


class _Wait:
    """Many short compilations in a row, or side by side, feel like one long one."""

    lock = threading.Lock()
    running = 0
    since = ended = float("-inf")


def _say(what: str) -> None:
    with _Wait.lock:
        if time.monotonic() - _Wait.since >= 0.9 * PATIENCE:
            _Wait.since = time.monotonic()
            print(f"Compiling {printable(what)} ...", file=sys.stderr, flush=True)


@contextlib.contextmanager
def compiling(what: str) -> Iterator[None]:
    """Name `what` on stderr if that is a terminal and the wait grows long."""
    if not on_terminal():
        yield
        return
    with _Wait.lock:
        now = time.monotonic()
        if not _Wait.running and now - _Wait.ended > _PAUSE:
            _Wait.since = now
        _Wait.running += 1
        timer = threading.Timer(_Wait.since + PATIENCE - now, _say, [what])
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        with _Wait.lock:
            _Wait.running, _Wait.ended = _Wait.running - 1, time.monotonic()
