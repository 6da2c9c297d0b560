"""Whether a fit's quadrature has enough nodes."""

import dataclasses
from typing import Any

import numpy as np

from jaxlik._engine.kinds.solving import solved
from jaxlik._engine.model.status import Status
from jaxlik._engine.results.fit import Fit


@dataclasses.dataclass(frozen=True)
class NodeCheck:
    """What doubling the nodes changed: the log-likelihood, and the largest change in SEs."""

    ok: Any
    loglik_change: Any
    estimate_change: Any

    def __bool__(self) -> bool:
        return bool(np.all(self.ok))


def refined(fit: Fit, rows: np.ndarray | None = None) -> Fit:
    """A batch of the same fits, or of some of them, with twice the nodes."""
    before, case = fit._rows, fit._kept_case
    start = np.where((before.status == Status.CONVERGED)[:, None], before.z, case.start)
    problem, case = fit._problem.rebound(fit._problem.snapshot.finer(), case)
    rows = np.arange(len(start)) if rows is None else rows
    case, start = problem.take(case, rows), start[rows]
    found = solved(problem, case._replace(start=start), few=fit._few)
    return Fit(found.problem, found.outcome, found.case._replace(start=case.start), few=fit._few)


def check_nodes(fit: Fit, *, tolerance: float = 0.01) -> NodeCheck:
    """Refit with twice the nodes in every integral.

    It is `ok` if the log-likelihood moves by less than `tolerance`, and no estimate moves by more
    than `tolerance` of its SE. A batch gets an answer per replicate.
    """
    before, after = fit._rows, refined(fit._for_refits())._rows
    with np.errstate(invalid="ignore", divide="ignore"):
        shifts = np.abs(after.estimate - before.estimate) / before.se
    shift = np.max(np.where(before.se > 0, shifts, 0.0), axis=1)
    change = after.loglik - before.loglik
    ok = (np.abs(change) < tolerance) & (shift < tolerance) & (after.status < Status.NOT_CONVERGED)
    return NodeCheck(*map(fit._shaped, (ok, change, shift)))
