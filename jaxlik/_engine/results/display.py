"""An outcome as a data frame, and as the title, table and note that show a fit."""

import numpy as np
import pandas as pd

from jaxlik._display import tally, wald_frame
from jaxlik._engine.kinds.ordinary import Solvable
from jaxlik._engine.model.status import STATUS_NAMES, Status, counted
from jaxlik._engine.solvers.outcome import Outcome

Parts = tuple[str, pd.DataFrame, str]


def _ends(problem: Solvable) -> np.ndarray:
    """The least and the greatest value of each reported number."""
    ends, model = np.tile([[-np.inf], [np.inf]], len(problem.labels)), problem.model
    for name, where in problem.slices.items():
        own = model._ranges.get(name) or (
            name in model._estimated and model._estimated[name]._range()
        )
        for row, end in zip(ends, own or (), strict=False):
            row[where] = np.broadcast_to(end, problem.shapes[name]).ravel()
    return ends


def as_frame(
    outcome: Outcome, problem: Solvable, df: np.ndarray | None, level: float
) -> pd.DataFrame:
    labels = problem.labels
    if not np.ndim(outcome.status):
        return wald_frame(outcome.estimate, outcome.se, labels, level, _ends(problem), df)
    status = pd.Categorical.from_codes(np.asarray(outcome.status), STATUS_NAMES)
    verdict = {"status": status, "loglik": outcome.loglik, "iterations": outcome.iterations}
    estimates = pd.DataFrame(np.array(outcome.estimate), columns=labels)
    errors = [
        pd.DataFrame(np.array(values), columns=[f"{name}_{label}" for label in labels])
        for name, values in (("se", outcome.se), ("df", df))
        if values is not None
    ]
    return pd.concat([pd.DataFrame(verdict), estimates, *errors], axis=1).rename_axis("replicate")


def one_fit(
    outcome: Outcome, problem: Solvable, table: pd.DataFrame, covariance: str, message: str
) -> Parts:
    status = Status(int(outcome.status))
    limits = "t" if "df" in table else "Wald"
    title = (
        f"{status.name}  loglik {float(outcome.loglik):.8g}{problem.integral}  iterations "
        f"{outcome.iterations}  {covariance} covariance, 95% {limits} limits"
    )
    return title, table, "" if status == Status.CONVERGED else message


def many_fits(outcome: Outcome, labels: list[str]) -> Parts:
    usable = np.asarray(outcome.status) <= Status.BOUNDARY
    columns = {
        f"median_{name}": pd.DataFrame(np.asarray(values)[usable], columns=labels).median()
        for name, values in (("estimate", outcome.estimate), ("se", outcome.se))
    }
    note = "" if usable.all() else "Medians are over the converged and boundary fits."
    return f"{len(usable):,} fits: {tally(counted(outcome.status))}", pd.DataFrame(columns), note
