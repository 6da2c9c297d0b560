"""Log-probabilities whose values and derivatives stay right at zero counts, ties and bounds.

Each returns one term per observation, with all constants. A parameter outside its range gives
-inf, even in a cell with no events, which tells the solver where the admissible region ends.
An impossible outcome gives -inf too, so that it can be summed out. Counts may be fractional.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from jaxlik._engine.compiler.program.freshness import with_earlier_traces
from jaxlik._special import define_jvp, log1p_ratio, log_gamma, reciprocal

__all__ = [
    "beta_binomial",
    "binomial",
    "binomial_logit",
    "generalised_pareto",
    "gev",
    "interval",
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


def _outcome(count: jax.Array, impossible: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The count, with 0 for an impossible one, and -inf to add there. NaN stays NaN."""
    return jnp.where(impossible, 0.0, count), jnp.where(impossible, -jnp.inf, 0.0)


def _one_trial_series(terms: int = 16) -> list[float]:
    """In powers of u = s(1 − s), for log C(1, s) = Σₖ log(1 + u/(k² + k)). The highest is first."""
    k = np.arange(1.0, 2000)
    sums = [1.0, np.pi**2 / 3 - 3, *(np.sum((k * k + k) ** -j) for j in range(3, terms + 1))]
    return [float((-1) ** j * total / (j + 1)) for j, total in enumerate(sums)][::-1]


_ONE_TRIAL = _one_trial_series()


def _choose(successes: jax.Array, trials: ArrayLike, constant: bool) -> tuple[jax.Array, jax.Array]:
    """As `_outcome`, with the log binomial coefficient added if `constant`."""
    n = jnp.asarray(trials, float)
    s, ways = _outcome(successes, (successes < 0) | (successes > n))
    if not constant:
        return s, ways
    if isinstance(trials, int | float) and trials == 1:  # the usual case needs no gamma function
        u, (highest, *rest) = s * (1 - s), _ONE_TRIAL
        return s, functools.reduce(lambda x, c: (x + c) * u, rest, highest * u) + ways
    value = gammaln(n + 1) - gammaln(s + 1) - gammaln(n - s + 1)
    return s, jnp.where((s == 0) | (s == n), 0.0, value) + ways


@with_earlier_traces()
def binomial(
    successes: ArrayLike, trials: ArrayLike, p: ArrayLike, *, constant: bool = True
) -> jax.Array:
    """Binomial, for p in [0, 1]. `constant=False` leaves out the binomial coefficient."""
    s, n, p = _floats(successes, trials, p)
    s, ways = _choose(s, trials, constant)
    kernel = _xlog(s, p) + _xlog(n - s, 1 - p)
    inside = (p >= 0) & (p <= 1)
    return jnp.where(inside, kernel, -jnp.inf) + ways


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


def _binomial_variance(n: jax.Array, logit: jax.Array) -> jax.Array:
    tail = jnp.exp(-jnp.abs(logit))
    return n * tail * (1 / (1 + tail)) ** 2


define_jvp(
    _xlog,
    lambda _, x: jnp.log(x),
    lambda count, x: count * reciprocal(jnp.where(count == 0, 1.0, x)),
)
define_jvp(_logistic, lambda s, n, x: x, lambda s, n, x: jax.nn.log_sigmoid(-x), _residual)
define_jvp(
    _residual,
    lambda s, n, x: 1.0,
    lambda s, n, x: -jax.nn.sigmoid(x),
    lambda s, n, x: -_binomial_variance(n, x),
)


@with_earlier_traces()
def binomial_logit(
    successes: ArrayLike, trials: ArrayLike, logit: ArrayLike, *, constant: bool = True
) -> jax.Array:
    """Binomial from the log odds, without overflow however large they are."""
    s, n, logit = _floats(successes, trials, logit)
    s, ways = _choose(s, trials, constant)
    return _logistic(s, n, logit) + ways


@with_earlier_traces()
def multinomial(counts: ArrayLike, p: ArrayLike, *, constant: bool = True) -> jax.Array:
    """Multinomial over the last axis. That `p` sums to 1 is not checked."""
    y, p = _floats(counts, p)
    y, never = _outcome(y, y < 0)
    cells = jnp.where(p >= 0, _xlog(y, p), -jnp.inf) + never
    if not constant:
        return cells.sum(-1)
    total = y.sum(-1)
    return cells.sum(-1) + jnp.where(total == 0, 0.0, gammaln(total + 1) - gammaln(y + 1).sum(-1))


@with_earlier_traces()
def poisson(count: ArrayLike, mean: ArrayLike, *, constant: bool = True) -> jax.Array:
    """Poisson, for a mean of 0 or more."""
    y, mean = _floats(count, mean)
    y, never = _outcome(y, y < 0)
    factorial = jnp.where(y == 0, 0.0, gammaln(y + 1)) if constant else 0.0
    kernel = jnp.where(mean >= 0, _xlog(y, mean) - mean, -jnp.inf)
    return kernel + (never - factorial)


def _log_rising(base: jax.Array, step: jax.Array, count: jax.Array) -> jax.Array:
    """Σ log(base + j·step) over j < count, accurate down to step = 0."""
    small = step < base / 50
    # Stirling's series for the ratio of gamma functions, whose two terms would cancel here.
    t = jnp.where(small, step, 0.0) / base
    x = count * t

    def remainder(u: jax.Array) -> jax.Array:
        return u * (1 / 12 - u**2 * (1 / 360 - u**2 * (1 / 1260 - u**2 / 1680)))

    near = count * (jnp.log(base) + log1p_ratio(x) - 1) + (count - 0.5) * jnp.log1p(x)
    near += remainder(t / (1 + x)) - remainder(t)
    wide = jnp.where(small, 1.0, step)
    far = log_gamma(base / wide + count) - log_gamma(base / wide) + count * jnp.log(wide)
    return jnp.where(count == 0, 0.0, jnp.where(small, near, far))


@with_earlier_traces()
def beta_binomial(
    successes: ArrayLike, trials: ArrayLike, p: ArrayLike, rho: ArrayLike, *, constant: bool = True
) -> jax.Array:
    """Beta-binomial with mean p and within-group correlation rho = 1/(1 + α + β) in [0, 1).

    At rho = 0 it is the binomial, with the right one-sided derivatives.
    """
    s, n, p, rho = jnp.broadcast_arrays(*_floats(successes, trials, p, rho))
    s, ways = _choose(s, trials, constant)
    bases, counts = jnp.stack([p, 1 - p, jnp.ones_like(p)]), jnp.stack([s, n - s, n])
    rising = _log_rising(jnp.where(counts == 0, 1.0, bases), rho / (1 - rho), counts)
    kernel = rising[0] + rising[1] - rising[2]
    inside = (p >= 0) & (p <= 1) & (rho >= 0) & (rho < 1)
    return jnp.where(inside, kernel, -jnp.inf) + ways


@with_earlier_traces()
def negative_binomial(
    count: ArrayLike, mean: ArrayLike, dispersion: ArrayLike, *, constant: bool = True
) -> jax.Array:
    """Negative binomial with variance mean + dispersion·mean²; the Poisson at dispersion 0."""
    y, mean, dispersion = _floats(count, mean, dispersion)
    y, never = _outcome(y, y < 0)
    ways = _log_rising(jnp.ones(()), dispersion, y)
    ways += never - (gammaln(y + 1) if constant else 0.0)
    excess = dispersion * mean
    kernel = _xlog(y, mean) - mean * (1 + y * dispersion) * log1p_ratio(excess)
    return jnp.where((mean >= 0) & (dispersion >= 0), kernel, -jnp.inf) + ways


def _log_tail(distribution: Any, name: str) -> Callable[..., jax.Array]:
    if hasattr(distribution, f"log{name}"):
        return getattr(distribution, f"log{name}")
    if not hasattr(distribution, name):
        raise TypeError(
            f"distribution must have {name} or log{name}, as jax.scipy.stats.norm has: "
            f"got {distribution!r}"
        )
    return lambda *args, **named: jnp.log(getattr(distribution, name)(*args, **named))


def interval(
    distribution: Any, lower: ArrayLike, upper: ArrayLike, *args: ArrayLike, **named: ArrayLike
) -> jax.Array:
    """log P(lower < X ≤ upper), accurate in both tails. Either limit may be infinite.

    `distribution` has `cdf` and `sf`, or better `logcdf` and `logsf`, as those of
    `jax.scipy.stats` do. They are given the remaining arguments.

    >>> from jax.scipy.stats import norm
    >>> round(float(interval(norm, 41.0, jnp.inf, loc=1.0)), 3)
    -804.608
    """
    limits = jnp.broadcast_arrays(*_floats(lower, upper))
    infinite = [jnp.isinf(limit) for limit in limits]
    # An infinite limit would spoil the derivatives, so the other one stands in for it.
    stand_in = jnp.where(infinite[0], jnp.where(infinite[1], 1.0, limits[1]), limits[0])

    def tail(name: str, side: int, whole: float) -> jax.Array:
        x = jnp.where(infinite[side], stand_in, limits[side])
        value = _log_tail(distribution, name)(x, *args, **named)
        return jnp.where(infinite[side], jnp.where(limits[side] == whole, 0.0, -jnp.inf), value)

    below, above = tail("cdf", 1, jnp.inf), tail("sf", 0, -jnp.inf)
    larger = jnp.where(below < above, below, above)
    smaller = jnp.where(below < above, tail("cdf", 0, jnp.inf), tail("sf", 1, -jnp.inf))
    empty = (limits[0] >= limits[1]) | (smaller >= larger)
    gap = jnp.where(empty, -1.0, smaller - larger)
    rest = jnp.where(
        gap > -1, jnp.log(-jnp.expm1(gap)), jnp.log1p(-jnp.exp(jnp.minimum(gap, -0.5)))
    )
    return jnp.where(empty, -jnp.inf, larger + rest)


def _reduced(z: jax.Array, scale: jax.Array, shape: jax.Array) -> tuple[jax.Array, jax.Array]:
    """log(1 + shape·z)/shape, and the log of its slope in x: -inf outside the support."""
    outside = (shape * z <= -1) | (scale <= 0)
    z = jnp.where(outside, 0.0, z)
    reduced = z * log1p_ratio(shape * z)
    return reduced, jnp.where(outside, -jnp.inf, -jnp.log(scale) - shape * reduced)


@with_earlier_traces()
def gev(x: ArrayLike, loc: ArrayLike, scale: ArrayLike, shape: ArrayLike) -> jax.Array:
    """The generalised extreme value log density, smooth through the Gumbel at shape 0.

    A positive shape is a heavy upper tail. SciPy's `genextreme` has the opposite sign.
    """
    x, loc, scale, shape = _floats(x, loc, scale, shape)
    reduced, slope = _reduced((x - loc) / scale, scale, shape)
    return slope - reduced - jnp.exp(-reduced)


@with_earlier_traces()
def generalised_pareto(excess: ArrayLike, scale: ArrayLike, shape: ArrayLike) -> jax.Array:
    """The log density of an excess over a threshold, smooth through the exponential at shape 0."""
    excess, scale, shape = _floats(excess, scale, shape)
    excess, never = _outcome(excess, excess < 0)
    reduced, slope = _reduced(excess / scale, scale, shape)
    return slope - reduced + never
