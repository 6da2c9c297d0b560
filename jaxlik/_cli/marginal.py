"""`jaxlik marginal`."""

from typing import Annotated, Any, Literal

import typer

from jaxlik._cli import shell

_Column = Annotated[str | None, typer.Option(metavar="COLUMN", help="A column of long format.")]
_WORDS = {"0": "none (independence)", "1": "one common value"}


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
    by: Annotated[
        str | None, typer.Option(help="Further columns that define groups, besides a formula's.")
    ] = None,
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
    control: shell.Control = None,
    times: Annotated[
        str | None,
        shell.numbers("A formula's time by period [default: a column time, or 0,1,...]."),
    ] = None,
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
    from jaxlik._io import formulas as notation
    from jaxlik._io.reader import open_table
    from jaxlik.models import marginal

    if not add >= 0:
        raise ValueError(f"--add must be 0 or more: got {add}")
    formulas = {"logits": logits, "association": association, "higher": higher}
    named = [*shell.names(responses), *shell.names(by), sequence, subject, period, treatment]
    used = [name for name in named if name]
    source = open_table(file, [*used, "count", *notation.mentioned(*formulas.values())])
    periods, designed = len(shell.names(responses)), bool(sequence or treatment)
    covariates = _covariates(source, formulas, used, periods, designed, times is not None)
    table = marginal.read(
        source,
        responses=shell.names(responses),
        sequence=sequence,
        by=shell.names(by) + covariates,
        subject=subject,
        period=period,
        treatment=treatment,
        categories=shell.names(categories) or None,
        times=shell.values(times, "--times"),
        control=control,
    )
    table = table.with_counts(table.counts + add)
    model = marginal.model(table, **formulas, link=link, odds_ratios=odds_ratios, effects=effects)
    fit = jl.fit(model, table, covariance=covariance)
    estimates = report.estimates(fit, level, intervals, tested=("",))
    baseline = estimates.index.str.fullmatch(r"Intercept|cut\d+")
    paired, deeper = (estimates.index.str.match(x) for x in ("association:", r"higher\d+:"))
    slopes = ~(baseline | paired | deeper)
    # Without an intercept, a factor's coefficients are logits themselves.
    plain = not baseline.any()
    estimates = report.with_ratios(estimates, (slopes & (not plain)) | paired)
    result = report.fit_result(fit, estimates, marginal.goodness_of_fit(fit))
    result |= {"aliased": model.aliased, "categories": table.categories}  # type: ignore[attr-defined]
    shown: list[Any] = [report.headline(result), estimates]
    if contrast:
        shown.append(_contrasts(fit, contrast, level))
        result["contrasts"] = report.by_name(shown[-1])
    if tables:
        result |= {"margins": marginal.fitted_margins(fit), "cells": marginal.fitted_table(fit)}
        shown += [result["margins"], result["cells"]]
    result |= report.checks(fit, check)
    scales = {
        "logit" if plain else "odds ratio": estimates[slopes],
        "logit at baseline": estimates[baseline],
    }
    scales |= {
        "odds ratio between periods": estimates[paired],
        "higher-order contrast": estimates[deeper],
    }
    title = f"Marginal model{f' of {link} logits' * (len(table.categories) > 2)}: {logits}"
    report.draw_scales(plot, profile, fit, level, scales, title)
    categories_, count = table.categories, len(table._layout.responses)
    local = (odds_ratios or ("global" if link == "cumulative" else "local")) + " "
    method = [
        f"Marginal model, by maximum likelihood. {_modelled(categories_, link)}",
        f"The terms are: for the logits, {logits}; for the {local * (len(categories_) > 2)}log "
        f"odds ratios between periods, {_WORDS.get(association, association)}"
        + f"; for higher orders, {_WORDS.get(higher, higher)}" * (count > 2)
        + ".",
        f"{add:g} was added to every count." if add else None,
        "The table is too sparse to trust the deviance's p-value." * bool(table.counts.mean() < 1),
        f"SEs are from the {fit._covariance_kind} information.",
        report.intervals_are(level, intervals),
    ]
    report.show(result, json, method, *shown)
    return report.exit_code(result)


def _modelled(categories: Any, link: str) -> str:
    from jaxlik._text import quoted

    if len(categories) == 2:
        top, bottom = categories if link in ("continuation", "cumulative") else categories[::-1]
        return f"Each logit is that of the response {top!r} against {bottom!r}."
    logit = {
        "baseline": "category k + 1 against the first",
        "adjacent": "category k + 1 against category k",
        "continuation": "category k against those after it",
        "cumulative": "the first k categories against the rest",
    }[link]
    return f"The categories, in order, are {quoted(categories, 30)}, and logit cutk is of {logit}."


def _covariates(
    table: Any, formulas: dict[str, str], used: list[str], periods: int, designed: bool, timed: bool
) -> list[str]:
    """The file's columns that the formulas name, and that no option has given a part."""
    from jaxlik._io.columns import key
    from jaxlik._io.formulas import variables
    from jaxlik.models.marginal._subjects import numbered

    def exists(name: str) -> bool:
        return name in table or bool(periods > 1 and numbered(table, name, periods))

    taken = {*map(key, used), "period", "periods", "count", "saturated", "common", "independence"}
    taken |= (
        {"sequence", "treatment", "carryover", "carryover2", "order", "pair"} if designed else set()
    )
    taken |= {"time"} if timed or (periods > 1 and "time" in table) else set()
    names = (x for what, formula in formulas.items() for x in variables(formula, what, exists))
    return list({key(x): x for x in names if exists(x) and key(x) not in taken}.values())


def _contrasts(fit: Any, texts: list[str], level: float) -> Any:
    import pandas as pd

    from jaxlik._cli import report
    from jaxlik._display import two_sided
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
    table = pd.concat(rows)
    return report.with_ratios(
        table.assign(p=two_sided(table["estimate"], table["se"])), [True] * len(table)
    )
