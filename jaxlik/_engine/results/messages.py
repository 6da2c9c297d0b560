"""The sentences that explain a fit: what happened, to which parameter, and what to try."""

import numpy as np

from jaxlik._engine.arrays import flatten
from jaxlik._engine.compiler.problem import Problem
from jaxlik._engine.model.cases import Case
from jaxlik._engine.model.data import first_missing
from jaxlik._engine.model.status import Flag, Reason, Status
from jaxlik._engine.running.host import OnHost
from jaxlik._engine.solvers.outcome import Outcome
from jaxlik._text import listed

_STOPS = {
    Reason.BUDGET: "It ran out of iterations. Try another start, or raise max_iterations.",
    Reason.STALLED: (
        "No step improves the log-likelihood although its slope is not zero. It may have a kink, "
        "a wrong derivative or heavy rounding error: run jaxlik.check_derivatives."
    ),
    Reason.WALL: (
        "The log-likelihood or a derivative stops being finite just beyond this point. Declare "
        "the limit with Real(lower=, upper=), or avoid overflow with jaxlik.logprob."
    ),
    Reason.SADDLE: "Higher points lie beside it. Try another start, or jaxlik.multistart.",
}


def explain(problem: Problem, outcome: Outcome) -> str:
    """The message for one replicate."""
    status, reason = Status(int(outcome.status)), int(outcome.reason)
    parts = [status.message]

    def say(text: str, *flags: int, values: bool = False) -> None:
        found = np.flatnonzero(np.isin(outcome.flag[: problem.parameter_count], flags))
        names = [
            problem.labels[i] + (f" = {outcome.estimate[i]:.6g}" if values else "") for i in found
        ]
        if names:
            parts.append(text.format(listed(names)))

    if status == Status.NOT_CONVERGED:
        say("Still moving: {}.", Flag.MOVING)
        parts.append(_STOPS.get(reason, _STOPS[Reason.STALLED]))
    elif status == Status.INFEASIBLE:
        parts.append(
            f"The largest violation stopped at {float(outcome.residual):.3g}. Check that the "
            "constraints agree with each other and with the bounds, or start nearer to them."
        )
    elif status != Status.NON_FINITE:
        say("Infinite: {}.", Flag.INFINITE, values=True)
        say("On a bound, so with no SE: {}.", Flag.AT_BOUND, values=True)
        say("Not determined by the data: {}.", Flag.UNDETERMINED)
        say("Without effect on the likelihood here: {}.", Flag.INERT)
        say("Not settled when the search stopped, so with no SE: {}.", Flag.UNSETTLED)
    if reason == Reason.UNBOUNDED:
        parts.append("The log-likelihood rises without limit: check it, or bound the parameter.")
    elif status == Status.DIVERGED:
        parts.append(
            "Look for separation or an empty group. A profile interval (jaxlik.confint) gives "
            "the finite limit."
        )
    elif status == Status.BOUNDARY:
        parts.append(
            "The remaining SEs take the boundary as known; prefer profile intervals "
            "(jaxlik.confint)."
        )
    elif status == Status.UNIDENTIFIED:
        parts.append("Fix or drop a parameter, add a constraint, or centre collinear covariates.")
    return " ".join(parts)


@np.errstate(all="ignore")
def offenders(problem: Problem, case: Case) -> str:
    """What is not finite at the start of a batch's first replicate."""
    evaluator = OnHost(problem, case).evaluator()
    z = evaluator.origin()
    start = flatten(evaluator.values(z).values())[: problem.parameter_count]
    if not np.isfinite(z).all():
        bad = [problem.labels[i] for i in np.flatnonzero(~np.isfinite(start))]
        found = f"The model's start is outside the domain of {listed(bad) or 'a parameter'}."
    else:
        terms = evaluator.weighted(evaluator.terms(z))
        what, finite = "Not finite", np.isfinite(terms)
        if finite.all():
            slopes = evaluator.weighted(evaluator.scores(z).jacobian)
            what, finite = "Gradient not finite", np.asarray(np.isfinite(slopes).all(axis=-1))
        where = [",".join(map(str, index)) for index in np.argwhere(~finite)]
        if not terms.ndim or not where:
            found = "Try another start; if the value is finite there, run jaxlik.check_derivatives."
        else:
            found = (
                f"{what}: term{'s' * (len(where) > 1)} {listed(where)} (counted from 0). Check "
                "those rows and the start; jaxlik.logprob handles zero counts safely."
            )
    missing = first_missing(problem.data(evaluator.case))
    return found + (f" A value is missing in {missing}." if missing else "")
