"""Who is listening: a Python program, or a person at the command line. It loads at once.

A command hears the facts that reading its file established, and its messages name its flags.
"""

import contextlib
from collections.abc import Iterator, Mapping
from typing import NamedTuple


class _Command(NamedTuple):
    flags: Mapping[str, str]  # by the name of the argument that each one sets
    facts: list[str]


_running: list[_Command] = []  # not a context variable, since a command's threads speak too


@contextlib.contextmanager
def at_the_command_line(flags: Mapping[str, str]) -> Iterator[None]:
    _running.append(_Command(flags, []))
    try:
        yield
    finally:
        _running.pop()


def arg(name: str) -> str:
    """An argument as the listener knows it."""
    return _running[-1].flags.get(name, name) if _running else name


def advice(python: str, command: str) -> str:
    """Whichever wording the listener can act on."""
    return command if _running else python


def say(fact: str) -> None:
    """A sentence for the head of a command's report. What is risky gets a warning instead."""
    if _running and fact not in _running[-1].facts:
        _running[-1].facts.append(fact)


def said() -> list[str]:
    return list(_running[-1].facts) if _running else []
