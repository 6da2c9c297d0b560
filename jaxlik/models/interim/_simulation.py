"""Random trials with a delay between the two readings."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxlik._checks import between, positive, whole_number
from jaxlik._voice import arg
from jaxlik.models.interim._readings import Readings
from jaxlik.models.interim._statistics import compute

_LONGEST_DELAY, _MOST_PATIENTS = 1000, 1_000_000_000


class Trial:
    """Equal arms with final success rates `control` and `experimental`.

    The intermediate result equals the final one with probability `agreement`: one number, or
    (control, experimental).
    """

    def __init__(self, control: float, experimental: float, *, agreement: Any = 0.8) -> None:
        p = np.array(
            [between(control, "the control rate"), between(experimental, "the experimental rate")]
        )
        same = np.asarray(agreement, float)
        if same.shape not in ((), (2,)) or not np.all((same >= 0) & (same <= 1)):
            raise ValueError(
                f"{arg('agreement')} must be a probability, or one for each arm: got {agreement}"
            )
        self._chances = np.stack(
            [p * same, (1 - p) * (1 - same), p * (1 - same), (1 - p) * same], -1
        )

    def _patients(self, rng: np.random.Generator, size: int, count: int) -> np.ndarray:
        return rng.multinomial(count, self._chances, (size, 2))

    @staticmethod
    def _readings(completers: np.ndarray, pending: np.ndarray) -> Readings:
        arms = np.concatenate([completers, pending[..., ::2] + pending[..., 1::2]], axis=-1)
        return Readings(control=arms[:, 0], experimental=arms[:, 1])

    def draw(self, replicates: int, *, seed: int, completers: int, pending: int) -> Readings:
        """Single looks, with these numbers of patients in each arm."""
        size, seed = whole_number(replicates, "replicates"), whole_number(seed, "seed", 0)
        counts = whole_number(completers, "completers"), whole_number(pending, "pending", 0)
        streams = np.random.default_rng(seed).spawn(2)
        return self._readings(*map(self._patients, streams, (size, size), counts))

    def looks(
        self,
        *,
        recruitment: float = 50.0,
        delays: tuple[float, float] = (1.0, 3.0),
        interval: float = 3.0,
        test: str = "score",
        scale: str = "log-odds",
        intermediate: bool = True,
    ) -> Callable[[np.random.Generator, int], Iterator[tuple[Any, Any, int]]]:
        """The source of looks that `designs.sequential.simulate` takes.

        `recruitment` patients join per unit of time, and are read after the two `delays`. Looks
        come every `interval`, counted from the first final reading.
        """
        rate, interval = positive(recruitment, "recruitment") / 2, positive(interval, "interval")
        if not 0 <= delays[0] <= delays[1] < np.inf:
            raise ValueError(
                f"{arg('delays')} must be 0 or more, the intermediate one first: got {delays}"
            )
        if delays[1] > _LONGEST_DELAY * interval or rate * (interval + delays[1]) > _MOST_PATIENTS:
            raise ValueError(
                f"{arg('delays')} must be at most {_LONGEST_DELAY:,} times {arg('interval')}, and "
                f"{arg('recruitment')} give each arm at most {_MOST_PATIENTS:,} patients by a look"
            )
        if rate * interval < 1:
            raise ValueError(
                f"{arg('recruitment')} times {arg('interval')} must give each arm a patient per "
                "look"
            )

        def stream(rng: np.random.Generator, size: int) -> Iterator[tuple[Any, Any, int]]:
            # Cumulative counts at each patient number where some look's completers or readings end.
            totals, waiting = {0: np.zeros((size, 2, 4), int)}, list[int]()
            ahead = (int(rate * interval * k + 1e-9) for k in itertools.count(1))
            for look in itertools.count(1):
                time = look * interval
                done, read, joined = (
                    int(rate * (time + delays[1] - lag) + 1e-9) for lag in (*delays[::-1], 0)
                )
                while not waiting or waiting[-1] <= read:
                    waiting.append(next(ahead))
                for end in sorted({read, *waiting[:-1]}):
                    if end > (last := max(totals)):
                        totals[end] = totals[last] + self._patients(rng, size, end - last)
                readings = self._readings(totals[done], totals[read] - totals[done])
                result = compute(readings, test, scale, intermediate, "explicit")
                yield result.z, result.v, 2 * joined
                totals = {end: counts for end, counts in totals.items() if end >= done}

        return stream
