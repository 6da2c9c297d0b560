"""A cohort with the design matrices of its two models, and those models."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxlik as jl
from jaxlik._checks import one_of
from jaxlik._io import formulas, roles
from jaxlik._io.columns import key
from jaxlik._io.covariates import Coding, Level, Scale, covariates
from jaxlik._io.numbers import is_number
from jaxlik._io.reader import open_table
from jaxlik._io.table import Table
from jaxlik._io.variables import Variable
from jaxlik._text import listed
from jaxlik._toolkit import sealed
from jaxlik._voice import say


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Cohort:
    """The result of `causal.read`. `dropped` counts the rows left out for missing values."""

    treated: np.ndarray
    outcome: np.ndarray
    places: np.ndarray
    dropped: int
    _covariates: pd.DataFrame
    _propensity: tuple[np.ndarray, tuple[str, ...]]
    _regression: tuple[np.ndarray, tuple[str, ...]]
    _switching: np.ndarray  # which columns of the outcome model depend on the treatment
    _switched: np.ndarray  # those columns with everyone untreated, then with everyone treated
    _arms: tuple[str, ...]  # the labels of the untreated and the treated

    def __repr__(self) -> str:
        treated = f"{int(self.treated.sum()):,} treated: {self._arms[1]!r}"
        return f"Cohort({len(self.treated):,} rows, {treated})"


@functools.cache
def regression(labels: tuple[str, ...], logistic: bool) -> jl.Model:
    """Logistic regression, or least squares, of `y` on `x` with an optional `offset`."""

    def loglik(p: Mapping[str, Any], data: Mapping[str, Any]) -> Any:
        eta = data["x"] @ p["beta"] + data.get("offset", 0.0)
        if logistic:
            return jl.logprob.binomial_logit(data["y"], 1, eta, constant=False)
        return -jnp.square(data["y"] - eta) / 2

    params = {"beta": jl.Real(np.zeros(len(labels)))}
    return sealed(jl.Model(loglik, params, labels={"beta": labels}))


def _design(
    formula: str,
    what: str,
    codings: Mapping[str, Coding],
    frame: pd.DataFrame,
    *others: pd.DataFrame,
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Matrices for `frame` and each of `others`, stacked, without aliased columns."""
    matrix, names = formulas.design_matrix(formula, frame, what, *others, codings=codings)
    _, kept, aliased = formulas.full_rank(matrix[: len(frame)], names)
    if aliased:
        text = f"Aliased in the {what} model, and dropped: {', '.join(aliased)}"
        if others and len(formulas.full_rank(matrix, names)[1]) > len(kept):
            raise ValueError(
                f"{text}. The effect depends on it, so some group lacks one of the treatments."
            )
        warnings.warn(text, stacklevel=3)
        matrix = matrix[:, [name in kept for name in names]]
    if not kept:
        raise ValueError(f"the {what} formula has no terms")
    return matrix.reshape(-1, len(frame), len(kept)), tuple(kept)


def _complete(table: Table, parts: list[str], names: list[str]) -> Table:
    gaps = {name: table.gaps(name) for name in parts}
    absent = pd.DataFrame(gaps).join(covariates(table, names, missing=True)[0].isna())
    if not (count := int(absent.any(axis=1).sum())):
        return table
    where = listed([f"{name} {n}" for name, n in absent.sum().items() if n])
    text = f"{count} of {len(table)} rows have missing values and are left out ({where})."
    warnings.warn(text, stacklevel=3)
    say(text)
    return table.subset(~absent.any(axis=1).to_numpy())


def read(
    source: Any,
    *,
    treatment: str,
    outcome: str,
    propensity: str,
    outcome_model: str | None = None,
    control: Any = None,
    missing: str = "error",
) -> Cohort:
    """Read a row per person.

    Args:
        treatment: a 0/1 or yes/no column, or one with two labels of which `control` names one.
        outcome: numbers, or a binary one; of two other labels, `jaxlik.File(event=)` names one.
        propensity, outcome_model: right-hand sides of formulas. In `outcome_model` the treatment
            is 0/1 or its label; by default it is the treatment plus the propensity's terms.
        missing: `"error"`, or `"drop"` to leave out incomplete rows with a warning.
    """
    lenient = one_of(missing, "missing", ("error", "drop")) == "drop"
    table = open_table(source, (treatment, outcome, *formulas.mentioned(propensity, outcome_model)))
    before = formulas.variables(propensity, "propensity", table.__contains__)
    outcome_model = outcome_model or f"`{treatment}` + {propensity.strip().removeprefix('~')}"
    after = formulas.variables(outcome_model, "outcome", table.__contains__)
    headers = {name: table.column(name).header for name in (treatment, outcome, *before, *after)}
    spellings = [name for name in after if headers[name] == headers[treatment]]
    if not spellings:
        raise ValueError(f"the outcome model must contain the treatment, {treatment}")
    taken = [[headers[name] for name in names] for names in (before, [treatment, *before, *after])]
    if headers[treatment] in taken[0] or headers[outcome] in taken[1]:
        raise ValueError(
            "the propensity formula cannot use the treatment, and neither formula the outcome"
        )
    names, rows = sorted({*before, *after} - {*spellings}), len(table)
    table = _complete(table, [treatment, outcome], names) if lenient else table
    try:
        treated, arms = roles.treated(table, treatment, control)
        y, (frame, codings) = roles.measure(table, outcome), covariates(table, names)
    except ValueError as error:
        hint = ". To leave such rows out, say so (--missing drop)" * (" is missing" in str(error))
        raise ValueError(f"{error}{hint}") from None
    for name in [x for x in table.headers if key(x) == "count" and x not in headers.values()]:
        warnings.warn(f"Each row is one person: the column {name} is not read.", stacklevel=2)
    if min(treated.sum(), len(treated) - treated.sum()) < 2 or not np.ptp(y):
        raise ValueError(
            f"{table.name} needs two rows on each treatment and an outcome that varies"
        )
    say(
        f"{treatment} {arms[1]!r} ({treated.sum():,.0f} people) is compared with {arms[0]!r} "
        f"({len(treated) - treated.sum():,.0f})."
    )

    x, x_names = _design(propensity, "propensity", codings, frame)
    worded = (
        Level(x, label, x)
        for x, label in zip((0.0, 1.0), arms, strict=True)
        if not is_number(label)
    )
    either = Coding(levels=tuple(worded))  # as a number, the treatment is 0 or 1 whatever its codes
    codings |= dict.fromkeys(spellings, either)
    worlds = (frame.assign(**dict.fromkeys(spellings, t)) for t in (treated, 0.0, 1.0))
    q, q_names = _design(outcome_model, "outcome", codings, *worlds)
    switching = np.any(q[1] != q[2], axis=0)
    if not np.allclose(np.where(treated[:, None], q[2], q[1]), q[0], 1e-9, 1e-12):
        raise ValueError(
            f"a term of the outcome model depends on other people's {treatment}, as its mean "
            "does: to centre it, write center()"
        )
    models = (x[0], x_names), (q[0].copy(), q_names), switching, q[1:, :, switching]
    for name in (name for name in names if codings[name].scale is Scale.DATES):
        frame[name] = Variable(frame[name], codings[name]).amounts()
    return Cohort(treated, y, np.asarray(table.places), rows - len(table), frame, *models, arms)
