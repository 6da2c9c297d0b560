"""A traced function as a list of operations on numbered slots, which can be read and replayed.

`tracing` makes programs. Loops, branches and functions with derivative rules of their own hold
further programs as `bodies`, so a pass that calls itself on those sees every operation.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxlik._engine.arrays import Array

Slot: TypeAlias = int
Slots: TypeAlias = dict[Slot, Any]
Bind: TypeAlias = Callable[..., list[Array]]

ELEMENTWISE = frozenset(
    {"abs", "add", "add_any", "and", "atan", "convert_element_type", "cos", "digamma", "div"}
    | {"eq", "erf", "erfc", "exp", "expm1", "ge", "gt", "integer_pow", "is_finite", "le"}
    | {"lgamma", "log", "log1p", "logistic", "lt", "max", "min", "mul", "ne", "neg", "not", "or"}
    | {"polygamma", "pow", "rsqrt", "select_n", "sign", "sin", "sqrt", "square", "sub", "tanh"}
    | {"bitcast_convert_type", "floor", "round", "shift_left", "shift_right_arithmetic"}
)
VIEWS = frozenset(
    {"broadcast_in_dim", "reshape", "slice", "squeeze", "transpose", "split", "unstack"}
)
MOVES = VIEWS | {"concatenate", "copy", "rev", "stack"}  # they only rearrange elements
INDEXED = frozenset({"gather", "dynamic_slice", "dynamic_update_slice", "scatter"})


def is_float(value: Any) -> bool:
    return hasattr(value, "dtype") and jax.dtypes.issubdtype(value.dtype, np.inexact)


class Operation(NamedTuple):
    """One primitive. `name`, `params` and `bodies` say all that `bind` does."""

    name: str
    params: Mapping[str, Any]
    bind: Bind
    inputs: list[Slot]
    outputs: list[Slot]
    bodies: tuple["Program", ...] = ()
    effectful: bool = False  # it prints or calls back, so it is never dropped or merged
    place: Any = None  # JAX's traceback of the line that made it
    within: str = ""  # the function of JAX's that this line called, if that is under `jit`
    verbatim: bool = False  # no optimisation may change how it rounds
    steers: bool = False  # a search of our own, which ends alike whichever way a tie falls

    @property
    def function(self) -> str:
        """The name of the primitive, or of a function of JAX's that was left whole."""
        if self.name == "jit":
            return self.params["name"]
        return self.params["rule"][0] if self.params.get("known") else self.name


class Program(NamedTuple):
    """Operations in order, with the type of every slot and the value of the constant ones."""

    operations: list[Operation]
    inputs: list[Slot]
    outputs: list[Slot]
    constants: Slots
    types: list[Any]  # each has a shape and a dtype
    captured: frozenset[Slot] = frozenset()  # the constants that came from the user's code

    def shape(self, slot: Slot) -> tuple[int, ...]:
        return tuple(getattr(self.types[slot], "shape", ()))

    def type_of(self, slots: Iterable[Slot]) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(self.shape(s), self.types[s].dtype) for s in slots]

    def downstream(self, slots: Iterable[Slot]) -> set[Slot]:
        """The slots whose value depends on any of `slots`."""
        reached = set(slots)
        for op in self.operations:
            if not reached.isdisjoint(op.inputs):
                reached.update(op.outputs)
        return reached

    def sources(self) -> dict[Slot, Operation]:
        """The operation that makes each slot."""
        return {slot: op for op in self.operations for slot in op.outputs}

    def walk(self) -> Iterator[Operation]:
        """Every operation, at any depth."""
        for op in self.operations:
            yield op
            for body in op.bodies:
                yield from body.walk()

    def pruned(self) -> "Program":
        """Without the operations and constants that nothing needs."""
        needed, kept = set(self.outputs), []
        for op in reversed(self.operations):
            if op.effectful or not needed.isdisjoint(op.outputs):
                needed.update(op.inputs)
                kept.append(op)
        constants = {slot: value for slot, value in self.constants.items() if slot in needed}
        return self._replace(operations=kept[::-1], constants=constants)

    def slots(self, arguments: Sequence[Array]) -> Slots:
        """The value of every slot."""
        slots = {**self.constants, **dict(zip(self.inputs, arguments, strict=True))}
        run(self.operations, slots)
        return slots

    def __call__(self, *arguments: Array) -> list[Array]:
        slots = self.slots(arguments)
        return [slots[slot] for slot in self.outputs]


def added(types: list[Any], kind: Any) -> Slot:
    """A new slot among a program's `types`."""
    types.append(kind)
    return len(types) - 1


def run(operations: Iterable[Operation], slots: Slots) -> None:
    """Add the results of `operations` to `slots`."""
    for op in operations:
        slots.update(zip(op.outputs, op.bind(*[slots[s] for s in op.inputs]), strict=True))
