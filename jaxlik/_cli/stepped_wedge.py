"""`jaxlik stepped-wedge`."""

from typing import Annotated, Any, Literal

import typer

from jaxlik._cli import shell

_NUMBERS = (
    "clusters",
    "periods",
    "per_period",
    "baseline",
    "effect",
    "icc",
    "tau",
    "power",
    "alpha",
)


def run(
    file: shell.OptionalSource = None,
    clusters: Annotated[str | None, shell.numbers("The number of clusters.")] = None,
    periods: Annotated[str | None, shell.numbers("The number of periods.")] = None,
    per_period: Annotated[str | None, shell.numbers("People in each cluster and period.")] = None,
    baseline: Annotated[str | None, shell.numbers("The untreated risk in period 1.")] = None,
    effect: Annotated[str | None, shell.numbers("The effect on the scale of the link.")] = None,
    icc: Annotated[str | None, shell.numbers("The intracluster correlation.")] = None,
    tau: Annotated[str | None, shell.numbers("The cluster effect's SD, in place of --icc.")] = None,
    power: Annotated[str | None, shell.numbers("The target power.")] = None,
    alpha: Annotated[str | None, shell.numbers("The two-sided level [default: 0.05].")] = None,
    link: Annotated[
        Literal["identity", "log", "logit"], typer.Option(help="The link.")
    ] = "identity",
    period_effects: Annotated[
        bool, typer.Option("--period-effects", help="Estimate period effects.")
    ] = False,
    trend: Annotated[str | None, shell.numbers("The true period effects, from period 2.")] = None,
    two_tailed: Annotated[
        bool, typer.Option("--two-tailed", help="Count rejections in the wrong direction.")
    ] = False,
    method: Annotated[
        Literal["auto", "exact", "simulated"], typer.Option(help="How to get the information.")
    ] = "auto",
    draws: Annotated[
        int, typer.Option(help="Clusters to draw for simulated information.")
    ] = 100_000,
    seed: shell.Seed = 1,
    nodes: shell.Nodes = None,
    intervals: shell.Intervals = "wald",
    level: shell.Level = 0.95,
    check: shell.Check = False,
    plot: shell.Plot = None,
    profile: shell.Profile = None,
    json: shell.Json = False,
) -> int:
    """Power of a stepped wedge trial with a binary outcome, or the fit to its data.

    Solves for whichever of --clusters, --per-period and --power is left out. With --baseline, a
    FILE is the layout (cluster, period, treated). Without, it is a trial to fit, and also has
    successes and size.

    \b
    Example:
      jaxlik stepped-wedge --clusters 12 --periods 7 --per-period 10 \\
        --baseline 0.2 --effect 0.05 --icc 0.01
    """
    texts = dict(locals())
    import jaxlik as jl
    from jaxlik._cli import report
    from jaxlik.designs import stepped_wedge

    if file is not None and baseline is None:
        shell.only_with(
            False, "--baseline", **{k: texts[k] for k in (*_NUMBERS, "trend", "two_tailed")}
        )
        fit = jl.fit(
            stepped_wedge.model(link=link, period_effects=period_effects, nodes=nodes),
            stepped_wedge.read(file),
        )
        table = report.estimates(fit, level, intervals)
        result = report.fit_result(fit, table) | report.checks(fit, check, nodes=True)
        report.draw_fit(plot, profile, fit, "forest", table)
        report.show(result, json, report.headline(result), table)
        return report.exit_code(result)

    shell.only_with(
        False,
        "a FILE to fit",
        check=check,
        profile=profile,
        nodes=nodes,
        intervals=intervals == "profile",
    )
    given: dict[str, Any] = shell.lists(texts, _NUMBERS)
    shell.need(given, "baseline", "effect")
    rows = stepped_wedge.plan(
        **given,
        layout=None if file is None else stepped_wedge.read_layout(file),
        link=link,
        period_effects=shell.values(trend, "--trend") or period_effects,
        two_tailed=two_tailed,
        method=method,
        draws=draws,
        seed=seed,
    )
    report.draw(
        plot, "power", rows, "clusters" if rows["per_period"].nunique() == 1 else "per_period"
    )
    shown = [
        *_NUMBERS[:3],
        *(k for k in ("baseline", "effect", "icc", "alpha") if rows[k].nunique() > 1),
    ]
    shown += ["variance", "power", *["power_mcse"] * bool(rows["power_mcse"].any())]
    shown += ["hh_power_no_period", "hh_power_period", "parallel_power"]
    report.show(
        {"rows": rows},
        json,
        rows[shown],
        "hh: the Hussey-Hughes approximations. parallel: a parallel cluster trial.",
    )
    return 0
