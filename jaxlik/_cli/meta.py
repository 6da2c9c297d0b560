"""`jaxlik meta` and `jaxlik study meta`."""

from typing import Annotated, Any, Literal

import typer

from jaxlik._cli import shell

Name = Annotated[Literal["poisson-gamma", "binomial-normal"], typer.Option(help="The likelihood.")]
Gamma = Annotated[
    tuple[float, float] | None,
    typer.Option(metavar="SHAPE RATE", help="Hold the control rates' distribution."),
]


def _model(name: str, gamma: tuple[float, float] | None, nodes: int = 15) -> Any:
    from jaxlik.models import meta

    shell.only_with(name == "poisson-gamma", "--model poisson-gamma", gamma=gamma)
    if name == "binomial-normal":
        return meta.binomial_normal(nodes=nodes)
    shape, rate = gamma or (None, None)
    return meta.poisson_gamma(shape=shape, rate=rate, nodes=nodes)


def run(
    file: shell.Source,
    control: shell.Control = None,
    model: Name = "poisson-gamma",
    follow_up: Annotated[
        Literal["arm", "study"], typer.Option(help="Whose follow-up figure to prefer.")
    ] = "arm",
    gamma: Gamma = None,
    posterior: Annotated[
        bool, typer.Option("--posterior", help="Add the posterior summaries.")
    ] = False,
    mean_prior: Annotated[
        str | None, typer.Option(help="normal:VARIANCE [default: normal:1e6].")
    ] = None,
    sd_prior: Annotated[
        str | None,
        typer.Option(help="half-normal:VARIANCE or uniform:TOP [default: half-normal:0.26]."),
    ] = None,
    sensitivity: Annotated[
        str | None, shell.numbers("Follow-up ratios to try where arms are unreported.")
    ] = None,
    nodes: shell.Nodes = None,
    intervals: shell.Intervals = "wald",
    level: shell.Level = 0.95,
    check: shell.Check = False,
    plot: shell.Plot = None,
    profile: shell.Profile = None,
    json: shell.Json = False,
) -> int:
    """Meta-analysis of rate ratios.

    FILE has a row per arm: study, treatment, events, and either exposure or patients with
    follow_up_arm and follow_up_study.

    \b
    Example:
      jaxlik meta crt_devices --control CRT --posterior --sensitivity 0.8,1,1.2
    """
    import pandas as pd

    import jaxlik as jl
    from jaxlik._cli import report
    from jaxlik.models import meta

    shell.only_with(posterior, "--posterior", mean_prior=mean_prior, sd_prior=sd_prior)
    shell.only_with(model == "poisson-gamma", "--model poisson-gamma", posterior=posterior)
    chosen, data = (
        _model(model, gamma, 15 if nodes is None else nodes),
        meta.read(file, control=control, follow_up=follow_up),
    )
    ratios, studies = (
        shell.values(sensitivity, "--sensitivity"),
        meta.study_ratios(data, level=level),
    )
    fit = jl.fit(chosen, data)
    table = report.estimates(fit, level, intervals)
    result = report.fit_result(fit, table) | report.checks(fit, check, nodes=True)
    result["studies"] = studies.reset_index()
    shown = [report.headline(result), table, "Log rate ratios by study", studies]
    if posterior:
        given: dict[str, Any] = {"mean_prior": mean_prior, "sd_prior": sd_prior}
        given |= dict(zip(("shape", "rate"), gamma or (), strict=False))
        summaries = meta.posterior(
            data, level=level, **{k: v for k, v in given.items() if v is not None}
        )
        result["posterior"] = report.by_name(summaries)
        shown += ["Posterior", summaries]
    if ratios:
        result["sensitivity"] = meta.sensitivity(chosen, data, ratios, level=level)
        shown += ["Log rate ratio by the unreported follow-up ratio", result["sensitivity"]]
    overall = table.loc[["log_rate_ratio"]].set_axis(["All studies"])
    report.draw_fit(
        plot, profile, fit, "forest", pd.concat([studies, overall]), label="log rate ratio"
    )
    report.show(result, json, *shown)
    return report.exit_code(result)


def study(
    rate_ratio: Annotated[float, typer.Option(help="The true rate ratio.")] = 1.0,
    sd: Annotated[float, typer.Option(help="The SD of the studies' log ratios.")] = 0.1,
    follow_up_ratio: Annotated[float, typer.Option(help="Treated over control follow-up.")] = 1.0,
    reporting: Annotated[
        Literal["complete", "partial", "by-design", "none"],
        typer.Option(help="Of follow-up by arm."),
    ] = "complete",
    studies: Annotated[int, typer.Option(help="Studies in each meta-analysis.")] = 20,
    model: Name = "poisson-gamma",
    gamma: Gamma = None,
    replicates: shell.Replicates = 1000,
    seed: shell.Seed = 1,
    intervals: shell.Intervals = "wald",
    level: shell.Level = 0.95,
    out: shell.Out = None,
    scheduler: shell.Scheduler = None,
    block_size: shell.BlockSize = None,
    on_device: shell.OnDevice = False,
    plot: shell.Plot = None,
    json: shell.Json = False,
) -> int:
    """Bias and coverage of a meta-analysis when follow-up by arm goes unreported.

    \b
    Example:
      jaxlik study meta --follow-up-ratio 0.9 --reporting none
    """
    options = dict(locals())
    from jaxlik._cli import report
    from jaxlik.models import meta

    scenario = meta.scenario(
        rate_ratio=rate_ratio,
        sd=sd,
        follow_up_ratio=follow_up_ratio,
        reporting=reporting,
        studies=studies,
    )
    del scenario.truth["rate_ratio"]
    return report.run_study(scenario, {model: _model(model, gamma)}, options)
