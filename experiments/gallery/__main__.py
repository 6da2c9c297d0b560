"""Fit each model of the gallery, and compare with SciPy's maximum of its reference."""

import sys
import time
import warnings

import numpy as np

import jaxlik as jl
from experiments.gallery import EXAMPLES
from experiments.gallery.dense import Dense
from experiments.gallery.designs import DESIGNS
from experiments.gallery.oracle import Oracle
from experiments.tables import show

ROWS = 400
COLUMNS = ["model", "status", "seconds", "loglik gap", "estimate gap", "SE gap", "agrees"]


def compared(name):
    """Estimates are compared in SEs, and SEs as ratios."""
    example = EXAMPLES[name]()
    data, began = example.draw(np.random.default_rng(1), ROWS), time.perf_counter()
    with warnings.catch_warnings(action="error", category=jl.FitWarning):
        if not example.smooth:
            warnings.filterwarnings("ignore", ".*a kink in")
        fit = jl.fit(example.model, data)
    seconds, table = time.perf_counter() - began, fit.to_frame()
    loglik, estimate, se = Oracle(example, data).maximum()
    gaps = (
        abs(fit.loglik - loglik),
        np.max(np.abs(table["estimate"] - estimate) / (se if example.smooth else ROWS**-0.5)),
        np.max(np.abs(table["se"].to_numpy() / se - 1)) if example.smooth else 0.0,
    )
    return name, fit.status.name, seconds, *gaps, bool(np.all(np.less(gaps, [1e-5, 1e-3, 1e-3])))


def compared_densely(name):
    """For a model with latent variables."""
    fewer = {"groups": 40} if name in ("verbal_aggression", "toenail") else {}
    design, began = DESIGNS[name](np.random.default_rng(1), **fewer), time.perf_counter()
    fit = jl.fit(design.model(), design.one())
    seconds, gaps = time.perf_counter() - began, Dense(fit.model, design.one()).gaps(fit)
    return name, fit.status.name, seconds, *gaps, bool(np.all(np.less(gaps, [1e-8, 1e-5, 1e-5])))


def main(names=()):
    rows = [
        (compared_densely if x in DESIGNS else compared)(x) for x in names or [*EXAMPLES, *DESIGNS]
    ]
    show("The gallery against SciPy", rows, COLUMNS)
    return all(row[-1] for row in rows)


if __name__ == "__main__":
    sys.exit(not main(sys.argv[1:]))
