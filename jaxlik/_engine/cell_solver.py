"""Primal-dual Newton steps on the Lagrangian of a constrained multinomial likelihood.

Empty cells get a pseudo-count that shrinks to nothing, which is an interior-point method for
π ≥ 0: each empty cell ends at zero or at a positive value, as the maximum requires.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlik._engine.cell_system import Step, Structure, System
from jaxlik._engine.jaxopt_bridge import IterativeSolver, OptStep
from jaxlik._engine.newton import ROUNDING

_SHRINK = (0.002, 0.03)  # the pseudo-count falls faster as it gets smaller


class Iterate(NamedTuple):
    cells: jax.Array
    beta: jax.Array
    multipliers: jax.Array


class State(NamedTuple):
    error: jax.Array
    dual: jax.Array  # count/π at the solution
    penalties: jax.Array
    pseudo: jax.Array
    earlier: jax.Array  # β at the previous pseudo-count
    exact: jax.Array  # whether to use the constraints' curvature in the next step
    failures: jax.Array
    iterations: jax.Array
    converged: jax.Array
    closest: jax.Array  # the least violation of the constraints so far


@dataclasses.dataclass(eq=False)
class CellNewton(IterativeSolver):
    """`counts` are by cell; `partial` are those of subjects seen only in a margin."""

    structure: Structure
    counts: jax.Array
    partial: jax.Array
    free: jax.Array
    budget: Any = 0

    @property
    def last_pseudo(self) -> jax.Array:
        return 1e-9 * jnp.clip(jnp.max(self.counts.sum(1) + self.partial.sum(1)) / 1e3, 1.0)

    @property
    def first_pseudo(self) -> jax.Array:
        return jnp.clip(jnp.mean(self.counts), 0.01, 0.5) * self.last_pseudo / 1e-9

    def sizes(self) -> jax.Array:
        """The number of subjects in each cell's multinomial."""
        totals = self.structure.margins[-self.structure.totals :]
        return self.counts @ totals.T @ totals + self.partial.sum(1, keepdims=True)

    def start(self, held: jax.Array) -> Iterate:
        """The smoothed table, and the coefficients nearest to it apart from those `held`."""
        structure = self.structure
        totals = structure.margins[-structure.totals :]
        cells = self.counts + self.first_pseudo
        cells /= cells @ totals.T @ totals
        design = np.concatenate(structure.design)
        contrasts = jnp.log(cells @ structure.margins.T) @ structure.contrasts.T
        beta = jnp.where(self.free, np.linalg.pinv(design) @ contrasts.ravel(), held)
        sizes = self.sizes() @ totals.T / totals.sum(1)
        return Iterate(cells, beta, jnp.concatenate([jnp.zeros_like(contrasts), sizes], axis=1))

    def init_state(self, point: Iterate) -> State:
        pseudo = jnp.where(jnp.all(self.counts > 0), self.last_pseudo, self.first_pseudo)
        dual = (self.counts + self.first_pseudo) / point.cells
        zero, no = jnp.zeros((), int), jnp.array(False)
        penalties = jnp.zeros_like(point.multipliers)
        return State(
            jnp.ones(()),
            dual,
            penalties,
            pseudo,
            point.beta,
            no,
            zero,
            zero,
            no,
            jnp.array(jnp.inf, float),
        )

    def system(self, point: Iterate, dual: jax.Array, exact: Any) -> System:
        structure = self.structure
        bend = point.multipliers[:, : -structure.totals] @ structure.contrasts
        w = (self.partial - exact * bend) / (point.cells @ structure.margins.T) ** 2
        return System(structure, point.cells, dual / point.cells, w, self.free)

    def _search(self, point: Iterate, step: Step, longest: Any, merit: Any, slope: Any) -> Any:
        """The step length, by halving until the penalised objective falls; 0 if it never does."""
        before = merit(point.cells, point.beta)

        def rejected(length: jax.Array) -> jax.Array:
            after = merit(point.cells + length * step.cells, point.beta + length * step.beta)
            enough = after <= before + 1e-4 * length * slope + ROUNDING * jnp.abs(before)
            return ~enough & (length > 1e-4 * longest)

        length = lax.while_loop(rejected, lambda length: length / 2, longest)
        return jnp.where(length > 1e-4 * longest, length, 0.0)

    def update(self, point: Iterate, state: State) -> Any:
        structure, cells, pseudo = self.structure, point.cells, state.pseudo
        counts, sums = jnp.where(self.counts > 0, self.counts, pseudo), cells @ structure.margins.T
        system = self.system(point, state.dual, state.exact)
        gradient = -counts / cells - (self.partial / sums) @ structure.margins
        force = jnp.einsum("gq,gqr->gr", point.multipliers, system.slopes) @ structure.margins
        residual = structure.residual(cells, point.beta)
        step = system.step(gradient + force, residual, point.multipliers)
        dual_step = counts / cells - state.dual - system.d * step.cells

        moved = step.cells @ structure.margins.T
        size = jnp.sum(system.d * step.cells**2)
        curvature = size + jnp.sum(system.w * moved**2)
        needed = 1.5 * jnp.abs(point.multipliers + step.multipliers) + pseudo
        penalties = jnp.maximum(needed, (state.penalties + needed) / 2)
        violation = jnp.sum(penalties * jnp.abs(residual))

        def merit(x: jax.Array, beta: jax.Array) -> jax.Array:
            loglik = jnp.sum(counts * jnp.log(x)) + jnp.sum(
                self.partial * jnp.log(x @ structure.margins.T)
            )
            return jnp.sum(penalties * jnp.abs(structure.residual(x, beta))) - loglik

        def inside(value: jax.Array, change: jax.Array) -> jax.Array:
            return 0.99 / jnp.maximum(jnp.max(-change / value), 0.99)

        longest = inside(cells, step.cells)
        slope = jnp.sum(gradient * step.cells) - violation
        # Close to the solution the constraints' curvature would make the merit refuse a good step.
        stretch = jnp.max(jnp.abs(moved / sums))
        close = (size < 1e-2) & (stretch < 0.03)
        sound = jnp.isfinite(size) & (curvature > -1e-3 * size) & (close | (slope < 0))
        length = lax.cond(
            close | ~sound,
            lambda: longest,
            lambda: self._search(point, step, longest, merit, slope),
        )
        length = jnp.where(sound, length, 0.0)
        taken = length > 0

        def advance(value: jax.Array, change: jax.Array, fraction: Any = length) -> jax.Array:
            return jnp.where(taken, value + fraction * change, value)

        new = Iterate(*map(advance, point, step))
        dual = advance(state.dual, dual_step, inside(state.dual, dual_step))
        dual = jnp.clip(dual, 1e-4 * counts / new.cells, 1e4 * counts / new.cells)

        worst, last = jnp.max(jnp.abs(residual)), pseudo <= self.last_pseudo
        empties = jnp.sum(self.counts == 0)
        centred = (length > 0.9) & (size < pseudo * (1 + empties / 4)) & (stretch < 0.5) & ~last
        converged = taken & last & (size < 1e-6 * pseudo) & (worst < 1e-8) & (stretch < 1e-4)
        failures = jnp.where(taken, 0, state.failures + 1)
        going = ~converged & (failures < 3) & (state.iterations + 1 < self.budget)
        state = State(
            going * 1.0,
            dual,
            jnp.where(taken, penalties, state.penalties),
            jnp.where(
                centred, jnp.maximum(pseudo * jnp.clip(pseudo, *_SHRINK), self.last_pseudo), pseudo
            ),
            jnp.where(centred & (pseudo > 20 * self.last_pseudo), new.beta, state.earlier),
            length > 0.1 * longest,
            failures,
            state.iterations + 1,
            converged,
            jnp.minimum(state.closest, worst),
        )
        return OptStep(new, state)
