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
    KINKED, NOISY = 8, 9


class Reason:
    """Why a search ended where it did."""

    NONE, PAUSED, BUDGET, STALLED, WALL, SADDLE, UNBOUNDED, EDGE, KINK = range(9)


class FitWarning(UserWarning):
    """A result that needs a look before it is used."""
