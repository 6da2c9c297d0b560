"""Hard fits across the gallery, with a sample of each verdict put to an independent optimiser.

Samples are small and starts are scattered. SciPy's L-BFGS-B then climbs the example's `reference`
from the end point and from points around it. A verdict that claims a supremum is wrong if the
climb gains more than `GAIN`. A search that gave up has missed if the climb gains nothing.
`claims` then tests the name of the verdict, and each SE.

Every replicate is also put through the engine's own check, which should raise no alarm.
"""

import argparse
import functools
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
import pandas as pd
from scipy import optimize

import jaxlik as jl
from experiments import gallery
from experiments.gallery import small_mixed
from experiments.gallery.claims import Claims
from experiments.gallery.oracle import WORST, Oracle
from experiments.tables import show
from jaxlik._engine.kinds.solving import Solution
from jaxlik._threads import cores
from jaxlik._toolkit import end_point

EXAMPLES = gallery.EXAMPLES | small_mixed.EXAMPLES
CLAIMS = ("height", "name", "SE")
GAIN = 1e-3
SCATTER = 1.5  # the SD of the starts, on the oracle's scale
TAIL = 14.0  # on a log scale: the climb begins where a runaway's slope can still be seen
# How far a climb may go. CONVERGED claims a local maximum, and another may lie beyond a valley.
REACH = {"CONVERGED": 0.1, "BOUNDARY": 0.3, "DIVERGED": 1.0, "UNIDENTIFIED": 1.0}
AROUND = 2
UNDERFLOW = 600  # no start is so poor that a product of probabilities would round to 0


def hard_start(oracle, rng):
    """Nearer and nearer to the declared start, until the log-likelihood is finite."""
    move = SCATTER * rng.normal(size=oracle.start.size)
    while True:
        x = np.clip(oracle.start + move, oracle.lower, oracle.upper)
        if oracle.objective(x) < UNDERFLOW or np.abs(move).max() < 1e-3:
            return oracle.values(x)
        move /= 2


def hard_fits(example, count, rng):
    datasets = [example.draw(rng, example.small) for _ in range(count)]
    starts = [hard_start(Oracle(example, data), rng) for data in datasets]
    batch, start = (jax.tree.map(lambda *x: np.stack(x), *trees) for trees in (datasets, starts))
    with warnings.catch_warnings(action="ignore", category=jl.FitWarning):
        warnings.filterwarnings("error", ".*(optimisations|their check|could not read)")
        return datasets, jl.fit_many(example.model, batch, start=start)


def alarms(fits):
    """The replicates that would fail the check, had the batch chosen them for it."""
    every = range(len(fits))
    return Solution(fits._problem, fits._case, fits._outcome.take(np.array(every))).refute(every)


def highest_nearby(oracle, fit, rng):
    x = oracle.vector(end_point(fit))
    x = np.where(oracle.is_log, np.clip(x, -TAIL, TAIL), x)
    size = np.where(oracle.is_log, 1.0, np.maximum(np.abs(x), 1.0))
    reach = REACH.get(fit.status.name, 1.0) * size
    box = np.maximum(x - reach, oracle.lower), np.minimum(x + reach, oracle.upper)
    lowest = WORST
    for move in [0 * x, *(reach / 10 * rng.normal(size=(AROUND, x.size)))]:
        found = optimize.minimize(
            oracle.objective,
            np.clip(x + move, *box),
            method="L-BFGS-B",
            bounds=optimize.Bounds(*box),
            options={"ftol": 1e-12, "gtol": 1e-7, "maxfun": 600},
        )
        lowest = min(lowest, oracle.objective(found.x))
    return -lowest


def mistakes(oracle, fit, rng):
    """Which of the `CLAIMS` fail."""
    if fit.status == jl.Status.NON_FINITE:
        return True, False, False  # `hard_start` has found the log-likelihood finite there
    higher = highest_nearby(oracle, fit, rng) > fit.loglik + GAIN
    if fit.status >= jl.Status.NOT_CONVERGED:
        return higher == ("a kink in" in fit.message), False, False
    claims = Claims(oracle, fit)
    return higher, *(x is not None and not x for x in (claims.name_holds(), claims.errors_hold()))


def audited(name, count, sample, seed):
    """A row for each status: its fits, its alarms, how many were tested, and which were wrong."""
    example, rng = EXAMPLES[name](), np.random.default_rng(seed)
    datasets, fits = hard_fits(example, count // (4 if name in small_mixed.EXAMPLES else 1), rng)
    found, alarmed = [], alarms(fits)
    for status in np.unique(fits.status):
        rows = np.flatnonzero(fits.status == status)
        tested = rows[:sample]  # the replicates are in random order
        each = np.array([mistakes(Oracle(example, datasets[i]), fits[i], rng) for i in tested])
        own, wrong = np.intersect1d(rows, alarmed).astype(int), tested[each.any(axis=1)]
        counts = *map(len, (rows, own, tested)), *each.sum(axis=0), len(wrong)
        found.append((name, jl.Status(status).name, *counts, np.r_[own, wrong].tolist()))
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", help="default all")
    parser.add_argument(
        "--fits", type=int, default=1600, help="for each; a quarter if it is latent"
    )
    parser.add_argument("--sample", type=int, default=40, help="of each status of each model")
    parser.add_argument("--seed", type=int, default=10)
    options, rows = parser.parse_args(), []
    columns = ["model", "status", "fits", "alarms", "tested", *CLAIMS, "wrong", "replicates"]
    audit = functools.partial(audited, count=options.fits, sample=options.sample, seed=options.seed)
    with ProcessPoolExecutor(
        mp_context=multiprocessing.get_context("spawn"), max_workers=cores()
    ) as pool:
        for own in pool.map(audit, options.models or EXAMPLES):
            rows += own
            show(own[0][0], own, columns)
    table = pd.DataFrame(rows, columns=columns).drop(columns=["model", "replicates"])
    table["estimated wrong"] = table["fits"] * table["wrong"] / table["tested"]
    totals = table.groupby("status").sum()
    totals.loc["all"] = totals.sum()
    totals["rate %"] = 100 * totals["estimated wrong"] / totals["fits"]
    show("Each model's sample is weighted by its number of fits", totals.reset_index())


if __name__ == "__main__":
    main()
