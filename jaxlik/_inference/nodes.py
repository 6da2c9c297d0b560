"""Whether a fit's quadrature has enough nodes."""

import dataclasses
from typing import Any

import numpy as np

from jaxlik._engine.batch import Batch
from jaxlik._engine.model import Model, Values
from jaxlik._engine.problem import problem_for
from jaxlik._engine.quadrature import doubling
from jaxlik._engine.result import Fit
from jaxlik._engine.stages import fit_batch
from jaxlik._engine.status import Status


@dataclasses.dataclass(frozen=True)
class NodeCheck:
    """What doubling the nodes changed: the log-likelihood, and the largest change in SEs."""

    ok: Any
    loglik_change: Any
    estimate_change: Any

    def __bool__(self) -> bool:
        return bool(np.all(self.ok))


def _finer(model: Model) -> tuple[Model, list[int]]:
    if "finer" not in model._compiled:
        record: list[int] = []

        def loglik(p: Values, data: Any) -> Any:
            with doubling(record):
                return model.loglik(p, data)

        model._compiled["finer"] = dataclasses.replace(model, loglik=loglik), record
    return model._compiled["finer"]


def check_nodes(fit: Fit, *, tolerance: float = 0.01) -> NodeCheck:
    """Refit with twice the nodes in every integral.

    It is `ok` if the log-likelihood moves by less than `tolerance`, and no estimate moves by more
    than `tolerance` of its SE. A batch gets an answer per replicate.
    """
    model, record = _finer(fit.model)
    before, case = fit._rows, fit._batch.case
    case = case._replace(
        start=np.where((before.status == Status.CONVERGED)[:, None], before.z, case.start)
    )
    problem = problem_for(model, case, fit._problem.batched)
    if not record:
        raise ValueError(
            "the log-likelihood does not call jaxlik.quadrature, or hides it in its own jit"
        )
    after = fit_batch(Batch(problem, case))
    with np.errstate(invalid="ignore", divide="ignore"):
        shifts = np.abs(after.estimate - before.estimate) / before.se
    shift = np.max(np.where(before.se > 0, shifts, 0.0), axis=1)
    change = after.loglik - before.loglik
    ok = (np.abs(change) < tolerance) & (shift < tolerance) & (after.status < Status.NOT_CONVERGED)
    return NodeCheck(*map(fit._shaped, (ok, change, shift)))
