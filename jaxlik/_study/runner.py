"""Run a study or a grid of them, here or on an executor, keeping what is done if asked to."""

import contextlib
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxlik._checks import one_of, whole_number
from jaxlik._display import critical_value
from jaxlik._engine.kinds.solving import prepare
from jaxlik._engine.model.model import Model
from jaxlik._progress import Advance, bar
from jaxlik._study import factors as grids
from jaxlik._study import folders, identity, measures, rows, store, workers
from jaxlik._study.batches import Batch
from jaxlik._study.factors import Labels, Point
from jaxlik._study.plan import Cell, Chunk, Piece, Plan, naming
from jaxlik._study.results import Results, Study
from jaxlik._study.scenario import Scenario
from jaxlik._study.spool import Spool
from jaxlik._text import counted
from jaxlik._voice import arg

MOST_REPLICATES = 4_000_000_000  # in all cells together, whose results then fill over 100 GB

Models = Mapping[str, Model] | Callable[..., Mapping[str, Model]]


def _cell(scenario: Any, models: Any, point: Point | None = None) -> Cell:
    with naming(point.labels if point else {}):
        if point:
            scenario = scenario(**point.values)
            models = models(**point.values) if callable(models) else models
        if not isinstance(scenario, Scenario):
            fix = ", or with factors= a function that gives one" * (not point)
            raise TypeError(
                f"scenario must be a jaxlik.Scenario{fix}: got {type(scenario).__name__}"
            )
        if (
            not isinstance(models, Mapping)
            or not models
            or not all(isinstance(n, str) for n in models)
        ):
            raise ValueError("models must be a dict of at least one model by name")
        for name, model in models.items():
            if not isinstance(model, Model):
                raise TypeError(
                    f"model {name!r} must be a jaxlik.Model: got {type(model).__name__}"
                )
    return Cell(scenario, dict(models), point.labels if point else {})


def _as_it_stands(cell: Cell, seed: int) -> tuple[list[float], list[str]]:
    """Its data, and the programs of those models that could read a global."""
    head = Batch.of(cell.scenario.draw(1, seed=seed))
    own = (model for model in cell.models.values() if not model._for(head.bare)._sealed)
    return head.totals(), [identity.digest(*prepare(x, head.datasets, many=True)) for x in own]


def _cells(scenario: Any, models: Models, points: Sequence[Point], seed: int) -> list[Cell]:
    """A function that sets a global would give every cell the last one's, so some are watched."""
    watched, cells, before = {0, len(points) // 2} - {len(points) - 1}, [], {}
    for number, point in enumerate(points):
        cells.append(_cell(scenario, models, point))
        if number in watched:
            with naming(point.labels):
                before[number] = _as_it_stands(cells[-1], seed)
    for number, (data, programs) in before.items():
        now = _as_it_stands(cells[number], seed)
        if not identity.same_data(data, now[0]) or programs != now[1]:
            raise ValueError(
                f"the cell {grids.in_words(points[number].labels)} changed while later ones were "
                "made. Its scenario and models must keep the factors' values themselves, not read "
                "a global or a shared object, and draw only with their own generator."
            )
    return cells


def _resumed(
    opened: folders.Opened | None,
    number: int,
    size: int,
    replicates: int,
    keep: Callable[..., None],
) -> list[Piece]:
    """Keep what a cell has stored, and give the pieces that it lacks."""
    lacking = []
    for first in range(0, replicates, size):
        piece = Piece(number, first, min(size, replicates - first))
        chunk = opened.parts.read(first, repair=True) if opened else None
        if chunk is None or chunk["status"].shape[1] < piece.size:
            lacking.append(piece)
        else:
            keep(piece, {name: values[:, : piece.size] for name, values in chunk.items()})
    return lacking


def _run(
    plan: Plan,
    replicates: int,
    folder: Path | None,
    opened: list[Any],
    executor: Any,
    advance: Advance,
) -> list[Results]:
    spool, pieces = Spool(plan.intervals, folder), list[Piece]()

    def keep(piece: Piece, chunk: Chunk) -> None:
        with store.writing(folder or Path("the temporary folder")):
            spool.add(piece.cell, piece.first, chunk)
        advance(piece.size)

    for number, (cell, own) in enumerate(zip(plan.cells, opened, strict=True)):
        size = own.manifest["chunk_size"] if own else cell.chunk_size
        pieces += _resumed(own, number, size, replicates, keep)
    with contextlib.closing(workers.computed(plan, pieces, bool(folder), executor)) as results:
        for piece, chunk, part in results:
            if part:
                opened[piece.cell].write(piece, part)
            keep(piece, chunk)
    return [
        Results(
            cell.labels,
            own.manifest if own else folders.manifest_of(plan, cell),
            replicates,
            spool,
            n,
        )
        for n, (cell, own) in enumerate(zip(plan.cells, opened, strict=True))
    ]


def study(
    scenario: Scenario | Callable[..., Scenario],
    models: Models,
    *,
    replicates: int,
    seed: int,
    factors: Any = None,
    level: float = 0.95,
    intervals: str = "wald",
    out: str | os.PathLike[str] | None = None,
    executor: Any = None,
    block_size: int | None = None,
    progress: bool | None = None,
) -> Study:
    """Simulate `replicates` data sets and fit every model to each.

    Args:
        factors: for a grid, a dict of each factor's values, or a data frame with a row per cell.
            `scenario`, and `models` if you wish, is then a function that takes the factors by
            name. Give values that are not numbers or text as a dict, by their labels.
        intervals: `"wald"` or `"profile"`, at `level`, for coverage and rejection rates.
        out: a folder for the per-replicate results. A second call resumes or extends them.
        executor: a `concurrent.futures` executor or a Dask client to run the chunks.
        block_size: as in `fit_many`.
        progress: whether to show a bar; by default, only on a terminal.

    Replicate i is `scenario.replicate(i, seed=seed)` however the study is run. So each cell of a
    grid is its scenario run alone, and the cells share their random numbers.
    """
    one_of(intervals, "intervals", ("wald", "profile"))
    critical_value(level)
    replicates, seed = whole_number(replicates, "replicates"), whole_number(seed, "seed", 0)
    points = None if factors is None else grids.points(factors, {*rows.COLUMNS, *measures.COLUMNS})
    if (total := replicates * (len(points) if points else 1)) > MOST_REPLICATES:
        among = " in all cells together" * bool(points)
        raise ValueError(
            f"{arg('replicates')} must be at most {MOST_REPLICATES:,}{among}: got {total:,}"
        )
    if points and not callable(scenario):
        raise TypeError("with factors=, scenario must be a function of them that gives a Scenario")
    if executor is not None:
        workers.check(executor)
    cells = _cells(scenario, models, points, seed) if points else [_cell(scenario, models)]
    folder = None if out is None else Path(out)
    short = all(replicates <= x.scenario.block and not x.scenario._resident for x in cells)
    brief = short and folder is None and executor is None
    if intervals == "wald" and any(model.reml for x in cells for model in x.models.values()):
        intervals = "t"
    plan = Plan(cells, seed, level, intervals, block_size, brief)

    def rebuilt(labels: Labels) -> Cell | None:
        point = grids.recalled(labels, factors)
        return _cell(scenario, models, point) if point else None

    with contextlib.ExitStack() as stack:
        stack.enter_context(plan.quietly())
        opened: list[Any] = [None] * len(cells)
        if folder is not None:
            stack.enter_context(store.sole_writer(folder))
            opened = (
                folders.open_grid(folder, plan, rebuilt)
                if points
                else folders.open_study(folder, plan)
            )
        advance = stack.enter_context(bar("Replicates", total, progress))
        return Study(_run(plan, replicates, folder, opened, executor, advance))


def _loaded(folder: Path, labels: Labels, spool: Spool, number: int) -> Results:
    manifest = store.read_manifest(folder, store.STUDY)
    parts, done = store.Parts(folder, manifest["intervals"]), 0
    for first in sorted(parts.found):
        chunk = parts.read(first, repair=False)
        if first != done or chunk is None:
            raise ValueError(
                f"{folder} lacks replicates {done} to {first - 1}: run the study again"
            )
        spool.add(number, first, chunk)
        done += chunk["status"].shape[1]
    return Results(labels, manifest, done, spool, number)


def load_study(folder: str | os.PathLike[str]) -> Study:
    """Open a stored study or grid without its code. Nothing is written or executed."""
    manifest = store.read_manifest(folder := Path(folder))
    spool, places = Spool(manifest["intervals"]), [(folder, dict[str, Any]())]
    if manifest["format"] == store.GRID:
        cells = grids.restored(manifest["cells"], manifest["factors"])
        places = [(store.cell_folder(folder, n), labels) for n, labels in enumerate(cells)]
    found = [
        _loaded(*place, spool, n) for n, place in enumerate(places) if store.is_started(place[0])
    ]
    if not (found := [results for results in found if results.replicates]):
        raise ValueError(f"{folder} holds no results yet")
    if lacking := len(places) - len(found):
        text = f"{folder} has no results yet for {counted(lacking, 'cell')}: run the study again."
        warnings.warn(text, stacklevel=2)
    return Study(found)
