"""Run jaxlik and its peers on the same data and starts, and see how costs grow. Linux only."""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from experiments.benchmarks import mixed, release, studies
from experiments.benchmarks.timing import child, server
from experiments.tables import show

CORES = len(os.sched_getaffinity(0))
BATCHED = {
    "jaxopt BFGS": 16384,
    "jaxopt BFGS, threaded": 16384,
    "jaxopt L-BFGS": 2048,
    "optimistix BFGS": 16384,
}
LOOPS = {"scipy": 200, "iminuit": 200, "TMB": 3000}
RUNNERS = "experiments.benchmarks.runners"
IN_TURNS, TURNS = ("jaxlik", release.RELEASE, "C Newton", "SLSQP"), 5
OTHER_SE = ("SLSQP", "glm.nb")  # none at all, and one that takes the dispersion as known
# For each workload: how many replicates jaxlik fits, and how many each peer does.
PEERS = {
    "failure-ratio@1000": (400_000, {**BATCHED, **LOOPS, "C Newton": 400_000}),
    "user-written@1000": (400_000, {"jaxopt BFGS": 16384}),
    "failure-ratio@40": (400_000, {"jaxopt BFGS": 4096, "optimistix BFGS": 4096, **LOOPS}),
    "moments-3@1000": (400_000, {"jaxopt BFGS": 4096, "optimistix BFGS": 4096, **LOOPS}),
    "moments-3@40": (200_000, {"jaxopt BFGS": 4096, "optimistix BFGS": 4096, **LOOPS}),
    "logistic-200x5": (32768, {"C Newton": 32768, "glm.fit": 2000, "TMB": 500}),
    "logistic-1000x10": (4096, {"C Newton": 4096, "glm.fit": 300, "TMB": 50}),
    "binomial-logit": (32768, {"C Newton": 32768}),
    "cox": (8192, {"coxph.fit": 2000}),
    "logistic-20x3": (32768, {"glm.fit": 2000, "TMB": 2000}),
    "negative-binomial": (8192, {"glm.nb": 200, "TMB": 200}),
    "negative-binomial-by-hand": (8192, {}),
    "weibull": (8192, {"survreg": 500, "TMB": 500}),
    "mixture": (8192, {"TMB": 300}),
    "beta": (8192, {"TMB": 200}),
    "gamma": (8192, {"TMB": 500}),
    "shared-logistic": (
        8192,
        {"jaxopt BFGS": 1024, "optimistix BFGS": 1024, "scipy": 200, "iminuit": 100, "TMB": 200},
    ),
    "marginal": (8192, {"SLSQP": 50}),
    "random-intercept": (1024, {"glmer": 40}),
}


def compare(workload, folder):
    """A peer agrees on a fit if its estimate is within 0.01 SE and its SE within 1% of ours.

    The machine's speed drifts, so the closest rivals stay loaded and take turns with us.
    """
    count, peers = PEERS[workload]
    runs = [("jaxlik", count, CORES), ("jaxlik", count, 1), (release.RELEASE, count, 1)]
    runs += [(peer, size, CORES if peer in BATCHED else 1) for peer, size in peers.items()]
    results, turns = {}, {}
    with contextlib.ExitStack() as staying:
        for name, size, cores in runs:
            released = name == release.RELEASE
            where = release.within(release.trees(folder)[0]) if released else {}
            arguments = (workload, "jaxlik" if released else name, size, folder)
            with contextlib.ExitStack() as own:
                ask = own.enter_context(server("-m", RUNNERS, *arguments, cores=cores, **where))
                result = dict(np.load(folder / "result.npz"))
                if "absent" in result:
                    print(f"Skipped {name}: {result['absent']}")
                    continue
                results[name, cores] = result
                if name in IN_TURNS:
                    turns[name, cores] = ask
                    staying.push(own.pop_all())
        rates = np.median([[ask() for ask in turns.values()] for _ in range(TURNS)], axis=0)
    for key, rate in zip(turns, rates, strict=True):
        results[key]["rate"] = rate
    rows = []
    for (name, cores), result in results.items():
        size = len(result["se"])
        estimate, se = (results["jaxlik", CORES][key][:size] for key in ("estimate", "se"))
        agrees = np.abs(result["estimate"] - np.where(se > 0, estimate, np.nan)) < 0.01 * se
        agrees &= (np.abs(result["se"] / se - 1) < 0.01) | (name in OTHER_SE)
        ratio = results["jaxlik", cores]["rate"] / result["rate"]
        numbers = (result["rate"], ratio, result["compiling"], result["memory"])
        rows.append((name, cores, *map(float, numbers), agrees[se > 0].mean()))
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


def check(_):
    jobs = [("first", name) for name in ("weibull", "diverged", "boundary")]
    jobs += [("warm", x) for x in ("failure-ratio@1000", "user-written@1000", "logistic-200x5")]
    rows = []
    for job in jobs:
        runs = [json.loads(child("-m", "experiments.benchmarks.checking", *job)) for _ in range(3)]
        rows.append((*job, *np.median(runs, axis=0)))
    title = "The check, in a first fit and in a warm batch of 10,000"
    show(title, rows, ["job", "model", "seconds", "the check adds %"])


def gpu(_):
    """Without a card the plugin slows every start of JAX, so another Python may hold it."""
    python = os.environ.get("A100_PYTHON", sys.executable)
    if subprocess.run([python, "-c", "import jax_cuda12_plugin"], capture_output=True).returncode:
        print("Skipped the A100: install the plugin that experiments/benchmarks/a100.py names")
        return
    names = ("failure-ratio@1000", "logistic-200x5", "weibull", "marginal", "random-intercept")
    title = "Compiled for an A100, not run: for one turn of the solver, and kB for each replicate"
    show(
        title,
        json.loads(subprocess.check_output([python, "-m", "experiments.benchmarks.a100", *names])),
    )
    rows = json.loads(child("-m", "experiments.benchmarks.scaling", "host_share", cores=1))
    show("The host's part in a failure-ratio study", rows)


def main():
    sections = {"studies": studies.beside_r, "six-sizes": studies.six_sizes}
    sections |= {name: lambda folder, name=name: compare(name, folder) for name in PEERS}
    sections |= {
        "batch-sizes": lambda _: scaling("Batch sizes, failure-ratio model", ["batch_sizes"]),
        "study": lambda _: scaling("Eight models, 100,000 replicates", ["study_time"]),
        "grid": lambda _: scaling("100 cells of 1,000 replicates, and one of 100,000", ["grid"]),
        "storing": lambda _: scaling("A study with out=, and without", ["storing"]),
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
        "latent": mixed.compare,
        "latent-growth": mixed.growth,
        "check": check,
        "gpu": gpu,
        "first-fit": release.first_fit,
        "commands": release.commands,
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
        failed = []
        for name in chosen:
            try:
                sections[name](Path(folder))
            except subprocess.CalledProcessError:  # its cause is on stderr; the others still count
                failed.append(name)
            sys.stdout.flush()
    if failed:
        sys.exit(f"These sections failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
