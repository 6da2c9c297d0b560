"""Whether the Laplace approximation is good enough for a fit."""

import dataclasses

import numpy as np
import pandas as pd

from jaxlik._display import Displayed
from jaxlik._engine.arrays import Array, Coordinates, Scalar
from jaxlik._engine.compiler.evaluator import TracedEvaluator
from jaxlik._engine.compiler.integration import sampling
from jaxlik._engine.compiler.integration.nodes import MOST_DIMENSIONS
from jaxlik._engine.compiler.integration.sparse.structure import Structure
from jaxlik._engine.kinds.latent import LatentProblem, density_at, is_at_edge
from jaxlik._engine.kinds.solving import solved
from jaxlik._engine.model.status import Status
from jaxlik._engine.results.fit import Fit
from jaxlik._voice import advice

_NODES = {1: (25, 51, 103, 207), 2: (11, 23), 3: (7, 15)}  # by dimension, until two agree
_SETTLED = 0.1  # the share of the tolerance to which they must, and sampling error must fall
_LEAST_SETS, _MOST_SETS = 8, 64  # of draws
_CAUTION = "Treat the estimates with caution."
_STEP = 0.1  # in SEs, for the slope of what is left out


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class LaplaceCheck(Displayed):
    """`table` has each estimate, a `better` one, the `shift` in SEs and that shift's own `error`.

    `loglik_change` is what the better integral adds. True only if it is `ok`.
    """

    ok: bool
    loglik_change: float
    table: pd.DataFrame
    message: str

    def __bool__(self) -> bool:
        return self.ok

    def _parts(self) -> tuple[str, pd.DataFrame, str]:
        return "Check of the Laplace approximation", self.table, self.message


@dataclasses.dataclass(frozen=True)
class _Better:
    method: str
    loglik_change: float
    estimate: np.ndarray
    error: np.ndarray
    se: Scalar = np.nan


def _by_quadrature(fit: Fit, counts: tuple[int, ...], allowed: Array) -> _Better:
    case, last = fit._kept_case, fit._rows
    for count in counts:
        problem, case = fit._problem.rebound(fit._problem.snapshot.with_nodes(count), case)
        start = last.z if last.status[0] == Status.CONVERGED else case.start
        before, last = last, solved(problem, case._replace(start=start), few=True).outcome
        error = np.abs(last.estimate - before.estimate)[0]
        if last.status[0] > Status.BOUNDARY or not np.any(error > allowed):
            break
    estimate = np.where(last.status[0] < Status.NOT_CONVERGED, last.estimate[0], np.nan)
    change = float(last.loglik[0] - fit.loglik)
    return _Better(f"adaptive quadrature with {count} nodes", change, estimate, error, last.se[0])


def _by_sampling(fit: Fit, blocks: Structure, allowed: Array) -> _Better:
    """One step of Newton's method for the log-likelihood with its correction."""
    problem, case = fit._problem, fit._kept_case
    if not isinstance(problem, LatentProblem):  # REML, whose fixed effects are held here
        problem = LatentProblem(problem.snapshot, case, problem.varying)
    evaluator = problem.for_many_fits().evaluator(case)
    z, covariance, layout = fit._outcome.z, fit._outcome.inverse, evaluator.layout
    free = np.flatnonzero(np.diag(covariance) > 0)
    room = np.minimum(z - layout.lower, layout.upper - z)[free]
    steps = np.minimum(_STEP * np.sqrt(np.diag(covariance)[free]), room / 2)
    moves = steps[:, None] * np.eye(z.size)[free]
    jacobian = np.where(fit._outcome.se[:, None] > 0, evaluator.report(z).jacobian[:, free], 0.0)
    to_reported, at_edge = jacobian @ covariance[np.ix_(free, free)], is_at_edge(fit._outcome)

    def correction(one: TracedEvaluator, z: Coordinates, blocks: Structure, which: Array) -> Array:
        return sampling.correction(density_at(one, z), at_edge, blocks, which)

    def at(point: Coordinates, which: int) -> Array:
        return evaluator.staged(("the draws", at_edge), correction, point, blocks, which)

    changes, shifts = list[Array](), list[Array]()
    for which in range(_MOST_SETS):
        rises = np.array([at(z + move, which) - at(z - move, which) for move in moves])
        shifts.append(to_reported @ (rises / (2 * steps)))
        changes.append(at(z, which))
        shift, error = np.mean(shifts, axis=0), np.std(shifts, axis=0) / np.sqrt(max(which, 1))
        unsettled = error > np.fmax(allowed, _SETTLED * np.abs(shift))
        if len(changes) >= _LEAST_SETS and not unsettled.any():
            break
    method = f"importance sampling with {len(changes) * sampling.DRAWS:,} draws"
    return _Better(method, float(np.mean(changes)), fit._outcome.estimate + shift, error)


@np.errstate(invalid="ignore", divide="ignore")
def check_laplace(fit: Fit, *, tolerance: float = 0.25) -> LaplaceCheck:
    """How far a better integral over the `Latent` variables would move the estimates of one fit.

    It is `ok` if none moves by `tolerance` of its SE, with room for the check's own error. Blocks
    of up to three variables are refitted by adaptive quadrature, which gives better SEs too. For
    the rest the shift is one Newton step on an importance-sampling correction, with a fixed seed.
    """
    marginal = fit._problem.snapshot.marginal
    if marginal is None:
        raise ValueError("check_laplace needs a model with Latent variables")
    if marginal.nodes > 1:
        raise ValueError("this fit is by quadrature already: use jaxlik.quadrature.check_nodes")
    if fit._many or not fit.usable:
        raise ValueError("check_laplace needs a single fit that is CONVERGED or on a BOUNDARY")
    blocks, outcome = sampling.in_blocks(marginal, fit._kept_case.data, ()), fit._outcome
    size, allowed = int(blocks.sizes.max()), _SETTLED * tolerance * outcome.se
    if by_nodes := size <= MOST_DIMENSIONS and not fit.model.reml:
        better = _by_quadrature(fit, _NODES[size], allowed)
        remedy = advice("Give Latent some nodes=.", _CAUTION)
    else:
        better = _by_sampling(fit, blocks, allowed)
        remedy = advice("Measure the bias of the estimates by jaxlik.bootstrap.", _CAUTION)
    # A quantity on a bound has no SE, but may leave the bound and then have one.
    unit = np.where(outcome.se > 0, outcome.se, better.se)
    columns: dict[str, Scalar] = {"estimate": outcome.estimate, "better": better.estimate}
    columns |= {"shift": (better.estimate - outcome.estimate) / unit, "error": better.error / unit}
    columns |= {"se": outcome.se, "better_se": better.se}
    table = pd.DataFrame(columns, pd.Index(fit.labels, name="name"))
    if not np.isfinite([better.loglik_change, *better.estimate[outcome.se > 0]]).all():
        text = f"By {better.method} there is no finite maximum nearby, so do not trust this one."
        return LaplaceCheck(False, better.loglik_change, table, text)
    worst = table["shift"].abs().fillna(0.0)
    ok = not np.any(worst + 2 * table["error"] * (not by_nodes) >= tolerance)
    verdict = "adequate" if ok else "too crude" if worst.max() >= tolerance else "in doubt"
    most = f" and moves {worst.idxmax()} most, by {worst.max():.2g} SE" if len(worst) else ""
    text = (
        f"The Laplace approximation is {verdict}: {better.method} changes the log-likelihood by "
        f"{better.loglik_change:.2g}{most}."
    )
    return LaplaceCheck(ok, better.loglik_change, table, text if ok else f"{text} {remedy}")
