import os
import shutil
import tempfile

from hypothesis import settings

import jaxlik  # noqa: F401 (switches on float64 before any test makes an array)

# Commands that the tests start must not write to the user's own compilation cache.
os.environ["JAXLIK_CACHE_DIR"] = ""

# Compiling is most of the suite's time. The workers share what they compile in this run, and
# skip LLVM's optimisation, which halves that time; tests in a process of their own restore it.
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_backend_optimization_level=0"
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.3"


def pytest_configure(config):
    if not hasattr(config, "workerinput"):
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="jaxlik-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")
