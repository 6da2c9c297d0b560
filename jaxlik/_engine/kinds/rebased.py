"""Fit again, in uncorrelated coordinates, what failed only because columns are all but collinear.

The Hessian of a quadratic in calendar years has lost every digit of its least eigenvalue. With the
change of coordinates inside the log-likelihood, the columns are combined before they are squared.
"""

import functools
from collections.abc import Callable

import jax
import numpy as np

from jaxlik._engine.arrays import Array, Tree, flatten, parted
from jaxlik._engine.compiler.snapshot import Signature, Snapshot
from jaxlik._engine.kinds.ordinary import Solvable
from jaxlik._engine.kinds.solving import Solution
from jaxlik._engine.model.cases import Case
from jaxlik._engine.model.model import Model, Values
from jaxlik._engine.model.status import Flag, Status
from jaxlik._engine.solvers.degrees import write
from jaxlik._engine.solvers.outcome import Outcome, standard_errors

# Eigenvalues of the scaled Hessian: from the rounding of exactly collinear columns to harmless.
_NEARLY = (4e-16, 1e-9)
_MOST_INFLATION = 1e16  # of a variance, beyond which a covariance matrix has no digits left
_DOUBTS = (Flag.UNDETERMINED, Flag.NOISY, Flag.MOVING)


def _loglik(model: Model, names: list[str], p: Values, data: Tree) -> Array:
    own, centre, basis = data
    values = parted(centre + basis @ flatten(p[x] for x in names), [p[x].shape for x in names])
    return model.loglik({**p, **dict(zip(names, values, strict=True))}, own)


def _rebased(problem: Solvable, case: Case, z: Array, basis: Array) -> tuple[Solvable, Case]:
    """Its coefficients are moves from `z` along the columns of `basis`, and start at 0."""
    model, own = problem.model, problem.layout.coefficients
    tree, types = problem.snapshot.signature
    names = [name for name, at in problem.layout.slices.items() if own[at].any()]
    other = Model(functools.partial(_loglik, model, names), model.params, labels=model.labels)
    more = z[:, own], basis[:, own][:, :, own]
    types += tuple(jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in more)
    signature = Signature(jax.tree.structure((tree.unflatten(case.data), *more)), types)
    owned = (*(problem.varying.data or [False] * len(case.data)), True, True)
    case = case._replace(data=(*case.data, *more), start=np.where(own, 0.0, z))
    found, case = problem.rebound(
        Snapshot(other, signature), case, problem.varying._replace(data=owned)
    )
    return found.by(problem.way), case


def _bases(hessians: Array, free: Array) -> tuple[Array, Array, Array]:
    """A basis that whitens the `free` coordinates, their curvatures, and whether it is needed."""
    curvatures = np.where(free, np.abs(np.nan_to_num(hessians.diagonal(0, 1, 2))), 0.0)
    scale = np.where(curvatures > 0, curvatures, np.inf)[..., None] ** -0.5
    identity = np.eye(free.shape[1])
    among = scale * scale.mT > 0
    values, vectors = np.linalg.eigh(
        np.where(among, np.nan_to_num(hessians * scale * scale.mT), identity)
    )
    least = np.abs(values).min(axis=1)
    root = vectors * np.maximum(np.abs(values), _NEARLY[0])[:, None] ** -0.5 @ vectors.mT
    needed = (least > _NEARLY[0]) & (least < _NEARLY[1])
    return np.where(among, scale * root, identity), curvatures, needed


def _as_declared(
    problem: Solvable, case: Case, new: Outcome, centre: Array, basis: Array
) -> tuple[Outcome, np.ndarray]:
    """And the Jacobian of the reported numbers in the new coordinates, which give their SEs."""
    z = np.where(problem.layout.coefficients, centre + np.einsum("rij,rj->ri", basis, new.z), new.z)
    inverse, count = basis @ new.inverse @ basis.mT, problem.parameter_count
    estimate, slopes = problem.runner(case, few=True).each(
        "the report", lambda x, z: x.report(z), z
    )
    jacobian = np.where(inverse.diagonal(0, 1, 2)[:, None] > 0, slopes, 0.0) @ basis
    variance = np.sum(jacobian @ new.inverse * jacobian, axis=2)
    flag = np.hstack([new.flag, np.where(variance > 0, Flag.REGULAR, Flag.AT_BOUND)[:, count:]])
    estimate[:, :count] = np.where(new.flag == Flag.AT_BOUND, new.estimate, estimate[:, :count])
    se = standard_errors(variance, flag, new.status[:, None])
    return new._replace(z=z, inverse=inverse, estimate=estimate, se=se, flag=flag), jacobian


@np.errstate(all="ignore")
def mend(found: Solution, refit: Callable[[Solvable, Case, np.ndarray], Solution]) -> None:
    """Overwrite the replicates that gain by it. `refit` also takes their rows."""
    problem, case, outcome, degrees = found
    failed = (outcome.status == Status.UNIDENTIFIED) | (outcome.status == Status.NOT_CONVERGED)
    if not (failed.any() and problem.may_be_rebased):
        return
    free = problem.layout.coefficients & ~case.held
    doubtful = free & np.isin(outcome.flag[:, problem.elements], _DOUBTS)
    if not (rows := np.flatnonzero(failed & (doubtful.sum(axis=1) > 1))).size:
        return
    runner = problem.runner(problem.take(case, rows), few=True)
    hessians = runner.each("the first Hessian", lambda one: one.derivatives(one.origin()).hessian)
    basis, curvatures, needed = _bases(hessians, free[rows])
    if not needed.any():
        return
    rows, basis, curvatures = rows[needed], basis[needed], curvatures[needed]
    part, centre = problem.take(case, rows), outcome.z[rows]
    _, _, new, own = refit(*_rebased(problem, part, centre, basis), rows)
    sound = (new.status <= Status.BOUNDARY) & (new.flag <= Flag.AT_BOUND).all(axis=1)
    new, jacobian = _as_declared(problem, part, new, centre, basis)
    sound &= np.all(new.inverse.diagonal(0, 1, 2) * curvatures < _MOST_INFLATION, axis=1)
    new = new._replace(iterations=new.iterations + outcome.iterations[rows])
    outcome.write(rows[sound], new.take(sound))
    if degrees and own:
        write(degrees, rows[sound], type(own)(*(x[sound] for x in own._replace(jacobian=jacobian))))
