"""Information and efficient scores at any point, on the declared scale. Pure JAX."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxlik import _x64
from jaxlik._engine.covariance import expected_hessian
from jaxlik._engine.data import as_arrays
from jaxlik._engine.model import Model, Values
from jaxlik._engine.problem import element_labels, flatten, with_hessian


def _flat(model: Model, at: Values) -> tuple[jax.Array, Callable[[jax.Array], Values], list[str]]:
    """The parameters as one vector, the way back, and their labels."""
    _x64.require()
    if missing := [name for name in model.params if name not in at]:
        raise ValueError(f"at gives no value for {', '.join(missing)}")
    shapes = {name: kind.start.shape for name, kind in model.params.items()}

    def unflatten(vector: jax.Array) -> Values:
        values, first = {}, 0
        for name, kind in model.params.items():
            values[name] = vector[first : first + kind.start.size].reshape(shapes[name])
            first += kind.start.size
        return values

    vector = flatten(jnp.broadcast_to(jnp.asarray(at[n]), shape) for n, shape in shapes.items())
    labels = [text for n, shape in shapes.items() for text in element_labels(model, n, shape)]
    return vector, unflatten, labels


def information(
    model: Model, data: Any, at: Values, *, kind: str = "observed", weights: Any = None
) -> jax.Array:
    """The information matrix at the parameter values `at`, in the order of `model.params`.

    `kind` is `"observed"`, `"expected"` (from the model's `expected` or `simulate`) or `"outer"`,
    the sum of the outer products of the terms' scores. With every possible outcome as a term and
    its probability as the weight, `"outer"` is the exact expected information.
    """
    data = as_arrays(data)[0]
    model = model._for(data)
    vector, unflatten, _ = _flat(model, at)

    def terms(x: jax.Array, data: Any) -> jax.Array:
        return jnp.ravel(model.loglik(unflatten(x), data))

    shape = jax.eval_shape(model.loglik, unflatten(vector), data).shape
    if weights is not None and jnp.shape(weights) != shape:
        raise ValueError(f"weights have shape {jnp.shape(weights)}, but the terms have {shape}")
    weight = jnp.ravel(jnp.ones(shape) if weights is None else jnp.asarray(weights, float))

    def observed(data: Any) -> jax.Array:
        return -with_hessian(lambda x: jnp.where(weight == 0, 0.0, terms(x, data)) @ weight, vector)[2]

    if kind == "observed":
        return observed(data)
    if kind == "expected":
        return expected_hessian(model, unflatten(vector), data, observed)
    if kind == "outer":
        scores = jnp.where(weight[:, None] == 0, 0.0, jax.jacfwd(terms)(vector, data))
        return scores.T @ (weight[:, None] * scores)
    raise ValueError(f"kind must be observed, expected or outer: got {kind!r}")


def efficient_score(model: Model, data: Any, at: Values, name: str) -> tuple[jax.Array, jax.Array]:
    """The score and observed information for one parameter, adjusted for the others, at `at`."""
    data = as_arrays(data)[0]
    model = model._for(data)
    vector, unflatten, labels = _flat(model, at)
    if name not in labels:
        raise ValueError(f"{name!r} is not one of {', '.join(labels)}")
    j = labels.index(name)
    _, score, hessian = with_hessian(lambda x: jnp.sum(model.loglik(unflatten(x), data)), vector)
    nuisance = jnp.arange(len(labels)) != j
    block = jnp.where(nuisance[:, None] & nuisance, hessian, jnp.eye(len(labels)))
    cross = jnp.where(nuisance, hessian[j], 0.0)
    slopes = jnp.linalg.solve(block, cross)
    return score[j] - slopes @ jnp.where(nuisance, score, 0.0), slopes @ cross - hessian[j, j]
