"""`jaxlik stepped-wedge`."""

from collections.abc import Iterable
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
    "cac",
)
_EFFECTS = {"identity": "risk difference", "log": "log risk ratio", "logit": "log odds ratio"}
_RANDOM = {
    "exchangeable": "a normal effect for each cluster (of SD tau)",
    "nested": "normal effects for cluster and cluster-period (of SDs tau_cluster and tau_period)",
    "decaying": "a normal effect for each cluster-period (of SD tau and correlation cac^lag)",
}


def run(
    file: shell.OptionalSource = None,
    clusters: Annotated[str | None, shell.numbers("The number of clusters.")] = None,
    periods: Annotated[str | None, shell.numbers("The number of periods.")] = None,
    per_period: Annotated[str | None, shell.numbers("People in each cluster and period.")] = None,
    sizes: Annotated[
        str | None, shell.numbers("People a period in each cluster, in order of switching.")
    ] = None,
    control: shell.Control = None,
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
    correlation: Annotated[
        Literal["exchangeable", "nested", "decaying"],
        typer.Option(help="Of a cluster's effects in different periods."),
    ] = "exchangeable",
    cac: Annotated[str | None, shell.numbers("That correlation, for adjacent periods.")] = None,
    replicates: Annotated[
        int | None,
        typer.Option(help="Trials to simulate and fit [default: 1000 with --cac, else 0]."),
    ] = None,
    small_sample: shell.SmallSample = False,
) -> int:
    """Power of a stepped wedge trial with a binary outcome, or the fit to its data.

    Solves for whichever of --clusters, --per-period and --power is left out. With --baseline, a
    FILE is the layout (cluster, period, treated, and any size). Without, it is a trial to fit, and
    also has successes and size.

    \b
    Example:
      jaxlik stepped-wedge --clusters 12 --periods 7 --per-period 10 \\
        --baseline 0.2 --effect 0.05 --icc 0.01
    """
    texts = dict(locals())
    shell.only_with(file is not None, "a FILE", control=control)
    if file is not None and baseline is None:
        planning = (*_NUMBERS, "sizes", "trend", "two_tailed", "replicates")
        shell.only_with(False, "--baseline", **{key: texts[key] for key in planning})
        shell.only_with(intervals == "wald", "--intervals wald", small_sample=small_sample)
        return _fit(texts)
    fitting = {
        "check": check,
        "profile": profile,
        "nodes": nodes,
        "intervals": intervals == "profile",
        "small_sample": small_sample,
    }
    shell.only_with(False, "a FILE to fit", **fitting)
    _plan(texts)
    return 0


def _model_is(link: str, period_effects: bool, correlation: str) -> str:
    return (
        f"The link is {link}, with {_RANDOM[correlation]} and "
        f"{'an effect for each period' if period_effects else 'no period effects'}; effect is the "
        f"{_EFFECTS[link]} of treatment against control, and baseline the untreated risk"
        f"{' in the first period' * period_effects}."
    )


def _lags_are(times: Iterable[float] | None, correlation: str) -> str:
    if times is None or correlation != "decaying":
        return ""
    lags = ", ".join(f"{x:.4g}" for x in times)
    return f"The periods are unevenly spaced, at lags of {lags} from the first."


def _fitted(data: Any, options: dict[str, Any], period_effects: bool) -> Any:
    import warnings

    import jaxlik as jl
    from jaxlik.designs import stepped_wedge

    chosen = {key: options[key] for key in ("link", "nodes", "correlation")}
    reml = options["small_sample"] and options["correlation"] != "exchangeable"
    model = stepped_wedge.model(period_effects=period_effects, reml=reml, **chosen)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The Laplace approximation")  # it is checked in full
        return jl.fit(
            model, data, covariance="CR2" if options["small_sample"] and not reml else None
        )


def _approximation(fit: Any, link: str) -> dict[str, Any]:
    """The check of the Laplace approximation, which goes to stderr too if it fails."""
    import jaxlik as jl
    from jaxlik._cli import report
    from jaxlik.designs.stepped_wedge._correlated import risks_outside

    if outside := 0 if link == "logit" else risks_outside(fit, link):
        shell.note(
            f"{outside:,} of the cells' fitted risks are below 0 or above 1, and count as those "
            f"limits: the {link} link suits these data poorly. Prefer --link logit."
        )
    check = jl.check_laplace(fit)
    if not check:
        shell.note(check.message)
    estimates = report.by_name(check.table[["better", "shift", "error"]])
    return {
        "ok": check.ok,
        "loglik_change": check.loglik_change,
        "estimates": estimates,
        "risks_outside": outside,
    }


def _adjusted(data: Any, options: dict[str, Any]) -> tuple[Any, str]:
    """The effect with period effects, to set beside the one without."""
    import warnings

    import jaxlik as jl
    from jaxlik._cli import report, tables

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jl.FitWarning)  # its status is given
        fit = _fitted(data, options, True)
    row, level = report.estimates(fit, options["level"], "wald").loc["effect"], options["level"]
    text = "Time is not adjusted for, so a trend passes for an effect. With --period-effects "
    if row["se"] > 0:
        text += f"the effect is {tables.with_limits(row[['estimate', 'lower', 'upper']], level)}"
        text += f", {tables.p_equals(row['p'])}."
    else:
        text += f"the fit is {fit.status.name}, with no SE for the effect."
    return {"status": fit.status.name.lower(), **row}, text


def _fit(options: dict[str, Any]) -> int:
    from jaxlik._cli import report
    from jaxlik.designs.stepped_wedge._reading import read_cells

    link, level, period_effects = options["link"], options["level"], options["period_effects"]
    data, cells = read_cells(options["file"], options["control"])
    fit = _fitted(data, options, period_effects)
    laplace = options["correlation"] != "exchangeable"
    table, scale = (
        report.estimates(fit, level, options["intervals"]),
        _EFFECTS[link].removeprefix("log "),
    )
    effects = table.index.str.startswith(("effect", "period"))
    if link != "identity":
        table = report.with_ratios(table, effects, scale.replace(" ", "_"))
    result = report.fit_result(fit, table) | report.checks(fit, options["check"], nodes=not laplace)
    if laplace and fit.usable:
        result["laplace"] = _approximation(fit, link)
    caution = None
    if not period_effects and data["size"].shape[1] > 1:
        result["with_period_effects"], caution = _adjusted(data, options)
        shell.note(caution)
    if options["plot"]:
        title = (
            f"Stepped wedge: {link} link, {options['correlation']} correlation, "
            f"{'with' if period_effects else 'no'} period effects"
        )
        drawn = (data, cells.clusters, cells.periods, report.panel_of(table[effects], scale), level)
        report.draw_fit(
            options["plot"], options["profile"], fit, level, "wedge", *drawn, title=title
        )
    method = [
        f"Stepped wedge trial, by {'restricted ' * bool(fit.model.reml)}maximum likelihood"
        f"{' with the Laplace approximation' * laplace}.",
        _model_is(link, period_effects, options["correlation"]),
        "period[k] compares the kth period with the first." * period_effects,
        _lags_are(cells.times, options["correlation"]),
        "icc is the intracluster correlation (ICC) of untreated outcomes within a period"
        f"{', and icc_latent that on the logistic scale' * (link == 'logit')}.",
        report.intervals_are(level, options["intervals"], fit),
    ]
    few = report.few_clusters(len(cells.clusters), "clusters", options["small_sample"])
    report.show(result, options["json"], method, report.headline(result), table, few, caution)
    return report.exit_code(result)


def _layout(options: dict[str, Any]) -> tuple[Any, Any]:
    """And the sizes, if the clusters differ."""
    from jaxlik._io.reader import open_table
    from jaxlik._voice import say
    from jaxlik.designs.stepped_wedge._reading import COLUMNS, read_plan

    sizes = shell.values(options["sizes"], "--sizes")
    if options["file"] is None:
        return None, sizes
    shell.only_with(False, "no FILE, whose column size gives them", sizes=sizes)
    table = open_table(options["file"], COLUMNS)
    sized = "size" in table and options["per_period"] is None and options["power"] is None
    if "size" in table and not sized:
        say("The column size is not read: leave out --per-period and --power to plan with it.")
    return read_plan(table, options["control"], sized=sized)


def _plan(options: dict[str, Any]) -> None:
    from jaxlik._cli import report
    from jaxlik.designs import stepped_wedge

    given: dict[str, Any] = shell.lists(options, _NUMBERS)
    shell.need(given, "baseline", "effect")
    given |= {key: options[key] for key in ("link", "two_tailed", "method", "draws", "seed")}
    given |= {key: options[key] for key in ("correlation", "replicates")}
    trend = shell.values(options["trend"], "--trend") or options["period_effects"]
    layout, sizes = _layout(options)
    rows = stepped_wedge.plan(**given, layout=layout, sizes=sizes, period_effects=trend)
    by_size = rows["per_period"].nunique() > 1 and "per_period" in given and "clusters" in given
    report.draw(options["plot"], "power", rows, "per_period" if by_size else "clusters")
    inputs = [name for name in ("baseline", "effect", "icc", "cac", "alpha") if name in rows]
    varied = [name for name in inputs if rows[name].nunique() > 1]
    shown = [*_NUMBERS[:3], *varied, "variance", "power"]
    shown += ["power_mcse"] * bool(rows["power_mcse"].any())
    shown += ["simulated_power", "simulated_power_mcse", "failed"] * ("failed" in rows)
    shown += ["hh_power_no_period", "hh_power_period", "parallel_power"]
    fixed = ", ".join(f"{name} {rows[name][0]:.4g}" for name in inputs if name not in varied)
    method = [
        "Power of a two-sided Wald test in a stepped wedge trial with new people in each period, "
        f"from the {' or '.join(rows['method'].unique())} expected "
        f"information{f' at {fixed}' * bool(fixed)}.",
        _model_is(options["link"], bool(trend), options["correlation"]),
        _lags_are(getattr(layout, "times", None), options["correlation"]),
        f"simulated_power is the rejection rate in {rows['replicates'][0]:,} simulated trials, of "
        "which those that failed give no SE and do not reject."
        if "failed" in rows
        else "",
        "The clusters differ in size, and per_period is their mean." * (sizes is not None),
        "An analysis that adjusts for time (--period-effects) has less power: compare "
        "hh_power_period." * (not trend),
    ]
    legend = "hh: the Hussey-Hughes approximations. parallel: a parallel cluster trial."
    report.show({"rows": rows}, options["json"], method, rows[shown], legend)
