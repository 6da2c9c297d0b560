"""Functions of the latent variables at their mode, with their conditional variances.

For a quantity with gradient g that is g'H⁻¹g, which takes one solve. Where the quantities are many,
the variables of each are made to meet, so that one factorisation gives all that is needed of H⁻¹.
"""

import contextlib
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
from jaxlik._engine.compiler.integration.search import Mode
from jaxlik._engine.compiler.integration.sparse import TooDenseError, algebra
from jaxlik._engine.compiler.integration.sparse.structure import Structure
from jaxlik._engine.compiler.integration.survey import known_inputs, structure
from jaxlik._engine.compiler.program import Operation
from jaxlik._engine.compiler.program.capture import Function, types_of

_FEW = 256  # elements of a quantity, each of which may as well have a solve of its own


class Conditional(NamedTuple):
    """All elements of all quantities, end to end."""

    mode: Array
    variance: Array
    with_parameters: Array


class Reach(NamedTuple):
    """The elements that get a solve each, and the structure that serves any others."""

    solved: Array
    wide: Structure | None


def _wider(
    marginal: Marginal,
    function: Function,
    chosen: Sequence[int],
    data: Sequence[Array],
    owned: Sequence[bool],
) -> Structure:
    """The structure in which the variables of each element of the `chosen` results meet as well."""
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
    inputs = known_inputs(both, marginal.model, values, owned)
    return structure(both, inputs, [outputs[i] for i in chosen])


def reach(
    marginal: Marginal, function: Function, data: Sequence[Array], owned: Sequence[bool]
) -> Reach:
    sizes = np.array([kind.size for kind in jax.tree.leaves(function.results)])
    if many := np.flatnonzero(sizes > _FEW).tolist():
        with contextlib.suppress(TooDenseError):
            wide = _wider(marginal, function, many, data, owned)
            return Reach(np.flatnonzero(np.repeat(sizes <= _FEW, sizes)), wide)
    return Reach(np.arange(sizes.sum()), None)


def _by_colour(slope: Callable[[Array], Array], mode: Mode, wide: Structure, like: Array) -> Array:
    inverse = algebra.inverse(wide.elimination, mode.factors, mode.entries)
    weights = algebra.picked(inverse * wide.copies, wide.readers)

    def add(colour: Array, total: Array) -> Array:
        return total + slope(weights[colour]) * slope((wide.colours == colour) * 1.0)

    return jax.lax.fori_loop(0, len(weights), add, jnp.zeros_like(like))


def conditional(
    density: Density,
    function: Callable[[Sequence[Array], Sequence[Array]], Tree],
    at_edge: bool,
    ways: Array,
    covariance: Array,
    reach: Reach,
) -> Conditional:
    """Of `function(p, data)`. `ways` is the Jacobian of θ in coordinates with this `covariance`.

    NaN where there is no mode. A point `at_edge` may be on a bound, which takes more code.
    """
    theta = density.inside(density.theta) if at_edge else density.theta
    laplace = density.laplace.on(reach.wide) if reach.wide else density.laplace
    value, mode = laplace.at(theta)

    def quantities(theta: Array, u: Array) -> Array:
        p = (*density.packing.unpacked(theta), *density.variables(u))
        return flatten(jax.tree.leaves(function(p, density.data)))

    found, slope = jax.linearize(functools.partial(quantities, theta), mode.u)
    variance = _by_colour(slope, mode, reach.wide, found) if reach.wide else jnp.zeros_like(found)

    def by_solve(element: Array) -> Array:
        pull = jax.vjp(functools.partial(quantities, theta), mode.u)[1]
        (gradient,) = pull((jnp.arange(found.size) == element) * 1.0)
        return gradient @ algebra.solved(laplace.plan, mode.factors, gradient)

    if reach.solved.size:
        variance = jnp.asarray(variance).at[reach.solved].set(jax.lax.map(by_solve, reach.solved))

    ways = jnp.where(jnp.diag(covariance) > 0, ways, 0.0)
    mode_jacobian = laplace.solved(mode, laplace.cross_derivative(theta, mode, ways))
    changes = along(quantities, (theta, mode.u), (ways, mode_jacobian))
    more = jnp.sum((changes @ covariance) * changes, 1)
    results = found, variance, variance + more
    return Conditional(*(jnp.where(jnp.isfinite(value), x, np.nan) for x in results))
