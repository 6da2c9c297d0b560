"""One replicate's joint density as a function of two vectors, and the ways to integrate it."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik._engine.arrays import Array, flatten, parted
from jaxlik._engine.compiler.derivatives import guards
from jaxlik._engine.compiler.derivatives.calculus import Derivatives
from jaxlik._engine.compiler.integration import border, limits, nodes
from jaxlik._engine.compiler.integration.laplace import Guide, Joint, Laplace
from jaxlik._engine.compiler.integration.sparse import algebra
from jaxlik._engine.compiler.integration.sparse.structure import Structure
from jaxlik._engine.compiler.program import Program, Slots, run
from jaxlik._engine.compiler.program.capture import Function
from jaxlik._engine.model.model import Model
from jaxlik._engine.model.structured import Covariance


class Given(NamedTuple):
    """All that the marginal likelihood depends on besides the parameters and the data."""

    captured: tuple[Array, ...]
    starts: tuple[Array, ...]
    for_start: tuple[Array, ...]  # what the model's `start` captured, if it gives latent ones
    structure: Structure
    ends: dict[int, limits.Ends]
    declared: tuple[Array, ...]  # the parameters' starts, if the structure has a border


class Evidence(NamedTuple):
    """The objective without its derivatives, and all that it rests on. `p` is off any bound."""

    value: Array
    loss: Array  # as in `algebra.Factors`: unless it is 0, the derivatives give a better value
    p: Array
    searched: Array  # the mode, in the variables of the search
    mode: Array
    joint: Array  # the joint objective there
    direction: Array  # along which its curvature is 1
    nodes: Array  # the outermost of any quadrature
    joint_at_nodes: Array


class Form(NamedTuple):
    """What is the same in every replicate, and compiled in."""

    model: Model
    program: Program
    start: Function | None
    nodes: int
    block: int  # the dimensions of the quadrature
    largest: int  # the size of the program's largest array
    guarded: bool


class Packing:
    """Some of the parameters as one vector. A covariance matrix gives its lower triangle."""

    def __init__(self, model: Model, p: Sequence[Array], chosen: Sequence[int]) -> None:
        self.p, kinds = p, list(model._estimated.values())
        self.places, size = dict[int, np.ndarray](), 0
        self.symmetric = {i for i in chosen if isinstance(kinds[i], Covariance)}
        for i in chosen:
            own = np.arange(kinds[i].start.size).reshape(kinds[i].start.shape)
            own = np.maximum(own, own.mT) if i in self.symmetric else own
            distinct, places = np.unique(own, return_inverse=True)
            self.places[i], size = size + places.reshape(own.shape), size + len(distinct)

    def packed(self, p: Sequence[Array]) -> jax.Array:
        """Both halves of a matrix count alike, so a derivative in it is symmetric."""

        def one(i: int, places: np.ndarray) -> Array:
            if i not in self.symmetric:
                return p[i]
            shares = np.unique(places)[:, None] == places.ravel()
            return jnp.sum(shares / shares.sum(1, keepdims=True) * p[i].ravel(), 1)

        return jnp.asarray(flatten(itertools.starmap(one, self.places.items())))

    def unpacked(self, theta: Array) -> list[Array]:
        def one(i: int, places: np.ndarray) -> Array:
            if i in self.symmetric:
                return jnp.stack([theta[j] for j in places.flat]).reshape(places.shape)
            return theta[places.min(initial=len(theta)) :][: places.size].reshape(places.shape)

        return [one(i, self.places[i]) if i in self.places else x for i, x in enumerate(self.p)]


class Density:
    """Its results are of the objective, which is minus the log-likelihood."""

    def __init__(self, form: Form, packing: Packing, data: Sequence[Array], given: Given) -> None:
        self.form, self.packing, self.data, self.given = form, packing, data, given
        program, count, self.theta = form.program, len(form.model.params), packing.packed(packing.p)
        self.moving, self.latent = program.inputs[:count], program.inputs[len(packing.p) : count]
        self.fixed = dict(zip(program.inputs[count:], [*data, *given.captured], strict=True))
        late, self.early = program.downstream(self.moving), {**program.constants, **self.fixed}
        self.late = [op for op in program.operations if not late.isdisjoint(op.inputs)]
        run((op for op in program.operations if late.isdisjoint(op.inputs)), self.early)
        found = form.start(given.for_start, data) if form.start else {}
        pairs = zip(form.model._latent, given.starts, strict=True)
        self._start = flatten(jnp.broadcast_to(found.get(name, x), x.shape) for name, x in pairs)
        self._basis: Array | None = None
        if given.structure.border.size:
            self._basis = border.conjugate(
                lambda u: self._objective(self._slots(given.declared, u)),
                self._start,
                given.structure.border,
            )

    def _declared_variables(self, u: Array) -> Array:
        """From those that are searched for, which differ in the border."""
        if self._basis is None:
            return u
        places = self.given.structure.border
        moved = algebra.picked(u - self._start, places)
        return algebra.added(u, places, jnp.sum(self._basis * moved, 1) - moved)

    def variables(self, u: Array) -> list[Array]:
        return parted(self._declared_variables(u), list(map(self.form.program.shape, self.latent)))

    def _slots(self, p: Sequence[Array], u: Array) -> Slots:
        slots = {**self.early, **dict(zip(self.moving, [*p, *self.variables(u)], strict=True))}
        run(self.late, slots)
        return slots

    def _objective(self, slots: Slots) -> Array:
        return -jnp.sum(slots[self.form.program.outputs[0]])

    def _of_slots(self, function: Callable[[Slots], Array]) -> Joint:
        def plain(both: tuple[Array, Array]) -> Array:
            return function(self._slots(self.packing.unpacked(both[0]), both[1]))

        return lambda *both: (guards.guarded(plain) if self.form.guarded else plain)(both)

    @functools.cached_property
    def laplace(self) -> Laplace:
        joint = jax.jit(self._of_slots(self._objective))
        return Laplace(joint, self.given.structure, self._start, self.form.largest)

    def quadrature(self, blocks: Structure) -> nodes.Quadrature:
        by_block = nodes.by_block(self.form.program, self.latent, self.fixed, blocks)
        return nodes.Quadrature(self.laplace.on(blocks), self._of_slots(by_block))

    def _method(self) -> Laplace | nodes.Adaptive:
        form = self.form
        if form.nodes == 1:
            return self.laplace
        return nodes.Adaptive(self.quadrature(self.given.structure), form.nodes, form.block)

    def _edge(self, theta: Array) -> limits.Edge:
        packing = self.packing
        return limits.Edge(theta, packing.unpacked(theta), packing.places, self.given.ends)

    def value(self, theta: Array) -> Array:
        return self.derivatives(theta).value if self.given.ends else self._method().at(theta)[0]

    def evidence(self, theta: Array) -> Evidence:
        theta, method = self._edge(theta).beside() if self.given.ends else theta, self._method()
        (value, mode), structure = method.at(theta), self.given.structure
        normals = (structure.probe - 1.25) / jnp.linalg.norm(structure.probe - 1.25)
        direction = algebra.spread(structure.elimination, mode.factors, normals)
        p, (outer, at_outer) = flatten(self.packing.unpacked(theta)), method.outermost(theta, mode)
        u, outer = self._declared_variables(mode.u), jax.vmap(self._declared_variables)(outer)
        direction = jax.jvp(self._declared_variables, (mode.u,), (direction,))[1]
        return Evidence(
            value, mode.factors.loss, p, mode.u, u, mode.value, direction, outer, at_outer
        )

    def inside(self, theta: Array) -> Array:
        """A point beside any delicate bound that `theta` is on."""
        if not self.given.ends:
            return theta
        return self._edge(theta).inside(self.laplace.derivatives, self.laplace.start.size)

    def guided(self, theta: Array, guess: Array | None) -> tuple[Derivatives, Guide]:
        evaluate = functools.partial(self._method().derivatives, guess=guess)
        if not self.given.ends:
            return evaluate(theta)
        return self._edge(theta).extended(evaluate, self.laplace.start.size)

    def derivatives(self, theta: Array) -> Derivatives:
        return self.guided(theta, None)[0]
