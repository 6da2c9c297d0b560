"""Make JAX read the user's code as it is now.

JAX remembers each function that it has traced under `jit`, `scan`, `cond`, `checkpoint` or
`closure_convert`, with the values that it captured. Some of those leave no sign in the trace, so
the user's code is always read as if for the first time.
"""

import contextlib
import itertools
import sys
from collections.abc import Iterator

import jax

_TRACES = 256  # JAX keeps some 40 kB for each. Clearing them costs a few milliseconds of tracing.

# JAX keys its memory of traced functions on this, so under a new value it remembers none.
_occasion = jax.make_user_context(0)
_occasions, _traces = itertools.count(1), itertools.count(1)


def count_trace() -> None:
    """Of one that JAX had not seen, so that its memory does not grow with every shape of data."""
    if next(_traces) % _TRACES == 0:
        home = sys.modules.get("jax._src.interpreters.partial_eval")
        getattr(getattr(home, "trace_to_jaxpr", None), "cache_clear", jax.clear_caches)()


def without_earlier_traces() -> contextlib.AbstractContextManager[object]:
    count_trace()
    return _occasion(next(_occasions))


@contextlib.contextmanager
def with_earlier_traces() -> Iterator[None]:
    """For code of ours that calls none of the user's: it traces several times as fast."""
    with _occasion(0):
        yield
