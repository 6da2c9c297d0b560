"""Whether a cell is the one that was stored, or that the caller has: its data, code and results.

Functions cannot be compared. A scenario is known by its first block of data. A model is known by
its traced programs and the values in them, and by all that it reports of the first replicates.
"""

import weakref
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxlik._engine.compiler.cache.disk import own_source
from jaxlik._engine.compiler.problem import Problem
from jaxlik._engine.compiler.program.fingerprint import portable
from jaxlik._engine.model.cases import Case
from jaxlik._engine.model.status import Status
from jaxlik._study.plan import Cell, Chunk, Plan, Series

Identity = dict[str, Any]  # in JSON values

OTHER_DATA = "the scenario draws other data"
# Another release or processor moves results by rounding, and may settle a hard replicate otherwise.
_OF_AN_SE, _OF_LOGLIK, _MOST_APART, _MOST_VERDICTS = 1e-3, 1e-6, 0.1, 0.5

_DIGESTS = weakref.WeakKeyDictionary[Any, str]()  # by snapshot


def digest(problem: Problem, case: Case) -> str:
    snapshot = problem.snapshot
    if snapshot not in _DIGESTS:
        functions = (snapshot.loglik, snapshot.derived, snapshot.constraints, snapshot.start)
        kinds = [(name, type(kind).__name__) for name, kind in problem.model.params.items()]
        kinds += [(name, "reml") for name in problem.model.reml]
        _DIGESTS[snapshot] = portable(
            [function and function.program for function in functions],
            case.captured,
            (problem.labels, kinds, problem.layout.lower, problem.layout.upper),
        )
    return _DIGESTS[snapshot]


def identify(plan: Plan, cell: Cell) -> Identity:
    head = cell.first_block(plan.seed)
    return {
        "data": head.totals(),
        "traced_by": f"jax {jax.__version__}, jaxlik {own_source()[:16]}",
        "programs": {name: digest(*plan.prepared(cell, name, head)) for name in cell.models},
    }


def same_data(before: list[float], now: list[float]) -> bool:
    return len(before) == len(now) and np.allclose(before, now, rtol=1e-6)


def differences(before: Mapping[str, Any], now: Identity) -> list[str]:
    """Programs compare only if the same versions traced them."""
    if not same_data(before.get("data", []), now["data"]):
        return [OTHER_DATA]
    programs = before["programs"] if before.get("traced_by") == now["traced_by"] else {}
    changed = (name for name, code in programs.items() if now["programs"].get(name) != code)
    return [f"model {name!r} has other code or values, and fits differently" for name in changed]


@np.errstate(invalid="ignore")
def _agree(a: Chunk, b: Chunk) -> bool:
    """Of one series."""
    has = [x["status"] <= Status.BOUNDARY for x in (a, b)]
    has = [usable | np.isfinite(x["se"]) for usable, x in zip(has, (a, b), strict=True)]
    scale = np.where(a["se"] > 0, a["se"], 1e-3 * (1 + np.abs(a["estimate"])))
    apart = np.abs(a["loglik"] - b["loglik"]) > _OF_LOGLIK * (1 + np.abs(a["loglik"]))
    for field in {"estimate", "se", "lower", "upper"}.intersection(a):
        apart |= np.abs(a[field] - b[field]) > _OF_AN_SE * scale
    both, verdicts = has[0] & has[1], (a["status"] != b["status"]) | (has[0] != has[1])
    return bool(
        np.sum(apart & both) <= _MOST_APART * both.sum() and verdicts.mean() <= _MOST_VERDICTS
    )


def other_fits(series: Series, before: Chunk, now: Chunk) -> list[str]:
    """The models whose results for the same first replicates differ."""
    count = min(x["status"].shape[1] for x in (before, now))
    names = [
        row["model"]
        for i, row in enumerate(series)
        if not _agree(*({k: x[i, :count] for k, x in chunk.items()} for chunk in (before, now)))
    ]
    return [f"model {name!r} fits differently" for name in dict.fromkeys(names)]
