"""`jaxlik marginal`."""

from typing import Annotated, Any, Literal

import typer

from jaxlik._cli import shell

_Column = Annotated[str | None, typer.Option(metavar="COLUMN", help="A column of long format.")]


def run(
    file: shell.Source,
    responses: Annotated[str, typer.Option(help="The response columns, in order of time.")],
    logits: Annotated[str, typer.Option(help="Formula for the marginal logits, or saturated.")],
    association: Annotated[
        str, typer.Option(help="Formula for pairwise log odds ratios.")
    ] = "saturated",
    higher: Annotated[
        str, typer.Option(help="Higher-order terms: 0, 1 or saturated.")
    ] = "saturated",
    sequence: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="The column of sequences, such as ABC.")
    ] = None,
    by: Annotated[str | None, typer.Option(help="Further columns that define groups.")] = None,
    link: Annotated[
        Literal["baseline", "adjacent", "continuation", "cumulative"],
        typer.Option(help="The logits."),
    ] = "baseline",
    odds_ratios: Annotated[
        Literal["local", "global"] | None, typer.Option(help="[default: global if cumulative]")
    ] = None,
    effects: Annotated[
        Literal["common", "separate"] | None,
        typer.Option(help="Across cuts [default: separate if baseline]."),
    ] = None,
    categories: Annotated[str | None, typer.Option(help="The responses, in order.")] = None,
    subject: _Column = None,
    period: _Column = None,
    treatment: _Column = None,
    covariance: Annotated[
        Literal["expected", "observed"] | None,
        typer.Option(help="The information [default: expected, unless responses are missing]."),
    ] = None,
    contrast: Annotated[
        list[str] | None,
        typer.Option(metavar='"A - B"', help="A difference of two coefficients. Repeatable."),
    ] = None,
    add: Annotated[
        float, typer.Option(help="Add this to every count. It changes the answer.")
    ] = 0.0,
    tables: Annotated[bool, typer.Option("--tables", help="Add fitted margins and cells.")] = False,
    intervals: shell.Intervals = "wald",
    level: shell.Level = 0.95,
    check: shell.Check = False,
    plot: shell.Plot = None,
    profile: shell.Profile = None,
    json: shell.Json = False,
) -> int:
    """Marginal models for cross-over and repeated categorical responses.

    FILE has a row per subject, a row per profile with a count column, or with --subject and
    --period a row per response.

    \b
    Example:
      jaxlik marginal dysmenorrhoea --responses y1,y2,y3 --sequence sequence \\
        --logits "treatment + period"
    """
    import jaxlik as jl
    from jaxlik._cli import report
    from jaxlik.models import marginal

    if not add >= 0:
        raise ValueError(f"--add must be 0 or more: got {add}")
    table = marginal.read(
        file,
        responses=shell.names(responses),
        sequence=sequence,
        by=shell.names(by),
        subject=subject,
        period=period,
        treatment=treatment,
        categories=shell.names(categories) or None,
    )
    table = table.with_counts(table.counts + add)
    formulas = {"logits": logits, "association": association, "higher": higher}
    model = marginal.model(table, **formulas, link=link, odds_ratios=odds_ratios, effects=effects)
    fit = jl.fit(model, table, covariance=covariance)
    estimates = report.estimates(fit, level, intervals)
    result = report.fit_result(fit, estimates, marginal.goodness_of_fit(fit))
    result |= {"aliased": model.aliased, "categories": table.categories}  # type: ignore[attr-defined]
    shown = [report.headline(result), estimates]
    if contrast:
        shown.append(_contrasts(fit, contrast, level))
        result["contrasts"] = report.by_name(shown[-1])
    if tables:
        result |= {"margins": marginal.fitted_margins(fit), "cells": marginal.fitted_table(fit)}
        shown += [result["margins"], result["cells"]]
    result |= report.checks(fit, check)
    report.draw_fit(plot, profile, fit, "forest", estimates)
    report.show(result, json, *shown)
    return report.exit_code(result)


def _contrasts(fit: Any, texts: list[str], level: float) -> Any:
    import pandas as pd

    from jaxlik.models import marginal

    rows = []
    for text in dict.fromkeys(texts):
        pairs = [
            (a, b)
            for a in fit.labels
            for b in fit.labels
            if text.strip() == f"{a} - {b}" and a != b
        ]
        if not pairs:
            raise ValueError(
                f'--contrast takes "A - B" with A and B among {", ".join(fit.labels)}: got {text!r}'
            )
        row = marginal.contrast(fit, dict(zip(pairs[0], (1, -1), strict=True)), level=level)
        rows.append(row.set_axis(pd.Index([text], name="contrast")))
    return pd.concat(rows)
