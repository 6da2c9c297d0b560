"""Models with latent variables: refits beside lme4, TMB and glmm, the first fit, and growth.

Each measurement has a process of its own, on one core.
"""

import json
import shutil
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from jax.scipy.stats import norm

import jaxlik as jl
from experiments.benchmarks.timing import best_time, child, peak_megabytes
from experiments.gallery.designs import DESIGNS
from experiments.tables import show

HERE, MODULE = Path(__file__).parent, "experiments.benchmarks.mixed"
WARM = "jaxlik, from the truth"
# The `kind` in mixed.cpp, and the replicates for jaxlik, glmm and the peers in R.
WORKLOADS = {
    "sleep_study": (0, 1000, 1000, 100),
    "binary_slope": (1, 512, 128, 20),
    "uneven_slope": (1, 512, 128, 20),
    "free_slope": (1, 512, 128, 20),
    "nested_wedge": (2, 1000, 256, 40),
    "verbal_aggression": (2, 16, 16, 4),
    "discoveries": (3, 1000, 0, 200),
}
# For each pattern: a design, and its argument for a number of latent variables.
GROWTH = {
    "blocks": ("binary_slope", lambda q: {"groups": q // 2, "size": 10}),
    "nesting": ("nested_wedge", lambda q: {"groups": q // 6}),
    "chain": ("discoveries", lambda q: {"years": q}),
}


def free_slope(rng, count):
    """Binary slopes, with the Cholesky factor declared as three numbers without bounds."""

    def loglik(p, d):
        (a, b, c), (u, v) = p["root"], p["u"].T
        random = (a * u)[d["group"]] + (b * u + c * v)[d["group"]] * d["z"]
        rows = jl.logprob.binomial_logit(d["y"], 1, d["x"] @ p["beta"] + random)
        return rows.sum() + norm.logpdf(p["u"]).sum()

    params = {"beta": jl.Real(np.zeros(3)), "root": jl.Real([1.0, 0.0, 1.0])}
    model = jl.Model(loglik, params | {"u": jl.Latent(np.zeros((60, 2)))})
    return DESIGNS["binary_slope"](rng, count)._replace(build=lambda _: model)


def drawn(name, count):
    """The first `count` of the same replicates, whoever asks."""
    design = (DESIGNS | {"free_slope": free_slope})[name](
        np.random.default_rng(1), WORKLOADS[name][1]
    )
    return design._replace(responses=design.responses[:count])


def with_jaxlik(design, *starts):
    """For each start. A first call, from the last of them, does the compiling."""
    model = design.model()
    target = f"beta[{design.shared['x'].shape[1] - 1}]" if design.shared else "intercept"
    (first, _), *runs = (
        best_time(lambda start=start: jl.fit_many(model, design.batch, start=start), 1)
        for start in (starts[-1], *starts)
    )
    for seconds, fits in runs:
        se = np.where(fits.status == jl.Status.CONVERGED, fits.se[target], np.nan)
        yield seconds, max(first - runs[-1][0], 0), fits.estimate[target], se


def _theta(design):
    """The true variance parameters, as mixed.cpp has them."""
    truth = design.truth
    if "cov" in truth:
        root = np.linalg.cholesky(truth["cov"])[np.tril_indices(2)]
        return [*root, np.log(truth["sd"])] if "sd" in truth else [*root]
    if "rho" in truth:
        return [truth["sd"], np.arctanh(truth["rho"])]
    return [truth["sd_group"], truth["sd_other"]]


def with_glmm(design, kind):
    import glmm

    d, names = design.shared, [f"x{j}" for j in range(1, design.shared["x"].shape[1])]
    columns = dict(zip(names, d["x"].T[1:].copy(), strict=True))
    columns |= {key: d[key] for key in ("group", "other") if key in d}
    counts = kind == 2 and d["size"].max() > 1
    random = "(1 | group) + (1 | other)" if kind == 2 else "(1 + x1 | group)"
    formula = f"{'cbind(y, rest)' if counts else 'y'} ~ {' + '.join(names)} + {random}"
    options = {"reml": False, "satterthwaite": False} if kind == 0 else {"family": "binomial"}
    theta = np.array(_theta(design)[:3]) / design.truth.get("sd", 1.0)
    starts = {"beta": design.truth["beta"], "theta": theta}

    def fit_all():
        found = []
        for y in design.responses:
            data = {**columns, "y": y, **({"rest": d["size"] - y} if counts else {})}
            fit = glmm.fit(data, formula, warm_start=starts, **options)
            found.append((fit.beta[-1], fit.se[-1]))
        return np.transpose(found)

    with warnings.catch_warnings(action="ignore"):
        seconds, found = best_time(fit_all, 3)
    return seconds, 0.0, *found


def with_r(design, kind, method, folder):
    d, count = design.shared, design.responses.shape[1]
    group = d.get("group", np.zeros(count))
    inputs = {
        "rows": design.responses,
        "x": d.get("x", np.ones(count)),
        "z": d.get("z", d.get("size", group)),
        "group": group,
        "other": d.get("other", group),
        "beta": np.ravel(design.truth.get("beta", design.truth.get("intercept"))),
        "theta": _theta(design),
    }
    folder = Path(folder) / "mixed"
    folder.mkdir(exist_ok=True)
    for key, array in inputs.items():
        np.savetxt(folder / f"{key}.txt", array)
    for name in ("common.R", "mixed.R", "mixed.cpp"):
        shutil.copy2(HERE / name, folder)
    command = ["Rscript", "mixed.R", method, str(kind)]
    subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
    results = np.loadtxt(folder / "results.txt")
    return *results[0], *results[1:].T


def refits(name, method, folder):
    """By method: milliseconds a fit, seconds compiling, the estimates and their SEs."""
    kind, ours, rust, in_r = WORKLOADS[name]
    if method == "jaxlik":
        design = drawn(name, ours)
        truth = design.truth
        if name == "free_slope":
            truth = {"beta": truth["beta"], "root": _theta(design)}
        found = dict(zip((method, WARM), with_jaxlik(design, None, truth), strict=True))
    elif method == "glmm":
        found = {method: with_glmm(drawn(name, rust), kind)}
    else:
        found = {method: with_r(drawn(name, in_r), kind, method, folder)}
    return {
        key: [1000 * seconds / len(se), compiling, estimate.tolist(), se.tolist()]
        for key, (seconds, compiling, estimate, se) in found.items()
    }


def first_fit():
    design, began = drawn("sleep_study", 1), time.perf_counter()
    jl.fit(design.model(), design.one())
    return time.perf_counter() - began


def grown(pattern, size):
    name, sized = GROWTH[pattern]
    design, before = DESIGNS[name](np.random.default_rng(1), **sized(int(size))), peak_megabytes()
    first, second = (best_time(lambda: jl.fit(design.model(), design.one()), 1) for _ in range(2))
    fit = second[1]
    return [fit.status.name, fit.iterations, first[0], second[0], peak_megabytes() - before]


def _measured(*arguments):
    return json.loads(child("-m", MODULE, *arguments, cores=1))


def _installed(method):
    if method == "jaxlik":
        return True
    command = ["Rscript", "-e", f"library({method})"]
    command = [sys.executable, "-c", "import glmm"] if method == "glmm" else command
    found = shutil.which(command[0]) and not subprocess.run(command, capture_output=True).returncode
    if not found:
        print(f"Skipped {method}: it is not installed")
    return found


def compare(folder):
    """A peer agrees on a fit if its estimate is within 0.01 SE and its SE within 1% of ours."""
    methods, rows = list(filter(_installed, ["jaxlik", "glmm", "TMB", "lme4"])), []
    for name in WORKLOADS:
        able = [m for m in methods if WORKLOADS[name][0] != 3 or m not in ("glmm", "lme4")]
        found = {k: x for m in able for k, x in _measured("refits", name, m, folder).items()}
        for method, (cost, compiling, *theirs) in found.items():
            estimate, se = np.array(found["jaxlik"][2:])[:, : len(theirs[0])]
            agrees = (np.abs(theirs[0] - estimate) < 0.01 * se) & (
                np.abs(theirs[1] / se - 1) < 0.01
            )
            ratio = cost / found["jaxlik"][0]
            rows.append((name, method, cost, ratio, compiling, agrees[se > 0].mean()))
    columns = ["model", "method", "ms a fit", "jaxlik is", "compile s", "agreeing"]
    show("Refits with SEs on one core; 'agreeing' is among interior maxima", rows, columns)
    seconds = [(f"a first jl.fit of {next(iter(WORKLOADS))}", _measured("first_fit"))]
    seconds += [("TMB's compiling", row[4]) for row in rows if row[1] == "TMB"][:1]
    show("From a new process", seconds, ["what", "seconds"])


def growth(_):
    rows = [(x, q, *_measured("grown", x, q)) for x in GROWTH for q in (10_000, 30_000, 100_000)]
    columns = ["pattern", "variables", "status", "iterations", "first s", "again s", "added MB"]
    show("One fit, by the number of latent variables", rows, columns)


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
