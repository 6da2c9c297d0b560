"""Compare all that fits claim with the values of the user's functions around their estimates.

A glance at a few points nearly always settles it. If not, differences are taken along every
parameter's own direction with steps of many sizes. A claim is refuted only by steps that agree with
one another, so that noise, a kink or a plateau raises no alarm.

Arrays have a first axis of replicates, and then one of points or of steps.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxlik._engine.arrays import (
    HOST,
    ROUNDING,
    Array,
    Coordinates,
    Mask,
    choose,
    namespace,
    spread,
)
from jaxlik._engine.checking.reference import Points, Reference
from jaxlik._engine.compiler.problem import Problem
from jaxlik._engine.model.cases import Case
from jaxlik._engine.model.status import Flag, Reason, Status
from jaxlik._engine.solvers import bounds
from jaxlik._engine.solvers.outcome import Outcome
from jaxlik._engine.solvers.skeleton import rough_size

# Gaps: of a slope in SEs, and of a curvature or a variance against itself.
_SUSPECT, _MATERIAL = 2e-4, 1e-2
# In SEs. With a whole ratio, neighbouring steps can agree on the stairs that rounding makes.
_SHORT, _STEPS = 1e-3, 0.25 / np.exp(np.arange(8))[None]
_STEADY, _CLEAR = 0.1, 5  # how little neighbouring steps may differ, and a gap's multiple of that
_INWARDS, _CLIMB = 100.0 ** np.arange(-5, 0), 1e-4  # against a rough size, and in log-likelihood
_FINEST = 1e-12  # an SE against its estimate, below which the steps are lost in rounding
_NUDGES = np.array([0, 1e-13, -1e-13, 1e-11, -1e-11])  # relative moves, as by rounding


class Directions(NamedTuple):
    """Moves of about an SE, with the objective's slope and curvature along each, or NaN."""

    moves: Array
    slopes: Array
    curvatures: Array


class _Differences(NamedTuple):
    centre: Array  # as `_values` gives them
    slopes: Array
    curvatures: Array
    jacobians: Array  # of the reported numbers along the axes: central, and forwards
    rises: Array | None  # inwards from each bound


def _wobble(x: Array) -> Array:
    """How far each step but the first and last is from its neighbours."""
    xp = namespace(x)
    return xp.maximum(xp.abs(x[:, 1:-1] - x[:, :-2]), xp.abs(x[:, 1:-1] - x[:, 2:]))


def _refuted(gaps: Array, errors: Array, steady: Array) -> Array:
    """Whether some steps show a gap beyond doubt, and no others close it."""
    xp = namespace(gaps)
    gaps = xp.abs(gaps[:, 1:-1])
    clear = xp.where(steady & (gaps > _CLEAR * errors), gaps - _CLEAR * errors, 0.0).max(axis=1)
    return (clear > _MATERIAL) & ~(gaps + errors < clear[:, None] / 2).any(axis=1)


class Comparison:
    """In NumPy or in JAX. Each replicate has a source: its reference, and its own case."""

    def __init__(
        self,
        problem: Problem,
        case: Case,
        outcome: Outcome,
        sources: Sequence[tuple[Reference, Case]],
    ) -> None:
        self.problem, self.case, self.outcome, self.sources = problem, case, outcome, sources
        self.xp, self.layout, self.reference = namespace(outcome.z), problem.layout, sources[0][0]
        self.constrained = problem.constraint_count > 0
        self.unfinished = (outcome.status == Status.NOT_CONVERGED)[:, None] & (not self.constrained)

    def _may_hold(self, mask: Array) -> Mask:
        return self.xp is not HOST or mask.any()

    def scales(self) -> tuple[Array, Mask]:
        """The SE of each coordinate that has a valid one, else 0; and whether no other varies."""
        xp, outcome = self.xp, self.outcome
        variance = outcome.inverse.diagonal(0, 1, 2)
        # What the constraints determine has a variance of rounding error.
        least = ROUNDING * variance.max(axis=1, keepdims=True) if self.constrained else 0
        varies = variance > least
        valid = (outcome.se[:, self.problem.elements] > 0) | self.unfinished
        # On an edge, the covariance is that of a barrier.
        regular = varies & valid & (outcome.reason != Reason.EDGE)[:, None]
        return xp.sqrt(xp.where(regular, variance, 0.0)), (regular == varies).all(axis=1)

    def directions(self, sd: Array, every: bool) -> Directions:
        """Two mixtures of the covariance's columns, and if `every` each column too.

        An error of the curvature along a column is one of that parameter's variance.
        """
        xp, outcome, size = self.xp, self.outcome, self.layout.width
        mixtures = spread(2 * size).reshape(2, size) + np.array([[0.0], [1.5]])
        mixtures = np.concatenate([mixtures, np.eye(size)]) if every else mixtures
        weights = mixtures * xp.where(sd > 0, 1 / sd, 0.0)[:, None]
        moves = weights @ outcome.inverse
        squares = (moves * weights).sum(axis=2, keepdims=True)
        moves = xp.where(squares > 0, moves / xp.sqrt(squares), 0.0)
        curvatures = 1.0 * (squares[..., 0] > 0)
        if self._may_hold(self.unfinished):  # such a search may curve upwards, but claims a slope
            free = (sd == 0) & (outcome.gradient != 0) & self.unfinished
            sizes = free * rough_size(xp, outcome.z, self.layout.open)
            others = mixtures * sizes[:, None] * (squares <= 0)
            moves, curvatures = moves + others, xp.where(others.any(axis=2), np.nan, curvatures)
        return Directions(moves, (moves * outcome.gradient[:, None]).sum(axis=2), curvatures)

    def inwards(self) -> Array | None:
        """A move of rough size for each coordinate with bounds, or of 0 if it is on neither."""
        layout, z = self.layout, self.outcome.z
        if not layout.bounded:
            return None
        side = bounds.side(z, layout.lower, layout.upper) * ~self.case.held
        if not self._may_hold(side):
            return None
        bounded = np.flatnonzero(np.isfinite(layout.lower) | np.isfinite(layout.upper))
        ones = bounded[:, None] == np.arange(layout.width)
        return (side * rough_size(self.xp, z, layout.open))[:, None] * ones

    def _parameters(self, z: Coordinates) -> Array:
        fixed = {
            name: x[:, None] if name in self.problem.varying.fixed else x
            for name, x in self.case.fixed.items()
        }
        return self.layout.elements(z, fixed)

    def _values(
        self, p: Array, steps: Array, wanted: Array, count: int, frozen: bool
    ) -> tuple[Array, Array]:
        """The Lagrangian at the first `count` points. And at all, on the last axis: the
        log-likelihood, the largest violation of a constraint, and the reported numbers."""
        xp, problem, outcome = self.xp, self.problem, self.outcome
        each = [
            f.at(case, Points(p[i], steps[i], wanted[i], count), frozen)
            for i, (f, case) in enumerate(self.sources)
        ]
        loglik, rest = (xp.array(x) for x in zip(*each, strict=True))
        end = len(problem.labels) - problem.parameter_count
        reported = xp.concatenate([p[..., : problem.parameter_count], rest[..., :end]], axis=2)
        lagrangian, violation = loglik, xp.zeros(wanted.shape) + outcome.residual[:, None]
        if self.constrained:
            gaps = rest[..., end:]
            if pin := self.case.pin:
                pinned = xp.take_along_axis(reported, pin[0][:, None], 2) - pin[1][:, None]
                gaps = xp.concatenate([gaps, pinned], axis=2)
            lagrangian = loglik - (gaps[:, :count] * outcome.multipliers[:, None]).sum(axis=2)
            violation = xp.maximum(violation, xp.abs(gaps).max(axis=2))
        loglik = xp.concatenate([loglik, violation[:, count:]], axis=1)
        values = xp.concatenate([loglik[..., None], violation[..., None], reported], axis=2)
        lagrangian = xp.where(wanted[:, :count], lagrangian, np.nan)
        return lagrangian, xp.where(wanted[..., None], values, np.nan)

    def _differences(self, moves: Array, sd: Array, steps: Array, frozen: bool) -> _Differences:
        xp, layout, z, inwards = self.xp, self.layout, self.outcome.z[:, None], self.inwards()
        size, both = len(z), steps[:, None, :, None] * np.array([1.0, -1.0])[:, None, None]
        # The points: the estimate, along the moves, inwards, and along the axes.
        along = both[..., None] * moves[:, None, None]
        inside = z[:, :0] if inwards is None else _INWARDS[:, None, None] * inwards[:, None]
        axes = sd[:, :, None] * np.eye(sd.shape[1], layout.width)
        beside = both[..., None] * axes[:, None, None]
        parts = [x.reshape(size, -1, layout.width) for x in (0 * z, along, inside, beside)]
        every, first = xp.concatenate(parts, axis=1), 1 + parts[1].shape[1]
        points, place, count = z + every, np.arange(every.shape[1]), first + parts[2].shape[1]
        allowed = (points >= layout.lower) & (points <= layout.upper)
        wanted = (allowed & (xp.abs(every) * layout.open <= 1)).all(axis=2)
        wanted = wanted & ((place < first) | (place >= count) | every.any(axis=2))
        blurred = (sd > 0) & (sd < _FINEST * xp.abs(z[:, 0, : sd.shape[1]]))
        wanted = wanted & ((place == 0) | ~blurred.any(axis=1, keepdims=True))
        offsets = (both + xp.zeros(along.shape[:4])).reshape(size, -1)
        offsets = xp.concatenate([0 * steps[:, :1], offsets, 0 * parts[2][..., 0]], axis=1)
        rises, values = self._values(self._parameters(points), offsets, wanted, count, frozen)

        rises, h = rises - rises[:, :1], steps[..., None]
        heights = rises[:, 1:first].reshape(along.shape[:4])
        changes = values[:, count:, 2:] - values[:, :1, 2:]
        changes = changes.reshape(*beside.shape[:4], changes.shape[2])
        return _Differences(
            centre=values[:, 0],
            slopes=(heights[:, 1] - heights[:, 0]) / (2 * h),
            curvatures=-heights.sum(axis=1) / h**2 - self.reference.inner_curvature,
            jacobians=xp.array([(changes[:, 0] - changes[:, 1]) / 2, changes[:, 0]]) / h[..., None],
            rises=None if inwards is None else rises[:, first:].reshape(inside.shape[:3]),
        )

    def _variances(self, jacobians: Array, sd: Array, complete: Mask) -> Array:
        """Of the reported numbers by the delta method, against our own."""
        xp, se, size = self.xp, self.outcome.se[:, None], sd.shape[1]
        slopes = jacobians * xp.where(sd > 0, 1 / sd, 0.0)[:, None, :, None]
        found = (self.outcome.inverse[:, None, :size, :size] @ slopes * slopes).sum(axis=-2)
        # A variance that is a small difference of large terms cannot be judged by its own size.
        unit = se**2 + _SUSPECT * xp.abs(jacobians).sum(axis=-2) ** 2
        return xp.where(
            (se > 0) & xp.reshape(complete, (-1, 1, 1)), 1 + (found - se**2) / unit, 1.0
        )

    def _other_values(self, found: Array, noise: Array | float = 0.0) -> Array:
        """As `_values`. A limit is no value."""
        xp, outcome = self.xp, self.outcome
        limit = (outcome.flag == Flag.INFINITE) | (outcome.flag == Flag.AT_BOUND)
        claims = [
            outcome.loglik[:, None],
            outcome.residual[:, None],
            xp.where(limit, np.nan, outcome.estimate),
        ]
        claim = xp.concatenate(claims, axis=1)
        gaps = xp.abs(found - claim) - self.reference.precision * xp.abs(claim) - 10 * noise
        own = gaps[:, :2] > np.array([self.reference.tolerance, 1e-6])
        return xp.concatenate([own, gaps[:, 2:] > _SUSPECT * xp.fmax(outcome.se, 1e-6)], axis=1)

    def _climbs(self, rises: Array, noise: Array | float = 0.0) -> Array:
        """Before it has fallen. Off the constraints, only a slope says anything."""
        climbs = (rises > _CLIMB + 10 * noise) & ((rises < -noise - 1e-9).cumsum(axis=1) == 0)
        if self.constrained:
            climbs = climbs & (rises < 200 * self.xp.roll(rises, 1, axis=1))
        return climbs.any(axis=1) & (self.outcome.status < Status.NOT_CONVERGED)[:, None]

    def glance(self) -> Array:
        """Whether there is any reason to look closer at each."""
        xp, outcome, (sd, complete) = self.xp, self.outcome, self.scales()
        moves, slopes, curvatures = self.directions(sd, False)
        step = _SHORT * xp.sqrt(xp.minimum(xp.fmax(_SHORT * xp.abs(outcome.loglik), 1.0), 1e4))
        found = self._differences(moves, sd, step[:, None], False)
        gaps = [
            (found.slopes[:, 0] - slopes) / (1 + xp.abs(slopes)),
            xp.where(xp.isnan(curvatures), 0.0, found.curvatures[:, 0] - curvatures),
            self._variances(found.jacobians[0], sd, complete)[:, 0] - 1,
        ]
        wrong = [
            ~(xp.abs(xp.concatenate(gaps, axis=1)) < _SUSPECT),
            self._other_values(found.centre),
        ]
        wrong += [] if found.rises is None else [self._climbs(found.rises)]
        return xp.concatenate(wrong, axis=1).any(axis=1) & ~xp.isnan(found.centre[:, 0])

    def _noise(self) -> Array:
        """As `_values`. It is infinite where rounding decides whether a value is finite."""
        xp, p = self.xp, self._parameters(self.outcome.z[:, None])
        nudged = p * (1 + _NUDGES[:, None] * spread(p.shape[2]))
        every = np.ones((len(p), len(_NUDGES)), bool)
        found = self._values(nudged, 0.0 * every, every, len(_NUDGES), False)[1]
        changes = xp.where(
            xp.isfinite(found), xp.abs(found - found[:, :1]) + ROUNDING * xp.abs(found), 0.0
        )
        return changes.max(axis=1)

    def scrutinised(self) -> Outcome:
        """For one replicate: its outcome, refuted if the user's functions do not bear it out."""
        xp, outcome, (sd, complete), noise = self.xp, self.outcome, self.scales(), self._noise()
        moves, slopes, curvatures = self.directions(sd, True)
        frozen, h = any(f.stops_gradient for f in self.reference.originals), _STEPS[:, 1:-1, None]
        found = self._differences(moves, sd, xp.asarray(_STEPS), frozen)
        # A jump of the curvature at the estimate shows in the slopes.
        error = _wobble(found.curvatures) + 3 * _wobble(found.slopes) / h
        error = error + 4 * ROUNDING * xp.abs(outcome.loglik) / h**2
        steady = error < _STEADY * xp.abs(
            found.curvatures[:, 1:-1] + self.reference.inner_curvature
        )
        size = 1 + xp.abs(slopes)
        along = _refuted((found.slopes - slopes) / size, _wobble(found.slopes) / size, steady)
        along = along | _refuted(found.curvatures - curvatures, error, steady)
        central, forward = self._variances(found.jacobians, sd, complete)
        error = _wobble(central) + xp.abs(forward - central)[:, 1:-1]
        named = _refuted(central - 1, error, error < _STEADY * central[:, 1:-1])
        shown = along[:, 2:]  # the columns follow the two mixtures
        if found.rises is not None:
            climbs = self._climbs(found.rises, noise[0, 0])[..., None]
            shown = shown | (climbs & (self.inwards() != 0)).any(axis=1)
        elements = self.problem.elements[: shown.shape[1], None] == np.arange(named.shape[1])
        named = named | (shown[..., None] & elements).any(axis=1)
        values = self._other_values(found.centre, noise)
        sloped = named.any() | along.any()
        judged = choose(sloped, outcome.refuted(Reason.OTHER_SLOPE, named), outcome)
        return choose(values.any(), outcome.refuted(Reason.OTHER_VALUE, values[:, 2:]), judged)
