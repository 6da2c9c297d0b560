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
from jaxlik._io import formulas
from jaxlik._io.numbers import NO, YES
from jaxlik._io.reader import open_table
from jaxlik._io.table import key
from jaxlik._toolkit import sealed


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

    def __repr__(self) -> str:
        return f"Cohort({len(self.treated):,} rows, {int(self.treated.sum()):,} treated)"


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
    formula: str, what: str, frame: pd.DataFrame, *others: pd.DataFrame
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Matrices for `frame` and each of `others`, stacked, without aliased columns."""
    matrix, names = formulas.design_matrix(formula, frame, what, *others)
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
        propensity, outcome_model: right-hand sides of formulas. In `outcome_model` the treatment
            is 0/1; by default it is the treatment plus the propensity's terms.
        missing: `"error"`, or `"drop"` to leave out incomplete rows with a warning.
    """
    lenient = one_of(missing, "missing", ("error", "drop")) == "drop"
    outcome_model = outcome_model or f"`{treatment}` + {propensity}"
    before, after = (
        formulas.variables(propensity, "propensity"),
        formulas.variables(outcome_model, "outcome"),
    )
    spellings = [name for name in after if key(name) == key(treatment)]
    if not spellings:
        raise ValueError(f"the outcome model must contain the treatment, {treatment}")
    if key(treatment) in map(key, before) or key(outcome) in map(key, [*before, *after]):
        raise ValueError(
            "the propensity formula cannot use the treatment, and neither formula the outcome"
        )
    names = sorted({*before, *after} - {*spellings})
    table = open_table(source, (treatment, outcome, *names))
    complete = (
        ~table.frame([treatment, outcome, *names], missing=lenient).isna().any(axis=1).to_numpy()
        if lenient
        else None
    )
    dropped = 0 if complete is None else int(np.sum(~complete))
    if complete is not None and dropped:
        warnings.warn(
            f"{dropped} of {len(table)} rows have missing values and are left out.", stacklevel=2
        )
        table = table.subset(complete)
    try:
        covariates, y = table.frame(names), table.typed(outcome)
        coded = {str(label).casefold() for label in set(table.labels(treatment))} <= YES | NO
    except ValueError as error:
        hint = ". To leave such rows out, say so (--missing drop)" * (" is missing" in str(error))
        raise ValueError(f"{error}{hint}") from None
    treated = (
        table.binary(treatment)
        if coded and control is None
        else table.arms(treatment, control)[0] * 1.0
    )
    if y.dtype == object:
        y = table.binary(outcome) if len(set(y)) <= 2 else table.numbers(outcome)
    if min(treated.sum(), len(treated) - treated.sum()) < 2 or not np.ptp(y):
        raise ValueError(
            f"{table.name} needs two rows on each treatment and an outcome that varies"
        )

    x, x_names = _design(propensity, "propensity", covariates)
    worlds = (covariates.assign(**dict.fromkeys(spellings, t)) for t in (treated, 0.0, 1.0))
    q, q_names = _design(outcome_model, "outcome", *worlds)
    switching = np.any(q[1] != q[2], axis=0)
    models = (x[0], x_names), (q[0].copy(), q_names), switching, q[1:, :, switching]
    return Cohort(treated, y, np.asarray(table.places), dropped, covariates, *models)
