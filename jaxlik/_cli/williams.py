"""`jaxlik williams`."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxlik._cli import shell

if TYPE_CHECKING:
    import pandas as pd

    from jaxlik._io.crossover import Crossover


def _rates(trial: "Crossover") -> "pd.DataFrame":
    import numpy as np
    import pandas as pd

    subjects, events = (trial.weights @ x for x in (~np.isnan(trial.outcomes), trial.outcomes == 1))
    columns = {
        "subjects": subjects.astype(int),
        "events": events.astype(int),
        "rate": events / subjects,
    }
    return pd.DataFrame(columns, pd.Index(trial.treatments, name="treatment"))


def run(
    file: shell.OptionalSource = None,
    treatments: Annotated[str | None, shell.numbers("The number of treatments.")] = None,
    margin: Annotated[str | None, shell.numbers("The upper equivalence margin.")] = None,
    lower_margin: Annotated[str | None, shell.numbers("The lower one [default: -margin].")] = None,
    difference: Annotated[str | None, shell.numbers("The true difference in rates.")] = None,
    sd: Annotated[str | None, shell.numbers("The SD of a subject's paired difference.")] = None,
    n: Annotated[str | None, shell.numbers("Subjects in each sequence.")] = None,
    power: Annotated[str | None, shell.numbers("The target power.")] = None,
    alpha: Annotated[str, shell.numbers("The level of each one-sided test.")] = "0.05",
    dropout: Annotated[str | None, shell.numbers("The share expected to drop out.")] = None,
    bonferroni: Annotated[
        bool, typer.Option("--bonferroni", help="Share alpha among all pairs.")
    ] = False,
    conservative: Annotated[
        bool, typer.Option("--conservative", help="Use Chow's conservative power.")
    ] = False,
    responses: Annotated[
        str | None, typer.Option(help="FILE's response columns [default: y1,y2,...].")
    ] = None,
    simulate: Annotated[
        int | None, typer.Option(metavar="TRIALS", help="Also simulate the power.")
    ] = None,
    seed: shell.Seed = 1,
    plot: shell.Plot = None,
    json: shell.Json = False,
) -> None:
    """Equivalence of proportions in a Williams cross-over.

    Solves for whichever of --n, --power and --difference is left out. With only --treatments,
    lists the sequences. With a FILE, tests every pair; or, given --n or --power, takes the SD
    from FILE as a pilot study.

    \b
    Example:
      jaxlik williams --treatments 3 --margin 0.3 --difference 0.2 --sd 0.75 --power 0.8
    """
    texts = dict(locals())
    from jaxlik._cli import report, tables
    from jaxlik._io.crossover import read_crossover
    from jaxlik.designs import williams

    keys = (
        "treatments",
        "margin",
        "lower_margin",
        "difference",
        "sd",
        "n",
        "power",
        "alpha",
        "dropout",
    )
    given = shell.lists(texts, keys)
    planning, columns = n is not None or power is not None, shell.names(responses) or None
    extras = {k: texts[k] for k in ("difference", "sd", "dropout", "conservative", "simulate")}
    shell.only_with(planning, "--n or --power", **extras)
    shell.only_with(file is not None, "a FILE", responses=responses)
    shell.only_with(file is None, "no FILE, which gives the SD itself", sd=sd)

    if planning:
        if file is not None:
            given["sd"] = williams.pilot_sd(file, responses=columns)
        shell.need(given, "treatments", "margin", "sd")
        rows = williams.plan(**given, bonferroni=bonferroni, conservative=conservative)
        rows = (
            rows
            if simulate is None
            else williams.simulated_power(rows, replicates=simulate, seed=seed)
        )
        wanted = [
            "n",
            "total",
            "power",
            "difference_lower",
            "difference",
            "test_power",
            "test_size",
            "simulated_power",
            "simulated_power_mcse",
        ]
        wanted += ["enrolled", "total_enrolled"] * bool(dropout)
        wanted += [
            k
            for k in ("treatments", "lower_margin", "upper_margin", "sd", "alpha", "dropout")
            if rows[k].nunique() > 1
        ]
        report.draw(plot, "power", rows, "n")
        result: dict[str, Any]
        shown: list[Any]
        result, shown = {"rows": rows}, [report.Ready(tables.as_text(rows.filter(wanted), rows))]
        method = [
            rows["sentence"][0],
            "The other rows vary those inputs." * (len(rows) > 1),
            "test_power and test_size are those of the test itself, by simulation.",
            "The power is Chow's conservative bound." * conservative,
            "The SD is the largest among the pairs of the pilot study." * (file is not None),
        ]
    elif file is not None:
        shell.need(given, "margin")
        shell.only_with(False, "--n or --power", treatments=treatments)
        if several := [key for key, values in given.items() if len(values) > 1]:
            raise ValueError(f"a test takes one value of {shell.flag(several[0])}")
        single = {key: values[0] for key, values in given.items()}
        trial = read_crossover(file, columns)
        pairs, rates = williams.equivalence(trial, **single, bonferroni=bonferroni), _rates(trial)
        named = pairs.set_index(pairs["first"] + " − " + pairs["second"])
        size = single["alpha"] / (len(pairs) if bonferroni else 1)
        margins = (single.get("lower_margin", -single["margin"]), single["margin"])
        if plot:
            table = named.assign(estimate=named["difference"])
            panel = report.panel_of(table, "difference in rates (shaded: the margins)")
            title = f"Cross-over equivalence: two one-sided z tests at the {size:.4g} level"
            drawn = [panel._replace(margins=margins)], round(1 - 2 * size, 4)
            report.draw(plot, "forests", *drawn, title=title)
        result = {"pairs": pairs, "rates": report.by_name(rates)}
        shown = [pairs.drop(columns=["rate_first", "rate_second", "pooled_difference"])]
        shown += ["Observed rates", rates]
        method = [
            "Equivalence of response rates in a cross-over, by two one-sided z tests at the "
            f"{size:.4g} level{' (Bonferroni)' * bonferroni} within margins of {margins[0]:g} and "
            f"{margins[1]:g}, with no carry-over effects.",
            "difference is first minus second, averaged over the sequences so that period effects "
            f"cancel, with {100 * (1 - 2 * size):.4g}% limits; p is the larger of the two tests'.",
        ]
    else:
        shell.need(given, "treatments")
        shell.only_with(
            False, "--n, --power or a FILE", margin=margin, lower_margin=lower_margin, plot=plot
        )
        found = [s for count in given["treatments"] for s in williams.sequences(count)]
        result, shown = {"sequences": found}, ["  ".join("-".join(s) for s in found)]
        method = [
            "The sequences of a Williams design: each treatment follows each other equally often."
        ]
    report.show(result, json, method, *shown)
