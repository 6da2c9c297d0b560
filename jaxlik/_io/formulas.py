"""Design matrices from formulas. Only the user's formula is evaluated, never a file's text."""

import functools
import re
import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxlik._columns import independent_columns
from jaxlik._io.columns import as_label, key
from jaxlik._io.notation import Rewritten, rewritten
from jaxlik._text import listed, quoted
from jaxlik._voice import say

if TYPE_CHECKING:
    import formulaic

# What R's users write, and what to write here.
_FIXES = {
    r"\bns\(": 'For a natural spline, write cr(x, df=3, constraints="center").',
    r"\b(s|rcs|pspline)\(": "For a spline, write bs(x, df=4).",
    r"\boffset\(": "These models take no offset.",
    r"\bcut\(": "For a threshold, write I(x > 50).",
    r"\binteraction\(": "For an interaction, write a:b.",
    r"\([^()]*%in%": 'For membership, write x.isin(["a", "b"]).',
    r"\([^()]*[<>=][^()]*[&|]": "Put each comparison in brackets: I((a > 1) & (b < 2)).",
    r"\(\s*[^()]*\|[^()]*\)": "These formulas take no random effects.",
    r"!(?!=)": "For 'not', write ~ within I(), as I(~(x > 1)).",
    r"(^|[\s+~])\.($|[\s+*^-])": "Name each column in place of the dot.",
    r"\w \w": "Put a name that has spaces between backticks, as `blood pressure`.",
}


def _factor(x: Any, levels: Any = None) -> Any:
    from formulaic.transforms import C

    return C(x, levels=None if levels is None else list(levels))


def _relevel(x: Any, ref: Any) -> Any:
    values = pd.Series(getattr(x, "__wrapped__", x))
    levels = list(pd.Categorical(values).categories)
    first = [level for level in levels if as_label(level) == as_label(ref)]
    if not first and len(levels) > 1:
        raise ValueError(f"{ref!r} is not among the levels {listed(list(map(as_label, levels)))}")
    return _factor(values, first + [level for level in levels if level not in first])


@functools.cache
def _functions() -> Mapping[str, Any]:
    """formulaic's transforms, and those of R's functions that mean the same here."""
    from formulaic.transforms import TRANSFORMS

    ours: dict[str, Any] = {
        "factor": _factor,
        "as.factor": _factor,
        "relevel": _relevel,
        "c": lambda *x: list(x),
    }
    ours |= {"sqrt": np.sqrt, "log1p": np.log1p, "pmin": np.minimum, "pmax": np.maximum}
    ours |= {"ifelse": np.where, "as.numeric": lambda x: np.asarray(x, float)}
    return {**ours, "TRUE": True, "FALSE": False, **TRANSFORMS}


def _failure(formula: str, what: str, reason: str, frame: pd.DataFrame | None = None) -> ValueError:
    bare = re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", "x", formula)
    fixes = [fix for pattern, fix in _FIXES.items() if re.search(pattern, bare)][:1]
    if not fixes and frame is not None:
        fixes = [f"It can use {', '.join(map(str, frame.columns)) or 'no variables'}."]
    return ValueError(" ".join([f"the {what} formula {formula!r} {reason.rstrip('.')}.", *fixes]))


def _parse(
    formula: str, what: str, exists: Callable[[str], bool]
) -> tuple["formulaic.SimpleFormula", Rewritten]:
    import formulaic

    plain = rewritten(formula, exists, _functions())
    try:
        parsed = formulaic.Formula(plain.text)
    except Exception as error:
        reason = plain.restored(str(error).splitlines()[0])
        raise _failure(formula, what, f"cannot be read: {reason}") from error
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise _failure(formula, what, "takes a right-hand side only")
    return parsed, plain


def mentioned(*formulas: str | None) -> list[str]:
    """Whatever may be a column's name, to help find a file's header."""
    found = re.findall(r"`([^`]*)`|([^\W\d][\w.]*+)(?!\()", " ".join(filter(None, formulas)))
    return [ticked or name for ticked, name in found]


def variables(formula: str, what: str, exists: Callable[[str], bool]) -> list[str]:
    """The columns that a formula names, as it spells them, whether or not each `exists`."""
    return sorted(set(_parse(formula, what, exists)[1].columns.values()))


def _describe(
    frame: pd.DataFrame, what: str, names: list[str], spec: Any, plain: Rewritten
) -> None:
    """Say which levels are the references, and which few-valued numbers are not categories."""
    for factor, (kind, state) in spec.encoder_state.items():
        term, levels = plain.restored(factor), list(map(as_label, state.get("categories", ())))
        left = [x for x in levels if not any(f"{term}[T.{x}]" in name for name in names)]
        if kind.value == "categorical" and len(left) == 1 < len(levels):
            others = quoted([x for x in levels if x != left[0]], 5)
            say(f"The reference level of {term} is {left[0]!r}, beside {others}.")
        elif factor in plain.columns and kind.value == "numerical" and what != "logits":
            values = frame[plain.columns[factor]]
            if 2 < values.nunique() <= 6 and not np.any(values % 1):
                say(f"{term} enters as a number; C({term}) would make it categories.")


def design_matrix(
    formula: str, frame: pd.DataFrame, what: str, *others: pd.DataFrame
) -> tuple[np.ndarray, list[str]]:
    """The matrix and its column names. Rows for `others`, coded as `frame` was, follow it."""
    headers = {key(name): name for name in frame.columns} | {name: name for name in frame.columns}
    parsed, plain = _parse(formula, what, lambda name: name in headers or key(name) in headers)
    for alias, name in plain.columns.items():
        if (header := headers.get(name, headers.get(key(name)))) is None:
            raise _failure(formula, what, f"names {name}, which is not a variable", frame)
        plain.columns[alias] = header

    def aliased(given: pd.DataFrame) -> pd.DataFrame:
        columns = {alias: given[name] for alias, name in plain.columns.items()}
        # As objects, text is categorical to every version of formulaic and pandas.
        columns = {k: x.astype(object) if x.dtype == "str" else x for k, x in columns.items()}
        return pd.DataFrame(columns, given.index)

    context = {**_functions(), **{k: _functions()[name] for k, name in plain.functions.items()}}
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore", DeprecationWarning)
            # Rows of a level that the formula leaves out would pass for the reference.
            warnings.filterwarnings("error", "Data has categories outside")
            first = parsed.get_model_matrix(aliased(frame), na_action="ignore", context=context)
            rest = [first.model_spec.get_model_matrix(aliased(x), context=context) for x in others]
        matrix = np.vstack(
            [np.asarray(m, float).reshape(len(frame), len(first.columns)) for m in (first, *rest)]
        )
    except Exception as error:
        reason = plain.restored(str(error).splitlines()[0])
        raise _failure(formula, what, f"failed: {reason}", frame) from error
    names = [re.sub(r"(\[(?:T\.)?-?\d+)\.0\]", r"\1]", plain.restored(x)) for x in first.columns]
    for row, column in np.argwhere(~np.isfinite(matrix))[:1]:
        raise ValueError(
            f"the {what} term {names[column]} is not finite in data row {row % len(frame) + 1}"
        )
    _describe(frame, what, names, first.model_spec, plain)
    return matrix, names


def full_rank(matrix: np.ndarray, names: list[str]) -> tuple[np.ndarray, list[str], list[str]]:
    """The matrix without columns aliased with earlier ones, their names, and the names dropped."""
    kept = independent_columns(
        np.asarray(np.linalg.qr(matrix, mode="r")) if matrix.size else matrix
    )
    chosen = [name for name, keep in zip(names, kept, strict=True) if keep]
    return matrix[:, kept], chosen, [name for name in names if name not in chosen]
