"""The model that restricted maximum likelihood maximises: its fixed effects are latent variables.

Each is integrated with a flat prior on the scale of the search: log for `Positive`, say.
"""

import functools
from collections.abc import Collection

import jax.numpy as jnp

from jaxlik._engine.arrays import Array, Tree
from jaxlik._engine.model.model import Model, Values, sealed
from jaxlik._engine.model.parameters import Latent


def _loglik(model: Model, p: Values, data: Tree) -> Array:
    effects = {name: model.params[name]._forward(p[name].ravel()) for name in model.reml}
    return model.loglik({**p, **effects}, data)


def _derived(model: Model, kept: Collection[str], p: Values) -> Values:
    assert model.derived is not None
    found = model.derived(
        {**p, **{name: jnp.asarray(model.params[name].start) for name in model.reml}}
    )
    return {name: x for name, x in found.items() if name in kept}


def _start(model: Model, data: Tree) -> Values:
    assert model.start is not None
    return {
        name: model.params[name]._inverse(x) if name in model.reml else x
        for name, x in model.start(data).items()
    }


def integrated(model: Model, derived: Collection[str]) -> Model:
    """It reports the `derived` quantities, which must not depend on the fixed effects."""
    params = {
        name: Latent(kind._inverse(kind.start)) if name in model.reml else kind
        for name, kind in model.params.items()
    }
    other = Model(
        functools.partial(_loglik, model),
        params,
        derived=functools.partial(_derived, model, derived) if derived else None,
        start=model.start and functools.partial(_start, model),
        constraints=model.constraints,
        labels=model.labels,
    )
    return sealed(other) if model._sealed else other
