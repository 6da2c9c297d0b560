"""`jaxlik interim`."""

import dataclasses
from typing import Annotated, Any

import typer

from jaxlik._cli import monitoring, shell
from jaxlik._cli.monitoring import (
    Effect,
    Final,
    FinalOnly,
    Looks,
    LowerIsBetter,
    MaxInformation,
    Name,
    OneSided,
    Power,
    Rates,
    Scale,
    Spending,
    Test,
)


def run(
    file: shell.Source,
    control: shell.Control = None,
    test: Test = "score",
    scale: Scale = "log-odds",
    final_only: FinalOnly = False,
    design: Annotated[Name | None, typer.Option(help="Monitor against these boundaries.")] = None,
    rates: Rates = None,
    effect: Effect = None,
    alpha: shell.Alpha = 0.05,
    power: Power = 0.9,
    looks: Looks = None,
    spending: Spending = False,
    one_sided: OneSided = False,
    max_information: MaxInformation = None,
    lower_is_better: LowerIsBetter = False,
    final: Final = False,
    overrun: Annotated[
        str | None, typer.Option(metavar="FILE", help="The completed data after the stop.")
    ] = None,
    level: shell.Level = 0.95,
    check: shell.Check = False,
    plot: shell.Plot = None,
    json: shell.Json = False,
) -> int:
    """Interim analyses that also use an earlier reading of each patient.

    FILE has columns treatment, intermediate and final (blank if not read), and optionally
    look, stratum and count.

    \b
    Example:
      jaxlik interim stroke --control placebo --design triangular \\
        --rates 0.30 0.41 --overrun stroke_overrun
    """
    options = dict(locals())
    from jaxlik._cli import report
    from jaxlik.models import interim as family

    keys = ("rates", "effect", "looks", "spending", "one_sided", "overrun", "plot", "final")
    given = {key: options[key] for key in (*keys, "max_information", "lower_is_better")}
    shell.only_with(design is not None, "--design", **given)
    if design and looks is None and not monitoring.is_sized(options):
        raise ValueError("this design needs --rates, --effect or --max-information")
    boundaries = design and monitoring.design_of(options)
    readings = family.read(file, control=control)
    method: dict[str, Any] = {"test": test, "scale": scale, "intermediate": not final_only}
    found, name = family.statistics(readings, **method), monitoring.EFFECTS[scale]
    for look, reason in zip(readings.looks, found.reason, strict=True):
        if reason:
            shell.note(f"look {look} is not computable: {reason}")
    text = [
        f"The {'Wald' if test == 'wald' else test} test of the {name} of the final event, "
        f"{'from final readings alone' if final_only else 'using the intermediate readings too'}"
        f"{', summed over strata' * bool(readings.strata)}.",
    ]
    table = _single_looks(readings, found, scale, level)
    single = f"Each look on its own, not adjusted for the others: estimate is the {name}, Z/v."
    shown = table.drop(columns=["z", "v", "standardised", "reason"])
    if boundaries:
        looked = (boundaries, readings.looks, found.z, found.v)
        result = monitoring.monitored(*looked, level=level, final=final)
        if overrun and result.stopped_at:
            source = dataclasses.replace(file, source=overrun, sheet=None)  # type: ignore[type-var]
            stop = readings.looks.index(result.stopped_at)
            late = _overrun(family.read(source, control=control), readings, stop, method)
            result = monitoring.monitored(*looked, level=level, final=final, overrun=late)
            text.append("The final analysis replaces the stopping look by the overrun data.")
        elif overrun:
            shell.note("the trial has not stopped, so --overrun was not used")
        extra = {key: table[key] for key in ("reason", "patients", "estimate", "se", "p")}
        result = dataclasses.replace(result, looks=result.looks.assign(**extra))
        monitoring.show(result, options, text, name, single, shown)
    else:
        text += ["score is Z, with information v, and standardised is Z/sqrt(v).", single]
        text.append(report.intervals_are(level))
        result = {"looks": table, "stopped_at": None, "final": None}
        report.show(result, json, text, table.rename(columns={"z": "score"}))
    sound = True
    if check:
        import jaxlik as jl

        latest = readings[-1]
        pooled = {
            arm: getattr(latest, arm).reshape(-1, latest.control.shape[-1]).sum(0)
            for arm in ("control", "experimental")
        }
        sound = (result := jl.check_derivatives(family.model(scale), family.Readings(**pooled))).ok
        shell.note(result.message, "Derivatives")
    return int(not (found.computable.any() and sound))


def _single_looks(readings: Any, found: Any, scale: str, level: float) -> Any:
    import numpy as np
    import pandas as pd

    from jaxlik._cli import report
    from jaxlik._display import wald_frame

    ends = (-1, 1) if scale == "difference" else (-np.inf, np.inf)
    table = wald_frame(found.estimate, found.se, range(len(found.z)), level, ends).assign(p=found.p)
    table = report.with_ratios(table, [True] * len(table)) if scale == "log-odds" else table
    patients = (readings.control + readings.experimental).reshape(len(table), -1).sum(1)
    first = {"look": readings.looks, "patients": patients.astype(int), "z": found.z, "v": found.v}
    first["standardised"] = found.z * found.se
    return pd.concat([pd.DataFrame(first), table.reset_index(drop=True)], axis=1).assign(
        reason=found.reason
    )


def _overrun(
    completed: Any, readings: Any, stop: int, method: dict[str, Any]
) -> tuple[float, float]:
    from jaxlik.models import interim as family
    from jaxlik.models.interim._readings import require_growth

    look = readings.looks[stop]
    if look not in completed.looks and completed.looks != (1,):
        raise ValueError(
            f"the trial stopped at look {look}, but the overrun file has looks {completed.looks}"
        )
    late = completed[completed.looks.index(look) if look in completed.looks else 0]
    require_growth(readings[stop], late, f"look {look}", "the overrun")
    if late.control[..., 4:6].any() or late.experimental[..., 4:6].any():
        shell.note("the overrun data still have patients without a final result")
    found = family.statistics(late, **method)
    if not found.computable:
        raise ValueError(f"the overrun statistics are not computable: {found.reason}")
    return found.z, found.v
