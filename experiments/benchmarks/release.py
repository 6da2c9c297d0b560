"""This tree beside the last release: the time to a first answer."""

import compileall
import io
import json
import os
import resource
import shutil
import statistics
import subprocess
import tarfile
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.benchmarks.timing import child
from experiments.tables import show

RELEASE = "9a2319e"
ROOT = Path(__file__).resolve().parents[2]
ROUNDS = 3  # the trees take turns, and each figure is a median
COMMANDS = {
    "the README's study": "study fecundability --replicates 100000 --per-sequence 1000 --seed 1",
    "fecundability": "fecundability insemination --control fresh",
    "meta": "meta crt_devices --control CRT",
    "marginal": "marginal dysmenorrhoea --responses y1,y2,y3 --sequence sequence "
    "--logits treatment+period --association 0 --higher 0",
    "interim": "interim stroke --control placebo --test score --scale log-odds "
    "--design triangular --rates 0.30 0.41 --overrun stroke_overrun",
    "causal": "causal ../cohort.csv --treatment treated --outcome gain --propensity age "
    "--bootstrap 200",
    "stepped-wedge": "stepped-wedge --clusters 12 --periods 7 --per-period 10 --baseline 0.2 "
    "--effect 0.05 --icc 0.01",
}


def trees(folder):
    """The release and the working tree, each byte-compiled as an installation would be."""
    then, now = folder / "release", folder / "now"
    if not then.exists():
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", RELEASE, "jaxlik"])
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(then, filter="data")
        shutil.copytree(ROOT / "jaxlik", now / "jaxlik")
        compileall.compile_dir(folder, quiet=1)
    return then, now


def within(tree):
    """Options for a child that is to find jaxlik in this tree."""
    return {"folder": tree, "PYTHONPATH": os.pathsep.join([str(tree), str(ROOT)])}


def run(tree, *arguments, cache=""):
    """What a child prints, its seconds and its CPU seconds."""

    def clocks():
        used = resource.getrusage(resource.RUSAGE_CHILDREN)
        return np.array([time.perf_counter(), used.ru_utime + used.ru_stime])

    began = clocks()
    text = child("-m", *arguments, **within(tree), JAXLIK_CACHE_DIR=str(cache))
    return text, *(clocks() - began)


def in_turns(folder, measure):
    """`measure(tree)` for the release and for this tree."""
    return np.median([[measure(tree) for tree in trees(folder)] for _ in range(ROUNDS)], axis=0)


def commands(folder):
    rng = np.random.default_rng(1)
    age = rng.normal(size=1000)
    treated = rng.random(1000) < 1 / (1 + np.exp(-age / 2))
    cohort = {"age": age, "treated": treated, "gain": treated + age + rng.normal(size=1000)}
    pd.DataFrame(cohort).to_csv(folder / "cohort.csv", index=False)
    rows = []
    for name, line in COMMANDS.items():

        def twice(tree, line=line):
            cache = tempfile.mkdtemp(dir=folder)
            return [run(tree, "jaxlik", *line.split(), cache=cache)[1:] for _ in range(2)]

        for which, then, now in zip(("first", "second"), *in_turns(folder, twice), strict=True):
            rows.append((name, which, *np.stack([then, now, then / now], 1).flat))
    columns = ["release s", "now s", "as fast", "release CPU s", "now CPU s", "as fast in CPU"]
    show("Commands, with an empty cache and again", rows, ["command", "run", *columns])


def first_fit(folder):
    def figures(tree, *arguments):
        return json.loads(run(tree, "experiments.benchmarks.first_fit", *arguments)[0])

    rows, now = [], trees(folder)[1]
    for model in ("weibull", "diverged", "boundary"):
        jit = statistics.median(figures(now, "jit", model)[0] for _ in range(ROUNDS))
        found = in_turns(folder, lambda tree, model=model: figures(tree, "fit", model))
        for tree, (first, *later) in zip(("release", "now"), found, strict=True):
            rows.append((model, tree, jit, first, first / jit, *later))
    columns = ["jit s", "first fit s", "ratio", "rebuilt s", "compiled", "new value s", "compiled"]
    show("A new model, no disk cache", rows, ["model", "tree", *columns, "again s", "confint s"])
