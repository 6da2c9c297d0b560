"""Settings that suit a process of our own, and that a library must not impose on its caller's."""

import atexit
import gc
import os

_OBJECTS_BETWEEN_COLLECTIONS = 500_000
# These two LLVM passes take a quarter of the time to compile, and gain our kernels nothing. XLA
# accepts the option for a whole process only.
_XLA_OPTION = "--xla_backend_extra_options"
_SKIPPED_PASSES = "xla_cpu_disable_loop_unrolling,xla_cpu_disable_slp_vectorizer"
_BLAS_SPIN = "20"  # an idle thread waits for 2²⁰ cycles, where by default it spins for 2²⁸


def tune() -> None:
    """Call before NumPy and JAX are imported. Whatever the user has set stands."""
    # Importing and tracing make millions of objects that stay, and the collector would walk
    # them over and over, and once more at the exit.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", _BLAS_SPIN)
    flags = os.environ.get("XLA_FLAGS", "").strip()
    # A value that is not a flag names a file of them.
    if _XLA_OPTION not in flags and flags[:2] in ("", "--"):
        os.environ["XLA_FLAGS"] = f"{flags} {_XLA_OPTION}={_SKIPPED_PASSES}".strip()
