"""A cheap guess at what Laplace's approximation leaves out of the log-likelihood.

Around the mode, the joint objective is a quadratic plus a remainder R. To the next order the
approximation leaves out E[odd part of R]²/2 − E[even part of R], over its own normal distribution.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik._engine.arrays import Array
from jaxlik._engine.compiler.integration.density import Density
from jaxlik._engine.compiler.integration.elements import ADDITIVE
from jaxlik._engine.compiler.integration.sparse import algebra
from jaxlik._engine.compiler.program import Program, Slot

_PAIRS = 48  # of antithetic draws
_SHRUNK = 0.5  # the draws' scale: at 1, one draw into an exponential can outweigh the rest
_AT_ONCE = 1 << 17  # numbers in the largest array, times the draws that are taken together


def is_normal(program: Program, latent: Sequence[Slot]) -> bool:
    """Whether the log density is plainly quadratic in the `latent` inputs."""
    degrees = dict.fromkeys(latent, 1.0)
    for op in program.operations:
        own = [degrees.get(slot, 0.0) for slot in op.inputs]
        if not any(own):
            continue
        if op.name in ADDITIVE:
            degree = max(own)
        elif op.name in ("mul", "dot_general"):
            degree = sum(own)
        elif op.name == "square" or (op.name == "integer_pow" and op.params["y"] > 0):
            degree = own[0] * op.params.get("y", 2)
        elif (op.name == "div" and not own[1]) or (op.name == "triangular_solve" and not own[0]):
            degree = max(own)
        else:
            degree = np.inf
        degrees.update(dict.fromkeys(op.outputs, degree))
    return degrees.get(program.outputs[0], 0.0) <= 2


def normals(size: int) -> np.ndarray:
    """The same for every fit. Each variable's have a mean square of 1."""
    draws = np.random.default_rng(0).standard_normal((_PAIRS, size))
    return draws / np.sqrt(np.mean(draws**2, axis=0))


def left_out(density: Density, draws: Array, mode: Array) -> Array:
    """At the density's parameters, whose `mode` is known, from `normals`."""
    laplace, theta = density.laplace, density.theta
    factors = algebra.factored(laplace.plan, laplace.entries(theta, mode))

    def rises(draw: Array) -> Array:
        move = _SHRUNK * algebra.spread(laplace.plan, factors, draw)
        sides = jax.vmap(lambda sign: laplace.joint(theta, mode + sign * move))(
            np.array([1.0, -1.0])
        )
        return sides - laplace.joint(theta, mode) - _SHRUNK**2 * jnp.sum(draw**2) / 2

    together = _PAIRS * laplace.largest <= _AT_ONCE
    up, down = (jax.vmap(rises)(draws) if together else jax.lax.map(rises, draws)).T
    odd, even = (up - down) / (2 * _SHRUNK**3), (up + down) / (2 * _SHRUNK**4)
    return jnp.mean(odd**2 / 2 - even)
