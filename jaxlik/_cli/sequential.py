"""`jaxlik interim`, `jaxlik sequential` and `jaxlik study sequential`."""

import dataclasses
from typing import Annotated, Any, Literal

import typer

from jaxlik._cli import shell

Name = Literal["triangular", "obrien-fleming", "pocock"]
Design = Annotated[Name, typer.Option(help="The boundaries. With --looks, for that many looks.")]
Test = Annotated[Literal["score", "wald"], typer.Option(help="The test.")]
Scale = Annotated[Literal["log-odds", "difference"], typer.Option(help="The scale of the effect.")]
_RATES = typer.Option(metavar="CONTROL EXPERIMENTAL", help="The success rates to have power at.")
Rates = Annotated[tuple[float, float] | None, _RATES]
Effect = Annotated[float | None, typer.Option(help="The reference effect, in place of --rates.")]
Power = Annotated[float, typer.Option(help="The power at the reference effect.")]
Looks = Annotated[
    str | None, shell.numbers("How many looks, or their fractions of the information.")
]
Spending = Annotated[
    bool, typer.Option("--spending", help="With --looks: spend alpha (Lan-DeMets).")
]
OneSided = Annotated[
    bool, typer.Option("--one-sided", help="With --looks: efficacy only; alpha is one-sided.")
]
FinalOnly = Annotated[bool, typer.Option("--final-only", help="Ignore the intermediate readings.")]


def _design(options: dict[str, Any]) -> Any:
    """The design that a command's options describe."""
    from jaxlik.designs import sequential
    from jaxlik.models import interim

    name, rates, effect = options["design"], options["rates"], options.get("effect")
    if (rates is None) == (effect is None):
        raise ValueError("a design needs either --rates or --effect")
    effect = interim.effect(rates[0], rates[1], options["scale"]) if effect is None else effect
    errors = {"alpha": options["alpha"], "power": options["power"]}
    looks, spending, one_sided = (
        shell.values(options["looks"], "--looks"),
        options["spending"],
        options["one_sided"],
    )
    shell.only_with(looks is not None, "--looks", spending=spending, one_sided=one_sided)
    shell.only_with(name != "triangular", "--design obrien-fleming or pocock", looks=looks)
    if looks is not None:
        planned: Any = looks[0] if len(looks) == 1 else looks
        return sequential.group_sequential(
            effect, looks=planned, shape=name, spending=spending, sides=2 - one_sided, **errors
        )
    if name == "pocock":
        raise ValueError("--design pocock needs --looks")
    return (sequential.triangular if name == "triangular" else sequential.obrien_fleming)(
        effect, **errors
    )


def _report(monitoring: Any, table: Any, plot: Any, json: bool) -> None:
    from jaxlik._cli import report

    report.draw(plot, "sequential", monitoring)
    stopped = monitoring.stopped_at and int(table["look"][monitoring.stopped_at - 1])
    final = monitoring.final and dataclasses.asdict(monitoring.final)
    result = {
        "looks": table,
        "stopped_at": stopped,
        "final": final,
        "design": dataclasses.asdict(monitoring.design),
    }
    title, _, note = dataclasses.replace(monitoring, stopped_at=stopped)._parts()
    report.show(result, json, table.fillna({"boundary": ""}), title, note)


def interim(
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
    overrun: Annotated[
        str | None, typer.Option(metavar="FILE", help="The completed data after the stop.")
    ] = None,
    level: shell.Level = 0.95,
    check: shell.Check = False,
    plot: shell.Plot = None,
    json: shell.Json = False,
) -> int:
    """Interim analyses that also use an earlier reading of each patient.

    FILE has columns treatment, intermediate and final (blank if not yet read), and optionally
    look, stratum and count.

    \b
    Example:
      jaxlik interim stroke --control placebo --design triangular \\
        --rates 0.30 0.41 --overrun stroke_overrun
    """
    options = dict(locals())
    import pandas as pd

    from jaxlik._cli import report
    from jaxlik.designs import sequential
    from jaxlik.models import interim as family

    given = {
        key: options[key]
        for key in ("rates", "effect", "looks", "spending", "one_sided", "overrun", "plot")
    }
    shell.only_with(design is not None, "--design", **given)
    boundaries = design and _design(options)
    readings = family.read(file, control=control)
    method: dict[str, Any] = {"test": test, "scale": scale, "intermediate": not final_only}
    found = family.statistics(readings, **method)
    table = pd.DataFrame({"look": readings.looks, "z": found.z, "v": found.v})
    for look, reason in zip(readings.looks, found.reason, strict=True):
        if reason:
            shell.note(f"look {look} is not computable: {reason}")
    if boundaries:
        monitoring = sequential.monitor(boundaries, found.z, found.v, level=level)
        if overrun and monitoring.stopped_at:
            source = dataclasses.replace(file, source=overrun, sheet=None)  # type: ignore[type-var]
            late = _overrun(
                family.read(source, control=control), readings, monitoring.stopped_at - 1, method
            )
            monitoring = sequential.monitor(boundaries, found.z, found.v, overrun=late, level=level)
        elif overrun:
            shell.note("the trial has not stopped, so --overrun was not used")
        _report(
            monitoring,
            monitoring.looks.assign(look=readings.looks, reason=found.reason),
            plot,
            json,
        )
    else:
        table = table.assign(reason=found.reason)
        report.show({"looks": table, "stopped_at": None, "final": None}, json, table)
    sound = True
    if check:
        import jaxlik as jl

        latest = readings[-1]
        pooled = {
            arm: getattr(latest, arm).reshape(-1, 6).sum(0) for arm in ("control", "experimental")
        }
        sound = (result := jl.check_derivatives(family.model(scale), family.Readings(**pooled))).ok
        shell.note(result.message, "Derivatives")
    return int(not (found.computable.any() and sound))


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
    if late.control[..., 4:].any() or late.experimental[..., 4:].any():
        shell.note("the overrun data still have patients without a final result")
    found = family.statistics(late, **method)
    if not found.computable:
        raise ValueError(f"the overrun statistics are not computable: {found.reason}")
    return found.z, found.v


def boundaries(
    file: shell.OptionalSource = None,
    design: Design = "triangular",
    rates: Rates = None,
    effect: Effect = None,
    scale: Scale = "log-odds",
    alpha: shell.Alpha = 0.05,
    power: Power = 0.9,
    looks: Looks = None,
    spending: Spending = False,
    one_sided: OneSided = False,
    overrun: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="Z V", help="The statistics after overrunning."),
    ] = None,
    level: shell.Level = 0.95,
    plot: shell.Plot = None,
    json: shell.Json = False,
) -> None:
    """Sequential boundaries, and monitoring of any statistic.

    FILE, if given, has columns look, z and v.

    \b
    Example:
      jaxlik sequential --design obrien-fleming --looks 3 --spending --rates 0.30 0.41
    """
    chosen = _design(locals())
    import numpy as np
    import pandas as pd

    from jaxlik._cli import report
    from jaxlik._io.reader import open_table
    from jaxlik.designs import sequential

    shell.only_with(file is not None, "a FILE of looks", overrun=overrun, plot=plot)
    if file is None:
        fields = dataclasses.asdict(chosen)
        by_look = pd.DataFrame({k: v for k, v in fields.items() if np.ndim(v)})
        single = pd.DataFrame([{k: v for k, v in fields.items() if not np.ndim(v)}])
        report.show({"design": fields}, json, single, by_look)
        return
    table = open_table(file, ("look", "z", "v"))
    number = table.numbers("look", least=1, whole=True).astype(int)
    table.require_unique("look", number)
    order = np.argsort(number)
    z, v = (table.numbers(name, missing=True)[order] for name in ("z", "v"))
    if np.isnan(z + v).all():
        raise ValueError(f"{table.name} has no look with both z and v")
    for look in number[order][np.isnan(z + v)]:
        shell.note(f"look {look} lacks z or v, and is skipped")
    monitoring = sequential.monitor(chosen, z, v, overrun=overrun, level=level)
    _report(monitoring, monitoring.looks.assign(look=number[order]), plot, json)


def study(
    rates: Annotated[tuple[float, float], _RATES],
    design: Design = "triangular",
    test: Test = "score",
    scale: Scale = "log-odds",
    final_only: FinalOnly = False,
    agreement: Annotated[float, typer.Option(help="The chance that the two readings agree.")] = 0.8,
    recruitment: Annotated[float, typer.Option(help="Patients per unit of time.")] = 50.0,
    delays: Annotated[
        tuple[float, float],
        typer.Option(metavar="INTERMEDIATE FINAL", help="Times to the readings."),
    ] = (1.0, 3.0),
    interval: Annotated[float, typer.Option(help="Time between looks.")] = 3.0,
    alpha: shell.Alpha = 0.05,
    power: Power = 0.9,
    looks: Looks = None,
    spending: Spending = False,
    one_sided: OneSided = False,
    replicates: shell.Replicates = 10_000,
    seed: shell.Seed = 1,
    json: shell.Json = False,
) -> None:
    """Size, power and sample size of a sequential trial with delayed responses.

    \b
    Example:
      jaxlik study sequential --design triangular --rates 0.30 0.41 --agreement 0.9
    """
    chosen = _design(locals())
    import pandas as pd

    from jaxlik._cli import report
    from jaxlik.designs import sequential
    from jaxlik.models.interim import Trial

    rows, sizes = [], []
    for name, rate in (("null", rates[0]), ("alternative", rates[1])):
        source = Trial(rates[0], rate, agreement=agreement).looks(
            recruitment=recruitment,
            delays=delays,
            interval=interval,
            test=test,
            scale=scale,
            intermediate=not final_only,
        )
        result = sequential.simulate(chosen, source, replicates=replicates, seed=seed)
        rows.append({"hypothesis": name, **result.summary()})
        sizes.append(result.distribution().assign(hypothesis=name))
    summary, spread = pd.DataFrame(rows), pd.concat(sizes)
    shown = summary.set_index("hypothesis").T.rename_axis("measure")
    report.show({"summary": summary, "distribution": spread}, json, shown, spread)
