"""The marginal log-likelihood as a `Function`, which the engine takes like any other."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik._engine.arrays import Array, Tree, TreeShape, flatten
from jaxlik._engine.compiler import guards
from jaxlik._engine.compiler.calculus import Calculus, Derivatives, Mode
from jaxlik._engine.compiler.capture import Function, types_of
from jaxlik._engine.compiler.cost import Cost, cost
from jaxlik._engine.compiler.latent import curves, limits, lookups, nodes
from jaxlik._engine.compiler.latent.laplace import Guide, Laplace
from jaxlik._engine.compiler.latent.structure import Inputs, Structure, structure
from jaxlik._engine.compiler.program import Operation, Program, Slots, run
from jaxlik._engine.compiler.rows.sums import quadratic
from jaxlik._engine.compiler.tracing import trace
from jaxlik._engine.model.model import Model
from jaxlik._engine.model.structured import Covariance

_SEARCH = 8  # evaluations in a search for the mode, roughly


class Given(NamedTuple):
    """All that the marginal likelihood depends on besides the parameters and the data."""

    captured: tuple[Array, ...]
    starts: tuple[Array, ...]
    for_start: tuple[Array, ...]  # what the model's `start` captured, if it gives latent ones
    structure: Structure
    ends: dict[int, limits.Ends]


class Packing:
    """Some of the parameters as one vector. A covariance matrix gives its lower triangle."""

    def __init__(self, model: Model, p: Sequence[Array], chosen: Sequence[int]) -> None:
        self.p, self.chosen, kinds = p, chosen, list(model._estimated.values())
        self.places, self.size = dict[int, np.ndarray](), 0
        for i in chosen:
            own = np.arange(kinds[i].start.size).reshape(kinds[i].start.shape)
            own = np.maximum(own, own.mT) if isinstance(kinds[i], Covariance) else own
            self.places[i] = self.size + np.unique(own, return_inverse=True)[1].reshape(own.shape)
            self.size = int(self.places[i].max(initial=self.size - 1)) + 1

    def packed(self, p: Sequence[Array]) -> jax.Array:
        """Both halves of a matrix count alike, so a derivative in it is symmetric."""
        parts = []
        for i, places in self.places.items():
            own = np.unique(places)
            shares = (own[:, None] == places.ravel()) / np.bincount(places.ravel())[own][:, None]
            parts.append(p[i] if len(own) == places.size else jnp.sum(shares * p[i].ravel(), 1))
        return jnp.asarray(flatten(parts))

    def unpacked(self, theta: Array) -> list[Array]:
        def one(places: np.ndarray) -> Array:
            if len(np.unique(places)) < places.size:
                return jnp.stack([theta[j] for j in places.flat]).reshape(places.shape)
            first = places.min(initial=self.size)
            return theta[first : first + places.size].reshape(places.shape)

        return [one(self.places[i]) if i in self.places else x for i, x in enumerate(self.p)]


class Density:
    """The joint density for one replicate, as a function of two vectors."""

    def __init__(
        self, marginal: "Marginal", packing: Packing, rest: Sequence[Array], guarded: bool
    ) -> None:
        self.marginal, self.packing, self.guarded = marginal, packing, guarded
        program, count = marginal.quickened(guarded), len(packing.p) + len(marginal.model._latent)
        (self.data, self.given), self.largest = marginal.parted(rest), marginal.joint_cost.largest
        self.program, self.moving, self.latent = (
            program,
            program.inputs[:count],
            program.inputs[len(packing.p) : count],
        )
        self.fixed = dict(
            zip(program.inputs[count:], [*self.data, *self.given.captured], strict=True)
        )
        late, self.early = program.downstream(self.moving), {**program.constants, **self.fixed}
        self.late = [op for op in program.operations if not late.isdisjoint(op.inputs)]
        run((op for op in program.operations if late.isdisjoint(op.inputs)), self.early)

    def variables(self, u: Array) -> list[Array]:
        shapes = [self.program.shape(slot) for slot in self.latent]
        ends = itertools.pairwise(np.cumsum([0, *map(math.prod, shapes)]))
        return [u[a:b].reshape(shape) for shape, (a, b) in zip(shapes, ends, strict=True)]

    def slots(self, theta: Array, u: Array) -> Slots:
        given = [*self.packing.unpacked(theta), *self.variables(u)]
        slots = {**self.early, **dict(zip(self.moving, given, strict=True))}
        run(self.late, slots)
        return slots

    def safe(self, function: Callable[[Array, Array], Array]) -> Callable[[Array, Array], Array]:
        if not self.guarded:
            return function
        return lambda *both: guards.guarded(lambda x: function(*x))(both)

    @functools.cached_property
    def laplace(self) -> Laplace:
        hook, given = self.marginal.start, self.given
        found = hook(given.for_start, self.data) if hook else {}
        pairs = zip(self.marginal.model._latent, given.starts, strict=True)
        start = flatten(jnp.broadcast_to(found.get(name, x), x.shape) for name, x in pairs)
        joint = self.safe(lambda *both: -jnp.sum(self.slots(*both)[self.program.outputs[0]]))
        return Laplace(jax.jit(joint), given.structure, start, self.largest)

    def quadrature(self, blocks: Structure) -> nodes.Quadrature:
        by_block = nodes.by_block(self.program, self.latent, self.fixed, blocks)
        terms = self.safe(lambda *both: by_block(self.slots(*both)))
        return nodes.Quadrature(self.laplace.on(blocks), terms)

    def _method(self) -> Laplace | nodes.Adaptive:
        count, size = self.marginal.nodes, self.marginal.block
        return (
            self.laplace
            if count == 1
            else nodes.Adaptive(self.quadrature(self.given.structure), count, size)
        )

    def value(self, theta: Array) -> Array:
        return self.derivatives(theta).value if self.given.ends else self._method().at(theta)[0]

    def quick_value(self, theta: Array) -> Array:
        """NaN where that takes the derivatives too."""
        value, mode = self._method().at(self._edge().beside(theta) if self.given.ends else theta)
        return jnp.where(jnp.isfinite(value) & (mode.factors.loss == 0), value, np.nan)

    def _edge(self) -> limits.Edge:
        return limits.Edge(self.packing.places, self.given.ends, self.packing.unpacked)

    def inside(self, theta: Array) -> Array:
        """A point beside any delicate bound that `theta` is on."""
        if not self.given.ends:
            return theta
        return self._edge().inside(self.laplace.derivatives, theta, self.laplace.start.size)

    def guided(self, theta: Array, guess: Array | None) -> tuple[Derivatives, Guide]:
        evaluate = functools.partial(self._method().derivatives, guess=guess)
        if not self.given.ends:
            return evaluate(theta)
        return self._edge().extended(evaluate, theta, self.laplace.start.size)

    def derivatives(self, theta: Array) -> Derivatives:
        return self.guided(theta, None)[0]


def _is_moved(tangent: Any) -> bool:
    return not isinstance(tangent, jax.custom_derivatives.SymbolicZero)


class Marginal(Function):
    """A function of (p, data), for data with the structure of those that it was made for.

    The `joint` density takes the latent variables after the parameters. Of the `data`, those that
    are `owned` have a replicate axis, and None is unknown.
    """

    def __init__(
        self,
        model: Model,
        joint: Function,
        start: Function | None,
        data: Sequence[Array | None],
        owned: Sequence[bool],
        count: int,
    ) -> None:
        self.model, self.joint, self.nodes = model, joint, count
        self._quickened: dict[bool, Program] = {}
        self.start = start if start and not model._latent.keys().isdisjoint(start.results) else None
        program = joint.program
        inputs = known_inputs(program, model, [*data, *joint.values], owned)
        self.repeats = lookups.repeats(program, inputs)
        found = structure(
            program, inputs, nodes.summands(program, inputs.latent) if count > 1 else ()
        )
        self.block = nodes.checked_size(found, count) if count > 1 else 0
        starts = tuple(kind.start for kind in model._latent.values())
        ends = limits.delicate(program, list(model._estimated.values()), inputs.latent)
        given = Given(joint.values, starts, self.start.values if self.start else (), found, ends)
        self.given_tree: TreeShape
        values, self.given_tree = jax.tree.flatten(given)
        self.values, self.tree = tuple(values), jax.tree.structure(0)
        self.results, self.mode = jax.ShapeDtypeStruct((), np.float64), Mode.MIXED
        self.joint_cost = cost(program, program.inputs[: len(model.params)])

    def parted(self, rest: Sequence[Array]) -> tuple[Sequence[Array], Given]:
        """The data, and all else."""
        count = len(rest) - len(self.values)
        return rest[:count], self.given_tree.unflatten(rest[count:])

    @property
    def given(self) -> Given:
        return self.parted(self.values)[1]

    @property
    def cost(self) -> Cost:
        """No axis counts as rows, since none can be streamed."""
        own, structure = self.joint_cost, self.given.structure
        colours, points = len(structure.readers), self.nodes**self.block
        tables = sum(x.size for x in jax.tree.leaves(structure.elimination))
        largest = max(own.largest * max(min(colours, 4), min(points, 64)), structure.sources.size)
        return Cost(
            largest, own.moving * (_SEARCH * colours + points) + _SEARCH * tables, own.steady, 0
        )

    def quickened(self, guarded: bool) -> Program:
        """The joint density's program, in the form that is quickest to differentiate."""
        if guarded not in self._quickened:
            moving, first = (
                self.joint.program.inputs[: len(self.model.params)],
                len(self.model._estimated),
            )
            program = lookups.fusible(self.joint.program, moving, self.repeats)
            self._quickened[guarded] = curves.with_curves(
                program, moving[:first], moving[first:], guarded
            )
        return self._quickened[guarded]

    @functools.cached_property
    def program(self) -> Program:  # type: ignore[override]
        joint, first = self.joint.program, len(self.model._estimated)
        last = len(joint.inputs) - len(self.joint.values)
        own = [*joint.inputs[:first], *joint.inputs[len(self.model.params) : last]]
        types = [*joint.type_of(own), *types_of(self.values), self.results]
        kinds = [(name, type(kind).__name__) for name, kind in self.model.params.items()]
        start = self.start and (self.start.fingerprint, sorted(self.start.results))
        params = {
            "form": (kinds, start, self.nodes, self.block, self.repeats, repr(self.given_tree))
        }
        *inputs, output = range(len(types))
        op = Operation("marginal", params, self._bind, inputs, [output], (joint,))
        return Program([op], inputs, [output], {}, types)

    def unintegrated(self, starts: Sequence[Array]) -> Function:
        """The joint density with the latent variables at `starts`, as a function of (p, data)."""
        program, first, last = (
            self.joint.program,
            len(self.model._estimated),
            len(self.model.params),
        )
        inputs = [*program.inputs[:first], *program.inputs[last:], *program.inputs[first:last]]
        return self.joint.with_program(
            program._replace(inputs=inputs), (*self.joint.values, *starts)
        )

    def __getstate__(self) -> dict[str, Any]:
        return {key: x for key, x in self.__dict__.items() if key != "program"} | {"_quickened": {}}

    def density(
        self, p: Sequence[Array], rest: Sequence[Array], moved: Sequence[int], guarded: bool
    ) -> Density:
        chosen = sorted({*moved, *self.parted(rest)[1].ends})
        return Density(self, Packing(self.model, p, chosen), rest, guarded)

    def guided(
        self,
        p: Callable[[Array], Sequence[Array]],
        z: Array,
        rest: Sequence[Array],
        guess: Array,
        guarded: bool,
    ) -> tuple[Derivatives, tuple[Array, Array]]:
        """The objective at `p(z)`, and the mode with its derivatives. `guess` may be NaN."""
        program = trace(p, z)[0]
        moved = [
            i
            for i, slot in enumerate(program.outputs)
            if slot in program.downstream(program.inputs)
        ]
        density = self.density(p(z), rest, moved, guarded)

        def packed(z: Array) -> Array:
            return density.packing.packed(p(z))

        found, (u, drift, _) = density.guided(packed(z), guess)
        derivatives = Calculus().plain_hessian(lambda z: quadratic(packed(z), *found), z)
        return derivatives, (u, jnp.sum(drift[:, :, None] * jax.jacfwd(packed)(z), 1))

    def _bind(self, *operands: Array) -> list[Array]:
        """Only the parameters that carry a derivative are differentiated."""
        count, guarded = len(self.model._estimated), guards.in_force()

        def at(what: str, moved: Sequence[int], p: Sequence[Array], rest: Sequence[Array]) -> Tree:
            density = self.density(p, rest, moved, guarded)
            return getattr(density, what)(density.packing.packed(p))

        def rule(primals: Tree, tangents: Tree) -> Tree:
            if any(map(_is_moved, tangents[1])):
                raise TypeError(
                    "a model with Latent variables has derivatives in its parameters only"
                )
            p, rest = primals
            moved = [i for i, tangent in enumerate(tangents[0]) if _is_moved(tangent)]
            packing = self.density(p, rest, moved, guarded).packing
            found = at("derivatives", moved, *jax.lax.stop_gradient((p, rest)))
            changes = [t if _is_moved(t) else jnp.zeros(t.shape) for t in tangents[0]]
            return jax.jvp(
                lambda x: quadratic(x, *found), (packing.packed(p),), (packing.packed(changes),)
            )

        objective = jax.custom_jvp(functools.partial(at, "value", ()))
        objective.defjvp(rule, symbolic_zeros=True)
        return [-objective(operands[:count], operands[count:])]


def known_inputs(
    program: Program, model: Model, values: Sequence[Array | None], owned: Sequence[bool]
) -> Inputs:
    """`values` are those after the model's parameters. One alike in all replicates is shared."""
    first, last = len(model._estimated), len(model.params)
    inputs = Inputs(program.inputs[first:last], {}, {})
    for slot, x, own in itertools.zip_longest(program.inputs[last:], values, owned):
        if x is None or isinstance(x, jax.core.Tracer):
            continue
        alike = own and all(np.array_equal(y, np.broadcast_to(x[0], y.shape)) for y in (x[:2], x))
        (inputs.own if own and not alike else inputs.shared)[slot] = x[0] if alike else x
    return inputs
