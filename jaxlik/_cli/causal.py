"""`jaxlik causal`."""

from typing import TYPE_CHECKING, Annotated, Literal

import typer

from jaxlik._cli import shell

if TYPE_CHECKING:
    from jaxlik.models.causal._effects import Effects

_Family = Literal["logistic", "linear"]


def _opening(effects: "Effects", scale: str, level: float) -> tuple[str | None, str]:
    """The primary estimator, and its result in words."""
    from jaxlik._cli import tables

    name, why = effects._primary()
    if name is None:
        return None, "There is no primary result, since no adjusted estimator could be computed."
    ((estimate, lower, upper),) = tables.printed(
        effects.estimates.loc[[name]], ("estimate", "lower", "upper")
    )
    control, treated = effects._labels
    text = f"Primary result: the {scale}, {treated!r} minus {control!r}, is {estimate}"
    if lower and upper:
        p = tables.p_equals(effects.estimates.loc[name, "p"])
        text += f" ({100 * level:g}% CI {lower} to {upper}, {p})"
    text += f". It is by {name}, {why}. The other estimators show how much that choice matters."
    return name, " ".join([text, *effects.notes])


def run(
    file: shell.Source,
    treatment: Annotated[str, typer.Option(metavar="COLUMN", help="The treatment column.")],
    outcome: Annotated[str, typer.Option(metavar="COLUMN", help="The outcome column.")],
    propensity: Annotated[str, typer.Option(help="Formula for the chance of treatment.")],
    outcome_model: Annotated[
        str | None, typer.Option(help="Formula for the outcome [default: treatment + propensity].")
    ] = None,
    control: shell.Control = None,
    estimand: Annotated[
        Literal["ate", "att"], typer.Option(help="For everyone, or the treated.")
    ] = "ate",
    family: Annotated[
        _Family | None, typer.Option(help="The outcome model [default: logistic if 0/1].")
    ] = None,
    strata: Annotated[int, typer.Option(help="Strata of the propensity.")] = 5,
    matches: Annotated[int, typer.Option(help="Nearest matches, with replacement.")] = 1,
    caliper: Annotated[
        float | None, typer.Option(help="Match in pairs within this many SDs, such as 0.2.")
    ] = None,
    update: Annotated[
        _Family | None, typer.Option(help="TMLE's update [default: as --family].")
    ] = None,
    bootstrap: Annotated[
        int, typer.Option(help="Resamples for SEs, in place of the sandwich.")
    ] = 0,
    seed: shell.Seed = 1,
    missing: Annotated[
        Literal["error", "drop"], typer.Option(help="Rows with missing values.")
    ] = "error",
    level: shell.Level = 0.95,
    check: shell.Check = False,
    plot: shell.Plot = None,
    json: shell.Json = False,
) -> int:
    """Treatment effects from an observational cohort, by eight estimators.

    FILE has a row per person.

    \b
    Example:
      jaxlik causal cohort.csv --treatment qsmk --outcome wt82_71 \\
        --propensity "sex + age + C(education)"
    """
    options = dict(locals())
    from jaxlik._cli import report
    from jaxlik.models import causal

    reading = ("treatment", "outcome", "propensity", "outcome_model", "control", "missing")
    cohort = causal.read(file, **{key: options[key] for key in reading})
    settings = (
        "estimand",
        "family",
        "strata",
        "matches",
        "caliper",
        "update",
        "bootstrap",
        "seed",
        "level",
    )
    effects = causal.estimate(cohort, **{key: options[key] for key in settings})
    models = {
        name: {
            "status": fit.status.name.lower(),
            **report.checks(fit, check, name=f"the {name} model"),
        }
        for name, fit in effects.fits.items()
    }
    result = {
        "status": max(fit.status for fit in effects.fits.values()).name.lower(),
        "estimand": estimand,
    }
    result |= {
        "people": len(cohort.treated),
        "dropped": cohort.dropped,
        "unmatched": effects.unmatched,
    }
    tables = {
        name: report.by_name(getattr(effects, name)) for name in ("estimates", "balance", "overlap")
    }
    details = {
        "largest_weights": effects.largest_weights,
        "models": models,
        "refits": effects.refits,
        "notes": effects.notes,
    }
    arms = {name: rows.droplevel(0) for name, rows in effects.arms.groupby("measure", sort=False)}
    details["arms"] = {name: report.by_name(rows) for name, rows in arms.items()}
    mean = "Risk" if "risk_ratio" in arms else "Mean"
    titles = {"control": f"{mean} under {effects._labels[0]!r}", "risk_ratio": "Risk ratio"}
    titles |= {"treated": f"{mean} under {effects._labels[1]!r}", "odds_ratio": "Odds ratio"}
    shown = [effects._parts()[0], effects.estimates]
    shown += [part for name, rows in arms.items() for part in (titles[name], rows)]
    shown += ["Balance (standardised differences)", effects.balance]
    shown += ["Overlap of the propensities", effects.overlap]
    shown += ["Largest weights", effects.largest_weights]
    matching = f"the nearest {matches} with replacement"
    errors = (
        f"{bootstrap:,} bootstrap resamples (seed {seed})" if bootstrap else "the stacked sandwich"
    )
    method = [
        f"The average effect of {treatment} on {outcome} "
        f"{'among the treated' if estimand == 'att' else 'in the whole cohort'}, as a difference "
        f"in {mean.lower()}s, by {len(effects.estimates)} estimators.",
        f"The propensity's terms are {propensity}, and the outcome's are "
        f"{outcome_model or f'{treatment} and the same'}.",
        f"Matching takes {matching if caliper is None else f'pairs within {caliper:g} SD'}, and "
        f"stratification {strata} strata.",
        f"SEs are from {errors}, but take the propensity as known for matching"
        f"{'' if bootstrap else ' and stratification'}.",
        report.intervals_are(level),
    ]
    primary, opening = _opening(effects, f"difference in {mean.lower()}s", level)
    if plot:
        marked = effects.estimates.rename(index={primary: f"{primary} (primary)"})
        panel = report.panel_of(marked, f"difference in {mean.lower()}s")
        report.draw(plot, "causal", effects, panel, level, title=effects._parts()[0])
    report.show(
        result | tables | details | {"primary": primary}, json, method, *shown, lead=opening
    )
    failed = any(not model.get("check", {"ok": True})["ok"] for model in models.values())
    return int(failed or effects.estimates["estimate"].isna().all())
