"""The same search with its steps taken in log π, for the tables on which the first one fails.

A contrast of single cells can tie an empty cell to the product of others. It then vanishes as a
power of the pseudo-count, which straight steps in π overshoot. In log π that contrast is linear.
These steps shrink a cell by about e at a time, so an ordinary table takes several times as many.
"""

import numpy as np

from jaxlik._engine.arrays import Array, Mask
from jaxlik._engine.solvers.table.newton import Iterate, State, TableNewton
from jaxlik._engine.solvers.table.system import Step, System

_LEAST_WEIGHT = 1e-4  # of a cell's curvature against its count, so that the system stays regular
_FARTHEST = 3.0  # that a step may move the logarithm of a cell


class LogNewton(TableNewton):
    def system_at(self, point: Iterate, state: State, exact: Mask) -> System:
        xp, structure = self.xp, self.structure
        a, totals = structure.margins, structure.totals
        counts = xp.where(self.counts > 0, self.counts, state.pseudo)
        sums, single = point.cells @ a.T, ~self._curved()
        bend = point.multipliers[:, :-totals] @ structure.contrasts
        pull = (bend * ~single - self.partial) / sums @ a
        pull = pull + point.multipliers[:, -totals:] @ a[-totals:]
        # The two agree at the solution. Until then the larger keeps a step to about one unit.
        weight = xp.maximum(xp.abs(point.cells * pull), xp.abs(counts - (bend * single) @ (a > 0)))
        d = xp.maximum(weight, _LEAST_WEIGHT * counts) / point.cells**2
        w = (self.partial - exact * bend * ~single) / sums**2
        return System(structure, point.cells, d, w, self.free)

    def _along(self, point: Iterate, step: Step, length: Array) -> Iterate:
        cells = point.cells * self.xp.exp(length * step.cells / point.cells)
        return super()._along(point, step, length)._replace(cells=cells)

    def _longest(self, cells: Array, change: Array) -> Array:
        return _FARTHEST / self.xp.maximum(self.xp.max(self.xp.abs(change / cells)), _FARTHEST)

    def _curved(self) -> Array:
        return np.count_nonzero(self.structure.margins, axis=1) > 1

    def _trusts_curvature(self, length: Array, longest: Array) -> Mask:
        return length > 0
