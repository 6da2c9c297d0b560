"""The incomplete gamma and beta functions, with two derivatives in every argument.

The values are JAX's. Derivatives in the shapes come from differentiating the series or continued
fraction of the smaller tail (DLMF 8.7.1, 8.9.2, 8.17.22), so they keep their precision far out.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlik._special import define_jvp, log_beta, log_gamma

_MOST_TERMS = 20_000  # it takes about the square root of the shape; beyond this the result is NaN
_NEGLIGIBLE = 1e-16

Arrays: TypeAlias = tuple[jax.Array, ...]
# Some arrays, their derivatives in each of two directions, and their mixed second derivatives.
Jet: TypeAlias = tuple[tuple[Arrays, Arrays], tuple[Arrays, Arrays]]


def _pushed(function: Callable[..., Arrays], *jets: Jet) -> Jet:
    """The jet of `function`, which takes the arrays of each of `jets`."""

    def along(values: Any, slopes: Any) -> tuple[Arrays, Arrays]:
        return jax.jvp(function, values, slopes)

    here, across = (tuple(zip(*[jet[i] for jet in jets], strict=True)) for i in (0, 1))
    return jax.jvp(along, here, across)


class _Tail(NamedTuple):
    """front / (1 + d₁/(1 + d₂/(1 + …))), as functions of the shapes.

    Where `series` is true it is front · (1 + d₁(1 + d₂(1 + …))) instead.
    """

    front: Callable[..., jax.Array]
    odd: Callable[..., jax.Array]  # d(2m + 1), given m and the shapes
    even: Callable[..., jax.Array]  # d(2m)
    series: jax.Array | bool = False


class _Sum(NamedTuple):
    m: jax.Array
    going: jax.Array
    steed: Jet  # the ratio of denominators, the last term, and the sum


def _derivatives(tail: _Tail, shapes: Sequence[jax.Array], wanted: jax.Array) -> tuple[Any, Any]:
    """The gradient and Hessian of a tail by Steed's algorithm, each derivative to convergence."""
    count = len(shapes)
    pairs = list(itertools.combinations_with_replacement(range(count), 2))
    zeros = jnp.zeros((len(pairs), *wanted.shape))

    def unit(side: int) -> Arrays:
        marks = np.eye(count)[[pair[side] for pair in pairs]].T
        return tuple(zeros + mark.reshape(-1, *[1] * wanted.ndim) for mark in marks)

    seeds = (tuple(zeros + x for x in shapes), unit(0)), (unit(1), (zeros,) * count)

    def two_terms(m: jax.Array, shapes: Arrays, steed: Arrays) -> Arrays:
        ratio, term, total = steed
        for d in (tail.odd(m, *shapes), tail.even(m + 1, *shapes)):
            product = jnp.where(tail.series, 0.0, d) * ratio
            ratio = 1 / (1 + product)
            term = jnp.where(tail.series, d, -product * ratio) * term
            total = total + term
        return ratio, term, total

    def step(now: _Sum) -> _Sum:
        steed = _pushed(functools.partial(two_terms, now.m), seeds, now.steed)
        matters = [
            jnp.abs(term) > _NEGLIGIBLE * jnp.abs(total) for _, term, total in sum(steed, ())
        ]
        steed = jax.tree.map(functools.partial(jnp.where, now.going), steed, now.steed)
        return _Sum(now.m + 1, now.going & functools.reduce(jnp.bitwise_or, matters).any(0), steed)

    first = _Sum(jnp.zeros(()), wanted, (((zeros + 1,) * 3, (zeros,) * 3), ((zeros,) * 3,) * 2))
    last = lax.while_loop(lambda now: now.going.any() & (now.m < _MOST_TERMS), step, first)
    whole = _pushed(lambda shapes, steed: (tail.front(*shapes) * steed[2],), seeds, last.steed)
    slopes, bends = (jnp.where(last.going, jnp.nan, whole[i][1][0]) for i in (0, 1))
    at = [[pairs.index((min(i, j), max(i, j))) for j in range(count)] for i in range(count)]
    return [slopes[at[i][i]] for i in range(count)], [[bends[k] for k in row] for row in at]


def _finished(found: Any, sign: jax.Array, inside: jax.Array, at_end: jax.Array) -> Any:
    """At an end of its range the function is constant, and beyond it undefined."""
    outside = jnp.where(at_end, 0.0, jnp.nan)
    return jax.tree.map(lambda x: jnp.where(inside, sign * x, outside), found)


@jax.jit
def _gamma_derivatives(a: jax.Array, x: jax.Array) -> tuple[Any, Any]:
    inside, at_end = (a > 0) & (x > 0) & (x < np.inf), (x == 0) | (x == np.inf)
    upper = x > a + 1 + jnp.sqrt(a)  # nearer to the mean, the fraction's first terms cancel

    def front(a: jax.Array) -> jax.Array:
        return jnp.exp((a - upper) * jnp.log(x) - x - log_gamma(a + ~upper))

    def odd(m: jax.Array, a: jax.Array) -> jax.Array:
        return jnp.where(upper, (m + 1 - a) / x, x / (a + 2 * m + 1))

    def even(m: jax.Array, a: jax.Array) -> jax.Array:
        return jnp.where(upper, m / x, x / (a + 2 * m))

    found = _derivatives(_Tail(front, odd, even, ~upper), [a], inside)
    return _finished(found, jnp.where(upper, -1.0, 1.0), inside, at_end)


@jax.jit
def _beta_derivatives(a: jax.Array, b: jax.Array, x: jax.Array) -> tuple[Any, Any]:
    inside, at_end = (a > 0) & (b > 0) & (x > 0) & (x < 1), (x == 0) | (x == 1)
    upper = x > (a + 0.5) / (a + b + 1)
    y = jnp.where(upper, 1 - x, x)

    def swapped(a: jax.Array, b: jax.Array) -> Arrays:
        return jnp.where(upper, b, a), jnp.where(upper, a, b)

    def front(a: jax.Array, b: jax.Array) -> jax.Array:
        # a·B(a, b) = (a + b)·B(a + 1, b), which has no pole to cancel as a vanishes.
        near, far = swapped(a, b)
        powers = a * jnp.log(x) + b * jnp.log1p(-x)
        return jnp.exp(powers - log_beta(near + 1, far, log_gamma)) / (a + b)

    def odd(m: jax.Array, *shapes: jax.Array) -> jax.Array:
        a, b = swapped(*shapes)
        return -(a + m) / (a + 2 * m) * (a + b + m) * y / (a + 2 * m + 1)

    def even(m: jax.Array, *shapes: jax.Array) -> jax.Array:
        a, b = swapped(*shapes)
        return m * (b - m) * y / ((a + 2 * m - 1) * (a + 2 * m))

    found = _derivatives(_Tail(front, odd, even), [a, b], inside)
    return _finished(found, jnp.where(upper, -1.0, 1.0), inside, at_end)


def _power_at_zero(x: jax.Array, power: jax.Array) -> jax.Array:
    """x to this power, with its slope, where x is 0; and 1 elsewhere."""
    singular = (x == 0) & (power < 1) & (power != 0)
    pole = jnp.where(singular, x, 1.0) ** lax.stop_gradient(power)
    regular = jnp.where(power == 1, x, jnp.where(power > 1, 0.0, pole))
    return jnp.where(x == 0, regular, 1.0)


def _gamma_density(a: jax.Array, x: jax.Array) -> jax.Array:
    finite = jnp.where(x == np.inf, 1.0, x)
    logs = (a - 1) * jnp.log(jnp.where(x == 0, 1.0, finite)) - finite - log_gamma(a)
    return jnp.where(x == np.inf, 0.0, jnp.exp(logs) * _power_at_zero(x, a - 1))


def _beta_density(a: jax.Array, b: jax.Array, x: jax.Array) -> jax.Array:
    logs = (a - 1) * jnp.log(jnp.where(x == 0, 1.0, x)) - log_beta(a, b, log_gamma)
    logs += (b - 1) * jnp.log1p(-jnp.where(x == 1, 0.0, x))
    return jnp.exp(logs) * _power_at_zero(x, a - 1) * _power_at_zero(1 - x, b - 1)


def _slopes(
    derivatives: Callable[..., Any], density: Callable[..., jax.Array], count: int
) -> list[Callable[..., jax.Array]]:
    """The distribution function's derivative in each of `count` shapes and then in x."""

    def in_shape(i: int) -> Callable[..., jax.Array]:
        @jax.custom_jvp
        def shape_slope(*args: jax.Array) -> jax.Array:
            return derivatives(*args)[0][i]

        def bend(j: int, *args: jax.Array) -> jax.Array:
            return derivatives(*args)[1][i][j]

        def mixed(*args: jax.Array) -> jax.Array:
            def moved(shape: jax.Array) -> jax.Array:
                return density(*args[:i], shape, *args[i + 1 :])

            return jax.jvp(moved, (args[i],), (jnp.ones_like(args[i]),))[1]

        define_jvp(shape_slope, *[functools.partial(bend, j) for j in range(count)], mixed)
        return shape_slope

    return [*map(in_shape, range(count)), density]


@jax.custom_jvp
def lower_gamma(a: jax.Array, x: jax.Array) -> jax.Array:
    return lax.igamma(a, x)


@jax.custom_jvp
def upper_gamma(a: jax.Array, x: jax.Array) -> jax.Array:
    return lax.igammac(a, x)


@jax.custom_jvp
def lower_beta(a: jax.Array, b: jax.Array, x: jax.Array) -> jax.Array:
    return lax.betainc(a, b, x)


gamma_slopes = _slopes(_gamma_derivatives, _gamma_density, 1)
define_jvp(lower_gamma, *gamma_slopes)
define_jvp(upper_gamma, *[lambda a, x, slope=slope: -slope(a, x) for slope in gamma_slopes])
define_jvp(lower_beta, *_slopes(_beta_derivatives, _beta_density, 2))


def off_centre(t: jax.Array) -> jax.Array:
    """0 becomes a positive number that changes no sum, so that every test takes the same side."""
    return t + jnp.where(t == 0, 1e-100, 0.0)


def student(a: jax.Array, b: jax.Array, top: jax.Array, df: jax.Array, t: jax.Array) -> jax.Array:
    """The incomplete beta function at top/(df + t²), which with top = df gives the tails of t.

    Near t = 0 that ratio rounds to 1, so the series of the complement is used (DLMF 8.17.8).
    """
    y = t**2 / (df + t**2)
    near = (top == df) & (t != 0) & (y * (a + b + 1) < 1e-3)
    y, size = jnp.where(near, y, 0.0), jnp.where(near, jnp.abs(t), 1.0)
    series = jnp.ones_like(y)
    for k in range(6, 0, -1):
        series = 1 + series * y * (a + b + k - 1) / (b + k)
    logs = (a + b) * jnp.log1p(-y) - b * jnp.log(df) - log_beta(a, b, log_gamma)
    complement = size ** (2 * b) * jnp.exp(logs) * series / b
    return jnp.where(
        near, 1 - complement, lower_beta(a, b, jnp.where(near, 0.5, top / (df + t**2)))
    )
