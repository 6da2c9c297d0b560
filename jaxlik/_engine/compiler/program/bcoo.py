"""The operations of JAX's sparse matrices as lookups and sums, which every pass can read."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxlik._engine.arrays import Array


def _entries(
    values: Array, indices: Array, shape: tuple[int, ...]
) -> tuple[Array, list[jax.Array]]:
    """Their values and their places along each axis. An index past the end marks padding."""
    places = [indices[:, axis] for axis in range(len(shape))]
    within = [jnp.minimum(x, size - 1) for x, size in zip(places, shape, strict=True)]
    for place, size in zip(places, shape, strict=True):
        values = jnp.where(place < size, values, 0)
    return values, within


def _product(values: Array, indices: Array, dense: Array, **params: Any) -> Array:
    ((summed,), (other,)), shape = params["dimension_numbers"][0], params["lhs_spinfo"].shape
    values, places = _entries(values, indices, shape)
    picked = jnp.moveaxis(dense, other, 0)[places[summed]]
    terms = lax.expand_dims(values, range(1, picked.ndim)) * picked
    return (
        jnp.zeros((shape[1 - summed], *terms.shape[1:]), terms.dtype)
        .at[places[1 - summed]]
        .add(terms)
    )


def _transposed(values: Array, indices: Array, **params: Any) -> tuple[Array, Array]:
    return values, jnp.stack([indices[:, axis] for axis in params["permutation"]], axis=1)


def _dense(values: Array, indices: Array, **params: Any) -> Array:
    values, places = _entries(values, indices, params["spinfo"].shape)
    return jnp.zeros(params["spinfo"].shape, values.dtype).at[tuple(places)].add(values)


_FORMS: dict[str, Callable[..., Any]] = {
    "bcoo_dot_general": _product,
    "bcoo_transpose": _transposed,
    "bcoo_todense": _dense,
}


def plain_form(equation: Any) -> Callable[..., Any] | None:
    """For an operation on one matrix, with no dense or batch axes: a function of its operands."""
    form, params = _FORMS.get(equation.primitive.name), equation.params
    if form is None:
        return None
    values, indices = (variable.aval.shape for variable in equation.invars[:2])
    summed, batch = params.get("dimension_numbers", (((0,), (0,)), ((), ())))
    if len(values) > 1 or indices != (*values, 2) or len(summed[0]) != 1 or batch[0]:
        return None
    return lambda *operands: form(*operands, **params)
