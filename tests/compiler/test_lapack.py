"""Stacks of matrices deadlock XLA's thread pool on JAX 0.10, so each case runs in a child."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxlik._engine.compiler import pipeline
from jaxlik._engine.compiler.cache import kernels
from jaxlik._engine.compiler.optimise import lapack
from tests.support import close, python

CHILD = """
import os, sys
if hasattr(os, "sched_setaffinity"):  # the fewer the threads, the sooner all of them wait
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
import numpy as np, jaxlik as jl, jax, jax.numpy as jnp
from jax.scipy.linalg import expm, solve_triangular

routine, stack = sys.argv[1], sys.argv[2] == "stack"
rng, subjects = np.random.default_rng(0), 200 if stack else 20
times = np.arange(12.0) + (rng.uniform(0, 0.5, (subjects, 12)) if stack else 0)
lags = np.abs(times[..., None] - times[..., None, :])
# Distinct eigenvalues, which the derivative of eigh needs.
shape = np.exp(-lags / 2) + np.diag(np.linspace(0.1, 0.5, 12))
values, vectors = np.linalg.eigh(shape)
logarithm = (vectors * np.log(values)[..., None, :]) @ vectors.mT

def by_cholesky(s, r):
    root = jnp.linalg.cholesky(s * shape)
    z = solve_triangular(root, r[..., None] if stack else r.T, lower=True)
    return jnp.sum(z**2), 2 * jnp.log(jnp.diagonal(root, 0, -2, -1)).sum(-1)

def by_solve(s, r):
    right = r[..., None] if stack else r.T
    return jnp.sum(right * jnp.linalg.solve(s * shape, right)), jnp.linalg.slogdet(s * shape)[1]

def by_eigh(s, r):
    values, vectors = jnp.linalg.eigh(s * shape)
    return jnp.sum((r[..., None] * vectors).sum(-2) ** 2 / values), jnp.log(values).sum(-1)

def by_expm(s, r):
    logs = logarithm + jnp.log(s) * np.eye(12)
    return jnp.sum(r[..., None] * expm(-logs) * r[..., None, :]), jnp.trace(logs, 0, -2, -1)

def loglik(p, y):
    squares, logdet = globals()["by_" + routine](p["s"], y - p["mu"])
    return -(squares + subjects * jnp.mean(logdet)) / 2

def draw(rng, size):
    return (np.linalg.cholesky(shape) @ rng.normal(size=(size, subjects, 12, 1)))[..., 0]

from jaxlik._engine.compiler import pipeline

def check(y, mu, s):
    weights = np.broadcast_to(np.linalg.inv(shape), (subjects, 12, 12))
    mean = np.einsum("nij,rnj->r", weights, y) / weights.sum()
    r = y - mean[:, None, None]
    np.testing.assert_allclose(mu, mean, atol=1e-7)
    np.testing.assert_allclose(s, np.einsum("rni,nij,rnj->r", r, weights, r) / r[0].size, 1e-7)

pipeline.may_interpret = lambda *_: False  # only XLA can hang
model = jl.Model(
    loglik,
    {"mu": jl.Real(0.0), "s": jl.Positive(1.5)},
    simulate=lambda key, p, y: y + 0.1 * jax.random.normal(key, y.shape),
)
count = 6 if stack else 300
scenario = jl.Scenario(draw, {"mu": 0.0, "s": 1.0}, block=count)
y = scenario.draw(count, seed=1)
fit = jl.fit(model, y[0])
check(y[:1], fit.estimate["mu"], fit.estimate["s"])
fits = jl.fit_many(model, y)
check(y, fits.estimate["mu"], fits.estimate["s"])
assert jl.bootstrap(fit, replicates=count, seed=1).fits.usable.all()
rows = jl.study(scenario, {"m": model}, replicates=count, seed=1).to_frame()
check(y, *(rows.query("parameter == @name")["estimate"] for name in ("mu", "s")))
print("finished")
"""
QUICK = [("cholesky", "one"), ("solve", "stack")]


@pytest.mark.parametrize(
    ("routine", "matrices"),
    [
        pytest.param(*case, marks=[] if case in QUICK else pytest.mark.slow)
        for routine in ("cholesky", "solve", "eigh", "expm")
        for case in ((routine, "one"), (routine, "stack"))
    ],
)
@pytest.mark.thorough
def test_no_way_of_fitting_hangs(routine, matrices):
    result = python(CHILD, routine, matrices)
    assert result.stdout.strip() == "finished", result.stderr


def looped(a):
    return jax.lax.scan(lambda total, x: (total + jnp.linalg.inv(x * a), x), a, np.ones(2))[0]


@pytest.mark.parametrize(
    "function",
    [
        jnp.linalg.cholesky,
        jnp.linalg.inv,
        jnp.linalg.det,
        jnp.linalg.eigvalsh,
        jnp.linalg.pinv,
        jnp.linalg.svdvals,
        jax.checkpoint(lambda a: jnp.linalg.qr(a)[1]),
        lambda a: jax.lax.cond(a.sum() > 0, jnp.linalg.inv, jnp.negative, a),
        looped,
    ],
)
def test_every_routine_gets_one_matrix_at_any_depth_and_gives_the_same_slope(function):
    root = np.random.default_rng(0).normal(size=(3, 5, 9))
    slope, stack = jax.grad(lambda a: jnp.sum(function(a) ** 2)), root @ root.mT
    stage = kernels.staged(pipeline.kernel((), slope, ""), (stack,), "cpu")
    assert set(lapack.stack_sizes(stage.traced.jaxpr)) == {1}
    calls = re.findall(r"custom_call @lapack.*", stage.traced.lower().as_text())
    assert calls and not any("3x5x5" in call for call in calls)
    close(
        stage.function(stack)[0],
        jax.jit(jax.vmap(slope))(stack[:, None])[:, 0],
        atol=1e-12,
        rtol=1e-9,
    )
