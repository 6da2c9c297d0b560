"""A formula as people type it, rewritten so that formulaic can mistake no column for code.

Each column gets a plain alias. It may then be called `center`, `class` or `bmi.1`. So does each
quoted label, which may hold brackets. R's operators become Python's, and bind as they do in R.
"""

import ast
import builtins
import itertools
import keyword
import re
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import NamedTuple

_TOKEN = re.compile(
    r"""Q\(\s*(?P<mark>["'])(?P<quoted>.*?)(?P=mark)\s*\)
    |(?P<string>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')
    |`(?P<ticked>[^`]*)`
    |%in%|%%|%/%|[<>=!]=|&&|\|\||//|(?P<whole>\d+)L\b|(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?!\w)
    |(?P<name>(?<!\.)[^\W\d]\w*(?:\.\w+)*)
    |\w+|\*\*|\s+|.""",
    re.VERBOSE | re.DOTALL,
)
_ALIAS = "jaxlik_name_{}_"
_ALIASES = re.compile(_ALIAS.format(r"\d+"))
_MODULES = ("np", "contr")
_APART = {",", "=", ":", "if", "else", "for", "lambda", "and", "or", "not"}
_INFIX = {"%in%": "({}).isin({})", "%%": "(({}) % ({}))", "%/%": "(({}) // ({}))"}
_LOOSER = {"+", "-", "*", "/", "%", "//", "<", ">", "<=", ">=", "==", "!=", *_INFIX}


class Rewritten(NamedTuple):
    text: str
    columns: dict[str, str]  # by alias: the name that the formula uses
    functions: dict[str, str]  # by alias: one of R's whose name has a dot
    strings: dict[str, str]  # by alias
    spellings: dict[str, str]  # by alias: how a coefficient's label shows it

    def restored(self, text: str) -> str:
        return _ALIASES.sub(lambda match: self.spellings.get(match[0], match[0]), text)


class _Token(NamedTuple):
    match: re.Match[str]
    after: str  # the rest of the formula, from the next character that is not a space
    calls: list[tuple[str, int]]  # the open calls and braces, each with its count of commas so far


def _tokens(formula: str) -> Iterator[_Token]:
    brackets: list[tuple[str, int] | None] = []  # None for one that only groups terms
    before = ""
    for match in _TOKEN.finditer(formula):
        text = match[0]
        yield _Token(match, formula[match.end() :].lstrip(), list(filter(None, brackets)))
        if text in ("(", "[", "{"):
            in_code = text != "(" or any(brackets) or re.fullmatch(r"[^\W\d][\w.]*", before)
            brackets.append((before, 0) if in_code else None)
        elif text in (")", "]", "}") and brackets:
            brackets.pop()
        elif text == "," and brackets and (last := brackets[-1]):
            brackets[-1] = (last[0], last[1] + 1)
        before = text


def _column_in(
    token: _Token, exists: Callable[[str], bool], known: Collection[str], bound: Collection[str]
) -> str:
    """The start of a name that is a column's, as `sex` in `sex.str.upper()`; or else nothing."""
    name, called = token.match["name"], token.after.startswith("(")
    parts = name.split(".")
    if token.calls and (re.match(r"=(?!=)", token.after) or parts[0] in bound):
        return ""
    if parts[0] in _MODULES and len(parts) > 1 and (called or token.calls) and not exists(name):
        return ""
    coding = token.calls and token.calls[-1][0] == "C" and token.calls[-1][1] > 0
    if (coding and parts[0] in known) or (called and name in known):
        return ""
    # A word between two operands is Python's, as in `a if b else c`.
    if token.calls and (name in ("True", "False", "None") or keyword.iskeyword(name)):
        ends = re.match(r"[),\]}.*/<>=!^&|%+-]", token.after) and name not in (
            "True",
            "False",
            "None",
        )
        return name if ends and exists(name) else ""
    starts = [".".join(parts[:size]) for size in range(len(parts) - called, 0, -1)]
    if found := next(filter(exists, starts if token.calls or called else starts[:1]), ""):
        return found
    if called:
        return parts[0] if starts else ""
    return "" if token.calls and (name in known or hasattr(builtins, name)) else name


def _with_ranges(items: list[str]) -> list[str]:
    """R's `1:3`, where nothing binds to its ends."""
    for i in range(len(items) - 2):
        low, colon, high = items[i : i + 3]
        alone = not i or items[i - 1] in (",", "=", "%in%")
        whole = colon == ":" and low.isdecimal() and high.isdecimal()
        if alone and whole and int(low) <= int(high):
            return _with_ranges([*items[:i], f"range({low}, {int(high) + 1})", *items[i + 3 :]])
    return items


def _bound(items: list[str]) -> str:
    """Code from its tokens and bracketed parts, with brackets wherever R binds otherwise."""
    for marks, form in ((_APART, "{}"), ({"|", "||"}, "({})"), ({"&", "&&"}, "({})")):
        if marks.intersection(items):
            return " ".join(
                " ".join(x if marks is _APART else x[0] for x in run)
                if is_mark
                else form.format(_bound(list(run)))
                for is_mark, run in itertools.groupby(items, marks.__contains__)
            )
    if "!" in items:
        at = items.index("!")
        return _bound([*items[:at], f"~({_bound(items[at + 1 :])})"])
    binary = [
        i
        for i in range(1, len(items))
        if items[i] in _LOOSER and items[i - 1] not in {*_LOOSER, "^", "**"}
    ]
    for at in (i for i in binary if items[i] in _INFIX):
        start = max((i + 1 for i in binary if i < at), default=0)
        end = min((i for i in binary if i > at), default=len(items))
        joined = _INFIX[items[at]].format(_bound(items[start:at]), _bound(items[at + 1 : end]))
        return _bound([*items[:start], joined, *items[end:]])
    tests = [False, *(bool(re.match(r"\([^()]*[<>=]", x)) for x in items), False]
    return " ".join(
        "**" if x == "^" and not (tests[i] and tests[i + 2]) else x for i, x in enumerate(items)
    )


def _warn_of_a_power(base: str, mark: str) -> None:
    warnings.warn(
        f"In a formula, {base}{mark}2 is only {base} again. For its square, write "
        f"I({base}{mark}2).",
        stacklevel=3,
    )


def rewritten(
    formula: str, exists: Callable[[str], bool], known: Mapping[str, object]
) -> Rewritten:
    """`exists` says whether the data have a column, and `known` holds the functions by name."""
    result, nested = Rewritten("", {}, {}, {}, {}), [list[str]()]
    bound = re.findall(r"\b(?:for|lambda)\s+(\w+)\s*(?:in\b|:)", formula)

    def alias(names: dict[str, str], name: str, spelling: str) -> str:
        same = (x for x in names if (names[x], result.spellings[x]) == (name, spelling))
        chosen = next(same, _ALIAS.format(len(result.spellings)))
        names[chosen], result.spellings[chosen] = name, spelling
        return chosen

    for token in _tokens(formula):
        match, text = token.match, token.match["whole"] or token.match[0]
        if (name := match["quoted"]) is not None:
            text = alias(result.columns, name, f"Q({name!r})")
        elif (name := match["ticked"]) is not None:
            bare = name.isidentifier() or not token.calls
            text = alias(result.columns, name, name if bare else text)
        elif match["name"] and (name := _column_in(token, exists, known, bound)):
            text = alias(result.columns, name, name) + text[len(name) :]
        elif match["string"] and token.calls:
            text = alias(result.strings, label := ast.literal_eval(text), repr(label))
        elif "." in text and text in known:
            text = alias(result.functions, text, text)
        elif text in ("^", "**") and not token.calls:
            for base in re.findall(_ALIASES.pattern + "$", "".join(nested[-1]).rstrip()):
                _warn_of_a_power(result.restored(base), text)
        if text in ("(", "[", "{"):
            nested.append([text])
        elif text in (")", "]", "}") and len(nested) > 1:
            opening, *inner = nested.pop()
            if token.calls:
                items = [x for x in inner if x.strip()]
                inner = [_bound(_with_ranges(items) if opening == "(" else items)]
            nested[-1].append("".join([opening, *inner, text]))
        else:
            nested[-1].append(text)
    return result._replace(text="".join(itertools.chain(*nested)))
