"""A traced function as a flat list of primitive operations.

The only module that touches JAX's intermediate representation. `lanes` replays a program with
the replicate axis last, and `edges` reads the admissible region off it.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

ELEMENTWISE = frozenset(
    {"abs", "add", "add_any", "and", "atan", "convert_element_type", "cos", "digamma", "div"}
    | {"eq", "erf", "erfc", "exp", "expm1", "ge", "gt", "integer_pow", "is_finite", "le"}
    | {"lgamma", "log", "log1p", "logistic", "lt", "max", "min", "mul", "ne", "neg", "not", "or"}
    | {"polygamma", "pow", "rsqrt", "select_n", "sign", "sin", "sqrt", "square", "sub", "tanh"}
)
_CALLS = {"jit": "jaxpr", "pjit": "jaxpr", "closed_call": "call_jaxpr"}
_CUSTOM_CALLS = {"custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}


class Operation(NamedTuple):
    """One primitive, reading and writing numbered slots."""

    name: str
    params: dict[str, Any]
    bind: Callable[..., list[Any]]
    inputs: list[int]
    outputs: list[int]


class Program(NamedTuple):
    """Operations in order, with the shape of every slot and the value of the constant ones."""

    operations: list[Operation]
    inputs: list[int]
    outputs: list[int]
    constants: dict[int, Any]
    shapes: list[tuple[int, ...]]
    output_tree: Any

    def downstream(self, slots: Sequence[int]) -> set[int]:
        """The slots whose value depends on any of `slots`."""
        reached = set(slots)
        for operation in self.operations:
            if reached.intersection(operation.inputs):
                reached.update(operation.outputs)
        return reached

    def run(self, slots: dict[int, Any], wanted: Callable[[int], bool] = lambda slot: True) -> None:
        """Add to `slots` the results of the operations whose first output is `wanted`."""
        for op in self.operations:
            if wanted(op.outputs[0]):
                slots.update(zip(op.outputs, op.bind(*(slots[s] for s in op.inputs)), strict=True))


def _binder(equation: Any) -> Callable[..., list[Any]]:
    primitive = equation.primitive

    def bind(*operands: Any) -> list[Any]:
        params = primitive.get_bind_params(equation.params)
        result = primitive.bind(*operands, **params)
        return list(result) if primitive.multiple_results else [result]

    return bind


def _settings(equation: Any) -> Any:
    """Equal for two equations that may share one result if their operands are the same."""
    settings = tuple(equation.params.items())
    try:
        hash(settings)
    except TypeError:
        return object()
    return settings


def trace(function: Callable[..., Any], *args: Any, differentiable: bool = False) -> Program:
    """Trace `function`, inline its nested calls, and drop repeated and unneeded operations.

    Custom derivative rules are kept only if the replay has to be `differentiable`.
    """
    closed, result = jax.make_jaxpr(function, return_shape=True)(*args)
    calls = _CALLS if differentiable else _CALLS | _CUSTOM_CALLS
    operations: list[Operation] = []
    constants: dict[int, Any] = {}
    shapes: list[tuple[int, ...]] = []
    seen: dict[Any, list[int]] = {}

    def new_slot(variable: Any) -> int:
        shapes.append(tuple(getattr(variable.aval, "shape", ())))
        return len(shapes) - 1

    def constant(variable: Any, value: Any) -> int:
        key: Any = id(value)
        if not isinstance(value, jax.Array) and np.ndim(value) == 0:
            key = (variable.aval, repr(np.asarray(value).item()))
        if key not in seen:
            seen[key] = [new_slot(variable)]
            constants[seen[key][0]] = value
        return seen[key][0]

    def inline(inner: Any, arguments: list[int]) -> list[int]:
        jaxpr = inner.jaxpr
        slots = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, value in zip(jaxpr.constvars, inner.consts, strict=True):
            slots[variable] = constant(variable, value)

        def read(atom: Any) -> int:
            return constant(atom, atom.val) if isinstance(atom, core.Literal) else slots[atom]

        for equation in jaxpr.eqns:
            name, operands = equation.primitive.name, [read(v) for v in equation.invars]
            if name in calls:
                results = inline(equation.params[calls[name]], operands)
            else:
                key = (name, *operands, _settings(equation))
                if key not in seen:
                    seen[key] = [new_slot(v) for v in equation.outvars]
                    bind = _binder(equation)
                    operations.append(Operation(name, equation.params, bind, operands, seen[key]))
                results = seen[key]
            slots.update(zip(equation.outvars, results, strict=True))
        return [read(v) for v in jaxpr.outvars]

    inputs = [new_slot(v) for v in closed.jaxpr.invars]
    outputs = inline(closed, inputs)
    needed, kept = set(outputs), []
    for operation in reversed(operations):
        if needed.intersection(operation.outputs):
            needed.update(operation.inputs)
            kept.append(operation)
    return Program(kept[::-1], inputs, outputs, constants, shapes, jax.tree.structure(result))


def hoisted(function: Callable[[jax.Array], Any], like: jax.Array) -> Callable[[jax.Array], Any]:
    """`function`, with the work that does not depend on its argument done now, and only once."""
    program = trace(function, like, differentiable=True)
    late, early = program.downstream(program.inputs), dict(program.constants)
    program.run(early, lambda slot: slot not in late)

    def call(argument: jax.Array) -> Any:
        slots = {**early, program.inputs[0]: argument}
        program.run(slots, late.__contains__)
        return program.output_tree.unflatten(slots[slot] for slot in program.outputs)

    return call
