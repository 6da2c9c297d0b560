"""A bar on stderr that counts finished replicates."""

import contextlib
import contextvars
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

PATIENCE = 1.0  # seconds before a bar that nobody asked for appears

Advance = Callable[[int], None]

_SHOWING = contextvars.ContextVar[bool]("showing", default=False)


def on_terminal() -> bool:
    # While a bar shows, rich stands in for the stream.
    stream = getattr(sys.stderr, "rich_proxied_file", sys.stderr)
    return stream is not None and hasattr(stream, "isatty") and stream.isatty()


def unwatched(count: int) -> None:
    """An `Advance` for work that has no bar."""


class _Bar:
    def __init__(self, what: str, total: int, *, at_once: bool) -> None:
        self.what, self.total, self.done, self.lasting = what, total, 0, at_once
        self.due, self.lock = time.monotonic() + PATIENCE * (not at_once), threading.Lock()
        self.shown: Any = None

    def advance(self, count: int) -> None:
        with self.lock:
            self.done = min(self.done + count, self.total)
            if self.shown is None and time.monotonic() >= self.due:
                from rich.console import Console
                from rich.progress import MofNCompleteColumn, Progress

                columns = (*Progress.get_default_columns(), MofNCompleteColumn())
                self.shown = Progress(
                    *columns, console=Console(stderr=True), transient=not self.lasting
                )
                self.shown.add_task(self.what, total=self.total, completed=self.done)
                self.shown.start()
            elif self.shown is not None:
                self.shown.update(self.shown.task_ids[0], completed=self.done)

    def close(self) -> None:
        with self.lock:
            if self.shown is not None:
                self.shown.stop()
            self.shown, self.due = None, float("inf")  # an interrupted thread may yet report


@contextlib.contextmanager
def bar(what: str, total: int, wanted: bool | None = None) -> Iterator[Advance]:
    """By default only for long work, on a terminal. Work within work that has a bar gets none."""
    if _SHOWING.get():
        yield unwatched
        return
    token, shown = _SHOWING.set(True), _Bar(what, total, at_once=bool(wanted))
    try:
        if on_terminal() if wanted is None else wanted:
            shown.advance(0)
            yield shown.advance
        else:
            yield unwatched
    finally:
        shown.close()
        _SHOWING.reset(token)
