"""Compile each solver of each family for an A100. It needs a process of its own."""

from experiments.benchmarks import a100  # isort: skip (first, to set JAX up)
import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxlik as jl
from experiments.gallery import designs
from jaxlik._engine.kinds.solving import prepare
from jaxlik._engine.running import stages
from jaxlik._engine.running.batch import InBlocks
from jaxlik._engine.solvers.augmented import augmented_fit
from jaxlik._engine.solvers.barrier import barrier_fit
from jaxlik._engine.solvers.careful import careful_fit
from jaxlik._engine.solvers.newton import Progress, newton_fit
from jaxlik._engine.solvers.table.fitting import table_fit
from jaxlik.designs import stepped_wedge
from jaxlik.models import fecundability, interim, marginal, meta
from jaxlik.models.causal._cohort import regression
from tests.support import quiet

SOLVERS = {x.__name__: x for x in (table_fit, careful_fit, augmented_fit, newton_fit, barrier_fit)}


def families():
    rng = np.random.default_rng(1)
    trials = fecundability.read("insemination", control="fresh")
    table = marginal.read("dysmenorrhoea", responses=["y1", "y2", "y3"], sequence="sequence")
    wedge = stepped_wedge.Trial(
        stepped_wedge.standard_layout(6, 4), per_period=10, baseline=0.2, effect=0.05, icc=0.01
    )
    studies = meta.read("crt_devices", control="CRT")
    readings = interim.Trial(0.3, 0.4).draw(1, seed=1, completers=50, pending=20)
    cohort = {"x": rng.normal(size=(500, 20)), "y": rng.random(500) < 0.5}
    constrained = jl.Model(
        lambda p, y: y * jnp.log(p["share"]),
        {"share": jl.Real(np.full(3, 0.3))},
        constraints=lambda p: p["share"].sum() - 1,
    )
    yield fecundability.beta_geometric(), trials, fecundability.Trial()
    yield fecundability.moments(3), trials, None
    yield fecundability.logit_normal(), trials, None
    yield marginal.model(table, logits="treatment", association="0", higher="0"), table, None
    yield marginal.model(table, logits="treatment"), table, None
    yield meta.poisson_gamma(), studies, meta.scenario()
    yield stepped_wedge.model(), wedge.replicate(0, seed=1), wedge
    yield interim.model(), jax.tree.map(lambda x: x[0], readings), None
    yield regression(tuple("abcdefghijklmnopqrst"), True), cohort, None
    yield constrained, np.array([3.0, 2.0, 5.0]), None


def solvers(fit):
    """Each as `stages` calls it, on a batch of 256 copies."""
    rows = np.zeros(256, int)
    problem, outcome = fit._problem, jax.tree.map(lambda x: x[rows], fit._rows)
    counts = np.zeros(256, int)

    def call(method, name, *own, common):
        runner = InBlocks(problem, problem.take(fit._case, rows))
        return getattr(runner, method)(name, SOLVERS[name], *own, common=common)

    if not problem.has_hessian:
        return [functools.partial(call, "each", "table_fit", common=(50,))]
    found = [functools.partial(call, "each", "careful_fit", outcome.z, counts, counts, common=(2,))]
    if problem.constraint_count:
        return [*found, functools.partial(call, "each", "augmented_fit", outcome, common=(50,))]
    newton = functools.partial(call, "in_lanes", "newton_fit", Progress.none(256), common=(50, 0))
    return [
        newton,
        *found,
        functools.partial(call, "in_lanes", "barrier_fit", outcome, common=(50,)),
    ]


def latent():
    """Only Newton's method runs in blocks for these."""
    for draw in (designs.uneven_slope, designs.discoveries, designs.verbal_aggression):
        design = draw(np.random.default_rng(1), 64)
        problem, case = prepare(design.model(), design.batch, many=True)
        variables = sum(kind.start.size for kind in problem.model._latent.values())
        runner, progress = InBlocks(problem.unguarded(), case), Progress.none(64, variables)
        code = a100.compiled(
            functools.partial(stages.newton, runner, problem.first_solver, progress, 50)
        )
        assert "callback" not in "".join(a100.custom_calls(code))
        assert a100.peak(code) < a100.MEMORY / 4
        print(draw.__name__, flush=True)


def main():
    latent()
    for model, data, scenario in families():
        tasks = solvers(quiet(jl.fit, model, data))
        if scenario:
            tasks.append(functools.partial(scenario.on_device().draw, 256, seed=1))
        for task in tasks:
            code = a100.compiled(task)
            assert "callback" not in "".join(a100.custom_calls(code)), (model, task)
            assert a100.peak(code) < a100.MEMORY / 4
            print(model, task.args[1:2], flush=True)

    trials, model = fecundability.Trial().draw(4, seed=1), fecundability.beta_geometric()
    a100.compiled(lambda: jl.fit_many(model, trials, solver="lbfgs"))
    turn = a100.iteration(a100.compiled(lambda: jl.fit_many(model, trials, block_size=65536)))
    assert 10 < turn.launches <= 52, turn
