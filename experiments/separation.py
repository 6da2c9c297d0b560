"""Which coefficients of small regressions are infinite: our verdicts against linear programming.

A regression's log-likelihood never falls along the directions of a cone, whose faces are given by
the rows (Albert and Anderson, 1984). A coefficient that no such direction moves is finite. One that
they all move the same way is infinite. For the rest the supremum can be approached with any value.
"""

import argparse
import collections
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxlik as jl
from experiments.tables import show

COVARIATES, CUTS = 3, 2
SIZES = (12, 30)


def covariates(rng, size):
    """Rare and common indicators, a score with ties and a measurement, in any mixture."""
    kinds = [
        lambda: rng.random(size) < 0.15,
        lambda: rng.random(size) < 0.4,
        lambda: rng.integers(-1, 3, size),
        lambda: rng.normal(size=size),
    ]
    while True:
        chosen = rng.choice(4, COVARIATES, p=[0.35, 0.35, 0.15, 0.15])
        x = np.column_stack([np.ones(size), *(kinds[k]() for k in chosen)])
        if np.linalg.matrix_rank(x) > COVARIATES:
            return x


def logistic(rng, x, predictor):
    """The outcomes, and the rows a of the cone's conditions a'd ≥ 0."""
    y = rng.logistic(predictor) > 0
    return y, np.where(y[:, None], x, -x)


def poisson(rng, x, predictor):
    y = rng.poisson(np.exp(np.minimum(predictor - 0.5, 3)))
    return y, np.vstack([-x, x[y > 0]])


def ordinal(rng, x, predictor):
    """The directions are of the cut points, and then of the slopes."""
    y = np.digitize(rng.logistic(predictor), [-0.5, 1.0])
    below = [np.r_[np.eye(CUTS)[k], -row[1:]] for k, row in zip(y, x, strict=True) if k < CUTS]
    above = [np.r_[-np.eye(CUTS)[k - 1], row[1:]] for k, row in zip(y, x, strict=True) if k > 0]
    return y, np.vstack([*below, *above, np.r_[-1, 1, np.zeros(COVARIATES)]])


def _cumulative(p, d):
    ends = jnp.concatenate([jnp.array([-jnp.inf]), p["cuts"], jnp.array([jnp.inf])])
    predictor = d["x"][:, 1:] @ p["b"]
    upper, lower = (jax.nn.sigmoid(ends[d["y"] + k] - predictor) for k in (1, 0))
    return jnp.log(upper - lower)


_B = {"b": jl.Real(np.zeros(COVARIATES + 1))}
FAMILIES = {
    logistic: jl.Model(lambda p, d: jl.logprob.binomial_logit(d["y"], 1, d["x"] @ p["b"]), _B),
    poisson: jl.Model(lambda p, d: jl.logprob.poisson(d["y"], jnp.exp(d["x"] @ p["b"])), _B),
    ordinal: jl.Model(
        _cumulative, {"cuts": jl.Ordered([-1.0, 1.0]), "b": jl.Real(np.zeros(COVARIATES))}
    ),
}


def exact(faces):
    """For each coefficient: 0 if it is finite, ±inf, or NaN if it may be anything."""
    faces, size = np.unique(faces, axis=0), faces.shape[1]

    def moves(direction):
        found = optimize.linprog(-direction, -faces, np.zeros(len(faces)), bounds=(-1, 1))
        return -found.fun > 1e-7

    if np.linalg.matrix_rank(faces) == size and not moves(faces.sum(axis=0)):
        return np.zeros(size)
    up, down = (np.array([moves(sign * axis) for axis in np.eye(size)]) for sign in (1, -1))
    return np.select([up & down, up, down], [np.nan, np.inf, -np.inf], 0.0)


def drawn(family, size, count, seed):
    """A batch of data sets, and the exact answers."""
    rng, rows = np.random.default_rng(seed), []
    for _ in range(count):
        x = covariates(rng, size)
        y, faces = family(rng, x, x @ rng.normal(0, 1.3, COVARIATES + 1))
        rows.append((x, y, exact(faces)))
    x, y, truth = map(np.array, zip(*rows, strict=True))
    return {"x": x, "y": y}, truth


def mistakes(fits, truth):
    """By kind of mistake, the replicates that have one."""
    estimate, se = (
        np.column_stack([values[label] for label in fits.labels])
        for values in (fits.estimate, fits.se)
    )
    infinite, finite = np.isinf(truth), truth == 0
    found = {
        "finite, without SE": finite & ~(np.isfinite(estimate) & (se > 0)),
        "infinite, missed": infinite & (estimate != truth),
        "not finite, with SE": ~finite & ~np.isnan(se),
        "status": np.column_stack(
            [
                infinite.any(axis=1) & (fits.status != jl.Status.DIVERGED),
                finite.all(axis=1) != fits.usable,
            ]
        ),
    }
    return {kind: np.flatnonzero(wrong.any(axis=1)) for kind, wrong in found.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=1500, help="of each family and size")
    parser.add_argument("--seed", type=int, default=1)
    options, rows = parser.parse_args(), []
    warnings.simplefilter("error", jl.FitWarning)
    for family, model in FAMILIES.items():
        counts = collections.Counter()
        for size in SIZES:
            data, truth = drawn(family, size, options.sets, options.seed)
            wrong = mistakes(jl.fit_many(model, data), truth)
            counts.update({"sets": len(truth), "separated": np.sum((truth != 0).any(axis=1))})
            counts.update({kind: len(replicates) for kind, replicates in wrong.items()})
        rows.append({"family": family.__name__, **counts})
    show("Data sets with each kind of mistake", rows)


if __name__ == "__main__":
    main()
