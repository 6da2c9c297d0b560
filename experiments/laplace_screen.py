"""How often the screen of Laplace's approximation misses a bias, or fires for nothing.

The exact fit is by adaptive quadrature for clusters, and by a filter on a grid for a series. A fit
is biased if some estimate differs from the exact one by a quarter of its own SE.
"""

import argparse
import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import norm
from scipy import signal

import jaxlik as jl
from experiments.tables import show
from jaxlik._engine.results import laplace

GRID = np.linspace(-5, 5, 81)
OUTER = {"a": jl.Real(0.0), "b": jl.Real(0.0), "sd": jl.Real(1.0, lower=0)}
RHO = {"rho": jl.Real(0.3, lower=-0.97, upper=0.97)}
# The log density of an outcome and a draw of it, given the linear predictor; and the largest SD.
FAMILIES = {
    "binary": (
        lambda y, x: jl.logprob.binomial_logit(y, 1, x),
        lambda rng, x: rng.logistic(x) > 0,
        2.5,
    ),
    "of 5": (
        lambda y, x: jl.logprob.binomial_logit(y, 5, x),
        lambda rng, x: rng.binomial(5, 1 / (1 + np.exp(-x))),
        2.0,
    ),
    "counts": (
        lambda y, x: jl.logprob.poisson(y, jnp.exp(x)),
        lambda rng, x: rng.poisson(np.exp(x)),
        1.3,
    ),
}
CLUSTERS = [(200, 3), (40, 8), (15, 30)]
LENGTH = 150
STEPS = 30  # of an exact fit: one that is not finished by then has run far from the other


def clustered(density, shape, nodes):
    def loglik(p, d):
        rows = density(d["y"], p["a"] + p["b"] * d["x"] + p["sd"] * p["u"])
        return rows.sum() + norm.logpdf(p["u"]).sum()

    return jl.Model(loglik, {**OUTER, "u": jl.Latent(np.zeros((shape[0], 1)), nodes=nodes)})


def series(density, p, d):
    u, rho = p["u"], p["rho"]
    states = norm.logpdf(u[0]) + norm.logpdf(u[1:], rho * u[:-1], jnp.sqrt(1 - rho**2)).sum()
    return density(d["y"], p["a"] + p["b"] * d["x"] + p["sd"] * u).sum() + states


def filtered(density, p, d):
    moves = jax.nn.softmax(-((GRID - p["rho"] * GRID[:, None]) ** 2) / (2 - 2 * p["rho"] ** 2))
    chances = jnp.exp(
        density(d["y"][:, None], (p["a"] + p["b"] * d["x"])[:, None] + p["sd"] * GRID)
    )

    def step(belief, chance):
        both = belief * chance
        return both @ moves / both.sum(), jnp.log(both.sum())

    return jax.lax.scan(step, jax.nn.softmax(-(GRID**2) / 2), chances)[1]


def drawn(rng, draw, largest, shape):
    """With a new intercept, SD and correlation each time."""
    x, sd = rng.normal(size=shape), rng.uniform(0.2, largest)
    u = rng.normal(size=(shape[0], 1)[: len(shape)])
    if len(shape) == 1:
        rho = rng.uniform(0.3, 0.9)
        u = signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], u)
    return {"x": x, "y": draw(rng, rng.uniform(-1.5, 0.5) + 0.4 * x + sd * u)}


def designs(density):
    for shape in CLUSTERS:
        yield shape, clustered(density, shape, 1), clustered(density, shape, 21)
    latent = {**OUTER, **RHO, "u": jl.Latent(np.zeros(LENGTH))}
    exact = jl.Model(functools.partial(filtered, density), {**OUTER, **RHO})
    yield (LENGTH,), jl.Model(functools.partial(series, density), latent), exact


def compared(sets, seed):
    """For each fit that converged, its true bias and the screen's figure."""
    rng = np.random.default_rng(seed)
    for family, (density, draw, largest) in FAMILIES.items():
        for shape, model, better in designs(density):
            data = [drawn(rng, draw, largest, shape) for _ in range(sets)]
            data = {name: np.array([x[name] for x in data], float) for name in ("x", "y")}
            fits = jl.fit_many(model, data)
            start = {name: np.nan_to_num(np.clip(x, -5, 5)) for name, x in fits.estimate.items()}
            exact = jl.fit_many(better, data, start=start, max_iterations=STEPS)
            gaps = [(exact.estimate[x] - fits.estimate[x]) / fits.se[x] for x in fits.labels]
            for row in np.flatnonzero(fits.status == jl.Status.CONVERGED):
                screened = laplace.shifts(fits._problem, fits._case, fits._outcome, row)
                kind = "clusters" if len(shape) > 1 else "series"
                yield family, kind, np.abs(gaps)[:, row].max(), np.abs(screened).max()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=50, help="for each family and design")
    parser.add_argument("--seed", type=int, default=2)
    options = parser.parse_args()
    warnings.simplefilter("ignore", jl.FitWarning)
    table = pd.DataFrame(
        compared(options.sets, options.seed), columns=["family", "kind", "bias", "screen"]
    )
    table["bias in SEs"] = pd.cut(
        table["bias"].clip(upper=1), [0, 0.1, 0.25, 0.5, np.inf], right=False
    )
    table["fired"] = ~(table["screen"] <= laplace.SUSPECT)
    counts = table.groupby(["kind", "bias in SEs"], observed=False)["fired"].agg(["size", "sum"])
    show("Fits by their true bias", counts.set_axis(["fits", "warned"], axis=1).reset_index())


if __name__ == "__main__":
    main()
