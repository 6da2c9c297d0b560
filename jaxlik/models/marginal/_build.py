"""A, C and X from formulas, or as the user gives them."""

import functools
import itertools
import math
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg

import jaxlik as jl
from jaxlik._checks import one_of
from jaxlik._io.formulas import design_matrix, full_rank
from jaxlik._toolkit import CELLS, Structure, general_structure, table_model
from jaxlik.models.marginal import _variables
from jaxlik.models.marginal._profiles import Layout, Profiles

LINKS = ("baseline", "adjacent", "continuation", "cumulative")
MAX_ENTRIES = 50_000_000
MAX_OWN_CELLS = 3000


def _splits(link: str, count: int) -> tuple[np.ndarray, np.ndarray]:
    """One period's sets of categories, and its logits as contrasts of their logarithms."""
    j, k = np.ogrid[: count - 1, :count]
    top, bottom = {
        "baseline": (k == j + 1, k == 0 * j),
        "adjacent": (k == j + 1, k == j),
        "continuation": (k == j, k > j),
        "cumulative": (k <= j, k > j),
        "global": (k > j, k <= j),
    }[link]
    sets, index = np.unique(np.vstack([top, bottom]), axis=0, return_inverse=True)
    picks = np.eye(len(sets))[index.ravel()]
    return sets * 1.0, picks[: count - 1] - picks[count - 1 :]


def _kron(factors: list[Any]) -> np.ndarray:
    return functools.reduce(np.kron, factors)


def _margin(layout: Layout, periods: Sequence[int], sets: np.ndarray) -> np.ndarray:
    summed = np.ones((1, len(layout.categories)))
    return _kron([sets if t in periods else summed for t in range(len(layout.shape))])


def _design(
    layout: Layout, formula: str, subsets: list[tuple[int, ...]], common: bool
) -> tuple[Any, list[str], list[str]]:
    """X for one order of contrast, as (groups, contrasts, coefficients), and its column names."""
    order, cuts = len(subsets[0]), len(layout.categories) - 1
    what = {1: "logits", 2: "association"}.get(order, "higher")
    matrix, names = design_matrix(
        formula, _variables.frame(layout, subsets), what, codings=dict(layout.codings)
    )
    splits = [
        ",".join(map(str, cut)) for cut in itertools.product(range(1, cuts + 1), repeat=order)
    ]
    columns, labels = [np.zeros((len(matrix) * len(splits), 0))], []
    for column, name in zip(matrix.T, names, strict=True):
        if len(splits) == 1 or (common and (order > 1 or name != "Intercept")):
            columns.append(np.repeat(column, len(splits))[:, None])
            labels.append(name)
        else:
            columns.append(np.kron(column[:, None], np.eye(len(splits))))
            labels += [f"cut{s}" + ("" if name == "Intercept" else f":{name}") for s in splits]
    prefix = {1: "", 2: "association:"}.get(order, f"higher{order}:")
    design, labels, aliased = full_rank(np.hstack(columns), [prefix + label for label in labels])
    return (
        design.reshape(len(layout.groups), len(subsets) * len(splits), len(labels)),
        labels,
        aliased,
    )


def _check_size(layout: Layout, margins: int, contrasts: int) -> None:
    cells, groups = math.prod(layout.shape), len(layout.groups)
    entries = groups * (cells + margins) * (min(cells, margins) + contrasts)
    if entries > MAX_ENTRIES or cells * margins > MAX_ENTRIES:
        raise ValueError(
            f"this model of {groups * cells:,} cells needs {max(entries, cells * margins):,} "
            f"matrix entries, past the limit of {MAX_ENTRIES:,}: leave the higher-order terms "
            "saturated, or merge categories"
        )


def _draw(layout: Layout, key: jax.Array, p: Any, table: Profiles) -> Profiles:
    """New responses, with each group's numbers in each pattern of missingness kept."""
    cells = p[CELLS].reshape(-1, *layout.shape)
    ends = np.cumsum([0, *layout.pattern_sizes])
    blocks = [table.counts, *(table.partial[:, a:b] for a, b in itertools.pairwise(ends))]
    patterns = [(True,) * len(layout.shape), *layout.patterns]
    drawn = []
    for part, block, pattern in zip(
        jax.random.split(key, len(blocks)), blocks, patterns, strict=True
    ):
        chances = cells.sum([t + 1 for t, seen in enumerate(pattern) if not seen]).reshape(
            block.shape
        )
        drawn.append(jax.random.multinomial(part, jnp.round(block.sum(1)), chances))
    return Profiles(drawn[0], jnp.hstack([drawn[0][:, :0], *drawn[1:]]), layout)


@functools.lru_cache(maxsize=64)
def build(
    layout: Layout, formulas: tuple[str, str, str], link: str, odds_ratios: str, common: bool
) -> Any:
    periods, count = len(layout.shape), len(layout.categories)
    kinds = {
        order: _splits(
            link if order == 1 else {"local": "adjacent"}.get(odds_ratios, "global"), count
        )
        for order in range(1, periods + 1)
        if formulas[min(order, 3) - 1] != "saturated"
    }
    sizes = [
        sum(math.comb(periods, o) * len(kind[i]) ** o for o, kind in kinds.items()) for i in (0, 1)
    ]
    _check_size(layout, sizes[0] + sum(layout.pattern_sizes) + 1, sizes[1] + 1)

    margins, contrasts, designs = [], [np.zeros((0, 0))], list[np.ndarray]()
    names, aliased = list[str](), list[str]()
    for order, (sets, logits) in kinds.items():
        subsets = list(itertools.combinations(range(periods), order))
        margins += [_margin(layout, subset, sets) for subset in subsets]
        contrasts += [_kron([logits] * order)] * len(subsets)
        design, kept, dropped = _design(layout, formulas[min(order, 3) - 1], subsets, common)
        designs, names, aliased = [*designs, design], names + kept, aliased + dropped
    modelled = sum(map(len, margins))
    for pattern in (*layout.patterns, ()):
        margins.append(_margin(layout, np.flatnonzero(pattern).tolist(), np.eye(count)))
    a = np.vstack(margins)
    c = np.pad(linalg.block_diag(*contrasts), ((0, 0), (0, len(a) - modelled)))
    x = np.stack(
        [
            linalg.block_diag(contrasts[0], *(d[g] for d in designs))
            for g in range(len(layout.groups))
        ]
    )

    placed = np.eye(len(a) - modelled - 1, len(a), modelled)  # among all the margins

    def adapt(table: Any) -> None:
        if not isinstance(table, Profiles) or table._layout != layout:
            raise ValueError("this marginal model was built for another table")

    return table_model(
        Structure(a, c, x),
        names,
        lambda table: (table.counts, table.partial @ placed),
        simulate=functools.partial(_draw, layout),
        adapt=adapt,
        incomplete=bool(layout.patterns),
        aliased=tuple(aliased),
    )


def _announced(built: Any) -> jl.Model:
    if built.aliased:
        warnings.warn(
            f"Aliased with earlier terms, and dropped: {', '.join(built.aliased)}", stacklevel=3
        )
    return built


def model(
    table: Profiles,
    *,
    logits: str,
    association: str = "saturated",
    higher: str = "saturated",
    link: str = "baseline",
    odds_ratios: str | None = None,
    effects: str | None = None,
) -> jl.Model:
    """A model for tables like `table`. Each formula may also be `"0"` or `"saturated"`.

    Args:
        logits: in `treatment`, `carryover`, `carryover2`, `sequence`, `period`, `time` and the
            columns of `read`'s `by` and `period`.
        association: the pairwise log odds ratios, in `pair`, `order`, `periods` and the groups.
        higher: each higher order of contrast; `"1"` makes it common.
        link: `"baseline"`, `"adjacent"`, `"continuation"` or `"cumulative"`. For two categories
            the default is the logit of the second.
        odds_ratios: `"local"`, or `"global"` (the default with the cumulative link).
        effects: `"common"` to all cuts, or `"separate"` (the default with the baseline link).

    Aliased columns are dropped with a warning, and listed in the model's `aliased`.
    """
    odds_ratios = odds_ratios or ("global" if link == "cumulative" else "local")
    effects = effects or ("separate" if link == "baseline" else "common")
    one_of(link, "link", LINKS)
    one_of(odds_ratios, "odds_ratios", ("local", "global"))
    one_of(effects, "effects", ("common", "separate"))
    if not isinstance(table, Profiles):
        raise TypeError(f"table must come from marginal.read: got {type(table).__name__}")
    layout = table._layout
    if not layout.ordered and (link != "baseline" or odds_ratios == "global"):
        listing = ", ".join(layout.categories)
        raise ValueError(f"this model needs the order of the categories (--categories): {listing}")
    words = {"common": "1", "independence": "0"}
    formulas = tuple(
        words.get(str(f).strip(), str(f).strip()) for f in (logits, association, higher)
    )
    if formulas[0] != "saturated":
        _variables.check(layout, formulas[0])
    _variables.warn_if_sparse(table, formulas)
    return _announced(build(layout, formulas, link, odds_ratios, effects == "common"))  # type: ignore[arg-type]


def from_matrices(
    a: Any, c: Any, x: Any, *, groups: Any = None, names: Sequence[str] | None = None
) -> jl.Model:
    """The model C log(Aπ) = Xβ for a vector of cell counts.

    `groups` labels each cell's multinomial (default: one), and `names` the columns of X.
    Constraints that the others imply are recognised and not counted.
    """
    a, c, x = (
        m.toarray() if hasattr(m, "toarray") and max(m.shape) <= 20 * MAX_OWN_CELLS else m
        for m in (a, c, x)
    )
    if np.ndim(a) == 2 and np.shape(a)[1] > MAX_OWN_CELLS:
        raise ValueError(
            f"A has {np.shape(a)[1]:,} cells, past the limit of {MAX_OWN_CELLS:,} for own matrices"
        )
    a, c, x = (np.asarray(m, float) for m in (a, c, x))
    if {a.ndim, c.ndim, x.ndim} != {2} or c.shape[1] != len(a) or len(x) != len(c):
        raise ValueError(
            f"C log(Aπ) = Xβ does not fit shapes A {a.shape}, C {c.shape} and X {x.shape}"
        )
    if not all(np.isfinite(m).all() for m in (a, c, x)) or (a < 0).any() or not a.any(axis=1).all():
        raise ValueError("A, C and X must be finite, and each row of A a non-empty sum of cells")
    labels = np.zeros(a.shape[1]) if groups is None else np.asarray(groups)
    names = [f"beta{j + 1}" for j in range(x.shape[1])] if names is None else list(names)
    if labels.shape != a.shape[1:] or len(set(names)) != x.shape[1]:
        raise ValueError(
            "groups needs a label for each cell, and names a distinct one for each column of X"
        )
    x, names, aliased = full_rank(x, names)
    totals = (np.unique(labels)[:, None] == labels) * 1.0
    structure = general_structure(a, c, x, totals)

    def adapt(counts: Any) -> None:
        if np.shape(counts)[-1:] != labels.shape:
            raise ValueError(
                f"the data must be {labels.size} cell counts: got shape {np.shape(counts)}"
            )

    def simulate(key: jax.Array, p: Any, counts: jax.Array) -> jax.Array:
        return jax.random.multinomial(key, jnp.round(totals @ counts), totals * p[CELLS]).sum(0)

    def observed(counts: jax.Array) -> tuple[Any, Any]:
        return counts[None] * 1.0, np.zeros((1, len(structure.margins)))

    return _announced(
        table_model(
            structure, names, observed, simulate=simulate, adapt=adapt, aliased=tuple(aliased)
        )
    )
