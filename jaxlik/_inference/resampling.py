"""The bootstrap and multi-start: many refits of one data set, as a batch."""

import dataclasses
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxlik._checks import one_of, whole_number
from jaxlik._display import Displayed, critical_value, tally
from jaxlik._engine.batch import Batch
from jaxlik._engine.cases import prepare, take
from jaxlik._engine.covariance import cluster_codes
from jaxlik._engine.data import Shared, as_arrays
from jaxlik._engine.fitting import fit_many
from jaxlik._engine.model import Model
from jaxlik._engine.problem import Case, Outcome, problem_for
from jaxlik._engine.result import Fit, parameters
from jaxlik._engine.simulation import simulated
from jaxlik._engine.stages import fit_batch
from jaxlik._engine.status import FitWarning, Reason, Status

_BYTES = 1 << 26  # of simulated data or weights held at once


def portions(replicates: int, row_bytes: int) -> Iterator[np.ndarray]:
    """The replicate indices, in portions that bound the memory in use."""
    size = max(2, _BYTES // max(row_bytes, 1))
    for first in range(0, replicates, size):
        yield np.arange(first, min(first + size, replicates))


def resampled_counts(frequencies: np.ndarray, seed: int, indices: np.ndarray) -> np.ndarray:
    """How often each unit is drawn, for each replicate index."""
    total, units = round(frequencies.sum()), len(frequencies)
    counts, equal = np.empty((len(indices), units)), np.all(frequencies == 1)
    for row, index in zip(counts, indices, strict=True):
        rng = np.random.default_rng([seed, index])
        if equal:
            row[:] = np.bincount(rng.integers(units, size=units), minlength=units)
        else:
            row[:] = rng.multinomial(total, frequencies / frequencies.sum())
    return counts


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Bootstrap(Displayed):
    """The original `fit` and the refits in `fits`, failures included."""

    fit: Fit
    fits: Fit

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Bootstrap bias, SE and percentile limits.

        `used` refits reached a supremum with this quantity determined. Of those, the `infinite`
        ones count towards the limits but cannot towards the bias and SE.
        """
        critical_value(level)
        refits = self.fits._outcome
        determined = (refits.status <= Status.BOUNDARY)[:, None] | ~np.isnan(refits.se)
        determined |= (refits.status == Status.DIVERGED)[:, None] & np.isinf(refits.estimate)
        rows = []
        for j, estimate in enumerate(self.fit._outcome.estimate):
            values = pd.Series(refits.estimate[determined[:, j], j]).dropna()
            finite, limits = values[np.isfinite(values)], [np.nan, np.nan]
            if len(values):
                tails = [(1 - level) / 2, (1 + level) / 2]
                limits = list(np.quantile(values, tails, method="inverted_cdf"))
            counts = [len(values), len(values) - len(finite)]
            rows.append([estimate, finite.mean() - estimate, finite.std(), *limits, *counts])
        columns = ["estimate", "bias", "se", "lower", "upper", "used", "infinite"]
        return pd.DataFrame(rows, pd.Index(self.fit.labels, name="name"), columns)

    def _parts(self) -> tuple[str, pd.DataFrame, str]:
        return (
            f"{len(self.fits):,} bootstrap refits: {tally(self.fits.counts())}",
            self.summary(),
            "",
        )


def _reweighting(fit: Fit, case: Case, clusters: Any, seed: int) -> Callable[[np.ndarray], Any]:
    shape = fit._problem.term_shape
    if fit._problem.own_fit:
        raise ValueError("the cells of a table are not its units: use method='parametric'")
    if not shape or shape[0] < 2:
        raise ValueError("resampling needs loglik to return one term per unit, not a sum")
    weights = np.ones(shape[0]) if case.weights is None else case.weights
    if clusters is None:
        if np.any(weights != np.round(weights)):
            raise ValueError("resampling needs whole-number frequency weights")
        return lambda i: resampled_counts(weights.ravel(), seed, i).reshape(-1, *weights.shape)
    codes = cluster_codes(fit._problem, clusters).reshape(shape)
    weights = weights.reshape(weights.shape + (1,) * (codes.ndim - weights.ndim))
    return lambda i: resampled_counts(np.ones(codes.max() + 1), seed, i)[:, codes] * weights


def bootstrap(
    fit: Fit, *, replicates: int = 1000, seed: int, method: str | None = None, clusters: Any = None
) -> Bootstrap:
    """Refit `replicates` bootstrap samples as a batch. Warns if any refit finds no maximum.

    `"resample"` draws the log-likelihood's terms (its first axis), or whole `clusters`, with
    replacement, as frequency weights on the one data set. `"parametric"` draws new data from the
    model's `simulate` at the estimate, and is the default for an unweighted model that has one.
    """
    replicates, seed = whole_number(replicates, "replicates", 2), whole_number(seed, "seed", 0)
    plain = clusters is None and fit._batch.case.weights is None
    method = method or ("parametric" if fit.model.simulate and plain else "resample")
    one_of(method, "method", ("resample", "parametric"))
    if fit._many or not fit.usable:
        raise ValueError("bootstrap needs a single fit that is CONVERGED or on a BOUNDARY")
    model, case = fit.model, take(fit._problem, fit._batch.case, 0)
    if method == "parametric":
        if clusters is not None or case.weights is not None:
            raise ValueError("a parametric bootstrap takes neither clusters nor a weighted fit")
        p = fit.evaluate(parameters)
        size = sum(leaf.nbytes for leaf in jax.tree.leaves(case.data))
    else:
        reweight, size = (
            _reweighting(fit, case, clusters, seed),
            8 * np.prod(fit._problem.term_shape),
        )
    warm = fit.status == Status.CONVERGED and (method == "resample" or model.start is None)
    start = fit._outcome.z if warm else case.start

    parts = []
    for indices in portions(replicates, size):
        if method == "parametric":
            data, owned = as_arrays(simulated(model, p, case.data, seed, indices))
            weights = None
        else:
            data, owned = case.data, [False] * len(jax.tree.leaves(case.data)) + [True]
            weights = reweight(indices)
        tiled = (np.broadcast_to(x, (len(indices), len(x))) for x in (start, case.held))
        sample = Case(data, weights, case.fixed, *tiled)
        problem = problem_for(model, sample, (*owned, *[False] * len(case.fixed), True, True))
        parts.append(fit_batch(Batch(problem, sample)))
    fits = Fit(problem, Outcome(*map(np.concatenate, zip(*parts, strict=True))), None)
    if not fits.usable.all():
        text = f"Not every bootstrap refit found a finite maximum: {tally(fits.counts())}."
        warnings.warn(text, FitWarning, stacklevel=2)
    return Bootstrap(fit, fits)


def multistart(
    model: Model,
    data: Any,
    *,
    starts: int | Mapping[str, Any] = 64,
    seed: int = 0,
    fixed: Mapping[str, Any] | None = None,
    weights: Any = None,
) -> Fit:
    """Fit one data set from many starts, as a batch ordered best first: `multistart(...)[0]`.

    `starts` is a dict of starts with a leading axis, or how many to scatter around the model's
    own, which is among them. Searches that found no supremum come last.
    """
    options = {"fixed": fixed, "weights": None if weights is None else Shared(weights)}
    if isinstance(starts, Mapping):
        fits = fit_many(model, Shared(data), start=starts, **options)  # type: ignore[arg-type]
    else:
        count = whole_number(starts, "starts")
        problem, case = prepare(model, data, many=False, fixed=fixed, weights=weights)
        layout, origin = problem.layout, Batch(problem, case).each("origin", problem.origin)
        rng = np.random.default_rng(whole_number(seed, "seed", 0))
        size = np.where(layout.open | (origin == 0), 1.0, np.abs(origin))
        # A mixture of spreads, since the right one is unknown.
        spread = size * 10 ** rng.uniform(-0.5, 1, (count, 1)) * ~case.held
        points = origin + spread * rng.standard_normal((count, layout.width))
        points[0] = origin
        shared = (False,) * (len(problem.batched) - 2)
        case = take(problem, case, 0)._replace(
            start=np.clip(points, layout.lower, layout.upper), held=np.tile(case.held, (count, 1))
        )
        problem = problem_for(problem.model, case, (*shared, True, True))
        fits = Fit(problem, fit_batch(Batch(problem, case)), case)
    outcome = fits._outcome
    failed = (outcome.status >= Status.NOT_CONVERGED) | (outcome.reason == Reason.UNBOUNDED)
    return fits[np.lexsort((-(outcome.loglik - 1e-6 * outcome.status), failed))]
