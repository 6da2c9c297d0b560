"""All use of jaxopt, which is no longer maintained, so that it can be replaced in one place."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)
    import jaxopt
    import jaxopt.base

OptStep = jaxopt.base.OptStep


class IterativeSolver(jaxopt.base.IterativeSolver):
    """jaxopt's `init_state`/`update` interface, with a loop that holds `update` only once.

    jaxopt's own loop peels off the first update, which doubles the time to compile. A subclass
    keeps `state.error` above `tol` for as long as it has work to do.
    """

    tol = 0.0
    jit = False  # the caller compiles the whole fit

    def run(self, init_params: Any) -> Any:
        return jax.lax.while_loop(
            lambda step: step.state.error > self.tol,
            lambda step: self.update(*step),
            OptStep(init_params, self.init_state(init_params)),
        )


def first_order(
    solver: Any,
    objective: Callable[[jax.Array], jax.Array],
    start: jax.Array,
    bounds: tuple[Any, Any] | None,
    budget: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Run L-BFGS or an optax optimiser. Returns the best point it visited and its step count."""

    def project(z: jax.Array) -> jax.Array:
        return z if bounds is None else jnp.clip(z, *bounds)

    options: dict[str, Any] = {"implicit_diff": False, "unroll": False}
    extra = {}
    if solver != "lbfgs":
        import optax

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            method = jaxopt.OptaxSolver(objective, _plain(optax, solver, objective), **options)
    elif bounds is None:
        method = jaxopt.LBFGS(objective, linesearch="backtracking", **options)
    else:
        method = jaxopt.LBFGSB(objective, linesearch="backtracking", **options)
        extra = {"bounds": tuple(jnp.asarray(end) for end in bounds)}

    def advance(carry: Any) -> Any:
        z, state, best, lowest, steps, _ = carry
        trial, state = method.update(z, state, **extra)
        trial = project(trial)
        value = objective(trial)
        finite = jnp.isfinite(value)
        better = finite & (value <= lowest)
        # Back off from a non-finite point rather than end the search there.
        trial = jnp.where(finite, trial, (z + best) / 2)
        going = (state.error > 1e-9) & ~(finite & jnp.all(trial == z))
        best, lowest = jnp.where(better, trial, best), jnp.where(better, value, lowest)
        return trial, state, best, lowest, steps + 1, going

    first = (start, method.init_state(start, **extra), start, objective(start), 0, True)
    last = jax.lax.while_loop(lambda carry: carry[-1] & (carry[-2] < budget), advance, first)
    return last[2], jnp.asarray(last[4])


def _plain(optax: Any, optimiser: Any, objective: Callable[[jax.Array], jax.Array]) -> Any:
    """Supply the value arguments that optax's line searches need and jaxopt does not pass."""
    optimiser = optax.with_extra_args_support(optimiser)

    def update(gradient: jax.Array, state: Any, z: jax.Array) -> Any:
        extra = {"value": objective(z), "grad": gradient, "value_fn": objective}
        return optimiser.update(gradient, state, z, **extra)

    return optax.GradientTransformation(optimiser.init, update)
