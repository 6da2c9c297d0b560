"""Better variables in place of those that meet all others, as REML's fixed effects do.

Their columns may be all but collinear, as powers of a calendar year are, and rounding error then
swamps the Hessian. A change of variables with a determinant of 1 leaves the integral as it is.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlik._engine.arrays import Array

_TURNS = 3  # each resolves 13 more digits of the curvature, and the last only measures
_JITTER = 1e-13  # against a unit diagonal
_COLLINEAR = 1e-24  # what the other variables leave of a curvature, if that is rounding error


def conjugate(joint: Callable[[Array], Array], start: Array, border: Array) -> jax.Array:
    """Unit triangular: its columns are moves of the `border` with no cross derivative at `start`.

    It is the identity where there are none, so that what has no mode is not given one.
    """
    identity, places = np.eye(len(border)), border[:, None] == jnp.arange(start.size)

    def turn(basis: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        moves = basis.T @ places
        products = jax.vmap(lambda move: jax.jvp(jax.grad(joint), (start,), (move,))[1])(moves)
        hessian = moves @ products.T
        scale = jnp.sqrt(jnp.diag(hessian))
        lower = lax.linalg.cholesky(hessian / scale / scale[:, None] + _JITTER * identity)
        upper = lower.T * scale
        ones = jnp.diag(jnp.diag(upper))
        return basis @ lax.linalg.triangular_solve(upper, ones, left_side=True), jnp.diag(hessian)

    basis, curvatures = lax.scan(turn, jnp.asarray(identity), length=_TURNS)
    sound = jnp.all(curvatures[-1] > _COLLINEAR * curvatures[0]) & jnp.isfinite(basis).all()
    return jnp.where(sound, basis, identity)
