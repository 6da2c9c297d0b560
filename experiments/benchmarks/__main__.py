"""Run jaxlik and its peers on the same data and starts, and see how costs grow. Linux only."""

import argparse
import importlib.util
import json
import os
import tempfile
from pathlib import Path

import numpy as np

from experiments.benchmarks import release
from experiments.benchmarks.timing import child
from experiments.tables import show

CORES = len(os.sched_getaffinity(0))
BATCHED = {
    "jaxopt BFGS": 16384,
    "jaxopt BFGS, threaded": 16384,
    "jaxopt L-BFGS": 2048,
    "optimistix BFGS": 16384,
}
LOOPS = {"scipy": 200, "iminuit": 200, "TMB": 3000}
# For each workload: how many replicates jaxlik fits, and how many each peer does.
PEERS = {
    "failure-ratio@1000": (400_000, {**BATCHED, **LOOPS, "C Newton": 400_000}),
    "user-written@1000": (400_000, {"jaxopt BFGS": 16384}),
    "failure-ratio@40": (400_000, {"jaxopt BFGS": 4096, "optimistix BFGS": 4096, **LOOPS}),
    "moments-3@1000": (400_000, {"jaxopt BFGS": 4096, "optimistix BFGS": 4096, **LOOPS}),
    "moments-3@40": (200_000, {"jaxopt BFGS": 4096, "optimistix BFGS": 4096, **LOOPS}),
    "logistic-200x5": (32768, {"C Newton": 32768, "glm.fit": 2000, "TMB": 500}),
    "logistic-1000x10": (4096, {"C Newton": 4096, "glm.fit": 300, "TMB": 50}),
    "logistic-20x3": (32768, {"glm.fit": 2000, "TMB": 2000}),
    "negative-binomial": (4096, {"glm.nb": 200, "TMB": 200}),
    "negative-binomial-by-hand": (4096, {}),
    "weibull": (16384, {"survreg": 500, "TMB": 500}),
    "mixture": (16384, {"TMB": 300}),
    "beta": (4096, {"TMB": 200}),
    "gamma": (16384, {"TMB": 500}),
    "shared-logistic": (
        4096,
        {"jaxopt BFGS": 1024, "optimistix BFGS": 1024, "scipy": 200, "iminuit": 100, "TMB": 200},
    ),
    "marginal": (4096, {"SLSQP": 50}),
    "random-intercept": (2048, {"glmer": 40}),
}


def compare(workload, folder):
    """A peer agrees on a fit if its estimate is within 0.01 SE and its SE within 1% of ours."""
    count, peers = PEERS[workload]
    runs = [("jaxlik", count, CORES), ("jaxlik", count, 1)]
    runs += [(peer, size, CORES if peer in BATCHED else 1) for peer, size in peers.items()]
    rows, ours = [], {}
    for runner, size, cores in runs:
        child("-m", "experiments.benchmarks.runners", workload, runner, size, folder, cores=cores)
        result = dict(np.load(folder / "result.npz"))
        if "absent" in result:
            print(f"Skipped {runner}: {result['absent']}")
            continue
        if runner == "jaxlik":
            ours[cores] = result
        estimate, se = (ours[CORES][key][:size] for key in ("estimate", "se"))
        agrees = np.abs(result["estimate"] - estimate) < 0.01 * se
        agrees &= (np.abs(result["se"] / se - 1) < 0.01) | (runner == "SLSQP")
        numbers = (
            result["rate"],
            ours[cores]["rate"] / result["rate"],
            result["compiling"],
            result["memory"],
        )
        rows.append((runner, cores, *map(float, numbers), agrees[se > 0].mean()))
    columns = ["method", "cores", "fits/s", "jaxlik is", "compile s", "peak MB", "agreeing"]
    show(
        f"{workload}: 'jaxlik is' compares on equal cores; 'agreeing' is among interior maxima",
        rows,
        columns,
    )


def scaling(title, *runs):
    rows = [
        row
        for run in runs
        for row in json.loads(child("-m", "experiments.benchmarks.scaling", *run))
    ]
    show(title, rows)


def gpu(_):
    if not importlib.util.find_spec("jax_cuda12_plugin"):
        print("Skipped the A100: install the plugin that experiments/benchmarks/a100.py names")
        return
    names = ("failure-ratio@1000", "logistic-200x5", "weibull", "marginal", "random-intercept")
    title = "Compiled for an A100, not run: for one turn of the solver, and kB for each replicate"
    show(title, json.loads(child("-m", "experiments.benchmarks.a100", *names)))
    rows = json.loads(child("-m", "experiments.benchmarks.scaling", "host_share", cores=1))
    show("The host's part in a failure-ratio study", rows)


def main():
    sections = {name: lambda folder, name=name: compare(name, folder) for name in PEERS}
    sections |= {
        "batch-sizes": lambda _: scaling("Batch sizes, failure-ratio model", ["batch_sizes"]),
        "study": lambda _: scaling("Eight models, 100,000 replicates", ["study_time"]),
        "memory": lambda folder: scaling(
            "A stored study", *(["study_memory", n, folder / str(n)] for n in (10**6, 10**7))
        ),
        "tables": lambda _: scaling(
            "Marginal models, 4 categories",
            *(["table_size", *s] for s in ((5, 4), (5, 12), (5, 40), (6, 10))),
        ),
        "cohort": lambda _: scaling(
            "A cohort with 30 covariates", ["cohort", 40_000, 1000], ["cohort", 400_000, 50]
        ),
        "wedge": lambda _: scaling("200 per cluster-period, with period effects", ["large_wedge"]),
        "many-rows": lambda _: scaling(
            "One fit on ten million rows",
            *(["many_rows", name, 10**7] for name in ("logistic-200x5", "negative-binomial")),
        ),
        "unequal": lambda _: scaling("20,000 logistic regressions", ["unequal"]),
        "gpu": gpu,
        "first-fit": release.first_fit,
        "commands": release.commands,
        "warm": lambda folder: release.warm(folder, {k: v[0] for k, v in PEERS.items()}),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "sections", nargs="*", metavar="SECTION", help=f"any of {', '.join(sections)}; default all"
    )
    chosen = parser.parse_args().sections or list(sections)
    if unknown := set(chosen) - set(sections):
        parser.error(f"unknown sections: {', '.join(unknown)}")
    os.environ["JAXLIK_CACHE_DIR"] = ""  # or no time for compiling would be true
    with tempfile.TemporaryDirectory() as folder:
        for name in chosen:
            sections[name](Path(folder))


if __name__ == "__main__":
    main()
