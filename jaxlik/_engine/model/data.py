"""Users' data as trees of float64 and integer arrays, with or without a replicate axis."""

import dataclasses
import numbers
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxlik._engine.arrays import Tree


@dataclasses.dataclass(frozen=True, eq=False)
class Shared:
    """Marks part of a batch as common to every replicate, so that it needs no replicate axis.

    The log-likelihood sees the bare value: `fit_many(model, {"x": Shared(x), "y": ys})`.
    """

    value: Any


def _is_frame(node: Any) -> bool:
    return hasattr(node, "columns") and hasattr(node, "to_numpy")


def _is_number_list(node: Any) -> bool:
    return isinstance(node, list) and all(
        isinstance(item, numbers.Number | np.bool_) or _is_number_list(item) for item in node
    )


def _is_leaf(node: Any) -> bool:
    return isinstance(node, Shared) or _is_frame(node) or _is_number_list(node)


def _array(leaf: Any, where: str) -> Any:
    if isinstance(leaf, jax.core.Tracer):
        return leaf.astype(float) if leaf.dtype.kind == "f" else leaf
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
    # Narrow integers would overflow or wrap below zero, and promote to float32.
    return array.astype({"b": bool, "f": np.float64}.get(array.dtype.kind, np.int64), copy=False)


def text_columns(data: Tree) -> list[str]:
    """The columns of a data frame that the log-likelihood does not receive."""
    if not _is_frame(data):
        return []
    return [c for c in data.columns if getattr(data[c].dtype, "kind", "O") not in "biuf"]


def as_arrays(data: Tree, name: str = "data") -> tuple[Any, list[bool]]:
    """The data as a tree of arrays, and for each leaf whether it is its replicate's own."""

    def convert(node: Any, where: str, own: bool) -> Any:
        def leaf(path: Any, value: Any) -> Any:
            here = where + jax.tree_util.keystr(path)
            if isinstance(value, Shared):
                return convert(value.value, here, False)
            if _is_frame(value):
                if len(set(value.columns)) < len(value.columns):
                    raise ValueError(f"{here} has two columns with the same name")
                skipped = text_columns(value)
                columns = {str(c): value[c] for c in value.columns if c not in skipped}
                return convert(columns, here, own)
            owned.append(own)
            return _array(value, here)

        if isinstance(node, Mapping):
            node = dict(node)
        return jax.tree_util.tree_map_with_path(leaf, node, is_leaf=_is_leaf)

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


def first_missing(data: Tree) -> str | None:
    """Where the first NaN in the data is."""
    for path, leaf in jax.tree.leaves_with_path(data):
        if np.isnan(leaf).any():
            index = ", ".join(map(str, np.argwhere(np.isnan(leaf))[0]))
            return f"data{jax.tree_util.keystr(path)}" + (f" at index {index}" if index else "")
    return None
