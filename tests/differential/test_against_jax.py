"""The quick part of `python -m experiments.differential`."""

import pytest

from experiments.differential import at_random, sweep
from experiments.differential.plain import agree

NAMES = sweep.names()
INDEXING = [
    "argwhere",
    "bincount",
    "choose",
    "compress",
    "delete",
    "diag_indices_from",
    "digitize",
    "extract",
    "fill_diagonal",
    "flatnonzero",
    "histogram",
    "histogram2d",
    "insert",
    "interp",
    "intersect1d",
    "isin",
    "mask_indices",
    "nonzero",
    "one_hot",
    "place",
    "put",
    "put_along_axis",
    "repeat",
    "searchsorted",
    "segment_max",
    "segment_sum",
    "select",
    "setdiff1d",
    "take",
    "take_along_axis",
    "tril_indices",
    "triu_indices",
    "union1d",
    "unique",
    "unique_counts",
    "where",
    "CorrCholeskyTransform",
    "LowerCholeskyTransform",
    "LKJCholesky",
    "OrderedLogistic",
]
SLOW = pytest.mark.slow


def assert_agree(names, **options):
    assert [name for name in names if sweep.call_of(name) is None] == []
    assert sweep.failures(names, **options) == {}


@pytest.mark.parametrize("part", range(2))
@pytest.mark.parametrize("batch", [False, pytest.param(True, marks=SLOW)])
@pytest.mark.thorough
def test_the_functions_that_index(part, batch):
    chosen = [name for name in NAMES if name.rpartition(".")[2] in INDEXING]
    assert len(chosen) == len(INDEXING)
    assert_agree(chosen[part::2], moving=True, batch=batch)


@pytest.mark.parametrize("first", [0, *(pytest.param(i, marks=SLOW) for i in range(9, 80, 9))])
@pytest.mark.thorough
def test_a_share_of_all_functions(first):
    assert_agree(NAMES[first::80], moving=True, batch=False)


@pytest.mark.parametrize(("seed", "way"), list(enumerate(at_random.WAYS[:4], 1)))
def test_a_random_likelihood(seed, way):
    assert agree(gaps := at_random.gaps(seed, way)), gaps


@SLOW
@pytest.mark.parametrize(("seed", "way"), list(enumerate(at_random.WAYS * 2, 5)))
def test_more_random_likelihoods(seed, way):
    assert agree(gaps := at_random.gaps(seed, way)), gaps
