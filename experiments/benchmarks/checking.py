"""What the check adds to a fit, timed within that same fit."""

import json
import statistics
import sys
import time
import warnings

import jaxlik as jl  # isort: skip (first, so that JAX starts in float64)
import jax
import numpy as np

from experiments.benchmarks import first_fit, workloads
from jaxlik._engine.compiler.program.original import Original
from jaxlik._engine.kinds.ordinary import Solvable
from jaxlik._engine.kinds.solving import Solution

SPENT = []


def clocked(function):
    def timed(*args, **options):
        began = time.perf_counter()
        found = function(*args, **options)
        SPENT.append(time.perf_counter() - began)
        return found

    return timed


def added(job):
    """The job's seconds, and the check's as a percentage of the others."""
    SPENT.clear()
    whole = first_fit.seconds(job)
    return whole, 100 * sum(SPENT) / (whole - sum(SPENT))


def first(name):
    model, data, _ = getattr(first_fit, name)(0.25)
    jax.jit(jax.numpy.sin)(np.ones(2))  # starts JAX's compiler
    fit = jl.fit
    return added(lambda: fit(model, data))


def warm(name):
    load = workloads.load(name, 10_000)
    data = load.data(10_000)
    runs = [added(lambda: jl.fit_many(load.model, data)) for _ in range(16)][1:]
    return [statistics.median(x) for x in zip(*runs, strict=True)]


if __name__ == "__main__":
    warnings.simplefilter("ignore", jl.FitWarning)
    Original.__init__ = clocked(Original.__init__)
    Solvable.sample, Solution.refute = clocked(Solvable.sample), clocked(Solution.refute)
    print(json.dumps({"first": first, "warm": warm}[sys.argv[1]](sys.argv[2])))
