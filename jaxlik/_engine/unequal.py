"""Fit a list of data sets that differ in length, with few compilations."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxlik._engine.arrays import Tree
from jaxlik._engine.compiler.problem import prepare
from jaxlik._engine.model.cases import by_replicate, parameters_only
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
    return {
        name: np.asarray(x)[rows] if by_replicate(model, name, x) and len(x) == size else x
        for name, x in parameters_only(model, values).items()
    }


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
                adapted = model
                if start is not None or fixed is not None:
                    bare = jax.tree.map(lambda x: getattr(x, "value", x), group.datasets)
                    adapted = model._for(bare)
                starts, held = (_taken(adapted, x, group.rows, self.size) for x in (start, fixed))
                given = {"start": starts, "fixed": held, "weights": group.weights}
                batch = Batch(group.rows, *prepare(model, group.datasets, many=True, **given))
                if clusters is not None:
                    codes = [covariances.cluster_codes(batch.problem, x) for x in group.clusters]
                    shaped = [x.reshape(1, *batch.problem.term_shape) for x in codes]
                    self.clusters.update(zip(group.rows.tolist(), shaped, strict=True))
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
        own = [self.clusters[row] for row in batch.rows.tolist()]
        whole = stacked(own, [1] * len(own), batch.problem.term_shape)
        return covariances.Codes(whole.reshape(len(own), -1))

    def fit(self, fitted: Callable[..., Fit], covariance: str | None) -> Fit:
        """`fitted` is `fit_prepared` with the caller's options."""
        outcome = None
        for batch, exact in self._joined(covariance):
            fits = fitted(batch.problem, batch.case, few=exact, clusters=self._codes(batch))
            outcome = outcome or _unfitted(fits._outcome, self.size)
            outcome.write(batch.rows, fits._outcome)
        assert outcome is not None
        return RaggedFit(self.batches, outcome, fits._covariance_kind)
