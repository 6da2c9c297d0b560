"""Results as the command line prints them."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

import jaxlik as jl
from jaxlik._cli.shell import note
from jaxlik._display import frame_text, printable
from jaxlik._io.export import json_text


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


def estimates(fit: jl.Fit, level: float, intervals: str, labels: Sequence[str] = ()) -> pd.DataFrame:
    """A ratio whose logarithm is reported too takes its limits from the log scale."""
    frame = fit.to_frame(level).loc[list(labels or fit.labels)]
    ratios = [label for label in frame.index if f"log_{label}" in frame.index]
    for label in frame.index.difference(ratios) if intervals == "profile" else ():
        frame.loc[label, ["lower", "upper"]] = jl.confint(fit, label, level=level)
    for label in ratios:
        with np.errstate(over="ignore"):
            frame.loc[label, ["lower", "upper"]] = np.exp(frame.loc[f"log_{label}", ["lower", "upper"]])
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


def checked(fit: jl.Fit, name: str = "") -> dict[str, Any]:
    """Check derivatives at the start, and say on stderr how that went."""
    check = jl.check_derivatives(fit.model, fit.data)
    note(check.message, f"Derivatives{name and ' of '}{name}")
    return {"ok": check.ok, "parameters": by_name(check.table)}


def exit_code(*results: Mapping[str, Any]) -> int:
    """1 if no fit is usable or any derivative check failed."""
    usable = any(result["status"] in ("converged", "boundary") for result in results)
    return int(not usable or not all(r.get("check", {"ok": True})["ok"] for r in results))


def save(figure: Any, target: Any) -> None:
    figure.savefig(target, dpi=150)
