"""Run a plan's jobs: here, or on an executor whose workers each prove that they agree with us."""

import collections
import concurrent.futures
import contextlib
import functools
import pickle
import threading
import uuid
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any, NamedTuple

from jaxlik._study import identity, rows
from jaxlik._study.factors import in_words
from jaxlik._study.plan import Chunk, Piece, Plan
from jaxlik._study.store import Part
from jaxlik._threads import ahead

_IN_FLIGHT, _FOR_EACH_WORKER, _UNKNOWN_WORKERS = 1024, 4, 64
_PROOF = 16  # replicates that a worker must fit as we do
_KEPT_PLANS = 4

Job = Sequence[Piece]


class Done(NamedTuple):
    piece: Piece
    chunk: Chunk
    part: Part | None  # for a stored study


class _Order(NamedTuple):
    """All that a worker needs, and for each cell what it must reproduce."""

    plan: Plan
    stored: bool
    proofs: dict[int, tuple[identity.Identity, Chunk]]


def _done(plan: Plan, stored: bool, job: Job) -> list[Done]:
    found = []
    for piece, chunk in zip(job, plan.run(job), strict=True):
        cell = plan.cells[piece.cell]
        part = (
            Part.of(rows.as_csv(cell.labels, cell.series, piece.first, chunk)) if stored else None
        )
        found.append(Done(piece, chunk, part))
    return found


def _first_fits(plan: Plan, cells: Sequence[int], count: int) -> list[Chunk]:
    jobs = plan.jobs([Piece(cell, 0, count) for cell in cells])
    return [chunk for job in jobs for chunk in plan.run(job)]


def _prove(order: _Order, job: Job) -> None:
    """Once for each cell."""
    plan, cells = order.plan, [x for x in dict.fromkeys(p.cell for p in job) if x in order.proofs]

    def require(number: int, faults: list[str]) -> None:
        if faults:
            labels = plan.cells[number].labels
            raise ValueError(
                f"a worker does not agree with this process ({'; '.join(faults)}"
                f"{f', in the cell {in_words(labels)}' * bool(labels)}). It imports a module's "
                "functions afresh, without any global that was set since: pass such values as "
                "arguments, and give it the same code and versions."
            )

    for number in cells:
        own = identity.identify(plan, plan.cells[number])
        require(number, identity.differences(order.proofs[number][0], own))
    for number, chunk in zip(cells, _first_fits(plan, cells, _PROOF), strict=True):
        require(
            number, identity.other_fits(plan.cells[number].series, order.proofs[number][1], chunk)
        )
        del order.proofs[number]


_received: dict[bytes, _Order] = {}
_receiving = threading.Lock()


def run_remotely(key: bytes, payload: bytes | None, job: Job) -> list[Done] | None:
    """A worker's task; None if it lacks the plan. It keeps the plan, and so the traced models."""
    with _receiving:
        if key not in _received:
            if payload is None:
                return None
            while len(_received) >= _KEPT_PLANS:
                del _received[next(iter(_received))]
            _received[key] = pickle.loads(payload)
        order = _received[key]
    with order.plan.quietly():
        with _receiving:
            _prove(order, job)
        return _done(order.plan, order.stored, job)


def _is_dask(executor: Any) -> bool:
    return hasattr(executor, "get_executor")


def check(executor: Any) -> None:
    if not _is_dask(executor) and not isinstance(executor, concurrent.futures.Executor):
        raise TypeError(
            f"executor must be a concurrent.futures executor or a Dask client: got {executor!r}"
        )
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        raise ValueError(
            "JAX deadlocks in a forked process. Create the pool as ProcessPoolExecutor("
            "mp_context=multiprocessing.get_context('spawn'))."
        )


def _workers(executor: Any) -> int:
    if _is_dask(executor):
        return sum(executor.nthreads().values()) or _UNKNOWN_WORKERS
    return getattr(executor, "_max_workers", _UNKNOWN_WORKERS)


def _submitted(
    submit: Callable[[bool, Job], Any], jobs: Sequence[Job], workers: int, window: int
) -> Iterator[list[Done]]:
    """`submit(True, job)` sends the plan too: first once for each worker, then if one lacks it."""
    waiting, owed = collections.deque(jobs), workers
    running: dict[Any, tuple[Job, bool]] = {}
    try:
        while waiting or running:
            carrying = sum(carries for _, carries in running.values()) if owed else 0
            while waiting and len(running) < window and not (owed and carrying >= workers):
                job, carries = waiting.popleft(), owed > 0
                running[submit(carries, job)] = job, carries
                carrying, owed = carrying + carries, owed - carries
            for future in concurrent.futures.wait(running, return_when="FIRST_COMPLETED").done:
                job, found = running.pop(future)[0], future.result()
                if found is None:
                    waiting.appendleft(job)
                    owed = min(owed + 1, workers)
                else:
                    yield found
    finally:
        for future in running:
            future.cancel()


def _remotely(
    plan: Plan, pieces: Sequence[Piece], stored: bool, executor: Any
) -> Iterator[list[Done]]:
    from jaxlik._study.pickling import packed

    cells = list(dict.fromkeys(piece.cell for piece in pieces))
    identities = (identity.identify(plan, plan.cells[number]) for number in cells)
    proofs = zip(identities, _first_fits(plan, cells, _PROOF), strict=True)
    payload = packed(_Order(plan, stored, dict(zip(cells, proofs, strict=True))))
    key, workers = uuid.uuid4().bytes, _workers(executor)  # no proof serves a later study
    jobs = plan.jobs(pieces, workers)
    if not _is_dask(executor):
        window = min(_FOR_EACH_WORKER * workers, _IN_FLIGHT)

        def submit(carries: bool, job: Job) -> Any:
            return executor.submit(run_remotely, key, payload if carries else None, job)

        return _submitted(submit, jobs, workers, window)
    # As the result of a task, the plan goes once to each worker, and outlives any that dies.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        held = executor.submit(bytes, payload, pure=False)
    pool = executor.get_executor(pure=False)
    return _submitted(lambda _, job: pool.submit(run_remotely, key, held, job), jobs, 0, _IN_FLIGHT)


def computed(
    plan: Plan, pieces: Sequence[Piece], stored: bool, executor: Any
) -> Generator[Done, None, None]:
    """Each piece's results: here in their order, and from an executor as they finish."""
    if not pieces:
        return
    results: Any = (
        ahead(functools.partial(_done, plan, stored), plan.jobs(pieces), workers=2, window=3)
        if executor is None
        else _remotely(plan, pieces, stored, executor)
    )
    with contextlib.closing(results):
        for found in results:
            yield from found
