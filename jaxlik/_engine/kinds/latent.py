"""Models with latent variables, whose log-likelihood is an integral of the user's joint density."""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self, TypeVar

import jax
import numpy as np

from jaxlik._engine.arrays import HOST, Array, Coordinates, Mask, Tree, namespace
from jaxlik._engine.checking import causes
from jaxlik._engine.checking.reference import Points, Reference
from jaxlik._engine.compiler import pipeline
from jaxlik._engine.compiler.cache import kernels
from jaxlik._engine.compiler.evaluator import TracedEvaluator
from jaxlik._engine.compiler.integration import screen
from jaxlik._engine.compiler.integration.density import Density, Evidence
from jaxlik._engine.compiler.integration.marginal import Marginal
from jaxlik._engine.compiler.problem import Problem
from jaxlik._engine.kinds.ordinary import Solvable
from jaxlik._engine.model.cases import Case
from jaxlik._engine.model.data import has_devices
from jaxlik._engine.model.layout import element_labels
from jaxlik._engine.model.status import Flag, Reason, Status
from jaxlik._engine.running import stages
from jaxlik._engine.running.host import HostEvaluator
from jaxlik._engine.solvers.newton import newton_fit
from jaxlik._engine.solvers.outcome import Outcome
from jaxlik._engine.solvers.variances import WaryStepper
from jaxlik._text import listed

T = TypeVar("T")

_LOST = 1e6  # a loss in the pivots beyond which a value is too rough to check another by
_STANDARDISE = "Near a singular fit, declare standard normal variables and scale them in loglik."
_STALLED = f"No step improves the log-likelihood. Try another start. {_STANDARDISE}"
_WALL = (
    "Just beyond this point the search for the mode of the latent variables fails: the joint "
    f"density has no maximum in them there, or is not finite. Try another start. {_STANDARDISE}"
)
_NO_MODE = (
    "The joint density itself is finite there. Is some direction of the latent variables flat, "
    "unbounded or at a kink? If not, try other starts."
)


def marginal_of(problem: Problem) -> Marginal:
    assert problem.snapshot.marginal is not None
    return problem.snapshot.marginal


def density_at(evaluator: TracedEvaluator, z: Coordinates) -> Density:
    rest = (*evaluator.case.data, *evaluator.case.captured.loglik)
    return marginal_of(evaluator.problem).density(evaluator.p(z), rest, evaluator.calculus.guarded)


def is_at_edge(outcome: Outcome) -> bool:
    """Whether any parameter may be on a bound, as an estimate or because it was fixed there."""
    return bool(np.any(outcome.status != Status.CONVERGED) or np.any(outcome.flag != Flag.REGULAR))


def _at_start(evaluator: TracedEvaluator, z: Coordinates) -> tuple[list[Array], Array]:
    """The latent variables' starts, and the joint density's curvature in each there."""
    density = density_at(evaluator, z)
    start = density.laplace.start
    return density.variables(start), density.laplace.entries(density.theta, start)[: start.size]


class LatentReference(Reference):
    """The user's joint density at our modes, plus what our integral adds to that.

    Each step also moves the variables off their mode, and so tests that and the Hessian there.
    """

    inner_curvature = 1.0

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, marginal_of(problem).joint_cost)
        if marginal_of(problem).given.ends:  # on such a bound our value is extrapolated
            self.tolerance += 1e-3

    def _at_each(
        self,
        name: str,
        function: Callable[..., T],
        case: Case,
        guarded: bool,
        *rows: Array,
        common: Tree = (),
    ) -> T:
        """`function(density, *common, *row)`, where the first of `rows` has the parameters."""
        problem, marginal = self.problem, marginal_of(self.problem)

        def one(steady: Tree, p: Array, *row: Array) -> T:
            rest, common = steady
            return function(
                marginal.density(problem.snapshot.split(p), rest, guarded), *common, *row
            )

        kernel = problem.kernel((name, marginal.fingerprint, guarded), one, name, problem.effort())
        steady = (*case.data, *case.captured.loglik), common
        if namespace(rows[0]) is not HOST:
            return jax.lax.map(lambda row: kernels.call(kernel, steady, *row), rows)
        first = tuple(x[0] for x in rows)
        return pipeline.bound(kernel, steady, first, interpret=problem.interprets())(
            *rows, rows=True
        )

    def evidence(self, case: Case, p: Array, guarded: bool) -> Evidence:
        """At each row of `p`."""
        return self._at_each("the value", lambda x: x.evidence(x.theta), case, guarded, p)

    def left_out(self, case: Case, p: Array) -> Array:
        """Roughly what a better integral would add to the log-likelihood, at each row of `p`."""
        guarded, found = False, self.evidence(case, p, False)
        if self.problem.calculus.guarded and np.isnan(found.value[0]):
            guarded, found = True, self.evidence(case, p, True)
        draws, rows = screen.normals(found.mode.shape[1]), (found.p, found.searched)
        return self._at_each("the screen", screen.left_out, case, guarded, *rows, common=(draws,))

    def at(self, case: Case, points: Points, frozen: bool = False) -> tuple[Array, Array]:
        xp, (p, steps, wanted, count) = namespace(points.p), points
        guarded, needed = self.problem.calculus.guarded, wanted[:count] | (np.arange(count) == 0)
        if xp is HOST:
            found = self.evidence(case, p[:count][needed], False)
            if guarded and np.isnan(found.value[0]):
                found = self.evidence(case, p[:count][needed], True)
            each = Evidence(*(x[(needed.cumsum() - 1) * needed] for x in found))
        else:
            each = self.evidence(case, xp.where(needed[:, None], p[:count], p[0]), guarded)
        first = Evidence(*(x[0] for x in each))
        outer = len(first.nodes)
        u = xp.concatenate([each.mode + steps[:count, None] * each.direction, first.nodes])
        u = xp.pad(u, ((0, len(p) - count), (0, 0)))
        whole = xp.concatenate([each.p, xp.tile(first.p, (outer, 1)), p[count:]])
        wanted = xp.concatenate([wanted[:count], np.ones(outer, bool), wanted[count:]])
        points = Points(xp.concatenate([whole, u], axis=1), steps, wanted, count + outer)
        values, rest = super().at(case, points, False)
        joint, at_nodes = values[:count], values[count:]
        # The blocks' terms must add up to the joint density at the outermost nodes.
        ours = xp.where(xp.isfinite(first.joint_at_nodes), -first.joint_at_nodes, -np.inf)
        lost = xp.sum(xp.where(xp.isclose(at_nodes, ours), 0.0, abs(at_nodes - ours)))
        known = xp.isfinite(each.value) & (each.loss < _LOST)
        if frozen:  # our integral cannot be, so nothing is known where that matters
            still = xp.isclose(super().at(case, points, True)[0][:count], joint, rtol=1e-14)
            known = known & still
        loglik = xp.where(known, joint + each.joint - each.value - lost, np.nan)
        return loglik, xp.concatenate([rest[:count], rest[count + outer :]])


class _LatentEvaluator(HostEvaluator):
    @functools.cached_property
    def for_staging(self) -> Problem:
        """Guards can take minutes to compile, so the start must need them."""
        plain = HostEvaluator(self.problem.unguarded(), self.case, self.place)
        spoiled = self.problem.is_spoiled(plain.derivatives(self.origin()))
        return self.problem if spoiled else plain.problem

    def objective(self, z: Coordinates) -> Array:
        p, guarded = self.layout.elements(z, self.case.fixed), self.for_staging.calculus.guarded
        (value,), (loss,), *_ = LatentReference(self.problem).evidence(
            self.placed, p[None], guarded
        )
        return value if np.isfinite(value) and not loss else self.derivatives(z).value


class LatentProblem(Solvable):
    evaluator_class = _LatentEvaluator
    first_solver = staticmethod(functools.partial(newton_fit, kind=WaryStepper))
    later_solvers = (stages.CAREFUL,)  # no edge can be read through an integral
    is_light: ClassVar[bool] = True  # type: ignore[misc]  # a second kernel could never pay
    guards_on_demand = False  # a wild trial point would double the wait for a first fit
    not_finite = (
        "At the start, no mode of the latent variables was found, or a derivative is not finite."
    )
    stops: ClassVar[dict[int, str]] = {
        **dict.fromkeys((Reason.STALLED, Reason.SADDLE), _STALLED),
        Reason.WALL: _WALL,
    }
    _optimised = False

    @property
    def integral(self) -> str:  # type: ignore[override]
        nodes = marginal_of(self).nodes
        return f" ({nodes} nodes)" if nodes > 1 else " (Laplace)"

    def is_spoiled(self, results: Sequence[Array]) -> Mask:
        """The value takes derivatives too, and is NaN only if they are."""
        return np.isnan(results[0]).any() | super().is_spoiled(results)

    def effort(self, repeats: int = 1) -> kernels.Effort:
        return kernels.Effort.SPARSE if self._optimised else super().effort(repeats)

    def for_many_fits(self) -> Self:
        """So many on the host that optimising their code pays."""
        other = copy.copy(self)
        other._optimised = True
        return other

    def compiles(self, solver: Any, first: bool) -> bool:
        """Any other would take minutes. On a CPU, nearly all the time is in the derivatives."""
        return first and solver == "newton" and not self.constraint_count and has_devices()

    def reference(self) -> Reference:
        return LatentReference(self)

    def is_sound_at_start(self, case: Case, many: bool) -> bool:
        return False  # a finite joint density does not say that it has a mode

    @np.errstate(all="ignore")
    def cause(self, case: Case, z: Coordinates) -> causes.Cause:
        """The joint density may be at fault, as any log-likelihood, or the search for a mode."""
        evaluator, snapshot = self.evaluator(case), copy.copy(self.snapshot)
        if not np.isfinite(start := evaluator.origin()).all():
            return causes.of_bad_start(evaluator)
        if stray := causes.of_stray(
            HostEvaluator(self.unguarded(), evaluator.case, evaluator.place), z
        ):
            return stray
        starts, curvature = evaluator.staged("the start of the latent variables", _at_start, start)
        snapshot.loglik, snapshot.marginal = marginal_of(self).unintegrated(starts), None
        case = case._replace(captured=case.captured._replace(loglik=snapshot.loglik.values))
        joint = Solvable(snapshot, case, self.varying).evaluator(case)
        if not np.isfinite(joint.objective(start)):
            return causes.of_bad_start(joint)
        kinds = self.model._latent.items()
        labels = np.array(
            [x for name, k in kinds for x in element_labels(self.model, name, k.start.shape)]
        )
        faults = {
            "The joint density has no finite derivative in {} at their start.": ~np.isfinite(
                curvature
            ),
            "The joint density has no curvature in {}: has each a density of its own?": curvature
            == 0,
        }
        found = [
            text.format(listed(labels[at].tolist())) for text, at in faults.items() if at.any()
        ]
        return causes.Cause(found[0] if found else _NO_MODE)
