"""Design matrices from formulas. Only the user's formula is evaluated, never a file's text."""

import re
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxlik._columns import independent_columns

if TYPE_CHECKING:
    import formulaic


def _parse(formula: str, what: str) -> "formulaic.SimpleFormula":
    import formulaic

    try:
        parsed = formulaic.Formula(formula)
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"the {what} formula {formula!r} cannot be read: {reason}") from error
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise ValueError(f"the {what} formula takes a right-hand side only: got {formula!r}")
    return parsed


def variables(formula: str, what: str, known: Iterable[str] = ()) -> list[str]:
    """The columns that a formula names. In `sex.str.upper()` the column is `sex`."""
    known = set(known)
    found = (str(name) for name in _parse(formula, what).required_variables)
    return sorted({name if name in known else name.split(".")[0] for name in found} - {"np"})


def design_matrix(
    formula: str, frame: pd.DataFrame, what: str, *others: pd.DataFrame
) -> tuple[np.ndarray, list[str]]:
    """The matrix and its column names. Rows for `others`, coded as `frame` was, follow it."""
    import formulaic

    # As objects, text is categorical to every version of formulaic and pandas.
    frames = [
        f.astype({n: object for n, c in f.items() if c.dtype == "str"}) for f in (frame, *others)
    ]
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore", DeprecationWarning)
            first = _parse(formula, what).get_model_matrix(
                frames[0], na_action="ignore", context={}
            )
            rest = [first.model_spec.get_model_matrix(other) for other in frames[1:]]
    except formulaic.errors.FormulaicError as error:
        raise ValueError(
            f"the {what} formula failed: {str(error).splitlines()[0]} It can use "
            f"{', '.join(map(str, frame.columns)) or 'no variables'}."
        ) from error
    names = [re.sub(r"(\[(?:T\.)?-?\d+)\.0\]", r"\1]", str(name)) for name in first.columns]
    matrix = np.vstack(
        [np.asarray(m, float).reshape(len(frame), len(names)) for m in (first, *rest)]
    )
    for row, column in np.argwhere(~np.isfinite(matrix))[:1]:
        raise ValueError(
            f"the {what} term {names[column]} is not finite in data row {row % len(frame) + 1}"
        )
    return matrix, names


def full_rank(matrix: np.ndarray, names: list[str]) -> tuple[np.ndarray, list[str], list[str]]:
    """The matrix without columns aliased with earlier ones, their names, and the names dropped."""
    kept = independent_columns(
        np.asarray(np.linalg.qr(matrix, mode="r")) if matrix.size else matrix
    )
    chosen = [name for name, keep in zip(names, kept, strict=True) if keep]
    return matrix[:, kept], chosen, [name for name in names if name not in chosen]
