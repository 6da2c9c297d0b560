"""Whose code a piece of a trace came from: JAX's, ours, or the user's."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.extend.core import JaxprEqn

_JAX = str(Path(jax.__file__).parent) + os.sep
_JAXLIK = str(Path(__file__).parents[3]) + os.sep


def _within_jax(*parts: str) -> tuple[str, ...]:
    return tuple(str(Path(_JAX, "_src", part)) for part in parts)


_OURS = ("logprob.py", "_special.py", str(Path("_engine/compiler/derivatives/incomplete.py")))
_MATHEMATICS = (
    *_within_jax("numpy", "nn", "scipy", "lax", "ops/special"),
    *(_JAXLIK + f for f in _OURS),
)
_CLOSED = _within_jax("random", "numpy/linalg", "scipy/linalg", "scipy/special", "scipy/stats")
_TAKE_FUNCTIONS = _within_jax("numpy/ufunc_api", "lax/control_flow")


class Source(NamedTuple):
    """A function's name, and its file and line."""

    name: str
    place: str

    @property
    def is_mathematics(self) -> bool:
        """It depends on its arrays alone, and so do its derivative rules."""
        takes_functions = self.name == "_piecewise" or self.place.startswith(_TAKE_FUNCTIONS)
        return self.place.startswith(_MATHEMATICS) and not takes_functions

    @property
    def takes_no_code(self) -> bool:
        """None of the user's code can be inside it, whatever loops and branches it has."""
        return self.is_mathematics or self.place.startswith(_CLOSED)


def of(holder: Any) -> Source:
    """Of the function behind a jaxpr or a derivative rule."""
    info = getattr(getattr(holder, "jaxpr", holder), "debug_info", None)
    name, _, place = (getattr(info, "func_src_info", None) or "").partition(" at ")
    return Source(name, place)


def rule_of(equation: JaxprEqn) -> tuple[str, ...] | None:
    """The names of a custom call's function and rule, if they say all that there is to know."""
    both = [of(equation.params.get(key)) for key in ("call_jaxpr", "jvp_jaxpr_fun")]
    return tuple(source.name for source in both) if all(s.is_mathematics for s in both) else None
