"""Numbers as people type them: decimal commas, grouped thousands, and what is left ambiguous."""

import re
import string
from collections.abc import Iterable

MISSING = frozenset({"", ".", "na", "n/a", "nan", "#n/a", "null", "<na>"})
MISSING |= {f".{letter}" for letter in string.ascii_lowercase + "_"}  # as SAS and Stata export them
YES, NO = (
    frozenset({"1", "yes", "y", "true", "t", "success"}),
    frozenset({"0", "no", "n", "false", "f", "failure"}),
)

_PLAIN = {
    mark: re.compile(rf"[+-]?(\d+[{mark}]?\d*|[{mark}]\d+)([eE][+-]?\d+)?", re.ASCII)
    for mark in ".,"
}
_GROUPED = {
    mark: re.compile(
        rf"[+-]?[1-9]\d{{0,2}}([{other} '’\u00a0\u202f]\d{{3}})+([{mark}]\d+)?", re.ASCII
    )
    for mark, other in (".,", ",.")
}


def parse(text: str, mark: str) -> float | None:
    """The number that `text` is when `mark` is the decimal mark, or None."""
    text = text.replace("−", "-")
    if _PLAIN[mark].fullmatch(text):
        return float(text.replace(",", "."))
    if _GROUPED[mark].fullmatch(text):
        return float(re.sub(rf"[^\d{mark}-]", "", text).replace(",", "."))
    return None


def is_number(text: str) -> bool:
    return parse(text, ".") is not None or parse(text, ",") is not None


def evidence(texts: Iterable[str]) -> set[str]:
    """The decimal marks that some cell can only be read with."""
    marks: set[str] = set()
    for text in texts:
        if "," in text or ("." in text and "." not in marks):
            readable = [mark for mark in ".," if parse(text, mark) is not None]
            marks.update(readable if len(readable) == 1 else ())
    return marks
