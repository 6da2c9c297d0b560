"""Each way of fitting a workload. One runs per process, so that its memory is its own.

A runner returns (fits per second, seconds compiling, estimates, standard errors). The process
then gives the rate of one more run for each line that it reads.
"""

import ctypes
import functools
import shutil
import subprocess
import sys
import time
import warnings
from pathlib import Path
from unittest import mock

from experiments.benchmarks import workloads  # isort: skip (first, so that JAX starts in float64)
import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special

import jaxlik as jl
from experiments.benchmarks.timing import best_time, peak_megabytes
from jaxlik._engine.compiler.cache import kernels

HERE = Path(__file__).parent
_LONGEST_IN_R = 180  # seconds, several times what any run needs
# The workloads in the order of their `kind` in likelihoods.cpp, by how their names begin.
TMB_KINDS = (
    "failure-ratio moments-3 shared-logistic logistic negative-bin weibull mixture beta gamma"
)


class Absent(Exception):
    """A peer that is not installed."""


LATEST = []  # the function that was last measured


def measured(fit_all, count, warm_up=None):
    LATEST[:] = [fit_all]
    began = time.perf_counter()
    (warm_up or fit_all)()
    first = time.perf_counter() - began
    seconds, result = best_time(fit_all, repeats=3, budget=2.0)
    return count / seconds, max(first - (0 if warm_up else seconds), 0), *result


def outside_compiled_code(function):
    """Its seconds there, and in all. They mean that only on one core."""
    inside, flat = [], kernels.Executable.flat

    def waited_for(code, leaves):
        seconds, found = best_time(lambda: jax.block_until_ready(flat(code, leaves)), 1)
        inside.append(seconds)
        return found

    with mock.patch.object(kernels.Executable, "flat", waited_for):
        seconds = best_time(function, 1)[0]
    return seconds - sum(inside), seconds


def jaxlik(load, folder):
    count, start = len(load.rows), None
    data = load.data(count)
    if load.give_starts:
        start = dict(zip(load.model.params, load.starts.T, strict=True))
        start["p"] = special.expit(start["p"])

    def fit_all():
        fits = jl.fit_many(load.model, data, start=start)
        return fits.estimate[load.target], np.where(fits.status == 0, fits.se[load.target], np.nan)

    return measured(fit_all, count)


def vmapped(minimise, load, folder):
    """In whichever size of chunk is fastest."""

    @jax.jit
    @jax.vmap
    def fit(start, row):
        x = minimise(load.objective, start, row)
        return x[0], jnp.sqrt(jnp.linalg.inv(jax.hessian(load.objective)(x, row))[0, 0])

    def fit_all(size):
        def chunk(i):
            return np.array(fit(load.starts[i : i + size], load.rows[i : i + size]))

        return np.hstack(list(map(chunk, range(0, len(load.rows), size))))

    count = len(load.rows)
    sizes = [count // 128, count // 16] if jax.default_backend() == "cpu" else [count]
    return max(
        (measured(functools.partial(fit_all, size), count) for size in sizes), key=lambda r: r[0]
    )


def with_jaxopt(objective, start, row):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        import jaxopt
    # The loosest tolerance at which the estimates still agree.
    solver = jaxopt.BFGS(objective, tol=1e-3, maxiter=100, implicit_diff=False, unroll=False)
    return solver.run(start, row).params


def with_optimistix(objective, start, row):
    try:
        import optimistix
    except ImportError:
        raise Absent("install the bench extra") from None
    solver = optimistix.BFGS(rtol=1e-6, atol=1e-6)
    return optimistix.minimise(objective, solver, start, row, max_steps=200, throw=False).value


def looped(fit_one, load):
    def fit_all(count=None):
        with np.errstate(all="ignore"):
            return np.array(
                [
                    fit_one(*pair)
                    for pair in zip(load.starts[:count], load.rows[:count], strict=True)
                ]
            ).T

    return measured(fit_all, len(load.rows), lambda: fit_all(1))


def compiled(load):
    """The objective with its exact gradient, and the SE from its exact Hessian."""
    both = jax.jit(lambda x, row: jnp.append(*jax.value_and_grad(load.objective)(x, row)))
    hessian = jax.jit(jax.hessian(load.objective))

    def value_and_gradient(x, row):
        found = np.asarray(both(x, row))
        return (found[0], found[1:]) if np.isfinite(found[0]) else (1e10, np.zeros(len(x)))

    return value_and_gradient, lambda x, row: np.sqrt(
        np.linalg.pinv(np.nan_to_num(hessian(x, row)))[0, 0]
    )


def scipy_loop(load, folder):
    function, error = compiled(load)
    options = {"method": "BFGS", "tol": 1e-3}
    if load.lower is not None:
        options = {"method": "L-BFGS-B", "bounds": optimize.Bounds(load.lower), "tol": 1e-12}

    def fit_one(start, row):
        x = optimize.minimize(function, start, (row,), jac=True, **options).x
        return x[0], error(x, row)

    return looped(fit_one, load)


def iminuit_loop(load, folder):
    try:
        from iminuit import Minuit
    except ImportError:
        raise Absent("install the bench extra") from None
    function, error = compiled(load)

    def fit_one(start, row):
        minuit = Minuit(lambda x: function(x, row)[0], start, grad=lambda x: function(x, row)[1])
        minuit.errordef, minuit.strategy, minuit.tol = Minuit.LIKELIHOOD, 0, 1e-5
        if load.lower is not None:
            minuit.limits = [(low, None) for low in load.lower]
        x = np.array(minuit.migrad().values)
        return x[0], error(x, row)

    return looped(fit_one, load)


def slsqp_loop(load, folder):
    """It gives no standard error, and is not charged for one."""
    function, _ = compiled(load)
    constraints = {
        "type": "eq",
        "fun": jax.jit(load.constraints),
        "jac": jax.jit(jax.jacfwd(load.constraints)),
    }

    def fit_one(start, row):
        found = optimize.minimize(
            function, start, (row,), "SLSQP", True, constraints=constraints, tol=1e-10
        )
        return found.x[0], np.nan

    return looped(fit_one, load)


def in_c(name, folder, *options):
    """Its function `fit`, and the seconds that compiling took."""
    if not shutil.which("cc"):
        raise Absent("no C compiler")
    began, library, source = time.perf_counter(), folder / f"{name}.so", HERE / f"{name}.c"
    flags = ["-O3", "-march=native", "-fPIC", "-fno-plt", *options]
    subprocess.run(["cc", *flags, "-c", source, "-o", folder / "code.o"], check=True)
    subprocess.run(["cc", "-shared", folder / "code.o", "-o", library, "-lm"], check=True)
    return ctypes.CDLL(str(library)).fit, time.perf_counter() - began


def c_newton(load, folder):
    count, array = len(load.rows), np.ctypeslib.ndpointer(float, flags="C")
    if load.columns:
        # With this option the compiler vectorises exp and log, and the code runs 3 times as fast.
        fit, compiling = in_c("logistic", folder, "-ffast-math")
        fit.argtypes = [ctypes.c_long, ctypes.c_int, ctypes.c_int, array, array]
        given = (load.rows.shape[1] // (load.columns + 1), load.columns, load.rows)
    else:
        fit, compiling = in_c("newton", folder)
        fit.argtypes, given = [ctypes.c_long, *[array] * 3], (load.rows, load.starts)

    def fit_all():
        results = np.empty((count, 2))
        fit(count, *given, results)
        return results.T

    rate, _, *results = measured(fit_all, count)
    return rate, compiling, *results


def in_r(package, script, load, folder, kind=None):
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", f"library({package})"], capture_output=True).returncode
    ):
        raise Absent(f"install R with {package} (Debian: r-cran-{package.lower()})")
    for name in ("rows", "starts", "design"):
        values = getattr(load, name)
        np.savetxt(folder / f"{name}.txt", np.zeros((1, 1)) if values is None else values)
    for name in ("likelihoods.cpp", "common.R"):
        shutil.copy2(HERE / name, folder)
    kind = kind or [load.name.startswith(name) for name in TMB_KINDS.split()].index(True)
    command = ["Rscript", HERE / script, str(kind), str(load.columns)]
    subprocess.run(command, cwd=folder, check=True, capture_output=True, timeout=_LONGEST_IN_R)
    (seconds, compiling), *results = np.loadtxt(folder / "results.txt")
    return len(load.rows) / seconds, compiling, *np.array(results).T


RUNNERS = {
    "jaxlik": jaxlik,
    "jaxopt BFGS": functools.partial(vmapped, with_jaxopt),
    "optimistix BFGS": functools.partial(vmapped, with_optimistix),
    "scipy": scipy_loop,
    "iminuit": iminuit_loop,
    "SLSQP": slsqp_loop,
    "C Newton": c_newton,
    "TMB": functools.partial(in_r, "TMB", "tmb.R"),
    "glmer": functools.partial(in_r, "lme4", "lme4.R", kind="glmer"),
    **{
        name: functools.partial(in_r, package, "regressions.R", kind=name)
        for name, package in (
            ("glm.fit", "stats"),
            ("glm.nb", "MASS"),
            ("survreg", "survival"),
            ("coxph.fit", "survival"),
        )
    },
}


def main(workload, runner, count, folder):
    try:
        rate, compiling, estimate, se = RUNNERS[runner](
            workloads.load(workload, int(count)), Path(folder)
        )
    except Absent as reason:
        np.savez(Path(folder) / "result.npz", absent=str(reason))
        return
    is_r = getattr(RUNNERS[runner], "func", None) is in_r
    memory = np.loadtxt(Path(folder) / "memory.txt") if is_r else peak_megabytes()
    np.savez(
        Path(folder) / "result.npz",
        rate=rate,
        compiling=compiling,
        estimate=estimate,
        se=se,
        memory=memory,
        outside=np.divide(*outside_compiled_code(*LATEST)) if runner == "jaxlik" else np.nan,
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
    print("ready", flush=True)
    for _ in sys.stdin:
        print(int(sys.argv[3]) / best_time(*LATEST, repeats=1)[0], flush=True)
