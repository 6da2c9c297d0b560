"""Run a study chunk by chunk, here or on an executor, keeping what is done if asked to."""

import concurrent.futures
import contextlib
import itertools
import math
import os
from collections.abc import Generator, Iterator, Mapping
from pathlib import Path
from typing import Any

import filelock

import jaxlik
from jaxlik._checks import one_of, whole_number
from jaxlik._display import critical_value
from jaxlik._engine.model.model import Model
from jaxlik._progress import bar
from jaxlik._study import store
from jaxlik._study.plan import Chunk, Plan, run_remotely
from jaxlik._study.results import Spool, Study
from jaxlik._study.scenario import Scenario

_IN_FLIGHT = 1024


def _pool(executor: Any) -> Any:
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    if not isinstance(executor, concurrent.futures.Executor):
        raise TypeError(
            f"executor must be a concurrent.futures executor or a Dask client: got {executor!r}"
        )
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        raise ValueError(
            "JAX deadlocks in a forked process. Create the pool as ProcessPoolExecutor("
            "mp_context=multiprocessing.get_context('spawn'))."
        )
    return executor


def _computed(
    plan: Plan, jobs: list[tuple[int, int]], pool: Any
) -> Generator[tuple[int, Chunk], None, None]:
    """Each job's chunk, in the order they finish."""
    if pool is None:
        yield from ((first, plan.run(first, count)) for first, count in jobs)
        return
    import cloudpickle

    payload, waiting = cloudpickle.dumps(plan), iter(jobs)
    running: dict[Any, int] = {}
    try:
        while True:
            for job in itertools.islice(waiting, _IN_FLIGHT - len(running)):
                running[pool.submit(run_remotely, payload, *job)] = job[0]
            if not running:
                return
            future = concurrent.futures.wait(running, return_when="FIRST_COMPLETED").done.pop()
            yield running.pop(future), future.result()
    finally:
        for future in running:
            future.cancel()


@contextlib.contextmanager
def _writing(folder: Path) -> Iterator[None]:
    """Explain a failed write, such as one to a full disk."""
    try:
        yield
    except OSError as error:
        raise OSError(
            error.errno,
            f"could not write the study's results in {folder}: {error.strerror}. Finished parts "
            "of a stored study are safe; run it again to resume",
        ) from error


@contextlib.contextmanager
def _sole_writer(folder: Path) -> Iterator[None]:
    """An operating-system lock, which ends with its process however that ends."""
    lock = filelock.FileLock(folder / store.LOCK)
    try:
        with _writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise ValueError(f"another run is writing to {folder}: wait for it, or stop it") from None
    try:
        yield
    finally:
        lock.release()


def study(
    scenario: Scenario,
    models: Mapping[str, Model],
    *,
    replicates: int,
    seed: int,
    level: float = 0.95,
    intervals: str = "wald",
    out: str | os.PathLike[str] | None = None,
    executor: Any = None,
    block_size: int | None = None,
    progress: bool | None = None,
) -> Study:
    """Simulate `replicates` data sets and fit every model to each.

    Args:
        intervals: `"wald"` or `"profile"`, at `level`, for coverage and rejection rates.
        out: a folder for the per-replicate results. A second call resumes or extends them.
        executor: a `concurrent.futures` executor or a Dask client to run the chunks.
        block_size: as in `fit_many`.
        progress: whether to show a bar; by default, only on a terminal.

    Replicate i is `scenario.replicate(i, seed=seed)` however the study is run.
    """
    if not isinstance(scenario, Scenario):
        raise TypeError(f"scenario must be a jaxlik.Scenario: got {type(scenario).__name__}")
    if not isinstance(models, Mapping) or not models or not all(isinstance(n, str) for n in models):
        raise ValueError("models must be a dict of at least one model by name")
    one_of(intervals, "intervals", ("wald", "profile"))
    critical_value(level)
    replicates, seed = whole_number(replicates, "replicates"), whole_number(seed, "seed", 0)
    pool = None if executor is None else _pool(executor)
    plan = Plan(scenario, dict(models), seed, level, intervals, block_size)
    # Strict JSON has no infinity, so such a true value is kept as text.
    series = [
        row if math.isfinite(row["truth"]) else {**row, "truth": str(row["truth"])}
        for row in plan.series
    ]
    manifest: dict[str, Any] = {
        "seed": seed,
        "level": level,
        "intervals": intervals,
        "block": scenario.block,
    }
    manifest |= {"chunk_size": plan.chunk_size, "settings": scenario.settings, "series": series}
    folder = None if out is None else Path(out)

    with contextlib.ExitStack() as stack:
        parts = None
        if folder is not None:
            stack.enter_context(_sole_writer(folder))
            manifest |= {"fingerprint": plan.fingerprint(), "written_by": jaxlik.__version__}
            with _writing(folder):
                manifest = store.adopt(folder, manifest)
            parts = store.Parts(folder, manifest)
        advance = stack.enter_context(bar("Replicates", replicates, progress))
        spool, jobs, size = Spool(intervals, folder), [], manifest["chunk_size"]

        def keep(first: int, chunk: Chunk, *, new: bool) -> None:
            with _writing(folder or Path("the temporary folder")):
                if parts and new:
                    parts.write(first, chunk)
                spool.add(first, chunk)
            advance(chunk["status"].shape[1])

        for first in range(0, replicates, size):
            count = min(size, replicates - first)
            chunk = parts.read(first, repair=True) if parts else None
            if chunk is None or chunk["status"].shape[1] < count:
                jobs.append((first, count))
            else:
                keep(first, {name: values[:, :count] for name, values in chunk.items()}, new=False)
        for first, chunk in stack.enter_context(contextlib.closing(_computed(plan, jobs, pool))):
            keep(first, chunk, new=True)
    return Study(manifest, replicates, spool)


def load_study(folder: str | os.PathLike[str]) -> Study:
    """Open a stored study without its scenario or models. Nothing is written or executed."""
    manifest = store.read_manifest(Path(folder))
    parts, spool, done = store.Parts(Path(folder), manifest), Spool(manifest["intervals"]), 0
    for first in sorted(parts.found):
        chunk = parts.read(first, repair=False)
        if first != done or chunk is None:
            raise ValueError(
                f"{folder} lacks replicates {done} to {first - 1}: run the study again"
            )
        spool.add(first, chunk)
        done += chunk["status"].shape[1]
    if not done:
        raise ValueError(f"{folder} holds no results yet")
    return Study(manifest, done, spool)
