"""A kernel's schedule: from memory, from disk, or traced now."""

import contextlib
import pickle
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxlik._engine.arrays import Tree, TreeShape
from jaxlik._engine.compiler.cache import disk, kernels, notice
from jaxlik._engine.compiler.cache.kernels import Kernel
from jaxlik._engine.compiler.cache.target import NUMPY, Target, aiming_at
from jaxlik._engine.compiler.interpreter import Shape, whole
from jaxlik._engine.compiler.interpreter.algebra import lanes_first, lanes_last
from jaxlik._engine.compiler.interpreter.flow import Arrays, narrowed
from jaxlik._engine.compiler.interpreter.plain import UnknownError, plain
from jaxlik._engine.compiler.interpreter.schedule import Level, Schedule
from jaxlik._engine.compiler.program import Program, tracing
from jaxlik._threads import side_by_side, stop_if_interrupted, with_room

# Once glibc has seen so large a block freed, it keeps that much memory at hand. Until then it gives
# our arrays back to the system after every call, and faults them in again.
np.empty(30 << 20, np.uint8)


class Interpreted(NamedTuple):
    schedule: Schedule
    shapes: list[Shape]  # of its results
    tree: TreeShape


def _traced(kernel: Kernel, args: Tree, description: str) -> tuple[Program, TreeShape] | None:
    place = None if kernel.name.local else disk.folder()
    key = repr((kernel.name.digest, description, NUMPY))
    if place and (content := disk.read(place, key)):
        with contextlib.suppress(Exception):  # whatever the cause, tracing again mends it
            return pickle.loads(content)
    types = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), args)
    with (
        jax.enable_x64(True),
        jax.disable_jit(False),
        notice.compiling(kernel.purpose),
        aiming_at(Target(NUMPY)),
    ):
        program, tree = tracing.trace(kernel.function, *types, reading=tracing.Reading(bodies=True))
    try:
        found = plain(program), tree
    except UnknownError:
        found = None
    if place:
        disk.write(place, key, pickle.dumps(found))
    return found


def interpreted(kernel: Kernel, args: Tree, levels: Sequence[Level]) -> Interpreted | None:
    """For one replicate's arguments, with a level for each array. None if it must be compiled."""
    traits = kernels.traits(kernel, args)

    def make() -> list[Interpreted | None]:
        if not (found := with_room(_traced, kernel, args, repr(traits))):
            return [None]
        program, tree = found
        shapes = list(map(program.shape, program.outputs))
        return [Interpreted(Schedule(program, levels), shapes, tree)]

    return kernels.recent.get((kernel.name, traits, *levels), make)[0]


class Bound:
    """With the arrays that all replicates share, and a way to each of their own, with lanes."""

    def __init__(
        self, code: Interpreted, shared: Arrays, own: Sequence[Callable[[], np.ndarray]]
    ) -> None:
        self.schedule, self.shapes, self.tree = code
        steady = self.schedule.after(Level.NOTHING, None, [x[..., None] for x in shared])
        pairs = zip(own, self.schedule.given[Level.REPLICATE], strict=True)
        given = [make() if slot in self.schedule.read else None for make, slot in pairs]
        slots = self.schedule.after(Level.REPLICATE, steady, given)
        self.steady, self.own = steady, [slots[slot] for slot in self.schedule.kept]

    def _part(self, replicates: np.ndarray, arguments: Arrays) -> Arrays:
        stop_if_interrupted()
        slots = list(self.steady)
        for slot, value in zip(self.schedule.kept, narrowed(self.own, replicates), strict=True):
            slots[slot] = value
        slots = self.schedule.after(Level.CALL, slots, arguments)
        results = zip(self.schedule.outputs, self.shapes, strict=True)
        return [whole(slots[slot], shape, len(replicates)) for slot, shape in results]

    def __call__(self, replicates: np.ndarray, arguments: Arrays) -> Arrays:
        """The results, for a lane of each argument and the replicate that goes with it."""
        most = self.schedule.most_lanes
        if len(replicates) <= most:
            return self._part(replicates, arguments)
        each = np.split(np.arange(len(replicates)), range(most, len(replicates), most))
        parts = side_by_side(lambda x: self._part(replicates[x], narrowed(arguments, x)), each)
        return [np.concatenate(x, -1) for x in zip(*parts, strict=True)]

    def on_host(self, *args: Tree, rows: bool = False) -> Tree:
        """As `pipeline.bound`, for one replicate."""
        arrays = [
            lanes_last(x) if rows else np.asarray(x)[..., None] for x in jax.tree.leaves(args)
        ]
        found = self(np.zeros(len(args[0]) if rows else 1, int), arrays)
        return self.tree.unflatten(lanes_first(x) if rows else x[..., 0] for x in found)
