"""One fit of a spatial field on a square lattice, from a new process, beside TMB."""

import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from scipy import fft, sparse

from experiments.benchmarks.timing import child, on_cores, peak_megabytes
from experiments.tables import show

SIDES = (20, 40, 70, 100, 140)


def counts(side):
    """The field's precision has the cosine transform for its eigenvectors."""
    rng, line = np.random.default_rng(1), 2 - 2 * np.cos(np.pi * np.arange(side) / side)
    field = fft.idctn(
        rng.normal(size=(side, side)) / np.sqrt(line + line[:, None] + 0.1), norm="ortho"
    )
    return rng.poisson(np.exp(1.5 + 0.7 * field.ravel()))


def fitted(side):
    import jax.numpy as jnp

    import jaxlik as jl

    def loglik(p, d):
        rows = jl.logprob.poisson(d["y"], jnp.exp(p["intercept"] + p["sd"] * p["u"]))
        return rows.sum() - p["u"] @ (d["q"] @ p["u"]) / 2

    steps = sparse.csr_array(np.diff(np.eye(side), axis=0))
    q = sparse.kronsum(steps.T @ steps, steps.T @ steps) + 0.1 * sparse.eye_array(side**2)
    params = {
        "intercept": jl.Real(0.0),
        "sd": jl.Real(1.0, lower=0),
        "u": jl.Latent(np.zeros(side**2)),
    }
    model, data, seconds = jl.Model(loglik, params), {"y": counts(side), "q": q}, []
    for _ in range(2):
        began = time.perf_counter()
        fit = jl.fit(model, data)
        seconds.append(time.perf_counter() - began)
    return *seconds, peak_megabytes(), fit.estimate["sd"], fit.se["sd"]


def compare(folder):
    rows, has_r = [], shutil.which("Rscript")
    for name in ("field.R", "field.cpp"):
        shutil.copy(Path(__file__).with_name(name), folder)
    for side in SIDES:
        *ours, sd, se = json.loads(child("-m", __name__, side, cores=1))
        np.savetxt(folder / "field.txt", counts(side))
        theirs = [np.nan] * 3
        if has_r:
            output = subprocess.check_output([*on_cores(1), "Rscript", "field.R"], cwd=folder)
            theirs = list(map(float, output.split()[-3:]))
        rows.append((side**2, *ours, theirs[0], (sd - theirs[1]) / se, se / theirs[2]))
    columns = ["variables", "first s", "again s", "peak MB", "TMB s", "gap in SEs", "ratio of SEs"]
    show("A Poisson field on a lattice", rows, columns)


if __name__ == "__main__":
    print(json.dumps(fitted(int(sys.argv[1]))))
