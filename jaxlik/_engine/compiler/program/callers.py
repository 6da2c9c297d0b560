"""The line of the user's code behind an operation or an error."""

import linecache
import os
import sysconfig
import traceback
from collections.abc import Iterable
from pathlib import Path

import jax
import numpy as np

from jaxlik._engine.compiler.program import Operation

_PACKAGES = (Path(jax.__file__).parents[1], Path(np.__file__).parents[1], Path(__file__).parents[3])
_LIBRARIES = (
    *(f"{folder}{os.sep}" for folder in (*_PACKAGES, sysconfig.get_path("stdlib"))),
    "<frozen",
)
_JAX, _WRAPPERS = f"{Path(jax.__file__).parent}{os.sep}", os.path.join("equinox", "_ad.py")
_LONGEST = 100  # characters of a line that are quoted


def _first_own(frames: Iterable[tuple[str, int]]) -> tuple[str, int]:
    """The first of these files and lines that is no library's."""
    return next((frame for frame in frames if not frame[0].startswith(_LIBRARIES)), ("", 0))


def _described(file: str, number: int) -> str:
    line = linecache.getline(file, number).strip()
    line = line if len(line) <= _LONGEST else line[: _LONGEST - 1] + "…"
    quoted = f" (`{line}`)" if line else ""
    return f"{os.path.basename(file)}, line {number}{quoted}" if file else "the model"


def _place(op: Operation) -> tuple[str, int]:
    return _first_own((f.file_name, f.line_num) for f in (op.place.frames if op.place else ()))


def of_error(error: BaseException) -> str:
    frames = [(f.f_code.co_filename, line) for f, line in traceback.walk_tb(error.__traceback__)]
    return _described(*_first_own(frames[::-1]))


def of_operation(op: Operation) -> str:
    return _described(*_place(op))


def line_of(op: Operation) -> str:
    return linecache.getline(*_place(op))


def was_within(op: Operation, function: str) -> bool:
    """Whether JAX's function of this name was running when the operation was traced."""
    codes = op.place.raw_frames()[0] if op.place else ()
    return any(code.co_name == function and code.co_filename.startswith(_JAX) for code in codes)


def caller(op: Operation) -> str:
    """The function that asked JAX for the operation, looking through equinox's wrappers."""
    codes = op.place.raw_frames()[0] if op.place else ()
    others = (code for code in codes if not code.co_filename.startswith(_JAX))
    return next((code.co_name for code in others if not code.co_filename.endswith(_WRAPPERS)), "")
