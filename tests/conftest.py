import os
import tempfile

# The suite's time goes into compiling, so tests and the commands they start share one cache.
os.environ.setdefault("JAXLIK_CACHE_DIR", tempfile.mkdtemp(prefix="jaxlik-tests-"))

from hypothesis import settings

import jaxlik  # noqa: F401 (switches on float64 before any test makes an array)

settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")
