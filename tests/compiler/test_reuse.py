"""What is traced and compiled, and what is not."""

import io
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.stats import norm

import jaxlik as jl
from jaxlik._engine.compiler.cache import kernels, notice
from jaxlik._engine.kinds.solving import prepare
from jaxlik._engine.running import batch
from jaxlik.models import fecundability
from tests.support import close, compilations, logistic, python, quiet

SAMPLES = np.random.default_rng(1).normal(2, 3, (5000, 13))
Y = SAMPLES[0]


@pytest.fixture(autouse=True)
def nothing_compiled_yet(monkeypatch):
    monkeypatch.setenv("JAXLIK_CACHE_DIR", "")
    monkeypatch.setattr(kernels, "recent", type(kernels.recent)())


def normal(offset=0.0, start=0.0, calls=None):
    def loglik(p, y):
        if calls is not None:
            calls.append(1)
        return norm.logpdf(y, p["mu"] + offset, p["sd"])

    return jl.Model(loglik, {"mu": jl.Real(start), "sd": jl.Positive(1.0)})


def test_each_call_traces_once_and_later_inference_never():
    calls = []
    fit = jl.fit(normal(calls=calls), Y, covariance="sandwich")
    jl.confint(fit, "sd")
    jl.bootstrap(fit, replicates=10, seed=1)
    assert len(calls) == 1
    jl.fit_many(fit.model, SAMPLES)
    assert len(calls) == 2


@pytest.mark.way("derivatives")
def test_one_kernel_and_its_check_serve_a_fit_and_all_its_inference():
    with compilations() as compiled:
        fit = jl.fit(normal(), Y)
        jl.confint(fit, "sd")
        jl.profile(fit, "mu")
        jl.fit(normal(), Y, covariance="sandwich")
        jl.lr_test(fit, jl.fit(normal(), Y, fixed={"mu": 1.0}))
        assert np.isfinite([fit.bic, *fit.covariance.flat]).all()
    assert len(compiled) == 2


@pytest.mark.way("derivatives")
def test_a_diverging_fit_needs_no_more_code():
    x = np.c_[np.ones(8), np.arange(8.0)]
    with compilations() as compiled:
        assert quiet(jl.fit, logistic(2), {"x": x, "y": x[:, 1] > 3}).status == jl.Status.DIVERGED
    assert len(compiled) == 2


def test_a_model_built_again_a_new_value_and_a_new_batch_size_compile_nothing():
    jl.fit(normal(), Y)
    jl.fit_many(normal(), SAMPLES[:10])
    with compilations() as compiled:
        close(jl.fit(normal(1.5, start=2.0), Y).estimate["mu"], Y.mean() - 1.5, rtol=1e-10)
        for size in (1, 63, 65, 5000):
            fits = jl.fit_many(normal(0.5, start=1.0), SAMPLES[:size])
            close(fits.estimate["mu"], SAMPLES[:size].mean(1) - 0.5, atol=1e-10)
    assert not compiled


@pytest.mark.thorough
def test_one_fit_agrees_with_the_same_fit_in_a_batch_whatever_its_verdict():
    trials = fecundability.Trial(per_sequence=6).draw(60, seed=1)
    model = fecundability.beta_geometric()
    fits = jl.fit_many(model, trials)
    assert len(set(fits.status)) >= 3
    for i in range(60):
        one = jl.fit_many(model, trials[i : i + 1])
        assert one.status[0] == fits.status[i]
        close(one.loglik[0], fits.loglik[i], atol=1e-7)
        np.testing.assert_allclose(one.se["log_theta"][0], fits.se["log_theta"][i], rtol=1e-5)


DRAWS = np.linspace(-3, 3, 1000)


def heavy(p, y):
    return jax.nn.logsumexp(y[:, None] * (p["mu"] + DRAWS), axis=1)


def looped(p, y):
    return lax.while_loop(lambda s: s[0] < 1, lambda s: (s[0] + 1, heavy(p, y)), (0, 0 * y))[1]


@pytest.mark.parametrize(
    "loglik",
    [
        heavy,
        jax.jit(heavy),
        jax.checkpoint(heavy),
        looped,
        lambda p, y: lax.cond(y[0] > 0, heavy, lambda p, y: y, p, y),
        lambda p, y: lax.map(lambda one: heavy(p, one[None]), y),
        lambda p, y: lax.map(lambda row: jax.checkpoint(heavy)(p, row), y.reshape(5, 100)),
    ],
)
def test_memory_is_estimated_through_nested_code(loglik):
    problem, _ = prepare(jl.Model(loglik, {"mu": jl.Real(0.0)}), np.ones((99, 500)), many=True)
    assert problem.footprint >= 8 * 500 * 1000
    assert batch.block_size(problem, "cpu", 99) == 1
    assert batch.block_size(problem, "gpu", 10**6) <= 64


def test_many_shapes_hold_a_bounded_number_of_kernels(monkeypatch):
    monkeypatch.setattr(kernels, "MOST_KERNELS", 4)
    model = jl.Model(lambda p, y: -((y - p["mu"]) ** 2), {"mu": jl.Real(0.0)})
    first = jl.fit(model, np.arange(2.0))
    for size in range(3, 10):
        jl.fit(model, np.arange(size, dtype=float))
    assert len(kernels.recent.kept) == 4
    close(np.mean(jl.confint(first, "mu")), 0.5, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_many_shapes_survive_with_few_memory_mappings_left():
    code = """
import mmap, pathlib, numpy as np, jaxlik as jl
model = jl.Model(lambda p, y: jl.logprob.poisson(y, p["mu"]), {"mu": jl.Positive(1.0)})
jl.fit(model, np.arange(2.0))
most = int(pathlib.Path("/proc/sys/vm/max_map_count").read_text())
used = pathlib.Path("/proc/self/maps").read_text().count("\\n")
held = [mmap.mmap(-1, 4096) for _ in range(min(most - used - 4500, 2**20))]
print(all(jl.fit_many(model, np.ones((2, n))).usable.all() for n in range(3, 45)))
"""
    result = python(code, JAXLIK_CACHE_DIR="")
    assert result.stdout.strip() == "True", result.stderr


def test_float64_for_one_thread_reaches_the_workers():
    code = """
import numpy as np, jax, jaxlik as jl
y = np.random.default_rng(0).normal(1000.0, 1, (1000, 10))
with jax.enable_x64(True):
    fits = jl.fit_many(jl.Model(lambda p, y: -(y - p["mu"]) ** 2, {"mu": jl.Real(0.0)}), y)
print(np.abs(fits.estimate["mu"] - y.mean(1)).max())
"""
    result = python(code, JAX_ENABLE_X64="0")
    assert float(result.stdout) < 1e-10, result.stderr


@pytest.mark.way("derivatives")
@pytest.mark.parametrize("terminal", [True, False])
def test_a_long_wait_is_explained_on_a_terminal_only(terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(notice, "PATIENCE", 0.0)
    staged = kernels.staged
    monkeypatch.setattr(kernels, "staged", lambda *args: time.sleep(0.3) or staged(*args))
    jl.fit(jl.Model(lambda p, y: -jnp.square(y - p["mu"]), {"mu": jl.Real(0.0)}), Y)
    notices = [f"Compiling the {x} for the model of mu ..." for x in ("derivatives", "check")]
    assert stream.getvalue().splitlines() == notices * terminal
