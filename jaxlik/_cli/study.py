"""`jaxlik study`."""

import re
from typing import Annotated, Any, Literal

import typer

from jaxlik._cli import meta, sequential, shell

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


def fecundability(
    replicates: shell.Replicates = 10_000,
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
    out: shell.Out = None,
    scheduler: shell.Scheduler = None,
    block_size: shell.BlockSize = None,
    on_device: shell.OnDevice = False,
    plot: shell.Plot = None,
    json: shell.Json = False,
) -> int:
    """Compare fecundability models on simulated trials, on the log theta scale.

    \b
    Example:
      jaxlik study fecundability --replicates 100000 --per-sequence 1000 --seed 1
    """
    options = dict(locals())
    from jaxlik._cli import report
    from jaxlik.models.fecundability import Population, Trial

    subjects = Population.ten_level() if population == "ten-level" else Population.norman_daya()
    trial = Trial(subjects, shell.names(sequences), per_sequence=per_sequence, dropout=dropout)
    method = (
        f"Simulated fecundability trials with {per_sequence:,} subjects in each of the sequences "
        f"{', '.join(shell.names(sequences))} (C is control, E experimental), from the "
        f"{population} population, with dropout {dropout:g} after a failed cycle. log_theta is the "
        "log of the ratio of success rates, E against C."
    )
    chosen = {name: _model(name) for name in shell.names(models)}
    return report.run_study(trial, chosen, options, method)


shell.command(app, "fecundability", fecundability)
shell.command(app, "meta", meta.study)
shell.command(app, "sequential", sequential.study)
