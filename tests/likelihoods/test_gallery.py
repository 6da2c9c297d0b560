import pytest

from experiments.gallery import EXAMPLES
from experiments.gallery.__main__ import compared


@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_the_fit_is_scipys_maximum_of_the_reference(name):
    row = compared(name)
    assert row[-1], row
