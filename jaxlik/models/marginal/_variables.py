"""What a marginal model's formulas can use, and the checks that a name means what was intended."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxlik._io import formulas
from jaxlik._io.columns import as_label, key
from jaxlik._voice import arg, say
from jaxlik.models.marginal._profiles import Layout, Profiles

BUILT_IN = ("time", "period", "treatment", "carryover", "carryover2")
_SPARSE = 3  # subjects in the median group, below which its own association cannot be estimated


def _factor(values: Sequence[Any], first: Sequence[Any] = ()) -> pd.Categorical:
    found = set(values)
    return pd.Categorical(values, [*(v for v in first if v in found), *sorted(found - set(first))])


def _built_in(layout: Layout, subsets: list[tuple[int, ...]]) -> dict[str, Any]:
    places, first = subsets * len(layout.groups), dict(layout.levels).get("treatment", ())
    given = [sequence for sequence in layout.treatments or () for _ in subsets]
    pairs, own = list(zip(given, places, strict=False)), dict[str, Any]()
    if len(subsets[0]) == 1:
        own["period"] = _factor([t + 1 for (t,) in places])
        # A treatment that is itself called "none" must stay apart from having had none.
        nothing = "(none)" if any("none" in sequence for sequence in given) else "none"
        for lag, name in enumerate(("treatment", "carryover", "carryover2") if given else ()):
            values = [s[t - lag] if t >= lag else nothing for s, (t,) in pairs]
            own[name] = _factor(values, [nothing, *first])
    else:
        own["periods"] = _factor(["-".join(str(t + 1) for t in place) for place in places])
        if given:
            own["order"] = _factor(["-".join(s[t] for t in place) for s, place in pairs])
            own["pair"] = _factor(["-".join(sorted(s[t] for t in place)) for s, place in pairs])
    return own


def frame(layout: Layout, subsets: list[tuple[int, ...]]) -> pd.DataFrame:
    """A row for each group and each subset of the periods."""
    single, columns = len(subsets[0]) == 1, dict[str, Any]()
    for j, name in enumerate(layout.variables):
        if not isinstance(layout.groups[0][j], tuple):
            columns[name] = [group[j] for group in layout.groups for _ in subsets]
        elif single:
            columns[name] = [group[j][t] for group in layout.groups for (t,) in subsets]
    for name, values in layout.by_period if single else ():
        columns[name] = [values[t] for (t,) in subsets] * len(layout.groups)
    for name, levels in layout.levels:
        if name in columns:
            columns[name] = _factor(columns[name], levels)
    own = _built_in(layout, subsets)
    if clash := set(own) & set(columns):
        raise ValueError(f"the grouping column {clash.pop()!r} has the name of a built-in variable")
    if single and not _has_own_time(layout):
        own["time"] = [float(t) for (t,) in subsets] * len(layout.groups)
    return pd.DataFrame(columns | own)


def _has_own_time(layout: Layout) -> bool:
    return "time" in map(key, [*layout.variables, *dict(layout.by_period)])


def check(layout: Layout, logits: str) -> None:
    """Say what the names in this formula stand for, and refuse one that could be two things."""
    known = frame(layout, [(t,) for t in range(len(layout.responses))])
    names = set(map(key, known.columns))
    used = set(map(key, formulas.variables(logits, "logits", lambda name: key(name) in names)))
    counting = [str(t) for t in range(len(layout.responses))]
    for name in used.intersection(layout.shadowed, names):
        if name == "time":
            raise ValueError(
                f"time could be the file's column, or {', '.join(counting)} for the periods. Name "
                f"the column in {arg('by')}, or give {arg('times')}."
            )
        say(f"In the formula, {name} follows from the design, not from the column of that name.")
    for name, values in layout.by_period:
        if key(name) in used and not isinstance(values[0], str):
            say(f"By period, {name} is {', '.join(f'{x:g}' for x in values)}.")
    if "time" in used and not _has_own_time(layout):
        text = f"By period, time is {', '.join(counting)}"
        if layout.times and np.any(np.diff(layout.times) != 1):
            real = ",".join(map(as_label, layout.times))
            warnings.warn(f"{text}. For the real times, give {arg('times')} {real}.", stacklevel=3)
        say(f"{text} ({arg('times')} gives others).")
    if "period" in used:
        say(f"In coefficients, the periods are numbered 1 to {len(counting)} in that order.")
    # For what it says of the reference levels.
    formulas.design_matrix(logits, known, "logits", codings=dict(layout.codings))


def warn_if_sparse(table: Profiles, orders: Sequence[str]) -> None:
    """A covariate with many values leaves each group too few subjects for a saturated term."""
    periods, sizes = len(table._layout.responses), table.counts.sum(-1) + table.partial.sum(-1)
    if "saturated" in orders[1:periods] and sizes.shape[-1] > 1 and np.median(sizes) < _SPARSE:
        warnings.warn(
            f"Most of the {sizes.shape[-1]} groups have under {_SPARSE} subjects, so saturated "
            f"associations bias the fit. Give formulas, such as {arg('association')} 1 and "
            f"{arg('higher')} 0.",
            stacklevel=3,
        )
