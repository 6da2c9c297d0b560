import gc
import os
import shutil
import tempfile

import pytest
from hypothesis import settings

import jaxlik  # noqa: F401 (switches on float64 before any test makes an array)
from tests.support import WAYS, way


def pytest_configure(config):
    """The workers, and the commands they start, share a cache that is not the user's own.

    Runs share one too if `JAXLIK_TEST_CACHE` names it.
    """
    gc.set_threshold(50_000, 20, 20)  # tracing makes millions of objects, and few are garbage
    if "JAXLIK_TEST_CACHE" in os.environ:
        os.environ["JAXLIK_CACHE_DIR"] = os.environ["JAXLIK_TEST_CACHE"]
    elif not hasattr(config, "workerinput"):
        folder = os.environ["JAXLIK_CACHE_DIR"] = tempfile.mkdtemp(prefix="jaxlik-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


@pytest.fixture(autouse=True)
def _way(request):
    """Small data stand in for large in a test that is marked with a `way`."""
    mark = request.node.get_closest_marker("way")
    with way(mark.args[0] if mark else WAYS[0]):
        yield


settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")
