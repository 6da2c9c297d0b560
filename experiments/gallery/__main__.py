"""Fit each model of the gallery, and compare with SciPy's maximum of its reference."""

import sys
import time
import warnings

import numpy as np

import jaxlik as jl
from experiments.gallery import EXAMPLES
from experiments.gallery.oracle import Oracle
from experiments.tables import show

ROWS = 400
COLUMNS = ["model", "status", "seconds", "loglik gap", "estimate gap", "SE gap", "agrees"]


def compared(name):
    """Estimates are compared in SEs, and SEs as ratios."""
    example = EXAMPLES[name]()
    data, began = example.draw(np.random.default_rng(1), ROWS), time.perf_counter()
    with warnings.catch_warnings(
        action="error" if example.smooth else "ignore", category=jl.FitWarning
    ):
        fit = jl.fit(example.model, data)
    seconds, table = time.perf_counter() - began, fit.to_frame()
    loglik, estimate, se = Oracle(example, data).maximum()
    gaps = (
        abs(fit.loglik - loglik),
        np.max(np.abs(table["estimate"] - estimate) / (se if example.smooth else ROWS**-0.5)),
        np.max(np.abs(table["se"].to_numpy() / se - 1)) if example.smooth else 0.0,
    )
    return name, fit.status.name, seconds, *gaps, bool(np.all(np.less(gaps, [1e-5, 1e-3, 1e-3])))


def main(names=()):
    rows = [compared(name) for name in names or EXAMPLES]
    show("The gallery against SciPy", rows, COLUMNS)
    return all(row[-1] for row in rows)


if __name__ == "__main__":
    sys.exit(not main(sys.argv[1:]))
