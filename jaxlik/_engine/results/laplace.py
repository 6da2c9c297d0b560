"""The bias that Laplace's approximation may have left in some fits, and the warning about it."""

import warnings

import numpy as np

from jaxlik._engine.compiler.integration.nodes import MOST_DIMENSIONS
from jaxlik._engine.kinds.latent import LatentReference, marginal_of
from jaxlik._engine.kinds.ordinary import Solvable
from jaxlik._engine.model.cases import Case
from jaxlik._engine.model.status import FitWarning, Status
from jaxlik._engine.solvers.outcome import Outcome
from jaxlik._voice import advice

SUSPECT = 0.15  # a rough shift, in SEs, at which the true one may well be a quarter
_STEP = 0.1  # in SEs
_SCREENED = 5  # fits of a batch


@np.errstate(all="ignore")
def shifts(problem: Solvable, case: Case, outcome: Outcome, row: int) -> np.ndarray:
    """How far a better integral might move each coordinate of one replicate, in its SEs.

    That is one step of Newton's method on the next term of the expansion.
    """
    own, layout = problem.take(case, row), problem.layout
    z, covariance = outcome.z[row], outcome.inverse[row]
    sd = np.sqrt(np.diag(covariance))
    free, found = np.flatnonzero(outcome.se[row, problem.elements] * sd > 0), np.zeros(z.size)
    below, above = z - layout.lower, layout.upper - z
    # Each step is of an SD with the others known, and goes away from the nearer bound.
    unit = np.where(sd > 0, sd, 1.0)
    conditional = sd / np.sqrt(np.diag(np.linalg.pinv(covariance / np.outer(unit, unit))))
    steps = np.minimum(_STEP * conditional, np.maximum(below, above) / 10)
    steps = np.where(below > above, -steps, steps)[free]
    points = z + np.vstack([np.zeros(z.size), steps[:, None] * np.eye(z.size)[free]])
    values = LatentReference(problem).left_out(own, layout.elements(points, own.fixed))
    found[free] = covariance[np.ix_(free, free)] @ ((values[1:] - values[0]) / steps) / sd[free]
    return found


def warn_if_crude(problem: Solvable, case: Case, outcome: Outcome) -> bool:
    """Screen the first few fits that found a maximum, and say whether they look biased."""
    marginal = marginal_of(problem)
    rows = np.flatnonzero(outcome.status <= Status.BOUNDARY)[:_SCREENED].tolist()
    if marginal.nodes > 1 or marginal.is_normal or not rows:
        return False
    # A density that is not finite within a few SDs of its mode is far from normal.
    each = np.nan_to_num(np.abs([shifts(problem, case, outcome, row) for row in rows]), nan=np.inf)
    typical = np.sort(each, axis=0)[len(rows) // 2]
    if not typical.max() > SUSPECT:
        return False
    name = problem.labels[problem.elements[np.argmax(typical)]]
    small = marginal.given.structure.sizes.max() <= MOST_DIMENSIONS and not problem.model.reml
    remedy = "give Latent some nodes=" if small else "measure the bias by jaxlik.bootstrap"
    which = "fit" if len(outcome.z) == 1 else "fits[i]"
    python = f"jaxlik.check_laplace({which}) says by how much; if it fails, {remedy}."
    warnings.warn(
        f"The Laplace approximation may be crude here, and bias {name} by a quarter of an SE or "
        f"more. {advice(python, 'Treat the estimates with caution.')}",
        FitWarning,
        stacklevel=4,
    )
    return True
