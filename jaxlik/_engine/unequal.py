"""Fit a list of data sets that differ in length, with few compilations."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxlik._engine.arrays import Tree
from jaxlik._engine.compiler.problem import prepare
from jaxlik._engine.model.data import Shared
from jaxlik._engine.model.model import Model
from jaxlik._engine.model.ragged import Group, groups
from jaxlik._engine.model.status import Flag, Status
from jaxlik._engine.results import covariance as covariances
from jaxlik._engine.results.fit import Fit
from jaxlik._engine.results.ragged import RaggedFit
from jaxlik._engine.running.merging import Batch, merged, of_like_length, stacked
from jaxlik._engine.solvers.outcome import Outcome


def _taken(model: Model, values: Any, rows: np.ndarray, size: int) -> Any:
    """Of `start` or `fixed`: the values for some replicates, where they have one for each."""
    if not isinstance(values, Mapping):
        return values
    if getattr(values, "_is_estimate", False):
        values = {name: values[name] for name in model.params if name in values}

    def own(name: str, value: Any) -> Any:
        ndim = model.params[name].start.ndim if name in model.params else 0
        return np.asarray(value)[rows] if np.ndim(value) > ndim and len(value) == size else value

    return {name: own(name, value) for name, value in values.items()}


def _is_empty(group: Group) -> bool:
    arrays = jax.tree.leaves(group.datasets)
    return any(not x.size for x in arrays if not isinstance(x, Shared))


def _unfitted(like: Outcome, size: int) -> Outcome:
    """What an empty data set gets."""
    blank = Outcome(
        *(np.full((size, *x.shape[1:]), np.nan if x.dtype == float else 0, x.dtype) for x in like)
    )
    blank.status[:], blank.flag[:] = Status.NON_FINITE, Flag.UNSETTLED
    return blank


class Unequal:
    """The model is traced for each shape of data, as it would be by separate fits."""

    def __init__(
        self, model: Model, datasets: Tree, *, start: Any, fixed: Any, weights: Any, clusters: Any
    ) -> None:
        found = groups(datasets, weights, clusters)
        self.size = sum(len(group.rows) for group in found)
        self.batches, self.clusters = list[Batch](), dict[int, Any]()
        for group in found:
            try:
                adapted = model._for(jax.tree.map(lambda x: getattr(x, "value", x), group.datasets))
                starts, held = (_taken(adapted, x, group.rows, self.size) for x in (start, fixed))
                given = {"start": starts, "fixed": held, "weights": group.weights}
                batch = Batch(group.rows, *prepare(model, group.datasets, many=True, **given))
                if clusters is not None:
                    codes = [covariances.cluster_codes(batch.problem, x) for x in group.clusters]
                    self.clusters.update(zip(group.rows.tolist(), codes, strict=True))
            except Exception as error:
                if _is_empty(group) and not all(map(_is_empty, found)):
                    continue
                error.add_note(f"This arose with datasets[{group.rows[0]}] of the list.")
                raise
            self._check(batch)
            self.batches.append(batch)

    def _check(self, batch: Batch) -> None:
        def traits(batch: Batch) -> object:
            problem = batch.problem
            return problem.labels, problem.layout.slices, problem.constraint_count

        if self.batches and traits(batch) != traits(self.batches[0]):
            raise ValueError(
                f"the model has other parameters for datasets[{batch.rows[0]}] than for "
                f"datasets[{self.batches[0].rows[0]}]: fit them in separate calls"
            )

    def _joined(self, covariance: str | None) -> Iterator[tuple[Batch, bool]]:
        """Each batch to fit, and whether it is of one exact shape."""
        for batches in of_like_length(self.batches):
            # Expected information draws new data, which have no mask.
            whole, rest = (None, batches) if covariance == "expected" else merged(batches)
            yield from [(whole, False)] if whole else []
            yield from ((batch, True) for batch in rest)

    def _codes(self, batch: Batch) -> covariances.Codes | None:
        if not self.clusters:
            return None
        exact = {int(row): b.problem.term_shape for b in self.batches for row in b.rows}
        own = [self.clusters[row].reshape(1, *exact[row]) for row in batch.rows.tolist()]
        whole = stacked(own, [1] * len(own), batch.problem.term_shape)
        return covariances.Codes(whole.reshape(len(own), -1))

    def fit(self, fitted: Callable[..., Fit], covariance: str | None) -> Fit:
        """`fitted` is `fit_prepared` with the caller's options."""
        outcome = None
        for batch, exact in self._joined(covariance):
            fits = fitted(batch.problem, batch.case, few=exact, clusters=self._codes(batch))
            outcome = outcome or _unfitted(fits._outcome, self.size)
            for target, values in zip(outcome, fits._outcome, strict=True):
                target[batch.rows] = values
        assert outcome is not None
        return RaggedFit(self.batches, outcome, fits._covariance_kind)
