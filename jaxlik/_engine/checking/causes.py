"""Find, in the model and the data of one replicate, what stopped its fit."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik._engine.arrays import Array, Coordinates, flatten, spread
from jaxlik._engine.checking import strays
from jaxlik._engine.checking.reference import Points, Reference
from jaxlik._engine.compiler.analysis import edges
from jaxlik._engine.compiler.analysis.exposing import Exposed, exposed
from jaxlik._engine.compiler.derivatives import relevance
from jaxlik._engine.compiler.evaluator import TracedEvaluator
from jaxlik._engine.compiler.program import callers, is_float
from jaxlik._engine.compiler.program.tracing import Reading, trace
from jaxlik._engine.model.cases import Case
from jaxlik._engine.running.host import HostEvaluator
from jaxlik._engine.solvers.feasible import SINGULAR
from jaxlik._engine.solvers.kinks import BESIDE
from jaxlik._engine.solvers.skeleton import rough_size
from jaxlik._text import listed

_INVOLVED, _TERMS = 1e-5, 6  # the least share in a relation, and how many to write out


class Cause(NamedTuple):
    """Some sentences, and the error that a single fit raises if the input is at fault."""

    text: str
    error: type[Exception] | None = None


def _found(what: Exposed, evaluator: TracedEvaluator, z: Coordinates) -> list[Array]:
    return what.program(*evaluator.arguments(z))


@np.errstate(all="ignore")
def of_stray(evaluator: HostEvaluator, z: Coordinates) -> Cause | None:
    text = strays.described(evaluator, z) if np.isfinite(z).all() else None
    return Cause(text, IndexError) if text else None


def is_ours(evaluator: HostEvaluator, reference: Reference, own: Case, many: bool) -> bool:
    """Whether the user's function is finite at a start where ours, or only a block's, is not."""
    p = evaluator.layout.elements((z := evaluator.origin())[None], own.fixed)
    if not np.isfinite(reference.at(own, Points(p, np.zeros(1), np.ones(1, bool), 1))[0][0]):
        return False
    found = evaluator.derivatives(z)
    return not np.isfinite(found.value) or (many and all(np.all(np.abs(x) < 1e100) for x in found))


def _data_read(evaluator: TracedEvaluator, z: Coordinates) -> list[Array]:
    """For each array of the data, the elements that the objective and the start depend on."""
    problem, case = evaluator.problem, evaluator.case

    def used(z: Coordinates, *data: Array) -> list[Array]:
        other = TracedEvaluator(problem, case._replace(data=data))
        return [jnp.where(jnp.isfinite(z).all(), other.objective(z), other.origin().sum())]

    program, _ = trace(used, z, *case.data, reading=Reading(bodies=True))
    survey = relevance.survey(program, ([z, *case.data], [True, *map(is_float, case.data)]))
    read = relevance.relevant(program, survey)
    return [jnp.broadcast_to(read.get(s, False), program.shape(s)) for s in program.inputs[1:]]


def _missing_value(evaluator: HostEvaluator, z: Coordinates) -> str | None:
    """Where the first NaN is that the model reads."""
    case = evaluator.case
    if not any(np.isnan(leaf).any() for leaf in case.data):
        return None
    read = evaluator.staged("the data read", _data_read, z)
    leaves = jax.tree.leaves_with_path(evaluator.problem.data(case))
    for (path, leaf), mask in zip(leaves, read, strict=True):
        for index in np.argwhere(np.isnan(leaf) & mask)[:1]:
            at = f" at index {', '.join(map(str, index))}" if index.size else ""
            return f"data{jax.tree_util.keystr(path)}{at}"
    return None


def _terms_at_fault(evaluator: HostEvaluator, z: Coordinates, finite: Array) -> str:
    what, advice = "Not finite", "jaxlik.logprob handles zero counts safely"
    if finite.all():
        slopes = evaluator.weighted(evaluator.scores(z).jacobian)
        what, finite = "Gradient not finite", np.asarray(np.isfinite(slopes).all(axis=-1))
        advice = "a root or power of 0 has no derivative"
    where = [",".join(map(str, index)) for index in np.argwhere(~finite)]
    if not finite.ndim or not where:
        return "Try another start; if the value is finite there, run jaxlik.check_derivatives."
    return (
        f"{what}: term{'s' * (len(where) > 1)} {listed(where)} (counted from 0). Check those rows "
        f"and the start; {advice}."
    )


@np.errstate(all="ignore")
def of_bad_start(evaluator: HostEvaluator) -> Cause:
    """What is not finite at the start."""
    problem, z = evaluator.problem, evaluator.origin()
    if np.isfinite(z).all():
        finite = np.asarray(np.isfinite(evaluator.weighted(evaluator.terms(z))))
        text = _terms_at_fault(evaluator, z, finite)
    else:
        start = flatten(evaluator.values(z).values())[: problem.parameter_count]
        bad = [problem.labels[i] for i in np.flatnonzero(~np.isfinite(start))]
        text = f"The model's start is outside the domain of {listed(bad) or 'a parameter'}."
    missing = _missing_value(evaluator, z)
    return Cause(f"{text} A value is missing in {missing}.", ValueError) if missing else Cause(text)


def of_kink(evaluator: HostEvaluator, z: Coordinates) -> str:
    """A sentence that names the operation whose argument changes sign at `z`, if one does."""
    problem, snapshot = evaluator.problem, evaluator.problem.snapshot
    switches = exposed(snapshot.loglik.program, len(snapshot.p), edges.switches)
    move = 10 * BESIDE * rough_size(np, z, problem.layout.open) * spread(z.size) * ~evaluator.held
    task, function = "the kinks", functools.partial(_found, switches)
    sides = [evaluator.staged(task, function, z + sign * move) for sign in (-1, 1)]
    for op, before, after in zip(switches.operations, *sides, strict=True):
        if np.any(np.sign(before) == -np.sign(after), where=before != 0):
            what = "a comparison" if len(op.name) == 2 else f"`{op.name}`"
            return f"The kink comes from {what} in {callers.of_operation(op)}."
    return ""


def _relations(null: np.ndarray) -> np.ndarray:
    """The same directions, each with a last coordinate that no other one moves."""
    for row in range(len(null)):
        last = np.flatnonzero(np.abs(null[row:]).max(axis=0) > _INVOLVED)[-1]
        best = row + int(np.argmax(np.abs(null[row:, last])))
        null[[row, best]] = null[[best, row]]
        pivot = null[row] / null[row, last]
        null -= np.outer(null[:, last], pivot)
        null[row] = pivot
    return np.where(np.abs(null) > _INVOLVED, null, 0.0)[::-1]


@np.errstate(all="ignore")
def of_collinearity(evaluator: HostEvaluator, z: Coordinates | None) -> str:
    """Sentences on the straight lines along which nothing changes, wherever they are drawn."""
    problem, layout, origin = evaluator.problem, evaluator.layout, evaluator.origin()
    if problem.constraint_count:
        return ""
    first = evaluator.derivatives(origin).hessian
    scale = np.sqrt(np.abs(np.diag(first)))
    own = np.flatnonzero(~layout.open & ~layout.mirrored & ~evaluator.held & (scale > 0))
    beside = origin + np.where(scale > 0, spread(origin.size) / scale, 0.0) * ~evaluator.held
    points = [np.clip(beside, layout.lower, layout.upper), *([] if z is None else [z])]
    hessians = [
        x[np.ix_(own, own)] / scale[own] / scale[own, None]
        for x in (first, *(evaluator.derivatives(x).hessian for x in points))
    ]
    stack = np.vstack([x / np.abs(x).max(initial=0.0) for x in hessians])
    if len(own) < 2 or not np.isfinite(stack).all():
        return ""
    values, vectors = np.linalg.svd(stack, full_matrices=False)[1:]
    labels, found = np.array(problem.labels)[problem.elements[own]], []
    for relation in _relations(vectors[values < SINGULAR]):
        *others, last = np.flatnonzero(relation)
        if not others:
            continue
        weights = -relation / scale[own] * scale[own[last]]
        terms = " + ".join(f"{weights[i]:.4g} × that of {labels[i]}" for i in others[:_TERMS])
        more = " + …" * (len(others) > _TERMS)
        found.append(f"the column of {labels[last]} is {terms}{more}".replace("+ -", "- "))
    rest = f"; and {len(found) - _TERMS} more" * (len(found) > _TERMS)
    return f"Collinear, to within rounding: {'; '.join(found[:_TERMS])}{rest}." if found else ""
