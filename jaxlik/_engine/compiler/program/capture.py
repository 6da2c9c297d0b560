"""A user's function as it is at one moment: a program, and apart from it the values it read.

Those values are arguments of the program. A new value therefore needs no new code, and the
user's function is never called again.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxlik._engine.arrays import Array, Tree, TreeShape
from jaxlik._engine.compiler.analysis import indices, mistakes
from jaxlik._engine.compiler.derivatives.calculus import Mode, with_loops_for
from jaxlik._engine.compiler.derivatives.corrections import corrected
from jaxlik._engine.compiler.derivatives.rules import ORDER, ORDER_IF_LATENT, with_rules
from jaxlik._engine.compiler.program import Program, Slot
from jaxlik._engine.compiler.program.activity import differentiated
from jaxlik._engine.compiler.program.fingerprint import Fingerprint, fingerprint
from jaxlik._engine.compiler.program.freshness import afresh
from jaxlik._engine.compiler.program.nesting import is_float, rebuildable, rebuilt
from jaxlik._engine.compiler.program.tracing import Reading, Variable, jaxpr_of, read
from jaxlik._threads import with_room

_CALLBACKS = ("pure_callback", "io_callback")


def types_of(tree: Tree) -> Tree:
    """The shapes and dtypes of a tree of arrays."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), tree)


def _structural(program: Program) -> set[Slot]:
    """Constants that stay in the code: infinities mark edges, and a square is a product.

    So does the order of a `polygamma`, which has a faster form for each.
    """
    sources = program.sources()
    orders = {op.inputs[0] for op in program.operations if op.name == "polygamma"}
    while earlier := {s for slot in orders & sources.keys() for s in sources[slot].inputs} - orders:
        orders |= earlier
    exponents = {op.inputs[1] for op in program.operations if op.name == "pow"}
    kept = {slot for slot in orders if not program.shape(slot)}
    for slot in program.captured.intersection(program.constants):
        value = program.constants[slot]
        if is_float(program.types[slot]) and not isinstance(value, jax.core.Tracer):
            numbers = np.asarray(value)
            edge = not np.isfinite(numbers.flat[:1]).any() and not np.isfinite(numbers).any()
            if edge or (slot in exponents and not numbers.ndim and numbers == 2):
                kept.add(slot)
    return kept


def _lifted(program: Program, everything: bool) -> tuple[Program, list[Any]]:
    """The program with captured constants as further inputs, and their values.

    Unless `everything`, only tracers are taken out, since they cannot be compiled in.
    """
    constants, types, operations = dict(program.constants), list(program.types), []
    wanted = program.captured - _structural(program) if everything else frozenset()
    taken = [
        s for s, value in constants.items() if s in wanted or isinstance(value, jax.core.Tracer)
    ]
    values = [constants.pop(slot) for slot in taken]
    for op in program.operations:
        if rebuildable(op):
            bodies, more = [], []
            for body in op.bodies:
                inner, own = _lifted(body, everything)
                bodies.append(inner)
                more.append(range(len(types), len(types) + len(own)))
                types += [inner.types[slot] for slot in inner.inputs[len(body.inputs) :]]
                taken += more[-1]
                values += own
            op = rebuilt(op, bodies, more) if any(more) else op
        operations.append(op)
    inputs = [*program.inputs, *taken]
    return Program(operations, inputs, program.outputs, constants, types, program.captured), values


def _copied(value: Any, dtype: Any) -> Array:
    """A JAX array too: it can share memory with a NumPy array, or be donated."""
    if isinstance(value, jax.core.Tracer) or jax.dtypes.issubdtype(dtype, jax.dtypes.extended):
        return value
    return np.array(value, dtype)


def _closed(
    program: Program, values: list[Any], variables: dict[Variable, Slot]
) -> tuple[Program, tuple[Array, ...]]:
    """The program pruned, and a private copy of each captured value that it uses.

    What a derivative rule captured from the function around it is wired to its slot.
    """
    first = len(program.inputs) - len(values)
    given = dict(zip(program.inputs[first:], values, strict=True))
    sources = {
        slot: variables[value.val]
        for slot, value in given.items()
        if isinstance(value, jax.core.Tracer)
        and isinstance(getattr(value, "val", None), jax.extend.core.Var)
        and value.val in variables
    }
    operations = [
        op._replace(inputs=[sources.get(slot, slot) for slot in op.inputs]) if sources else op
        for op in program.operations
    ]
    program = program._replace(operations=operations).pruned()
    used = dict.fromkeys([*(s for op in program.operations for s in op.inputs), *program.outputs])
    slots = [slot for slot in used if slot in given]
    copies = tuple(_copied(given[slot], program.types[slot].dtype) for slot in slots)
    return program._replace(inputs=[*program.inputs[:first], *slots]), copies


class Function:
    """`adapter(source, *args)`, traced for arguments of these types. Call it with its `values`.

    Only the first argument may be differentiated, and only if `differentiable`. A `live` function
    is used up within the caller's own JAX transformation, which may differentiate anything, so
    its derivative rules are left to JAX. The constants of a `sealed` function are compiled in.
    A `joint` density is differentiated four times, in both directions.
    """

    _joint = False

    def __init__(
        self,
        adapter: Callable[..., Tree],
        source: Any,
        *args: Tree,
        differentiable: bool = False,
        live: bool = False,
        sealed: bool = False,
        joint: bool = False,
    ) -> None:
        self._recipe, self._joint = (adapter, source, args, differentiable, live, sealed), joint
        self.program, self.values, self.tree = with_room(self._traced)
        self.results = self.tree.unflatten(self.program.type_of(self.program.outputs))

    def _traced(self) -> tuple[Program, tuple[Array, ...], TreeShape]:
        adapter, source, args, differentiable, live, sealed = self._recipe
        function = functools.partial(adapter, source)
        with contextlib.ExitStack() as stack:
            stack.enter_context(jax.enable_x64(True))
            stack.enter_context(jax.disable_jit(False))
            if not sealed:
                stack.enter_context(afresh())
            with mistakes.explained():
                closed, tree = jaxpr_of(function, *args)
            reading = Reading(rules=differentiable or live, bodies=True, captured=not sealed)
            program, variables = read(closed, reading)
            if not live:
                order = ORDER_IF_LATENT if self._joint else ORDER
                program = with_rules(program, self._moving(program), order, self._joint)
        if not differentiable or sealed:
            return *_closed(*_lifted(program, not sealed), variables), tree
        program = corrected(indices.checked(program), self._moving(program))
        program, values = _closed(*_lifted(program, True), variables)
        mode = self._mode_of(program)
        mode = Mode.REVERSE if self._joint and mode != Mode.MIXED else mode
        return with_loops_for(mode, program), values, tree

    def _moving(self, program: Program) -> list[bool]:
        count = len(jax.tree.leaves(self._recipe[2][0]))
        return [i < count for i in range(len(program.inputs))]

    def _mode_of(self, program: Program) -> Mode:
        if Mode.needed_by(program.walk()) == Mode.MIXED:
            return Mode.MIXED
        return Mode.needed_by(differentiated(program, self._moving(program)))

    @functools.cached_property
    def mode(self) -> Mode:
        """Of differentiation in the first argument."""
        return self._mode_of(self.program)

    @functools.cached_property
    def fingerprint(self) -> Fingerprint:
        """Of the structure alone: it names compiled code, whatever the `values`."""
        return fingerprint(self.program)

    @functools.cached_property
    def reads_outside(self) -> bool:
        """Whether it reads, as it runs, what cannot be kept: a callback's state or a `jax.Ref`."""
        references = any(isinstance(value, jax.Ref) for value in self.program.constants.values())
        return references or any(op.name in _CALLBACKS for op in self.program.walk())

    def with_program(self, program: Program, values: tuple[Array, ...]) -> "Function":
        """Another form of this function, for use now: it cannot be traced again, so not pickled."""
        other = object.__new__(Function)
        other.__dict__.update(_recipe=self._recipe, tree=self.tree, results=self.results)
        other.program, other.values = program, values
        return other

    def __call__(self, values: Sequence[Array], *args: Tree) -> Any:
        return self.tree.unflatten(self.program(*jax.tree.leaves(args), *values))

    def __deepcopy__(self, memo: dict[int, Any]) -> "Function":
        return self

    def __getstate__(self) -> dict[str, Any]:
        """A program cannot be pickled, so it is traced again when needed, and must then agree."""
        digest = self.__dict__.get("_digest") or self.fingerprint.digest
        kept = {key: self.__dict__[key] for key in ("_recipe", "values", "tree", "results")}
        return {**kept, "_digest": digest, "_joint": self._joint}

    def __getattr__(self, name: str) -> Any:
        if name != "program":
            raise AttributeError(name)
        program = self._traced()[0]
        if fingerprint(program).digest != self._digest:
            raise RuntimeError(
                "this result was pickled with other code for its model, or with another version "
                "of JAX. Its estimates stand; for anything more, fit the model again."
            )
        self.program = program
        return program
