"""The data of a fecundability trial: numbers at risk and successes by sequence and cycle."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np

MAX_CYCLES = 1000


@dataclasses.dataclass(frozen=True)
class Design:
    """Which treatment each sequence gives in each cycle. It is compiled into the models."""

    rows: tuple[tuple[int, ...], ...]

    @property
    def treatment(self) -> np.ndarray:
        return np.array(self.rows)

    @property
    def two_arms(self) -> bool:
        return bool(np.ptp(self.treatment))

    @property
    def experimental(self) -> np.ndarray:
        """Where the second treatment is given. A lone treatment counts as the control."""
        return (self.treatment == 1) & self.two_arms

    @property
    def failures(self) -> tuple[np.ndarray, np.ndarray]:
        """The earlier, failed cycles on control and on the experimental treatment."""
        given = self.experimental
        return np.cumsum(~given, axis=1) - ~given, np.cumsum(given, axis=1) - given


class CycleCounts:
    """One trial, or a batch of trials with one design.

    `at_risk` and `successes` have shape (sequences, cycles), after a replicate axis if any, and
    may be fractional. `treatment` is 0 for control and 1 for experimental, with shape (sequences,
    cycles); leave it out for one arm. Pad a shorter sequence with 0 at risk. Impossible counts
    raise an error; in a batch they warn, and that replicate's fit is `NON_FINITE`.
    """

    at_risk: Any
    successes: Any
    _design: Design
    sequences: tuple[str, ...]
    arms: tuple[str, ...]

    def __init__(self, at_risk: Any, successes: Any, treatment: Any = None) -> None:
        traced = any(isinstance(x, jax.core.Tracer) for x in (at_risk, successes))
        if not traced:
            at_risk, successes = (np.atleast_2d(np.asarray(x, float)) for x in (at_risk, successes))
        if at_risk.shape != successes.shape or 0 in at_risk.shape:
            raise ValueError(
                f"at_risk has shape {at_risk.shape} and successes {successes.shape}: they must "
                "have one shape, and not be empty"
            )
        given = np.zeros(at_risk.shape[-2:]) if treatment is None else np.atleast_2d(treatment)
        if given.shape != at_risk.shape[-2:] or not np.isin(given, (0, 1)).all():
            raise ValueError(f"treatment must be 0s and 1s with shape {at_risk.shape[-2:]}")
        if not traced:
            _check(at_risk, successes)
        design = Design(tuple(map(tuple, given.astype(int).tolist())))
        sequences = tuple("".join("CE"[t] for t in row) for row in design.rows)
        self.__dict__.update(at_risk=at_risk, successes=successes, _design=design)
        self.__dict__.update(sequences=sequences, arms=("control", "experimental"))

    def __setattr__(self, name: str, value: Any) -> None:
        raise dataclasses.FrozenInstanceError(f"cannot assign to {name}")

    @property
    def treatment(self) -> np.ndarray:
        return self._design.treatment

    def __getitem__(self, index: Any) -> "CycleCounts":
        """Some replicates of a batch."""
        if np.ndim(self.at_risk) < 3:
            raise TypeError("these counts are one trial, not a batch")
        return self._with(at_risk=self.at_risk[index], successes=self.successes[index])

    def __repr__(self) -> str:
        return (
            f"CycleCounts(shape={np.shape(self.at_risk)}, sequences={self.sequences}, "
            f"arms={self.arms})"
        )

    def _with(self, **changes: Any) -> "CycleCounts":
        changed = object.__new__(CycleCounts)
        changed.__dict__.update(self.__dict__, **changes)
        return changed

    def _flatten(self) -> Any:
        names = ("at_risk", "successes")
        leaves = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names]
        return leaves, (self._design, self.sequences, self.arms)

    @classmethod
    def _unflatten(cls, static: Any, leaves: Any) -> "CycleCounts":
        names = ("at_risk", "successes", "_design", "sequences", "arms")
        return object.__new__(cls)._with(**dict(zip(names, (*leaves, *static), strict=True)))


jax.tree_util.register_pytree_with_keys(CycleCounts, CycleCounts._flatten, CycleCounts._unflatten)


def _check(at_risk: np.ndarray, successes: np.ndarray) -> None:
    good = (successes >= 0) & (successes <= at_risk) & (at_risk < np.inf)
    if good.all():
        return
    *replicate, sequence, cycle = index = tuple(np.argwhere(~good)[0].tolist())
    problem = (
        f"sequence {sequence + 1}, cycle {cycle + 1} has {successes[index]:g} successes of "
        f"{at_risk[index]:g} at risk; successes must be between 0 and at_risk"
    )
    if not replicate:
        raise ValueError(problem)
    warnings.warn(f"In replicate {replicate[0]}, {problem}.", stacklevel=3)


def continued(sequence: str, cycles: int) -> str:
    """A string of C and E padded with its own pattern, so that an alternating design stays one."""
    pattern = sequence[-2:] if sequence[-2:] in ("CE", "EC") else sequence[-1]
    return (sequence + pattern * cycles)[:cycles]
