"""A traced model with the shape of its case: all that compiled code depends on, and no number."""

import copy
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeAlias

import jax
import numpy as np

from jaxlik._engine.arrays import Array, Mask, Tree
from jaxlik._engine.compiler import pipeline
from jaxlik._engine.compiler.cache.kernels import Kernel
from jaxlik._engine.compiler.cache.target import Effort
from jaxlik._engine.compiler.pipeline import Pass
from jaxlik._engine.compiler.program.activity import Mode
from jaxlik._engine.compiler.program.capture import Function
from jaxlik._engine.compiler.program.fingerprint import Fingerprint, fingerprint
from jaxlik._engine.compiler.snapshot import Expectation, Snapshot
from jaxlik._engine.model.cases import Captured, Case, Varying, map_batched
from jaxlik._engine.model.layout import Layout, consecutive, element_labels

_HESSIAN_PASSES = 3  # steps for each coordinate, against one evaluation of the log-likelihood
# In elementwise steps per Hessian. Above this, results that nobody asked for take more time over
# a hard fit than kernels of their own take to compile.
_LIGHT = 3_000_000
# The same steps that NumPy takes for a usual batch in the time of compiling: for any model, and for
# each operation of its own. The search for a mode counts as so many operations.
_INTERPRETED, _FOR_EACH, _OF_A_SEARCH = 60_000, 5000, 400


# Some work in words, such as "the covariance", and after them whatever else its code depends on.
Task: TypeAlias = str | tuple[object, ...]


class Problem:
    """Equal for one model with the same things reported, as the trees of two results must be.

    `kinds` has its subclasses, which add the evaluators and the solvers.
    """

    branches_alike = False  # whether the replicates of a block take much the same branches

    def __init__(self, snapshot: Snapshot, case: Case, varying: Varying) -> None:
        self.snapshot, self.model, self.passes = snapshot, snapshot.model, pipeline.current()
        self.expectation: Expectation | None = None
        self.calculus = snapshot.calculus
        self.guards_reports = self.calculus.guarded
        self.layout = Layout(self.model, tuple(case.fixed))
        self.shapes = {name: kind.start.shape for name, kind in self.model._reported.items()}
        self.parameter_count = sum(map(math.prod, self.shapes.values()))
        if snapshot.derived:
            self.shapes |= {name: kind.shape for name, kind in snapshot.derived.results.items()}
        self.slices = consecutive({name: math.prod(shape) for name, shape in self.shapes.items()})
        self.term_shape: tuple[int, ...] = snapshot.loglik.results.shape
        self._fit_to(case, varying)

    def _fit_to(self, case: Case, varying: Varying) -> None:
        """Note which arrays have a replicate axis, and how many constraints there are."""
        self.__dict__.pop("name", None)
        self.varying, self.batched = varying, varying.leaves(case)
        own = self.snapshot.constraints.results.size if self.snapshot.constraints else 0
        self.constraint_count: int = own + (0 if case.pin is None else case.pin[0].shape[-1])
        leaves = zip(jax.tree.leaves(case), self.batched, strict=True)
        self._own_size = max(math.prod(x.shape[1:]) for x, batched in leaves if batched)
        if case.weights is None:
            return
        self.needs_terms("weights=")
        shape = case.weights.shape[varying.weights :]
        if shape != self.term_shape[: len(shape)] or not self.term_shape:
            raise ValueError(
                f"weights have shape {shape}, but loglik returns terms of shape "
                f"{self.term_shape}: give one weight per term"
            )

    def needs_terms(self, what: str) -> None:
        """Raise unless the log-likelihood can have a term for each independent unit."""
        self.snapshot.loglik.needs_terms(what)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Problem)
            and (other.model, other.shapes) == (self.model, self.shapes)
            and other.layout.slices == self.layout.slices
        )

    def __hash__(self) -> int:
        return hash(self.model)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in self.__dict__.items() if key != "name"}

    @functools.cached_property
    def name(self) -> Fingerprint:
        """Names the code compiled for this problem."""
        snapshot, kinds = self.snapshot, self.layout.kinds.items()
        functions = [snapshot.loglik, snapshot.derived, snapshot.constraints, snapshot.start]
        functions += self.expectation[:2] if self.expectation else ()
        return fingerprint(
            [function and function.fingerprint for function in functions],
            snapshot.start and sorted(snapshot.start.results),
            (tuple(self.layout.shapes), self.calculus),
            [(name, type(kind).__name__, kind.start.shape) for name, kind in kinds],
            (self.layout.lower, self.layout.upper, self.batched),
            self.model._declared,
        )

    @functools.cached_property
    def labels(self) -> list[str]:
        """One label per reported number: the parameters, then the derived quantities."""
        names = self.shapes.items()
        return [text for name, shape in names for text in element_labels(self.model, name, shape)]

    @functools.cached_property
    def elements(self) -> np.ndarray:
        """For each coordinate of a reported parameter, the reported number that it most moves."""
        places, own = np.arange(self.parameter_count), self.layout.kinds.items()
        found = [
            k._coordinate_labels(places[self.slices[n]].reshape(k.start.shape))
            for n, k in own
            if n in self.slices
        ]
        return np.concatenate(found or [np.zeros(1, int)])

    @functools.cached_property
    def has_edges(self) -> bool:
        return bool(self.snapshot.margins().operations)

    @property
    def variables(self) -> int:
        """How many are integrated out."""
        own = self.model._latent.values() if self.snapshot.marginal else ()
        return sum(kind.start.size for kind in own)

    @property
    def description(self) -> str:
        names = [name for name in self.shapes if name in self.model._estimated]
        return f"the model of {', '.join(names[:6])}{', ...' * (len(names) > 6)}"

    @property
    def rows(self) -> int:
        """The rows that the Hessian is a sum over, where it is taken as X'WX; else 0."""
        return self.snapshot.rows if self.calculus.is_plain and Pass.ROWS in self.passes else 0

    @property
    def footprint(self) -> int:
        """The bytes of the largest array that one replicate's Hessian needs."""
        width = self.layout.width
        largest = self.snapshot.cost.largest * (width if self.calculus.mode == Mode.FORWARD else 1)
        return 8 * max(max(largest, width) * width, self._own_size)

    @property
    def solver_numbers(self) -> int:
        """The numbers in the largest array that a solver has for one replicate."""
        own = self.layout.width * (self.layout.width + len(self.labels) + self.variables)
        return max(own, self.snapshot.cost.rows // 2)

    @property
    def work(self) -> int:
        """The elementwise steps of one Hessian, roughly."""
        moving = self.snapshot.cost.moving + self.snapshot.side_steps
        return self.snapshot.cost.steady + moving * _HESSIAN_PASSES * (self.layout.width + 1)

    @functools.cached_property
    def operations(self) -> int:
        return len(list(self.snapshot.joint.program.walk()))

    @property
    def is_light(self) -> bool:
        """Whether one kernel should give every result at once."""
        return self.work <= _LIGHT

    def may_interpret(self, *functions: Function | None) -> bool:
        """Code made of these functions; by default, of any that the model has."""
        own = self.snapshot
        functions = functions or (own.joint, own.derived, own.constraints, own.start)
        return pipeline.may_interpret(self.passes, *(f.program for f in functions if f))

    def interprets(self, repeats: int = 1) -> bool:
        """For a kernel on the host, as in `effort`."""
        return self.effort(repeats).is_quick and self.may_interpret()

    @property
    def interprets_a_batch(self) -> bool:
        operations = self.operations + _OF_A_SEARCH * bool(self.variables)
        return self.work <= _INTERPRETED + _FOR_EACH * operations and self.may_interpret()

    @property
    def reports_cheaply(self) -> bool:
        """Whether NumPy can give a batch's reported numbers, whatever its log-likelihood costs."""
        steps = self.snapshot.side_steps * self.layout.width
        return steps <= _INTERPRETED and self.may_interpret(self.snapshot.derived)

    def is_spoiled(self, results: Sequence[Array]) -> Mask:
        """Whether some values, which come first, are finite where their derivatives are not."""
        finite = np.isfinite(results[0])
        sound = (np.isfinite(x).all(tuple(range(finite.ndim, x.ndim))) for x in results[1:])
        return functools.reduce(np.logical_or, ((finite & ~x).any() for x in sound), np.False_)

    def effort(self, repeats: int = 1) -> Effort:
        """For a kernel on the host that does so many Hessians' worth of work."""
        return Effort.for_one(
            self.work * repeats, self.operations, sparse=self.snapshot.loglik.sparse
        )

    def kernel(
        self, name: object, function: Callable[..., Tree], task: Task, effort: Effort
    ) -> Kernel:
        purpose = f"{task if isinstance(task, str) else task[0]} for {self.description}"
        return pipeline.kernel(name, function, purpose, effort, self.passes)

    def take(self, case: Case, rows: Any) -> Case:
        """Some replicates of a batched case; an integer gives one with no replicate axis."""
        return map_batched(lambda x: x[rows], case, self.batched)

    def for_solvers(self, case: Case) -> tuple[Case, tuple[bool, ...]]:
        """What the solvers read of a case themselves, and which arrays have a replicate axis."""
        case = case._replace(data=(), weights=None)
        return case, self.varying._replace(data=()).leaves(case)

    def data(self, case: Case) -> Any:
        """The data in the user's own tree."""
        return self.snapshot.signature.tree.unflatten(case.data)

    def varied(self, case: Case, varying: Varying | None = None) -> Self:
        """The same traced model for a case that has gained a pin, weights or replicate axes."""
        other = copy.copy(self)
        other._fit_to(case, varying or self.varying)
        return other

    def unguarded(self) -> Self:
        """Faster, and the same wherever its derivatives are finite."""
        other = copy.copy(self)
        other.__dict__.pop("name", None)
        other.calculus = self.calculus._replace(guarded=False)
        return other

    def alone(self, case: Case, row: int) -> tuple[Self, Case]:
        """One replicate as a batch of its own, which further rows of starts can share."""
        one = map_batched(np.asarray, self.take(case, row), self.batched)
        one = one._replace(start=one.start[None], held=one.held[None])
        return self.varied(one, Varying()), one

    def expecting(self, case: Case) -> tuple[Self, Case]:
        """With the means to compute expected information."""
        shared = zip(case.data, self.batched, strict=False)
        with pipeline.using(self.passes):
            expectation = self.snapshot.expectation([None if own else x for x, own in shared])
        values = (expectation.new_data.values, expectation.loglik.values)
        case = case._replace(captured=case.captured._replace(expectation=values))
        other = self.varied(case)
        other.expectation = expectation
        return other, case

    @classmethod
    def bound(cls, snapshot: Snapshot, case: Case, varying: Varying) -> tuple[Self, Case]:
        """The problem, and `case` with the values that the snapshot's functions captured."""
        snapshot = snapshot.bound(case.data, varying.data)
        functions = (snapshot.loglik, snapshot.derived, snapshot.constraints, snapshot.start)
        loglik, derived, constraints, start = (f.values if f else () for f in functions)
        problem = cls(snapshot, case, varying)
        declared = problem.layout.coordinates({}, None)
        case = case._replace(captured=Captured(loglik, derived, constraints, start, declared))
        problem._fit_to(case, varying)
        return problem, case

    def rebound(
        self, snapshot: Snapshot, case: Case, varying: Varying | None = None
    ) -> tuple[Self, Case]:
        """The same, for this kind and these passes."""
        with pipeline.using(self.passes):
            return self.bound(snapshot, case, varying or self.varying)
