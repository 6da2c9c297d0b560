"""A planned trial: its expected information, and random trials."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxlik as jl
from jaxlik._checks import between, one_of, positive, whole_number
from jaxlik._toolkit import compiled
from jaxlik._voice import advice, arg
from jaxlik.designs.stepped_wedge import _correlated
from jaxlik.designs.stepped_wedge._likelihood import (
    LINKS,
    build,
    enough_nodes,
    predictors,
    risk_at,
    slope_at,
    support,
)

MOST_OUTCOMES, MOST_DRAWS, MOST_PEOPLE = 1_000_000, 1_000_000_000, 1_000_000
_CHUNK, _GROUPS = 2048, 20
_CELLS = 4000  # of the clusters whose observed information is taken at once


@dataclasses.dataclass(frozen=True, eq=False)
class Information:
    """Expected information in the order of the trial's `truth`, and the effect's variance."""

    matrix: np.ndarray
    variance: float
    variance_mcse: float
    method: str


@compiled("the expected information")
def _kernel(link: str, periods: int, nodes: int, exact: bool) -> Any:
    model = build(link, periods, nodes)

    def information(at: Any, data: Any, weights: jax.Array) -> jax.Array:
        weights = weights * jnp.exp(model.loglik(at, data)) if exact else weights
        return jl.information(model, data, at, kind="outer", weights=weights)

    return information


def _variance(matrix: np.ndarray) -> float:
    scale = np.sqrt(np.diag(matrix))
    return float(np.linalg.inv(matrix / np.outer(scale, scale))[1, 1] / scale[1] ** 2)


def _simulated(parts: np.ndarray, kept: Any = slice(None)) -> Information:
    """From independent `parts` of the sum, with the variance in the `kept` parameters alone."""
    matrix = parts.sum(0)
    others = ((matrix - part) * _GROUPS / (_GROUPS - 1) for part in parts)
    whole, *jackknife = (_variance(x[kept][:, kept]) for x in (matrix, *others))
    return Information(matrix, whole, float(np.std(jackknife) * (_GROUPS - 1) ** 0.5), "simulated")


def sizes_of(layout: np.ndarray, sizes: Any) -> np.ndarray:
    """The people in each cell, and 0 where a cluster is not observed."""
    given, seen = np.asarray(sizes, float), np.isfinite(layout)
    if given.shape not in ((), layout.shape[:1], layout.shape):
        raise ValueError(
            f"{arg('sizes')} must have a number for each of {len(layout)} clusters, or for each "
            f"cluster and period: got shape {given.shape}"
        )
    cells = np.where(seen, given[:, None] if given.ndim == 1 else given, 0.0)
    for size in cells[seen & ~((cells >= 1) & (cells % 1 == 0) & (cells <= MOST_PEOPLE))][:1]:
        whole_number(size, "sizes", 1, MOST_PEOPLE)
    return cells


def _checked_cac(correlation: str, cac: float | None, periods: int) -> float:
    exchangeable = one_of(correlation, "correlation", _correlated.CORRELATIONS) == "exchangeable"
    if exchangeable != (cac is None):
        raise ValueError(f"{arg('cac')} and a nested or decaying {arg('correlation')} go together")
    if cac is not None and not (0 <= cac <= 1 and periods > 1):
        raise ValueError(f"{arg('cac')} must be from 0 to 1, with two or more periods: got {cac}")
    return 1.0 if cac is None else float(cac)


class Trial(jl.Scenario):
    """A design with its true parameters. It is also a scenario for `jaxlik.study`.

    Args:
        layout: 0 or 1 by cluster and period, or NaN where a cluster is not observed.
        per_period: new people in each cluster and period: one number, one for each cluster, or a
            matrix like `layout`.
        baseline: the untreated risk in period 1.
        effect: on the scale of `link`: a risk difference, log risk ratio or log odds ratio.
        icc: sets τ² = baseline·(1 − baseline)·icc/(1 − icc), carried to the link's scale by its
            slope at the baseline. Or give `tau`, the cluster effect's SD on that scale.
        period_effects: True to estimate them although they are 0, or their values from period 2.
        correlation: as in `model`. Unless `"exchangeable"`, `icc` and `tau` are for one period, and
            `cac` is the correlation of a cluster's effects in adjacent periods. Those effects are
            not truncated: a risk beyond 0 or 1 is taken as that.
    """

    def __init__(
        self,
        layout: Any,
        *,
        per_period: Any,
        baseline: float,
        effect: float,
        icc: float | None = None,
        tau: float | None = None,
        link: str = "identity",
        period_effects: Any = False,
        correlation: str = "exchangeable",
        cac: float | None = None,
    ) -> None:
        self._times = getattr(layout, "times", None) if correlation == "decaying" else None
        layout = np.array(layout, float)
        if layout.ndim != 2 or not np.all(np.isin(layout, (0, 1)) | np.isnan(layout)):
            raise ValueError("layout must be a matrix of 0 and 1, with a row per cluster")
        self.layout, self.link = layout, one_of(link, "link", LINKS)
        self.per_period = (
            per_period
            if np.ndim(per_period)
            else whole_number(per_period, "per_period", 1, MOST_PEOPLE)
        )
        self._size = sizes_of(layout, self.per_period)
        spread = between(baseline, "baseline") * (1 - baseline)
        slope = slope_at(baseline, link)
        if (icc is None) == (tau is None):
            raise ValueError(f"give either {arg('icc')} or {arg('tau')}")
        if icc is None:
            ratio = (positive(tau or 0, "tau") / slope) ** 2 / spread
        else:
            ratio = between(icc, "icc") / (1 - icc)
        self.icc, self.tau = ratio / (1 + ratio), slope * math.sqrt(spread * ratio)
        self.correlation, self.cac = correlation, _checked_cac(correlation, cac, layout.shape[1])
        self._between = _correlated.between_periods(
            correlation, self.cac, layout.shape[1], self._times
        )
        truth: dict[str, Any] = {
            "baseline": float(baseline),
            "effect": float(effect),
            **_correlated.variance_parameters(correlation, self.tau, self.cac),
        }
        if np.ndim(period_effects) or period_effects:
            truth["period"] = (
                np.array(period_effects, float)
                if np.ndim(period_effects)
                else np.zeros(layout.shape[1] - 1)
            )
            if truth["period"].shape != (layout.shape[1] - 1,) or layout.shape[1] < 2:
                raise ValueError(
                    f"{arg('period_effects')} needs a value for each of periods 2 to "
                    f"{layout.shape[1]}"
                )
        self._eta = predictors(truth, link)
        self.risks = risk_at(self._eta, link)
        if not np.all((self.risks > 0) & (self.risks < 1)):
            raise ValueError(
                f"{arg('baseline')}, {arg('effect')} and any period effects must keep every risk "
                "between 0 and 1"
            )
        mixed = (layout == 0).any(axis=0) & (layout == 1).any(axis=0)
        if not (
            mixed.any() and np.isfinite(layout).any(axis=0).all()
            if "period" in truth
            else {0, 1} <= set(layout.flat)
        ):
            raise ValueError(
                "this layout cannot estimate the effect: it needs both treatments, and with period "
                "effects both within some period and every period observed"
            )
        super().__init__(self._trials, truth, block=256)
        self._one = self._trial

    def _successes(
        self, rng: np.random.Generator, size: np.ndarray, treated: np.ndarray
    ) -> np.ndarray:
        """For clusters on all axes but the last."""
        from scipy.special import ndtr, ndtri

        if self.correlation == "exchangeable":
            lower, upper = map(float, support(self._eta, self.tau, self.link))
            b = self.tau * ndtri(rng.uniform(ndtr(lower), ndtr(upper), (*size.shape[:-1], 1)))
        else:
            b = self.tau * rng.multivariate_normal(
                0 * self._between[0], self._between, size.shape[:-1], method="eigh"
            )
        eta = np.where(treated, self._eta[:, 1], self._eta[:, 0]) + b
        return rng.binomial(size.astype(int), np.clip(risk_at(eta, self.link), 0, 1)) * 1.0

    def _trials(self, rng: np.random.Generator, count: int) -> dict[str, Any]:
        size, treated = self._size, np.nan_to_num(self.layout)
        successes = self._successes(rng, np.broadcast_to(size, (count, *size.shape)), treated)
        return {"successes": successes, **self._design()}

    def _design(self) -> dict[str, Any]:
        arrays = {"size": self._size, "treated": np.nan_to_num(self.layout)}
        arrays |= {"time": np.tile(self._times, (len(self._size), 1))} if self._times else {}
        return {name: jl.Shared(x) for name, x in arrays.items()}

    def _trial(self, key: jax.Array) -> dict[str, Any]:
        size, treated = self._size, np.nan_to_num(self.layout)
        if self.correlation != "exchangeable":
            drawn = self._model(len(size)).simulate(
                key, self.truth, {"size": size, "treated": treated}
            )  # type: ignore[misc]
            return {**drawn, **self._design()}
        clusters, people = jax.random.split(key)
        lower, upper = map(float, support(self._eta, self.tau, self.link))
        b = self.tau * jax.random.truncated_normal(clusters, lower, upper, (len(size), 1))
        eta = np.where(treated, self._eta[:, 1], self._eta[:, 0]) + b
        successes = jax.random.binomial(people, size, risk_at(eta, self.link).clip(0, 1))
        return {"successes": successes, **self._design()}

    def _model(self, clusters: int) -> jl.Model:
        shape = (clusters, self.layout.shape[1])
        return _correlated.build(
            self.link, self.correlation, shape, "period" in self.truth, self._times
        )

    def _kinds(self) -> Iterator[tuple[np.ndarray, np.ndarray, int]]:
        """Each distinct kind of cluster: the sizes and treatments of its cells, and how many."""
        size, treated = self._size, np.nan_to_num(self.layout)
        if "period" not in self.truth:
            # Only the totals on each treatment matter.
            size = np.column_stack([(size * (1 - treated)).sum(1), (size * treated).sum(1)])
            treated = np.tile([0.0, 1.0], (len(size), 1))
        kinds, counts = np.unique(np.stack([size, treated], 1), axis=0, return_counts=True)
        return zip(kinds[:, 0], kinds[:, 1], counts, strict=True)

    def information(
        self, *, method: str = "auto", draws: int = 100_000, seed: int = 1
    ) -> Information:
        """Over every outcome of a cluster (`"exact"`), or from `draws` `"simulated"` clusters.

        `"auto"` is exact up to a million outcomes. At an effect of 0 the truncation has a kink,
        and the side with the larger variance is taken. With a nested or decaying correlation it is
        always simulated, and is that of the Laplace approximation.
        """
        one_of(method, "method", ("auto", "exact", "simulated"))
        sampling = whole_number(draws, "draws", 1000, MOST_DRAWS), whole_number(seed, "seed", 0)
        if self.correlation != "exchangeable":
            if method == "exact":
                raise ValueError(
                    f"with a {self.correlation} correlation, {arg('method')} cannot be exact"
                )
            return self._mean_observed(*sampling)
        outcomes = sum(math.prod(int(n) + 1 for n in size) for size, _, _ in self._kinds())
        if method == "exact" and outcomes > 100 * MOST_OUTCOMES:
            raise ValueError(
                f"exact information would take {outcomes:.3g} outcomes: use "
                f"{advice('the simulated method', '--method simulated')}"
            )
        exact = method == "exact" or (method == "auto" and outcomes <= MOST_OUTCOMES)
        effects = [self.truth["effect"]] if self.truth["effect"] else [-1e-9, 1e-9]
        return max(
            (self._information(e, exact, *sampling) for e in effects),
            key=lambda found: found.variance,
        )

    def _mean_observed(self, draws: int, seed: int) -> Information:
        """Over trials that repeat the layout many times."""
        copies = math.ceil(_CELLS / self.layout.size)
        size, treated = (np.tile(x, (copies, 1)) for x in (self._size, np.nan_to_num(self.layout)))
        rng, count = np.random.default_rng(seed), math.ceil(draws / len(size) / _GROUPS)

        def observed() -> jax.Array:
            successes = self._successes(rng, size, treated)
            data = {"successes": successes, "size": size, "treated": treated}
            return jl.information(self._model(len(size)), data, self.truth)

        parts = np.array([sum(observed() for _ in range(count)) for _ in range(_GROUPS)])
        if not np.isfinite(parts).all():
            raise ValueError(f"the Laplace approximation fails here: try the logit {arg('link')}")
        # The variance parameters are taken as known on a bound, or where the data hardly tell them.
        whole = 0 < self.cac < 1 and np.linalg.eigvalsh(parts.sum(0) - parts).min() > 0
        names = [name for name, x in self.truth.items() for _ in np.ravel(x)]
        kept = whole | np.isin(names, ("baseline", "effect", "period"))
        return _simulated(parts / (copies * count * _GROUPS), kept)

    def _information(self, effect: float, exact: bool, draws: int, seed: int) -> Information:
        nodes = enough_nodes(self._size.max() * self.layout.shape[1], self.icc / (1 - self.icc))
        kernel, at = (
            _kernel(self.link, len(self._eta), nodes, exact),
            {**self.truth, "effect": effect},
        )
        rng, parts = np.random.default_rng(seed), np.zeros((_GROUPS, *[2 + len(self._eta)] * 2))
        length = _CHUNK if exact else _CHUNK // 8
        for size, treated, count in self._kinds():
            design = {"size": np.tile(size, (length, 1)), "treated": np.tile(treated, (length, 1))}
            shape = tuple(size.astype(int) + 1)
            share = (
                _GROUPS * length * math.ceil(draws * count / len(self.layout) / _GROUPS / length)
            )
            total = math.prod(shape) if exact else share
            for number, first in enumerate(range(0, total, length)):
                index = np.arange(first, first + length)
                if exact:
                    successes = np.column_stack(np.unravel_index(index % total, shape)) * 1.0
                else:
                    successes = self._successes(rng, design["size"], treated)
                weights = count * (index < total) / (1 if exact else total)
                parts[number % _GROUPS] += kernel(at, {**design, "successes": successes}, weights)
        if exact:
            return Information(parts.sum(0), _variance(parts.sum(0)), 0.0, "exact")
        return _simulated(parts)
