"""`jaxlik sequential` and `jaxlik study sequential`."""

from typing import Annotated, Any, Literal

import typer

from jaxlik._cli import grids, monitoring, shell
from jaxlik._cli.monitoring import (
    RATES,
    Design,
    Effect,
    Final,
    FinalOnly,
    Looks,
    LowerIsBetter,
    MaxInformation,
    OneSided,
    Power,
    Rates,
    Scale,
    Spending,
    Test,
)

_COLUMNS = ("look", "z", "v", "score", "standardised", "information", "fraction", "estimate", "se")
_ORDINARY = 6  # no larger than this, a column z may well be standardised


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
    max_information: MaxInformation = None,
    lower_is_better: LowerIsBetter = False,
    final: Final = False,
    z_scale: Annotated[
        Literal["score", "standardised"] | None,
        typer.Option(help="What FILE's z is: the score Z, or Z/sqrt(v) [default: score]."),
    ] = None,
    overrun: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="Z V", help="The statistics after overrunning."),
    ] = None,
    level: shell.Level = 0.95,
    plot: shell.Plot = None,
    json: shell.Json = False,
) -> None:
    """Sequential boundaries, and monitoring of any statistic.

    FILE, if given, has a row per look: look, the score z (or see --z-scale), and its information v
    or fraction; or else estimate and se. Critical values need no --rates or --effect.

    \b
    Example:
      jaxlik sequential --design obrien-fleming --looks 3 --spending --rates 0.30 0.41
    """
    options = dict(locals())
    of_looks = {"overrun": overrun, "final": final, "z_scale": z_scale}
    shell.only_with(file is not None, "a FILE of looks", **of_looks)
    (_plan if file is None else _monitor)(monitoring.design_of(options), options)


def _plan(design: Any, options: dict[str, Any]) -> None:
    import numpy as np
    import pandas as pd
    from scipy.special import ndtr

    from jaxlik._cli import report
    from jaxlik.models import interim

    fields, method = monitoring.fields_of(design), [monitoring.described(design, options)]
    if planned := hasattr(design, "fractions"):
        v, critical = design.fractions * design.v_max, design.z * (-1) ** design.lower_is_better
        columns = {"look": 1 + np.arange(len(v)), "fraction": design.fractions, "v": v}
        columns |= {"standardised": critical, "score": critical * np.sqrt(v)}
        columns |= {
            "nominal_p": design.sides * ndtr(-design.z),
            "cumulative_alpha": design.cumulative_alpha,
        }
        method.append(
            f"The trial stops when Z/sqrt(v) reaches {'plus or minus ' * (design.sides == 2)}"
            "standardised, which is when the score Z reaches score. It needs up to "
            f"{design.inflation:.4f} times the information v of a single look."
        )
    else:
        v, columns = (
            np.array([design.v_max]),
            {key: [x] for key, x in fields.items() if isinstance(x, float)},
        )
        method.append(
            "Each boundary is intercept + slope * v for the score Z, up to the information v_max."
        )
        if not monitoring.is_sized(options):
            method.append(
                "These are for an effect of size 1: for size d, divide the intercepts by d and "
                "v_max by d^2, and multiply the slopes by d."
            )
    result = {"design": fields}
    if options["rates"]:
        control, experimental = options["rates"]
        each = np.ceil(interim.patients(v, control, experimental, options["scale"]) / 2 - 1e-9)
        result["patients"] = columns["patients"] = 2 * each.astype(int)
        method.append(
            f"That is at most {2 * each[-1]:,.0f} patients with a final result, {each[-1]:,.0f} in "
            "each arm, by the variance at the mean of the two rates."
        )
    report.draw(options["plot"], "sequential", design)
    table = pd.DataFrame(columns)
    report.show(
        result,
        options["json"],
        method,
        table.replace([-np.inf, np.inf], np.nan) if planned else table,
    )


def _statistics(table: Any, design: Any, scale: str | None) -> tuple[Any, Any, bool, bool]:
    """Each row's z and v, whether z is standardised, and whether v is only a fraction."""
    import numpy as np

    from jaxlik._voice import say

    name = next(filter(table.__contains__, ("z", "score", "standardised")), None)
    if name is None and "estimate" in table:
        shell.only_with(False, "a column z", z_scale=scale)
        estimate, se = table.numbers("estimate", missing=True), table.numbers("se", missing=True)
        table.require(~(se <= 0), "se is {:g}, but must be above 0", se)
        say("The score is estimate/se^2, and its information 1/se^2.")
        return estimate / se**2, se**-2, False, False
    z, name = table.numbers(name or "z", missing=True), name or "z"
    shell.only_with(name == "z" or scale == name, "a column z", z_scale=scale)
    standardised = "standardised" in (scale, name)
    say(f"The column {name} is read as {'Z/sqrt(v)' if standardised else 'the score Z'}.")
    source = next(filter(table.__contains__, ("v", "information", "fraction")), None)
    if source is None and not (standardised and hasattr(design, "fractions")):
        table.column("v")
    if source is None:
        look = table.numbers("look").astype(int)
        table.require(look <= len(design.z), "look {} is not planned: give each look's v", look)
        shell.note("there is no column v or fraction, so the looks are taken to fall as planned")
        return z, design.fractions[look - 1], True, True
    v = table.numbers(source, missing=True)
    if source == "fraction":
        table.require(~(v > 2), "fraction is {:g}: write 0.5 for half of the information", v)
        if not standardised:
            raise ValueError(
                "with fractions, z must be Z/sqrt(v): if it is, give --z-scale standardised"
            )
    elif (
        name == "z"
        and scale is None
        and np.nanmax(np.abs(z), initial=0) < _ORDINARY < np.nanmax(v, initial=0)
    ):
        shell.note(
            "z is read as the score Z, though it is small enough to be Z/sqrt(v), the scale of a "
            "plan's critical values. Say which it is: --z-scale score or --z-scale standardised."
        )
    return z, v, standardised, source == "fraction"


def _monitor(design: Any, options: dict[str, Any]) -> None:
    import numpy as np

    from jaxlik._io.reader import open_table

    table, sized = open_table(options["file"], _COLUMNS), monitoring.is_sized(options)
    number = table.numbers("look", least=1, whole=True).astype(int)
    table.require_unique("look", number)
    z, v, standardised, relative = _statistics(table, design, options["z_scale"])
    if relative and not sized:
        design = monitoring.design_of({**options, "max_information": 1.0})
    elif not sized and not hasattr(design, "fractions"):
        raise ValueError("this design needs --rates, --effect or --max-information")
    overrun, unit = options["overrun"], design.v_max if relative else 1.0
    number, z, v = (x[np.argsort(number)] for x in (number, z, v * unit))
    if np.isnan(z + v).all():
        raise ValueError(f"{table.name} has no look with both z and v")
    for look in number[np.isnan(z + v)]:
        shell.note(f"look {look} lacks z or v, and is skipped")
    given = {"level": options["level"], "final": options["final"], "standardised": standardised}
    found = monitoring.monitored(
        design, number, z, v, overrun=overrun and (overrun[0], overrun[1] * unit), **given
    )
    effect = monitoring.EFFECTS[options["scale"]] if options["rates"] else "effect"
    monitoring.show(found, options, [], None if relative and not sized else effect)


def study(
    rates: Annotated[tuple[str, str], RATES],
    design: Design = "triangular",
    test: Test = "score",
    scale: Scale = "log-odds",
    final_only: FinalOnly = False,
    agreement: Annotated[str, shell.numbers("The chance that the two readings agree.")] = "0.8",
    recruitment: Annotated[str, shell.numbers("Patients per unit of time.")] = "50.0",
    delays: Annotated[
        tuple[float, float],
        typer.Option(metavar="INTERMEDIATE FINAL", help="Times to the readings."),
    ] = (1.0, 3.0),
    interval: Annotated[str, shell.numbers("Time between looks.")] = "3.0",
    alpha: Annotated[str, shell.numbers("Significance level.")] = "0.05",
    power: Annotated[str, shell.numbers("The power at the reference effect.")] = "0.9",
    looks: Looks = None,
    spending: Spending = False,
    one_sided: OneSided = False,
    replicates: shell.Replicates = 10_000,
    seed: shell.Seed = 1,
    json: shell.Json = False,
) -> None:
    """Size, power and sample size of a sequential trial with delayed responses.

    Lists of values, for either rate too, make a grid of all their combinations.

    \b
    Example:
      jaxlik study sequential --design triangular --rates 0.30 0.41 --agreement 0.7,0.9
    """
    options = dict(locals())
    import pandas as pd

    from jaxlik._checks import combinations
    from jaxlik._cli import report, tables
    from jaxlik.designs import sequential
    from jaxlik.models.interim import Trial

    given = {
        name: shell.values(text, "--rates") or []
        for name, text in zip(("control", "experimental"), rates, strict=True)
    }
    given |= grids.levels(
        options, dict.fromkeys(("agreement", "recruitment", "interval", "alpha", "power"), float)
    )
    factors, runs = list(grids.varied(given)), []
    analysis: dict[str, Any] = {"test": test, "scale": scale, "intermediate": not final_only}
    for cell in combinations(**given):
        own = {**options, **cell, "rates": (cell["control"], cell["experimental"])}
        chosen, labels = monitoring.design_of(own), {name: cell[name] for name in factors}
        timing = {
            "recruitment": cell["recruitment"],
            "delays": delays,
            "interval": cell["interval"],
        }
        for name, rate in zip(("null", "alternative"), own["rates"], strict=True):
            source = Trial(cell["control"], rate, agreement=cell["agreement"]).looks(
                **timing, **analysis
            )
            runs.append(({**labels, "hypothesis": name}, chosen, source, own))
    rows, sizes = [], []
    for labels, chosen, source, _ in runs:
        result = sequential.simulate(chosen, source, replicates=replicates, seed=seed)
        rows.append({**labels, **result.summary()})
        sizes.append(result.distribution().assign(**labels))
    summary, spread = pd.DataFrame(rows), pd.concat(sizes)
    words = {name: grids.in_words(values) for name, values in given.items()}
    method = [
        f"{replicates:,} simulated trials under each hypothesis (seed {seed}).",
        "The cells share their random numbers. The first has this design:" * bool(factors),
        monitoring.described(runs[0][1], runs[0][3]),
        f"The {'Wald' if test == 'wald' else test} test uses "
        f"{'final readings alone' if final_only else 'intermediate readings too'}.",
        f"{words['recruitment']} patients join per unit of time and are read after {delays[0]:g} "
        f"and {delays[1]:g}; the readings agree with chance {words['agreement']}, and looks are "
        f"{words['interval']} apart. rejection_rate counts the trials that show a benefit.",
    ]
    shown = summary.set_index("hypothesis")
    halves = (
        shown.filter(regex=x) for x in ("rejection|^mean", "^(median|p95|skipped|unfinished)")
    )
    texts = [tables.as_text(pd.concat([shown[factors], x], axis=1), None, factors) for x in halves]
    found = {"factors": factors, "summary": summary, "distribution": spread}
    report.show(found, json, method, *map(report.Ready, texts), None if factors else spread)
