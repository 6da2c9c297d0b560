"""What every solver shares: its loop, and the block of lanes that the fast ones work on."""

import abc
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from jaxlik._engine.arrays import Array, Coordinates, Mask, Namespace
from jaxlik._engine.model.layout import Layout

LONGEST_OPEN_STEP = 4.0  # on a log or logit scale, where a longer leap lands on a plateau
ROUGH = 4  # indefinite Hessians, after which a path may well be heading for the wrong maximum
SADDLE = -1e-7  # curvature below this, relative to the diagonal, is more than rounding error

CLOSE = 1e-10  # a decrement from which a regular maximum is one step away
_PLATEAU_GAIN, _PLATEAU_STEP = 1e-4, 0.2


class Going(Protocol):
    @property
    def going(self) -> Mask: ...


P = TypeVar("P")
S = TypeVar("S", bound=Going)
T = TypeVar("T")


class Solver(abc.ABC, Generic[P, S]):
    """A point and a state, changed by `step` for as long as the state is `going`."""

    xp: Namespace

    @abc.abstractmethod
    def begin(self, point: P) -> S:
        """The state before anything is evaluated, so that compiled code holds `step` only once."""

    @abc.abstractmethod
    def step(self, point: P, state: S) -> tuple[P, S]: ...

    def run(self, point: P, tuned: Callable[[Any], Any] = lambda step: step) -> tuple[P, S]:
        step = tuned(self.step)
        last = self.xp.while_loop(
            lambda now: now.state.going,
            lambda now: _Turn(*step(now.point, now.state)),
            _Turn(point, self.begin(point)),
        )
        return last.point, last.state


class _Turn(NamedTuple):
    point: Any
    state: Any


class Lanes(Protocol):
    """Replicates solved in step. Every array has a last axis with one lane for each."""

    xp: Namespace
    layout: Layout
    held: Array

    def vectorise(self, function: Callable[..., T], *like: Array | None) -> Callable[..., T]:
        """`function(evaluator, *arrays)` for every lane, as a function of arrays `like` these."""

    def tuned(self, function: Callable[..., T]) -> Callable[..., T]:
        """`function`, with the same results, made to run faster."""


def rough_size(xp: Namespace, z: Coordinates, is_open: Array) -> Array:
    """A unit for each coordinate, where the curvature gives none."""
    return xp.where(is_open, 1.0, xp.maximum(xp.abs(z), 1.0))


def on_plateau(
    xp: Namespace, z: Coordinates, step: Array, decrement: Array, is_open: Array
) -> Mask:
    """Whether Newton's step is long although it would gain almost nothing."""
    long = xp.abs(step) > _PLATEAU_STEP * rough_size(xp, z, is_open)
    return (decrement < _PLATEAU_GAIN) & xp.any(long, axis=0)
