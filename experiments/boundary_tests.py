"""The size of the likelihood-ratio test at a bound, by each reference distribution."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import stats

import jaxlik as jl
from experiments.gallery import designs, mixed
from experiments.tables import show

ALPHA, REPLICATES, BOOTSTRAPPED, SAMPLES = 0.05, 4000, 400, 39
BOOTSTRAPS = ("12 clusters", "10 studies")


def with_simulate(design):
    """For the model of two factors."""

    def simulate(key, p, d):
        first, second, counts = jax.random.split(key, 3)
        u, v = (jax.random.normal(k, p[name].shape) for k, name in ((first, "u"), (second, "v")))
        logit = d["x"] @ p["beta"] + p["sd_group"] * u[d["group"]] + p["sd_other"] * v[d["other"]]
        return {**d, "y": jax.random.binomial(counts, d["size"], jax.nn.sigmoid(logit))}

    return dataclasses.replace(design.model(), simulate=simulate)


def wedge(clusters, **null):
    design = designs.nested_wedge(np.random.default_rng(1), groups=clusters)
    model = with_simulate(design)
    scenario = jl.Scenario.from_model(model, design.truth | null, design.one())
    return model, scenario.draw(REPLICATES, seed=1), null


def slope():
    rng = np.random.default_rng(1)
    design = designs.sleep_study(rng)
    d, effects = design.shared, rng.normal(0, 24, (REPLICATES, 18))
    y = rng.normal(d["x"] @ design.truth["beta"] + effects[:, d["group"]], 25.6)
    model = dataclasses.replace(mixed.normal_slopes(design.one()), start=lambda _: design.truth)
    return model, design._replace(responses=y).batch, {"cov[1,1]": 0}


def heterogeneity(studies):
    """Estimates with known SEs, and no latent variables."""
    se = np.linspace(0.1, 0.5, studies)
    model = jl.Model(
        lambda p, y: norm.logpdf(y, p["mean"], jnp.sqrt(se**2 + p["tau2"])),
        {"mean": jl.Real(0.0), "tau2": jl.Real(0.05, lower=0)},
        simulate=lambda key, p, y: (
            p["mean"] + jnp.sqrt(se**2 + p["tau2"]) * jax.random.normal(key, se.shape)
        ),
    )
    return model, np.random.default_rng(1).normal(0, se, (REPLICATES, studies)), {"tau2": 0}


def sizes(name, model, datasets, null):
    fits = jl.fit_many(model, datasets)
    test = jl.lr_test(fits, null)
    found = {"chi-squared": stats.chi2.sf(test.statistic, test.df)}
    if np.any(test.reference == "chi-bar-squared"):
        found["chi-bar-squared"] = test.p
    if name.endswith(BOOTSTRAPS):
        tests = (jl.lr_test(fits[i], null, replicates=SAMPLES, seed=i) for i in range(BOOTSTRAPPED))
        found["bootstrap"] = np.array([x.p for x in tests])
    for reference, p in found.items():
        size = np.mean(p <= ALPHA)
        yield (
            name,
            reference,
            len(p),
            int(np.isnan(p).sum()),
            size,
            np.sqrt(size * (1 - size) / len(p)),
        )


def main():
    cases = {
        "cluster-period SD, 12 clusters": wedge(12, sd_other=0.0),
        "cluster-period SD, 96 clusters": wedge(96, sd_other=0.0),
        "both SDs, 12 clusters": wedge(12, sd_group=0.0, sd_other=0.0),
        "random slope, 18 subjects": slope(),
        "heterogeneity, 10 studies": heterogeneity(10),
        "heterogeneity, 1,000 studies": heterogeneity(1000),
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The null value", jl.FitWarning)
        rows = [row for name, case in cases.items() for row in sizes(name, *case)]
    show(
        f"Rejection of a true null at {ALPHA}",
        rows,
        ["null", "reference", "tests", "failed", "size", "mcse"],
    )


if __name__ == "__main__":
    main()
