"""Stop the replicates in which an index that is out of range changes a result."""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlik._engine.arrays import Array, Coordinates, Mask, Tree, flatten, spread
from jaxlik._engine.compiler.analysis.exposing import exposed
from jaxlik._engine.compiler.analysis.indices import OTHERS, Lookups
from jaxlik._engine.compiler.evaluator import Evaluator, TracedEvaluator, weighted
from jaxlik._engine.compiler.program import callers
from jaxlik._engine.compiler.snapshot import Snapshot
from jaxlik._engine.running.runner import Runner

_BESIDE = 1e-4  # a move at which a coefficient of 0 no longer hides what it multiplies


def changed(
    lookups: Lookups, kept: Array, p: Sequence[Array], rest: Sequence[Array], weights: Array | None
) -> Array:
    """Whether the strays of the `kept` lookups change any result, and make any not finite."""
    shares = [_BESIDE * (1.5 + spread(x.size)).reshape(x.shape) for x in p]

    def results(turn: Array) -> Array:
        moved = [x + turn // 2 % 2 * share * (1e-2 - x) for x, share in zip(p, shares, strict=True)]
        found = lookups.redirected(~kept | (turn % 2 == 1), turn // 2)(*moved, *rest)
        return flatten(weighted(jnp.asarray(x), weights) for x in found)

    ours, others = lax.map(results, jnp.arange(2 * OTHERS)).reshape(OTHERS, 2, -1).swapaxes(0, 1)
    same = jnp.isclose(ours, others, rtol=1e-13, atol=0, equal_nan=True)
    return jnp.stack([~same.all(), jnp.any(jnp.isfinite(others) & ~jnp.isfinite(ours))])


class Suspect(NamedTuple):
    """One of a model's functions, by its name in a snapshot, with lookups that may stray."""

    name: str
    lookups: Lookups

    def _arguments(self, evaluator: TracedEvaluator, z: Coordinates) -> Tree:
        p, case = evaluator.p(z), evaluator.case
        if self.name != "joint":
            return p, getattr(case.captured, self.name), None
        starts, values = evaluator.problem.snapshot.of_joint(case.captured.loglik)
        return (*p, *starts), (*case.data, *values), case.weights

    def _staged(self, evaluator: Evaluator, task: str, function: Tree, *args: Array) -> Tree:
        return evaluator.staged((task, self.name, *self.lookups.found), function, *args)

    def strays(self, evaluator: Evaluator, z: Coordinates) -> Array:
        """For each lookup, an index out of range and its axis' length. Without one, inf."""
        found = exposed(self.lookups.program, 0, self.lookups.strays)

        def least(evaluator: TracedEvaluator, z: Coordinates) -> Array:
            p, rest, _ = self._arguments(evaluator, z)
            # Inside a `while_loop` the indices are not seen.
            rows = {
                key: [jnp.array([np.nan, axes[0].length])]
                for key, axes in self.lookups.axes.items()
            }
            for op, indices in zip(found.operations, found.program(*p, *rest), strict=True):
                row = jnp.stack([jnp.min(indices, initial=np.inf), op.params["axis"].length])
                rows[op.params["of"]].append(row)
            own = (jnp.stack(x[1:] or x) for x in rows.values())
            return jnp.stack([x[jnp.argmin(x[:, 0])] for x in own])

        return self._staged(evaluator, "the indices", least, z)

    def changes(self, kept: Array, evaluator: Evaluator, z: Coordinates) -> Array:
        def function(evaluator: TracedEvaluator, z: Coordinates, kept: Array) -> Array:
            return changed(self.lookups, kept, *self._arguments(evaluator, z))

        return self._staged(evaluator, "the effect of the indices", function, z, kept)

    def is_at_fault(self, evaluator: Evaluator, z: Coordinates) -> Mask:
        return self.changes(~self.lookups.gives_nan, evaluator, z)[0]


def suspects(snapshot: Snapshot, data: Sequence[Array]) -> Iterator[Suspect]:
    """For the data of one replicate or of a batch. Our own models have none."""
    for name in () if snapshot.model._sealed else ("joint", "derived", "constraints"):
        function = getattr(snapshot, name)
        if function and (lookups := Lookups(function, data if name == "joint" else ())).found:
            yield Suspect(name, lookups)


def at_fault(runner: Runner, z: Coordinates) -> np.ndarray:
    """For each replicate, where its search ended."""
    found = np.zeros(runner.size, bool)
    for suspect in suspects(runner.problem.snapshot, runner.case.data):
        name = suspect.name, *suspect.lookups.found, *suspect.lookups.gives_nan
        if not suspect.lookups.gives_nan.all():
            strays = runner.each(("the indices", *name), suspect.strays, z)[..., 0]
            if (rows := np.flatnonzero((strays != np.inf).any(axis=1))).size:
                task = ("the effect of the indices", *name)
                found |= runner.each(task, suspect.is_at_fault, z, rows=rows)
    return found


def described(evaluator: Evaluator, z: Coordinates) -> str | None:
    """A sentence on the first index that is at fault, if any is."""
    for suspect in suspects(evaluator.problem.snapshot, evaluator.case.data):
        operations, nans = suspect.lookups.found.values(), suspect.lookups.gives_nan
        changes = functools.partial(suspect.changes, evaluator=evaluator, z=z)
        each = zip(
            operations,
            suspect.strays(evaluator, z),
            np.eye(len(nans), dtype=bool),
            nans,
            strict=True,
        )
        for op, (index, length), alone, gives_nan in each:
            if index != np.inf and changes(alone)[int(gives_nan)]:
                which = "an index" if np.isnan(index) else f"index {index:.0f}"
                return (
                    f"In {callers.of_operation(op)}, {which} is out of range for an axis of length "
                    f"{length:.0f}: indices run from 0 to {length - 1:.0f}, so subtract 1 "
                    "from codes that start at 1, make the array longer, or say what is meant with "
                    "`mode=`."
                )
    return None
