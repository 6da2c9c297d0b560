"""REML's fixed effects: their mode, their covariance, and how that changes with the parameters."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik._engine.arrays import Array, flatten
from jaxlik._engine.compiler.integration.density import Density
from jaxlik._engine.compiler.integration.laplace import along


class Effects(NamedTuple):
    mode: Array
    covariance: Array  # with the parameters taken as known
    slopes: Array  # of that, along each of the `ways`


def effects(density: Density, places: Sequence[int], at_edge: bool, ways: Array) -> Effects:
    """Of the latent arrays at these `places`. The rest is as in `modes.conditional`.

    With E their rows of the identity and W = H⁻¹E', the covariance EW has the derivative −W'dH W.
    """
    theta, laplace = density.inside(density.theta) if at_edge else density.theta, density.laplace
    value, mode = laplace.at(theta)

    def chosen(u: Array) -> Array:
        return flatten(density.variables(u)[i] for i in places)

    rows = jax.jacrev(chosen)(mode.u)
    both = laplace.solved(mode, jnp.hstack([rows.T, laplace.cross_derivative(theta, mode, ways)]))
    columns, mode_jacobian = both[:, : len(rows)], both[:, len(rows) :]

    def form(theta: Array, u: Array) -> Array:
        return -laplace.products(theta, u, columns.T) @ columns

    found = chosen(mode.u), rows @ columns, along(form, (theta, mode.u), (ways, mode_jacobian))
    return Effects(*(jnp.where(jnp.isfinite(value), x, np.nan) for x in found))
