"""The latent variables of a fit, or functions of them, given the data."""

import collections
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxlik._display import Displayed
from jaxlik._engine.arrays import Array, Tree
from jaxlik._engine.compiler import pipeline
from jaxlik._engine.compiler.evaluator import Evaluator, TracedEvaluator
from jaxlik._engine.compiler.integration import modes
from jaxlik._engine.compiler.snapshot import Arrays, Frame
from jaxlik._engine.kinds.latent import density_at, is_at_edge
from jaxlik._engine.model.layout import consecutive, element_labels
from jaxlik._engine.model.model import Model, Values
from jaxlik._engine.model.status import Status
from jaxlik._engine.running.runner import Runner
from jaxlik._engine.solvers.outcome import Outcome

_SHOWN = 20


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Modes(Displayed):
    """Arrays by name, with a leading replicate axis for a batch. NaN where a fit failed.

    `sd` holds the parameters at their estimates, as lme4 does. `se` adds their uncertainty, by the
    delta method, as TMB does; it takes a parameter on a bound as known.
    """

    mode: Mapping[str, Any]
    sd: Mapping[str, Any]
    se: Mapping[str, Any]
    _model: Model
    _many: bool

    def to_frame(self) -> pd.DataFrame:
        """A row for each element, of each replicate in a batch."""
        shapes = {name: np.shape(x)[self._many :] for name, x in self.mode.items()}
        labels = [x for item in shapes.items() for x in element_labels(self._model, *item)]
        count = len(next(iter(self.mode.values()))) if self._many else 1
        columns = {
            field: np.hstack(
                [np.reshape(x, (count, -1)) for x in getattr(self, field).values()]
            ).ravel()
            for field in ("mode", "sd", "se")
        }
        both = pd.MultiIndex.from_product([range(count), labels], names=["replicate", "name"])
        return pd.DataFrame(columns, both if self._many else both.droplevel())

    def _parts(self) -> tuple[str, pd.DataFrame, str]:
        table = self.to_frame()
        note = f"to_frame() has all {len(table):,} rows." * (len(table) > _SHOWN)
        return "Conditional modes; se adds the parameters' uncertainty to sd", table[:_SHOWN], note


def _named(frame: Frame, function: Callable[..., Any] | None, p: Arrays, data: Arrays) -> Values:
    latent = {x.name: frame.named(p)[x.name] for x in frame.latent}
    found = frame.at(function, p, data) if function else latent
    if not isinstance(found, Mapping) or not found:
        raise TypeError("the function of (p, data) must return a dict of named quantities")
    return collections.OrderedDict((name, jnp.asarray(x, float)) for name, x in found.items())


def at_modes(
    runner: Runner, outcome: Outcome, function: Callable[[Values, Any], Values] | None
) -> list[dict[str, Array]]:
    """The first three fields of `Modes`, each with a replicate axis."""
    problem, snapshot = runner.problem, runner.problem.snapshot
    if snapshot.marginal is None:
        raise ValueError("modes need a model with Latent variables")
    adapter, data = functools.partial(_named, snapshot.frame), snapshot.signature.types
    traced = pipeline.read(
        adapter, function, snapshot.whole, data, traits=pipeline.Trait.DIFFERENTIATED
    )
    reach = modes.reach(snapshot.marginal, traced, runner.case.data, problem.varying.data)
    at_edge, common = is_at_edge(outcome), (traced.values, reach)
    task = ("the modes", traced.fingerprint, at_edge)

    def conditional(
        evaluator: TracedEvaluator, z: Array, inverse: Array, values: Arrays, reach: modes.Reach
    ) -> modes.Conditional:
        density = density_at(evaluator, z)
        ways = jax.jacfwd(lambda z: density.packing.packed(evaluator.p(z)))(z)
        return modes.conditional(
            density, functools.partial(traced, values), at_edge, ways, inverse, reach
        )

    def one(evaluator: Evaluator, *arrays: Tree) -> modes.Conditional:
        return evaluator.staged(task, conditional, *arrays)

    mode, *variances = runner.each(task, one, outcome.z, outcome.inverse, common=common)
    with np.errstate(invalid="ignore"):
        sd, se = np.sqrt(variances)
    failed = outcome.status[:, None] >= Status.NOT_CONVERGED
    # Where a parameter is undetermined or infinite, so may anything be that depends on it.
    se = np.where(outcome.status[:, None] <= Status.BOUNDARY, se, np.nan)
    shapes = {name: kind.shape for name, kind in traced.results.items()}
    places = consecutive({name: math.prod(shape) for name, shape in shapes.items()})
    return [
        {
            name: np.where(failed, np.nan, x[:, at]).reshape(-1, *shapes[name])
            for name, at in places.items()
        }
        for x in (mode, sd, se)
    ]
