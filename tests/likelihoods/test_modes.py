"""Programs that JAX can differentiate in one direction only, against their closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.ode import odeint

import jaxlik as jl
from tests.support import close, quiet

TIMES = np.arange(8.0) / 2
Y = 5 * np.exp(-0.4 * TIMES) + np.random.default_rng(1).normal(0, 0.5, 8)


def by_series(rate):
    def add(state):
        k, term, total = state
        return k + 1, term * rate * TIMES / k, total + term

    first = (1.0, jnp.ones(8), jnp.zeros(8))
    return 1 / lax.while_loop(lambda s: jnp.any(s[1] > 1e-17 * s[2]), add, first)[2]


@jax.custom_vjp
def by_rule(rate):
    return jnp.exp(-lax.stop_gradient(rate) * TIMES)


by_rule.defvjp(lambda rate: (by_rule(rate),) * 2, lambda curve, g: (-g @ (TIMES * curve),))


def by_both(rate):
    return by_series(rate / 2) * by_rule(rate / 2)


def by_odeint(rate):
    return odeint(lambda u, _, k: -k * u, 1.0, jnp.asarray(TIMES), rate, rtol=1e-11, atol=1e-11)


def by_diffrax(adjoint, product=jnp.multiply):
    def curve(rate):
        import diffrax

        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, u, k: -product(k, u)),
            diffrax.Tsit5(),
            *(0.0, TIMES[-1], 0.1, 1.0, rate),
            saveat=diffrax.SaveAt(ts=TIMES),
            stepsize_controller=diffrax.PIDController(1e-10, 1e-10),
            adjoint=getattr(diffrax, adjoint)(),
        ).ys

    return curve


@jax.custom_vjp
def product_by_rule(a, b):
    return lax.stop_gradient(a * b)


product_by_rule.defvjp(lambda a, b: (a * b, (a, b)), lambda kept, g: (g * kept[1], g * kept[0]))


def model_of(curve):
    return jl.Model(
        lambda p, y: -2 * (y - p["dose"] * curve(p["rate"])) ** 2,
        {"dose": jl.Real(4.0), "rate": jl.Real(0.5, lower=0.01, upper=3)},
        derived=lambda p: {"last": curve(p["rate"])[-1]},
    )


EXACT = model_of(lambda rate: jnp.exp(-rate * TIMES))
SLOW = {
    "odeint": by_odeint,
    "diffrax": by_diffrax("RecursiveCheckpointAdjoint"),
    "diffrax with a rule": by_diffrax("RecursiveCheckpointAdjoint", product_by_rule),
    "diffrax forwards": by_diffrax("ForwardMode"),
}


def slow(*names):
    return [pytest.param(SLOW[name], id=name, marks=pytest.mark.slow) for name in names]


@pytest.mark.parametrize("curve", [by_series, by_rule, by_both, *slow(*SLOW)])
def test_a_fit_its_sandwich_and_its_profile(curve):
    fit, right = (jl.fit(m, Y, covariance="sandwich") for m in (model_of(curve), EXACT))
    close(fit.to_frame(), right.to_frame(), rtol=1e-6)
    close(jl.confint(fit, "rate"), jl.confint(right, "rate"), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("curve", [by_series, by_both, *slow("odeint", "diffrax")])
def test_a_bootstrap_and_a_hard_fit(curve):
    models = model_of(curve), EXACT
    ours, right = (jl.bootstrap(jl.fit(m, Y), replicates=12, seed=1).fits for m in models)
    close(ours.se["last"], right.se["last"], rtol=1e-5)
    # With a dose of 0 every rate is a maximum, those on its bounds too.
    flat = quiet(jl.fit, models[0], 0 * Y)
    assert flat.status in (jl.Status.UNIDENTIFIED, jl.Status.BOUNDARY) and np.isnan(flat.se["rate"])
    close([flat.loglik, flat.estimate["dose"]], 0, atol=1e-9)


@pytest.mark.slow
def test_a_search_does_not_wait_for_an_equation_that_has_become_stiff():
    model = jl.Model(lambda p, y: -((y - by_odeint(p["rate"])) ** 2), {"rate": jl.Positive(0.5)})
    fit = quiet(jl.fit, model, 1 + TIMES)
    assert (fit.status, fit.estimate["rate"]) == (jl.Status.BOUNDARY, 0)
    assert quiet(jl.fit, model, Y, start={"rate": 1e12}).status == jl.Status.NON_FINITE


@pytest.mark.slow
@pytest.mark.parametrize("curve", [by_series, by_rule])
def test_the_other_features(curve):
    def results(model):
        at = {"dose": 5.0, "rate": 0.3}
        yield from (jl.information(model, Y, at, kind=kind) for kind in ("observed", "outer"))
        yield jl.efficient_score(model, Y, at, "rate")
        yield jl.confint(jl.fit(model, Y), "last")
        yield jl.fit(model, Y, solver="lbfgs").se["rate"]
        yield jl.solve(model, Y).se["rate"]

    for ours, right in zip(results(model_of(curve)), results(EXACT), strict=True):
        close(ours, right, rtol=1e-5)
    assert jl.check_derivatives(model_of(curve), Y)
