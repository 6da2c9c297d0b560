"""Simulated data for the models in `mixed`, shaped like well-known studies.

Each function gives a `Design` with `count` sets of responses.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import signal, special

import jaxlik as jl
from experiments.gallery import mixed


class Design(NamedTuple):
    build: Any  # the function in `mixed`
    truth: dict[str, Any]
    shared: dict[str, np.ndarray]
    responses: np.ndarray

    def one(self, replicate=0):
        return {**self.shared, "y": self.responses[replicate]}

    @property
    def batch(self):
        return {**{k: jl.Shared(x) for k, x in self.shared.items()}, "y": self.responses}

    def model(self, **options):
        return self.build(self.one(), **options)


def _columns(*columns):
    return np.column_stack([np.ones(len(columns[0])), *columns])


def _with_slopes(rng, count, truth, d):
    u = rng.multivariate_normal([0, 0], truth["cov"], (count, mixed.levels(d["group"])))
    return d["x"] @ truth["beta"] + u[:, d["group"], 0] + u[:, d["group"], 1] * d["z"]


def _intercepts(rng, count, sd, codes):
    return rng.normal(0, sd, (count, mixed.levels(codes)))[:, codes]


def sleep_study(rng, count=1, groups=18):
    """Reaction times over 10 days, after Belenky and others (2003)."""
    group, days = np.divmod(np.arange(10 * groups), 10)
    truth = {"beta": np.array([251, 10.5]), "cov": np.array([[565, 11], [11, 33.0]]), "sd": 25.6}
    d = {"x": _columns(days), "group": group, "z": days * 1.0}
    y = rng.normal(_with_slopes(rng, count, truth, d), truth["sd"])
    return Design(mixed.normal_slopes, truth, d, y)


def binary_slope(rng, count=1, groups=60, size=30):
    """A covariate with a random slope, and a treatment given to half of the clusters."""
    group, z = np.repeat(np.arange(groups), size), rng.normal(size=groups * size)
    truth = {"beta": np.array([-0.5, 0.5, 0.4]), "cov": np.array([[0.64, 0.12], [0.12, 0.25]])}
    d = {"x": _columns(z, group % 2), "group": group, "z": z}
    y = rng.binomial(1, special.expit(_with_slopes(rng, count, truth, d)))
    return Design(mixed.binary_slopes, truth, d, y * 1.0)


def uneven_slope(rng, count=1):
    """The same with clusters of unequal size, whose rows are in no order."""
    _, truth, d, _ = binary_slope(rng)
    group = rng.choice(60, 1800, p=rng.dirichlet(np.full(60, 4.0)))
    group[:60] = np.arange(60)
    d |= {"x": _columns(d["z"], group % 2), "group": group}
    y = rng.binomial(1, special.expit(_with_slopes(rng, count, truth, d)))
    return Design(mixed.binary_slopes, truth, d, y * 1.0)


def _two_factors(rng, count, truth, d):
    random = sum(_intercepts(rng, count, truth[f"sd_{k}"], d[k]) for k in ("group", "other"))
    y = rng.binomial(d["size"].astype(int), special.expit(d["x"] @ truth["beta"] + random))
    return Design(mixed.two_factors, truth, d, y * 1.0)


def nested_wedge(rng, count=1, groups=24):
    """Five periods of 30 people, with effects for cluster and cluster-period."""
    cell = np.arange(5 * groups)
    cluster, period = np.divmod(cell, 5)
    x = _columns(*np.eye(5)[1:, period], period > cluster % 4)
    truth = {"beta": np.array([-1, 0.1, 0.2, 0.3, 0.4, 0.4]), "sd_group": 0.5, "sd_other": 0.25}
    d = {"x": x, "group": cluster, "other": cell, "size": np.full(len(cell), 30.0)}
    return _two_factors(rng, count, truth, d)


def verbal_aggression(rng, count=1, groups=316):
    """People crossed with 24 items, after De Boeck and Wilson (2004)."""
    person, item = np.divmod(np.arange(24 * groups), 24)
    anger, male = rng.normal(size=groups), rng.random(groups) < 0.23
    x = _columns(anger[person], male[person], item % 3 == 1, item % 3 == 2, item >= 12)
    beta = np.array([1.35, 0.29, 0.32, -1.06, -2.11, -1.06])
    d = {"x": x, "group": person, "other": item, "size": np.ones(len(item))}
    return _two_factors(rng, count, {"beta": beta, "sd_group": 1.34, "sd_other": 0.5}, d)


def toenail(rng, count=1, groups=294):
    """Seven binary visits and a large variance, after De Backer and others (1998)."""
    group, visit = np.divmod(np.arange(7 * groups), 7)
    time = np.array([0, 1, 2, 3, 6, 9, 12.0])[visit]
    truth = {"beta": np.array([-1.6, -0.16, -0.39, -0.14]), "sd_group": 4.0}
    d = {"x": _columns(group % 2, time, group % 2 * time), "group": group, "size": np.ones(())}
    logit = d["x"] @ truth["beta"] + _intercepts(rng, count, truth["sd_group"], group)
    return Design(mixed.binary_intercepts, truth, d, rng.binomial(1, special.expit(logit)) * 1.0)


def dyestuff(rng, count=1):
    """Six batches of five, after Box and Tiao (1973)."""
    group, truth = np.repeat(np.arange(6), 5), {"beta": np.array([5.0]), "sd_group": 4.0, "sd": 3.0}
    y = rng.normal(5 + _intercepts(rng, count, truth["sd_group"], group), truth["sd"])
    return Design(mixed.normal_intercepts, truth, {"x": np.ones((30, 1)), "group": group}, y)


def orange_trees(rng, count=1):
    """Five trees at seven ages, after Draper and Smith (1998)."""
    group, age = np.repeat(np.arange(5), 7), np.tile(np.linspace(120, 1580, 7), 5)
    truth = {"asymptote": 190.0, "xmid": 728.0, "scale": 348.0, "sd_group": 0.17, "sd": 7.8}
    top = 190 * np.exp(_intercepts(rng, count, truth["sd_group"], group))
    y = rng.normal(top * special.expit((age - 728) / 348), truth["sd"])
    return Design(mixed.growth_curves, truth, {"group": group, "z": age}, y)


def discoveries(rng, count=1, years=100):
    """Yearly counts around a stationary AR(1)."""
    truth = {"intercept": 1.0, "sd": 0.45, "rho": 0.8}
    shocks = rng.normal(size=(count, years)) * np.r_[1, np.full(years - 1, 0.6)]
    u = signal.lfilter([1], [1, -truth["rho"]], shocks)
    y = rng.poisson(np.exp(truth["intercept"] + truth["sd"] * u))
    return Design(mixed.poisson_ar1, truth, {}, y * 1.0)


def nile(rng, count=1):
    """A hundred yearly flows, after Cobb (1978)."""
    truth = {"sd_level": 38.0, "sd": 123.0}
    level = 1100 + np.cumsum(rng.normal(0, truth["sd_level"], (count, 100)), axis=1)
    return Design(mixed.local_level, truth, {}, rng.normal(level, truth["sd"]))


DESIGNS = {
    draw.__name__: draw
    for draw in (
        dyestuff,
        sleep_study,
        toenail,
        binary_slope,
        uneven_slope,
        nested_wedge,
        verbal_aggression,
        orange_trees,
        discoveries,
        nile,
    )
}
