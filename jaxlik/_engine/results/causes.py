"""Find, in the model and the data of one replicate, what stopped its fit."""

import copy
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik._engine.arrays import Array, Coordinates, flatten
from jaxlik._engine.compiler.analysis import edges, indices
from jaxlik._engine.compiler.analysis.exposing import Exposed, exposed
from jaxlik._engine.compiler.derivatives import relevance
from jaxlik._engine.compiler.evaluator import TracedEvaluator
from jaxlik._engine.compiler.problem import Problem
from jaxlik._engine.compiler.program import callers
from jaxlik._engine.compiler.program.nesting import is_float
from jaxlik._engine.compiler.program.tracing import Reading, trace
from jaxlik._engine.model.cases import Case
from jaxlik._engine.model.layout import element_labels
from jaxlik._engine.running.host import HostEvaluator, OnHost
from jaxlik._engine.solvers.feasible import spread
from jaxlik._engine.solvers.kinks import BESIDE
from jaxlik._engine.solvers.skeleton import rough_size
from jaxlik._text import listed

_NO_MODE = (
    "The joint density itself is finite there. Is some direction of the latent variables flat, "
    "unbounded or at a kink? If not, try other starts."
)


class Cause(NamedTuple):
    """Some sentences, and the error that a single fit raises if the input is at fault."""

    text: str
    error: type[Exception] | None = None


def _found(what: Exposed, evaluator: TracedEvaluator, z: Coordinates) -> list[Array]:
    return what.program(*evaluator.arguments(z))


def _finite_if_forgiven(evaluator: TracedEvaluator, z: Coordinates) -> Array:
    program = indices.forgiving(evaluator.problem.snapshot.loglik.program)
    return jnp.isfinite(evaluator.weighted(program(*evaluator.arguments(z))[0]))


def _stray_index(evaluator: HostEvaluator, z: Coordinates, finite: Array) -> str | None:
    snapshot = evaluator.problem.snapshot
    strays = exposed(snapshot.loglik.program, len(snapshot.p), indices.strays)
    if not strays.operations:
        return None
    found = evaluator.staged("the indices", functools.partial(_found, strays), z)
    for op, values in zip(strays.operations, found, strict=True):
        wrong, length = values[values < np.inf], op.params["axis"].length
        if wrong.size and np.any(evaluator.staged("the terms", _finite_if_forgiven, z) & ~finite):
            return (
                f"In {callers.of_operation(op)}, index {wrong[0]:.0f} is out of range for an axis "
                f"of length {length}: indices run from 0 to {length - 1}, so subtract 1 from codes "
                "that start at 1, or make the array longer."
            )
    return None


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
    table = evaluator.problem.table
    read = [True] * len(case.data) if table else evaluator.staged("the data read", _data_read, z)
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


def _at_start(evaluator: TracedEvaluator, z: Coordinates) -> tuple[list[Array], Array]:
    """The latent variables' starts, and the joint density's curvature in each there."""
    density, theta = evaluator.density(z)
    start = density.laplace.start
    return density.variables(start), density.laplace.entries(theta, start)[: start.size]


def _of_no_mode(evaluator: HostEvaluator, z: Coordinates, case: Case) -> Cause:
    """Either the joint density is at fault, like any log-likelihood, or the search for its mode."""
    problem, snapshot = evaluator.problem, copy.copy(evaluator.problem.snapshot)
    assert snapshot.marginal is not None
    starts, curvature = evaluator.staged("the start of the latent variables", _at_start, z)
    snapshot.loglik, snapshot.marginal = snapshot.marginal.unintegrated(starts), None
    case = case._replace(captured=case.captured._replace(loglik=snapshot.loglik.values))
    joint = Problem(snapshot, case, problem.varying)
    if not np.isfinite(OnHost(joint, case).evaluator().objective(z)):
        return of_bad_start(joint, case)
    kinds = problem.model._latent.items()
    labels = np.array(
        [x for name, k in kinds for x in element_labels(problem.model, name, k.start.shape)]
    )
    faults = {
        "The joint density has no finite derivative in {} at their start.": ~np.isfinite(curvature),
        "The joint density has no curvature in {}: has each a density of its own?": curvature == 0,
    }
    found = [text.format(listed(labels[at].tolist())) for text, at in faults.items() if at.any()]
    return Cause(found[0] if found else _NO_MODE)


@np.errstate(all="ignore")
def of_bad_start(problem: Problem, case: Case) -> Cause:
    """What is not finite at the start of a batch's first replicate."""
    evaluator = OnHost(problem, case).evaluator()
    z = evaluator.origin()
    if np.isfinite(z).all() and problem.snapshot.marginal:
        return _of_no_mode(evaluator, z, case)
    if np.isfinite(z).all():
        finite = np.asarray(np.isfinite(evaluator.weighted(evaluator.terms(z))))
        if not finite.all() and (stray := _stray_index(evaluator, z, finite)):
            return Cause(stray, IndexError)
        text = _terms_at_fault(evaluator, z, finite)
    else:
        start = flatten(evaluator.values(z).values())[: problem.parameter_count]
        bad = [problem.labels[i] for i in np.flatnonzero(~np.isfinite(start))]
        text = f"The model's start is outside the domain of {listed(bad) or 'a parameter'}."
    missing = _missing_value(evaluator, z)
    return Cause(f"{text} A value is missing in {missing}.", ValueError) if missing else Cause(text)


def of_kink(problem: Problem, case: Case, z: Coordinates) -> str:
    """A sentence that names the operation whose argument changes sign at `z`, if one does."""
    evaluator, snapshot = OnHost(problem, case).evaluator(), problem.snapshot
    switches = exposed(snapshot.loglik.program, len(snapshot.p), edges.switches)
    move = 10 * BESIDE * rough_size(np, z, problem.layout.open) * spread(z.size) * ~evaluator.held
    task, function = "the kinks", functools.partial(_found, switches)
    sides = [evaluator.staged(task, function, z + sign * move) for sign in (-1, 1)]
    for op, before, after in zip(switches.operations, *sides, strict=True):
        if np.any(np.sign(before) == -np.sign(after), where=before != 0):
            what = "a comparison" if len(op.name) == 2 else f"`{op.name}`"
            return f"The kink comes from {what} in {callers.of_operation(op)}."
    return ""
