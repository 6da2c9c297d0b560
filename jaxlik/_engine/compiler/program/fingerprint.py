"""A hash of a program's structure, or of anything else that compiled code depends on."""

import dataclasses
import enum
import functools
import hashlib
import types
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlik._engine.compiler.program import Program, Slot

_PLAIN = (type(None), bool, int, float, complex, str, bytes, enum.Enum, np.dtype, np.generic, slice)
_ARRAYS = (jax.Array, jax.Ref)
_NOISE, _STEPS = 1e-14, 2.0**30  # of an array's largest number, and in each power of 2
_DEEPEST_CLOSURE = 4  # a function may capture itself


class _Same:
    """Equal only for one and the same object, which it keeps alive so that its id stays its own."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


class Fingerprint(NamedTuple):
    """`local` holds what has no meaning outside this process, such as a Python callback."""

    digest: str
    local: tuple[_Same, ...] = ()


def _in_jax(thing: object) -> bool:
    return str(getattr(thing, "__module__", "")).split(".")[0] in ("jax", "jaxlib")


class _Writer:
    """Spells values out. Whatever it cannot spell in full counts as equal only to itself."""

    def __init__(self) -> None:
        self.local: list[_Same] = []

    def same(self, value: object) -> str:
        self.local.append(_Same(value))
        return "local"

    def text(self, value: Any, depth: int = 0) -> str:
        if isinstance(value, _PLAIN):
            return repr(value)
        if isinstance(value, Program):
            return self.program(value)
        if isinstance(value, Fingerprint):
            self.local += value.local
            return value.digest
        if isinstance(value, tuple | list):
            return f"({','.join([self.text(item, depth) for item in value])})"
        if isinstance(value, Mapping):
            return self.text(list(value.items()), depth)
        if isinstance(value, set | frozenset):
            return self.text(sorted(value, key=repr), depth)
        if isinstance(value, jax.core.ShapedArray | jax.ShapeDtypeStruct):
            return f"{value.dtype}{value.shape}"
        if isinstance(value, jax.core.Tracer | jax.Ref):
            return self.same(value)
        if isinstance(value, jax.Array | np.ndarray):
            # A callback reads its arrays when it runs, so there it matters which array it is.
            return self.same(value) if depth else self.array(value)
        return self.other(value, depth)

    def array(self, value: Any) -> str:
        keys = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        numbers = np.asarray(jax.random.key_data(value) if keys else value)
        return f"{value.dtype}{value.shape}{hashlib.sha256(numbers.tobytes()).hexdigest()}"

    def other(self, value: Any, depth: int) -> str:
        name = getattr(value, "__qualname__", "<")
        if _in_jax(value) and "<" not in name:
            return f"{value.__module__}.{name}"
        if _in_jax(type(value)) and dataclasses.is_dataclass(value):
            fields = [getattr(value, field.name) for field in dataclasses.fields(value)]
            return type(value).__name__ + self.text(fields, depth)
        if _in_jax(type(value)) and type(value).__name__ in _SPELLED_BY_REPR:
            return repr(value)
        # A callback is often a new object at each trace, made of the same code and values.
        if isinstance(value, functools.partial) and depth < _DEEPEST_CLOSURE:
            return self.text((value.func, value.args, value.keywords), depth + 1)
        if isinstance(value, types.FunctionType) and depth < _DEEPEST_CLOSURE:
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            parts = (cells, value.__defaults__, value.__kwdefaults__)
            place = self.same(value.__code__) + self.same(value.__globals__)
            return place + self.text(parts, depth + 1)
        return self.same(value)

    def program(self, program: Program) -> str:
        """Slots are numbered in the order of their first use."""
        numbers: dict[Slot, int] = {}
        lines = []

        def declare(slots: list[Slot]) -> list[int]:
            for slot in slots:
                if slot not in numbers:
                    numbers[slot] = len(numbers)
                    kind = program.types[slot]
                    lines.append(f"{getattr(kind, 'dtype', '')}{program.shape(slot)}")
                    if slot in program.constants:
                        value = program.constants[slot]
                        lines.append(
                            self.text(value if isinstance(value, _ARRAYS) else np.asarray(value))
                        )
            return [numbers[slot] for slot in slots]

        lines.append(f"{declare(program.inputs)}")
        for op in program.operations:
            settings = self.text(op.params) + self.text(op.bodies)
            lines.append(f"{op.name}{settings}{declare(op.inputs)}{declare(op.outputs)}")
        lines.append(f"{declare(program.outputs)}")
        return hashlib.sha256("\n".join(lines).encode()).hexdigest()


_SPELLED_BY_REPR = ("NamedSharding", "PartitionSpec", "P", "PyTreeDef", "UnspecifiedValue")


def fingerprint(*parts: object) -> Fingerprint:
    """Equal only if the parts are: programs, arrays, numbers, text and collections of them."""
    writer = _Writer()
    digest = hashlib.sha256(writer.text(parts).encode()).hexdigest()
    return Fingerprint(digest, tuple(writer.local))


class _Rounding(_Writer):
    def array(self, value: Any) -> str:
        if not jax.dtypes.issubdtype(value.dtype, np.floating):
            return super().array(value)
        numbers = np.asarray(value, float)
        finite = np.isfinite(numbers)
        noise = np.abs(numbers) <= _NOISE * np.max(np.abs(numbers), where=finite, initial=0.0)
        fraction, exponent = np.frexp(np.where(noise | ~finite, 0.0, numbers))
        whole = np.ldexp(np.round(fraction * _STEPS) / _STEPS, exponent)
        return super().array(np.where(finite, whole, np.where(np.isnan(numbers), np.nan, numbers)))


def portable(*parts: object) -> str:
    """As `fingerprint`, to nine digits, so that another processor's rounding does not change it."""
    return hashlib.sha256(_Rounding().text(parts).encode()).hexdigest()
