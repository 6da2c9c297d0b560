"""Populations of subjects, and the trials that they give."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import betainc, betaincinv

import jaxlik as jl
from jaxlik._checks import between, whole_number
from jaxlik._toolkit import namespace
from jaxlik._voice import arg
from jaxlik.models.fecundability._counts import MAX_CYCLES, CycleCounts, continued

MOST_SUBJECTS = 10**12
_CLASSES = 100  # that stand for a beta distribution


class Population:
    """Classes of subjects: each one's probability on either treatment, and its share (or equal)."""

    def __init__(self, control: Any, experimental: Any, weights: Any = None) -> None:
        self.control, self.experimental = (
            np.atleast_1d(np.array(p, float)) for p in (control, experimental)
        )
        shares = (
            np.ones(self.control.shape) if weights is None else np.array(weights, float, ndmin=1)
        )
        if not self.control.shape == self.experimental.shape == shares.shape == (shares.size,):
            raise ValueError("control, experimental and weights must be lists of one length")
        for name, values in (("control", self.control), ("experimental", self.experimental)):
            if not np.all((values >= 0) & (values <= 1)) or not values @ shares > 0:
                raise ValueError(f"{name} must hold probabilities, not all 0: got {values}")
        if not np.all((shares >= 0) & np.isfinite(shares)):
            raise ValueError(f"weights must be 0 or more: got {shares}")
        self.weights = shares / shares.sum()

    def __repr__(self) -> str:
        return f"Population({self.control}, {self.experimental}, {self.weights})"

    @property
    def theta(self) -> float:
        """The ratio of the mean probabilities."""
        return float(self.experimental @ self.weights / (self.control @ self.weights))

    @classmethod
    def ten_level(cls) -> "Population":
        """Hanley and others' population: ten percentiles of two betas, with each rank kept."""
        means, variation = np.array([[0.16], [0.32]]), 0.75
        size = (1 - means) / (means * variation**2) - 1
        return cls(*betaincinv(means * size, (1 - means) * size, 0.09 * np.arange(1, 11)))

    @classmethod
    def beta(cls, mean_p: float, theta: float, variation: float = 0.75) -> "Population":
        """A beta distribution on each treatment, with means `mean_p` and θ times that.

        Both have an SD of `variation` times their mean, and each subject keeps its rank.
        """
        means = between(mean_p, "mean_p") * np.array(
            [[1.0], [between(theta, "theta", 0, 1 / mean_p)]]
        )
        most = float(np.sqrt(1 / means.max() - 1))
        if not 0 <= variation < most:
            raise ValueError(
                f"{arg('variation')} must be from 0 to below {most:.3g} for a mean of "
                f"{means.max():g}: got {variation}"
            )
        if not variation:
            return cls(*means)
        size = (1 - means) / (means * variation**2) - 1
        a, b = means * size, (1 - means) * size
        # Each class has the mean of its slice of the distribution, so the whole has the true one.
        below = betainc(a + 1, b, betaincinv(a, b, np.linspace(0, 1, _CLASSES + 1)))
        return cls(*np.clip(_CLASSES * means * np.diff(below), 0, 1))

    @classmethod
    def norman_daya(cls) -> "Population":
        """Norman and Daya's (2000): 80% at 0.1 and 20% at 0.4, doubled by treatment."""
        return cls([0.1, 0.4], [0.2, 0.8], [0.8, 0.2])


class Trial(jl.Scenario):
    """A scenario for `jaxlik.study`, whose true `log_theta` is that of the population.

    `sequences` are strings of C and E, of any lengths. `per_sequence` subjects start each (one
    number, or one per sequence), and after every failed cycle a fraction `dropout` leave.
    """

    def __init__(
        self,
        population: Population | None = None,
        sequences: Sequence[str] = ("CECEC", "ECECE"),
        *,
        per_sequence: Any = 1000,
        dropout: float = 0.0,
    ) -> None:
        population = population or Population.ten_level()
        sequences = [sequences] if isinstance(sequences, str) else list(sequences)
        if not sequences or not all(
            0 < len(s) <= MAX_CYCLES and set(s) <= {"C", "E"} for s in sequences
        ):
            raise ValueError(
                f"{arg('sequences')} must be strings of C and E, such as CECEC: got {sequences}"
            )
        sizes = np.asarray(per_sequence)
        if sizes.shape not in ((), (len(sequences),)) or not np.all(
            (sizes >= 1) & (sizes % 1 == 0)
        ):
            raise ValueError(
                f"{arg('per_sequence')} must be a whole number, 1 or more: got {per_sequence}"
            )
        whole_number(float(sizes.max()), "per_sequence", 1, MOST_SUBJECTS)
        if not 0 <= dropout < 1:
            raise ValueError(f"{arg('dropout')} must be at least 0 and below 1: got {dropout}")
        self._sizes = np.broadcast_to(sizes, len(sequences)).astype(np.int64)
        cycles = max(map(len, sequences))
        self._treatment = np.array([[c == "E" for c in continued(s, cycles)] for s in sequences])

        # Subjects are independent, so a sequence is one multinomial over how and when they leave.
        p = np.where(self._treatment[..., None], population.experimental, population.control)
        waiting = np.cumprod(1 - p, axis=1) @ population.weights
        last = np.array([len(s) for s in sequences])[:, None] - 1
        cycle = np.arange(cycles)
        followed = (1 - dropout) ** cycle * (cycle <= last)
        succeed = followed * -np.diff(waiting, prepend=1.0)
        leave = followed * waiting * np.where(cycle == last, 1.0, dropout)
        self._chances = np.clip(np.concatenate([succeed, leave], axis=1), 0, 1)

        two_arms = self._treatment.any() and not self._treatment.all()
        mean = (
            population.experimental if self._treatment.all() else population.control
        ) @ population.weights
        truth = {"log_theta": np.log(population.theta)} if two_arms else {"p": mean}
        settings = {
            "sequences": sequences,
            "per_sequence": self._sizes.tolist(),
            "dropout": dropout,
        }
        super().__init__(self._random, truth, settings=settings)
        self._one = self._trial

    def _counts(self, exits: Any) -> CycleCounts:
        xp = namespace(exits)
        successes, censored = xp.split(exits, 2, axis=-1)
        at_risk = xp.cumsum((successes + censored)[..., ::-1], axis=-1)[..., ::-1]
        return CycleCounts(at_risk, successes, self._treatment)

    def _random(self, rng: np.random.Generator, size: int) -> CycleCounts:
        exits = np.zeros((size, *self._chances.shape))
        for row, (count, chances) in enumerate(zip(self._sizes, self._chances, strict=True)):
            possible = chances > 0
            exits[:, row, possible] = rng.multinomial(count, chances[possible], size)
        return self._counts(exits)

    def _trial(self, key: jax.Array) -> CycleCounts:
        """Each way of leaving takes its share of those who are left."""
        used = np.flatnonzero(self._chances.any(axis=0))
        left = np.cumsum(self._chances[:, ::-1], axis=1)[:, ::-1]
        shares = np.clip(self._chances / np.where(left > 0, left, 1.0), 0, 1)[:, used]

        def leave(
            waiting: jax.Array, step: tuple[jax.Array, jax.Array]
        ) -> tuple[jax.Array, jax.Array]:
            leaving = jax.random.binomial(step[0], waiting, step[1])
            return waiting - leaving, leaving

        steps = jax.random.split(key, len(used)), shares.T
        exits = jax.lax.scan(leave, jnp.asarray(self._sizes, float), steps)[1].T
        return self._counts(jnp.zeros(self._chances.shape).at[:, used].set(exits))

    def expected(self) -> CycleCounts:
        """The expected counts, which are fractional."""
        return self._counts(self._sizes[:, None] * self._chances)
