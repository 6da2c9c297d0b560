"""Special functions whose first and second derivatives are accurate, and cheap to compile."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_STIRLING = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156]
_STIRLING_FROM, _HANKEL_FROM = 10.0, 50.0  # where each series reaches full precision


def define_jvp(function: Any, *slopes: Callable[..., Any]) -> None:
    """Give `function` one partial derivative per argument, each traced only if it is needed."""

    def rule(primals: tuple[jax.Array, ...], tangents: tuple[Any, ...]) -> tuple[jax.Array, ...]:
        value = function(*primals)
        parts = [
            slope(*primals) * tangent
            for slope, tangent in zip(slopes, tangents, strict=True)
            if not isinstance(tangent, jax.custom_derivatives.SymbolicZero)
        ]
        return value, jnp.broadcast_to(functools.reduce(jnp.add, parts), value.shape)

    function.defjvp(rule, symbolic_zeros=True)


def horner(coefficients: Sequence[float], x: jax.Array) -> jax.Array:
    """The polynomial with these coefficients, the constant first."""
    return functools.reduce(lambda value, c: value * x + c, coefficients[::-1], jnp.zeros_like(x))


@jax.custom_jvp
def reciprocal(value: jax.Array) -> jax.Array:
    """1/value, differentiated without another division."""
    return 1 / value


def log1p_ratio(x: jax.Array) -> jax.Array:
    """log(1 + x)/x, smooth through 0."""
    small = (x < 0.01) & (x > -0.01)
    series = horner([(-1.0) ** k / (k + 1) for k in range(9)], x * small)
    safe = jnp.where(small, 1.0, x)
    return jnp.where(small, series, jnp.log1p(safe) / safe)


@jax.custom_jvp
def log_gamma(x: jax.Array) -> jax.Array:
    """For x > 0. JAX's own second derivative takes many seconds to compile."""
    return lax.lgamma(x)


def _digamma(x: jax.Array) -> jax.Array:
    """Eight steps of the recurrence, two at a time, and then the asymptotic series."""
    u, outer = reciprocal(x + 8), x * (x + 7)
    tail = horner([0, *(c * (2 * j + 1) for j, c in enumerate(_STIRLING))], u * u)
    steps = sum(reciprocal(outer + inner) for inner in (0, 6, 10, 12))
    return jnp.log(x + 8) - u / 2 - tail - (2 * x + 7) * steps


define_jvp(reciprocal, lambda x: -(reciprocal(x) ** 2))
define_jvp(log_gamma, _digamma)


def log_beta(
    a: jax.Array, b: jax.Array, lgamma: Callable[[jax.Array], jax.Array] = lax.lgamma
) -> jax.Array:
    """Right at a = b, and where one argument dwarfs the other."""
    low, high = jnp.where(a < b, a, b), jnp.where(a < b, b, a)
    large = (high >= _STIRLING_FROM) & (low > 0)

    def remainder(x: jax.Array) -> jax.Array:
        return horner(_STIRLING, 1 / x**2) / x

    x, y = jnp.where(large, low, 1.0), jnp.where(large, high, _STIRLING_FROM)
    series = x * (1 - jnp.log(y)) - (x + y - 0.5) * jnp.log1p(x / y)
    series += remainder(y) - remainder(x + y)
    own, other, both = lgamma(jnp.stack([low, high, low + high]))
    return own + jnp.where(large, series, other - both)


@jax.custom_jvp
def xlogy(x: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.where((x != 0) | jnp.isnan(y), x * jnp.log(y), 0.0)


@jax.custom_jvp
def xlog1py(x: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.where((x != 0) | jnp.isnan(y), x * jnp.log1p(y), 0.0)


def _over(x: jax.Array, y: jax.Array) -> jax.Array:
    """x/y, with 0/0 = 0."""
    return x * reciprocal(jnp.where((x == 0) & (y == 0), 1.0, y))


define_jvp(xlogy, lambda _, y: jnp.log(y), _over)
define_jvp(xlog1py, lambda _, y: jnp.log1p(y), lambda x, y: _over(x, 1 + y))


@jax.custom_jvp
def log_add_exp(x: jax.Array, y: jax.Array) -> jax.Array:
    """It and its derivatives share one exponential, and keep full precision in both tails."""
    return jnp.where(x < y, y, x) + jnp.log1p(_tail(x, y))


def _tail(x: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.exp(-jnp.where(x == y, 0.0, jnp.abs(x - y)))


@jax.custom_jvp
def _shares(x: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
    tail = _tail(x, y)
    larger = 1 / (1 + tail)
    return jnp.where(x < y, tail, 1.0) * larger, jnp.where(x < y, 1.0, tail) * larger


def _shares_rule(primals: Any, tangents: Any) -> Any:
    first, second = _shares(*primals)
    change = first * second * (tangents[0] - tangents[1])
    return (first, second), (change, -change)


_shares.defjvp(_shares_rule)
define_jvp(log_add_exp, lambda x, y: _shares(x, y)[0], lambda x, y: _shares(x, y)[1])


def scaled_bessel(order: int, x: jax.Array) -> jax.Array:
    """exp(-|x|) I(x) of order 0 or 1.

    JAX differentiates these by subtracting one from the other, which loses all digits at large x.
    Hankel's expansion does not (DLMF 10.40.1).
    """
    k = np.arange(1, 16)
    coefficients = [1.0, *np.cumprod(((2 * k - 1) ** 2 - 4 * order**2) / (8 * k))]
    large = jnp.abs(x) > _HANKEL_FROM
    u = 1 / jnp.where(large, jnp.abs(x), _HANKEL_FROM)
    series = horner(coefficients, u) * jnp.sqrt(u / (2 * np.pi))
    near = jnp.where(large, 1.0, x)
    if order:
        return jnp.where(large, jnp.where(x < 0, -series, series), lax.bessel_i1e(near))
    return jnp.where(large, series, lax.bessel_i0e(near))
