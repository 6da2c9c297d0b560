"""The pattern of a joint density's Hessian, for the data of one replicate or of a batch."""

import contextlib
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse

from jaxlik._engine.arrays import Array, Tree, parted
from jaxlik._engine.compiler import pipeline
from jaxlik._engine.compiler.cache import kernels
from jaxlik._engine.compiler.integration.elements import Found, Known, Pairs, Replay
from jaxlik._engine.compiler.integration.pattern import pattern
from jaxlik._engine.compiler.integration.sparse import TooDenseError
from jaxlik._engine.compiler.integration.sparse.structure import Structure, of_pattern
from jaxlik._engine.compiler.program import Operation, Program, Slot
from jaxlik._engine.compiler.program.tracing import concretely
from jaxlik._engine.model.model import Model

_PLAINLY_SPARSE = 3  # entries in a row, on average, which no further knowledge need improve on
_NUMBERS_AT_ONCE, _REPLICATES_AT_ONCE = 1 << 19, 256  # of the replicates' own data


class Inputs(NamedTuple):
    """Of a program: those that are latent, and the values of others as far as they are known."""

    latent: Sequence[Slot]
    shared: dict[Slot, Array]
    own: dict[Slot, Array]  # with a row for each replicate


def numbered(program: Program, latent: Sequence[Slot], numbers: Array) -> dict[Slot, Known]:
    """The latent inputs, with `numbers` for the nodes of their elements."""
    return dict(
        zip(latent, map(Known, parted(numbers, list(map(program.shape, latent)))), strict=True)
    )


def known_inputs(
    program: Program, model: Model, values: Sequence[Array | None], owned: Sequence[bool]
) -> Inputs:
    """`values` are those after the model's parameters. One alike in all replicates is shared."""
    first, last = len(model._estimated), len(model.params)
    inputs = Inputs(program.inputs[first:last], {}, {})
    for slot, x, own in itertools.zip_longest(program.inputs[last:], values, owned):
        if x is None or isinstance(x, jax.core.Tracer):
            continue
        alike = own and all(np.array_equal(y, np.broadcast_to(x[0], y.shape)) for y in (x[:2], x))
        (inputs.own if own and not alike else inputs.shared)[slot] = x[0] if alike else x
    return inputs


class _Survey:
    """The replay of `elements` as a kernel, for some of the replicates at a time."""

    def __init__(self, program: Program, inputs: Inputs, whole: Sequence[Slot]) -> None:
        self.program, self.inputs, self.whole = program, inputs, whole
        self.size = sum(math.prod(program.shape(slot)) for slot in inputs.latent)
        self.shared, self.own = list(inputs.shared.values()), list(inputs.own.values())

    def _replayed(self, shared: list[Array], own: list[Array]) -> Replay:
        program, inputs = self.program, self.inputs
        values = zip([*inputs.shared, *inputs.own], [*shared, *own], strict=True)
        given = {slot: Known(value=value) for slot, value in values}
        given |= numbered(program, inputs.latent, jax.numpy.arange(1.0, self.size + 1))
        replay, sources = Replay(self.size, steps=bool(self.whole)), program.sources()
        slots = replay.run(program, [given.get(slot, Known()) for slot in program.inputs])
        for slot in self.whole:
            if slot in sources and (nodes := slots[slot].nodes) is not None:
                replay.meet(sources[slot], nodes, nodes)
        return replay

    def _links(self, shared: list[Array], own: list[Array]) -> Tree:
        """Whether a pair meets is its key in a dict, which a kernel's result can hold."""

        def one(own: list[Array]) -> Tree:
            replay = self._replayed(shared, own)
            links = [{meets: list(pairs.of_one_rank())} for _, meets, pairs in replay.found]
            return jax.tree.map(lambda x: x.astype(np.int32), (links, replay.count))

        return jax.vmap(one, axis_size=len(own[0]) if own else 1)(own)

    def _operations(self) -> list[Operation]:
        found: Found = []
        first = [x[0] for x in self.own]
        jax.eval_shape(lambda *x: found.extend(self._replayed(*x).found), self.shared, first)
        return [op for op, _, _ in found]

    def _pattern(self, groups: Tree, last: int, replicates: int) -> sparse.csr_array:
        """The nodes that each replicate makes, up to `last`, are numbered apart."""
        made = last - self.size

        def apart(x: np.ndarray) -> np.ndarray:
            shifts = made * np.arange(replicates, dtype=np.int32).reshape(-1, *[1] * (x.ndim - 1))
            return x[:replicates] + shifts * (x[:replicates] > self.size)

        links = [(meets, Pairs(*map(apart, x))) for group in groups for meets, x in group.items()]
        return pattern(links, self.size, self.size + made * replicates, self._operations)

    def union(self) -> sparse.csr_array:
        places = [[self.program.inputs.index(slot) for slot in slots] for slots in self.inputs]
        name = ("survey", self.program, len(self.whole), places)
        kernel = pipeline.kernel(name, self._links, "the latent structure", kernels.Effort.QUICK)
        count, each = min(map(len, self.own), default=1), sum(x[0].size for x in self.own)
        step = min(_NUMBERS_AT_ONCE // (each + self.size) + 1, _REPLICATES_AT_ONCE)
        found = sparse.csr_array((self.size, self.size), dtype=bool)
        small = pipeline.may_interpret(pipeline.current(), self.program)
        for first in range(0, count, step):
            rows = np.minimum(np.arange(first, first + step), count - 1)
            own = ([x[rows] for x in self.own],)
            with concretely():
                groups, last = pipeline.bound(kernel, self.shared, own, interpret=small)(*own)
            found += self._pattern(groups, int(last[0]), min(step, count - first))
        return found


def structure(program: Program, inputs: Inputs, whole: Sequence[Slot] = ()) -> Structure:
    """No element of the slots in `whole` will depend on more than one block.

    The replicates' own data are read only if the Hessian is not plainly sparse without them.
    """
    if inputs.own:
        with contextlib.suppress(TooDenseError):
            found = _Survey(program, inputs._replace(own={}), whole).union()
            if found.nnz <= _PLAINLY_SPARSE * found.shape[0]:
                return of_pattern(found)
    return of_pattern(_Survey(program, inputs, whole).union())
