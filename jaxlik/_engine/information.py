"""Information, efficient scores and sandwich covariances at any point, on the declared scale."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxlik import _x64
from jaxlik._engine.covariance import expected_hessian
from jaxlik._engine.data import as_arrays
from jaxlik._engine.model import Model, Values
from jaxlik._engine.problem import element_labels, flatten, with_hessian

_ROWS = 2048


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
        return -with_hessian(
            lambda x: jnp.where(weight == 0, 0.0, terms(x, data)) @ weight, vector
        )[2]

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


@functools.partial(jax.jit, static_argnums=0)
def _sandwich_parts(equations: Any, estimate: Values, rows: Any, counted: jax.Array) -> Any:
    vector, unflatten = ravel_pytree(estimate)

    def terms(x: jax.Array) -> jax.Array:
        values = jax.vmap(lambda row: ravel_pytree(dict(equations(unflatten(x), row)))[0])(rows)
        return values * counted[:, None]

    # Reverse mode keeps each pass at the size of the rows, whatever the number of equations.
    values, pull = jax.vjp(terms, vector)
    slopes = jax.lax.map(
        lambda unit: pull(jnp.broadcast_to(unit, values.shape))[0], jnp.eye(vector.size)
    )
    return slopes, values.T @ values


def stacked_covariance(
    equations: Callable[[Values, Any], Values], estimate: Values, data: Any
) -> dict[str, np.ndarray]:
    """The sandwich covariance of each block of estimates that solve stacked estimating equations.

    `equations(p, row)` returns, for one row of `data`, an array shaped like each of `p`'s; at
    `estimate` they sum to 0 over the rows. Later stages then account for the estimation of
    earlier ones. Rows are taken a few thousand at a time, so memory does not grow with them.
    """
    _x64.require()
    data, names = as_arrays(data)[0], sorted(estimate)
    at = {name: np.asarray(estimate[name], float) for name in names}
    vector, unflatten = ravel_pytree(at)

    count = len(jax.tree.leaves(data)[0])
    size, (bread, meat) = min(count, _ROWS), np.zeros((2, vector.size, vector.size))
    for first in range(0, count, size):
        rows = np.arange(first, first + size)
        parts = _sandwich_parts(
            equations, at, jax.tree.map(lambda x, rows=rows: x[rows % count], data), rows < count
        )
        bread, meat = bread + np.asarray(parts[0]), meat + np.asarray(parts[1])
    scale = np.sqrt(np.abs(np.diag(bread)))
    scale = np.outer(*[np.where(scale > 0, scale, 1.0)] * 2)
    inverse = np.linalg.pinv(bread / scale, rtol=1e-14) / scale
    covariance, places = inverse @ meat @ inverse.T, unflatten(jnp.arange(vector.size) * 1.0)
    index = {name: np.asarray(places[name], int) for name in names}
    return {
        name: covariance[np.ix_(i.ravel(), i.ravel())].reshape(i.shape * 2)
        for name, i in index.items()
    }
