import pytest

from experiments.gallery import EXAMPLES
from experiments.gallery.__main__ import compared, compared_densely


@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_the_fit_is_scipys_maximum_of_the_reference(name):
    row = compared(name)
    assert row[-1], row


@pytest.mark.slow
@pytest.mark.parametrize("name", ["verbal_aggression", "discoveries"])
def test_a_latent_fit_is_the_maximum_of_a_dense_approximation(name):
    row = compared_densely(name)
    assert row[-1], row
