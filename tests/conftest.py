import os
import shutil
import tempfile

from hypothesis import settings

import jaxlik  # noqa: F401 (switches on float64 before any test makes an array)


def pytest_configure(config):
    """The workers, and the commands they start, share a cache that is not the user's own."""
    if not hasattr(config, "workerinput"):
        folder = os.environ["JAXLIK_CACHE_DIR"] = tempfile.mkdtemp(prefix="jaxlik-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")
