"""Primal-dual Newton steps on the Lagrangian of a constrained multinomial likelihood.

Empty cells get a pseudo-count that shrinks to nothing, which is an interior-point method for
π ≥ 0: each empty cell ends at zero or at a positive value, as the maximum requires.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxlik._engine.arrays import ROUNDING, SUFFICIENT, Array, Count, Mask, choose, namespace
from jaxlik._engine.model.table import Structure
from jaxlik._engine.solvers.skeleton import Solver
from jaxlik._engine.solvers.table.system import Step, System

_FIRST_PSEUDO = (0.01, 0.5)  # the mean count, kept within these
_LAST_PSEUDO, _LARGE_GROUP = 1e-9, 1e3  # in a larger group it grows, to stay above rounding error
_SHRINK = (0.002, 0.03)  # the pseudo-count falls faster as it gets smaller
_EARLIER = 20  # times the last pseudo-count: far enough back to show a coefficient's drift
_TO_BOUNDARY = 0.99  # the share of the way to an empty cell that one step may go
_SHORTEST = 1e-4  # of the longest step allowed
_PENALTY = 1.5  # times each multiplier, so that the step lowers the merit
_DUAL_RANGE = 1e4  # how far a dual may stray from count/π
_UPHILL = -1e-3  # curvature, against the step's size, that shows the exact Hessian is indefinite
_FULL, _USEFUL = 0.9, 0.1  # step lengths: on the central path, and enough to trust the curvature
_FAILURES = 3
# A step's squared size in SEs, and its largest relative change to a margin.
_CLOSE_SIZE, _CLOSE_STRETCH = 1e-2, 0.03
_CENTRED_STRETCH = 0.5
_LAST_SIZE, _LAST_STRETCH, _LAST_VIOLATION = 1e-6, 1e-4, 1e-8


class Iterate(NamedTuple):
    cells: Array
    beta: Array
    multipliers: Array


class State(NamedTuple):
    going: Mask
    dual: Array  # count/π at the solution
    penalties: Array
    pseudo: Array
    earlier: Array  # β at the previous pseudo-count
    exact: Mask  # whether to use the constraints' curvature in the next step
    failures: Array
    iterations: Array
    converged: Array
    closest: Array  # the least violation of the constraints so far


class TableNewton(Solver[Iterate, State]):
    """`counts` are by cell; `partial` are those of subjects seen only in a margin."""

    def __init__(
        self, structure: Structure, counts: Array, partial: Array, free: Array, budget: Count
    ) -> None:
        self.xp = xp = namespace(counts, free)
        self.structure, self.counts, self.partial = structure, counts, partial
        self.free, self.budget = free, budget
        growth = xp.maximum(xp.max(counts.sum(1) + partial.sum(1)) / _LARGE_GROUP, 1.0)
        self.last_pseudo = _LAST_PSEUDO * growth
        self.first_pseudo = xp.clip(xp.mean(counts), *_FIRST_PSEUDO) * growth

    def sizes(self) -> Array:
        """The number of subjects in each cell's multinomial."""
        totals = self.structure.margins[-self.structure.totals :]
        return self.counts @ totals.T @ totals + self.partial.sum(1, keepdims=True)

    def start(self, held: Array) -> Iterate:
        """The smoothed table, and the coefficients nearest to it apart from those `held`."""
        xp, structure = self.xp, self.structure
        totals = structure.margins[-structure.totals :]
        cells = self.counts + self.first_pseudo
        cells = cells / (cells @ totals.T @ totals)
        design = np.concatenate(structure.design)
        contrasts = xp.log(cells @ structure.margins.T) @ structure.contrasts.T
        beta = xp.where(self.free, np.linalg.pinv(design) @ contrasts.ravel(), held)
        sizes = self.sizes() @ totals.T / totals.sum(1)
        return Iterate(cells, beta, xp.concatenate([xp.zeros_like(contrasts), sizes], axis=1))

    def begin(self, point: Iterate) -> State:
        xp = self.xp
        none, no = xp.zeros((), int), xp.array(False)
        return State(
            going=~no,
            dual=(self.counts + self.first_pseudo) / point.cells,
            penalties=xp.zeros_like(point.multipliers),
            pseudo=xp.where(xp.all(self.counts > 0), self.last_pseudo, self.first_pseudo),
            earlier=point.beta,
            exact=no,
            failures=none,
            iterations=none,
            converged=no,
            closest=xp.array(np.inf, float),
        )

    def system(self, point: Iterate, dual: Array, exact: Mask) -> System:
        structure = self.structure
        bend = point.multipliers[:, : -structure.totals] @ structure.contrasts
        w = (self.partial - exact * bend) / (point.cells @ structure.margins.T) ** 2
        return System(structure, point.cells, dual / point.cells, w, self.free)

    def system_at(self, point: Iterate, state: State, exact: Mask) -> System:
        """The equations for the step from this point."""
        return self.system(point, state.dual, exact)

    def _along(self, point: Iterate, step: Step, length: Array) -> Iterate:
        return Iterate(*(x + length * change for x, change in zip(point, step, strict=True)))

    def _longest(self, cells: Array, change: Array) -> Array:
        return self._inside(cells, change)

    def _curved(self) -> Array:
        """The margins whose logarithms bend along a step."""
        return np.ones(len(self.structure.margins), bool)

    def _trusts_curvature(self, length: Array, longest: Array) -> Mask:
        return length > _USEFUL * longest

    def _search(
        self,
        point: Iterate,
        step: Step,
        longest: Array,
        merit: Callable[[Array, Array], Array],
        slope: Array,
    ) -> Array:
        """The step length, by halving until the penalised objective falls; 0 if it never does."""
        xp, before = self.xp, merit(point.cells, point.beta)

        def rejected(length: Array) -> Mask:
            after = merit(*self._along(point, step, length)[:2])
            enough = after <= before + SUFFICIENT * length * slope + ROUNDING * xp.abs(before)
            return ~enough & (length > _SHORTEST * longest)

        length = xp.while_loop(rejected, lambda length: length / 2, longest)
        return xp.where(length > _SHORTEST * longest, length, 0.0)

    def _inside(self, value: Array, change: Array) -> Array:
        """The longest step that keeps `value` positive."""
        return _TO_BOUNDARY / self.xp.maximum(self.xp.max(-change / value), _TO_BOUNDARY)

    def step(self, point: Iterate, state: State) -> tuple[Iterate, State]:
        xp, structure, cells, pseudo = self.xp, self.structure, point.cells, state.pseudo
        counts, sums = xp.where(self.counts > 0, self.counts, pseudo), cells @ structure.margins.T
        system = self.system_at(point, state, state.exact)
        gradient = -counts / cells - (self.partial / sums) @ structure.margins
        force = (point.multipliers[:, None] @ system.slopes)[:, 0] @ structure.margins
        residual = structure.residual(cells, point.beta)
        step = system.step(gradient + force, residual, point.multipliers)
        dual_step = counts / cells - state.dual - system.d * step.cells

        moved = step.cells @ structure.margins.T
        size = xp.sum(system.d * step.cells**2)
        curvature = size + xp.sum(system.w * moved**2)
        needed = _PENALTY * xp.abs(point.multipliers + step.multipliers) + pseudo
        penalties = xp.maximum(needed, (state.penalties + needed) / 2)

        def merit(x: Array, beta: Array) -> Array:
            partly = xp.sum(self.partial * xp.log(x @ structure.margins.T))
            loglik = xp.sum(counts * xp.log(x)) + partly
            return xp.sum(penalties * xp.abs(structure.residual(x, beta))) - loglik

        longest = self._longest(cells, step.cells)
        slope = xp.sum(gradient * step.cells) - xp.sum(penalties * xp.abs(residual))
        # Close to the solution the constraints' curvature would make the merit refuse a good step.
        stretch = xp.max(xp.abs(moved / sums) * self._curved())
        close = (size < _CLOSE_SIZE) & (stretch < _CLOSE_STRETCH)
        # The last step is mostly rounding error, and its curvature says nothing.
        still = (size < _LAST_SIZE * pseudo) & (stretch < _LAST_STRETCH)
        sound = still | (xp.isfinite(size) & (curvature > _UPHILL * size) & (close | (slope < 0)))
        length = xp.cond(
            close | ~sound,
            lambda: longest,
            lambda: self._search(point, step, longest, merit, slope),
        )
        length = xp.where(sound, length, 0.0)
        taken = length > 0

        new = choose(taken, self._along(point, step, length), point)
        reach = self._inside(state.dual, dual_step)
        dual = xp.where(taken, state.dual + reach * dual_step, state.dual)
        central = counts / new.cells

        worst, last = xp.max(xp.abs(residual)), pseudo <= self.last_pseudo
        on_path = size < pseudo * (1 + xp.sum(self.counts == 0) / 4)
        centred = (length > _FULL) & on_path & (stretch < _CENTRED_STRETCH) & ~last
        converged = taken & last & still & (worst < _LAST_VIOLATION)
        failures = xp.where(taken, 0, state.failures + 1)
        smaller = xp.maximum(pseudo * xp.clip(pseudo, *_SHRINK), self.last_pseudo)
        remembered = centred & (pseudo > _EARLIER * self.last_pseudo)
        return new, State(
            going=~converged & (failures < _FAILURES) & (state.iterations + 1 < self.budget),
            dual=xp.clip(dual, central / _DUAL_RANGE, central * _DUAL_RANGE),
            penalties=xp.where(taken, penalties, state.penalties),
            pseudo=xp.where(centred, smaller, pseudo),
            earlier=xp.where(remembered, new.beta, state.earlier),
            exact=self._trusts_curvature(length, longest),
            failures=failures,
            iterations=state.iterations + 1,
            converged=converged,
            closest=xp.minimum(state.closest, worst),
        )
