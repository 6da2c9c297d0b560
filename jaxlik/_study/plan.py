"""What a study computes, and the computing of one job of it, here or on a worker."""

import collections
import contextlib
import dataclasses
import functools
import itertools
import math
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlik._engine.compiler.cache import kernels
from jaxlik._engine.compiler.problem import Problem
from jaxlik._engine.compiler.snapshot import Signature, Snapshot, snapshot_of
from jaxlik._engine.fitting import fit_prepared
from jaxlik._engine.kinds.ordinary import Solvable, Way
from jaxlik._engine.kinds.solving import prepare
from jaxlik._engine.model.cases import Case
from jaxlik._engine.model.data import has_devices
from jaxlik._engine.model.model import Model
from jaxlik._engine.model.status import FitWarning
from jaxlik._engine.results.fit import Fit
from jaxlik._inference.intervals import confint
from jaxlik._study.batches import Batch, joined
from jaxlik._study.factors import Labels, in_words
from jaxlik._study.scenario import Scenario
from jaxlik._threads import cores, side_by_side

# Arrays by field, with a row per series (a model and one of its targets), a column per replicate.
Chunk = dict[str, np.ndarray]
Series = list[dict[str, Any]]

_CHUNK_ROWS, _CHUNK_BYTES = 1 << 15, 1 << 25
_KEPT_BYTES = 1 << 28  # of the first blocks of all cells, which then need not be drawn twice
_ON_ACCELERATOR = 8  # times as many, for each one that makes its own data
_OVERLAPPED = 2  # models fitted at once, so that one's slow replicates leave no core idle
# A cell's replicates are interpreted up to the first, and have compiled derivatives up to the last
# of these, each about where the next way would have repaid its compiling. The last two are for all
# the cells that share their code. `fit_many` compiles sooner, since it is often called again.
_INTERPRETED, _INTERPRETED_IN_ALL, _BEFORE_A_KERNEL = 10_000, 1 << 16, 1 << 18
_SLIGHT = 10_000  # steps in a Hessian, which NumPy takes as fast as a call of compiled code
_MOST_COMPILING = 8  # each also holds a chunk's fits in memory
_SCREENING = threading.Lock()


def fields(intervals: str) -> dict[str, Any]:
    """The stored columns and their types. Normal limits follow from the SE, and are left out."""
    limits = {} if intervals == "wald" else {"lower": float, "upper": float}
    numbers = {"iterations": np.int32, "loglik": float, "estimate": float, "se": float}
    return {"status": np.int8, **numbers, **limits}


class Piece(NamedTuple):
    """Some replicates of one cell."""

    cell: int
    first: int
    size: int


class _Task(NamedTuple):
    """One batch of fits: for some pieces of a job, by position, some of their replicates."""

    model: str
    way: Way
    rows: dict[int, range]


@dataclasses.dataclass(eq=False)
class Cell:
    """A scenario and its models. The rest is known once a plan has surveyed it."""

    scenario: Scenario
    models: Mapping[str, Model]
    labels: Labels = dataclasses.field(default_factory=dict)
    series: Series = dataclasses.field(default_factory=list)
    chunk_size: int = 0
    sharing: dict[str, int] = dataclasses.field(default_factory=dict)  # by model, the cells like it
    head: Batch | None = None  # the first block, if it is kept

    def __getstate__(self) -> dict[str, Any]:
        return {**{k: x for k, x in self.__dict__.items() if k != "source"}, "head": None}

    @functools.cached_property
    def source(self) -> Scenario:
        return self.scenario._frozen()

    @property
    def wanted(self) -> frozenset[str]:
        return frozenset(name.partition("[")[0] for name in self.scenario.truth)

    def first_block(self, seed: int) -> Batch:
        return self.head or Batch.of(self.source.draw(self.scenario.block, seed=seed))


@contextlib.contextmanager
def naming(labels: Labels) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if labels:
            error.add_note(f"This arose in the cell {in_words(labels)}.")
        raise


def _targets(name: str, problem: Problem, truths: Mapping[str, Any]) -> Series:
    rows = []
    for target, truth in truths.items():
        if target in problem.slices:
            if np.shape(truth) not in ((), problem.shapes[target]):
                raise ValueError(
                    f"truth[{target!r}] has shape {np.shape(truth)}, but in model {name!r} "
                    f"it has shape {problem.shapes[target]}"
                )
            labels = problem.labels[problem.slices[target]]
        else:
            labels = [target] if target in problem.labels else []
        values = np.broadcast_to(np.ravel(truth), len(labels)).tolist() if labels else []
        pairs = zip(labels, values, strict=True)
        rows += [{"model": name, "parameter": k, "truth": float(v)} for k, v in pairs]
    return rows


@dataclasses.dataclass(eq=False)
class Plan:
    cells: Sequence[Cell]
    seed: int
    level: float = 0.95
    intervals: str = "wald"
    block_size: int | None = None
    brief: bool = False  # whether only each cell's first block is run, here, and nothing is stored

    def __post_init__(self) -> None:
        self._snapshots: dict[tuple[Model, Signature, frozenset[str]], Snapshot] = {}
        self._prepared: dict[Any, tuple[Solvable, Case]] = {}
        self._compiled, self._crude = False, set[str]()  # the models that have been warned of

        def draw(cell: Cell) -> Batch:
            with naming(cell.labels):
                return cell.first_block(self.seed)

        room, step, large = _KEPT_BYTES, 4 * cores(), False
        alike = collections.defaultdict[Any, list[Cell]](list)
        for some in (self.cells[i : i + step] for i in range(0, len(self.cells), step)):
            if self.brief and large and room < 0:  # `_draw` surveys these, to draw them only once
                for cell in some:
                    cell.chunk_size = cell.scenario.block
                continue
            for cell, head in zip(some, side_by_side(draw, some), strict=True):
                with naming(cell.labels):
                    self._survey(cell, head)
                size = sum(x.nbytes for x in head.arrays)
                room, large = room - size, size > _CHUNK_BYTES / 8
                cell.head = head if room > 0 and not self._stays_on_devices(cell) else None
                for name in () if large else cell.models:
                    alike[name, self._alike(cell, name, head)].append(cell)
        for (name, _), cells in alike.items():
            for cell in cells:
                cell.sharing[name] = len(cells)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_snapshots": {}, "_prepared": {}, "_compiled": False}

    def _stays_on_devices(self, cell: Cell) -> bool:
        return cell.scenario._resident and has_devices()

    def _survey(self, cell: Cell, head: Batch) -> None:
        truth, block, cell.series = cell.scenario.truth, cell.scenario.block, []
        for name, model in cell.models.items():
            if not (rows := _targets(name, self.prepared(cell, name, head)[0], truth)):
                has = prepare(model, head.datasets, many=True)[0].slices
                raise ValueError(
                    f"model {name!r} reports none of the scenario's true values "
                    f"({', '.join(truth)}); it has {', '.join(has)}"
                )
            cell.series += rows
        rows_in_chunk = min(_CHUNK_ROWS, _CHUNK_BYTES // head.row_bytes)
        if cell.scenario._resident and kernels.devices()[0].platform != "cpu":
            rows_in_chunk *= _ON_ACCELERATOR * len(kernels.devices())
        cell.chunk_size = block * max(1, rows_in_chunk // block)

    def _snapshot(self, wanted: frozenset[str], model: Model, signature: Signature) -> Snapshot:
        """A study traces each model once for each shape, however many cells and chunks it has."""
        if (model, signature, wanted) not in self._snapshots:
            snapshot = snapshot_of(model, signature)
            derived = snapshot.derived.results if snapshot.derived else ()
            if derived and wanted.isdisjoint(name.partition("[")[0] for name in derived):
                snapshot = snapshot.without_derived()
            self._snapshots[model, signature, wanted] = snapshot
        return self._snapshots[model, signature, wanted]

    def _prepare(self, cell: Cell, name: str, batch: Batch) -> tuple[Solvable, Case]:
        snapshots = functools.partial(self._snapshot, cell.wanted)
        return prepare(cell.models[name], batch.datasets, many=True, snapshots=snapshots)

    def _alike(self, cell: Cell, name: str, batch: Batch) -> Any:
        """Equal for batches that one traced model fits."""
        return cell.models[name]._for(batch.bare), batch.kind, cell.wanted

    def prepared(self, cell: Cell, name: str, head: Batch) -> tuple[Solvable, Case]:
        """A model as it is traced for a cell, and the values that it captured."""
        if (key := self._alike(cell, name, head)) not in self._prepared:
            problem, case = self._prepare(cell, name, head)
            self._prepared[key] = problem, case._replace(data=())
        return self._prepared[key]

    def fit(self, cell: Cell, name: str, batch: Batch, way: Way) -> Fit:
        # Even a chunk of one runs as a batch, so that no digit depends on how a study is divided.
        problem, case = self._prepare(cell, name, batch)
        return fit_prepared(problem.by(way), case, few=False, block_size=self.block_size)

    @contextlib.contextmanager
    def quietly(self) -> Iterator[None]:
        """Around all runs, on the thread that starts them. Missing limits are counted instead."""
        with contextlib.ExitStack() as stack:
            if self.intervals == "profile":
                stack.enter_context(warnings.catch_warnings())
                warnings.filterwarnings("ignore", "(The profile|Profiling)", FitWarning)
            yield

    def run(self, job: Sequence[Piece]) -> list[Chunk]:
        """Simulate and fit each piece."""
        if len(kernels.devices()) > 1 and any(self.cells[x.cell].scenario._resident for x in job):
            return list(map(self._on_devices, job))
        return self._run(job)

    def _on_devices(self, piece: Piece) -> Chunk:
        """Each device makes the data for a share of the replicates."""
        devices, block = kernels.devices(), self.cells[piece.cell].scenario.block
        size = block * math.ceil(piece.size / block / len(devices))

        def on_device(number: int) -> Chunk:
            own = Piece(
                piece.cell, piece.first + number * size, min(size, piece.size - number * size)
            )
            with jax.default_device(devices[number]):
                return self._run([own])[0]

        parts = side_by_side(on_device, range(math.ceil(piece.size / size)), len(devices))
        return {name: np.hstack([part[name] for part in parts]) for name in parts[0]}

    def _draw(self, piece: Piece) -> Batch:
        cell = self.cells[piece.cell]
        with naming(cell.labels):
            if not cell.series:
                self._survey(cell, head := cell.first_block(self.seed))
                return head.part(range(piece.size))
            if cell.head and not piece.first and piece.size <= cell.scenario.block:
                return cell.head.part(range(piece.size))
            return Batch.of(cell.source._for_fitting(piece.size, seed=self.seed, first=piece.first))

    def _ways(self, piece: Piece, name: str, batch: Batch) -> dict[Way, range]:
        """A replicate's way depends on its number, and not on how many are asked for.

        So no digit changes when a study is resumed, extended or shortened.
        """
        cell = self.cells[piece.cell]
        problem, cells = self.prepared(cell, name, batch)[0], cell.sharing.get(name, 1)
        last = problem.before_a_kernel(_BEFORE_A_KERNEL // cells)
        first = last if problem.work <= _SLIGHT else min(_INTERPRETED, _INTERPRETED_IN_ALL // cells)
        ends = [0, min(first, last), last, math.inf]
        own = itertools.pairwise(int(min(max(end - piece.first, 0), piece.size)) for end in ends)
        return {way: range(*x) for way, x in zip(Way, own, strict=True) if x[0] < x[1]}

    def _tasks(self, job: Sequence[Piece], batches: list[Batch]) -> list[_Task]:
        """For each model, the replicates that it can fit as one batch, which small cells need."""
        tasks = collections.defaultdict[Any, list[_Task]](list)
        for i, (piece, batch) in enumerate(zip(job, batches, strict=True)):
            for name in (cell := self.cells[piece.cell]).models:
                key = i if self._stays_on_devices(cell) else self._alike(cell, name, batch)
                for way, rows in self._ways(piece, name, batch).items():
                    known = tasks[name, key, way]
                    joining = (x for x in known if batches[next(iter(x.rows))].joins(batch))
                    if (task := next(joining, None)) is None:
                        known.append(task := _Task(name, way, {}))
                    task.rows[i] = rows
        return list(itertools.chain(*tasks.values()))

    def _run(self, job: Sequence[Piece]) -> list[Chunk]:
        cells, batches = [self.cells[piece.cell] for piece in job], side_by_side(self._draw, job)
        kinds = fields(self.intervals).items()
        chunks = [
            {name: np.empty((len(cell.series), piece.size), kind) for name, kind in kinds}
            for cell, piece in zip(cells, job, strict=True)
        ]

        def fill(task: _Task) -> None:
            cell = cells[next(iter(task.rows))]
            with naming(cell.labels):
                batch = joined([batches[i].part(rows) for i, rows in task.rows.items()])
                fits = self.fit(cell, task.model, batch, task.way)
            fits._warn_of_crude_nodes()
            columns = functools.cache(functools.partial(self._columns, fits))
            ends = itertools.pairwise(np.cumsum([0, *map(len, task.rows.values())]))
            for (i, rows), (start, end) in zip(task.rows.items(), ends, strict=True):
                if fits.model._latent and not (job[i].first or rows.start):
                    self._screen(task.model, fits[start:end])
                for row, series in enumerate(cells[i].series):
                    if series["model"] == task.model:
                        for field, values in columns(series["parameter"]).items():
                            chunks[i][field][row, rows.start : rows.stop] = values[start:end]

        # At first the models compile, and a spare thread keeps the cores busy while one traces.
        workers = _OVERLAPPED if self._compiled else min(cores() + 1, _MOST_COMPILING)
        side_by_side(fill, self._tasks(job, batches), workers)
        self._compiled = True
        return chunks

    def _screen(self, model: str, fits: Fit) -> None:
        """For the first replicates of a cell. One warning serves for a model's other cells."""
        with _SCREENING:
            if model not in self._crude and fits._warn_of_crude_laplace():
                self._crude.add(model)

    def _columns(self, fits: Fit, label: str) -> Chunk:
        found = {field: getattr(fits, field) for field in ("status", "iterations", "loglik")}
        found |= {"estimate": fits.estimate[label], "se": fits.se[label]}
        if self.intervals != "wald":
            method = None if self.intervals == "profile" else "wald"
            found["lower"], found["upper"] = confint(fits, label, level=self.level, method=method)
        return found

    def jobs(self, pieces: Sequence[Piece], least: int = 1) -> list[list[Piece]]:
        """The pieces in turn: small ones together up to a chunk, but in `least` jobs or more."""
        shares = [piece.size / self.cells[piece.cell].chunk_size for piece in pieces]
        jobs, room, full = list[list[Piece]](), 0.0, min(1.0, sum(shares) / least)
        for piece, share in zip(pieces, shares, strict=True):
            if share > room:
                jobs.append([])
                room = full
            jobs[-1].append(piece)
            room -= share
        return jobs
