"""Sparse matrices in the data, and quantities that join any number of latent variables."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from jax.scipy.stats import norm
from scipy import sparse

import jaxlik as jl
from tests.support import close, logistic


def lattice(side):
    steps = sparse.csr_array(np.diff(np.eye(side), axis=0))
    return sparse.kronsum(steps.T @ steps, steps.T @ steps) + 0.1 * sparse.eye_array(side**2)


def field(size, product):
    def loglik(p, d):
        return norm.logpdf(d["y"], p["sd"] * p["u"]).sum() - p["u"] @ product(d, p["u"]) / 2

    return jl.Model(loglik, {"sd": jl.Real(1.0, lower=0), "u": jl.Latent(np.zeros(size))})


def slope(fit, q, y):
    """Of the exact log-likelihood in the variance."""
    values, vectors = np.linalg.eigh(q.toarray())
    variances = 1 + fit.estimate["sd"] ** 2 / values
    return np.sum(((y @ vectors) ** 2 / variances - 1) / variances / values)


Q, Y = lattice(5), np.random.default_rng(0).normal(0, 2, (2, 25))
OWN = BCOO.from_scipy_sparse(Q)


@pytest.mark.parametrize(
    ("matrix", "product"),
    [
        (sparse.csr_array(Q), lambda d, u: d["q"] @ u),
        (sparse.csc_matrix(Q), lambda d, u: u @ d["q"]),
        (BCOO.fromdense(Q.toarray(), nse=120), lambda d, u: d["q"].T @ u),
        (0.0, lambda d, u: OWN @ u),
    ],
    ids=["csr", "on the right", "padded", "captured"],
)
def test_a_precision_may_be_sparse(matrix, product):
    fit = jl.fit(field(25, product), {"y": Y[0], "q": matrix})
    assert fit.status == jl.Status.CONVERGED
    close(slope(fit, Q, Y[0]), 0, atol=1e-6)


def test_batches_and_studies_take_sparse_matrices():
    model = field(25, lambda d, u: d["q"] @ u)
    shared = jl.fit_many(model, {"y": Y, "q": jl.Shared(Q)})
    own = jl.fit_many(model, [{"y": Y[0], "q": Q}, {"y": Y[1], "q": 2 * Q}])
    close(slope(shared[1], Q, Y[1]), 0, atol=1e-6)
    close(own.estimate["sd"], shared.estimate["sd"] * [1, 2**0.5], rtol=1e-6)
    scenario = jl.Scenario(
        lambda rng, n: {"y": rng.normal(0, 2, (n, 25)), "q": jl.Shared(Q)}, {"sd": 1}
    )
    found = jl.study(scenario, {"field": model}, replicates=4, seed=1).to_frame()["estimate"]
    close(found, jl.fit_many(model, scenario.draw(4, seed=1)).estimate["sd"], rtol=1e-6)


def test_a_design_may_be_sparse():
    rng = np.random.default_rng(1)
    x, y = np.eye(4)[rng.integers(0, 4, 200)], rng.random(200) < 0.4
    fit = jl.fit(logistic(4), {"x": sparse.csr_array(x), "y": y})
    close(fit.estimate["beta"], np.log(y @ x / (~y @ x)), rtol=1e-7)
    close(fit.se["beta"], np.sqrt(1 / (y @ x) + 1 / (~y @ x)), rtol=1e-7)


def test_the_pattern_of_a_sparse_design_is_used_and_a_total_may_be_of_any_size():
    """Dense, 2,500 variables would be refused."""

    def loglik(p, d):
        return norm.logpdf(d["y"], p["mu"] + d["z"] @ p["u"]).sum() + norm.logpdf(p["u"]).sum()

    z = sparse.vstack([sparse.eye_array(2500)] * 2)
    data = {"z": z, "y": z @ np.random.default_rng(0).normal(size=2500)}
    fit = jl.fit(jl.Model(loglik, {"mu": jl.Real(0.0), "u": jl.Latent(np.zeros(2500))}), data)
    close(fit.se["mu"], np.sqrt(1.5 / 2500), rtol=1e-7)
    modes = fit.modes(
        lambda p, d: {"total": p["u"].sum(), "centred": p["u"] - jnp.mean(p["u"]), "u": p["u"]}
    )
    close(modes.sd["total"], np.sqrt(2500 / 3), rtol=1e-7)
    close(modes.se["total"], np.sqrt(2500), rtol=1e-6)
    close(modes.sd["centred"], np.sqrt((1 - 1 / 2500) / 3), rtol=1e-7)
    close(modes.sd["u"], np.sqrt(1 / 3), rtol=1e-7)
