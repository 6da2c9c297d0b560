"""A study's per-replicate results, in memory that does not grow with them."""

import collections
import tempfile
import threading
import weakref
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxlik._study.plan import Chunk, fields

_IN_MEMORY = 1 << 26


class Spool:
    """Chunks in any order; past a modest size they move to an anonymous temporary file."""

    def __init__(self, intervals: str, folder: Path | None = None) -> None:
        self.fields = fields(intervals)
        place = str(folder) if folder else None
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY, dir=place)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        # By cell and first replicate: how many there are, and where each field begins.
        self._places = collections.defaultdict[int, dict[int, tuple[int, dict[str, int]]]](dict)
        self._lock = threading.Lock()

    def add(self, cell: int, first: int, chunk: Chunk) -> None:
        offsets = {}
        for name, kind in self.fields.items():
            offsets[name] = self._file.seek(0, 2)
            self._file.write(np.ascontiguousarray(chunk[name], kind).tobytes())
        self._places[cell][first] = (chunk["status"].shape[1], offsets)

    def parts(self, cell: int, series: int) -> Iterator[Chunk]:
        """One series, chunk by chunk in the order of the replicates."""
        for _, (count, offsets) in sorted(self._places[cell].items()):
            part = {}
            with self._lock:
                for name, kind in self.fields.items():
                    size = count * np.dtype(kind).itemsize
                    self._file.seek(offsets[name] + series * size)
                    part[name] = np.frombuffer(self._file.read(size), kind)
            yield part
