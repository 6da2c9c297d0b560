import os

from hypothesis import settings

import jaxlik  # noqa: F401 (switches on float64 before any test makes an array)

# Commands that the tests start must not write to the user's own compilation cache.
os.environ["JAXLIK_CACHE_DIR"] = ""

settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")
