"""Tables of counts, which have two solvers of their own and compile no derivative."""

from typing import Any, ClassVar, NoReturn

import numpy as np

from jaxlik._engine.arrays import Array, Coordinates, Mask, spread
from jaxlik._engine.checking.comparison import Comparison, Directions
from jaxlik._engine.compiler.evaluator import Evaluator, TracedEvaluator
from jaxlik._engine.kinds.ordinary import Solvable
from jaxlik._engine.model.cases import Case
from jaxlik._engine.model.status import Status
from jaxlik._engine.model.table import TableModel
from jaxlik._engine.running.runner import Runner
from jaxlik._engine.running.stages import Stage
from jaxlik._engine.solvers.outcome import Outcome
from jaxlik._engine.solvers.table.fitting import Table, table_fit, table_refit, unsolved
from jaxlik._voice import advice


class _TableComparison(Comparison):
    """The Lagrangian must be level in the cells. Their covariance is never formed."""

    def scales(self) -> tuple[Array, Mask]:
        return self.outcome.z[:, :0], False

    def inwards(self) -> None:
        return None

    def directions(self, sd: Array, every: bool) -> Directions:
        xp, outcome, width = self.xp, self.outcome, self.layout.width
        units = (outcome.status == Status.CONVERGED) / xp.sqrt(1 - outcome.loglik)
        cells = outcome.z * units[:, None] * (np.arange(width) >= outcome.inverse.shape[1])
        none = xp.zeros((len(cells), 2))
        return Directions(spread(2 * width).reshape(2, -1) * cells[:, None], none, none * np.nan)


class TableProblem(Solvable):
    model: TableModel
    comparison_class = _TableComparison
    later_solvers = (Stage("the solver for sparse tables", unsolved, table_refit),)
    has_hessian, branches_alike = False, True
    rows: ClassVar[int] = 0  # type: ignore[misc]

    def needs_terms(self, what: str) -> NoReturn:
        raise ValueError(
            f"{what} needs a term for each unit, but a table of counts takes no weights, and the "
            "cells of a table are not its units: for a bootstrap use method='parametric'"
        )

    @property
    def footprint(self) -> int:
        structure = self.model.structure
        small, large = sorted(structure.margins.shape)
        return 8 * len(structure.design) * large * (small + len(structure.contrasts))

    @property
    def solver_numbers(self) -> int:
        return self.footprint // 8

    def for_solvers(self, case: Case) -> tuple[Case, tuple[bool, ...]]:
        return case, self.batched

    def search(self, runner: Runner, solver: Any, budget: int) -> Outcome:
        first = self._runner_for(runner, solver, first=True)
        outcome = first.each("the table solver", table_fit, common=(budget,))
        return self._finished(runner, solver, outcome, budget)

    def traced_search(self, evaluator: TracedEvaluator, budget: Array) -> Outcome:
        return self.later_solvers[0].traced(evaluator, table_fit(evaluator, budget), budget)

    @property
    def covariances(self) -> tuple[str, ...]:
        return ("observed", "expected") if self.model.incomplete else ("expected", "observed")

    def needs_expectation(self) -> None:
        """Expected information for an incomplete table would need a model of what is missing."""
        if self.model.incomplete:
            valid = advice("covariance='observed'", "--covariance observed")
            raise ValueError(f"with missing responses only {valid} is valid")

    def covariance(
        self, kind: str, count: int, evaluator: Evaluator, outcome: Outcome, clusters: Array | None
    ) -> tuple[Array, Array]:
        return Table(evaluator).covariance(kind, outcome)

    def jacobian(self, evaluator: Evaluator, z: Coordinates, inverse: Array) -> Array:
        return np.eye(self.parameter_count)[:, Table(evaluator).kept]

    def units(self, evaluator: Evaluator, z: Coordinates) -> Array:
        return Table(evaluator).subjects()
