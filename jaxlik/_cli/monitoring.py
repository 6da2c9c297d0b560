"""What the sequential commands share: a design from their options, and the report of its looks."""

import dataclasses
import math
from typing import Annotated, Any, Literal

import typer

from jaxlik._cli import shell
from jaxlik._text import counted

Name = Literal["triangular", "obrien-fleming", "pocock"]
Design = Annotated[Name, typer.Option(help="The boundaries. With --looks, for that many looks.")]
Test = Annotated[Literal["score", "wald"], typer.Option(help="The test.")]
Scale = Annotated[Literal["log-odds", "difference"], typer.Option(help="The scale of the effect.")]
RATES = typer.Option(
    metavar="CONTROL EXPERIMENTAL",
    help="The rates to have power at; a fall means that lower is better.",
)
Rates = Annotated[tuple[float, float] | None, RATES]
Effect = Annotated[
    float | None,
    typer.Option(help="The reference effect, in place of --rates; below 0 if lower is better."),
]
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
MaxInformation = Annotated[
    float | None, typer.Option(metavar="V", help="The planned information, in place of an effect.")
]
LowerIsBetter = Annotated[bool, typer.Option("--lower-is-better", help="A fall is the benefit.")]
Final = Annotated[
    bool, typer.Option("--final", help="The last look ends the trial, and spends the alpha left.")
]
EFFECTS = {"log-odds": "log odds ratio", "difference": "difference in rates"}
_SHAPES = {"triangular": "triangular", "obrien-fleming": "O'Brien-Fleming", "pocock": "Pocock"}


def _effect(options: dict[str, Any]) -> float | None:
    from jaxlik.models import interim

    rates, effect = options["rates"], options.get("effect")
    if sum(x is not None for x in (rates, effect, options.get("max_information"))) > 1:
        raise ValueError("a design takes only one of --rates, --effect and --max-information")
    if rates is not None:
        effect = interim.effect(rates[0], rates[1], options["scale"])
        if options.get("lower_is_better") and effect > 0:
            raise ValueError(
                "with --lower-is-better, --rates must fall from control to experimental"
            )
    return -abs(effect) if effect and options.get("lower_is_better") else effect


def is_sized(options: dict[str, Any]) -> bool:
    return any(options.get(key) is not None for key in ("rates", "effect", "max_information"))


def design_of(options: dict[str, Any]) -> Any:
    """Straight lines with nothing to size them are those for an effect of 1."""
    from jaxlik._checks import positive
    from jaxlik.designs import sequential

    name, effect, most = options["design"], _effect(options), options.get("max_information")
    errors, lower = (
        {key: options[key] for key in ("alpha", "power")},
        options.get("lower_is_better"),
    )
    looks, spending, one_sided = (
        shell.values(options["looks"], "--looks"),
        options["spending"],
        options["one_sided"],
    )
    shell.only_with(looks is not None, "--looks", spending=spending, one_sided=one_sided)
    shell.only_with(name != "triangular", "--design obrien-fleming or pocock", looks=looks)
    if looks is not None:
        planned: Any = looks[0] if len(looks) == 1 else looks
        settings = {"shape": name, "spending": spending, "sides": 2 - one_sided, "v_max": most}
        design = sequential.group_sequential(effect, looks=planned, **settings, **errors)
        return dataclasses.replace(design, lower_is_better=True) if lower else design
    if name == "pocock":
        raise ValueError("--design pocock needs --looks")
    lines = sequential.triangular if name == "triangular" else sequential.obrien_fleming
    if effect is None:
        size = (
            1.0 if most is None else math.sqrt(lines(1, **errors).v_max / positive(most, "v_max"))
        )
        effect = -size if lower else size
    return lines(effect, **errors)


def fields_of(design: Any) -> dict[str, Any]:
    return {**dataclasses.asdict(design), "lower_is_better": design.lower_is_better}


def described(design: Any, options: dict[str, Any]) -> str:
    shape, effect, rates = _SHAPES[options["design"]], _effect(options), options["rates"]
    if hasattr(design, "fractions"):
        kind = (
            f"Lan-DeMets spending of the {shape} type" if design.spending else f"{shape} boundaries"
        )
        text = f"Group sequential design of {counted(len(design.z), 'look')} with {kind}"
    else:
        text = f"Sequential {shape} design with straight boundaries, corrected for discrete looks"
    text += f", at {'one' if options['one_sided'] else 'two'}-sided alpha {options['alpha']:g}"
    if rates:
        text += f", with power {options['power']:g} at rates of {rates[0]:g} on control and "
        text += f"{rates[1]:g} on treatment (a {EFFECTS[options['scale']]} of {effect:.4g})"
    elif effect:
        text += f", with power {options['power']:g} at an effect of {effect:g}"
    return f"{text}. {'Lower' if design.lower_is_better else 'Higher'} is better."


def _places(design: Any, numbers: Any) -> Any:
    """Each look's place among those planned, on which a fixed critical value depends."""
    import numpy as np

    in_order = np.arange(len(numbers))
    if getattr(design, "spending", True) or np.array_equal(numbers, in_order + 1):
        return in_order
    by_number = max(numbers) <= len(design.z)
    places = np.asarray(numbers) - 1 if by_number else in_order
    shell.note(
        f"looks {', '.join(map(str, numbers))} are taken as the planned looks "
        f"{', '.join(map(str, places + 1))}"
    )
    return places


def monitored(design: Any, numbers: Any, z: Any, v: Any, **options: Any) -> Any:
    """`monitor` for looks that have these numbers, with a warning of whatever it assumes."""
    import numpy as np

    from jaxlik.designs import sequential

    places = _places(design, numbers)
    spread = np.full((2, places[-1] + 1), np.nan)
    spread[:, places] = z, v
    found = sequential.monitor(design, spread[0], spread[1], **options)
    seen = ~np.isnan(spread.sum(0)[places])
    if np.any(np.diff(v[seen]) <= 0):
        shell.note("the information does not rise from look to look: z and v must be cumulative")
    if not getattr(design, "spending", True) and seen.any():
        planned = design.fractions[np.minimum(places, len(design.z) - 1)][seen]
        if np.abs(v[seen] / v[seen][-1] * planned[-1] - planned).max() > 0.05:
            shell.note("the looks are not spaced as planned, so alpha is inexact: see --spending")
    table = found.looks.iloc[places].assign(look=numbers).reset_index(drop=True)
    stop = found.stopped_at and int(numbers[list(places).index(found.stopped_at - 1)])
    return dataclasses.replace(found, looks=table, stopped_at=stop)


def _verdict(found: Any, options: dict[str, Any], effect: str | None) -> list[str]:
    from jaxlik._cli import tables

    design, final, title = found.design, found.final, found._parts()[0]
    if final is None:
        if len(found.looks) >= len(getattr(design, "z", found.looks)) and hasattr(design, "z"):
            share = found.looks["v"].max() / design.v_max
            title += (
                f" The planned looks are used, at {share:.0%} of the information: if the last one "
                "ends the trial, give --final."
            )
        return [title]
    if hasattr(design, "fractions"):
        side = found.looks["boundary"].dropna().iloc[0]
        shown, benefit = side != "maximum", (side == "lower") == design.lower_is_better
    else:
        shown, benefit = final.p <= options["alpha"], final.p_one_sided < 0.5
    claim = f"shows that treatment is {'better' if benefit else 'worse'} than control"
    title += f" The trial {claim if shown else 'does not show a difference from control'}."
    text = f"By stagewise ordering, the two-sided {tables.p_equals(final.p)}"
    text += f" (one-sided, for benefit, {tables.p_equals(final.p_one_sided)})"
    if effect:
        ends = final.estimate, final.lower, final.upper
        text += (
            f", and the median-unbiased {effect} is {tables.with_limits(ends, options['level'])}"
        )
        if effect == EFFECTS["log-odds"]:
            text += (
                f": an odds ratio of {tables.with_limits(map(math.exp, ends), options['level'])}"
            )
    return [title, f"{text}."]


def show(
    found: Any, options: dict[str, Any], method: list[str], effect: str | None, *more: Any
) -> None:
    """`effect` names the scale of the estimate; without one it has no unit, and is left out."""
    import pandas as pd

    from jaxlik._cli import report

    final = found.final and dataclasses.asdict(found.final)
    for key in ("estimate", "lower", "upper") if final else ():
        least = -1 if effect == EFFECTS["difference"] else -math.inf
        final[key] = min(max(final[key], least), -least) if effect else math.nan
    found = dataclasses.replace(found, final=final and dataclasses.replace(found.final, **final))
    report.draw(options["plot"], "sequential", found)
    if found._overrun:
        z, v = found._overrun
        late = {"v": [v], "score": [z], "standardised": [z / math.sqrt(v)]}
        more = ("With the overrun", pd.DataFrame(late), *more)
    result = {"looks": found.looks, "stopped_at": found.stopped_at, "final": final}
    result["design"] = fields_of(found.design)
    columns = ["look", "v", "z", "lower", "upper", "standardised", "lower_standardised"]
    table = found.looks.filter([*columns, "upper_standardised", "decision", "boundary", "reason"])
    table = table.rename(columns={"z": "score"}).replace([-math.inf, math.inf], math.nan)
    method = [*method, described(found.design, options)]
    method.append(
        "score is Z, with information v, and standardised is Z/sqrt(v); each has its limits."
    )
    report.show(result, options["json"], method, table, *_verdict(found, options, effect), *more)
