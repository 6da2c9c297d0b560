"""What someone waits for after writing a model, in a process that has compiled nothing yet."""

import json
import sys
import time
import warnings

import jaxlik as jl  # isort: skip (first, so that JAX starts in float64)
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

RNG = np.random.default_rng(1)
X = np.column_stack([np.ones(200), RNG.normal(size=200), RNG.random(200) < 0.5])
TIMES, ENDS = RNG.weibull(1.5, 200) * np.exp(X @ [1, 0.5, -0.5]), RNG.uniform(0, 6, 200)
ERRORS = RNG.uniform(0.5, 1, 200)


def weibull(offset):
    def loglik(p, d):
        z = p["shape"] * (jnp.log(d["time"]) - d["x"] @ p["beta"] - offset)
        return d["event"] * (jnp.log(p["shape"] / d["time"]) + z) - jnp.exp(z)

    data = {"x": X, "time": np.minimum(TIMES, ENDS), "event": (TIMES < ENDS) * 1.0}
    params = {"beta": jl.Real(np.zeros(3)), "shape": jl.Positive(1.0)}
    return jl.Model(loglik, params), data, "CONVERGED"


def diverged(offset):
    """A logistic regression on separated data."""

    def loglik(p, d):
        eta = d["x"] @ p["beta"] + offset
        return d["y"] * eta - jnp.logaddexp(0, eta)

    data = {"x": X[:, :2], "y": (X[:, 1] > 0) * 1.0}
    return jl.Model(loglik, {"beta": jl.Real(np.zeros(2))}), data, "DIVERGED"


def boundary(offset):
    """A meta-regression whose studies agree more closely than their errors suggest."""

    def loglik(p, d):
        variance = d["se"] ** 2 + p["tau2"]
        return -(jnp.log(variance) + (d["y"] - d["x"] @ p["beta"] - offset) ** 2 / variance) / 2

    params = {"beta": jl.Real(np.zeros(3)), "tau2": jl.Real(1.0, lower=0)}
    return jl.Model(loglik, params), {"x": X, "se": ERRORS, "y": ENDS / 6}, "BOUNDARY"


def seconds(function):
    began = time.perf_counter()
    function()
    return time.perf_counter() - began


def jit(build):
    """The yardstick: one function for the value, the gradient and the Hessian."""
    model, data, _ = build(0.25)
    start, named = ravel_pytree({name: kind.start for name, kind in model.params.items()})

    def total(x, data):
        return model.loglik(named(x), data).sum()

    def all_three(x, data):
        return *jax.value_and_grad(total)(x, data), jax.hessian(total)(x, data)

    return [seconds(lambda: jax.block_until_ready(jax.jit(all_three)(start, data)))]


def fit(build):
    events = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))

    def measured(model, data, status):
        events.clear()
        fits = []
        taken = seconds(lambda: fits.append(jl.fit(model, data)))
        assert fits[0].status.name == status
        return taken, sum("backend_compile" in name for name in events)

    first, rebuilt = measured(*build(0.25))[0], measured(*build(0.25))
    model, data, status = build(0.5)
    changed = measured(model, data, status)
    again = min(measured(model, data, status)[0] for _ in range(20))
    found = jl.fit(model, data)
    return [first, *rebuilt, *changed, again, seconds(lambda: jl.confint(found, "beta[1]"))]


if __name__ == "__main__":
    warnings.simplefilter("ignore", jl.FitWarning)
    # Neither side pays for importing, or for starting JAX's compiler.
    assert jl.fit and jl.confint
    ravel_pytree(jax.jit(jnp.sin)(np.ones(2)))
    print(json.dumps(globals()[sys.argv[1]](globals()[sys.argv[2]])))
