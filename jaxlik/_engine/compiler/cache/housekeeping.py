"""Keep JAX's own caches from growing with every shape of data that a process meets."""

import itertools

import jax
from jax._src.interpreters import partial_eval

# JAX keeps some 40 kB for each new trace. Clearing them all costs a few milliseconds of tracing.
_TRACES = 256
# Its other caches hold the user's own compiled functions too, so they are cleared only after we
# have spent a minute or more on compiling.
_KERNELS = 1024

_traces, _kernels = itertools.count(1), itertools.count(1)


def traced_afresh() -> None:
    """Count a trace that JAX had not seen before."""
    if next(_traces) % _TRACES == 0:
        traces = getattr(partial_eval, "trace_to_jaxpr", None)
        getattr(traces, "cache_clear", jax.clear_caches)()


def loaded() -> None:
    """Count a kernel that was compiled or read from disk."""
    traced_afresh()
    if next(_kernels) % _KERNELS == 0:
        jax.clear_caches()
