"""Whole studies of usual size, each in a new process on one core with no cache, beside R."""

import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from experiments.benchmarks.timing import child, on_cores
from experiments.tables import show

SCRIPTS, MODULE = Path(__file__).parent / "whole", "experiments.benchmarks.studies"
PACKAGES = {"survival": "survival", "separation": "brglm2", "power": "lme4", "sizes": "MASS"}
SIZES = {"logistic-200x5": (50, 80, 120, 200, 300, 400), "nested_wedge": (6, 8, 10, 12, 16, 20)}


def _timed(run):
    """Its seconds, and the numbers that it prints."""
    began = time.perf_counter()
    numbers = np.array(run().split(), float)
    return time.perf_counter() - began, numbers


def _in_r(name):
    loading = ["Rscript", "-e", f"library({PACKAGES[name]})"]
    if not shutil.which("Rscript") or subprocess.run(loading, capture_output=True).returncode:
        print(f"Skipped R for {name}: install r-cran-{PACKAGES[name].lower()}")
        return np.nan, np.nan
    command = [*on_cores(1), "Rscript", SCRIPTS / f"{name}.R"]
    return _timed(lambda: subprocess.check_output(command, text=True))


def _ours(name):
    return _timed(lambda: child(SCRIPTS / f"{name}.py", cores=1))


def beside_r(_):
    """R runs once, among our three runs. It draws its own data, so the results differ by chance."""
    rows = []
    for name in PACKAGES:
        first, (in_r, theirs), *later = _ours(name), _in_r(name), _ours(name), _ours(name)
        seconds, gap = np.median([x[0] for x in (first, *later)]), np.abs(first[1] - theirs).max()
        rows.append((name, seconds, in_r, in_r / seconds, gap))
    show("Whole studies from a new process", rows, ["study", "s", "R s", "as fast", "largest gap"])


def preparing(name, count):
    """The seconds that first batches of so many sizes take beyond second ones."""
    import jaxlik as jl
    from experiments.benchmarks.regressions import logistic
    from experiments.gallery.designs import nested_wedge

    rng, batches = np.random.default_rng(1), []
    for size in SIZES[name][: int(count)]:
        if name == "nested_wedge":
            design = nested_wedge(rng, 16, size)
            batches.append((design.model(), design.batch))
        else:
            batches.append(logistic(rng, 16, size, 5, 0.3))
    marks = [time.perf_counter()]
    for _ in range(2):
        for batch in batches:
            jl.fit_many(*batch)
        marks.append(time.perf_counter())
    return 2 * marks[1] - marks[0] - marks[2]


def six_sizes(_):
    rows = []
    for name in SIZES:
        one, six = (json.loads(child("-m", MODULE, name, count, cores=1)) for count in (1, 6))
        rows.append((name, one, six, six / one))
    show("Tracing and compiling", rows, ["model", "one size s", "six sizes s", "ratio"])


if __name__ == "__main__":
    print(json.dumps(preparing(*sys.argv[1:])))
