"""A fecundability trial from a file: a row per cycle, per subject and cycle, or per subject."""

import warnings
from typing import Any

import numpy as np

from jaxlik._io import covariates, formulas, roles
from jaxlik._io.reader import open_table
from jaxlik._io.table import Table
from jaxlik._text import counted, listed
from jaxlik._voice import arg, say
from jaxlik.models.fecundability._counts import MAX_CYCLES, CycleCounts, continued
from jaxlik.models.fecundability._subjects import Subjects

COLUMNS = ("subject", "sequence", "cycle", "cycles", "treatment", "at_risk", "success", "successes")
MAX_ENTRIES = 50_000_000
_TOTALS = "If a row holds all of one subject's cycles, say so (--column cycles=cycle)"
_ARMS = ("arm", "group", "trt", "treat", "treated")


def has_subjects(table: Table) -> bool:
    return "at_risk" not in table and any(x in table for x in ("subject", "success", "cycles"))


def _sequences(table: Table, arm: np.ndarray, cycle: np.ndarray, arms: Any, design: Any) -> Any:
    """Each row's sequence label."""
    names = np.array(arms, object)
    if "sequence" in table:
        return table.labels("sequence")
    if len(arms) == 1 or design == "parallel":
        return names[arm]
    if design is None:
        raise ValueError(
            f"{table.name} has two treatments and no sequence column, so it does not show who "
            "switched. Give the design (--design alternating or --design parallel)."
        )
    return names[(arm + cycle - 1) % 2] + "-first"


def _arms(table: Table, control: Any) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each row's arm and the arms' labels. One arm needs no `treatment` column."""
    if "treatment" in table or control is not None:
        return roles.arms(table, "treatment", control)
    for name in filter(table.__contains__, _ARMS):
        text = f"All are taken as one arm. To compare two, say so (--column treatment={name})."
        warnings.warn(text, stacklevel=3)
    return np.zeros(len(table), int), ("all",)


def _cycle_numbers(table: Table, name: str) -> np.ndarray:
    cycle = table.numbers(name, least=1, whole=True)
    table.require(cycle <= MAX_CYCLES, f"{name} is {{:g}}, past the limit of {MAX_CYCLES}", cycle)
    return cycle.astype(int)


def _require_no_gap(
    table: Table, what: str, group: np.ndarray, cycle: np.ndarray, hint: str = ""
) -> None:
    """Each group's cycles must run 1, 2, … with none twice."""
    table.require_unique(f"{what} and cycle", group, cycle)
    present = set(zip(group, cycle, strict=True))
    follows = [k == 1 or (g, k - 1) in present for g, k in zip(group, cycle, strict=True)]
    table.require(
        follows, f"{what} {{!r}} has cycle {{}} but no cycle {{}}{hint}", group, cycle, cycle - 1
    )


def read(source: Any, *, control: Any = None, design: str | None = None) -> CycleCounts:
    """Read a table with columns `cycle`, `at_risk`, `successes`, and `treatment` for two arms.

    Rows belong to the sequences in a `sequence` column. Without one, a two-arm table needs
    `design`: `"alternating"` or `"parallel"`. A file for `read_subjects` gives its cycle table.
    """
    if design not in (None, "alternating", "parallel"):
        raise ValueError(f"design must be 'alternating' or 'parallel': got {design!r}")
    table = open_table(source, COLUMNS)
    if has_subjects(table):
        check_design(subjects := read_subjects(table, control=control), design)
        return subjects.to_counts()
    cycle = _cycle_numbers(table, "cycle")
    at_risk, successes = (table.numbers(name, least=0) for name in ("at_risk", "successes"))
    table.require(
        successes <= at_risk, "{:g} successes exceed the {:g} at risk", successes, at_risk
    )
    arm, arms = _arms(table, control)
    sequence = _sequences(table, arm, cycle, arms, design)
    _require_no_gap(table, "sequence", sequence, cycle)
    if not at_risk.any():
        raise ValueError(f"{table.name} has nobody at risk")

    names, row = np.unique(sequence.astype(str), return_inverse=True)
    grids = np.zeros((3, len(names), cycle.max()))
    grids[:, row, cycle - 1] = at_risk, successes, arm
    for given, length in zip(grids[2], np.bincount(row), strict=True):
        switches = np.diff(given[:length]) != 0
        if design and np.any(switches != (design == "alternating")):
            raise ValueError(
                f"the sequence column of {table.name} shows a design that is not {design}"
            )
        given[:] = [
            c == "E" for c in continued("".join("CE"[int(t)] for t in given[:length]), len(given))
        ]
    what = f"{counted(len(names), 'sequence')} of up to {counted(cycle.max(), 'cycle')}"
    _say_totals(what, at_risk, successes, arm, arms)
    return CycleCounts(*grids)._with(sequences=tuple(names.tolist()), arms=arms)


def _say_totals(what: str, at_risk: np.ndarray, successes: np.ndarray, arm: Any, arms: Any) -> None:
    parts = [
        f"{counted(successes @ (arm == i), 'success', 'successes')} in "
        f"{counted(at_risk @ (arm == i), 'cycle')}{f' on {label!r}' * (len(arms) > 1)}"
        for i, label in enumerate(arms)
    ]
    say(f"The data hold {what}, with {listed(parts)}.")


def _by_cycle(table: Table) -> tuple[np.ndarray, ...]:
    """Of a row per subject and cycle: for each, its row of the file, subject, cycle and success."""
    cycle, (success,) = _cycle_numbers(table, "cycle"), roles.outcomes(table, "success")
    if "subject" not in table:
        raise ValueError(
            f"{table.name} has no column 'subject' (--column subject=HEADER). {_TOTALS}"
        )
    who = roles.identities(table, "subject", cycle, "subject and cycle")
    _require_no_gap(table, "subject", who, cycle, f". {_TOTALS}" * (len(set(who)) == len(who)))
    row = np.unique(who.astype(str), return_inverse=True)[1]
    last = np.bincount(row)[row]
    table.require(
        (success == 0) | (cycle == last), "subject {!r} succeeds here but has later cycles", who
    )
    if "count" in table:
        warnings.warn(
            "Each row is one subject's cycle: the column count is not read.", stacklevel=3
        )
    return np.arange(len(table)), row, cycle, success


def _by_subject(table: Table, arm: np.ndarray) -> tuple[np.ndarray, ...]:
    """The same of a row per subject, who has one treatment until success or the last cycle seen."""
    cycles, (success,) = _cycle_numbers(table, "cycles"), roles.outcomes(table, "success")
    if "subject" in table:
        roles.identities(table, "subject", np.zeros(len(table)), "subject")
    if arm.any() and "sequence" in table:
        raise ValueError(f"{table.name} has sequences of treatments, which need a row per cycle")
    counts = roles.weights(table, [cycles, success, arm])
    _check_size(counts.sum() * cycles.max() * 3)
    people = np.repeat(np.arange(len(table)), counts.astype(int))
    if not people.size:
        raise ValueError(f"{table.name} has nobody at risk")
    subject, cycle = np.nonzero(np.arange(cycles.max()) < cycles[people, None])
    say(
        f"Each subject fails{', on one treatment,' * bool(arm.any())} until the last of its "
        "cycles, where it succeeds or is censored."
    )
    source = people[subject]
    return source, subject, cycle + 1, success[source] * (cycle + 1 == cycles[source])


def _check_size(entries: float) -> None:
    if entries > MAX_ENTRIES:
        raise ValueError(f"subjects × cycles × columns exceeds the limit of {MAX_ENTRIES:,}")


def _covariates(table: Table, formula: str, arm: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Without the intercept, and without what it and the treatment already span."""
    names = formulas.variables(formula, "covariates", table.__contains__)
    frame, codings = covariates.covariates(table, names)
    matrix, labels = formulas.design_matrix(formula, frame, "covariates", codings=codings)
    given = np.column_stack([np.ones(len(table)), arm, matrix])
    matrix, labels, aliased = formulas.full_rank(given, [" intercept", " treatment", *labels])
    if aliased := [name for name in aliased if name.strip() == name != "Intercept"]:
        warnings.warn(
            f"Aliased with earlier terms, and dropped: {', '.join(aliased)}", stacklevel=3
        )
    own = [not label.startswith(" ") for label in labels]
    return matrix[:, own], [label for label in labels if not label.startswith(" ")]


def read_subjects(source: Any, *, control: Any = None, covariates: str | None = None) -> Subjects:
    """Read a row per subject and cycle (`subject`, `cycle`, `success`), with `treatment` if two.

    Or read a row per subject: `cycles` tried, `success` in the last, and an optional `count`.
    `covariates` is a formula in further columns, such as `"age + C(parity)"`.
    """
    table = open_table(source, (*COLUMNS, *formulas.mentioned(covariates)))
    arm, arms = _arms(table, control)
    totals = "cycles" in table and "cycle" not in table
    source, row, cycle, success = _by_subject(table, arm) if totals else _by_cycle(table)
    matrix, labels = np.zeros((len(table), 0)), list[str]()
    if covariates:
        matrix, labels = _covariates(table, covariates, arm)
    shape = (row.max() + 1, cycle.max(), 3 + len(labels))
    _check_size(np.prod(shape))
    grid, ones = np.zeros(shape), np.ones(len(row))
    grid[row, cycle - 1] = np.column_stack([ones, success, arm[source], matrix[source]])
    _say_totals(counted(len(grid), "subject"), ones, success, arm[source], arms)
    return Subjects(grid[..., 0], grid[..., 1], grid[..., 2], grid[..., 3:], tuple(labels), arms)


def check_design(subjects: Subjects, design: str | None) -> None:
    """A file of subjects shows its own design, which must be the one that is claimed."""
    switches = (np.diff(subjects.treatment) != 0)[subjects.at_risk[:, 1:] > 0]
    if design and np.any(switches != (design == "alternating")):
        raise ValueError(
            f"these subjects' treatments are not {design}: leave out {arg('design')}. Subjects who "
            "switch need a row per cycle."
        )
