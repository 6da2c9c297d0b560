"""The call behind an operation or an error. A line's text is only ever quoted, never read."""

import linecache
import os
import sys
import sysconfig
import traceback
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from types import FrameType
from typing import NamedTuple

import jax
import numpy as np

from jaxlik._engine.compiler.program import Operation

_PACKAGES = (Path(jax.__file__).parents[1], Path(np.__file__).parents[1], Path(__file__).parents[3])
_LIBRARIES = (
    *(f"{folder}{os.sep}" for folder in (*_PACKAGES, sysconfig.get_path("stdlib"))),
    "<frozen",
)
_JAX, _WRAPPERS = f"{Path(jax.__file__).parent}{os.sep}", os.path.join("equinox", "_ad.py")
_FORWARDING, _JIT = ("op", "meth"), "reraise_with_filtered_traceback"  # functions of JAX's
_LONGEST = 100  # characters of a line that are quoted


class Call(NamedTuple):
    """Of one of JAX's functions, by code outside JAX."""

    function: str
    file: str
    line: int


def _described(frames: Iterable[tuple[str, int]]) -> str:
    """The first of these files and lines that is no library's."""
    file, number = next((x for x in frames if not x[0].startswith(_LIBRARIES)), ("", 0))
    line = linecache.getline(file, number).strip()
    line = line if len(line) <= _LONGEST else line[: _LONGEST - 1] + "…"
    quoted = f" (`{line}`)" if line else ""
    return f"{os.path.basename(file)}, line {number}{quoted}" if file else "the model"


def of_error(error: BaseException) -> str:
    frames = [(f.f_code.co_filename, line) for f, line in traceback.walk_tb(error.__traceback__)]
    return _described(frames[::-1])


def of_operation(op: Operation) -> str:
    return _described((f.file_name, f.line_num) for f in (op.place.frames if op.place else ()))


def call_of(op: Operation) -> Call:
    """The function is `getitem` for `x[i]`, and "" if it is not known."""
    name = ""
    for code, index in zip(*op.place.raw_frames() if op.place else (), strict=True):
        if not code.co_filename.startswith(_JAX):
            line = op.place.code_addr2line(code, index)
            return Call((op.within if name == _JIT else name).strip("_"), code.co_filename, line)
        name = name if code.co_name in _FORWARDING else code.co_name
    return Call("", "", 0)


def given_options(run: Callable[[], object], options: Sequence[str]) -> set[Call]:
    """The calls of JAX's functions that `run` makes with any of these arguments."""
    found, before = set[Call](), sys.gettrace()

    def watch(frame: FrameType, *_: object) -> None:
        code, caller = frame.f_code, frame
        if code.co_filename.startswith(_JAX) and any(name in code.co_varnames for name in options):
            while caller.f_back and caller.f_code.co_filename.startswith(_JAX):
                caller = caller.f_back
            if any(frame.f_locals.get(name) is not None for name in options):
                found.add(Call(code.co_name, caller.f_code.co_filename, caller.f_lineno))

    sys.settrace(watch)
    try:
        run()
    finally:
        sys.settrace(before)
    return found


def was_within(op: Operation, function: str) -> bool:
    """Whether JAX's function of this name was running when the operation was traced."""
    codes = op.place.raw_frames()[0] if op.place else ()
    return any(code.co_name == function and code.co_filename.startswith(_JAX) for code in codes)


def caller(op: Operation) -> str:
    """The function that asked JAX for the operation, looking through equinox's wrappers."""
    codes = op.place.raw_frames()[0] if op.place else ()
    others = (code for code in codes if not code.co_filename.startswith(_JAX))
    return next((code.co_name for code in others if not code.co_filename.endswith(_WRAPPERS)), "")
