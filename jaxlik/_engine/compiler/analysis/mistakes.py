"""The usual mistakes in a first JAX likelihood, each told in a sentence with its line and fix."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import NamedTuple

from jax import errors

from jaxlik._engine.compiler.program import ELEMENTWISE, Operation, Program, Slot, callers
from jaxlik._engine.model.status import FitWarning

_SIZE = (
    "a size or range is taken from the data or a parameter, whose values are not known when the "
    "model is read: work it out as a Python int outside the function, or take it from a `.shape`"
)
_NUMPY = (
    "NumPy or SciPy is given a parameter or the data: use `jax.numpy` and `jax.scipy` in their "
    "place (`jnp.log`, `jax.scipy.stats`), and `jnp.asarray(a)[i]` to index a NumPy array"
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


class _Crossing(NamedTuple):
    """Where a column meets a row of the same length."""

    op: Operation
    by_hand: bool  # the user's code made the column from a vector


def _crossings(program: Program) -> list[_Crossing]:
    """Those whose n × n result ends in the terms. One of a vector with itself is meant."""
    made: dict[Slot, set[Slot]] = {}  # for a column or row, the vectors that it was made from
    crossed: dict[Slot, _Crossing] = {}
    for op in (op for op in program.operations if op.outputs):
        shapes, shape = [program.shape(s) for s in op.inputs], program.shape(op.outputs[0])
        if op.name in ("broadcast_in_dim", "reshape") and len(shapes[0]) == 1 and len(shape) == 2:
            made[op.outputs[0]] = {op.inputs[0]}
        elif op.name in ELEMENTWISE or op.params.get("known") or op.name.startswith("better_"):
            n, pairs = (shape or [0])[0], list(zip(op.inputs, shapes, strict=True))
            columns = [made.get(slot, set()) for slot, size in pairs if size == (n, 1)]
            rows = [{slot} for slot, size in pairs if size == (n,)]
            rows += [made[slot] for slot, size in pairs if size == (1, n) and slot in made]
            if earlier := [crossed[slot] for slot in op.inputs if slot in crossed]:
                crossed[op.outputs[0]] = earlier[0]
            elif n > 1 and columns and rows and columns[0].isdisjoint(rows[0]):
                crossed[op.outputs[0]] = _Crossing(op, all(columns))
            if sources := [made[slot] for slot in op.inputs if slot in made]:
                made[op.outputs[0]] = set.union(*sources)
        elif op.name == "reduce_sum" and not shape and op.inputs[0] in crossed:
            crossed[op.outputs[0]] = crossed[op.inputs[0]]
    return [crossed[slot] for slot in program.outputs if slot in crossed]


def check_broadcasting(program: Program) -> None:
    """Refuse a column that gives n × n terms, or warn if it may be meant.

    Where some input is n × n itself, so may the terms be.
    """
    for op, by_hand in _crossings(program):
        shape = program.shape(op.outputs[0])
        if any(program.shape(slot) == shape for slot in program.inputs):
            continue
        text = (
            f"In {callers.of_operation(op)}, a column of shape ({shape[0]}, 1) meets a vector of "
            f"shape ({shape[0]},) and broadcasts to {shape} terms in place of {shape[0]}: flatten "
            f"the column with `.ravel()`{', unless you mean a term for every pair' * by_hand}."
        )
        if not by_hand:
            raise ValueError(text)
        warnings.warn(text, FitWarning, stacklevel=2)
