"""The usual mistakes in a first JAX likelihood, each told in a sentence with its line and fix."""

import contextlib
import math
import warnings
from collections.abc import Iterator
from typing import NamedTuple

from jax import errors

from jaxlik._engine.compiler.program import ELEMENTWISE, Operation, Program, Slot, callers
from jaxlik._engine.model.status import FitWarning

_NEW_AXIS = ("getitem", "reshape", "expand_dims")
_SIZE = (
    "a size or range is taken from the data or a parameter, whose values are not known when the "
    "model is read: work it out as a Python int outside the function, or take it from a `.shape`"
)
_NUMPY = (
    "NumPy or SciPy is given a parameter or the data: use `jax.numpy` and `jax.scipy` in their "
    "place (`jnp.log`, `jax.scipy.stats`), and `jnp.asarray(a)[i]` to index a NumPy array; "
    "pass a SciPy sparse matrix as part of the data"
)
# JAX's class of error, words that its message has, and what to say. The first that fits is used.
_ADVICE: list[tuple[type[Exception], str, str]] = [
    (errors.TracerArrayConversionError, "", _NUMPY),
    (
        errors.TracerBoolConversionError,
        "",
        "Python's `if`, `while`, `and`, `or`, `min` or `max` tests a parameter or the data: use "
        "`jnp.where(test, a, b)`, `&`, `|`, `jnp.minimum` or `jnp.maximum`",
    ),
    (
        errors.NonConcreteBooleanIndexError,
        "",
        "a mask picks out elements, as in `y[y > 0]`, so the size depends on the data: keep every "
        "term and use `jnp.where(y > 0, term, 0)`",
    ),
    (errors.TracerIntegerConversionError, "", _SIZE),
    (
        errors.ConcretizationTypeError,
        "`float` function",
        "`math` or `float()` is given a parameter or the data: use `jax.numpy` in its place, as in "
        "`jnp.log`",
    ),
    (errors.ConcretizationTypeError, "", _SIZE),
    (TypeError, "concrete values", _SIZE),
    (IndexError, "static", _SIZE),
    (
        TypeError,
        "must have integer or boolean type",
        "an array is indexed by floats: give the codes as integers, or use `codes.astype(int)`",
    ),
    (TypeError, "immutable", "an array is changed in place: write `x = x.at[i].set(value)`"),
]


class _MaskError(TypeError, IndexError):
    """JAX raises an IndexError for a mask or a slice, and a TypeError for the other mistakes."""


@contextlib.contextmanager
def explained() -> Iterator[None]:
    """Around the tracing of a user's function."""
    try:
        yield
    except (TypeError, IndexError, ValueError) as error:
        # NumPy reports a failed `array[i] = value` as a ValueError of its own.
        cause = error.__cause__ if isinstance(error.__cause__, errors.JAXTypeError) else error
        for kind, words, advice in _ADVICE:
            if isinstance(cause, kind) and words in str(cause):
                ours = _MaskError if isinstance(error, IndexError) else TypeError
                raise ours(f"In {callers.of_error(error)}, {advice}.") from error
        raise


class _Along(NamedTuple):
    """An array that varies along one axis alone."""

    axis: int  # counted from the end
    vectors: frozenset[Slot]  # that it was made from; none for a column of the data
    said: bool = False  # the user made a row of it


def _crossings(program: Program) -> list[tuple[Operation, bool]]:
    """Where a column meets a vector, giving n × n terms, and whether the user made the column.

    It is meant if they are one vector, the vector was made a row, or the result meets a table.
    """
    along: dict[Slot, _Along] = {}
    crossed: dict[Slot, dict[Slot, tuple[Operation, bool]]] = {}  # by the slot where each arose
    meant = set[Slot]()

    def line(slot: Slot) -> _Along | None:
        shape = program.shape(slot)
        if slot in along or not 0 < len(shape) <= 2 or sum(size > 1 for size in shape) != 1:
            return along.get(slot)
        return (
            _Along(-1, frozenset([slot]), len(shape) > 1)
            if shape[-1] > 1
            else _Along(-2, frozenset())
        )

    filled = set[Slot]()  # with one number
    for op in (op for op in program.operations if op.outputs and op.inputs):
        out, shape, first = op.outputs[0], program.shape(op.outputs[0]), op.inputs[0]
        earlier = {key: x for slot in op.inputs for key, x in crossed.get(slot, {}).items()}
        varying = [s for s in op.inputs if s not in filled and math.prod(program.shape(s)) > 1]
        if not varying and not earlier:
            filled.add(out)
        elif op.name in ("broadcast_in_dim", "reshape") and len(shape) == 2:
            if len(program.shape(first)) == 1:
                axis = (op.params.get("broadcast_dimensions") or [shape[0] == 1])[0] - 2
                if op.name != "reshape" or 1 in shape:
                    said = axis == -1 and callers.call_of(op).function in _NEW_AXIS
                    along[out] = _Along(axis, frozenset([first]), said)
            elif op.name != "reshape" and (own := line(first)):
                along[out] = own
        elif op.name in ELEMENTWISE or op.params.get("known") or op.name.startswith("better_"):
            lines = [x for x in map(line, varying) if x] if len(shape) == 2 else []
            sides = [[x for x in lines if x.axis == axis] for axis in (-2, -1)]
            columns, rows = (frozenset().union(*(x.vectors for x in side)) for side in sides)
            if any(not line(s) and s not in crossed for s in varying):
                meant.update(earlier)
            elif earlier:
                crossed[out] = earlier
            elif all(sides) and shape[0] == shape[1] and columns.isdisjoint(rows):
                if not any(x.said for x in lines):
                    crossed[out] = {out: (op, all(x.vectors for x in sides[0]))}
            elif lines and not all(sides):
                along[out] = _Along(lines[0].axis, columns | rows, any(x.said for x in lines))
        elif op.name == "reduce_sum" and not shape:
            crossed[out] = earlier
    found = (item for slot in program.outputs for item in crossed.get(slot, {}).items())
    return [crossing for slot, crossing in found if slot not in meant]


def check_broadcasting(program: Program) -> None:
    """Refuse a column that gives n × n terms, or warn if it may be meant.

    Where some input has two axes of n itself, so may the terms.
    """
    for op, by_hand in _crossings(program)[:1]:
        n, _ = shape = program.shape(op.outputs[0])
        if any(program.shape(slot).count(n) > 1 for slot in program.inputs):
            continue
        text = (
            f"In {callers.of_operation(op)}, a column of shape ({n}, 1) meets a vector of shape "
            f"({n},) and broadcasts to {shape} terms in place of {n}: flatten the column with "
            "`.ravel()`, or write the vector as a row, `[None, :]`, for a term for every pair."
        )
        if not by_hand:
            raise ValueError(text)
        warnings.warn(text, FitWarning, stacklevel=2)
