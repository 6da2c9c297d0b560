"""Log-probabilities whose values and derivatives stay right at zero counts, ties and bounds.

Each returns one term per observation, with all constants. A parameter outside its range gives
-inf, even in a cell with no events, which tells the solver where the admissible region ends.
Impossible data give NaN. Counts may be fractional.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

__all__ = [
    "beta_binomial",
    "binomial",
    "binomial_logit",
    "multinomial",
    "negative_binomial",
    "poisson",
]


def _floats(*values: ArrayLike) -> list[jax.Array]:
    return [jnp.asarray(value, float) for value in values]


@jax.custom_jvp
def _xlog(count: jax.Array, value: jax.Array) -> jax.Array:
    """count·log(value), which is 0 with zero slope in `value` when count is 0."""
    return count * jnp.log(jnp.where(count == 0, 1.0, value))


@jax.custom_jvp
def _reciprocal(value: jax.Array) -> jax.Array:
    """1/value, differentiated without another division."""
    return 1 / value


def _choose(successes: jax.Array, trials: jax.Array, constant: bool) -> jax.Array:
    """The log binomial coefficient, or 0; NaN for impossible counts either way."""
    value = jnp.zeros(())
    if constant:
        value = gammaln(trials + 1) - gammaln(successes + 1) - gammaln(trials - successes + 1)
        value = jnp.where((successes == 0) | (successes == trials), 0.0, value)
    return jnp.where((successes >= 0) & (successes <= trials), value, jnp.nan)


def binomial(
    successes: ArrayLike, trials: ArrayLike, p: ArrayLike, *, constant: bool = True
) -> jax.Array:
    """Binomial, for p in [0, 1]. `constant=False` leaves out the binomial coefficient."""
    s, n, p = _floats(successes, trials, p)
    kernel = _xlog(s, p) + _xlog(n - s, 1 - p)
    inside = (p >= 0) & (p <= 1)
    return jnp.where(inside, kernel, -jnp.inf) + _choose(s, n, constant)


@jax.custom_jvp
def _logistic(s: jax.Array, n: jax.Array, logit: jax.Array) -> jax.Array:
    """s·log p + (n − s)·log(1 − p). It and its derivatives keep full precision in both tails."""
    losing = jnp.where(logit > 0, n - s, s)
    return -jnp.where(losing == 0, 0.0, losing * jnp.abs(logit)) - n * jnp.log1p(
        jnp.exp(-jnp.abs(logit))
    )


@jax.custom_jvp
def _residual(s: jax.Array, n: jax.Array, logit: jax.Array) -> jax.Array:
    """s − n·p."""
    tail = jnp.exp(-jnp.abs(logit))
    return jnp.where(logit > 0, s * tail - (n - s), s - (n - s) * tail) * (1 / (1 + tail))


def _define_jvp(function: Any, *slopes: Callable[..., Any]) -> None:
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


def _binomial_variance(n: jax.Array, logit: jax.Array) -> jax.Array:
    tail = jnp.exp(-jnp.abs(logit))
    return n * tail * (1 / (1 + tail)) ** 2


_define_jvp(
    _xlog,
    lambda _, x: jnp.log(x),
    lambda count, x: count * _reciprocal(jnp.where(count == 0, 1.0, x)),
)
_define_jvp(_reciprocal, lambda x: -(_reciprocal(x) ** 2))
_define_jvp(_logistic, lambda s, n, x: x, lambda s, n, x: jax.nn.log_sigmoid(-x), _residual)
_define_jvp(
    _residual,
    lambda s, n, x: 1.0,
    lambda s, n, x: -jax.nn.sigmoid(x),
    lambda s, n, x: -_binomial_variance(n, x),
)


def binomial_logit(
    successes: ArrayLike, trials: ArrayLike, logit: ArrayLike, *, constant: bool = True
) -> jax.Array:
    """Binomial from the log odds, without overflow however large they are."""
    s, n, logit = _floats(successes, trials, logit)
    return _logistic(s, n, logit) + _choose(s, n, constant)


def multinomial(counts: ArrayLike, p: ArrayLike, *, constant: bool = True) -> jax.Array:
    """Multinomial over the last axis. That `p` sums to 1 is not checked."""
    y, p = _floats(counts, p)
    cells = jnp.where(p >= 0, _xlog(y, p), -jnp.inf) + jnp.where(y >= 0, 0.0, jnp.nan)
    if not constant:
        return cells.sum(-1)
    total = y.sum(-1)
    return cells.sum(-1) + jnp.where(total == 0, 0.0, gammaln(total + 1) - gammaln(y + 1).sum(-1))


def poisson(count: ArrayLike, mean: ArrayLike, *, constant: bool = True) -> jax.Array:
    """Poisson, for a mean of 0 or more."""
    y, mean = _floats(count, mean)
    factorial = jnp.where(y == 0, 0.0, gammaln(y + 1)) if constant else 0.0
    kernel = jnp.where(mean >= 0, _xlog(y, mean) - mean, -jnp.inf)
    return kernel - jnp.where(y >= 0, factorial, jnp.nan)


def _horner(coefficients: list[float], x: jax.Array) -> jax.Array:
    return functools.reduce(lambda value, c: value * x + c, coefficients[::-1], jnp.zeros_like(x))


def _log1p_ratio(x: jax.Array) -> jax.Array:
    """log(1 + x)/x, smooth through 0."""
    small = x < 0.01
    series = _horner([(-1.0) ** k / (k + 1) for k in range(9)], x * small)
    safe = jnp.where(small, 1.0, x)
    return jnp.where(small, series, jnp.log1p(safe) / safe)


@jax.custom_jvp
def _log_gamma(x: jax.Array) -> jax.Array:
    """For x > 0. JAX's own second derivative takes many seconds to compile."""
    return gammaln(x)


def _digamma(x: jax.Array) -> jax.Array:
    u = 1 / (x + 12)
    tail = _horner([0, 1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132], u * u)
    return -jnp.log(u) - u / 2 - tail - jnp.sum(_reciprocal(x[..., None] + jnp.arange(12)), -1)


_define_jvp(_log_gamma, _digamma)


def _log_rising(base: jax.Array, step: jax.Array, count: jax.Array) -> jax.Array:
    """Σ log(base + j·step) over j < count, accurate down to step = 0."""
    base = jnp.where(count == 0, 1.0, base)
    small = step < base / 50
    # Stirling's series for the ratio of gamma functions, whose two terms would cancel here.
    t = jnp.where(small, step, 0.0) / base
    x = count * t

    def remainder(u: jax.Array) -> jax.Array:
        return u * (1 / 12 - u**2 * (1 / 360 - u**2 * (1 / 1260 - u**2 / 1680)))

    near = count * (jnp.log(base) + _log1p_ratio(x) - 1) + (count - 0.5) * jnp.log1p(x)
    near += remainder(t / (1 + x)) - remainder(t)
    wide = jnp.where(small, 1.0, step)
    top, bottom = _log_gamma(jnp.stack([base / wide + count, base / wide]))
    far = top - bottom + count * jnp.log(wide)
    return jnp.where(count == 0, 0.0, jnp.where(small, near, far))


def beta_binomial(
    successes: ArrayLike, trials: ArrayLike, p: ArrayLike, rho: ArrayLike, *, constant: bool = True
) -> jax.Array:
    """Beta-binomial with mean p and within-group correlation rho = 1/(1 + α + β) in [0, 1).

    At rho = 0 it is the binomial, with the right one-sided derivatives.
    """
    s, n, p, rho = jnp.broadcast_arrays(*_floats(successes, trials, p, rho))
    bases, counts = jnp.stack([p, 1 - p, jnp.ones_like(p)]), jnp.stack([s, n - s, n])
    rising = _log_rising(bases, rho / (1 - rho), counts)
    kernel = rising[0] + rising[1] - rising[2]
    inside = (p >= 0) & (p <= 1) & (rho >= 0) & (rho < 1)
    return jnp.where(inside, kernel, -jnp.inf) + _choose(s, n, constant)


def negative_binomial(
    count: ArrayLike, mean: ArrayLike, dispersion: ArrayLike, *, constant: bool = True
) -> jax.Array:
    """Negative binomial with variance mean + dispersion·mean²; the Poisson at dispersion 0."""
    y, mean, dispersion = _floats(count, mean, dispersion)
    ways = _log_rising(*jnp.broadcast_arrays(1.0, dispersion, y))
    ways -= jnp.where(y >= 0, gammaln(y + 1) if constant else 0.0, jnp.nan)
    excess = dispersion * mean
    kernel = _xlog(y, mean) - mean * (1 + y * dispersion) * _log1p_ratio(excess)
    return jnp.where((mean >= 0) & (dispersion >= 0), kernel, -jnp.inf) + ways
