"""`Ordered` and `Covariance`, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import logistic, multivariate_normal
from scipy import optimize, special, stats

import jaxlik as jl
from jaxlik import Status
from tests.support import close, quiet


def ordinal(p, y):
    cuts = jnp.concatenate([jnp.array([-jnp.inf]), p["cuts"], jnp.array([jnp.inf])])
    return jl.logprob.interval(logistic, cuts[y], cuts[y + 1])


ORDINAL = jl.Model(ordinal, {"cuts": jl.Ordered([-1.0, 0.0, 1.0])})
Y = np.random.default_rng(1).multivariate_normal(np.zeros(3), 1 + np.diag([1, 2, 3.0]), 40)
NORMAL = jl.Model(
    lambda p, d: multivariate_normal.logpdf(
        d["y"], jnp.zeros(3), p["sigma"] + d["noise"] * jnp.eye(3)
    ),
    {"sigma": jl.Covariance(np.eye(3))},
)


@pytest.mark.parametrize(
    ("counts", "status"),
    [
        ([3, 2, 4, 3], Status.CONVERGED),
        ([3, 0, 6, 3], Status.BOUNDARY),
        ([0, 5, 4, 3], Status.DIVERGED),
        ([3, 5, 4, 0], Status.DIVERGED),
        ([0, 0, 9, 3], Status.DIVERGED),
        ([0, 7, 5, 0], Status.DIVERGED),
    ],
)
def test_cut_points_are_cumulative_logits_even_with_an_empty_category(counts, status):
    fit = quiet(jl.fit, ORDINAL, np.repeat(np.arange(4), counts))
    below = np.cumsum(counts)[:-1] / 12
    finite = (below > 0) & (below < 1)
    assert (fit.status, fit.n_parameters) == (status, 3)
    close(fit.estimate["cuts"], special.logit(below), atol=1e-7)
    close(fit.se["cuts"][finite], (12 * below * (1 - below))[finite] ** -0.5, rtol=1e-5)
    assert np.isnan(fit.se["cuts"][~finite]).all()
    assert "cuts[0] and cuts[1] meet" in fit.message or status != Status.BOUNDARY


def test_a_covariance_is_reported_as_its_matrix_with_wisharts_ses():
    fit, right = jl.fit(NORMAL, {"y": Y, "noise": 0.0}), Y.T @ Y / 40
    close(fit.estimate["sigma"], right, rtol=1e-9)
    close(fit.se["sigma"] ** 2, (np.outer(*[np.diag(right)] * 2) + right**2) / 40, rtol=1e-6)
    assert fit.n_parameters == 6 and fit.labels[1] == "sigma[0,1]"

    def excess(ratio):
        return 40 * (np.log(ratio) + 1 / ratio - 1) - stats.chi2.ppf(0.95, 1)

    ratios = np.array([optimize.brentq(excess, *ends) for ends in ((0.1, 1), (1, 9))])
    close(jl.confint(fit, "sigma[1,1]"), right[1, 1] * ratios, rtol=1e-5)
    assert jl.check_derivatives(NORMAL, {"y": Y, "noise": 0.0}).table.index[1] == "sigma[1,0]"


def test_a_singular_covariance_of_any_rank_is_a_boundary():
    values, vectors = np.linalg.eigh(Y.T @ Y / 40)
    noises = np.r_[values[0] / 2, (values[:-1] + values[1:]) / 2, 2 * values[-1]]
    fits = [quiet(jl.fit, NORMAL, {"y": Y, "noise": noise}) for noise in noises]
    for lost, (fit, noise) in enumerate(zip(fits, noises, strict=True)):
        close(fit.estimate["sigma"], vectors * np.maximum(values - noise, 0) @ vectors.T, atol=1e-7)
        assert fit.status == (Status.BOUNDARY if lost else Status.CONVERGED)
        assert ("sigma is singular" in fit.message) == bool(lost)


def test_collinear_data_give_a_singular_matrix_and_no_maximum():
    fit = quiet(jl.fit, NORMAL, {"y": Y @ [[1, 0, 1], [0, 1, 2], [0, 0, 0]], "noise": 0.0})
    assert fit.status == Status.DIVERGED and np.isnan(fit.se["sigma"]).all()
    assert "sigma is singular" in fit.message and "without limit" in fit.message


@pytest.mark.slow
def test_both_kinds_in_a_batch():
    rng = np.random.default_rng(2)
    ys = rng.normal(0, 1.2, (200, 6, 3))
    fits = jl.fit_many(NORMAL, {"y": ys, "noise": jl.Shared(1.0)})
    values, vectors = np.linalg.eigh(ys.mT @ ys / 6)
    close(
        fits.estimate["sigma"], vectors * np.maximum(values - 1, 0)[:, None] @ vectors.mT, atol=1e-5
    )
    assert np.array_equal(
        fits.status, np.where(values[:, 0] > 1, Status.CONVERGED, Status.BOUNDARY)
    )
    ys = rng.integers(0, 4, (200, 7))
    below = (ys[:, :, None] <= np.arange(3)).mean(1)
    close(jl.fit_many(ORDINAL, ys).estimate["cuts"], special.logit(below), atol=1e-6)


@pytest.mark.parametrize(
    ("kind", "start"),
    [
        (jl.Ordered, [0, 2, 1]),
        (jl.Ordered, [0, 0]),
        (jl.Ordered, [0, np.inf]),
        (jl.Ordered, 1),
        (jl.Covariance, [[1, 2], [2, 1]]),
        (jl.Covariance, [[1, 0.5], [0, 1]]),
        (jl.Covariance, [[1, np.nan], [np.nan, 1]]),
        (jl.Covariance, [1, 1]),
    ],
)
def test_a_start_outside_the_domain(kind, start):
    with pytest.raises(ValueError, match=f"the start of {kind.__name__} must be"):
        kind(start)


def test_a_whole_matrix_can_be_fixed_and_one_element_cannot():
    data = {"y": Y, "noise": 1.0}
    fit = jl.fit(NORMAL, data, fixed={"sigma": 0})
    close(fit.loglik, stats.norm.logpdf(Y).sum(), rtol=1e-12)
    with pytest.raises(ValueError, match=r"one element of Covariance 'sigma'.*constraints="):
        jl.fit(NORMAL, data, fixed={"sigma[0,1]": 0})
