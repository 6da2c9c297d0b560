"""A call reads the user's functions as they are then, and a fit keeps what it read."""

import copy
import types

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.scipy.stats import norm
from scipy import stats

import jaxlik as jl
from tests.support import close, compilations, quiet

Y = np.random.default_rng(3).normal(size=25)
MEAN = {"mu": jl.Real(0.0)}
known_sd = 1.0


def from_a_global(known):
    def change(sd):
        globals()["known_sd"] = sd

    return lambda p, y: norm.logpdf(y, p["mu"], known_sd), change


def from_an_array_changed_in_place(known):
    sds = np.ones(25)
    return lambda p, y: norm.logpdf(y, p["mu"], sds), sds.fill


def from_a_jitted_helper(known):
    helper = jax.jit(lambda y, mu: norm.logpdf(y, mu, known.sd))
    return lambda p, y: helper(y, p["mu"]), None


def from_an_inlined_helper(known):
    helper = jax.jit(lambda y, mu: norm.logpdf(y, mu, known.sd), inline=True)
    return lambda p, y: helper(y, p["mu"]), None


def from_a_converted_closure(known):
    def helper(y, mu):
        return norm.logpdf(y, mu, known.sd)

    return lambda p, y: jax.closure_convert(helper, y, p["mu"])[0](y, p["mu"]), None


def from_a_scan(known):
    def step(mu, y):
        return mu, norm.logpdf(y, mu, known.sd)

    return lambda p, y: lax.scan(step, p["mu"], y)[1], None


def from_a_branch(known):
    def usual(y, mu):
        return norm.logpdf(y, mu, known.sd)

    return lambda p, y: lax.cond(y[0] < 99, usual, jnp.subtract, y, p["mu"]), None


def from_a_function_given_to_jax(known):
    def piece(x):
        return norm.logpdf(x, 0, known.sd)

    return lambda p, y: jnp.piecewise(y - p["mu"], [y > 0], [piece, piece]), None


def from_a_branch_under_vmap(known):
    def usual(x):
        return norm.logpdf(x, 0, known.sd)

    return lambda p, y: jax.vmap(lambda x: lax.cond(x < 99, usual, jnp.sin, x))(y - p["mu"]), None


def from_a_helper_in_an_integral(known):
    helper = jax.jit(lambda x: norm.logpdf(x, 0, known.sd))
    return lambda p, y: jl.quadrature.normal(lambda u: helper(y - p["mu"] + u), 0.0, nodes=1), None


def from_a_helper_in_a_rule(known):
    scaled, helper = jax.custom_jvp(lambda x: x / known.sd), jax.jit(lambda dx: dx / known.sd)
    scaled.defjvp(lambda x, dx: (scaled(*x), helper(*dx)))
    return lambda p, y: norm.logpdf(scaled(y - p["mu"])), None


def from_a_checkpoint(known):
    return jax.checkpoint(lambda p, y: norm.logpdf(y, p["mu"], known.sd)), None


def from_a_forward_rule(known):
    scaled = jax.custom_jvp(lambda x: x / known.sd)
    scaled.defjvp(lambda x, dx: (scaled(*x), dx[0] / known.sd))
    return lambda p, y: norm.logpdf(scaled(y - p["mu"])), None


def from_a_backward_rule(known):
    scaled = jax.custom_vjp(lambda x: x / known.sd)
    scaled.defvjp(lambda x: (x / known.sd, None), lambda _, dy: (dy / known.sd,))
    return lambda p, y: norm.logpdf(scaled(y - p["mu"])), None


@pytest.mark.parametrize(
    "source",
    [
        from_a_global,
        from_an_array_changed_in_place,
        from_a_jitted_helper,
        from_an_inlined_helper,
        from_a_converted_closure,
        from_a_scan,
        from_a_branch,
        from_a_function_given_to_jax,
        from_a_branch_under_vmap,
        from_a_helper_in_an_integral,
        from_a_helper_in_a_rule,
        from_a_checkpoint,
        from_a_forward_rule,
        from_a_backward_rule,
    ],
)
def test_a_changed_value_reaches_the_next_call_and_no_earlier_fit(source):
    known = types.SimpleNamespace()
    loglik, change = source(known)
    change = change or (lambda sd: setattr(known, "sd", sd))
    model = jl.Model(loglik, MEAN)
    change(2.0)
    old = jl.fit(model, Y)
    change(5.0)
    with compilations() as compiled:
        new = jl.fit(model, Y)
    assert not compiled
    robust = jl.fit(model, Y, covariance="sandwich")
    close([old.se["mu"], new.se["mu"], robust.se["mu"]], [0.4, 1, Y.std() / 5], rtol=1e-12)
    close(jl.fit_many(model, np.stack([Y, -Y])).se["mu"], 1, rtol=1e-12)
    change(7.0)
    for fit, se in ((old, 0.4), (new, 1)):
        close(jl.confint(fit, "mu"), stats.norm.interval(0.95, Y.mean(), se), rtol=1e-6)
        close(fit.covariance, se**2, rtol=1e-12)


def test_a_change_of_the_code_itself_is_seen():
    options = {"density": norm.logpdf}
    model = jl.Model(lambda p, y: options["density"](y - p["mu"]), MEAN)
    normal = jl.fit(model, Y)
    options["density"] = jax.scipy.stats.logistic.logpdf
    close(jl.fit(model, Y).estimate["mu"], stats.logistic.fit(Y, fscale=1)[0], atol=1e-6)
    close(jl.confint(normal, "mu"), stats.norm.interval(0.95, Y.mean(), 0.2), rtol=1e-6)


def test_values_that_happen_to_be_equal_stay_apart():
    known = {"a": 2.0, "b": 2.0}
    model = jl.Model(lambda p, y: -((known["a"] * y - known["b"] * p["mu"]) ** 2) / 2, MEAN)
    close(jl.fit(model, Y).estimate["mu"], Y.mean(), rtol=1e-12)
    known["a"] = 6.0
    with compilations() as compiled:
        close(jl.fit(model, Y).estimate["mu"], 3 * Y.mean(), rtol=1e-12)
    assert not compiled


def test_a_fit_keeps_every_function_of_its_model():
    known = types.SimpleNamespace(sd=2.0, factor=3.0, gap=1.0)
    model = jl.Model(
        lambda p, y: norm.logpdf(y, p["mu"], known.sd),
        {**MEAN, "other": jl.Real(0.0)},
        derived=lambda p: {"scaled": known.factor * p["mu"]},
        constraints=lambda p: p["other"] - p["mu"] - known.gap,
        simulate=lambda key, p, y: p["mu"] + known.sd * jax.random.normal(key, y.shape),
    )
    fit = jl.fit(model, Y)
    known.sd, known.factor, known.gap = 50.0, -1.0, 9.0
    close(jl.confint(fit, "scaled"), stats.norm.interval(0.95, 3 * Y.mean(), 1.2), rtol=1e-6)
    refits = jl.bootstrap(fit, replicates=400, seed=1).fits
    close(refits.estimate["other"] - refits.estimate["mu"], 1, rtol=1e-9)
    close(refits.se["scaled"], 1.2, rtol=1e-9)
    close(refits.estimate["mu"].std(), 0.4, rtol=0.15)
    now = jl.fit(model, Y).estimate
    close([now["scaled"], now["other"]], [-Y.mean(), Y.mean() + 9], rtol=1e-9)


@pytest.mark.slow
def test_the_check_of_the_nodes_uses_the_model_that_was_fitted():
    known = types.SimpleNamespace(sd=1.0)
    model = jl.Model(
        lambda p, y: jl.quadrature.normal(lambda u: norm.logpdf(y, p["mu"] + u), known.sd, nodes=3),
        MEAN,
        simulate=lambda key, p, y: jax.random.normal(key, (8,)),
    )
    fit = jl.fit(model, Y)
    known.sd = 5.0
    close(jl.confint(fit, "mu"), stats.norm.interval(0.95, Y.mean(), 0.08**0.5), rtol=1e-6)
    close(jl.bootstrap(fit, replicates=4, seed=1).fits.se["mu"], 0.5, rtol=1e-6)


def test_a_scenario_and_a_study_use_the_model_as_it_is():
    known = types.SimpleNamespace(sd=1.0)
    model = jl.Model(
        lambda p, y: norm.logpdf(y, p["mu"], known.sd),
        MEAN,
        simulate=lambda key, p, y: p["mu"] + known.sd * jax.random.normal(key, y.shape),
    )
    scenario = jl.Scenario.from_model(model, {"mu": 0.0}, Y, block=16)
    before = scenario.draw(16, seed=1)
    jl.study(scenario, {"m": model}, replicates=16, seed=1)
    known.sd = 5.0
    close(scenario.draw(16, seed=1), 5 * before, rtol=1e-12)
    rows = jl.study(scenario, {"m": model}, replicates=16, seed=1).to_frame()
    close(rows[["estimate", "se"]].T, [5 * before.mean(1), np.ones(16)], rtol=1e-10)


def test_an_optimiser_is_read_as_it_is_too():
    model, rate = jl.Model(lambda p, y: norm.logpdf(y + 50, p["mu"]).mean(), MEAN), [0.1]
    solver = optax.sgd(lambda step: rate[0])
    for rate[0] in (0.1, 0.2):
        fit = quiet(jl.fit, model, Y, solver=solver, max_iterations=1)
        close(fit.estimate["mu"], rate[0] * (Y.mean() + 50), rtol=1e-12)


def test_a_copied_or_pickled_fit_keeps_its_values():
    sds = np.full(25, 2.0)
    fit = jl.fit(jl.Model(lambda p, y: norm.logpdf(y, p["mu"], sds), MEAN), Y)
    sds[:] = 5.0
    for again in (copy.deepcopy(fit), cloudpickle.loads(cloudpickle.dumps(fit))):
        close(jl.confint(again, "mu"), stats.norm.interval(0.95, Y.mean(), 0.4), rtol=1e-6)


def test_a_fit_outlives_an_array_that_it_captured_and_ignores_disable_jit():
    sds = jnp.full(25, 2.0)
    with jax.disable_jit():
        fit = jl.fit(jl.Model(lambda p, y: norm.logpdf(y, p["mu"], sds), MEAN), Y)
    sds.delete()
    close(jl.confint(fit, "mu"), stats.norm.interval(0.95, Y.mean(), 0.4), rtol=1e-6)


@pytest.mark.parametrize("outside", ["callback", "reference"])
def test_what_cannot_be_kept_is_refused_once_it_has_changed(outside):
    sd = np.array(2.0) if outside == "callback" else jax.new_ref(jnp.array(2.0))
    kind = jax.ShapeDtypeStruct((), float)

    def loglik(p, y):
        now = jax.pure_callback(sd.copy, kind) if outside == "callback" else sd[...]
        return norm.logpdf(y, p["mu"], now)

    fit = jl.fit(jl.Model(loglik, MEAN), Y)
    close(jl.confint(fit, "mu"), stats.norm.interval(0.95, Y.mean(), 0.4), rtol=1e-6)
    sd[...] = 2.1
    close(jl.fit(fit.model, Y).se["mu"], 0.42, rtol=1e-12)
    with pytest.raises(ValueError, match="fit it again"):
        jl.confint(fit, "mu")


def test_a_rule_that_would_lose_a_parameter_is_refused():
    def loglik(p, y):
        shifted = jax.custom_jvp(lambda x: x - p["mu"])
        shifted.defjvp(lambda x, dx: (shifted(*x), dx[0]))
        return norm.logpdf(shifted(y * p["scale"]))

    with pytest.raises(TypeError, match="pass that value as an argument"):
        jl.fit(jl.Model(loglik, {**MEAN, "scale": jl.Real(1.0)}), Y)


def test_a_callback_runs_and_sees_no_padding():
    seen = []

    def loglik(p, y):
        jax.debug.callback(lambda first: seen.append(float(first)), y[0])
        return -((y - p["mu"]) ** 2)

    jl.fit(jl.Model(loglik, MEAN), Y)
    jax.effects_barrier()
    assert set(seen) == {Y[0]}
    seen.clear()
    jl.fit_many(jl.Model(loglik, MEAN), np.stack([Y, Y + 1, Y + 2]))
    jax.effects_barrier()
    counts = np.unique(seen, return_counts=True)[1]
    assert len(counts) == 3 and counts.max() <= 2 * counts.min()
