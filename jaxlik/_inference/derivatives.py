"""Autodiff against extrapolated finite differences."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxlik._display import Displayed
from jaxlik._engine.arrays import spread
from jaxlik._engine.checking import causes
from jaxlik._engine.compiler.evaluator import TracedEvaluator
from jaxlik._engine.compiler.problem import Problem
from jaxlik._engine.kinds.solving import prepare
from jaxlik._engine.model.layout import element_labels
from jaxlik._engine.model.model import Model
from jaxlik._text import listed

_STEPS = 2.0 ** -np.arange(3, 43)
_MOST = 1000
_EPS = np.finfo(float).eps


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class DerivativeCheck(Displayed):
    """`table` has a row per parameter; errors are relative. True only if every row is `ok`."""

    table: pd.DataFrame

    @property
    def ok(self) -> bool:
        return bool(self.table["ok"].all())

    @property
    def message(self) -> str:
        if self.ok:
            return "The gradient and Hessian agree with finite differences."
        bad = self.table[~self.table["ok"]]
        found = [
            f"{problem} for {listed(list(rows.index))}" for problem, rows in bad.groupby("problem")
        ]
        return (
            f"Found {'; '.join(found)}. Usual causes: a kink, a root or power of 0, a `where` that "
            "singles out one value of a parameter, or a custom derivative rule."
        )

    def __bool__(self) -> bool:
        return self.ok

    def _parts(self) -> tuple[str, pd.DataFrame, str]:
        return "Derivative check", self.table, self.message


def _extrapolate(slopes: np.ndarray, noise: np.ndarray, power: int) -> tuple[Any, Any]:
    """Richardson's extrapolation down the halving steps: the best value and its likely error."""
    for order in range(1, 4):
        slopes = slopes[1:] + (slopes[1:] - slopes[:-1]) / (2.0 ** (power * order) - 1)
    jumps = np.abs(np.diff(slopes, axis=0))
    # Long steps can agree by landing on a plateau, so three in a row must.
    errors = np.maximum(jumps[:-1], jumps[1:]) + 10 * noise[5:]
    errors = np.where(np.isnan(errors), np.inf, errors)
    relative = errors / np.maximum(np.abs(slopes[1:-1]), 1e-300)
    best = np.where(relative.min(axis=0) < 1e-4, relative.argmin(axis=0), errors.argmin(axis=0))
    columns = np.arange(slopes.shape[1])
    return slopes[1:-1][best, columns], errors[best, columns]


def _differences(problem: Problem, evaluate: Any, z: np.ndarray, j: int) -> tuple[Any, Any]:
    """The derivative along coordinate j of the value and gradient; one-sided on a bound."""
    layout = problem.layout
    steps = _STEPS * (1.0 if layout.open[j] else max(abs(z[j]), 1.0))
    points = np.tile(z, (2 * len(steps) + 1, 1))
    points[1:, j] += np.concatenate([steps, -steps])
    values = np.array(evaluate(points))
    values[(points[:, j] < layout.lower[j]) | (points[:, j] > layout.upper[j])] = np.nan
    centre, (up, down), steps = values[0], values[1:].reshape(2, len(steps), -1), steps[:, None]
    noise = _EPS * (np.fmax(np.abs(up), np.abs(down)) + 1e-3 * np.abs(centre[0])) / steps
    room = np.isfinite(up[-12, 0]), np.isfinite(down[-12, 0])
    if all(room):
        return _extrapolate((up - down) / (2 * steps), noise, 2)
    return _extrapolate((up - centre if room[0] else centre - down) / steps, 4 * noise, 1)


def _coordinate_labels(problem: Problem) -> list[str]:
    labels = []
    for name, kind in problem.layout.kinds.items():
        own = np.array(element_labels(problem.model, name, kind.start.shape), object).reshape(
            kind.start.shape
        )
        labels += list(kind._coordinate_labels(own))
    return labels


def check_derivatives(
    model: Model, data: Any, *, at: Mapping[str, Any] | None = None, tolerance: float = 1e-5
) -> DerivativeCheck:
    """Compare the autodiff gradient and Hessian with finite differences, at the start or `at`.

    Derivatives are in the solver's coordinates: log for `Positive`, logit for `Probability`.
    A fault at a single point, such as a tie, shows only if the check is made there.
    """
    problem, case = prepare(model, data, many=False, start=at)
    if problem.layout.width > _MOST:
        raise ValueError(
            f"the check is limited to {_MOST} parameters: this has {problem.layout.width}"
        )
    evaluator = problem.evaluator(case)
    # Any constraints come in with arbitrary multipliers, so that they are checked too.
    multipliers = spread(problem.constraint_count)

    def along(points: np.ndarray) -> np.ndarray:
        task, repeats = "the derivative check", len(points)
        found = evaluator.staged(task, TracedEvaluator.slopes, points, multipliers, repeats=repeats)
        return -np.column_stack(found)

    with np.errstate(all="ignore"):
        z = np.asarray(evaluator.origin())
        value, gradient, hessian = (-x for x in evaluator.lagrangian(z, multipliers))
        if stray := causes.of_stray(evaluator, z):
            raise ValueError(stray.text)
        if not np.isfinite(value):
            cause = problem.cause(case, z).text
            raise ValueError(f"The log-likelihood is not finite here. {cause}")
        found = [_differences(problem, along, z, j) for j in range(z.size)]
        numeric, error = map(np.array, zip(*found, strict=True))
        unit = np.sqrt(np.fmax(np.abs(np.diag(numeric[:, 1:])), np.abs(np.diag(hessian))))
        unit = np.nan_to_num(unit)
        sizes = np.abs(numeric) + unit[:, None] * np.concatenate([[1.0], unit]) + 1e-300
        gap = np.abs(np.column_stack([gradient, hessian]) - numeric)
        # What the differences themselves cannot resolve is no evidence against autodiff.
        relative = np.maximum(gap - 3 * np.minimum(error, 1e-3 * sizes + 1e-9), 0) / sizes
    # A gradient that is not finite spoils its whole column of the Hessian; blame it alone.
    sound = np.isfinite(gradient) | ~np.isfinite(gradient)[:, None]
    errors = relative[:, 0], np.where(sound, relative[:, 1:], 0.0).max(axis=1)
    faults = {
        "a gradient that is not finite": ~np.isfinite(gradient),
        "a wrong gradient": ~(errors[0] <= tolerance),
        "a Hessian that is not finite": ~np.isfinite(np.where(sound, hessian, 0.0)).all(axis=1),
        "a wrong Hessian": ~(errors[1] <= tolerance),
    }
    fault = np.select(list(faults.values()), list(faults), "")
    columns = {"gradient": gradient, "numerical": numeric[:, 0], "gradient_error": errors[0]}
    table = {**columns, "hessian_error": errors[1], "ok": fault == "", "problem": fault}
    return DerivativeCheck(pd.DataFrame(table, pd.Index(_coordinate_labels(problem), name="name")))
