"""Put some functions in one likelihood, fit it, and compare with plain JAX."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np

import jaxlik as jl
from experiments.differential import functions, of_numpyro
from experiments.differential.functions import Inputs, numbers
from experiments.differential.plain import Plain, agree, strictly

_RNG = np.random.default_rng(1)
BATCH = {
    "x": _RNG.uniform(0.15, 0.85, (3, 6)),
    "y": _RNG.uniform(0.15, 0.85, (3, 6)),
    "i": np.array([[2, 0, 3, 1, 2, 1], [1, 3, 0, 0, 2, 3], [0, 1, 2, 3, 3, 1]]),
}
DATASETS = [{name: x[k] for name, x in BATCH.items()} for k in range(3)]
EXAMPLE = Inputs(**DATASETS[0])
# The parameters would move these through jumps: of rounding, or of an iteration that is cut short.
ON_DATA_ALONE = ("nextafter", "spacing", "dot_product_attention", "eigh_tridiagonal")
ON_DATA_ALONE += ("exp1", "expn")  # plain JAX cannot compile their second derivatives
WITH_BETALN = re.compile("(?i)beta|NegativeBinomial")


def names():
    return [*functions.public(), *of_numpyro.public()]


@functools.cache
def call_of(name):
    return (functions if name.startswith("jax.") else of_numpyro).call_of(name, EXAMPLE)


def inputs(z, data):
    """The parameters move x and y a little."""
    x, y = (data[k] + 0.03 * jnp.tanh(z[j] + data[k] * z[1 - j]) for j, k in enumerate("xy"))
    return Inputs(x, y, data["i"])


def has_derivatives(name):
    """Those that jaxlik adds to JAX's count too."""
    try:
        jax.eval_shape(
            jax.hessian(lambda z: numbers(call_of(name)(inputs(z, DATASETS[0])))), np.zeros(2)
        )
    except (NotImplementedError, ValueError, TypeError) as error:
        return "igamma" in str(error) or "Betainc" in str(error)
    return not name.endswith(ON_DATA_ALONE)


def model_of(chosen, moving):
    """Each function gets the data, moved by the parameters if `moving` and it has derivatives."""
    moves = [moving and has_derivatives(name) for name in chosen]

    def loglik(p, data):
        given = Inputs(**data), inputs(p["z"], data)
        found = jnp.concatenate(
            [numbers(call_of(x)(given[m])) for x, m in zip(chosen, moves, strict=True)]
        )
        misfit = jnp.arcsinh(found) - np.cos(np.arange(found.size)) - p["z"][0] / 10
        return jnp.append(-jnp.sum(misfit**2) / found.size, -2 * (p["z"] - 0.3) ** 2)

    return jl.Model(loglik, {"z": jl.Real(np.zeros(2))})


def gaps(chosen, *, moving, batch):
    model = model_of(chosen, moving)
    with strictly():
        fits = jl.fit_many(model, BATCH) if batch else [jl.fit(model, DATASETS[0])]
    plain = Plain(model)
    return np.max([plain.gaps(fits[k], DATASETS[k]) for k in range(len(fits))], axis=0)


def failures(chosen, **options):
    """Each function that disagrees, with its gaps or its error. They are tried together first."""
    try:
        found = gaps(chosen, **options)
        if agree(found, inexact=any(map(WITH_BETALN.search, chosen))):
            return {}
    except Exception as error:
        found = repr(error)[:200]
    if len(chosen) == 1:
        return {chosen[0]: found}
    halves = chosen[: len(chosen) // 2], chosen[len(chosen) // 2 :]
    apart = {k: x for half in halves for k, x in failures(half, **options).items()}
    return apart or {", ".join(chosen): found}


def disagreements(chosen):
    found = {name: "no call" for name in chosen if call_of(name) is None}
    chosen = [name for name in chosen if name not in found]
    for moving, batch in ((True, False), (False, True), (True, True)):
        failed = failures(chosen, moving=moving, batch=batch)
        found |= {f"{name}, {moving=}, {batch=}": why for name, why in failed.items()}
    return found
