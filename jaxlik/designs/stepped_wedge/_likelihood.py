"""The likelihood with one effect for each cluster, and what the other models share with it."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, ndtr

import jaxlik as jl
from jaxlik._toolkit import Values, namespace, sealed

LINKS = ("identity", "log", "logit")
_REACH = 10.0  # standard deviations of the cluster effect


def _linked(risk: Any, link: str) -> Any:
    log = namespace(risk).log
    return risk if link == "identity" else log(risk if link == "log" else risk / (1 - risk))


def risk_at(eta: Any, link: str) -> Any:
    with np.errstate(over="ignore"):
        exp = namespace(eta).exp
        return {"identity": eta, "log": exp(eta), "logit": 1 / (1 + exp(-eta))}[link]


def predictors(p: Values, link: str) -> Any:
    """The linear predictor, by period (one row without period effects) and treatment."""
    periods = namespace(p["period"]).pad(p["period"], (1, 0)) if "period" in p else np.zeros(1)
    return _linked(p["baseline"], link) + periods[:, None] + p["effect"] * np.arange(2)


def support(eta: Any, tau: Any, link: str) -> tuple[Any, Any]:
    """The range of the standardised cluster effect that keeps every probability in (0, 1)."""
    where = namespace(eta, tau).where

    def within(room: Any) -> Any:
        near = room < _REACH * tau
        return where(near, room / where(near, tau, 1.0), _REACH)

    if link == "logit":
        return -_REACH, _REACH
    if link == "log":
        return -_REACH, within(-eta.max())
    return -within(eta.min()), within(1 - eta.max())


def log_chances(eta: jax.Array, link: str) -> jax.Array:
    """Of success and of failure."""
    if link == "identity":
        return jnp.stack([jnp.log(eta), jnp.log1p(-eta)])
    if link == "log":
        return jnp.stack([eta, jnp.log(-jnp.expm1(eta))])
    return jax.nn.log_sigmoid(jnp.stack([eta, -eta]))


def enough_nodes(cluster_size: float, icc: float) -> int:
    """A large cluster's likelihood is a narrow peak in the range of the effect."""
    return 32 * math.ceil(1.25 * math.sqrt(1 + cluster_size * icc))


def slope_at(risk: Any, link: str) -> Any:
    """Of the link."""
    return {"identity": 1.0, "log": 1 / risk, "logit": 1 / (risk * (1 - risk))}[link]


def correlations(p: Values, link: str) -> Values:
    """The ICC within a period: of untreated outcomes, and for a logit of the latent variable."""
    between, risk = sum(x**2 for name, x in p.items() if name.startswith("tau")), p["baseline"]
    of_risks = between / slope_at(risk, link) ** 2
    found = {"icc": of_risks / (of_risks + risk * (1 - risk))}
    return (
        found | {"icc_latent": between / (between + math.pi**2 / 3)} if link == "logit" else found
    )


def starts(data: Values, link: str) -> Values:
    rates = [
        (jnp.sum(data["successes"] * arm) + 0.5) / (jnp.sum(data["size"] * arm) + 1)
        for arm in (1 - data["treated"], data["treated"])
    ]
    rate = rates[0]
    slope = slope_at(rate, link)
    effect = _linked(rates[1], link) - _linked(rate, link)
    return {"baseline": rate, "effect": effect, "tau": 0.1 * slope * jnp.sqrt(rate * (1 - rate))}


def declared(link: str, periods: int, variances: Values) -> tuple[dict[str, Any], Values, Values]:
    """The parameters, their labels and their ranges."""
    params = {"baseline": jl.Probability(0.2), "effect": jl.Real(0.0), **variances}
    if periods > 1:
        params["period"] = jl.Real(np.zeros(periods - 1))
    labels = {"period": [str(j + 2) for j in range(periods - 1)]}
    ranges = dict.fromkeys(("effect", "period") * (link == "identity"), (-1.0, 1.0))
    return params, labels, ranges | dict.fromkeys(("icc", "icc_latent"), (0.0, 1.0))


@functools.cache
def build(link: str, periods: int, nodes: int) -> jl.Model:
    """`periods` is 1 for a model without period effects."""

    def loglik(p: Values, data: Values) -> jax.Array:
        y, n = data["successes"], data["size"]
        arms = jnp.stack([1 - data["treated"], data["treated"]], -1)
        counts = jnp.stack([y, n - y], 1)[..., None] * arms[:, None]
        counts = (counts if periods > 1 else counts.sum(2)).reshape(len(y), -1)
        eta = predictors(p, link)
        lower, upper = support(eta, p["tau"], link)

        def given(x: jax.Array) -> jax.Array:
            return counts @ log_chances(eta + p["tau"] * x, link).ravel() - x**2 / 2

        mass = (ndtr(upper) - ndtr(lower)) * math.sqrt(2 * math.pi)
        ways = jnp.where(
            (y >= 0) & (y <= n), gammaln(n + 1) - gammaln(y + 1) - gammaln(n - y + 1), jnp.nan
        )
        integral = jl.quadrature.interval(given, lower, upper, nodes=nodes)
        return integral - jnp.log(mass) + ways.sum(1)

    params, labels, ranges = declared(link, periods, {"tau": jl.Real(0.05, lower=0)})
    start, derived = (functools.partial(x, link=link) for x in (starts, correlations))
    return sealed(jl.Model(loglik, params, derived=derived, start=start, labels=labels), ranges)
