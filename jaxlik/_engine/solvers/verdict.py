"""From the careful solver's end point to a status, and a flag for each reported number."""

from typing import NamedTuple

import numpy as np

from jaxlik._engine.arrays import NEAR, ROUNDING, Array, Coordinates, Mask, choose
from jaxlik._engine.model.status import Flag, Reason, Status
from jaxlik._engine.solvers import bounds, idle, probes
from jaxlik._engine.solvers.feasible import FeasibleSet, Local
from jaxlik._engine.solvers.outcome import Outcome, Reported, delta_method, standard_errors, typed
from jaxlik._engine.solvers.trust import PRESSING, State

# Decrements: at a maximum; the most that rounding may add to that; where the other estimates of a
# runaway fit have settled; and beyond which a search says nothing of where it was heading.
_REACHED, _MOST_ROUNDING, _SETTLED, _ADRIFT = 1e-8, 1e-2, 1e-4, 0.5
_END_OF_LOGS, _END_OF_REALS = 30.0, 1e12  # distances that use up the digits of a float
_LAST_LOG, _LEFT_OF_TAIL = 345.0, 1e-3  # beyond the first a square overflows; the second is a gain
_RISING = 1e-3  # the least slope, over a rough size, of a likelihood that has no limit
_LONG = 500  # iterations, after which a search that is cut short has shown where it was going
_SINGULAR_ROOT = 1e-6  # against its start: squared, it is all but lost in a covariance matrix
_ILL = 1e-8  # an eigenvalue of the scaled Hessian
_OWED = 1.01  # the most that directions left out may add to a valid variance
_DETERMINED = 1e-18  # what the constraints leave of the variance of a quantity that they fix
_UNCHANGED = 1e-15
_VANISHED = 1e-4  # against its start, so that a coordinate with no effect is not taken for 0
_GONE = 1e-6  # a curvature over a rough size, where a coordinate has no effect left


class _Search(NamedTuple):
    """How a search ended."""

    reached: Mask
    settled: Mask  # at a maximum, or levelling off towards one
    unbounded: Mask
    heading: Array  # the direction in which coordinates run away
    cut_off: Mask  # by the end of floating point
    collapsed: Array  # those that an unbounded likelihood has drawn to a singular matrix


def _search(
    region: FeasibleSet, z: Coordinates, origin: Coordinates, state: State, line: probes.Line
) -> _Search:
    xp, left, finished = region.xp, state.local.decrement, state.reason != Reason.BUDGET
    # No search gets closer than the rounding of the estimates themselves allows.
    rounding = xp.sum(xp.abs(xp.diag(state.local.hessian)) * (ROUNDING * z) ** 2)
    reached = left < _REACHED + xp.minimum(rounding, _MOST_ROUNDING)
    heading = xp.where((left < NEAR) | ((left < _ADRIFT) & finished), line.heading, 0.0)
    settled = (reached | xp.any(heading != 0)) & ~(line.gain > 0)
    # So slow a tail that floating point ends before it does, and the probes see nothing.
    last = region.layout.open & (xp.abs(z) > _LAST_LOG) & ~region.held & (heading == 0)
    last = (
        last & (xp.abs(z - origin) > _END_OF_LOGS) & finished & (left + line.gain < _LEFT_OF_TAIL)
    )
    heading, settled = xp.where(last, xp.sign(z), heading), settled | xp.any(last)
    # A likelihood that rises without limit carries the search to the end of floating point.
    furthest = xp.where(region.layout.open, _END_OF_LOGS, _END_OF_REALS * region.size(origin))
    rise = state.local.gradient * region.size(z)
    gone = (xp.abs(z - origin) > furthest) & (xp.abs(rise) > _RISING)
    singular = region.layout.mirrored & (xp.abs(z) < _SINGULAR_ROOT * xp.abs(origin))
    # Rounding error stops such a search as if at a maximum, but one that is sharp beyond reason.
    sharp = z**2 * xp.abs(xp.diag(state.local.hessian)) > xp.where(singular, 1, _SINGULAR_ROOT**-2)
    lost = (state.local.eigenvalues[0] < _ILL) & xp.any(sharp & region.layout.mirrored)
    settled = settled & ~(lost & xp.any(singular))
    unbounded = ~settled & xp.any(gone | singular) & (finished | (state.iterations > _LONG))
    heading = xp.where(unbounded, xp.sign(z - origin) * gone, xp.where(settled, heading, 0.0))
    return _Search(reached, settled, unbounded, heading, xp.any(last), singular & unbounded)


def _with_zeros(
    region: FeasibleSet, z: Coordinates, origin: Coordinates, local: Local
) -> tuple[Coordinates, Array]:
    """The point with exact zeros in a singular Cholesky factor, and which are on its diagonal."""
    xp, layout = region.xp, region.layout
    if not layout.mirrored.any():
        return z, xp.zeros(z.size, bool)
    factors = ~layout.open & ~layout.coefficients & np.isinf(layout.lower) & np.isinf(layout.upper)
    least = _VANISHED * xp.min(xp.where(layout.mirrored, xp.abs(origin), np.inf))
    small = xp.abs(z) <= xp.where(layout.mirrored, _VANISHED * xp.abs(origin), least)
    zeros = bounds.vanished(z, xp.diag(local.hessian), factors | layout.mirrored) & small
    zeros = zeros & ~region.held
    vanished = zeros & layout.mirrored
    return xp.where(zeros & xp.any(vanished), 0.0, z), vanished


def _unless_revived(
    region: FeasibleSet,
    z: Coordinates,
    origin: Coordinates,
    local: Local,
    line: probes.Line,
    on_bound: Array,
) -> probes.Line:
    """With any higher point that lies inwards from a bound, or back along a runaway direction."""
    xp, side = region.xp, bounds.side(z, *region.ends)
    back = xp.where(line.inert, 0.0, -line.heading)
    own = xp.where(
        on_bound & ~line.inert, xp.where(side == 0, 1.0, side) * region.size(origin), 0.0
    )
    alone, any_idle = back * region.layout.open, xp.any(line.inert)
    inwards = xp.concatenate([xp.diag(alone + own * any_idle), back[None] * any_idle])
    wanted = (local.decrement < _SETTLED) & ~(line.gain > 0)
    gain, point = idle.revived(region, z, origin, local, line.inert, inwards * wanted)
    return choose(gain > 0, line._replace(heading=0 * back, gain=gain, better=point), line)


def _without_idle(
    region: FeasibleSet,
    z: Coordinates,
    local: Local,
    doubts: probes.Doubts,
    line: probes.Line,
    jacobian: Array,
    resting: Array,
) -> tuple[Local, probes.Doubts]:
    """The curvature of a coordinate with no effect is rounding error, and spoils the others'.

    So is that of one which has run away alone, or is `resting` on a bound.
    """
    xp, runs = region.xp, line.heading != 0
    suspects = xp.any(doubts.every[: z.size] & ~line.inert & ~runs)
    gone = runs & suspects & (xp.abs(xp.diag(local.hessian)) * region.size(z) ** 2 < _GONE)
    idle = (line.inert | gone) & (not region.constrained)
    moved = xp.concatenate([idle, xp.abs(jacobian) @ idle > 0]) & doubts.every
    held = idle | resting
    local = xp.cond(xp.any(held), lambda: region.holding(z, local, held), lambda: local)
    unexplained = xp.any(held) & suspects & ~xp.any(runs & ~gone)
    doubts = xp.cond(
        unexplained, lambda: probes.undetermined(region, z, local, jacobian), lambda: doubts
    )
    return local, probes.Doubts(doubts.every | moved, doubts.noisy & ~moved)


def _without_bounds(region: FeasibleSet, local: Local, inverse: Array, on_bound: Array) -> Array:
    """A coordinate that rests on a bound without being pressed against it is held there too."""
    xp = region.xp
    if region.layout.bounded:
        # One that has no effect has no variance but rounding error, which would spoil the others'.
        resting = on_bound & local.free & (xp.diag(inverse) * local.scale**2 > _DETERMINED)
        own = xp.where(resting[:, None] & resting, inverse, 0.0)
        rtol = 10 * len(own) * np.finfo(float).eps
        inverse = inverse - inverse @ xp.linalg.pinv(own, rtol=rtol, hermitian=True) @ inverse
    stopped = on_bound | ~local.free
    return xp.where(stopped[:, None] | stopped, 0.0, inverse)


def regular(
    region: FeasibleSet, z: Coordinates, local: Local, inverse: Array, on_bound: Array
) -> Reported:
    """The delta method, where a quantity that the constraints fix has a variance of 0."""
    xp, (estimate, variance, flag) = region.xp, delta_method(region.evaluator, z, inverse)
    if not region.constrained:
        return Reported(estimate, variance, flag)
    slopes = region.evaluator.report(z).jacobian / local.scale
    loose = xp.sum(xp.where(local.free & ~on_bound, slopes, 0.0) ** 2, axis=1)
    determined = (loose > 0) & (variance < _DETERMINED * loose)
    flag = xp.where(determined, xp.where(on_bound.any(), Flag.AT_BOUND, Flag.REGULAR), flag)
    return Reported(estimate, xp.where(determined, 0.0, variance), flag)


def judge(
    region: FeasibleSet, z: Coordinates, origin: Coordinates, state: State
) -> tuple[Outcome, Coordinates]:
    """The outcome at `z`, and a higher point that the probes found (else NaN)."""
    xp, evaluator, local = region.xp, region.evaluator, state.local
    size, count = z.size, evaluator.parameter_count
    z, vanished = _with_zeros(region, z, origin, local)
    on_bound = ((bounds.side(z, *region.ends) != 0) & ~region.held) | vanished
    jacobian = evaluator.report(z).jacobian
    doubts = probes.undetermined(region, z, local, jacobian)
    # Each probe of a constrained fit is a search of its own, too dear for a fit that was cut short.
    cut_short = (
        ((state.reason == Reason.BUDGET) | (state.walls > PRESSING))
        & (local.decrement > NEAR)
        & region.constrained
    )
    line = probes.runaways(region, z, origin, local, doubts.every[:size] & ~cut_short)
    line = _unless_revived(region, z, origin, local, line, on_bound)
    search, saddle = _search(region, z, origin, state, line), line.gain > 0

    resting = xp.zeros(size, bool)
    if region.layout.bounded and not region.constrained:
        suspects = doubts.every[:size] & ~xp.any(line.heading != 0) & ~saddle
        z, resting = probes.flat_at_bound(region, z, local, suspects, line.inert)
        on_bound, line = on_bound | resting, line._replace(inert=line.inert & ~resting)
    local, doubts = _without_idle(region, z, local, doubts, line, jacobian, resting)
    doubtful, flagged = doubts.every[:size], doubts.every[size:]
    inverse = probes.pseudo_inverse(local, doubtful)
    # A quantity whose variance owes much to the directions left out has no SE either.
    slopes = xp.where(local.free, jacobian, 0.0)
    kept, whole = (
        xp.sum(slopes @ m * slopes, axis=1) for m in (inverse, probes.pseudo_inverse(local))
    )
    flagged = flagged | (xp.any(doubtful) & (whole > _OWED * kept))
    # A bound on a flat direction takes nothing from the variance of what the data determine.
    inverse = _without_bounds(region, local, inverse, on_bound & ~(doubtful & ~line.inert))
    estimate, variance, flag = regular(region, z, local, inverse, on_bound)

    limit = evaluator.limits(z, search.heading)
    at_end, is_parameter = (limit == 0) | (limit == 1), np.arange(len(flag)) < count
    leaves = ~(limit == estimate) & (xp.isinf(limit) | at_end)
    inert = xp.where(doubtful & ~line.inert, xp.abs(jacobian), 0.0).sum(axis=1) == 0
    idles = inert & (xp.abs(jacobian) @ line.inert > 0) & ~search.unbounded
    flagged = flagged | ((search.unbounded | is_parameter) & leaves)
    changes = ~(xp.abs(limit - estimate) <= _UNCHANGED * xp.abs(estimate))
    runs = flagged & (changes | ((xp.abs(jacobian) @ xp.abs(search.heading) > 0) & at_end))
    runs = runs & ~idles
    flag = xp.where(flagged, xp.where(inert, Flag.INERT, Flag.UNDETERMINED), flag)
    flag = xp.where(doubts.noisy[size:], Flag.NOISY, flag)
    flag = xp.where(runs, xp.where(xp.isfinite(limit), Flag.AT_BOUND, Flag.INFINITE), flag)
    # Rounding can end a runaway search early, before the other estimates have settled.
    early = search.unbounded | search.cut_off | (~search.reached & (local.decrement > _SETTLED))
    flag = xp.where((flag == Flag.REGULAR) & early, Flag.UNSETTLED, flag)

    def any_parameter(code: int) -> Mask:
        return xp.any(flag[:count] == code)

    boundary = xp.any(on_bound & ~line.inert) | xp.any(runs[:count])
    cases = {
        Status.INFEASIBLE: ~state.feasible,
        Status.NON_FINITE: ~xp.isfinite(local.value),
        Status.NOT_CONVERGED: ~search.settled & ~search.unbounded,
        Status.DIVERGED: search.unbounded | any_parameter(Flag.INFINITE),
        Status.UNIDENTIFIED: any_parameter(Flag.UNDETERMINED)
        | any_parameter(Flag.NOISY)
        | (any_parameter(Flag.INERT) & ~boundary),
        Status.BOUNDARY: boundary,
    }
    status = xp.select(list(cases.values()), [int(s) for s in cases], int(Status.CONVERGED))
    stopped = xp.where(state.reason == Reason.NONE, Reason.STALLED, state.reason)
    stopped = xp.where(saddle & (state.reason != Reason.BUDGET), Reason.SADDLE, stopped)
    reason = xp.where(search.settled & (state.reason != Reason.WALL), Reason.NONE, stopped)

    strides = xp.abs(local.step * local.scale)
    moving = xp.abs(jacobian) @ (strides >= strides.max() / 3) > 0
    unfinished = xp.where(moving, Flag.MOVING, Flag.UNSETTLED)
    flag = xp.where(status == Status.NOT_CONVERGED, unfinished, flag)
    failed = status >= Status.NON_FINITE
    outcome = typed(
        xp,
        z=xp.where(search.collapsed, 0.0, z),
        gradient=local.gradient,
        inverse=inverse,
        estimate=xp.where(failed, np.nan, xp.where(runs, limit, estimate)),
        se=standard_errors(variance, flag, status),
        flag=flag,
        loglik=xp.where(failed, np.nan, -local.value),
        status=status,
        reason=xp.where(search.unbounded, Reason.UNBOUNDED, reason),
        iterations=state.iterations,
        multipliers=xp.where(failed, np.nan, local.multipliers),
        residual=region.violation(z),
        rank=local.rank,
    )
    return outcome, xp.where(saddle, line.better, np.nan)
