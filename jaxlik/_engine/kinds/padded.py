"""Join batches whose data differ only in length into one padded batch, which compiles once."""

import copy
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple, NoReturn

import jax
import numpy as np

from jaxlik._engine.arrays import Array
from jaxlik._engine.checking.reference import Reference
from jaxlik._engine.compiler import pipeline
from jaxlik._engine.compiler.optimise.rows.padding import alike, padded
from jaxlik._engine.compiler.program import Slot
from jaxlik._engine.compiler.program.capture import Function, types_of
from jaxlik._engine.compiler.snapshot import Signature, snapshot_of
from jaxlik._engine.kinds.ordinary import Solvable
from jaxlik._engine.model.cases import Case
from jaxlik._engine.solvers.outcome import Outcome

_WASTE = 4  # the most that padding may multiply a length by
_SHORT = 80  # a length up to which padding costs less than compiling


class Batch(NamedTuple):
    """Some replicates of a larger batch, by position."""

    rows: np.ndarray
    problem: Solvable
    case: Case


class UnpaddedError(ValueError):
    def __init__(self) -> None:
        super().__init__(
            "these data sets cannot be padded to one length, so ask this of each fit: fits[i]"
        )

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()


class PaddedProblem(Solvable):
    """The last array of its data gives each replicate's batch, and its row there."""

    batches: Sequence[Batch]
    may_be_rebased = False

    def sources(self, case: Case) -> list[tuple[Reference, Case]]:
        """The model as it was traced for each replicate's own length, and its own data."""
        places = ((self.batches[number], row) for number, row in case.data[-1].tolist())
        return [(x.problem.reference(), x.problem.take(x.case, row)) for x, row in places]

    def sample(self, case: Case, outcome: Outcome) -> list[int]:
        """The longest and the shortest too. Each length compiles, so they stand for their kinds."""
        order = np.argsort(case.data[-1][:, 0], kind="stable")
        return order[super().sample(case, outcome.take(order))].tolist()

    def with_passes(self, passes: pipeline.Pass, case: Case) -> NoReturn:
        raise UnpaddedError


def _shapes(batch: Batch) -> list[tuple[int, ...]]:
    return [kind.shape for kind in batch.problem.snapshot.signature.types]


def _lengths(batches: Sequence[Batch]) -> dict[tuple[int, ...], list[tuple[int, int]]]:
    """Each way in which an axis varies over the batches, with the leaves and axes that do so."""
    found: dict[tuple[int, ...], list[tuple[int, int]]] = {}
    for leaf, shapes in enumerate(zip(*map(_shapes, batches), strict=True)):
        for axis, sizes in enumerate(zip(*shapes, strict=True)):
            if len(set(sizes)) > 1:
                found.setdefault(sizes, []).append((leaf, axis))
    return found


def _rung(length: int, taken: set[int]) -> int:
    """One of few lengths, so that the next call finds its code; and that of no other axis."""
    rungs = (size << power for power in itertools.count() for size in (40, 56))
    rung = next(size for size in rungs if size >= length)
    return next(size for size in itertools.count(rung, 8) if size not in taken)


def stacked(parts: Sequence[Array], counts: Sequence[int], shape: tuple[int, ...]) -> np.ndarray:
    """Arrays with a replicate axis, or one of length 1, each lengthened by copies of its end."""
    whole = np.empty((sum(counts), *shape), parts[0].dtype)
    for part, last, count in zip(parts, itertools.accumulate(counts), counts, strict=True):
        ends = [
            (0, 0),
            *((0, long - short) for long, short in zip(shape, part.shape[1:], strict=True)),
        ]
        whole[last - count : last] = np.pad(part, ends, "edge")
    return whole


def _constants(function: Function) -> dict[Slot, Array]:
    program = function.program
    captured = program.inputs[len(program.inputs) - len(function.values) :]
    return {**program.constants, **dict(zip(captured, function.values, strict=True))}


def _differing(long: Function, shorts: Sequence[Function]) -> dict[Slot, list[Array]]:
    """The numbers that a function works out from its data's length, such as `len(y)` itself."""
    own = list(map(_constants, shorts))
    return {
        slot: [np.asarray(x[slot], long.program.types[slot].dtype)[None] for x in own]
        for slot, value in _constants(long).items()
        if not all(x[slot] is value or np.array_equal(x[slot], value, equal_nan=True) for x in own)
    }


class _Merger:
    """The data gain a mask for each length, and then the numbers that differ with the lengths."""

    def __init__(self, batches: Sequence[Batch], strict: bool) -> None:
        self.batches, self.varying, self.strict = batches, _lengths(batches), strict
        first = batches[0].problem.snapshot
        shapes = [list(shape) for shape in _shapes(batches[0])]
        program = first.loglik.program
        taken = {n for slot in range(len(program.types)) for n in program.shape(slot)}
        taken -= {sizes[0] for sizes in self.varying}
        self.rungs: list[int] = []
        for sizes, places in self.varying.items():
            self.rungs.append(_rung(max(sizes), {*taken, *self.rungs}))
            for leaf, axis in places:
                shapes[leaf][axis] = self.rungs[-1]
        kinds = zip(shapes, first.signature.types, strict=True)
        types = tuple(jax.ShapeDtypeStruct(shape, kind.dtype) for shape, kind in kinds)
        self.long = snapshot_of(first.model, Signature(first.signature.tree, types))
        self.hooks = ["loglik", "start"] if first.start else ["loglik"]

    def fits(self, index: int) -> bool:
        snapshot = self.batches[index].problem.snapshot
        lengths = {rung: sizes[index] for rung, sizes in zip(self.rungs, self.varying, strict=True)}
        pairs = [(getattr(self.long, name), getattr(snapshot, name)) for name in self.hooks]
        return snapshot.model is self.long.model and all(
            a.tree == b.tree and alike(a.program, b.program, lengths) for a, b in pairs
        )

    def merged(self, chosen: list[int]) -> Batch | None:
        batches, long = [self.batches[i] for i in chosen], self.long
        counts, first = [len(batch.rows) for batch in batches], batches[0]
        owned = first.problem.varying.data
        data = [
            stacked([b.case.data[j] for b in batches], counts, kind.shape)
            if own
            else first.case.data[j]
            for j, (kind, own) in enumerate(zip(long.signature.types, owned, strict=True))
        ]
        for rung, sizes in zip(self.rungs, self.varying, strict=True):
            data.append(np.arange(rung) < np.repeat([sizes[i] for i in chosen], counts)[:, None])
        places = {}
        for name in self.hooks:
            function = getattr(long, name)
            shorts = [getattr(b.problem.snapshot, name) for b in batches]
            for slot, values in _differing(function, shorts).items():
                places[name, slot] = len(data)
                data.append(stacked(values, counts, function.program.shape(slot)))
        data.append(np.array([(i, row) for i, count in enumerate(counts) for row in range(count)]))
        owned += (True,) * (len(data) - len(owned))
        types = tuple(types_of(x[0] if own else x) for x, own in zip(data, owned, strict=True))
        snapshot = copy.copy(long)
        snapshot.signature = Signature(jax.tree.structure(types), types)
        for name in self.hooks:
            given = {slot: place for (hook, slot), place in places.items() if hook == name}
            function = self._taking(getattr(long, name), types, given)
            if function is None:
                return None
            setattr(snapshot, name, function)

        def joined(*parts: Array) -> np.ndarray:
            return np.concatenate(parts)

        cases, varying = [b.case for b in batches], first.problem.varying._replace(data=owned)
        weights = first.case.weights
        if weights is not None:
            shape = long.loglik.results.shape[: weights.ndim - 1]
            weights = stacked([case.weights for case in cases], counts, shape)  # type: ignore[misc]
        fixed = first.case.fixed | {n: joined(*(c.fixed[n] for c in cases)) for n in varying.fixed}
        start, held = joined(*(c.start for c in cases)), joined(*(c.held for c in cases))
        case = Case(tuple(data), weights, fixed, start, held)
        problem, case = PaddedProblem.bound(snapshot, case, varying)
        problem.batches = batches
        return Batch(joined(*(b.rows for b in batches)), problem, case)

    def _taking(
        self, function: Function, types: Sequence[jax.ShapeDtypeStruct], given: dict[Slot, int]
    ) -> Function | None:
        """The function masked, for data of `types` that hold some of its constants."""
        program = padded(function.program, self.rungs, strict=self.strict)
        if program is None:
            return None
        count, total = len(function.program.inputs) - len(function.values), len(program.types)
        masks = program.inputs[len(function.program.inputs) :]
        known = len(self.long.signature.types) + len(masks)
        slots = {place: slot for slot, place in given.items()}
        further = [slots.get(place, total + place) for place in range(known, len(types))]
        captured = zip(program.inputs[count:], function.values, strict=False)
        kept = {slot: value for slot, value in captured if slot not in given}
        program = program._replace(
            inputs=[*program.inputs[:count], *masks, *further, *kept],
            constants={s: x for s, x in program.constants.items() if s not in given},
            types=[*program.types, *types],
        )
        return function.with_program(program, tuple(kept.values()))


def merged(batches: Sequence[Batch], *, strict: bool = True) -> tuple[Batch | None, list[Batch]]:
    """One padded batch of as many as can be joined, and the others. `strict` is as in `padded`."""
    problem = batches[0].problem
    unfit = type(problem) is not Solvable or bool(problem.snapshot.nodes)
    unfit = unfit or any(pipeline.Pass.PADDING not in batch.problem.passes for batch in batches)
    if len(batches) < 2 or unfit or not _lengths(batches):
        return None, list(batches)
    try:
        merger = _Merger(batches, strict)
    except Exception:  # the model cannot be traced at a length that it was never meant for
        return None, list(batches)
    chosen = [i for i in range(len(batches)) if merger.fits(i)]
    whole = merger.merged(chosen) if len(chosen) > 1 else None
    return whole, [batch for i, batch in enumerate(batches) if whole is None or i not in chosen]


def of_like_length(batches: Sequence[Batch]) -> Iterator[list[Batch]]:
    """Sets that are cheaper to pad to one length than to compile for apart."""
    varying = _lengths(batches) or {(0,) * len(batches): []}
    longest = list(map(max, zip(*varying, strict=True)))
    order = sorted(range(len(batches)), key=longest.__getitem__, reverse=True)
    while order:
        top = longest[order[0]]
        near = [i for i in order if top <= max(_SHORT, _WASTE * longest[i])]
        order = order[len(near) :]
        yield [batches[i] for i in near]
