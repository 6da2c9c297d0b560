"""A study on disk: `manifest.json` and CSV parts, each written whole or not at all.

A part is named `part-<first replicate>-<replicates>-<start of its SHA-256>.csv`, so the name is
its own record of completion and the manifest is written only once.
"""

import hashlib
import io
import json
import os
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxlik._engine.model.status import STATUS_NAMES
from jaxlik._io.export import csv_bytes
from jaxlik._study.plan import Chunk, fields
from jaxlik._study.results import long_frame

FORMAT, VERSION = "jaxlik-study", 1
MANIFEST, LOCK = "manifest.json", ".lock"
_PART = re.compile(r"part-(\d+)-(\d+)-([0-9a-f]{16})\.csv")
# pandas reads floats exactly by default from version 3.1.
_EXACT = (
    {}
    if tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
    else {"float_precision": "round_trip"}
)
_COMPARED = ("seed", "level", "intervals", "block", "settings", "series")


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _write(path: Path, content: bytes) -> None:
    draft = path.with_name(f".{path.name}.tmp")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def read_manifest(folder: Path) -> dict[str, Any]:
    path = folder / MANIFEST
    if not path.is_file():
        raise ValueError(f"{folder} holds no study: it has no {MANIFEST}")
    try:
        manifest = json.loads(path.read_text("utf-8"))
        if manifest["format"] != FORMAT:
            raise KeyError("format")
        if manifest["format_version"] > VERSION:
            raise NotImplementedError
        if missing := [k for k in (*_COMPARED, "chunk_size", "fingerprint") if k not in manifest]:
            raise KeyError(missing[0])
    except NotImplementedError:
        version = manifest["format_version"]
        raise ValueError(
            f"{path} has format version {version}: upgrade jaxlik to read it"
        ) from None
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged or is not a jaxlik manifest ({error})") from error
    return manifest


def _differences(stored: Any, wanted: Any, name: str) -> list[str]:
    if isinstance(stored, dict) and isinstance(wanted, dict):
        keys = dict.fromkeys([*stored, *wanted])
        return [d for key in keys for d in _differences(stored.get(key), wanted.get(key), key)]
    if name == "series":
        names = [
            [f"{row['model']}: {row['parameter']}" for row in rows] for rows in (stored, wanted)
        ]
        if names[0] != names[1]:
            return _differences(names[0], names[1], "the models and targets")
        truths = [[float(row["truth"]) for row in rows] for rows in (stored, wanted)]
        same = np.allclose(truths[0], truths[1], rtol=1e-12, atol=1e-14, equal_nan=True)
        return [] if same else _differences(truths[0], truths[1], "the truth")
    if stored == wanted:
        return []
    return [f"{name} was {stored}, now {wanted}"]


def adopt(folder: Path, wanted: Mapping[str, Any]) -> dict[str, Any]:
    """The folder's manifest, written if the folder is new and refused if it is another study's."""
    wanted = json.loads(json.dumps({"format": FORMAT, "format_version": VERSION, **wanted}))
    for draft in [*folder.glob(".part-*.tmp"), *folder.glob(f".{MANIFEST}.tmp")]:
        draft.unlink()
    if not (folder / MANIFEST).exists():
        if any(not path.name.startswith(".") for path in folder.iterdir()):
            raise ValueError(f"{folder} holds other files and no study: choose an empty folder")
        _write(folder / MANIFEST, json.dumps(wanted, indent=1, allow_nan=False).encode())
        return dict(wanted)
    stored = read_manifest(folder)
    found = [d for key in _COMPARED for d in _differences(stored[key], wanted[key], key)]
    for key, values in wanted["fingerprint"].items():
        before = stored["fingerprint"].get(key, [])
        if not found and not (
            len(before) == len(values) and np.allclose(before, values, rtol=1e-6)
        ):
            found = [
                "the scenario draws other data" if key == "data" else "a model fits differently"
            ]
    if found:
        raise ValueError(
            f"{folder} holds a study with other settings ({'; '.join(found)}). Only the number "
            "of replicates may change: repeat the settings or choose another folder."
        )
    return stored


class Parts:
    """The parts in a folder, by first replicate."""

    def __init__(self, folder: Path, manifest: Mapping[str, Any]) -> None:
        self.folder, self.manifest = folder, manifest
        self.found: dict[int, list[tuple[int, Path]]] = {}
        for path in folder.iterdir():
            if match := _PART.fullmatch(path.name):
                self.found.setdefault(int(match[1]), []).append((int(match[2]), path))

    def read(self, first: int, *, repair: bool) -> Chunk | None:
        """The longest sound part that starts at `first`. With `repair`, any others are removed."""
        chunk = None
        for count, path in sorted(self.found.get(first, []), reverse=True):
            content = path.read_bytes()
            sound = path.stem.endswith(_digest(content))
            if sound and chunk is None:
                chunk, self.found[first] = self._parse(content, count), [(count, path)]
            elif repair:
                if not sound:
                    warnings.warn(f"{path} is damaged and will be computed again", stacklevel=4)
                path.unlink()
            elif not sound:
                raise ValueError(f"{path} is damaged: run the study again to repair it")
        return chunk

    def _parse(self, content: bytes, count: int) -> Chunk:
        kinds = fields(self.manifest["intervals"])
        frame = pd.read_csv(
            io.BytesIO(content),
            usecols=list(kinds),
            dtype={**kinds, "status": pd.CategoricalDtype(STATUS_NAMES)},
            **_EXACT,
        )
        frame["status"] = frame["status"].cat.codes
        return {name: frame[name].to_numpy(kind).reshape(-1, count) for name, kind in kinds.items()}

    def write(self, first: int, chunk: Chunk) -> None:
        content = csv_bytes(long_frame(self.manifest["series"], first, chunk))
        path = self.folder / f"part-{first:012d}-{chunk['status'].shape[1]}-{_digest(content)}.csv"
        _write(path, content)
        for _, shorter in self.found.pop(first, []):
            if shorter != path:
                shorter.unlink(missing_ok=True)
