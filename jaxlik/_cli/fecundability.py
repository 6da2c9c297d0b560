"""`jaxlik fecundability`."""

import warnings
from typing import Annotated, Any, Literal

import typer

from jaxlik._cli import shell

ModelName = Literal[
    "all",
    "homogeneous",
    "moments",
    "beta-geometric",
    "pooled",
    "mantel-haenszel",
    "logit-normal",
    "beta-ratio",
    "mixture",
]
Rule = Literal["failure-ratio", "cohlen", "free", "even-cycle"]
_METHODS = {
    "homogeneous": "One probability of success per cycle, p, for everyone on a treatment",
    "moments": "The probability of success per cycle has any distribution, known by its moments",
    "beta-geometric": "The probability of success per cycle has a beta distribution of mean p",
    "pooled": "The success rates are pooled over cycles",
    "mantel-haenszel": "The success rates are compared within cycles, after Mantel and Haenszel",
    "logit-normal": "The logit of the probability of success per cycle is normal among subjects",
    "beta-ratio": "The probability of success per cycle is beta, with a logit link for its mean",
    "mixture": "The probability of success per cycle has a few classes, with a log link",
}


def _compared(data: Any, name: str = "theta") -> str | None:
    what = "mean success rates" if name == "theta" else "a subject's odds of success"
    return f"{name} is the ratio of {what}, {data.arms[-1]!r} against {data.arms[0]!r}." * (
        len(data.arms) > 1
    )


def run(
    file: shell.Source,
    control: shell.Control = None,
    model: Annotated[ModelName, typer.Option(help="One method, or all side by side.")] = "all",
    design: Annotated[
        Literal["alternating", "parallel"] | None,
        typer.Option(help="Needed for two treatments without a sequence column."),
    ] = None,
    order: Annotated[int | None, typer.Option(help="moments: how many [default: 3].")] = None,
    form: Annotated[
        Literal["binomial", "multinomial"] | None, typer.Option(help="moments: the likelihood.")
    ] = None,
    canonical: Annotated[
        bool, typer.Option("--canonical", help="moments: only those of a real distribution.")
    ] = False,
    rule: Annotated[
        Rule | None,
        typer.Option(help="beta-geometric: the cross-over rule [default: failure-ratio]."),
    ] = None,
    odd_cycles: Annotated[
        bool, typer.Option("--odd-cycles", help="pooled, mantel-haenszel: use odd cycles only.")
    ] = False,
    covariates: Annotated[str | None, typer.Option(help="Subject-level models: a formula.")] = None,
    sterile: Annotated[
        bool, typer.Option("--sterile", help="Subject-level models: some never succeed.")
    ] = False,
    classes: Annotated[int | None, typer.Option(help="mixture: how many [default: 2].")] = None,
    nodes: shell.Nodes = None,
    intervals: shell.Intervals = "wald",
    level: shell.Level = 0.95,
    check: shell.Check = False,
    plot: shell.Plot = None,
    profile: shell.Profile = None,
    json: shell.Json = False,
) -> int:
    """Time to first success when subjects differ in fertility.

    FILE has columns cycle, at_risk and successes, and for two arms treatment and sequence; or a
    row per subject and cycle, with columns subject, cycle, treatment and success; or a row per
    subject, with the cycles tried and success in the last.

    \b
    Example:
      jaxlik fecundability insemination --control fresh
    """
    from jaxlik._cli import report
    from jaxlik.models import fecundability

    comparator = model in ("pooled", "mantel-haenszel")
    shell.only_with(
        model == "moments", "--model moments", order=order, form=form, canonical=canonical
    )
    shell.only_with(model == "beta-geometric", "--model beta-geometric", rule=rule)
    shell.only_with(comparator, "--model pooled or mantel-haenszel", odd_cycles=odd_cycles)
    shell.only_with(model != "all", "one --model", profile=profile)
    profiled = intervals == "profile"
    shell.only_with(
        not comparator, "a likelihood model", check=check, plot=plot, intervals=profiled
    )
    subject_level = model in ("logit-normal", "beta-ratio", "mixture")
    shell.only_with(
        subject_level, "a subject-level --model", covariates=covariates, sterile=sterile
    )
    shell.only_with(model == "mixture", "--model mixture", classes=classes)
    shell.only_with(model == "logit-normal", "--model logit-normal", nodes=nodes)
    data = _read(file, control, design, covariates, subject_level)
    if model == "all":
        return _side_by_side(data, level, intervals, check, plot, json)

    rates = None
    if comparator:
        result, table = _comparator(data, model, odd_cycles, level)
    else:
        chosen = fecundability.homogeneous()
        if model == "moments":
            order = min(3, data.at_risk.shape[1]) if order is None else order
            chosen = fecundability.moments(order, form=form or "binomial", canonical=canonical)
        elif model == "beta-geometric":
            chosen = fecundability.beta_geometric(rule or "failure-ratio")
        elif model == "logit-normal":
            chosen = fecundability.logit_normal(
                sterile=sterile, nodes=25 if nodes is None else nodes
            )
        elif model == "beta-ratio":
            chosen = fecundability.beta_ratio(sterile=sterile)
        elif model == "mixture":
            chosen = fecundability.mixture(2 if classes is None else classes, sterile=sterile)
        fit, result, table = _likelihood(chosen, data, level, intervals, check)
        result |= report.checks(fit, False, nodes=model == "logit-normal")
        slopes = table.index.str.startswith("beta[")
        kind = "risk_ratio" if model == "mixture" else "odds_ratio"
        if slopes.any():
            table = report.with_ratios(table, slopes, kind)
            result["estimates"] = report.by_name(table)
    settings = {"order": order, "form": form, "classes": classes, "covariates": covariates}
    settings["rule"] = rule or (
        "failure-ratio" if model == "beta-geometric" and len(data.arms) > 1 else None
    )
    chosen_as = [f"{name}: {value}" for name, value in settings.items() if value is not None]
    chosen_as += (
        ["canonical"] * canonical
        + ["odd cycles only"] * odd_cycles
        + ["some are sterile"] * sterile
    )
    name = model + f" ({'; '.join(chosen_as)})" * bool(chosen_as)
    title = f"Time to first success: the {name} model"
    if not comparator and isinstance(data, fecundability.CycleCounts):
        result["fitted"] = rates = fecundability.fitted_rates(fit)
        report.draw_fit(plot, profile, fit, level, "fecundability", fit, title=title)
    elif not comparator:
        report.draw_scales(plot, profile, fit, level, _scales(table, kind), title)
    method = [
        f"Time to first success{'' if comparator else ', by maximum likelihood'}.",
        _METHODS[model] + f" ({'; '.join(chosen_as)})" * bool(chosen_as) + ".",
        _compared(data, "odds_ratio" if model == "logit-normal" else "theta"),
        report.intervals_are(level, intervals),
    ]
    report.show(result, json, method, report.headline(result), table, rates)
    return report.exit_code(result)


def _scales(table: Any, kind: str) -> dict[str, Any]:
    """The effects if there are any, and else each parameter on an axis of its own."""
    effect = table.filter(regex=r"^log_", axis=0).rename(
        index=lambda name: name.removeprefix("log_")
    )
    slopes = table.filter(regex=r"^beta\[", axis=0).rename(index=lambda name: name[5:-1])
    if len(effect) or len(slopes):
        return {"ratio of the treatments": effect, kind.replace("_", " "): slopes}
    return {name: table.loc[[name]] for name in table.index}


def _read(file: Any, control: Any, design: Any, covariates: Any, subject_level: bool) -> Any:
    """Subjects if the file has them and the model takes them; otherwise a cycle table."""
    from jaxlik._io import formulas
    from jaxlik._io.reader import open_table
    from jaxlik.models import fecundability
    from jaxlik.models.fecundability._reading import COLUMNS, check_design, has_subjects

    table = open_table(file, (*COLUMNS, *formulas.mentioned(covariates)))
    shell.only_with(
        has_subjects(table), "rows of subjects", covariates=covariates, event=file.event
    )
    if not (subject_level and has_subjects(table)):
        return fecundability.read(table, control=control, design=design)
    subjects = fecundability.read_subjects(table, control=control, covariates=covariates)
    check_design(subjects, design)
    return subjects


def _comparator(data: Any, name: str, odd_cycles: bool, level: float) -> tuple[Any, Any]:
    import numpy as np

    from jaxlik._cli import report
    from jaxlik._display import two_sided, wald_frame
    from jaxlik.models import fecundability

    method = fecundability.pooled if name == "pooled" else fecundability.mantel_haenszel
    ratio = method(data, odd_cycles=odd_cycles)
    table = wald_frame([ratio.log_theta], [ratio.se], ["log_theta"], level)
    table.loc["theta"] = np.exp(table.loc["log_theta"])
    table.loc["theta", "se"] = ratio.theta * ratio.se
    table["p"] = float(two_sided(ratio.log_theta, ratio.se))
    status = "converged" if np.isfinite(ratio.log_theta) else "diverged"
    status = "unidentified" if np.isnan(ratio.log_theta) else status
    blank = dict.fromkeys(("message", "loglik", "deviance", "pearson", "df", "p"))
    return {"status": status, **blank, "estimates": report.by_name(table)}, table


def _likelihood(
    model: Any, data: Any, level: float, intervals: str, check: bool, name: str = ""
) -> tuple[Any, dict[str, Any], Any]:
    """The fit, its JSON form and its table. Side by side (`name`), only θ is profiled."""
    import jaxlik as jl
    from jaxlik._cli import report
    from jaxlik.models import fecundability

    fit = jl.fit(model, data)
    main = [label for label in ("log_theta", "theta") if label in fit.labels]
    table = report.estimates(fit, level, intervals, main if name and intervals == "profile" else ())
    tabled = isinstance(data, fecundability.CycleCounts)
    result = report.fit_result(fit, table, fecundability.goodness_of_fit(fit) if tabled else None)
    if "moments" in fit.estimate and fit.usable:
        result["valid_moments"] = fecundability.valid_moments(fit)
        if not result["valid_moments"] and not name:
            shell.note("no distribution has the fitted moments; --canonical keeps to those that do")
    return fit, result | report.checks(fit, check, name=name), table


def _side_by_side(
    data: Any, level: float, intervals: str, check: bool, plot: Any, json: bool
) -> int:
    import numpy as np
    import pandas as pd

    import jaxlik as jl
    from jaxlik._cli import report, tables
    from jaxlik._threads import side_by_side
    from jaxlik.models import fecundability

    switches, two_arms = np.diff(data.treatment) != 0, len(data.arms) == 2
    models = {"homogeneous": fecundability.homogeneous()}
    models |= {
        f"moments-{k}": fecundability.moments(k) for k in (2, 3, 4) if k <= switches.shape[1] + 1
    }
    rules = ["failure-ratio", "cohlen", "free"] + ["even-cycle"] * bool(switches.all())
    if switches.any():
        models |= {rule: fecundability.beta_geometric(rule) for rule in rules}
    elif switches.size:
        models["beta-geometric"] = fecundability.beta_geometric()
    # Compiling takes nearly all the time, and it can use every core.
    batch = data._with(at_risk=data.at_risk[None], successes=data.successes[None])
    side_by_side(lambda one: fecundability.fitted_rates(jl.fit_many(one, batch)), models.values())

    results, fits = {}, {}
    methods = [(name, odd) for odd in (False, True) for name in ("pooled", "mantel-haenszel")]
    for name, odd in [*(methods if two_arms else []), *((name, False) for name in models)]:
        label = name + "-odd" * odd
        with warnings.catch_warnings(record=True) as caught:
            if name in models:
                fits[name], results[name], _ = _likelihood(
                    models[name], data, level, intervals, check, name
                )
            else:
                results[label] = _comparator(data, name, odd, level)[0]
        for warning in caught:
            shell.note(f"{label}: {warning.message}")

    rows = {}
    for name, result in results.items():
        found = result["estimates"]
        main = found.get("theta") or found.get("p") or found["moments[1]"]
        se = (
            {"se_log_theta": found["log_theta"]["se"], "p": main["p"]}
            if two_arms
            else {"se": main["se"]}
        )
        limits = {key: main[key] for key in ("lower", "upper")}
        row = {"theta" if two_arms else "mean_p": main["estimate"], **limits, **se}
        rows[name] = {**row, **{key: result[key] for key in ("deviance", "df", "status")}}
    table = pd.DataFrame.from_dict(rows, "index").rename_axis("method")
    method = [
        f"Time to first success, by {len(rows)} methods side by side.",
        _compared(data) or "mean_p is the mean probability of success per cycle.",
        "The pooled, Mantel-Haenszel and homogeneous rows take subjects as equally fertile; the "
        "others let them differ."
        if two_arms
        else None,
        report.intervals_are(level, intervals),
    ]
    errors = table.assign(se=table["theta"] * table["se_log_theta"]) if two_arms else table
    table = table.astype({"deviance": float, "df": float})
    invalid = [name for name, result in results.items() if result.get("valid_moments") is False]
    footnote = (
        f"No distribution has the fitted moments of {', '.join(invalid)}." if invalid else None
    )
    drawn = next(x for x in ("failure-ratio", "beta-geometric", "homogeneous") if x in fits)
    report.draw(
        plot, "fecundability", fits[drawn], title=f"Time to first success: the {drawn} model"
    )
    report.show(
        {"methods": results}, json, method, report.Ready(tables.as_text(table, errors)), footnote
    )
    return report.exit_code(*results.values())
