"""The marginal log-likelihood as a `Function`, which the engine takes like any other."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik._engine.arrays import Array, Tree, TreeShape
from jaxlik._engine.compiler import pipeline
from jaxlik._engine.compiler.analysis.cost import Cost, cost
from jaxlik._engine.compiler.derivatives import guards
from jaxlik._engine.compiler.derivatives.calculus import Calculus, Derivatives
from jaxlik._engine.compiler.integration import limits, lookups, nodes, row_densities, screen
from jaxlik._engine.compiler.integration.density import Density, Form, Given, Packing
from jaxlik._engine.compiler.integration.survey import known_inputs, structure
from jaxlik._engine.compiler.optimise.rows.sums import quadratic
from jaxlik._engine.compiler.pipeline import Pass
from jaxlik._engine.compiler.program import Operation, Program, Slot
from jaxlik._engine.compiler.program.activity import Mode
from jaxlik._engine.compiler.program.capture import Function, types_of
from jaxlik._engine.compiler.program.tracing import trace
from jaxlik._engine.model.model import Model

_SEARCH = 8  # evaluations in a search for the mode, roughly


def _is_moved(tangent: Any) -> bool:
    return not isinstance(tangent, jax.custom_derivatives.SymbolicZero)


class Marginal(Function):
    """A function of (p, data), for data with the structure of those that it was made for.

    The `joint` density takes the latent variables after the parameters. Of the `data`, those that
    are `owned` have a replicate axis, and None is unknown.
    """

    sparse, original = True, None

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
        self._quickened: dict[tuple[bool, Pass], Program] = {}
        self.start = start if start and not model._latent.keys().isdisjoint(start.results) else None
        program = joint.program
        inputs = known_inputs(program, model, [*data, *joint.values], owned)
        self.repeats = lookups.repeats(program, inputs)
        whole = nodes.summands(program, inputs.latent) if count > 1 else []
        found = structure(program, inputs, whole)
        self.block = nodes.checked_size(found, count) if count > 1 else 0
        starts = tuple(kind.start for kind in model._latent.values())
        ends = limits.delicate(program, list(model._estimated.values()), inputs.latent)
        declared = tuple(kind.start for kind in model._estimated.values() if found.border.size)
        for_start = self.start.values if self.start else ()
        given = Given(joint.values, starts, for_start, found, ends, declared)
        self.given_tree: TreeShape
        values, self.given_tree = jax.tree.flatten(given)
        self.values, self.tree = tuple(values), jax.tree.structure(0)
        self.results, self.mode = jax.ShapeDtypeStruct((), np.float64), Mode.MIXED
        self.is_normal = screen.is_normal(program, inputs.latent)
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
        moving = own.moving * (_SEARCH * colours + points) + _SEARCH * tables
        return Cost(largest, moving, own.steady, 0)

    def _inputs(self) -> tuple[list[Slot], list[Slot], list[Slot]]:
        """Of the joint density: the parameters, the latent variables, and the rest."""
        inputs, first = self.joint.program.inputs, len(self.model._estimated)
        last = len(self.model.params)
        return inputs[:first], inputs[first:last], inputs[last:]

    def _quick_program(self, guarded: bool) -> Program:
        """The joint density's, in the form that is quickest to differentiate."""
        if (key := (guarded, pipeline.current())) not in self._quickened:
            (parameters, latent, _), program = self._inputs(), self.joint.program
            if Pass.LOOKUPS in pipeline.current():
                program = lookups.fusible(program, parameters + latent, self.repeats)
            if Pass.ROW_DENSITIES in pipeline.current():
                program = row_densities.joined(program, parameters, latent, guarded)
            self._quickened[key] = program
        return self._quickened[key]

    def needs_terms(self, what: str) -> None:
        raise ValueError(
            f"{what} needs a term for each independent unit, and a model with Latent variables "
            "has one integral over them all. Weight terms inside loglik; for robust SEs use the "
            "parametric bootstrap, or jaxlik.quadrature.normal, which has a term per cluster."
        )

    @functools.cached_property
    def program(self) -> Program:  # type: ignore[override]
        joint, (parameters, _, rest) = self.joint.program, self._inputs()
        own = parameters + rest[: len(rest) - len(self.joint.values)]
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
        parameters, latent, rest = self._inputs()
        program = self.joint.program._replace(inputs=parameters + rest + latent)
        return self.joint.with_program(program, (*self.joint.values, *starts))

    def __getstate__(self) -> dict[str, Any]:
        return {key: x for key, x in self.__dict__.items() if key != "program"} | {"_quickened": {}}

    def density(
        self,
        p: Sequence[Array],
        rest: Sequence[Array],
        guarded: bool,
        moved: Sequence[int] | None = None,
    ) -> Density:
        """As a function of the parameters that are `moved`, or of all."""
        moved = range(len(p)) if moved is None else moved
        program, largest = self._quick_program(guarded), self.joint_cost.largest
        form = Form(self.model, program, self.start, self.nodes, self.block, largest, guarded)
        data, given = self.parted(rest)
        return Density(form, Packing(self.model, p, sorted({*moved, *given.ends})), data, given)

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
        late = program.downstream(program.inputs)
        moved = [i for i, slot in enumerate(program.outputs) if slot in late]
        density = self.density(p(z), rest, guarded, moved)

        def packed(z: Array) -> Array:
            return density.packing.packed(p(z))

        found, (u, mode_jacobian, _) = density.guided(packed(z), guess)
        derivatives = Calculus().hessian(lambda z: quadratic(packed(z), *found), z)
        return derivatives, (u, jnp.sum(mode_jacobian[:, :, None] * jax.jacfwd(packed)(z), 1))

    def _bind(self, *operands: Array) -> list[Array]:
        """Only the parameters that carry a derivative are differentiated."""
        count, guarded = len(self.model._estimated), guards.in_force()

        def value(p: Sequence[Array], rest: Sequence[Array]) -> Array:
            density = self.density(p, rest, guarded, ())
            return density.value(density.theta)

        def rule(primals: Tree, tangents: Tree) -> Tree:
            if any(map(_is_moved, tangents[1])):
                raise TypeError(
                    "a model with Latent variables has derivatives in its parameters only"
                )
            p, rest = primals
            moved = [i for i, tangent in enumerate(tangents[0]) if _is_moved(tangent)]
            density = self.density(*jax.lax.stop_gradient((p, rest)), guarded, moved)
            packing, found = density.packing, density.derivatives(density.theta)
            changes = [t if _is_moved(t) else jnp.zeros(t.shape) for t in tangents[0]]
            return jax.jvp(
                lambda x: quadratic(x, *found), (packing.packed(p),), (packing.packed(changes),)
            )

        objective = jax.custom_jvp(value)
        objective.defjvp(rule, symbolic_zeros=True)
        return [-objective(operands[:count], operands[count:])]
