"""Events and exposure by study and arm: from a file, by simulation, and one study at a time."""

import dataclasses
import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxlik as jl
from jaxlik._checks import between, one_of, positive, whole_number
from jaxlik._display import critical_value, wald_frame
from jaxlik._voice import arg

MOST_STUDIES = 10_000  # in a simulated meta-analysis


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["events", "exposure", "pooled"],
    meta_fields=["names"],
)
@dataclasses.dataclass(frozen=True, eq=False)
class Studies:
    """`events` and `exposure` (person-time) by study and arm, control first.

    `pooled` marks the studies whose arms were given one follow-up figure between them.
    """

    events: Any
    exposure: Any
    pooled: Any = None
    names: tuple[str, ...] = ()

    def __getitem__(self, index: Any) -> "Studies":
        """Some replicates of a batch."""
        if np.ndim(self.events) < 3:
            raise TypeError("these studies are one meta-analysis, not a batch")
        return jax.tree.map(lambda x: x[index], self)


def validate(data: Any) -> None:
    """For one concrete meta-analysis; in a batch, a bad replicate gets its own status."""
    if not isinstance(data, Studies):
        raise TypeError(f"this needs meta.Studies, not {type(data).__name__}: see meta.read")
    if (
        np.shape(data.events) != np.shape(data.exposure)
        or np.ndim(data.events) < 2
        or np.shape(data.events)[-1] != 2
    ):
        raise ValueError("events and exposure must both have shape (studies, 2)")
    if np.ndim(data.events) == 2 and not isinstance(data.events, jax.core.Tracer):
        good = (np.asarray(data.events) >= 0) & (np.asarray(data.exposure) > 0)
        for study, arm in np.argwhere(~good)[:1]:
            raise ValueError(
                f"study {study + 1}, arm {arm}: events must be 0 or more and exposure above 0"
            )


def study_ratios(data: Studies, *, level: float = 0.95) -> pd.DataFrame:
    """Each study's rates and log rate ratio, with a Wald interval if both arms have events.

    If one arm has none, the ratio is infinite and its other limit is exact, given the study's
    total.
    """
    validate(data)
    events, exposure = np.asarray(data.events, float), np.asarray(data.exposure, float)
    rates = events / exposure
    with np.errstate(divide="ignore", invalid="ignore"):
        estimate, se = np.log(rates[:, 1] / rates[:, 0]), np.sqrt(np.sum(1 / events, axis=1))
        odds = np.log(np.expm1(-np.log((1 - level) / 2) / events.sum(1)))
    names = data.names or range(1, len(events) + 1)
    frame = wald_frame(estimate, np.where(np.isfinite(se), se, np.nan), names, level)
    exact = np.log(exposure[:, 0] / exposure[:, 1]) - np.sign(estimate) * odds
    limits, empty = np.sort([exact, estimate], axis=0).T, np.isinf(estimate)
    frame.loc[empty, ["lower", "upper"]] = limits[empty]
    return frame.assign(rate_control=rates[:, 0], rate_experimental=rates[:, 1]).rename_axis(
        "study"
    )


@dataclasses.dataclass(frozen=True)
class Bias:
    relative_bias: float
    coverage: float


def ratio_bias(
    expected: float, *, rate_ratio: float = 1.0, follow_up_ratio: float = 1.0, level: float = 0.95
) -> Bias:
    """The exact bias and Wald coverage of one study's ratio when it takes follow-up to be equal.

    `expected` is the expected number of control events, the arms are of equal size, and the
    treated arm's true follow-up is `follow_up_ratio` times the control's. The bias is given a
    control event, and the coverage given an event in each arm.
    """
    from scipy import stats

    means = (
        between(expected, "expected", 0, 1e5),
        expected
        * positive(rate_ratio, "rate_ratio")
        * positive(follow_up_ratio, "follow_up_ratio"),
    )
    between(means[1], "the expected treated events", 0, 1e5)
    y0, y1 = (np.arange(max(1, int(m - 9 * m**0.5)), m + 9 * m**0.5 + 30) for m in means)
    p0, p1 = (stats.poisson.pmf(y, m) / -np.expm1(-m) for y, m in zip((y0, y1), means, strict=True))
    covers = np.abs(np.log(y1 / y0[:, None] / rate_ratio)) <= critical_value(level) * np.sqrt(
        1 / y1 + 1 / y0[:, None]
    )
    return Bias(float(follow_up_ratio * expected * (p0 @ (1 / y0)) - 1), float(p0 @ covers @ p1))


def scenario(
    *,
    rate_ratio: float = 1.0,
    sd: float = 0.1,
    follow_up_ratio: float = 1.0,
    reporting: str = "complete",
    studies: int = 20,
) -> jl.Scenario:
    """Kunz's (2015) meta-analyses, for `jaxlik.study`. `sd` is that of the studies' log ratios.

    `reporting` says which studies give follow-up by arm: `"complete"`, `"none"`, `"partial"`
    (82.5%) or `"by-design"` (95% of one half, 70% of the other). With one seed, all four have the
    same events.
    """
    count = whole_number(studies, "studies", 2, MOST_STUDIES)
    hidden: dict[str, Any] = {
        "complete": 0.0,
        "partial": 0.175,
        "by-design": np.resize([0.05, 0.3], count),
        "none": 1.0,
    }
    one_of(reporting, "reporting", tuple(hidden))
    mean, ratio = (
        np.log(positive(rate_ratio, "rate_ratio")),
        positive(follow_up_ratio, "follow_up_ratio"),
    )
    if not 0 <= sd < np.inf:
        raise ValueError(f"{arg('sd')} must be 0 or more: got {sd}")
    band = np.searchsorted([0.45, 0.9], (np.arange(count) + 0.5) / count)
    months = np.array([[10, 33, 58], [32, 57, 200]])[:, band]

    def simulate(rng: np.random.Generator, size: int) -> Studies:
        shape = (size, count)
        control = rng.integers(50, 1001, shape) * rng.uniform(months[0], months[1], shape)
        exposure = control[..., None] * [1.0, ratio]
        rates = rng.gamma(2.55, 0.00445, (*shape, 1)) * np.exp(
            rng.normal(mean, sd, (*shape, 1)) * [0, 1]
        )
        events, pooled = rng.poisson(rates * exposure) * 1.0, rng.random(shape) < hidden[reporting]
        return Studies(
            events, np.where(pooled[..., None], exposure.mean(-1, keepdims=True), exposure), pooled
        )

    def one(key: jax.Array) -> Studies:
        keys, random = iter(jax.random.split(key, 6)), jax.random
        people = random.randint(next(keys), (count,), 50, 1001)
        control = people * random.uniform(next(keys), (count,), float, months[0], months[1])
        exposure = control[:, None] * np.array([1.0, ratio])
        effects = mean + sd * random.normal(next(keys), (count, 1))
        rates = (
            0.00445 * random.gamma(next(keys), 2.55, (count, 1)) * jnp.exp(effects * np.arange(2))
        )
        events = random.poisson(next(keys), rates * exposure) * 1.0
        pooled = random.uniform(next(keys), (count,)) < hidden[reporting]
        return Studies(
            events, jnp.where(pooled[:, None], exposure.mean(-1, keepdims=True), exposure), pooled
        )

    settings = {"sd": sd, "follow_up_ratio": ratio, "reporting": reporting, "studies": count}
    truth = {"log_rate_ratio": mean, "rate_ratio": rate_ratio, "sd": sd}
    drawn = jl.Scenario(simulate, truth, settings=settings)
    drawn._one = one
    return drawn


def with_follow_up_ratio(data: Studies, ratios: np.ndarray) -> Studies:
    """A batch in which each pooled study's person-time is divided as each ratio implies."""
    validate(data)
    if data.pooled is None or not np.any(data.pooled):
        warnings.warn(
            "Every study reports follow-up by arm, so the ratio changes nothing.", stacklevel=3
        )
    pooled = np.zeros(len(data.events), bool) if data.pooled is None else np.asarray(data.pooled)
    tilted = data.exposure * np.where(pooled[:, None], ratios[:, None, None] ** np.arange(2), 1.0)
    tilted *= np.sum(data.exposure, -1, keepdims=True) / tilted.sum(-1, keepdims=True)
    return Studies(
        np.broadcast_to(data.events, tilted.shape),
        tilted,
        np.tile(pooled, (len(ratios), 1)),
        data.names,
    )
