"""Compiled code kept between runs.

Whoever can write an entry can run code as the user, so the folder and each file must be the
user's alone. An entry's name covers all that its code depends on, and its first bytes are a
checksum of that name and the content. Anything amiss counts as a miss, and is overwritten.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import os
import platform
import re
import sys
import tempfile
import threading
import time
from pathlib import Path

import jax
import jaxlib
import numpy as np
import platformdirs

from jaxlik._text import printable

MOST_BYTES = 1 << 29
_AFTER_PRUNING = 0.8  # of the limit, so that a full cache is not listed at every write
_BETWEEN_LISTINGS = 32  # a process lists the folder after writing this fraction of the limit
_ABANDONED = 3600  # seconds after which a draft's writer must have died
_OURS = re.compile(r"[0-9a-f]{64}\.kernel|kernel-\w+\.draft")
_CPU_FIELDS = ("vendor_id", "cpu family", "model", "flags", "Features", "CPU part", "isa", "cpu")

_unlisted: dict[Path, int] = {}  # bytes written to each folder since it was last listed
_lock = threading.Lock()


def _is_private(state: os.stat_result) -> bool:
    return not hasattr(os, "getuid") or (state.st_uid == os.getuid() and not state.st_mode & 0o022)


@functools.cache
def _refuse(reason: str) -> None:
    print(f"Warning: compiled code is not cached, since {printable(reason)}", file=sys.stderr)


def folder() -> Path | None:
    """The cache's folder, made if need be; None if the cache is off or cannot be used."""
    chosen = os.environ.get("JAXLIK_CACHE_DIR", platformdirs.user_cache_dir("jaxlik"))
    if not chosen:
        return None
    path = Path(chosen)
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(path.stat()):
            return path
        _refuse(f"other users can write to {path}")
    except OSError as error:
        _refuse(f"{path} cannot be made: {error.strerror}")
    return None


def processor() -> str:
    """What this CPU can run. Where the system does not say, code is kept for this host alone."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        lines = {line for line in file if line.partition(":")[0].strip() in _CPU_FIELDS}
        if lines:
            return "".join(sorted(lines))
    return f"{platform.node()} {platform.machine()} {platform.processor()}"


@functools.cache
def own_source() -> str:
    """A hash of it, since a checkout changes without a new version."""
    digest, package = hashlib.sha256(), Path(__file__).parents[3]
    for path in sorted(package.rglob("*.py")):
        digest.update(hashlib.sha256(path.read_bytes()).digest())
    return digest.hexdigest()


@functools.cache
def _installation() -> str:
    """Our own source, and all that it runs on."""
    versions = [sys.version, jax.__version__, jaxlib.__version__, np.__version__]
    versions += [importlib.metadata.version(name) for name in ("scipy", "jaxopt")]
    return repr((own_source(), versions, sys.platform, processor()))


def _name(key: str) -> str:
    return hashlib.sha256((_installation() + key).encode()).hexdigest() + ".kernel"


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def read(place: Path, key: str) -> bytes | None:
    """What was written under `key`, if it is there and whole."""
    path = place / _name(key)
    try:
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            checksum, content = file.read(hashlib.sha256().digest_size), file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return content if checksum == _checksum(path.name, content) else None


def write(place: Path, key: str, content: bytes) -> None:
    """Keep `content` whole or not at all. A full or read-only disk costs only the next run time."""
    name = _name(key)
    with contextlib.suppress(OSError):
        handle, draft = tempfile.mkstemp(".draft", "kernel-", place)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_checksum(name, content) + content)
            os.replace(draft, place / name)
        finally:
            Path(draft).unlink(missing_ok=True)
        with _lock:
            _unlisted[place] = _unlisted.get(place, MOST_BYTES) + len(content)
            if _unlisted[place] > MOST_BYTES // _BETWEEN_LISTINGS:
                _unlisted[place] = 0
                _prune(place)


def _prune(place: Path) -> None:
    """Remove the entries unused for longest. Other processes may be doing the same."""
    entries = []
    for path in place.iterdir():
        with contextlib.suppress(OSError):
            if _OURS.fullmatch(path.name):
                state = path.stat()
                if path.suffix == ".kernel":
                    entries.append((state.st_mtime, state.st_size, path))
                elif state.st_mtime < time.time() - _ABANDONED:
                    path.unlink()
    size = sum(entry[1] for entry in entries)
    if size > MOST_BYTES:
        for _, length, path in sorted(entries):
            if size <= _AFTER_PRUNING * MOST_BYTES:
                break
            with contextlib.suppress(OSError):
                path.unlink()
            size -= length
