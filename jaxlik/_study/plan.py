"""What a study computes, and the computing of one chunk of it, here or on a worker."""

import contextlib
import dataclasses
import functools
import hashlib
import math
import threading
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxlik._engine.compiler import kernels
from jaxlik._engine.compiler.problem import prepare
from jaxlik._engine.compiler.snapshot import Signature, Snapshot, snapshot_of
from jaxlik._engine.fitting import fit_prepared
from jaxlik._engine.model.data import as_arrays
from jaxlik._engine.model.model import Model
from jaxlik._engine.model.status import FitWarning
from jaxlik._engine.results.fit import Fit
from jaxlik._inference.intervals import confint
from jaxlik._study.scenario import Scenario
from jaxlik._threads import cores, side_by_side

# Arrays by field, with a row per series (a model and one of its targets), a column per replicate.
Chunk = dict[str, np.ndarray]

_CHUNK_ROWS, _CHUNK_BYTES = 1 << 15, 1 << 25
_ON_ACCELERATOR = 8  # times as many, for each one that makes its own data
_OVERLAPPED = 2  # models fitted at once, so that one's slow replicates leave no core idle
_MOST_COMPILING = 8  # each also holds a chunk's fits in memory


def fields(intervals: str) -> dict[str, Any]:
    """The stored columns and their types. Wald limits follow from the SE and are not stored."""
    limits = {"lower": float, "upper": float} if intervals == "profile" else {}
    numbers = {"iterations": np.int32, "loglik": float, "estimate": float, "se": float}
    return {"status": np.int8, **numbers, **limits}


@dataclasses.dataclass
class Plan:
    scenario: Scenario
    models: Mapping[str, Model]
    seed: int
    level: float
    intervals: str
    block_size: int | None

    def __post_init__(self) -> None:
        self._snapshots: dict[tuple[Model, Signature], Snapshot] = {}
        self._compiled = False
        sample = self.scenario.draw(4, seed=self.seed)
        self.series = [row for name in self.models for row in self._targets(name, sample)]
        data, owned = as_arrays(sample)
        leaves = jax.tree.leaves(data)
        row_bytes = sum(x[:1].nbytes for x, own in zip(leaves, owned, strict=True) if own)
        block = self.scenario.block
        rows = min(_CHUNK_ROWS, _CHUNK_BYTES // row_bytes)
        if self.scenario._resident and kernels.devices()[0].platform != "cpu":
            rows *= _ON_ACCELERATOR * len(kernels.devices())
        self.chunk_size = block * max(1, rows // block)

    def _targets(self, model: str, sample: Any) -> list[dict[str, Any]]:
        problem, _ = prepare(self.models[model], sample, many=True, snapshots=self._snapshot)
        rows = []
        for name, truth in self.scenario.truth.items():
            if name in problem.slices:
                if np.shape(truth) not in ((), problem.shapes[name]):
                    raise ValueError(
                        f"truth[{name!r}] has shape {np.shape(truth)}, but in model {model!r} "
                        f"it has shape {problem.shapes[name]}"
                    )
                labels = problem.labels[problem.slices[name]]
            else:
                labels = [name] if name in problem.labels else []
            values = np.broadcast_to(np.ravel(truth), len(labels)).tolist() if labels else []
            pairs = zip(labels, values, strict=True)
            rows += [{"model": model, "parameter": k, "truth": float(v)} for k, v in pairs]
        if not rows:
            problem, _ = prepare(self.models[model], sample, many=True)
            raise ValueError(
                f"model {model!r} reports none of the scenario's true values "
                f"({', '.join(self.scenario.truth)}); it has {', '.join(problem.slices)}"
            )
        return rows

    def __getstate__(self) -> dict[str, Any]:
        kept = {name: value for name, value in self.__dict__.items() if name != "_source"}
        return {**kept, "_snapshots": {}, "_compiled": False}

    @functools.cached_property
    def _source(self) -> Scenario:
        return self.scenario._frozen()

    def _snapshot(self, model: Model, signature: Signature) -> Snapshot:
        """A study traces each model once, however many chunks it has."""
        if (model, signature) not in self._snapshots:
            snapshot = snapshot_of(model, signature)
            wanted = {name.partition("[")[0] for name in self.scenario.truth}
            derived = snapshot.derived.results if snapshot.derived else ()
            if derived and wanted.isdisjoint(name.partition("[")[0] for name in derived):
                snapshot = snapshot.without_derived()
            self._snapshots[model, signature] = snapshot
        return self._snapshots[model, signature]

    def _fit(self, model: Model, datasets: Any) -> Fit:
        # Even a chunk of one runs in blocks, so that no digit depends on how a study is divided.
        problem, case = prepare(model, datasets, many=True, snapshots=self._snapshot)
        return fit_prepared(problem, case, few=False, block_size=self.block_size)

    def _fill(self, chunk: Chunk, datasets: Any, name: str) -> None:
        """One model's rows of a chunk."""
        fits = self._fit(self.models[name], datasets)
        fits._warn_of_crude_nodes()
        for i, series in enumerate(self.series):
            if series["model"] != name:
                continue
            label = series["parameter"]
            for field in ("status", "iterations", "loglik"):
                chunk[field][i] = getattr(fits, field)
            chunk["estimate"][i], chunk["se"][i] = fits.estimate[label], fits.se[label]
            if self.intervals == "profile":
                chunk["lower"][i], chunk["upper"][i] = confint(fits, label, level=self.level)

    def run(self, first: int, count: int) -> Chunk:
        """Simulate and fit replicates `first` to `first + count`."""
        with contextlib.ExitStack() as stack:
            if self.intervals == "profile":
                # Missing limits are counted in the summary instead.
                stack.enter_context(warnings.catch_warnings())
                warnings.filterwarnings("ignore", "(The profile|Profiling)", FitWarning)
            return self._on_devices(first, count)

    def _on_devices(self, first: int, count: int) -> Chunk:
        """Each device that can make its own data takes a share of the replicates."""
        devices, block = kernels.devices(), self.scenario.block
        if not self.scenario._resident or len(devices) < 2:
            return self._run(first, count)
        size = block * math.ceil(count / block / len(devices))

        def on_device(number: int) -> Chunk:
            with jax.default_device(devices[number]):
                return self._run(first + number * size, min(size, count - number * size))

        parts = side_by_side(on_device, range(math.ceil(count / size)), len(devices))
        return {name: np.hstack([part[name] for part in parts]) for name in parts[0]}

    def _run(self, first: int, count: int) -> Chunk:
        datasets = self._source._for_fitting(count, seed=self.seed, first=first)
        shape = (len(self.series), count)
        chunk = {name: np.empty(shape, kind) for name, kind in fields(self.intervals).items()}
        # At first the models compile, and a spare thread keeps the cores busy while one traces.
        workers = _OVERLAPPED if self._compiled else min(cores() + 1, _MOST_COMPILING)
        side_by_side(functools.partial(self._fill, chunk, datasets), self.models, workers)
        self._compiled = True
        return chunk

    def fingerprint(self) -> dict[str, Any]:
        """Functions cannot be compared, so a stored study knows them by what they produce."""
        sample = as_arrays(self.scenario.draw(self.scenario.block, seed=self.seed))[0]
        totals = [
            np.nansum(np.ravel(leaf) * np.cos(np.arange(leaf.size)))
            for leaf in jax.tree.leaves(sample)
        ]
        chunk = self.run(0, 8)
        usable = ~np.isnan(chunk["se"])
        fits = {name: np.where(usable, chunk[name], 0.0).sum(axis=1) for name in ("loglik", "se")}
        return {"data": [float(x) for x in totals], **{k: v.tolist() for k, v in fits.items()}}


_received: dict[bytes, Plan] = {}
_receiving = threading.Lock()


def run_remotely(payload: bytes, first: int, count: int) -> Chunk:
    """A worker's task. The plan, and with it the traced models, is kept for the next chunk."""
    import cloudpickle

    key = hashlib.sha256(payload).digest()
    with _receiving:
        if key not in _received:
            while len(_received) >= 4:
                del _received[next(iter(_received))]
            _received[key] = cloudpickle.loads(payload)
        plan = _received[key]
    return plan.run(first, count)
