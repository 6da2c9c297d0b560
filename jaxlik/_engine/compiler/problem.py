"""A traced model with the shape of its case: all that compiled code depends on, and no number."""

import copy
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxlik._engine.arrays import Tree
from jaxlik._engine.compiler.cache.target import Effort
from jaxlik._engine.compiler.derivatives.calculus import Mode
from jaxlik._engine.compiler.program.fingerprint import Fingerprint, fingerprint
from jaxlik._engine.compiler.snapshot import Expectation, Signature, Snapshot, snapshot_of
from jaxlik._engine.model.cases import Captured, Case, Varying, checked, map_batched
from jaxlik._engine.model.layout import Layout, consecutive, element_labels
from jaxlik._engine.model.model import Model
from jaxlik._engine.model.table import CELLS, TableModel

_HESSIAN_PASSES = 3  # steps for each coordinate, against one evaluation of the log-likelihood


class Problem:
    """Equal for one model with the same things reported, as the trees of two results must be."""

    _often = False

    def __init__(self, snapshot: Snapshot, case: Case, varying: Varying) -> None:
        self.snapshot, self.model = snapshot, snapshot.model
        self.expectation: Expectation | None = None
        self.calculus = snapshot.calculus
        self.table = self.model if isinstance(self.model, TableModel) else None
        self.layout = Layout(self.model, tuple(case.fixed))
        self.shapes = {
            name: kind.start.shape
            for name, kind in self.model._estimated.items()
            if not (self.table and name == CELLS)
        }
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
        if self.table:
            raise ValueError(
                "a table of counts takes no weights; for a bootstrap use method='parametric'"
            )
        shape = case.weights.shape[varying.weights :]
        if shape != self.term_shape[: len(shape)] or not self.term_shape:
            raise ValueError(
                f"weights have shape {shape}, but loglik returns terms of shape "
                f"{self.term_shape}: give one weight per term"
            )

    def needs_terms(self, what: str) -> None:
        if self.model._latent:
            raise ValueError(
                f"{what} needs a term for each independent unit, and a model with Latent variables "
                "has one integral over them all. Weight terms inside loglik; for robust SEs use "
                "the parametric bootstrap, or jaxlik.quadrature.normal, which has a term per "
                "cluster."
            )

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
            (self.layout.names, self.calculus),
            [(name, type(kind).__name__, kind.start.shape) for name, kind in kinds],
            (self.layout.lower, self.layout.upper, self.batched),
            self.table and (vars(self.table.structure), self.table.incomplete),
        )

    @functools.cached_property
    def labels(self) -> list[str]:
        """One label per reported number: the parameters, then the derived quantities."""
        names = self.shapes.items()
        return [text for name, shape in names for text in element_labels(self.model, name, shape)]

    @functools.cached_property
    def has_edges(self) -> bool:
        return bool(self.snapshot.margins().operations)

    @property
    def description(self) -> str:
        names = [name for name in self.shapes if name in self.model._estimated]
        return f"the model of {', '.join(names[:6])}{', ...' * (len(names) > 6)}"

    @property
    def rows(self) -> int:
        """The rows that the Hessian is a sum over, where it is taken as X'WX; else 0."""
        return 0 if self.calculus.guarded or self.table else self.snapshot.rows

    @property
    def footprint(self) -> int:
        """The bytes of the largest array that one replicate's Hessian needs."""
        if self.table:
            structure = self.table.structure
            small, large = sorted(structure.margins.shape)
            return 8 * len(structure.design) * large * (small + len(structure.contrasts))
        width = self.layout.width
        largest = self.snapshot.cost.largest * (width if self.calculus.mode == Mode.FORWARD else 1)
        return 8 * max(max(largest, width) * width, self._own_size)

    @property
    def work(self) -> int:
        """The elementwise steps of one Hessian, roughly."""
        moving = self.snapshot.cost.moving + self.snapshot.side_steps
        return self.snapshot.cost.steady + moving * _HESSIAN_PASSES * (self.layout.width + 1)

    def effort(self, repeats: int = 1) -> Effort:
        """For a kernel on the host that does so many Hessians' worth of work."""
        if self._often:
            return Effort.SPARSE
        return Effort.for_one(self.work * repeats, latent=self.layout.latent)

    def often(self) -> "Problem":
        """With latent variables, for so many fits on the host that optimising their code pays."""
        other = copy.copy(self)
        other._often = True
        return other

    @property
    def default_covariance(self) -> str:
        """Expected information for an incomplete table would need a model of what is missing."""
        return "expected" if self.table and not self.table.incomplete else "observed"

    def take(self, case: Case, rows: Any) -> Case:
        """Some replicates of a batched case; an integer gives one with no replicate axis."""
        return map_batched(lambda x: x[rows], case, self.batched)

    def data(self, case: Case) -> Any:
        """The data in the user's own tree."""
        return self.snapshot.signature.tree.unflatten(case.data)

    def varied(self, case: Case, varying: Varying | None = None) -> "Problem":
        """The same traced model for a case that has gained a pin, weights or replicate axes."""
        other = copy.copy(self)
        other._fit_to(case, varying or self.varying)
        return other

    def unguarded(self) -> "Problem":
        """Faster, and the same wherever its derivatives are finite."""
        other = copy.copy(self)
        other.__dict__.pop("name", None)
        other.calculus = self.calculus._replace(guarded=False)
        return other

    def alone(self, case: Case, row: int) -> tuple["Problem", Case]:
        """One replicate as a batch of its own, which further rows of starts can share."""
        one = map_batched(np.asarray, self.take(case, row), self.batched)
        one = one._replace(start=one.start[None], held=one.held[None])
        return self.varied(one, Varying()), one

    def expecting(self, case: Case) -> tuple["Problem", Case]:
        """With the means to compute expected information."""
        shared = zip(case.data, self.batched, strict=False)
        expectation = self.snapshot.expectation([None if own else x for x, own in shared])
        values = (expectation.new_data.values, expectation.loglik.values)
        case = case._replace(captured=case.captured._replace(expectation=values))
        other = self.varied(case)
        other.expectation = expectation
        return other, case


def bind(snapshot: Snapshot, case: Case, varying: Varying) -> tuple[Problem, Case]:
    """The problem, and `case` with the values that the snapshot's functions captured."""
    snapshot = snapshot.bound(case.data, varying.data)
    functions = (snapshot.loglik, snapshot.derived, snapshot.constraints, snapshot.start)
    loglik, derived, constraints, start = (f.values if f else () for f in functions)
    declared = Layout(snapshot.model, tuple(case.fixed)).coordinates({}, None)
    case = case._replace(captured=Captured(loglik, derived, constraints, start, declared))
    return Problem(snapshot, case, varying), case


def prepare(
    model: Model,
    data: Tree,
    *,
    snapshots: Callable[[Model, Signature], Snapshot] = snapshot_of,
    **options: Any,
) -> tuple[Problem, Case]:
    """Check the arguments of a fit (see `checked`), and trace the model for them."""
    model, tree, case, varying = checked(model, data, **options)
    own = varying.leaves(case)
    types = [jax.ShapeDtypeStruct(np.shape(x)[own[i] :], x.dtype) for i, x in enumerate(case.data)]
    snapshot = snapshots(model, Signature(tree, tuple(types)))
    if 0 in snapshot.loglik.results.shape:
        raise ValueError("the data are empty: loglik returns no terms")
    return bind(snapshot, case, varying)
