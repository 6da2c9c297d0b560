"""Make JAX read the user's code as it is now.

JAX remembers each function that it has traced under `jit`, `scan`, `cond`, `checkpoint` or
`closure_convert`, with the values that it captured. Some of those leave no sign in the trace, so
the user's code is always read as if for the first time.
"""

import contextlib
import itertools
from collections.abc import Iterator

import jax

from jaxlik._engine.compiler.cache import housekeeping

# JAX keys its memory of traced functions on this, so under a new value it remembers none.
_occasion = jax.make_user_context(0)
_occasions = itertools.count(1)


@contextlib.contextmanager
def afresh() -> Iterator[None]:
    """Within this, JAX reuses no earlier trace."""
    housekeeping.traced_afresh()
    with _occasion(next(_occasions)):
        yield


@contextlib.contextmanager
def remembering() -> Iterator[None]:
    """For code of ours that calls none of the user's: it traces several times as fast."""
    with _occasion(0):
        yield
