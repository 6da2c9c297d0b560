"""What Laplace's approximation leaves out, from the joint density at nodes around the mode.

The user's function returns a sum. Its terms are found in the program and added up by independent
block, so that each block has an integral of its own.
"""

import functools
import itertools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp

from jaxlik._engine.arrays import Array
from jaxlik._engine.compiler.derivatives.calculus import Calculus, Derivatives
from jaxlik._engine.compiler.integration.elements import ADDITIVE, Known, Replay
from jaxlik._engine.compiler.integration.laplace import Guide, Joint, Laplace
from jaxlik._engine.compiler.integration.search import Mode
from jaxlik._engine.compiler.integration.sparse import algebra
from jaxlik._engine.compiler.integration.sparse.structure import Structure
from jaxlik._engine.compiler.integration.survey import numbered
from jaxlik._engine.compiler.program import Operation, Program, Slot, Slots, is_float, run

MOST_DIMENSIONS = 3
_MOST_POINTS = 1_000_000
_AT_ONCE = 1 << 16  # numbers in the largest array, times the nodes that are taken together


def _tail(program: Program, latent: Sequence[Slot]) -> tuple[list[Operation], list[Slot]]:
    """The last operations, which are linear in what they take of the variables, and those slots."""
    varying = program.downstream(latent)
    wanted, tail = varying.intersection(program.outputs), []
    for op in reversed(program.operations):
        moving = [i for i, slot in enumerate(op.inputs) if slot in varying]
        scales = op.name in ("mul", "dot_general") or (op.name, moving) == ("div", [0])
        linear = op.name in (*ADDITIVE, "cumsum") or (scales and len(moving) == 1)
        # A choice or an index that depends on the variables is no sum of terms.
        slots = (*op.outputs, *(op.inputs[i] for i in moving))
        linear = linear and all(is_float(program.types[slot]) for slot in slots)
        if linear and not wanted.isdisjoint(op.outputs):
            wanted = wanted.difference(op.outputs).union(op.inputs[i] for i in moving)
            tail.append(op)
    return tail[::-1], sorted(wanted)


def summands(program: Program, latent: Sequence[Slot]) -> list[Slot]:
    return _tail(program, latent)[1]


def by_block(
    program: Program, latent: Sequence[Slot], fixed: Slots, structure: Structure
) -> Callable[[Slots], Array]:
    """From the value of every slot: minus each block's terms, but for a constant."""
    (tail, terms), count = _tail(program, latent), len(structure.sizes)
    if count == 1:
        return lambda slots: -jnp.sum(slots[program.outputs[0]])[None]
    given = numbered(program, latent, structure.blocks + 1.0)
    inputs = [given.get(slot) or Known(value=fixed.get(slot)) for slot in program.inputs]
    labels = Replay(0, labelling=True, steps=True).run(program, inputs)

    def totals(slots: Slots) -> Array:
        def total(*values: Array) -> Array:
            run(tail, others := {**slots, **dict(zip(terms, values, strict=True))})
            return -jnp.sum(others[program.outputs[0]])

        weights = jax.grad(total, range(len(terms)))(*(jnp.zeros_like(slots[s]) for s in terms))
        sums: Array = jnp.zeros(count + 1)
        for slot, weight in zip(terms, weights, strict=True):
            blocks = jnp.asarray(labels[slot].nodes, np.int32)
            sums = algebra.added(sums, blocks, weight * jnp.where(weight != 0, slots[slot], 0.0))
        return sums[1:]

    return totals


def checked_size(structure: Structure, count: int) -> int:
    """The dimension of the largest block, which must be small."""
    size = int(structure.sizes.max())
    if size > MOST_DIMENSIONS:
        raise ValueError(
            f"Latent(nodes=) needs independent blocks of at most {MOST_DIMENSIONS} variables, but "
            f"here {size:,} are linked. Nested, crossed and serial effects link them, and so does "
            "a total kept inside a loop. Leave nodes out, and use jaxlik.check_laplace."
        )
    if count**size > _MOST_POINTS:
        raise ValueError(f"{count} nodes in each of {size} dimensions are too many: use fewer")
    return size


class Quadrature:
    """`terms` is the joint objective by block."""

    def __init__(self, laplace: Laplace, terms: Joint) -> None:
        self.laplace, self.terms, self.at_once = laplace, terms, max(_AT_ONCE // laplace.largest, 1)

    def log_ratios(
        self,
        theta: Array,
        u: Array,
        factors: algebra.Factors,
        normals: Callable[[Array], Array],
        count: int,
    ) -> Array:
        """Of the joint density to its normal approximation, by node and block."""
        structure, at_mode = self.laplace.structure, self.terms(theta, u)

        def one(index: Array) -> Array:
            z = normals(index)
            squares = algebra.added(jnp.zeros_like(at_mode), structure.blocks, z**2 / 2)
            return (
                at_mode
                + squares
                - self.terms(theta, u + algebra.spread(structure.elimination, factors, z))
            )

        parts = -(-count // self.at_once)
        indices = np.minimum(np.arange(count + -count % parts), count - 1).reshape(parts, -1)
        some = jax.vmap(one)
        found = some(indices[0]) if parts == 1 else lax.map(jax.checkpoint(some), indices)
        return found.reshape(-1, len(at_mode))[:count]


class Adaptive:
    """Gauss-Hermite with `count` nodes in each of `size` dimensions, in place of `Laplace`."""

    def __init__(self, quadrature: Quadrature, count: int, size: int) -> None:
        from scipy import special

        self.quadrature, self.laplace = quadrature, quadrature.laplace
        roots, weights = special.roots_hermitenorm(count)
        roots, logs = roots[weights > 0], np.log(weights[weights > 0] / weights.sum())
        self.grid = np.array(list(itertools.product(roots, repeat=size)))
        self.logs = np.sum(list(itertools.product(logs, repeat=size)), axis=1)

    def _around(self, theta: Array, u: Array) -> Array:
        laplace, grid = self.laplace, jnp.asarray(self.grid)
        factors = algebra.factored(laplace.plan, laplace.entries(theta, u))
        ratios = self.quadrature.log_ratios(
            theta,
            u,
            factors,
            lambda index: algebra.picked(grid[index], laplace.structure.places),
            len(grid),
        )
        return (
            laplace.approximation(laplace.joint(theta, u), factors)
            - logsumexp(ratios + self.logs[:, None], 0).sum()
        )

    def outermost(self, theta: Array, mode: Mode) -> tuple[Array, Array]:
        """The variables at the first and last node, and the blocks' terms added up there."""
        terms, laplace = functools.partial(self.quadrature.terms, theta), self.laplace

        def one(node: Array) -> tuple[Array, Array]:
            normals = algebra.picked(node, laplace.structure.places)
            u = mode.u + algebra.spread(laplace.plan, mode.factors, normals)
            return u, mode.value + jnp.sum(terms(u) - terms(mode.u))

        return lax.map(one, self.grid[[0, -1]])

    def at(self, theta: Array) -> tuple[Array, Mode]:
        value, mode = self.laplace.at(theta)
        return jnp.where(jnp.isfinite(value), self._around(theta, mode.u), value), mode

    def derivatives(self, theta: Array, guess: Array | None = None) -> tuple[Derivatives, Guide]:
        """Two steps with H held constant give the mode its first two derivatives."""
        laplace = self.laplace
        value, mode = laplace.at(theta, guess)

        def moved(theta: Array) -> Array:
            def step(u: Array, _: int) -> Array:
                return u - algebra.solved(laplace.plan, mode.factors, laplace.slope(theta, u))

            return self._around(theta, functools.reduce(step, range(2), mode.u))

        found = Calculus().hessian(moved, theta)
        found = found._replace(value=jnp.where(jnp.isfinite(value), found.value, value))
        return found, Guide(mode.u, jnp.zeros((mode.u.size, theta.size)), mode.factors.loss)
