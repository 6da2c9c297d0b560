"""The coverage of 95% limits with few clusters: normal ones, and those of each remedy.

A fit without limits counts as not covering.
"""

import argparse
import dataclasses
import warnings

import numpy as np

import jaxlik as jl
from experiments.gallery import mixed
from experiments.tables import show
from jaxlik.designs import stepped_wedge
from jaxlik.models import meta

CLUSTERS = (8, 12, 20, 32)
CR2 = {"covariance": "CR2"}


def _parallel(rng, clusters, count):
    """Half of the clusters are treated, and they have 5 to 35 people."""
    group = np.repeat(np.arange(clusters), np.resize([5, 35, 25, 15], clusters))
    x = np.column_stack([np.ones(len(group)), group % 2])
    shared = {"x": jl.Shared(x), "group": jl.Shared(group)}
    return (
        {"x": x, "group": group},
        shared,
        x @ [-0.5, 0.5] + rng.normal(0, 0.5, (count, clusters))[:, group],
    )


def normal_trial(clusters, count, seed):
    one, shared, mean = _parallel(rng := np.random.default_rng(seed), clusters, count)
    model = mixed.normal_intercepts(one)
    ways = (model, {}), (dataclasses.replace(model, reml="beta"), {})
    return "REML", {**shared, "y": rng.normal(mean)}, "beta[1]", 0.5, ways


def binary_trial(clusters, count, seed):
    one, shared, mean = _parallel(rng := np.random.default_rng(seed), clusters, count)
    model, data = mixed.binary_intercepts(one), {"y": rng.logistic(mean) > 0, "size": jl.Shared(1)}
    ways = (model, {}), (dataclasses.replace(model, reml="beta"), {})
    return "REML", shared | data, "beta[1]", 0.5, ways


def binary_trial_by_sandwich(clusters, count, seed):
    """With no effect, which is then the same for a cluster and for the population."""
    one, shared, mean = _parallel(rng := np.random.default_rng(seed), clusters, count)
    model = jl.Model(
        lambda p, d: jl.logprob.binomial_logit(d["y"], 1, d["x"] @ p["beta"]),
        {"beta": jl.Real(np.zeros(2))},
    )
    data, by = (
        {"x": shared["x"], "y": rng.logistic(mean - one["x"][:, 1] / 2) > 0},
        {"clusters": one["group"]},
    )
    return "CR2", data, "beta[1]", 0.0, ((model, by), (model, by | CR2))


def _wedge(clusters, count, seed, **options):
    layout = stepped_wedge.standard_layout(clusters, 5)
    truth = {"per_period": 25, "baseline": 0.3, "effect": 0.4, "icc": 0.05, "link": "logit"}
    return stepped_wedge.Trial(layout, **truth, period_effects=True, **options).draw(
        count, seed=seed
    )


def exchangeable_wedge(clusters, count, seed):
    model = stepped_wedge.model(link="logit", period_effects=True)
    return "CR2", _wedge(clusters, count, seed), "effect", 0.4, ((model, {}), (model, CR2))


def nested_wedge(clusters, count, seed):
    options = {"link": "logit", "period_effects": True, "correlation": "nested"}
    ways = [(stepped_wedge.model(**options, reml=reml), {}) for reml in (False, True)]
    return "REML", _wedge(clusters, count, seed, correlation="nested", cac=0.5), "effect", 0.4, ways


def meta_analysis(clusters, count, seed):
    data, model = (
        meta.scenario(rate_ratio=0.7, sd=0.3, studies=clusters).draw(count, seed=seed),
        meta.poisson_gamma(),
    )
    return "CR2", data, "log_rate_ratio", np.log(0.7), ((model, {}), (model, CR2))


DESIGNS = [
    normal_trial,
    binary_trial,
    binary_trial_by_sandwich,
    exchangeable_wedge,
    nested_wedge,
    meta_analysis,
]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", help="default all")
    parser.add_argument("--replicates", type=int, default=2000)
    parser.add_argument("--clusters", type=int, nargs="+", default=CLUSTERS)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    warnings.simplefilter("ignore", jl.FitWarning)
    for design in (x for x in DESIGNS if x.__name__ in options.designs or not options.designs):
        rows = []
        for clusters in options.clusters:
            remedy, data, name, truth, ways = design(clusters, options.replicates, options.seed)
            row = [clusters]
            for model, arguments in ways:
                fits = jl.fit_many(model, data, **arguments)
                lower, upper = jl.confint(fits, name, method="wald")
                row += [np.mean((lower <= truth) & (truth <= upper)), np.isnan(lower).sum()]
            rows.append([*row, np.nanmedian(fits.df[name])])
        show(design.__name__, rows, ["clusters", "normal", "none", remedy, "none ", "median df"])


if __name__ == "__main__":
    main()
