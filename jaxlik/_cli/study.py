"""`jaxlik study`."""

import contextlib
import re
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from jaxlik._cli import shell

app = shell.group(
    "Simulation studies.\n\n\b\nExample:\n  jaxlik study fecundability --replicates 100000 --seed 1"
)
_PAPER = "moments-1,moments-2,moments-3,moments-4,moments-5,cohlen,failure-ratio,free"


def _model(name: str) -> Any:
    from jaxlik.models import fecundability

    if match := re.fullmatch(r"(moments|canonical)-(\d+)", name):
        return fecundability.moments(int(match[2]), canonical=match[1] == "canonical")
    if name in ("failure-ratio", "cohlen", "free", "even-cycle"):
        return fecundability.beta_geometric(name)
    if name == "homogeneous":
        return fecundability.homogeneous()
    raise ValueError(
        f"--models has {name!r}: choose from moments-K, canonical-K, failure-ratio, cohlen, free, "
        "even-cycle and homogeneous"
    )


def _client(scheduler: str | None) -> Any:
    if scheduler is None:
        return contextlib.nullcontext()
    try:
        from distributed import Client
    except ImportError:
        raise ImportError('--scheduler needs Dask: install jaxlik with its extra, pip install ".[cluster]"') from None
    return Client(scheduler)


def fecundability(
    replicates: Annotated[int, typer.Option(help="How many trials to simulate.")] = 10_000,
    per_sequence: Annotated[int, typer.Option(help="Subjects in each sequence.")] = 1000,
    seed: shell.Seed = 1,
    models: Annotated[str, typer.Option(help="Models, separated by commas.")] = _PAPER,
    sequences: Annotated[str, typer.Option(help="Strings of C and E.")] = "CECEC,ECECE",
    population: Annotated[
        Literal["ten-level", "norman-daya"], typer.Option(help="The subjects' probabilities.")
    ] = "ten-level",
    dropout: Annotated[float, typer.Option(help="The share who leave after a failed cycle.")] = 0.0,
    intervals: shell.Intervals = "wald",
    level: shell.Level = 0.95,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep results here; run again to resume.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")
    ] = None,
    block_size: Annotated[int | None, typer.Option(help="Replicates solved in step.")] = None,
    plot: shell.Plot = None,
    json: shell.Json = False,
) -> int:
    """Compare fecundability models on simulated trials, on the log theta scale.

    \b
    Example:
      jaxlik study fecundability --replicates 100000 --per-sequence 1000 --seed 1
    """
    import jaxlik as jl
    from jaxlik._cli import report
    from jaxlik.models.fecundability import Population, Trial

    shell.use_private_cache()
    subjects = Population.ten_level() if population == "ten-level" else Population.norman_daya()
    trial = Trial(subjects, shell.names(sequences), per_sequence=per_sequence, dropout=dropout)
    chosen = {name: _model(name) for name in shell.names(models)}
    settings = {"level": level, "intervals": intervals, "out": out, "block_size": block_size}
    with _client(scheduler) as client:
        study = jl.study(trial, chosen, replicates=replicates, seed=seed, executor=client, **settings)  # type: ignore[arg-type]
    summary = study.summary()
    if plot:
        from jaxlik import plots

        report.save(plots.study(study), plot)
    result = {"replicates": replicates, "seed": seed, "summary": summary}
    report.show(result, json, *(() if json else study._parts()))
    return int(not summary["used"].any())


shell.command(app, "fecundability", fecundability)
