"""What every solver returns, and the delta method that fills it in."""

from typing import NamedTuple

import numpy as np

from jaxlik._engine.arrays import Array, Coordinates, Count, Namespace, Scalar, namespace
from jaxlik._engine.compiler.evaluator import Evaluator
from jaxlik._engine.model.status import Flag, Reason, Status

_TYPES = {
    "flag": "int8",
    "status": "int8",
    "reason": "int8",
    "iterations": "int32",
    "rank": "int32",
}


class Outcome(NamedTuple):
    """The result of one fit, or with a replicate axis of many."""

    z: Coordinates
    gradient: Array  # of the objective's Lagrangian, in the coordinates that are free
    inverse: Array  # covariance of z, zero along directions that are held, bounded or singular
    estimate: Array  # for each reported number, as are the next two
    se: Array
    flag: Array
    loglik: Array
    status: Array
    reason: Array
    iterations: Array
    multipliers: Array  # one for each constraint
    residual: Array  # the largest violation of one
    rank: Array  # how many are independent

    def take(self, rows: Array | int | np.integer | slice) -> "Outcome":
        return Outcome(*(np.asarray(field)[rows] for field in self))

    def _failed(self, status: int, reason: int, flag: Array | int, *void: str) -> "Outcome":
        fields = self._asdict() | {name: getattr(self, name) * np.nan for name in ("se", *void)}
        codes = {"status": status, "reason": reason, "flag": flag}
        return typed(namespace(self.z), **fields | {k: 0 * fields[k] + x for k, x in codes.items()})

    def refuted(self, reason: int, named: Array) -> "Outcome":
        """With no SEs, as the check leaves it. The `named` reported numbers showed the fault."""
        flag = namespace(self.z).where(named, Flag.REFUTED, Flag.UNSETTLED)
        void = ("loglik", "estimate") * (reason == Reason.OTHER_VALUE)
        return self._failed(Status.NOT_CONVERGED, reason, flag, *void)

    def unfitted(self, reason: int = Reason.NONE) -> "Outcome":
        return self._failed(Status.NON_FINITE, reason, Flag.UNSETTLED, "loglik", "estimate")

    def write(self, rows: np.ndarray | int, found: "Outcome") -> None:
        """Replace some replicates of a batch that is held in NumPy."""
        for target, values in zip(self, found, strict=True):
            target[rows] = values


def typed(xp: Namespace, **fields: Scalar | Count) -> Outcome:
    """An outcome with the same dtypes whichever solver made it."""
    return Outcome(**{k: xp.asarray(v, _TYPES.get(k, float)) for k, v in fields.items()})


class Reported(NamedTuple):
    estimate: Array
    variance: Array
    flag: Array


def delta_method(evaluator: Evaluator, z: Coordinates, inverse: Array) -> Reported:
    """The reported numbers, where every direction is regular, held or on a bound."""
    xp, (estimate, jacobian) = namespace(z), evaluator.report(z)
    free = xp.sum(xp.where(np.eye(z.size, dtype=bool), inverse, 0.0), axis=0) > 0
    moving = xp.where(free, jacobian, 0.0)
    variance = xp.sum((moving @ inverse) * moving, axis=1)
    bounded = xp.sum(xp.where(free | evaluator.held, 0.0, xp.abs(jacobian)), axis=1) != 0
    regular = (variance > 0) & xp.isfinite(variance) & xp.isfinite(estimate)
    flag = xp.where(regular, Flag.REGULAR, xp.where(bounded, Flag.AT_BOUND, Flag.FIXED))
    return Reported(estimate, variance, flag)


def standard_errors(variance: Array, flag: Array, status: Array) -> Array:
    """NaN unless the quantity is regular and the fit reached a supremum."""
    xp, valid = namespace(variance), (flag == Flag.REGULAR) & (status < Status.NOT_CONVERGED)
    return xp.where(valid, xp.sqrt(xp.maximum(variance, 0.0)), np.nan)
