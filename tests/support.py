"""Helpers shared by the tests."""

import contextlib
import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxlik as jl
from jaxlik._engine.compiler import pipeline
from jaxlik._engine.compiler.cache import kernels
from jaxlik._engine.kinds import ordinary

SHARED = Path(__file__).resolve().parents[2] / "shared"


def shared_file(name):
    path = SHARED / name
    if not path.exists():
        pytest.skip(f"{name} is outside the repository and is not here")
    return path


def reference(name):
    """An outside data set and the answers that other tools gave for it."""
    folder = shared_file(f"reference/{name}")
    return pd.read_csv(folder / "data.csv"), json.loads((folder / "expected.json").read_text())


def quiet(function, *args, **options):
    """Call a function whose doubtful result the test goes on to examine."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jl.FitWarning)
        return function(*args, **options)


def close(actual, expected, atol=0.0, rtol=0.0):
    assert atol or rtol
    np.testing.assert_allclose(actual, expected, atol=atol, rtol=rtol, equal_nan=False)


def python(code, *arguments, seconds=300, **variables):
    """Run code in a process of its own, which a hang cannot outlast."""
    command = [sys.executable, "-c", code, *map(str, arguments)]
    environment = {**os.environ, **{key: str(value) for key, value in variables.items()}}
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=seconds)


@contextlib.contextmanager
def compilations():
    """A list that grows by one whenever XLA compiles, on any thread."""
    found = []
    # A process learns by one failed attempt which of our options its XLA does not know.
    kernels._optimised(jax.jit(lambda: 0).trace(), kernels.Effort.QUICK, True)

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            found.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield found
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def logistic(columns, labels=None):
    return jl.Model(
        lambda p, d: jl.logprob.binomial_logit(d["y"], 1, d["x"] @ p["beta"]),
        {"beta": jl.Real(np.zeros(columns))},
        labels=labels and {"beta": labels},
    )


def with_intercept(*columns):
    return np.column_stack([np.ones(len(columns[0])), *columns])


WAYS = ("interpreted", "derivatives", "solvers")


@contextlib.contextmanager
def way(name):
    """Fit as if the work were little, or enough to compile its derivatives, or its solvers too."""
    with pytest.MonkeyPatch.context() as patch:
        if name != "interpreted":
            patch.setattr(pipeline, "may_interpret", lambda *_: False)
        if name == "solvers":
            patch.setattr(ordinary, "has_devices", lambda: True)
        yield
