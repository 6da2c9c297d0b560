"""A user's function as it is at one moment: a program, and apart from it the values it read.

Those values are arguments of the program. A new value therefore needs no new code, and later
inference does not depend on what has changed since.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxlik._engine.arrays import Array, Tree, TreeShape
from jaxlik._engine.compiler.program import Program, Slot, callers, is_float
from jaxlik._engine.compiler.program.activity import Mode
from jaxlik._engine.compiler.program.fingerprint import Fingerprint, fingerprint
from jaxlik._engine.compiler.program.nesting import rebuildable, rebuilt
from jaxlik._engine.compiler.program.original import Original
from jaxlik._engine.compiler.program.tracing import Variable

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


class Copies:
    """Makes one private copy of an array. A JAX array can share NumPy's memory, or be donated."""

    def __init__(self) -> None:
        self.made: dict[int, tuple[Any, Array]] = {}

    def __call__(self, value: Any, dtype: Any = None) -> Array:
        dtype = value.dtype if dtype is None else dtype
        if isinstance(value, jax.core.Tracer) or jax.dtypes.issubdtype(dtype, jax.dtypes.extended):
            return value
        if id(value) not in self.made or self.made[id(value)][1].dtype != dtype:
            self.made[id(value)] = value, np.array(value, dtype)
        return self.made[id(value)][1]


def lifted(
    program: Program, variables: dict[Variable, Slot], copy: Copies, *, everything: bool
) -> tuple[Program, tuple[Array, ...]]:
    """The program pruned, with further inputs for the values that it captured, and those values.

    What a derivative rule captured from the function around it is wired to its slot.
    """
    first, (program, values) = len(program.inputs), _lifted(program, everything)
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
    copies = tuple(copy(given[slot], program.types[slot].dtype) for slot in slots)
    return program._replace(inputs=[*program.inputs[:first], *slots]), copies


class Function:
    """A traced function. Call it with its `values`. `again` traces it once more.

    One that is differentiated has a `mode` for that, and keeps its `original`.
    """

    sparse = False  # whether its code is that of a sparse factorisation

    def __init__(
        self,
        program: Program,
        values: tuple[Array, ...],
        tree: TreeShape,
        again: Callable[[], "Function"],
        mode: Mode = Mode.MIXED,
        original: Original | None = None,
    ) -> None:
        self.program, self.values, self.tree, self.again = program, values, tree, again
        self.mode, self.original = mode, original
        self.results = tree.unflatten(program.type_of(program.outputs))

    @functools.cached_property
    def fingerprint(self) -> Fingerprint:
        """Of the structure alone: it names compiled code, whatever the `values`."""
        return fingerprint(self.program)

    @functools.cached_property
    def reads_outside(self) -> bool:
        """Whether it reads, as it runs, what cannot be kept: a callback's state or a `jax.Ref`."""
        references = any(isinstance(value, jax.Ref) for value in self.program.constants.values())
        return references or any(op.name in _CALLBACKS for op in self.program.walk())

    @functools.cached_property
    def calls_with_mode(self) -> set[callers.Call]:
        """A jaxpr does not tell a `mode=` that was given from JAX's default, so this watches."""
        return callers.given_options(self.again, ("mode", "fill_value"))

    def needs_terms(self, what: str) -> None:
        """Raise if it cannot have a term for each independent unit."""

    def with_program(self, program: Program, values: tuple[Array, ...]) -> "Function":
        """Another form of this function, for use now: it cannot be traced again, so not pickled."""
        return Function(program, values, self.tree, self.again, self.mode)

    def __call__(self, values: Sequence[Array], *args: Tree) -> Any:
        return self.tree.unflatten(self.program(*jax.tree.leaves(args), *values))

    def __deepcopy__(self, memo: dict[int, Any]) -> "Function":
        return self

    def __getstate__(self) -> dict[str, Any]:
        """A program cannot be pickled, so it is traced again when needed, and must then agree."""
        state = {key: self.__dict__[key] for key in ("again", "values", "tree", "results", "mode")}
        kept = self.__dict__.get("_kept")
        return {
            **state,
            "_kept": kept or (self.fingerprint.digest, vars(self.original or self)["values"]),
        }

    def __getattr__(self, name: str) -> Any:
        if name not in ("program", "original"):
            raise AttributeError(name)
        fresh, (digest, values) = self.again(), self._kept
        if fresh.fingerprint.digest != digest:
            raise RuntimeError(
                "this result was pickled with other code for its model, or with another version "
                "of JAX. Its estimates stand; for anything more, fit the model again."
            )
        if fresh.original:
            fresh.original.values = values
        self.program, self.original = fresh.program, fresh.original
        return self.__dict__[name]
