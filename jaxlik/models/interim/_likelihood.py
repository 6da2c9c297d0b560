"""The likelihood of completers and pending patients, and Z and V from it by the engine."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxlik as jl
from jaxlik._checks import one_of
from jaxlik._toolkit import compiled, fit_few, sealed
from jaxlik.models.interim._readings import Readings

SCALES = ("log-odds", "difference")


def _counts(data: Readings) -> tuple[jax.Array, jax.Array, jax.Array]:
    """n by arm, i and j; m by arm and i, without pending patients unlike any completer; and k."""
    if data.control.shape not in ((6,), (8,)):
        raise ValueError("the model takes one look at one stratum; use interim.statistics for more")
    both = jnp.stack([data.control, data.experimental])
    n = both[:, :4].reshape(2, 2, 2)
    return n, jnp.where(n.sum(2) > 0, both[:, 4:6], 0.0), both[:, 6:]


@functools.cache
def _model(scale: str) -> jl.Model:
    link, inverse = (
        (jax.scipy.special.logit, jax.nn.sigmoid) if scale == "log-odds" else (jnp.asarray,) * 2
    )

    def rates(p: Mapping[str, Any]) -> jax.Array:
        return inverse((p["nuisance"] + p["effect"] * np.array([-1, 1])) / 2)

    def loglik(p: Mapping[str, Any], data: Readings) -> jax.Array:
        n, m, k = _counts(data)
        final = jnp.stack([rates(p), 1 - rates(p)], -1)
        # An empty completer cell makes its column's u known. That u is then no longer in the
        # likelihood, and a term that is 0 at the estimate keeps it out of the way.
        known = jnp.any(n == 0, axis=1)
        given = jnp.where(known[:, None], n > 0, jnp.stack([p["u"], 1 - p["u"]], 1))
        joint = given * final[:, None]
        completers = jl.logprob.multinomial(n.reshape(2, 4), joint.reshape(2, 4), constant=False)
        idle = jnp.sum(known * jax.scipy.special.logit(p["u"]) ** 2, axis=1)
        if k.size:
            completers += jl.logprob.multinomial(k, final, constant=False)
        return completers + jl.logprob.multinomial(m, joint.sum(2), constant=False) - idle

    def start(data: Readings) -> dict[str, Any]:
        n = _counts(data)[0] + 0.5
        u = jnp.where(jnp.any(n == 0.5, axis=1), 0.5, n[:, 0] / n.sum(1))
        return {"nuisance": 2 * link(n[..., 0].sum() / n.sum()), "u": u}

    built = jl.Model(
        loglik,
        {
            "effect": jl.Real(0.0),
            "nuisance": jl.Real(1.0),
            "u": jl.Probability(np.full((2, 2), 0.5)),
        },
        derived=lambda p: dict(zip(("p_control", "p_experimental"), rates(p), strict=True)),
        start=start,
    )
    ranges = dict.fromkeys(("p_control", "p_experimental"), (0.0, 1.0))
    return sealed(built, ranges | ({"effect": (-1.0, 1.0)} if scale == "difference" else {}))


def model(scale: str = "log-odds") -> jl.Model:
    """The model of one look at one stratum, with the empty-cell rules built in.

    `effect` is the log odds ratio or the `"difference"` in final success, `nuisance` the sum on
    that scale, and `u[arm, j]` the chance of intermediate success given final result j.
    """
    return _model(one_of(scale, "scale", SCALES))


@compiled("the efficient score")
def _efficient(scale: str) -> Any:
    return jax.vmap(lambda data, at: jl.efficient_score(model(scale), data, at, "effect"))


def by_engine(counts: np.ndarray, test: str, scale: str) -> tuple[np.ndarray, np.ndarray]:
    """Z and V for counts shaped (arm, cell, replicate); NaN where the fit fails."""
    data = Readings(control=counts[0].T, experimental=counts[1].T)
    fits = fit_few(model(scale), data, fixed={"effect": 0.0} if test == "score" else None)
    score, v = _efficient(scale)(data, dict(fits.estimate))
    v = np.where(fits.status == jl.Status.CONVERGED, v, np.nan)
    return (score if test == "score" else fits.estimate["effect"] * v), v
