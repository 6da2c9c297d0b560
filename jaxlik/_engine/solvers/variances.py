"""Newton's steps for a model with latent variables, whose bounded parameters are mostly SDs.

In an SD the log-likelihood is level at 0 and bends the wrong way on both sides of its maximum. A
plain step from above overshoots to 0, and the way back is slow. Where the Hessian is indefinite,
the length of a step means little, whether or not the SD was declared with a bound.
"""

import numpy as np

from jaxlik._engine.arrays import Coordinates, Scalar
from jaxlik._engine.solvers.quadratic import Point, Stepper
from jaxlik._engine.solvers.skeleton import SADDLE

_SHARE = 0.5  # of the way to a distant bound, which is the most that one step goes
_DISTANT = 0.2  # a bound at which the log-likelihood would differ by about this much
_ALL_BUT, _BESIDE = 0.1, 1e-2  # a share of the way, and a squared distance in SEs, that are skipped
_OF_GRADIENT = 1.5  # such a step's most, against that of moving each coordinate on its own


class WaryStepper(Stepper):
    steps, rough = 150, 100

    def advance(self, z: Coordinates, point: Point, fraction: Scalar) -> tuple[Coordinates, Scalar]:
        xp, curvature = self.xp, self.xp.abs(point.curvature)
        room = xp.where(point.step < 0, z - self.ends[0], self.ends[1] - z)
        distant = room * (xp.abs(point.gradient) + room * curvature) > _DISTANT
        limit = xp.min(xp.where(distant, _SHARE * room / xp.abs(point.step), np.inf), axis=0)
        unit, indefinite = xp.sqrt(curvature), point.pivots < SADDLE * curvature
        alone = xp.max(xp.abs(point.gradient) / unit, axis=0)
        tame = _OF_GRADIENT * alone / xp.max(xp.abs(point.step) * unit, axis=0)
        limit = xp.where(xp.any(indefinite, axis=0) & (tame < limit), tame, limit)
        trial, fraction = super().advance(z, point, xp.minimum(fraction, limit))
        for end in self.ends:
            gap = xp.abs(trial - end)
            arrived = (gap < _ALL_BUT * xp.abs(z - end)) & (gap**2 * curvature < _BESIDE)
            trial = xp.where(arrived, end, trial)
        return trial, fraction
