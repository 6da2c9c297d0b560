"""Design matrices from formulas. Only the user's formula is evaluated, never a file's text."""

import dataclasses
import re
import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxlik._columns import independent_columns
from jaxlik._io import expressions
from jaxlik._io.cells import cell_text
from jaxlik._io.columns import key
from jaxlik._io.covariates import Coding, Scale
from jaxlik._io.notation import Rewritten, rewritten
from jaxlik._io.variables import Scalar, Variable
from jaxlik._text import quoted
from jaxlik._voice import say

if TYPE_CHECKING:
    import formulaic

# Before a level's label. A binary term's one column is named for the term alone.
_LEVEL, _BINARY = "\ufdd0", "\ufdd1"
_MARKS = re.compile(rf"\[T\.{_BINARY}\w*\]|[{_LEVEL}{_BINARY}]")
_AMOUNT, _MOST_CODES = r"-?(0|[1-9]\d*)([.,]\d+)?", 10

# What R's users write, and what to write here.
_FIXES = {
    r"\bns\(": 'For a natural spline, write cr(x, df=3, constraints="center").',
    r"\b(s|rcs|pspline)\(": "For a spline, write bs(x, df=4).",
    r"\boffset\(": "These models take no offset.",
    r"\bcut\(": "For a threshold, write I(x > 50).",
    r"\binteraction\(": "For an interaction, write a:b.",
    r"(?<![\w.])\([^()<>=]*\|[^()]*\)": "These formulas take no random effects.",
    r"(^|[\s+~])\.($|[\s+*^-])": "Name each column in place of the dot.",
    r"^[^(]*[<>=!]|(?<![\w.(])\([^()]*[<>=][^()]*\)$": "Put a comparison within I(), as I(x > 50).",
    r"\w \w": "Put a name that has spaces between backticks, as `blood pressure`.",
}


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

    plain = rewritten(formula, exists, expressions.functions())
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
    term: str, variable: Variable, levels: list[Scalar], names: list[str], what: str
) -> None:
    """Say what a term stands for, and warn where its column may have been meant otherwise."""
    scale = variable.coding.scale
    if variable.is_factor:
        labels = list(map(cell_text, levels))
        left = [x for x in labels if not any(f"{term}[T.{x}]" in name for name in names)]
        if len(left) == 1 < len(labels):
            others = quoted([x for x in labels if x != left[0]], 5)
            say(f"The reference level of {term} is {left[0]!r}, beside {others}.")
        undeclared = variable.contrasts is None and not variable.coding.levels
        amounts = all(isinstance(x, str) and re.fullmatch(_AMOUNT, x) for x in levels)
        few_codes = len(labels) <= _MOST_CODES and "".join(labels).isdecimal()
        if undeclared and amounts and not few_codes:
            warnings.warn(
                f"{term} is stored as text, so it enters as {len(labels)} categories. For a "
                f"number, write as.numeric({term}).",
                stacklevel=4,
            )
    elif scale is Scale.DATES:
        say(f"{term} enters as days since 1970; C({term}) would make it categories.")
    elif variable.name == term and len(found := variable.values.unique()) > 2:
        text = f"{term} enters as a number; C({term}) would make it categories."
        if scale is Scale.PADDED:
            warnings.warn(f"{text} Its leading zeros suggest codes.", stacklevel=4)
        elif len(found) <= 6 and not np.any(np.mod(found, 1)) and what != "logits":
            say(text)


class _Terms:
    """Evaluates a formula's factors. The first data fix each one's centre, knots and levels."""

    def __init__(self, parsed: "formulaic.SimpleFormula", plain: Rewritten) -> None:
        factors = (x for term in parsed for x in term.factors)
        self.codes = dict.fromkeys(x.expr for x in factors if x.eval_method.value != "literal")
        self.plain, self.state = plain, dict[str, Any]()
        self.first = dict[str, tuple[Variable, list[Scalar]]]()

    def values(self, frame: pd.DataFrame, codings: Mapping[str, Coding]) -> dict[str, Any]:
        from formulaic.utils.stateful_transforms import stateful_eval

        known, plain = expressions.functions(), self.plain
        names = {**known, **expressions.HELPERS, **plain.strings}
        names |= {alias: known[name] for alias, name in plain.functions.items()}
        for alias, name in plain.columns.items():
            column = Variable.of(frame[name].reset_index(drop=True))
            names[alias] = Variable(
                column.values, codings.get(name, column.coding), plain.restored(alias)
            )
        codes = {code: expressions.translated(code, names) for code in self.codes}
        return {
            code: self._encoded(code, stateful_eval(python, names, None, self.state, None))
            for code, python in codes.items()
        }

    def _encoded(self, code: str, value: Any) -> Any:
        """formulaic is shown marked labels, since it takes some names for its own."""
        from formulaic.transforms import C

        value = np.array(value) if isinstance(value, list) else value
        if hasattr(value, "__formulaic_metadata__") or not expressions.is_vector(value):
            return value
        variable = Variable.of(value)
        binary = variable.coding.scale is Scale.BINARY and not variable.is_factor
        if code not in self.first:
            either: list[Scalar] = [0.0, 1.0] if binary else []
            self.first[code] = variable, variable.categories() if variable.is_factor else either
        first, levels = self.first[code]
        if not levels:
            return variable.amounts()
        places = variable.places(levels)
        for row in np.flatnonzero(places < 0)[:1]:
            raise ValueError(f"{code} is unknown, or a new level, in data row {row + 1}")
        shown: dict[Scalar, str] = {x: _LEVEL + cell_text(x) for x in levels}
        if binary:
            labels = {0.0: "False", 1.0: "True"} | {x.value: x.label for x in first.coding.levels}
            shown = {x: _BINARY + labels[x] for x in levels}
        options = dict(first.contrasts or {})
        if isinstance(base := getattr(options.get("contrasts"), "base", None), str | int | float):
            chosen = shown[first.level(base, levels)]
            options["contrasts"] = dataclasses.replace(options["contrasts"], base=chosen)
        marked = pd.Series(pd.Categorical.from_codes(places, [*shown.values()]))
        return C(marked, **options)


def design_matrix(
    formula: str,
    frame: pd.DataFrame,
    what: str,
    *others: pd.DataFrame,
    codings: Mapping[str, Coding] = {},
) -> tuple[np.ndarray, list[str]]:
    """The matrix and its column names. Rows for `others`, coded as `frame` was, follow it."""
    from formulaic import SimpleFormula
    from formulaic.parser.types import Factor, Term

    headers = {key(name): name for name in frame.columns} | {name: name for name in frame.columns}
    parsed, plain = _parse(formula, what, lambda name: name in headers or key(name) in headers)
    for alias, name in plain.columns.items():
        if (header := headers.get(name, headers.get(key(name)))) is None:
            raise _failure(formula, what, f"names {name}, which is not a variable", frame)
        plain.columns[alias] = header
    terms, rows = _Terms(parsed, plain), pd.DataFrame(index=range(len(frame)))
    ready = SimpleFormula(
        Term(
            Factor(x.expr, eval_method="lookup") if x.expr in terms.codes else x
            for x in term.factors
        )
        for term in parsed
    )
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore", DeprecationWarning)
            given, *worlds = (terms.values(x, codings) for x in (frame, *others))
            first = ready.get_model_matrix(rows, na_action="ignore", context=given)
            rest = [first.model_spec.get_model_matrix(rows, context=x) for x in worlds]
        matrix = np.vstack(
            [np.asarray(m, float).reshape(len(frame), len(first.columns)) for m in (first, *rest)]
        )
    except Warning:
        raise
    except Exception as error:
        reason = plain.restored((str(error) or repr(error)).splitlines()[0])
        raise _failure(formula, what, f"failed: {reason}", frame) from error
    names = [_MARKS.sub("", plain.restored(x)) for x in first.columns]
    for row, column in np.argwhere(~np.isfinite(matrix))[:1]:
        raise ValueError(
            f"the {what} term {names[column]} is not finite in data row {row % len(frame) + 1}"
        )
    for code, (variable, levels) in terms.first.items():
        _describe(plain.restored(code), variable, levels, names, what)
    return matrix, names


def full_rank(matrix: np.ndarray, names: list[str]) -> tuple[np.ndarray, list[str], list[str]]:
    """The matrix without columns aliased with earlier ones, their names, and the names dropped."""
    kept = independent_columns(
        np.asarray(np.linalg.qr(matrix, mode="r")) if matrix.size else matrix
    )
    chosen = [name for name, keep in zip(names, kept, strict=True) if keep]
    return matrix[:, kept], chosen, [name for name in names if name not in chosen]
