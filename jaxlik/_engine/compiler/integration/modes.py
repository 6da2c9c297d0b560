"""Functions of the latent variables at their mode, with their conditional variances.

For a quantity with gradient g that is g'H⁻¹g. The variables that it depends on are made to meet, so
the entries of H⁻¹ that it needs are among those that one factorisation gives.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik._engine.arrays import Array, Tree, flatten
from jaxlik._engine.compiler.integration.density import Density
from jaxlik._engine.compiler.integration.laplace import along
from jaxlik._engine.compiler.integration.marginal import Marginal
from jaxlik._engine.compiler.integration.sparse import algebra
from jaxlik._engine.compiler.integration.sparse.structure import Structure
from jaxlik._engine.compiler.integration.survey import known_inputs, structure
from jaxlik._engine.compiler.program import Operation
from jaxlik._engine.compiler.program.capture import Function, types_of


class Conditional(NamedTuple):
    """All elements of all quantities, end to end."""

    mode: Array
    variance: Array
    with_parameters: Array


def wider(
    marginal: Marginal, function: Function, data: Sequence[Array], owned: Sequence[bool]
) -> Structure:
    """The structure in which the variables of each element of `function` meet as well."""
    joint, count = marginal.joint.program, len(marginal.model.params) + len(data)
    first, extra = len(joint.types), types_of(function.values)
    results = function.program.type_of(function.program.outputs)
    slots = list(range(first, first + len(extra) + len(results)))
    operands, outputs = [*joint.inputs[:count], *slots[: len(extra)]], slots[len(extra) :]
    call = Operation("call", {}, function.program.__call__, operands, outputs, (function.program,))
    both = joint._replace(
        operations=[*joint.operations, call],
        inputs=[*joint.inputs, *slots[: len(extra)]],
        types=[*joint.types, *extra, *results],
    )
    values = [*data, *marginal.joint.values, *function.values]
    return structure(both, known_inputs(both, marginal.model, values, owned), outputs)


def conditional(
    density: Density,
    function: Callable[[Sequence[Array], Sequence[Array]], Tree],
    at_edge: bool,
    ways: Array,
    covariance: Array,
    wide: Structure,
) -> Conditional:
    """Of `function(p, data)`. `ways` is the Jacobian of θ in coordinates with this `covariance`.

    NaN where there is no mode. A point `at_edge` may be on a bound, which takes more code.
    """
    theta = density.inside(density.theta) if at_edge else density.theta
    laplace = density.laplace.on(wide)
    value, mode = laplace.at(theta)

    def quantities(theta: Array, u: Array) -> Array:
        p = (*density.packing.unpacked(theta), *density.variables(u))
        return flatten(jax.tree.leaves(function(p, density.data)))

    found, slope = jax.linearize(functools.partial(quantities, theta), mode.u)
    inverse = algebra.inverse(wide.elimination, mode.factors, mode.entries)
    weights = algebra.picked(inverse * wide.copies, wide.readers)

    def add(colour: Array, total: Array) -> Array:
        return total + slope(weights[colour]) * slope((wide.colours == colour) * 1.0)

    variance = jax.lax.fori_loop(0, len(weights), add, jnp.zeros_like(found))

    ways = jnp.where(jnp.diag(covariance) > 0, ways, 0.0)
    mode_jacobian = laplace.solved(mode, laplace.cross_derivative(theta, mode, ways))
    changes = along(quantities, (theta, mode.u), (ways, mode_jacobian))
    more = jnp.sum((changes @ covariance) * changes, 1)
    results = found, variance, variance + more
    return Conditional(*(jnp.where(jnp.isfinite(value), x, np.nan) for x in results))
