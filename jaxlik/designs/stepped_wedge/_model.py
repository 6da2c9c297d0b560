"""The choice of model, and the standard layout."""

import jax
import numpy as np

import jaxlik as jl
from jaxlik._checks import one_of, whole_number
from jaxlik._toolkit import Values
from jaxlik._voice import arg
from jaxlik.designs.stepped_wedge import _correlated
from jaxlik.designs.stepped_wedge._correlated import Times
from jaxlik.designs.stepped_wedge._likelihood import LINKS, build, enough_nodes

MAX_PERIODS = 200


class Spaced(np.ndarray):
    """A layout that knows the times of its periods."""

    times: Times = None


def spaced(layout: np.ndarray, times: Times) -> np.ndarray:
    if times is None:
        return layout
    view = layout.view(Spaced)
    view.times = times
    return view


def _by_period(link: str, correlation: str, period_effects: bool, reml: bool) -> jl.Model:
    def adapt(data: Values) -> jl.Model:
        shape = data["size"].shape[-2:]
        if len(shape) < 2 or shape[1] < 2:
            raise ValueError(f"a {correlation} {arg('correlation')} needs two or more periods")
        times = _correlated.times_of(data) if correlation == "decaying" else None
        return _correlated.build(link, correlation, shape, bool(period_effects), times, reml)

    typical = _correlated.build(link, correlation, (1, 2), False, reml=reml)
    return jl.Model(
        typical.loglik, typical.params, start=typical.start, adapt=adapt, reml=typical.reml
    )


def model(
    *,
    link: str = "identity",
    period_effects: bool = False,
    nodes: int | None = None,
    correlation: str = "exchangeable",
    reml: bool = False,
) -> jl.Model:
    """g(risk) = g(`baseline`) + `effect`·treated + `period` + b, with b ~ N(0, `tau`²) by cluster.

    b is truncated so that every risk stays in (0, 1). The data are a dict of `successes`, `size`
    and `treated`, each by cluster and period. By default the nodes suit an ICC of up to 0.1.

    Treatment comes later than control, so without `period_effects` any trend passes for an effect.

    With `correlation="nested"`, b is a cluster's effect plus one for the cluster-period, with SDs
    `tau_cluster` and `tau_period`. With `"decaying"`, b differs by period, with a correlation of
    `cac` to the power of the lag, which comes from the data's `time` if they have one. Both are
    fitted by the Laplace approximation, with no truncation. For few clusters, they take `reml`;
    fit the exchangeable model with `covariance="CR2"`.

    The derived `icc` is that within a period, as `Trial` defines it. With the logit link,
    `icc_latent` is on the scale of the logistic distribution.
    """
    one_of(link, "link", LINKS)
    if one_of(correlation, "correlation", _correlated.CORRELATIONS) != "exchangeable":
        if nodes is not None:
            raise ValueError(
                f"{arg('nodes')} applies only to the exchangeable {arg('correlation')}"
            )
        return _by_period(link, correlation, period_effects, bool(reml))
    if reml:
        raise ValueError(
            "reml is for a nested or decaying correlation: fit this with covariance='CR2'"
        )

    def adapt(data: Values) -> jl.Model:
        size = data["size"]
        largest = 1000 if isinstance(size, jax.core.Tracer) else np.max(np.nansum(size, axis=-1))
        return build(
            link, size.shape[-1] if period_effects else 1, nodes or enough_nodes(largest, 0.1)
        )

    typical = build(link, 1, nodes or 64)
    return jl.Model(typical.loglik, typical.params, start=typical.start, adapt=adapt)


def standard_layout(clusters: int, periods: int) -> np.ndarray:
    """Nobody is treated in period 1, then equal numbers of clusters switch in each later one."""
    clusters, steps = whole_number(clusters, "clusters"), whole_number(periods, "periods", 2) - 1
    if clusters % steps or steps >= MAX_PERIODS or clusters > 100_000:
        raise ValueError(
            f"{arg('clusters')} must be a multiple of {arg('periods')} − 1 = {steps}, with at most "
            f"100,000 clusters and {MAX_PERIODS} periods: got {clusters}. For unequal steps, give "
            "the layout itself."
        )
    return np.repeat(np.triu(np.ones((steps, steps + 1), int), 1), clusters // steps, axis=0)
