"""What the code now being traced will be compiled for. Passes read it to choose between forms."""

import contextlib
import contextvars
import enum
from collections.abc import Iterator
from typing import NamedTuple

# In elementwise steps. A hundred calls with fewer lose less time unoptimised than optimising takes.
_LITTLE_WORK, _FOR_EACH_OPERATION = 300_000, 60_000  # a longer program takes longer to optimise
_MUCH_WORK = 30_000_000  # for one fit, which then takes longer than compiling does
_MUCH_SPARSE = 150_000_000  # the same with latent variables, which compile for much longer
_MUCH_IN_A_BATCH = 1_000_000  # for each replicate, as in quadrature
NUMPY = "numpy"  # the platform of a program that is interpreted


class Effort(enum.Enum):
    """How hard to optimise, in proportion to the work that a kernel has to do."""

    QUICK = enum.auto()  # compiles in a third of the time, and runs in ten times
    USUAL = enum.auto()
    ROWS = enum.auto()  # compiles half as long again, and vectorises every long loop
    # For latent variables, unoptimised and optimised: these have many scatters and short sums.
    QUICK_SPARSE = enum.auto()
    SPARSE = enum.auto()

    @property
    def is_quick(self) -> bool:
        return self in (Effort.QUICK, Effort.QUICK_SPARSE)

    @classmethod
    def for_one(cls, work: int, operations: int = 0, *, sparse: bool = False) -> "Effort":
        if sparse:
            return cls.QUICK_SPARSE if work <= _MUCH_SPARSE else cls.SPARSE
        if work <= min(_LITTLE_WORK + _FOR_EACH_OPERATION * operations, _MUCH_WORK):
            return cls.QUICK
        return cls.USUAL if work <= _MUCH_WORK else cls.ROWS

    @classmethod
    def for_a_batch(cls, work: int, long: bool) -> "Effort":
        return cls.ROWS if long or work > _MUCH_IN_A_BATCH else cls.USUAL


class Target(NamedTuple):
    platform: str = "cpu"
    effort: Effort = Effort.USUAL


_CURRENT = contextvars.ContextVar[Target]("target")


def current() -> Target:
    return _CURRENT.get(Target())


def on_cpu() -> bool:
    return current().platform == "cpu"


@contextlib.contextmanager
def aiming_at(target: Target) -> Iterator[None]:
    token = _CURRENT.set(target)
    try:
        yield
    finally:
        _CURRENT.reset(token)
