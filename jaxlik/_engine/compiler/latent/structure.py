"""From a joint density and its data to the tables with which its Hessian is read and factorised."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxlik._engine.arrays import Array, Tree
from jaxlik._engine.compiler import kernels
from jaxlik._engine.compiler.fingerprint import fingerprint
from jaxlik._engine.compiler.latent.colours import coloured
from jaxlik._engine.compiler.latent.elements import Found, Known, Pairs, Replay
from jaxlik._engine.compiler.latent.elimination import Elimination, ordered
from jaxlik._engine.compiler.latent.pattern import TooDenseError, pattern
from jaxlik._engine.compiler.program import Program, Slot
from jaxlik._engine.compiler.tracing import concretely

_PLAINLY_SPARSE = 3  # entries in a row, on average, which no further knowledge need improve on
_ROWS_AT_ONCE = 1 << 19  # numbers of the replicates' own data
_MOST_PRODUCTS = 1e8  # colours times variables

_STRUCTURES, _SURVEYS = kernels.Recent(), kernels.Recent()


class Structure(NamedTuple):
    """All are arguments of the compiled code, which depends only on their shapes."""

    elimination: Elimination
    colours: Array
    sources: Array  # for each entry, its place among the products, which end in a 1 and a 0
    readers: Array  # for each of those, by colour and variable, its entry
    copies: Array  # how often each entry stands in the matrix
    probe: Array  # a vector, and for each entry its weight in that vector's quadratic form
    probe_weights: Array
    blocks: (
        Array  # for each variable: its independent block, its place there, and that block's size
    )
    places: Array
    sizes: Array


class Inputs(NamedTuple):
    """Of a program: those that are latent, and the values of others as far as they are known."""

    latent: Sequence[Slot]
    shared: dict[Slot, Array]
    own: dict[Slot, Array]  # with a row for each replicate


def numbered(program: Program, latent: Sequence[Slot], numbers: Array) -> dict[Slot, Known]:
    """The latent inputs, with `numbers` for the nodes of their elements."""
    shapes = [program.shape(slot) for slot in latent]
    ends = itertools.pairwise(np.cumsum([0, *map(math.prod, shapes)]))
    parts = zip(latent, shapes, ends, strict=True)
    return {slot: Known(numbers[a:b].reshape(shape)) for slot, shape, (a, b) in parts}


def _survey(
    program: Program, latent: Sequence[Slot], whole: Sequence[Slot], values: dict[Slot, Array]
) -> tuple[Found, Array]:
    size = sum(math.prod(program.shape(slot)) for slot in latent)
    given = numbered(program, latent, jax.numpy.arange(1.0, size + 1))
    replay, sources = Replay(size), program.sources()
    slots = replay.run(
        program, [given.get(s) or Known(value=values.get(s)) for s in program.inputs]
    )
    for slot in whole:
        if slot in sources and (nodes := slots[slot].nodes) is not None:
            replay.meet(sources[slot], nodes, nodes)
    return replay.found, replay.count


def _patterns(
    program: Program, inputs: Inputs, whole: Sequence[Slot], size: int
) -> Iterator[sparse.csr_array]:
    """For some of the replicates at a time, whose nodes are kept apart."""
    survey = functools.partial(_survey, program, inputs.latent, whole)
    places = {slot: i for i, slot in enumerate(program.inputs)}
    slots = [list(inputs.shared), list(inputs.own)]
    name = fingerprint(
        "survey", program, len(whole), [[places[s] for s in x] for x in (inputs.latent, *slots)]
    )

    def surveyed(shared: list[Array], own: list[Array]) -> tuple[Found, Array]:
        return survey(dict(zip([*slots[0], *slots[1]], [*shared, *own], strict=True)))

    def nodes(shared: list[Array], own: list[Array]) -> Tree:
        found, count = surveyed(shared, own)
        ranked = [
            [x[(None,) * (max(map(np.ndim, pairs)) - x.ndim)] for x in pairs] for *_, pairs in found
        ]
        return jax.tree.map(lambda x: x.astype(np.int32), (ranked, count)), [x[1] for x in found]

    def kernel(shared: list[Array], own: list[Array]) -> Tree:
        def one(own: list[Array]) -> Tree:
            (ranked, count), meets = nodes(shared, own)
            return [{m: x} for m, x in zip(meets, ranked, strict=True)], count

        return jax.vmap(one, axis_size=len(own[0]) if own else 1)(own)

    own = list(inputs.own.values())
    count = min(map(len, own), default=1)
    step = min(max(_ROWS_AT_ONCE // (sum(x[0].size for x in own) + size), 1), 256) if own else 1
    code = kernels.Kernel(
        name, kernel, "the structure of the latent variables", kernels.Effort.QUICK
    )
    for first in range(0, count, step):
        rows = np.minimum(np.arange(first, first + step), count - 1)
        args = list(inputs.shared.values()), [x[rows] for x in own]
        groups, totals = jax.tree.map(np.asarray, kernels.call(code, *args))
        used, made = min(step, count - first), int(totals[0]) - size

        def apart(x: np.ndarray, used: int = used, made: int = made) -> np.ndarray:
            shifts = made * np.arange(used, dtype=np.int32).reshape(-1, *[1] * (x.ndim - 1))
            return x[:used] + shifts * (x[:used] > size)

        def operations(args: Tree = args) -> list[Tree]:
            found: Found = []
            jax.eval_shape(lambda a, b: found.extend(surveyed(a, [x[0] for x in b])[0]), *args)
            return [op for op, _, _ in found]

        links = [(meets, Pairs(*map(apart, x))) for group in groups for meets, x in group.items()]
        yield pattern(links, size, size + made * used, operations)


def _tables(entries_of: sparse.csr_array) -> Structure:
    size = entries_of.shape[0]
    (elimination, entries), (colours, rows, columns) = ordered(entries_of), coloured(entries_of)
    count, at = int(colours.max()) + 1, entries.at(rows, columns)
    if count * size > _MOST_PRODUCTS:
        raise TooDenseError(
            f"The Hessian in the {size:,} latent variables would take {count:,} products to read, "
            "since as many of them meet one another by way of others: that is too dense."
        )
    sources = np.full(entries.count, count * size + 1, np.int32)
    sources[entries.one], sources[at] = count * size, colours[columns] * size + rows
    readers = np.full((count, size), entries.zero, np.int32)
    readers[colours[columns], rows] = at
    probe = np.random.default_rng(0).uniform(1, 2, size)
    copies, weights = np.zeros((2, entries.count))
    copies[at] = 1 + (rows != columns)
    weights[at] = copies[at] * probe[rows] * probe[columns]
    blocks = csgraph.connected_components(entries_of, directed=False)[1]
    order, sizes, places = (
        np.argsort(blocks, kind="stable"),
        np.bincount(blocks),
        np.empty_like(blocks),
    )
    places[order] = np.arange(size) - (np.cumsum(sizes) - sizes)[blocks[order]]
    return Structure(
        elimination, colours, sources, readers, copies, probe, weights, blocks, places, sizes
    )


def _union(program: Program, inputs: Inputs, whole: Sequence[Slot]) -> sparse.csr_array:
    """The replicates' own data are read only if the Hessian is not plainly sparse without them."""
    size = sum(math.prod(program.shape(slot)) for slot in inputs.latent)
    try:
        found = next(_patterns(program, inputs._replace(own={}), whole, size))
        if not inputs.own or found.nnz <= _PLAINLY_SPARSE * size:
            return found
    except TooDenseError:
        if not inputs.own:
            raise
    return sum(_patterns(program, inputs, whole, size), sparse.csr_array((size, size), dtype=bool))


def structure(program: Program, inputs: Inputs, whole: Sequence[Slot] = ()) -> Structure:
    """No element of the slots in `whole` will depend on more than one block."""
    with concretely():
        found = _union(program, inputs, whole)
    found.sort_indices()
    return _STRUCTURES.get(fingerprint(found.indptr, found.indices), lambda: _tables(found))
