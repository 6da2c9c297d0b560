import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxlik as jl
from jaxlik import Status
from tests.support import close, quiet

FREE = {"x": jl.Real(np.zeros(3))}


def distance(p, y):
    return -((y - p["x"]) ** 2) / 2


def test_a_sphere_from_its_centre_in_a_batch():
    model = jl.Model(distance, FREE, constraints=lambda p: p["x"] @ p["x"] - 1)
    ys = np.random.default_rng(0).normal(size=(200, 3)) * 2
    fits = jl.fit_many(model, ys)
    radius = np.linalg.norm(ys, axis=1)[:, None]
    assert (fits.status == Status.CONVERGED).all() and (fits.n_parameters == 2).all()
    close(fits.estimate["x"], ys / radius, atol=1e-9)
    close(fits.multipliers, (radius - 1) / 2, atol=1e-8)
    assert fits.constraint_residual.max() < 1e-12
    # The Lagrangian's curvature along the sphere is the radius of the data.
    tangent = np.eye(3) - ys[:, :, None] * ys[:, None] / radius[..., None] ** 2
    close(fits.covariance, tangent / radius[..., None], atol=1e-7)
    lowest = jl.fit(model, ys[0], start={"x": -ys[0] / radius[0]})
    close(lowest.estimate["x"], ys[0] / radius[0], atol=1e-9)


def test_redundant_constraints_count_once():
    def constraints(p):
        a, b, c = p["x"]
        return jnp.array([a - b, 1e6 * (b - c), a - c, jnp.exp(a) - jnp.exp(b), 0.0])

    fit = jl.fit(jl.Model(distance, FREE, constraints=constraints), np.array([1.0, 2, 6]))
    assert (fit.constraint_df, fit.n_parameters) == (2, 1)
    close(fit.estimate["x"], 3, atol=1e-9)
    close(fit.se["x"], 3**-0.5, rtol=1e-8)
    close(jl.confint(fit, "x[0]"), 3 + 1.959964 * np.array([-1, 1]) / 3**0.5, atol=1e-6)


def test_constraints_with_bounds_match_slsqp():
    model = jl.Model(
        distance,
        {"x": jl.Real(np.zeros(4), lower=0, upper=0.6)},
        constraints=lambda p: [p["x"].sum() - 1, p["x"][0] - p["x"][1] ** 2],
    )
    ys = np.random.default_rng(1).normal(0.2, 0.4, (150, 4))
    fits = jl.fit_many(model, ys)
    assert fits.usable.all() and 0 < np.mean(fits.status == Status.BOUNDARY) < 1
    equalities = {"type": "eq", "fun": lambda x: [x.sum() - 1, x[0] - x[1] ** 2]}
    for y, x, loglik in zip(ys, fits.estimate["x"], fits.loglik, strict=True):
        found = optimize.minimize(
            lambda x, y=y: np.sum((y - x) ** 2) / 2,
            x + 0.001,
            bounds=[(0, 0.6)] * 4,
            constraints=equalities,
            tol=1e-13,
        )
        assert not found.success or -found.fun < loglik + 1e-8


@pytest.mark.parametrize(
    "constraints",
    [
        lambda p: p["x"] @ p["x"] + 1,
        lambda p: [p["x"][0] - 1, p["x"][0] - 2],
        lambda p: p["x"].sum() + 1,
    ],
)
def test_no_solution_is_infeasible(constraints):
    model = jl.Model(distance, {"x": jl.Real(np.ones(3), lower=0)}, constraints=constraints)
    fit = quiet(jl.fit, model, np.ones(3))
    assert fit.status == Status.INFEASIBLE and fit.constraint_residual >= 0.5
    assert np.isnan(fit.estimate["x"]).all() and "violation" in fit.message


def test_hardy_weinberg_on_a_simplex():
    model = jl.Model(
        lambda p, y: jl.logprob.multinomial(y, p["p"]),
        {"p": jl.Simplex(np.ones(3) / 3)},
        derived=lambda p: {"allele": p["p"][0] + p["p"][1] / 2},
        constraints=lambda p: p["p"][1] ** 2 - 4 * p["p"][0] * p["p"][2],
    )
    fit = jl.fit(model, np.array([30.0, 20, 0]))
    close([fit.estimate["allele"], fit.se["allele"]], [0.8, 0.04], rtol=1e-8)

    def drop(q):
        return 80 * np.log(0.8 / q) + 20 * np.log(0.2 / (1 - q)) - 3.8414588207 / 2

    limits = [optimize.brentq(drop, *ends) for ends in ((0.5, 0.8), (0.8, 0.99))]
    close(jl.confint(fit, "allele"), limits, atol=1e-7)
