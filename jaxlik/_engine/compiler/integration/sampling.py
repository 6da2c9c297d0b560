"""What Laplace's approximation leaves out of the log-likelihood, by importance sampling.

The draws are from the normal approximation itself, in antithetic pairs, and the same at any value
of the parameters. A small block has its weights averaged. In a large one a single draw would
outweigh the rest, but the log weight is nearly normal, and its mean and variance give the answer.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from jaxlik._engine.arrays import Array
from jaxlik._engine.compiler.integration import nodes
from jaxlik._engine.compiler.integration.density import Density
from jaxlik._engine.compiler.integration.marginal import Marginal
from jaxlik._engine.compiler.integration.sparse import TooDenseError
from jaxlik._engine.compiler.integration.sparse.structure import Structure
from jaxlik._engine.compiler.integration.survey import known_inputs, structure

DRAWS = 250  # in each of the independent sets whose spread gives the error
_SMALL = 32  # variables in a block


def in_blocks(marginal: Marginal, data: Sequence[Array], owned: Sequence[bool]) -> Structure:
    """A structure in which every term belongs to one block, if need be to the only one."""
    program = marginal.joint.program
    inputs = known_inputs(program, marginal.model, [*data, *marginal.joint.values], owned)
    try:
        return structure(program, inputs, nodes.summands(program, inputs.latent))
    except TooDenseError:
        own = marginal.given.structure
        return own._replace(blocks=np.zeros_like(own.blocks), sizes=np.array([own.blocks.size]))


def correction(density: Density, at_edge: bool, blocks: Structure, which: Array) -> Array:
    """From set number `which` of the draws."""
    theta = density.inside(density.theta) if at_edge else density.theta
    quadrature, key = density.quadrature(blocks), jax.random.key(which, impl="threefry2x32")
    value, mode = quadrature.laplace.at(theta)

    def normals(index: Array) -> Array:
        return (1 - index % 2 * 2) * jax.random.normal(
            jax.random.fold_in(key, index // 2), mode.u.shape
        )

    logs = quadrature.log_ratios(theta, mode.u, mode.factors, normals, DRAWS)
    averaged = logsumexp(jnp.where(jnp.isnan(logs), -np.inf, logs), 0) - np.log(DRAWS)
    expanded = logs.mean(0) + logs.var(0) / 2
    each = jnp.where((blocks.sizes > _SMALL) & jnp.isfinite(expanded), expanded, averaged)
    return jnp.where(jnp.isfinite(value), each.sum(), np.nan)
