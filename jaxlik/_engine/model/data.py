"""Users' data as trees of float64 and integer arrays, with or without a replicate axis."""

import dataclasses
import math
import numbers
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxlik._engine.arrays import Tree
from jaxlik._engine.model.columns import Columns, codes, gap_in, is_categorical, is_frame, of_frame
from jaxlik._engine.model.sparse import as_bcoo, is_sparse

# Narrow integers would overflow or wrap below zero, and promote to float32.
_WIDE: dict[str, type] = {"b": bool, "f": np.float64, "i": np.int64, "u": np.int64}
_ALIGNMENT = 64


@dataclasses.dataclass(frozen=True, eq=False)
class Shared:
    """Marks part of a batch as common to every replicate, so that it needs no replicate axis.

    The log-likelihood sees the bare value: `fit_many(model, {"x": Shared(x), "y": ys})`.
    """

    value: Any


def _is_number_list(node: Any) -> bool:
    return isinstance(node, list) and all(
        isinstance(item, numbers.Number | np.bool_) or _is_number_list(item) for item in node
    )


def is_leaf(node: Any) -> bool:
    return isinstance(node, Shared) or is_frame(node) or _is_number_list(node)


def has_devices() -> bool:
    """Whether an array can be anywhere but in NumPy's own memory, as it is with a single CPU."""
    return jax.default_backend() != "cpu" or jax.local_device_count() > 1


def aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array that begins at a multiple of 64 bytes, where XLA uses it without a copy."""
    size = math.prod(shape) * dtype.itemsize
    room = np.empty(size + _ALIGNMENT, np.uint8)
    return room[-room.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def private_copy(array: np.ndarray) -> np.ndarray:
    copy = aligned(array.shape, array.dtype)
    copy[...] = array
    return copy


def _array(leaf: Any, where: str, resident: bool) -> Any:
    if isinstance(leaf, jax.core.Tracer):
        return leaf.astype(float) if leaf.dtype.kind == "f" else leaf
    if resident and isinstance(leaf, jax.Array) and has_devices() and leaf.dtype.kind in "biuf":
        return leaf.astype(_WIDE[leaf.dtype.kind])
    if is_categorical(leaf) and leaf.dtype.categories.dtype.kind not in "biuf":
        if gap := gap_in(leaf):
            raise ValueError(f"{where} {gap}")
        leaf = codes(leaf)
    if np.ma.isMaskedArray(leaf):
        leaf = np.ma.filled(leaf.astype(float), np.nan)
    try:
        array = np.asarray(leaf)
        if array.dtype == object and hasattr(leaf, "to_numpy") and leaf.dtype.kind in "biuf":
            array = leaf.to_numpy(dtype=float, na_value=np.nan)
    except ValueError as error:
        raise ValueError(f"{where} has rows of unequal length") from error
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{where} must hold numbers, not {array.dtype}: code labels as integers")
    return array.astype(_WIDE[array.dtype.kind], copy=False)


def as_arrays(data: Tree, name: str = "data", *, resident: bool = False) -> tuple[Any, list[bool]]:
    """The data as a tree of arrays, and for each leaf whether it is its replicate's own.

    They are NumPy's, unless those on a device may stay `resident` there.
    """

    def convert(node: Any, where: str, own: bool) -> Any:
        def leaf(path: Any, value: Any) -> Any:
            here = where + jax.tree_util.keystr(path)
            if isinstance(value, Shared):
                return convert(value.value, here, False)
            if is_frame(value):
                return convert(of_frame(value, here), here, own)
            if is_sparse(value):
                return convert(as_bcoo(value), here, own)
            owned.append(own)
            return _array(value, here, resident)

        if isinstance(node, Mapping) and not isinstance(node, Columns):
            node = dict(node)
        return jax.tree_util.tree_map_with_path(leaf, node, is_leaf=is_leaf)

    owned: list[bool] = []
    return convert(data, name, True), owned


def replicate_count(data: Tree, owned: list[bool]) -> int | None:
    """The length of the leading axis, which all unshared leaves must have in common."""
    lengths = {
        f"datasets{jax.tree_util.keystr(path)}": leaf.shape[0] if leaf.ndim else None
        for (path, leaf), own in zip(jax.tree.leaves_with_path(data), owned, strict=True)
        if own
    }
    if len(set(lengths.values())) > 1 or None in lengths.values():
        found = ", ".join(f"{k}: {'none' if n is None else n}" for k, n in lengths.items())
        raise ValueError(
            f"every array of a batch needs the same leading replicate axis ({found}). "
            "Wrap data common to all replicates in jaxlik.Shared."
        )
    return next(iter(lengths.values()), None)
