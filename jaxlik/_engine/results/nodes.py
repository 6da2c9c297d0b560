"""The error of a model's quadrature at given points, and the warning about it."""

import warnings

import numpy as np

from jaxlik._engine.arrays import Array, Coordinates
from jaxlik._engine.compiler.evaluator import Evaluator, TracedEvaluator
from jaxlik._engine.kinds.ordinary import Solvable
from jaxlik._engine.model.cases import Case
from jaxlik._engine.model.status import FitWarning, Status
from jaxlik._engine.solvers.outcome import Outcome
from jaxlik._voice import advice

TOLERANCE = 0.01  # in the log-likelihood: an error that moves results by about this share of an SE


def is_checked(problem: Solvable) -> bool:
    """Whoever asks for one node wants the Laplace approximation, not the integral."""
    return max(problem.snapshot.nodes, default=0) > 1


def _loglik(evaluator: Evaluator, z: Coordinates) -> Array:
    return -evaluator.staged("the check of the nodes", TracedEvaluator.objective, z)


def error(problem: Solvable, case: Case, z: Array, loglik: Array, *, few: bool) -> np.ndarray:
    """What twice the nodes add to `loglik`, the value at `z`, in each replicate."""
    finer, case = problem.rebound(problem.snapshot.finer(), case)
    found = finer.by(problem.way).runner(case, few=few).each("the check of the nodes", _loglik, z)
    return np.where(np.isfinite(loglik), np.nan_to_num(found - loglik, nan=np.inf), 0.0)


def warn_if_crude(
    problem: Solvable, case: Case, outcome: Outcome, *, few: bool, what: str = "fits"
) -> None:
    """Check each replicate where its search ended."""
    if not is_checked(problem):
        return
    loglik = np.where(outcome.status < Status.NOT_CONVERGED, outcome.loglik, np.nan)
    errors = np.abs(error(problem, case, outcome.z, loglik, few=few))
    if count := int(np.sum(errors > TOLERANCE)):
        among = f" in {count:,} of {len(errors):,} {what}" if len(errors) > 1 else ""
        warnings.warn(
            f"The quadrature has too few nodes{among}: twice as many change the log-likelihood by "
            f"{'up to ' * (count > 1)}{errors.max():.2g}. Raise "
            f"{advice('the number of nodes', '--nodes')}.",
            FitWarning,
            stacklevel=4,
        )
