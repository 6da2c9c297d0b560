import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betaln, gammaln

import jaxlik as jl

COUNTS = np.array([1.0, 5, 9, 2])
SHAPES = {"a": jl.Positive(2.0), "b": jl.Positive(2.0)}


def beta_binomial(log_beta):
    return jl.Model(
        lambda p, s: log_beta(s + p["a"], 10 - s + p["b"]) - log_beta(p["a"], p["b"]), SHAPES
    )


def by_gammaln(a, b):
    return gammaln(a) + gammaln(b) - gammaln(a + b)


def test_a_wrong_hessian_at_a_tie_is_caught_and_gammaln_passes():
    sorting = beta_binomial(lambda a, b: by_gammaln(jnp.minimum(a, b), jnp.maximum(a, b)))
    check = jl.check_derivatives(sorting, COUNTS)
    assert not check and "a wrong Hessian for a and b" in check.message
    assert jl.check_derivatives(beta_binomial(by_gammaln), COUNTS)


def test_betaln_passes_at_its_tie():
    assert jl.check_derivatives(beta_binomial(betaln), COUNTS)


def test_a_gradient_that_does_not_exist_names_its_parameter():
    model = jl.Model(
        lambda p, x: jnp.sqrt(p["a"] * x) - p["b"] ** 2, {"a": jl.Real(0.0), "b": jl.Real(1.0)}
    )
    check = jl.check_derivatives(model, np.array([1.0, 2.0]))
    assert check.table["ok"].tolist() == [False, True] and "not finite for a" in check.message


def test_sound_models_pass_at_bounds_zeros_and_any_scale():
    model = jl.Model(
        lambda p, d: (
            jl.logprob.poisson(COUNTS, 3 + p["edge"] + jnp.exp(p["b"] * d[0] * COUNTS)).sum() + d[1]
        ),
        {"edge": jl.Real(0.0, lower=0), "b": jl.Real(0.0), "unused": jl.Real(1.0)},
    )
    for unit in (1e-6, 1, 1e6):
        for shift in (0, 1e7):
            check = jl.check_derivatives(model, np.array([unit, shift]), at={"b": 0.1 / unit})
            assert check.ok, check
