"""Make JAX read the user's code as it is now.

JAX remembers each function that it has traced under `jit`, `scan`, `cond` or `checkpoint`, with
the values that it captured. Making it forget takes several times as long as a plain trace, since
its own functions go too, so that is done only for a function that shows a sign of needing it.
"""

import contextlib
import itertools
import os
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend.core import JaxprEqn

from jaxlik._engine.arrays import Tree
from jaxlik._engine.compiler import housekeeping, sources
from jaxlik._engine.compiler.tracing import CALLS, CUSTOM_CALLS, Jaxpr, bare, jaxpr_of, nested

_BRANCHING = os.path.join("lax", "control_flow", "conditionals.py")

# JAX keys its memory of traced functions on this, so under a new value it remembers none.
_occasion = jax.make_user_context(0)
_occasions = itertools.count(1)
_nesting: weakref.WeakSet[Any] = weakref.WeakSet()  # functions known to need a new occasion
_lock = threading.Lock()


def _was_a_branch(equation: JaxprEqn) -> bool:
    """`vmap` turns a `cond` into a selection, so that only the traceback tells of it."""
    if equation.primitive.name != "select_n":
        return False
    traceback = equation.source_info.traceback
    return not traceback or any(
        c.co_filename.endswith(_BRANCHING) for c in traceback.raw_frames()[0]
    )


def _reuses_traces(closed: Jaxpr) -> bool:
    """Whether any of the user's code may have come from an earlier trace."""
    for equation in bare(closed).eqns:
        name = equation.primitive.name
        if _was_a_branch(equation):
            return True
        if name in CUSTOM_CALLS and not sources.rule_of(equation):
            return True
        for _, inner in () if name.startswith(("scatter", "reduce")) else nested(equation):
            source, called = sources.of(inner), name in CALLS or name in CUSTOM_CALLS
            if called and source.is_closed:
                continue
            if not (source.is_ours or (called and source.is_mathematics)) or _reuses_traces(inner):
                return True
    return False


@contextlib.contextmanager
def current_jaxpr(function: Callable[..., Tree], args: Sequence[Any], source: Any) -> Iterator[Any]:
    """As `jaxpr_of`. Derivative rules that are traced within this are current too.

    `source` is the user's function within `function`, by which we know it next time.
    """
    source = getattr(source, "__code__", source)
    with _lock:
        known = any(source is other for other in _nesting)
    if not known:
        closed, tree = jaxpr_of(function, *args)
        if not _reuses_traces(closed):
            yield closed, tree
            return
        with _lock, contextlib.suppress(TypeError):
            _nesting.add(source)
    housekeeping.traced_afresh()
    with _occasion(next(_occasions)):
        yield jaxpr_of(function, *args)
