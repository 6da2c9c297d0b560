"""How cost grows with the size of a batch, a table, a cohort and a study. Each prints JSON."""

import functools
import json
import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import jaxlik as jl  # isort: skip (first, so that JAX starts in float64)
import jax
import numpy as np
import pandas as pd
from scipy.special import expit

from experiments.benchmarks.regressions import REGRESSIONS, logistic
from experiments.benchmarks.runners import outside_compiled_code
from experiments.benchmarks.timing import best_time, peak_megabytes
from jaxlik._study.plan import Cell, Piece, Plan
from jaxlik.designs import stepped_wedge
from jaxlik.models import causal, fecundability, marginal


def timed(function):
    return best_time(function, repeats=1)


def batch_sizes():
    trial, model = fecundability.Trial(), fecundability.beta_geometric()
    jl.fit_many(model, trial.draw(200_000, seed=2))
    for count in 10 ** np.arange(7):
        drawing, data = best_time(lambda count=count: trial.draw(count, seed=1))
        first, _ = timed(lambda data=data: jl.fit_many(model, data))
        seconds, _ = best_time(lambda data=data: jl.fit_many(model, data))
        yield {
            "replicates": int(count),
            "fits/s": count / seconds,
            "first call s": first,
            "fitting s": seconds,
            "simulating s": drawing,
        }


def _in_turns(*runs):
    """The median seconds of each, once all are warm."""
    times = [[timed(run)[0] for run in runs] for _ in range(4)]
    return np.median(times[1:], axis=0).tolist()


def _studied():
    """By name: a scenario for each dropout or mean, and models."""
    logit, _ = logistic(np.random.default_rng(1), 1, rows=200, columns=5, slope=0.3)

    def trial(x):
        return fecundability.Trial(dropout=x)

    def regression(x):
        return jl.Scenario(
            lambda rng, size: logistic(rng, size, 200, 5, 0.3 + x)[1], {"beta[0]": 0.3 + x}
        )

    yield "failure ratio", trial, {"failure-ratio": fecundability.beta_geometric()}
    yield "logistic, 200 rows", regression, {"logistic": logit}


def grid():
    values = np.linspace(0, 0.02, 100)
    for name, scenario, models in _studied():
        run = functools.partial(jl.study, models=models, seed=1)
        one, cells = _in_turns(
            lambda run=run, scenario=scenario: run(scenario(0.01), replicates=100_000).summary(),
            lambda run=run, scenario=scenario: run(
                scenario, factors={"x": values}, replicates=1000
            ).summary(),
        )
        yield {"study": name, "one cell s": one, "100 cells s": cells, "ratio": cells / one}


def storing():
    for name, scenario, models in _studied():
        count = 500_000 if name == "failure ratio" else 100_000
        run = functools.partial(jl.study, scenario(0.0), models, replicates=count, seed=1)

        def stored(run=run):
            with tempfile.TemporaryDirectory() as folder:
                return run(out=folder).summary()

        def by_hand(stored=stored):
            with mock.patch.dict(sys.modules, {"pyarrow.csv": None}):
                return stored()

        plain, *kept = _in_turns(lambda run=run: run().summary(), stored, by_hand)
        ratios = {"stored over that": kept[0] / plain, "without pyarrow": kept[1] / plain}
        yield {"study": name, "replicates": count, "unstored s": plain, **ratios}


def study_memory(replicates, folder):
    models = {"failure-ratio": fecundability.beta_geometric()}
    options = {"replicates": int(replicates), "seed": 1, "out": folder}
    seconds, _ = timed(lambda: jl.study(fecundability.Trial(), models, **options).summary())
    yield {"replicates": int(replicates), "seconds": seconds}


def table_size(periods, groups):
    rng, periods, groups = np.random.default_rng(1), int(periods), int(groups)
    group = np.repeat(np.arange(groups), 500)
    latent = (
        rng.normal(size=(len(group), 1))
        + rng.normal(size=(len(group), periods))
        + group[:, None] / groups
    )
    frame = pd.DataFrame(np.digitize(latent, [-0.5, 0.5, 1.5])).rename(columns=str)
    table = marginal.read(frame.assign(g=group), responses=list(frame), by="g")
    model = marginal.model(table, logits="g + time", link="cumulative")
    first = timed(lambda: jl.fit(model, table))[0]
    seconds, fit = best_time(lambda: jl.fit(model, table))
    sizes = {"periods": periods, "groups": groups, "cells": table.counts.size}
    yield {**sizes, "status": fit.status.name, "compiling s": first - seconds, "fitting s": seconds}


def cohort(rows, replicates):
    import statsmodels.api as sm

    rng, rows, replicates = np.random.default_rng(1), int(rows), int(replicates)
    x = np.column_stack([rng.normal(size=(rows, 10)), rng.random((rows, 20)) < 0.3])
    t = rng.random(rows) < expit(-2.1 + x @ np.resize([0.25, -0.2], 30))
    y = rng.random(rows) < expit(-3.9 - 0.8 * t + x @ np.resize([0.2, 0.1, -0.3], 30))
    frame = pd.DataFrame(x).add_prefix("x")
    people = causal.read(
        frame.assign(t=t, y=y), treatment="t", outcome="y", propensity=" + ".join(frame)
    )
    design = sm.add_constant(x)
    model = jl.Model(
        lambda p, d: jl.logprob.binomial_logit(d["y"], 1, d["x"] @ p["beta"], constant=False),
        {"beta": jl.Real(np.zeros(31))},
    )
    fit = jl.fit(model, {"x": design, "y": t * 1.0})
    jl.bootstrap(fit, replicates=4, seed=1)
    ours, resampled = timed(lambda: jl.bootstrap(fit, replicates=replicates, seed=1))

    def refit(index):
        drawn = np.random.default_rng([1, index]).integers(rows, size=rows)
        found = sm.Logit(t[drawn] * 1.0, design[drawn]).fit(fit.estimate["beta"], disp=0)
        return found.params, found.bse

    looped = max(replicates // 10, 5)
    theirs, found = timed(lambda: np.array([refit(index) for index in range(looped)]))
    np.testing.assert_allclose(resampled.fits.estimate["beta"][:looped], found[:, 0], atol=1e-7)
    np.testing.assert_allclose(resampled.fits.se["beta"][:looped], found[:, 1], rtol=1e-6)
    causal.estimate(people, bootstrap=4)
    once, _ = timed(lambda: causal.estimate(people))
    caliper, _ = timed(lambda: causal.estimate(people, caliper=0.2))
    everything, _ = timed(lambda: causal.estimate(people, bootstrap=replicates))
    each = {"refit ms": 1e3 * ours / replicates, "statsmodels ms": 1e3 * theirs / looped}
    each["ratio"] = each["statsmodels ms"] / each["refit ms"]
    whole = {
        "8 estimators s": once,
        "with caliper s": caliper,
        "resample of all ms": 1e3 * (everything - once) / replicates,
    }
    yield {"rows": rows, "resamples": replicates, **each, **whole}


def many_rows(name, rows):
    """The peak is against the memory in use once the data exist and JAX has started."""
    rng = np.random.default_rng(1)
    model, small = REGRESSIONS[name](rng, 500)
    data = {k: np.resize(x, (int(rows), *x.shape[2:])) for k, x in small.items()}
    jl.fit(model, {key: x[:1000] for key, x in data.items()})
    Path("/proc/self/clear_refs").write_text("5")  # which resets the peak
    before, (seconds, fit) = peak_megabytes(), timed(lambda: jl.fit(model, data))
    size = sum(x.nbytes for x in data.values()) / 2**20
    found = {"status": fit.status.name, "seconds": seconds, "data MB": size}
    yield {"model": name, **found, "further, against data": (peak_megabytes() - before) / size}


def unequal():
    """Lengths from 100 to 300, against as many data sets of 200 rows."""
    rng, count = np.random.default_rng(1), 20_000
    model, data = logistic(rng, count, 300, 5, 0.3)
    lengths = rng.integers(100, 301, count)
    listed = [{key: x[i, :n] for key, x in data.items()} for i, n in enumerate(lengths)]
    even = {key: x[:, :200].copy() for key, x in data.items()}
    for name, datasets in (("201 lengths", listed), ("one length", even)):
        fit_all = functools.partial(jl.fit_many, model, datasets)
        yield {"data": name, "first s": timed(fit_all)[0], "warm s": best_time(fit_all)[0]}


def host_share():
    """What the host spends on a replicate outside compiled code, with a GPU's size of block."""
    jax.config.update("jax_num_cpu_devices", 2)
    trial, count = fecundability.Trial(), 1 << 18
    for name, scenario in (("NumPy", trial), ("on_device()", trial.on_device())):
        plan = Plan([Cell(scenario, {"m": fecundability.beta_geometric()})], 1, block_size=1 << 16)
        run = functools.partial(plan.run, [Piece(0, 0, count)])
        with jax.default_device(jax.devices()[1]):
            rate = count / min(outside_compiled_code(run)[0] for _ in range(3))
        yield {"scenario": name, "replicates/s that one host core serves": rate}


def large_wedge():
    design = {
        "clusters": 12,
        "periods": 7,
        "per_period": 200,
        "baseline": 0.2,
        "effect": 0.02,
        "icc": 0.01,
    }
    seconds, rows = timed(lambda: stepped_wedge.plan(**design, period_effects=True))
    yield {"seconds with compiling": seconds, **rows.loc[0, ["power", "power_mcse"]].to_dict()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", jl.FitWarning)
    found = list(globals()[sys.argv[1]](*sys.argv[2:]))
    found[-1]["peak MB"] = peak_megabytes()
    print(json.dumps(found))
