"""Results as the command line prints them."""

import contextlib
import dataclasses
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

import jaxlik as jl
from jaxlik._cli.shell import note
from jaxlik._display import frame_text
from jaxlik._io.export import json_text
from jaxlik._text import printable


def show(result: Mapping[str, Any], as_json: bool, *text: str | pd.DataFrame | None) -> None:
    """Print `result` as JSON, or else the given lines and tables."""
    if as_json:
        print(json_text(result))
        return
    blocks = [
        printable(part)
        if isinstance(part, str)
        else frame_text(part, index=part.index.name is not None, rows=None)
        for part in text
        if part is not None and len(part)
    ]
    encoding = sys.stdout.encoding or "utf-8"
    print("\n\n".join(blocks).encode(encoding, "backslashreplace").decode(encoding))


def estimates(
    fit: jl.Fit, level: float, intervals: str, labels: Sequence[str] = ()
) -> pd.DataFrame:
    """A ratio whose logarithm is reported too takes its limits from the log scale."""
    frame = fit.to_frame(level).loc[list(labels or fit.labels)]
    ratios = [label for label in frame.index if f"log_{label}" in frame.index]
    for label in frame.index.difference(ratios) if intervals == "profile" else ():
        frame.loc[label, ["lower", "upper"]] = jl.confint(fit, label, level=level)
    for label in ratios:
        with np.errstate(over="ignore"):
            frame.loc[label, ["lower", "upper"]] = np.exp(
                frame.loc[f"log_{label}", ["lower", "upper"]]
            )
    return frame


def by_name(frame: pd.DataFrame) -> dict[str, Any]:
    return frame.to_dict("index")


def fit_result(fit: jl.Fit, table: pd.DataFrame, goodness: Any = None) -> dict[str, Any]:
    """The JSON form of one fit."""
    result = {"status": fit.status.name.lower(), "message": fit.message, "loglik": fit.loglik}
    for name in ("deviance", "pearson", "df", "p"):
        result[name] = getattr(goodness, name, None)
    return {**result, "estimates": by_name(table)}


def headline(result: Mapping[str, Any]) -> str:
    numbers = [
        f"{name} {result[name]:.6g}"
        for name in ("loglik", "deviance", "pearson", "df")
        if result.get(name) is not None
    ]
    return "   ".join([result["status"].upper(), *numbers])


def checks(
    fit: jl.Fit, derivatives: bool, *, nodes: bool = False, name: str = ""
) -> dict[str, Any]:
    """The JSON form of the checks asked for. What they find goes to stderr too."""
    found: dict[str, Any] = {}
    if derivatives:
        check = jl.check_derivatives(fit.model, fit.data)
        note(check.message, f"Derivatives{name and ' of '}{name}")
        found["check"] = {"ok": check.ok, "parameters": by_name(check.table)}
    if nodes and fit.usable:
        finer = jl.quadrature.check_nodes(fit)
        found["quadrature"] = dataclasses.asdict(finer)
        if not finer:
            note(
                f"doubling the nodes moves the log-likelihood by {finer.loglik_change:.2g} "
                f"and an estimate by {finer.estimate_change:.2g} SE: raise --nodes"
            )
    return found


def exit_code(*results: Mapping[str, Any]) -> int:
    """1 if no fit is usable or any derivative check failed."""
    usable = any(result["status"] in ("converged", "boundary") for result in results)
    return int(not usable or not all(r.get("check", {"ok": True})["ok"] for r in results))


def draw(target: Any, kind: str, *args: Any, **options: Any) -> None:
    """Save the plot `kind` of `jaxlik.plots`, if one was asked for."""
    if target:
        getattr(jl.plots, kind)(*args, **options).savefig(target, dpi=150)


def draw_fit(
    target: Any, profile: str | None, fit: jl.Fit, kind: str, *args: Any, **options: Any
) -> None:
    """The profile curve that was asked for, or else the plot `kind`."""
    if profile:
        draw(target, "profile", fit, profile)
    else:
        draw(target, kind, *args, **options)


def _client(scheduler: str | None) -> Any:
    if scheduler is None:
        return contextlib.nullcontext()
    try:
        from distributed import Client
    except ImportError:
        raise ImportError(
            '--scheduler needs Dask: in the jaxlik source, pip install ".[cluster]"'
        ) from None
    return Client(scheduler)


def run_study(
    scenario: jl.Scenario, models: Mapping[str, jl.Model], options: Mapping[str, Any]
) -> int:
    """Run and print a study with the options that every `jaxlik study` command has."""
    keys = ("replicates", "seed", "level", "intervals", "out", "block_size")
    scenario = scenario.on_device() if options["on_device"] else scenario
    with _client(options["scheduler"]) as client:
        study = jl.study(scenario, models, executor=client, **{key: options[key] for key in keys})
    summary = study.summary()
    draw(options["plot"], "study", study)
    result = {"replicates": study.replicates, "seed": study.seed, "summary": summary}
    show(result, options["json"], *(() if options["json"] else study._parts()))
    return int(not summary["used"].any())
