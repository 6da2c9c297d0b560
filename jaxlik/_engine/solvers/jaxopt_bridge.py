"""L-BFGS and optax optimisers, through jaxopt. That is no longer maintained, so it stays here."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxlik._engine.arrays import Array, Coordinates, Count, Mask
from jaxlik._engine.compiler import pipeline
from jaxlik._engine.compiler.evaluator import Evaluator
from jaxlik._engine.compiler.program.fingerprint import Fingerprint, fingerprint
from jaxlik._engine.solvers.skeleton import Solver

_STATIONARY = 1e-9  # the norm of the gradient

Objective = Callable[[Coordinates], Array]


class State(NamedTuple):
    going: Mask
    inner: Any  # jaxopt's
    best: Coordinates
    lowest: Array
    steps: Count


class _FirstOrder(Solver[Coordinates, State]):
    xp = jax.lax

    def __init__(self, solver: Any, objective: Objective, ends: Any, budget: Count) -> None:
        self.objective, self.ends, self.budget, self.extra = objective, ends, budget, {}
        options: dict[str, Any] = {"implicit_diff": False, "unroll": False}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            import jaxopt

            if solver != "lbfgs":
                self.method = jaxopt.OptaxSolver(objective, _plain(solver, objective), **options)
            elif ends is None:
                self.method = jaxopt.LBFGS(objective, linesearch="backtracking", **options)
            else:
                self.method = jaxopt.LBFGSB(objective, linesearch="backtracking", **options)
                self.extra = {"bounds": tuple(jnp.asarray(end) for end in ends)}

    def begin(self, point: Coordinates) -> State:
        inner = self.method.init_state(point, **self.extra)
        return State(self.budget > 0, inner, point, self.objective(point), 0)

    def step(self, point: Coordinates, state: State) -> tuple[Coordinates, State]:
        trial, inner = self.method.update(point, state.inner, **self.extra)
        trial = trial if self.ends is None else jnp.clip(trial, *self.ends)
        value = self.objective(trial)
        finite = jnp.isfinite(value)
        better = finite & (value <= state.lowest)
        # Back off from a non-finite point rather than end the search there.
        trial = jnp.where(finite, trial, (point + state.best) / 2)
        moving = (inner.error > _STATIONARY) & ~(finite & jnp.all(trial == point))
        return trial, State(
            going=moving & (state.steps + 1 < self.budget),
            inner=inner,
            best=jnp.where(better, trial, state.best),
            lowest=jnp.where(better, value, state.lowest),
            steps=state.steps + 1,
        )


def first_order(
    solver: Any, evaluator: Evaluator, origin: Coordinates, budget: Count
) -> tuple[Coordinates, Array]:
    """The best point that `solver` visits, and its step count. The evaluator must be traced."""
    layout = evaluator.layout

    @evaluator.calculus.reversible
    def objective(z: Coordinates) -> Array:
        return evaluator.objective(jnp.where(evaluator.held, origin, z))

    ends = (layout.lower, layout.upper) if layout.bounded else None
    _, state = _FirstOrder(solver, objective, ends, budget).run(origin)
    return state.best, jnp.asarray(state.steps, int)


def _plain(optimiser: Any, objective: Objective) -> Any:
    """Supply the value arguments that optax's line searches need and jaxopt does not pass."""
    import optax

    optimiser = optax.with_extra_args_support(optimiser)

    def update(gradient: jax.Array, state: Any, z: jax.Array) -> Any:
        extra = {"value": objective(z), "grad": gradient, "value_fn": objective}
        return optimiser.update(gradient, state, z, **extra)

    return optax.GradientTransformation(optimiser.init, update)


def solver_name(solver: Any, size: int) -> str | Fingerprint:
    """Names an optimiser by the program of one step, with the values that it reads."""
    if solver == "lbfgs":
        return solver

    def steps(optimiser: Any, z: jax.Array) -> Any:
        plain = _plain(optimiser, functools.partial(jnp.vdot, z))
        return plain.update(z, plain.init(z), z)

    traced = pipeline.read(steps, solver, jax.ShapeDtypeStruct((size,), float))
    return fingerprint(traced.fingerprint, traced.values)
