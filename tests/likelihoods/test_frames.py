"""Data frames as columns, codes and design matrices."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm

import jaxlik as jl
from tests.support import close

Y = np.array([0.5, 1.5, 4.0, 5.0, 9.5, 8.0])
ARM = pd.Categorical(["low", "low", "none", "none", "high", "high"], ["none", "low", "high"])
BY_ARM = jl.Model(
    lambda p, d: norm.logpdf(d["y"], p["mean"][d["arm"]]), {"mean": jl.Real(np.zeros(3))}
)
DESIGN = pd.DataFrame({"one": 1, "dose": np.arange(6.0), "aged": [True, False] * 3})


def regression(product):
    return jl.Model(
        lambda p, d: norm.logpdf(d["y"], product(d["x"], p["b"])), {"b": jl.Real(np.zeros(3))}
    )


def test_categories_arrive_as_codes_in_their_own_order():
    frame = pd.DataFrame({"y": Y, "arm": ARM})
    numbered = frame.assign(arm=ARM.rename_categories([30, 10, 20]))
    for data in (frame, numbered, dict(frame), {"y": Y, "arm": ARM}):
        close(jl.fit(BY_ARM, data).estimate["mean"], [4.5, 1, 8.75], rtol=1e-12)


def test_a_series_of_numeric_categories_keeps_its_values():
    model = jl.Model(lambda p, y: norm.logpdf(y, p["mean"]), {"mean": jl.Real(0.0)})
    close(jl.fit(model, pd.Series([10, 30], dtype="category")).estimate["mean"], 20, rtol=1e-12)


def test_a_missing_category_is_refused_only_if_it_is_read():
    gaps = ARM.remove_categories("none")
    with pytest.raises(TypeError, match="'arm' has no category at index 2"):
        jl.fit(BY_ARM, pd.DataFrame({"y": Y, "arm": gaps}))
    with pytest.raises(ValueError, match=r"data\['arm'\] has no category at index 2"):
        jl.fit(BY_ARM, {"y": Y, "arm": gaps})
    assert jl.fit(BY_ARM, pd.DataFrame({"y": Y, "arm": ARM, "other": gaps})).usable


@pytest.mark.parametrize(
    "product",
    [
        lambda x, b: x @ b,
        lambda x, b: b @ x.T,
        jnp.dot,
        lambda x, b: jnp.asarray(x) @ b,
        lambda x, b: (x * b).sum(axis=1),
        lambda x, b: sum(x[:, j] * b[j] for j in range(x.shape[1])),
        lambda x, b: b[0] + b[1] * x["dose"] + b[2] * x["aged"],
    ],
)
def test_a_frame_is_a_design_matrix_with_its_columns_in_order(product):
    fit = jl.fit(regression(product), {"x": DESIGN, "y": Y})
    close(fit.estimate["b"], np.linalg.lstsq(DESIGN.to_numpy(float), Y)[0], atol=1e-10)


def test_a_design_is_shared_by_a_batch_and_comes_back_with_the_fit():
    fits = jl.fit_many(regression(jnp.matmul), {"x": jl.Shared(DESIGN), "y": np.stack([Y, 2 * Y])})
    close(fits.estimate["b"][1], 2 * np.linalg.lstsq(DESIGN.to_numpy(float), Y)[0], atol=1e-10)
    data = pickle.loads(pickle.dumps(fits[0].data))
    assert np.array_equal(data["x"], DESIGN.to_numpy(float)) and list(data["x"]) == list(DESIGN)


@pytest.mark.parametrize("column", [ARM, list("aabbcc")])
def test_labels_are_neither_dropped_from_a_design_nor_taken_for_numbers(column):
    with pytest.raises(TypeError, match=r"'aged' holds labels.*get_dummies"):
        jl.fit(regression(lambda x, b: x @ b), {"x": DESIGN.assign(aged=column), "y": Y})
