"""The verdict on a fit, and the finer codes from which its message is written."""

import enum

import numpy as np
from numpy.typing import ArrayLike


class Status(enum.IntEnum):
    """The verdict on one fit. A batch holds an array of these integers."""

    CONVERGED = 0
    BOUNDARY = 1
    DIVERGED = 2
    UNIDENTIFIED = 3
    NOT_CONVERGED = 4
    NON_FINITE = 5
    INFEASIBLE = 6

    @property
    def message(self) -> str:
        """What the verdict means, in one sentence."""
        return _SENTENCES[self]


_SENTENCES = {
    Status.CONVERGED: "The fit is at a local maximum with positive-definite information.",
    Status.BOUNDARY: "The maximum lies on a bound or on the edge of the admissible region.",
    Status.DIVERGED: "The likelihood has no finite maximum: an estimate is infinite.",
    Status.UNIDENTIFIED: "The information is singular: the data do not determine every parameter.",
    Status.NOT_CONVERGED: "The search ended at a point that is not a maximum.",
    Status.NON_FINITE: "The log-likelihood or a derivative is not finite at the start.",
    Status.INFEASIBLE: "No point that satisfies the constraints was found.",
}
STATUS_NAMES = [status.name.lower() for status in Status]


def counted(statuses: ArrayLike) -> dict[str, int]:
    """How many fits ended with each status, by name."""
    counts = np.bincount(np.ravel(statuses), minlength=len(Status))
    return dict(zip(STATUS_NAMES, counts.tolist(), strict=True))


class Flag:
    """What happened to one reported quantity."""

    REGULAR, FIXED, AT_BOUND, INFINITE, UNDETERMINED, INERT, MOVING, UNSETTLED = range(8)
    KINKED, NOISY, REFUTED = 8, 9, 10


class Reason:
    """Why a search ended where it did."""

    NONE, PAUSED, BUDGET, STALLED, WALL, SADDLE, UNBOUNDED, EDGE, KINK = range(9)
    OTHER_VALUE, OTHER_SLOPE = 9, 10  # the check against the user's functions failed
    STRAY = 11  # an index was out of range


REFUTATIONS = {
    Reason.OTHER_VALUE: (
        "The model's functions, as plain JAX evaluates them, give other values than the fit "
        "found. Does a derivative rule return another value than its function, or a callback vary?"
    ),
    Reason.OTHER_SLOPE: (
        "Differences of the model's functions do not bear out their derivatives. Is a custom_jvp "
        "or custom_vjp rule wrong, or a solver's tolerance loose? jaxlik.check_derivatives "
        "compares them at any point."
    ),
}


class FitWarning(UserWarning):
    """A result that needs a look before it is used."""
