"""Maxima on the edge of the admissible region, by Newton steps along a vanishing log barrier."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxlik._engine import bounds, edges
from jaxlik._engine.jaxopt_bridge import OptStep
from jaxlik._engine.lanes import total
from jaxlik._engine.newton import Block, Newton, Point, Progress, choose, diagonal
from jaxlik._engine.problem import Case, Outcome, Problem, with_hessian
from jaxlik._engine.status import Flag, Reason, Status

# The weight falls from the first value to below the last, which is what each edge costs in loglik.
_FIRST, _FALL, _LAST = 0.1, 0.04, 2e-8
_STEPS = 150


class State(NamedTuple):
    error: jax.Array
    point: Point
    fraction: jax.Array
    iterations: jax.Array
    weight: jax.Array
    barrier: jax.Array
    drift: jax.Array  # where the maximum would move if the barrier were removed
    earlier: jax.Array  # the inverse Hessian at the previous weight
    running: jax.Array
    certified: jax.Array


@dataclasses.dataclass(eq=False)
class BarrierNewton(Newton):
    """`evaluate(z, weight)` also gives the barrier's own value and gradient."""

    def init_state(self, z: jax.Array) -> Any:
        plain = super().init_state(z)
        ones, point = jnp.ones(z.shape[1]), plain.point
        numbers = (ones, 0 * ones, _FIRST * ones, 0 * ones, point.step, point.inverse)
        return State(plain.error, point, *numbers, plain.running, plain.certified)

    def update(self, z: jax.Array, state: Any) -> Any:
        old, weight = state.point, state.weight
        fresh = old.value == jnp.inf
        trial, fraction = self.advance(z, old, state.fraction)
        derivatives, (barrier, push) = self.evaluate(trial, weight)
        new = self.quadratic(trial, *derivatives)
        finite, accept = self.judge(old, new, trial - z)
        accept &= state.running

        push = jnp.where(diagonal(new.inverse) > 0, push, 0.0)
        response = total(new.inverse * push[:, None])
        last = weight <= _LAST
        exact = (new.decrement < 1e-20) | (old.decrement < 1e-13)
        centred = jnp.where(last, exact, new.decrement < 0.1 * weight)
        certified = accept & centred & last & self.steady(trial, old, new, 1e-14)
        # weight·push'H⁻¹push counts the edges being touched; with none, the barrier can go.
        inside = (weight < 1e-3) & (weight * total(push * response) < 1e-3)
        lighter = jnp.where(inside, 0.0, weight * _FALL)
        change = jnp.where(accept & centred & ~last, lighter - weight, 0.0)
        # Keeping the old Hessian makes the next step follow the path instead of crossing the edge.
        gradient, step = new.gradient + change * push, new.step - change * response
        new = new._replace(
            value=new.value + change * barrier,
            gradient=gradient,
            step=step,
            decrement=-total(gradient * step),
        )
        iterations = state.iterations + state.running
        spent = (iterations >= jnp.minimum(self.budget, _STEPS)) | (fresh & ~finite)
        running = state.running & ~certified & ~spent
        state = State(
            jnp.sum(running, dtype=float),
            choose(accept, new, old),
            jnp.where(accept, 1.0, self.shorter(z, old, fraction)),
            iterations,
            weight + change,
            jnp.where(accept, barrier, state.barrier),
            jnp.where(accept, weight * response, state.drift),
            jnp.where(change < 0, new.inverse, state.earlier),
            running,
            state.certified | certified,
        )
        return OptStep(jnp.where(accept, trial, z), state)


def barrier_block(problem: Problem, case: Case, before: Outcome, budget: Any) -> Outcome:
    """Refit replicates that ran into an edge, keeping `before` where that settles nothing."""

    def evaluate(one: Case, z: jax.Array, weight: jax.Array) -> Any:
        initial = edges.margins(problem.objective, problem.origin(one), one)

        def barrier(point: jax.Array) -> jax.Array:
            # log(1 + c₀/c) is free of the margin's units, and does not reward a growing margin.
            value = jnp.zeros(())
            margins = edges.margins(problem.objective, point, one)
            for first, margin in zip(initial, margins, strict=True):
                counts = (first > 0) & jnp.isfinite(first)
                ratio = jnp.where(counts, first, 0.0) / jnp.where(counts, margin, 1.0)
                value += jnp.sum(jnp.where(ratio >= 0, jnp.log1p(ratio), jnp.nan))
            return value

        joint = with_hessian(lambda x: problem.objective(x, one) + weight * barrier(x), z)
        return joint, jax.value_and_grad(barrier)(z)

    block, layout = Block(problem, case), problem.layout
    lanes = jnp.zeros(block.width)
    vectorised = block.vectorise(evaluate, block.origin, lanes)
    remaining = budget - before.iterations
    solver = BarrierNewton(vectorised, layout, case.held, Progress(*[lanes] * 4), remaining)
    z, state = solver.run(block.origin)
    point = state.point._replace(value=state.point.value - state.weight * state.barrier)
    on_edge = state.weight > 0
    z = jnp.where(on_edge, z, solver.advance(z, point, 1.0)[0])

    # As the weight falls, a variance that an edge determines falls with it. One that grows
    # belongs to a flat or runaway direction, which is for the careful solver to explain.
    estimate, variance, flag = block.delta_method(z, point.inverse)
    ratio = jnp.where(
        on_edge & (variance > 0), variance / block.delta_method(z, state.earlier)[1], 1
    )
    flag = jnp.where(ratio < 0.2, Flag.AT_BOUND, flag)
    beyond = block.vectorise(lambda one, x: problem.objective(x, one), z)(z + 3 * state.drift)
    real = ~on_edge | (~jnp.isfinite(beyond) & ~jnp.any(ratio > 2, axis=0))
    settled = state.certified & real & (-point.value >= before.loglik - 1e-6)

    inward = bounds.side(z, layout.lower[:, None], layout.upper[:, None])
    boundary = on_edge | jnp.any((inward != 0) & ~case.held, axis=0)
    status = jnp.where(boundary, Status.BOUNDARY, Status.CONVERGED)
    reason = jnp.where(on_edge, Reason.EDGE, Reason.NONE)
    iterations = before.iterations + state.iterations
    outcome = block.outcome(z, point, (estimate, variance, flag), status, reason, iterations)
    return choose(settled, outcome, before)
