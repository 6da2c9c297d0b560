"""What a fitted marginal model says about the table, and new tables from it."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

import jaxlik as jl
from jaxlik._display import wald_frame
from jaxlik._toolkit import CELLS, TableModel, end_point, position, residual_variance
from jaxlik.models._goodness import GoodnessOfFit, compare_counts, with_p_value
from jaxlik.models.marginal._build import build
from jaxlik.models.marginal._profiles import Profiles


def _counts(fit: jl.Fit, *, single: bool = False) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Complete counts, their fitted values and the fitted probabilities, by group and cell."""
    if not isinstance(fit.model, TableModel):
        raise TypeError("this needs the fit of a marginal model")
    if single and np.ndim(fit.status):
        raise ValueError("this needs a single fit: index the batch, as fits[0]")
    data, structure = fit.data, fit.model.structure
    observed = data.counts if isinstance(data, Profiles) else data[..., None, :]
    totals = structure.margins[-structure.totals :]
    reached = np.asarray(fit.status) < jl.Status.NOT_CONVERGED
    chances = np.where(reached[..., None, None], end_point(fit)[CELLS], np.nan)
    return observed, observed @ totals.T @ totals * chances, chances


def goodness_of_fit(fit: jl.Fit) -> GoodnessOfFit:
    """G² and X² against the observed table.

    With missing responses, G² is against the saturated model of the same subjects, and there is
    no X².
    """
    observed, fitted, _ = _counts(fit)
    structure = fit.model.structure  # type: ignore[attr-defined]
    df = observed.shape[-2] * (observed.shape[-1] - structure.totals) - fit.n_parameters
    if not (isinstance(fit.data, Profiles) and fit.data._layout.patterns):
        return compare_counts(observed, fitted, df, axes=(-1, -2))
    saturated = build(fit.data._layout, ("saturated",) * 3, "baseline", "local", True)
    best = (jl.fit_many if np.ndim(fit.status) else jl.fit)(saturated, fit.data)
    valid = np.isfinite(fitted).all(axis=(-1, -2)) & best.usable
    deviance = np.where(valid, np.maximum(2 * (best.loglik - fit.loglik), 0), np.nan)
    return with_p_value(deviance, deviance * np.nan, df)


def _with_groups(table: Profiles, columns: Mapping[str, Any]) -> pd.DataFrame:
    own = pd.DataFrame(columns)
    groups = table.groups.loc[table.groups.index.repeat(len(own) // len(table.groups))]
    groups = groups.rename(columns={name: f"{name} (group)" for name in own})
    return pd.concat([groups.reset_index(drop=True), own], axis=1)


def fitted_table(fit: jl.Fit) -> pd.DataFrame:
    """A row per cell: observed and fitted counts of complete profiles, and adjusted residuals.

    A residual is NaN where the model fits a cell exactly, and with missing responses.
    """
    observed, fitted, chances = _counts(fit, single=True)
    residual = np.full(observed.shape, np.nan)
    if not fit.model.incomplete:  # type: ignore[attr-defined]
        variance = residual_variance(fit)
        varies = variance > 1e-6 * np.maximum(fitted, 1)
        residual[varies] = (observed - fitted)[varies] / np.sqrt(variance[varies])
    values = {
        "observed": observed,
        "fitted": fitted,
        "probability": chances,
        "adjusted_residual": residual,
    }
    columns = {name: array.ravel() for name, array in values.items()}
    if not isinstance(fit.data, Profiles):
        return pd.DataFrame(columns)
    layout = fit.data._layout
    profiles = list(itertools.product(layout.categories, repeat=len(layout.shape))) * len(observed)
    names = [f"{name} (response)" if name in columns else name for name in layout.responses]
    return _with_groups(
        fit.data, {**dict(zip(names, zip(*profiles, strict=True), strict=True)), **columns}
    )


def fitted_margins(fit: jl.Fit) -> pd.DataFrame:
    """Observed and fitted proportions, a row per group, period and category."""
    observed, _, chances = _counts(fit, single=True)
    table = fit.data
    if not isinstance(table, Profiles):
        raise TypeError("margins by period need a model built by marginal.model")
    layout = table._layout
    periods, count = len(layout.shape), len(layout.categories)

    def by_period(block: np.ndarray, pattern: Any) -> np.ndarray:
        margins = np.zeros((len(block), periods, count))
        block = block.reshape(len(block), *layout.shape[: sum(pattern)])
        for axis, t in enumerate(np.flatnonzero(pattern), 1):
            margins[:, t] = np.moveaxis(block, axis, 1).reshape(len(block), count, -1).sum(-1)
        return margins

    blocks = np.split(table.partial, np.cumsum(layout.pattern_sizes, dtype=int), axis=1)
    seen = by_period(observed, [True] * periods) + sum(map(by_period, blocks, layout.patterns))
    group, period, category = np.indices(seen.shape).reshape(3, -1)
    columns: dict[str, Any] = {"period": period + 1}
    if layout.treatments:
        columns["treatment"] = np.array(layout.treatments)[group, period]
    with np.errstate(invalid="ignore"):
        shares = seen / seen.sum(-1, keepdims=True)
    columns |= {"category": np.array(layout.categories)[category], "observed": shares.ravel()}
    return _with_groups(table, {**columns, "fitted": by_period(chances, [True] * periods).ravel()})


def contrast(fit: jl.Fit, weights: Mapping[str, float], *, level: float = 0.95) -> pd.DataFrame:
    """A weighted sum of coefficients with its SE and Wald interval; a row per replicate."""
    indices, w = [position(fit, name) for name in weights], np.array(list(weights.values()), float)
    estimate = np.atleast_1d(np.stack([fit.estimate[name] for name in weights], -1) @ w)
    variance = np.atleast_1d(fit.covariance[..., indices, :][..., indices] @ w @ w)
    name = " ".join(f"{value:+g} {label}" for label, value in weights.items())
    return wald_frame(estimate, np.sqrt(variance), [name] * len(estimate), level)


def scenario(
    model: jl.Model,
    table: Profiles,
    coefficients: Mapping[str, float] | None = None,
    *,
    sizes: Any = None,
) -> jl.Scenario:
    """Tables drawn from a fitted or specified model, for `jaxlik.study`.

    The model is fitted to `table` with the given `coefficients` held, so `table` supplies whatever
    they leave open. `sizes` replaces the number of subjects per group; then no response is missing.
    """
    fit = jl.fit(model, table, fixed=coefficients)
    if not fit.usable:
        raise ValueError(f"the model cannot be simulated from: {fit.message}")
    chances = _counts(fit)[2]
    if sizes is not None:
        sizes = np.asarray(sizes)
        if sizes.shape not in ((), (len(chances),)) or not np.all((sizes >= 1) & (sizes % 1 == 0)):
            raise ValueError(
                f"sizes must be one whole number, or one for each of {len(chances)} groups"
            )
        table = Profiles(chances * sizes[..., None], 0 * table.partial, table._layout)
    block = int(np.clip(2**20 // chances.size, 1, 1024))
    drawn = jl.Scenario.from_model(model, {**fit.estimate, CELLS: chances}, table, block=block)
    del drawn.truth[CELLS]
    return drawn
