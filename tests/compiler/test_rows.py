"""Hessians taken as X'WX, and rows taken in parts, against JAX's own differentiation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from jax.scipy import special, stats

import jaxlik as jl
from jaxlik._engine.compiler import pipeline
from jaxlik._engine.compiler.cache import kernels
from jaxlik._engine.compiler.cache.target import Effort, Target, aiming_at
from jaxlik._engine.compiler.derivatives.calculus import Calculus
from jaxlik._engine.compiler.optimise.rows import streaming
from jaxlik._engine.compiler.optimise.rows.separating import plan_for
from jaxlik._engine.compiler.program import Program
from jaxlik._engine.compiler.program.tracing import trace
from tests.support import close, logistic

N = 203
RNG = np.random.default_rng(1)
X, WIDE, PANEL = (RNG.normal(size=shape) / 2 for shape in ((N, 3), (N, 14), (N, 2, 3)))
Y, COUNT, GROUP = RNG.normal(size=N), RNG.poisson(2, N) * 1.0, RNG.integers(0, 4, N)
Z = RNG.normal(size=15) / 3


def ordinal(z):
    below = jax.nn.sigmoid(jnp.cumsum(jnp.exp(z[3:6])) - 2 - (X @ z[:3])[:, None])
    chances = jnp.diff(jnp.concatenate([np.zeros((N, 1)), below, np.ones((N, 1))], 1))
    return jnp.sum(np.eye(4)[GROUP] * jnp.log(chances))


def mixture(z):
    parts = stats.norm.logpdf(Y[:, None], z[:2], jnp.exp(z[2:4]))
    return special.logsumexp(parts + jax.nn.log_softmax(z[4:6]), axis=1).sum()


def least_squares(z):
    residuals = Y - X @ z[:3]
    return N * jnp.log(residuals @ residuals) + z @ z


def centred(z):
    eta = jnp.exp(X @ z[:3])
    return jnp.sum((Y - eta / eta.mean()) ** 2)


SUMS_OF_ROWS = [
    ordinal,
    mixture,
    least_squares,
    centred,
    lambda z: jnp.sum(jnp.logaddexp(0, z[0] + z[1] * X[:, 0] - z[2] * z[0] * X[:, 1] / z[3])),
    lambda z: jnp.sum(COUNT * jnp.sin(WIDE @ z[:14]) * jnp.exp(z[14] * Y)),
    lambda z: stats.norm.logcdf(z[:4][GROUP] + X @ z[2:5], Y, jnp.exp(z[3:6] @ X.T)).sum(),
    lambda z: jnp.sum(jax.nn.log_softmax(X @ z[:9].reshape(3, 3)) * np.eye(3)[GROUP % 3]),
    lambda z: jnp.sum(jnp.tanh(PANEL @ z[:3]).max(1) ** 3) + Y @ (X @ z[:3]),
    lambda z: jl.logprob.negative_binomial(COUNT, jnp.exp(X @ z[:3]), jnp.exp(z[3])).sum(),
    lambda z: jnp.where(z[0] < Y, jnp.exp(X @ z[:3]) ** (2 + z[3]), jnp.abs(z[1] - Y) ** 3).sum(),
    lambda z: (
        stats.t.logpdf(Y, 4 + z[4], X @ z[:3]).sum() + special.digamma(COUNT + z[0] + 3).sum()
    ),
    lambda z: jnp.sum(special.logsumexp(WIDE[:, :7] @ z[:14].reshape(7, 2) * z[14], 1)),
    lambda z: jnp.sum(jnp.stack([X @ z[:3], Y * z[4]])[::-1].T ** 2 * X[:, :2]),
    lambda z: jnp.sum(Y * (X @ z[:3] - jnp.log(jnp.cumsum(jnp.exp(X @ z[:3]))))),
    lambda z: jnp.sum(
        jnp.sin(jax.lax.cumsum(jnp.exp(X @ z[:3] * z[3]) + z[4:8][GROUP], reverse=True) / N)
        * (X @ z[1:4])
    ),
    lambda z: jnp.sum(jnp.cumsum(jnp.tanh(jnp.cumsum(X * z[:3] ** 2, 0)) * z[3], 0).sum(1) ** 2),
]
# Most mix their rows. One is complex, and the last two have too many numbers entering each row.
LEFT_TO_JAX = [
    lambda z: jnp.sum(jnp.log(jnp.cumprod(1 + jnp.exp(X @ z[:3]) / N))),
    lambda z: jnp.sum(jnp.diff(X @ z[:3]) ** 4),
    lambda z: jnp.sum(jnp.exp(X @ z[:3])[::-1] * (X @ z[3:6])),
    lambda z: jnp.sum(jnp.exp(X @ z[:3])[GROUP] * (X @ z[3:6])),
    lambda z: jnp.sum(jnp.exp(PANEL @ z[:3]).reshape(2, N) * (X @ z[3:6])),
    lambda z: jnp.sum(jnp.exp(X @ z[:3]) * (X @ z[:3])[7]),
    lambda z: jnp.sum(jnp.abs(jnp.exp(1j * z[0]) + X @ z[:3])),
    lambda z: jnp.sum(jnp.exp(jnp.sin(z[0] * np.arange(50))[GROUP] * Y)),
    lambda z: jnp.sum(jnp.exp(np.tile(X, 20) @ jnp.sin(z[0] * np.arange(60)) / 9)),
]


def assert_exact(derivatives, function):
    expected = jax.jit(lambda z: (*jax.value_and_grad(function)(z), jax.hessian(function)(z)))(Z)
    for ours, theirs in zip(derivatives, expected, strict=True):
        close(ours, theirs, atol=1e-11 * np.abs(theirs).max())


@pytest.mark.parametrize("function", SUMS_OF_ROWS + LEFT_TO_JAX)
@pytest.mark.thorough
def test_a_sum_over_rows_is_recognised_and_every_hessian_is_exact(function):
    assert (plan_for(function, Z) is not None) == (function in SUMS_OF_ROWS)
    with aiming_at(Target("cpu", Effort.ROWS)):
        found = jax.jit(pipeline.tuned(lambda z: pipeline.hessian(Calculus(), function, z)))(Z)
    assert_exact(found, function)


@pytest.mark.parametrize("function", [centred, *SUMS_OF_ROWS[5:7], LEFT_TO_JAX[0]])
@pytest.mark.parametrize("guarded", [False, True])
@pytest.mark.thorough
def test_rows_in_overlapping_parts_give_the_same_derivatives(function, guarded, monkeypatch):
    monkeypatch.setattr(streaming, "_IN_CACHE", 16)
    program = trace(lambda z: pipeline.hessian(Calculus(guarded=guarded), function, z), Z)[0]
    parts = streaming.streamed(program, N, 1, Program.__call__)
    assert (parts is not program) == (function in SUMS_OF_ROWS)
    assert_exact(jax.jit(lambda z: parts(z))(Z), function)


def test_the_form_for_an_accelerator_is_exact_too():
    with aiming_at(Target("gpu")):
        found = jax.jit(pipeline.tuned(lambda z: pipeline.hessian(Calculus(), mixture, z)))(Z)
    assert_exact(found, mixture)


@pytest.mark.way("solvers")
@pytest.mark.parametrize(("rows", "columns"), [(61, 3), (20_011, 14)])
def test_a_batch_of_regressions_agrees_with_statsmodels(rows, columns):
    rng = np.random.default_rng(2)
    x, y = rng.normal(size=(3, rows, columns)), rng.random((3, rows)) < 0.5
    fits = jl.fit_many(logistic(columns), {"x": x, "y": y})
    assert fits._problem.unguarded().rows == rows
    theirs = sm.Logit(y[2] * 1.0, x[2]).fit(disp=0, tol=1e-12)
    close(fits.estimate["beta"][2], theirs.params, atol=1e-10)
    close(fits.se["beta"][2], theirs.bse, rtol=1e-6)
    close(fits.loglik[2], theirs.llf, rtol=1e-13)


def test_the_working_memory_of_a_search_does_not_grow_with_its_rows():
    rng = np.random.default_rng(3)
    x, y = rng.normal(size=(1_000_003, 3)), rng.random(1_000_003) < 0.5
    before = set(kernels.recent.kept)
    fit = jl.fit(logistic(3), {"x": x, "y": y})
    made = [code.compiled for key, code in kernels.recent.kept.items() if key not in before]
    *search, check = (code.memory_analysis().temp_size_in_bytes for code in made)
    assert max(search) < len(y)
    # The check runs the user's function as it is, and needs a column more than one call does.
    once = jax.jit(lambda p, d: fit.model.loglik(p, d).sum()).lower(fit.estimate, dict(fit.data))
    assert check <= once.compile().memory_analysis().temp_size_in_bytes + 9 * len(y)
    # Copying it to the device would double what the fit keeps.
    assert kernels.placed([fit.data["x"]])[0].unsafe_buffer_pointer() == fit.data["x"].ctypes.data
    residuals = y - special.expit(x @ fit.estimate["beta"])
    close(x.T @ residuals, 0, atol=1e-7)
