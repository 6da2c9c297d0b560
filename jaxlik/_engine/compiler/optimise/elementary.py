"""Logs, powers and gamma functions as plain arithmetic, which a CPU does on many numbers at once.

XLA calls the C library for each element, or sums a long series. These forms replace its own after
derivatives have been taken, so they need no rules.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import Polynomial

from jaxlik._engine.arrays import Array
from jaxlik._engine.compiler.cache import target
from jaxlik._engine.compiler.program import Operation, Program, Slot

_FEW = 8  # numbers in an array, below which a shorter run does not repay a longer compilation
_HIGHEST_ORDER = 4  # of polygamma: the Hessian of a likelihood that uses the second
_LOGS_ARE_SLOW = jax.__version_info__ < (0, 12)

_TINY, _BIAS, _MANTISSA = np.finfo(float).tiny, 1023, 52
_ROOT_HALF = np.array(math.sqrt(0.5)).view(np.int64).item()
# log 2 in two parts, of which the first times any exponent is exact.
_LOG_2 = float.fromhex("0x1.62e42feep-1"), float.fromhex("0x1.a39ef35793c76p-33")
BERNOULLI = [1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510, 43867 / 798]
SHIFT = 8  # steps of the recurrence, after which the series in those numbers is exact to rounding


def _polynomial(coefficients: list[float], x: jax.Array) -> jax.Array:
    """The constant comes first."""
    highest, *rest = coefficients[::-1]
    return functools.reduce(lambda value, c: value * x + c, rest[1:], highest * x + rest[0])


def _bits(x: jax.Array) -> jax.Array:
    return lax.bitcast_convert_type(x, np.int64)


def _two_to(exponent: jax.Array) -> jax.Array:
    return lax.bitcast_convert_type((exponent + _BIAS) << _MANTISSA, np.float64)


def _parts(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """k and f for x = 2ᵏ(1 + f), with 1 + f within a factor √2 of 1."""
    exponent = (_bits(x) - _ROOT_HALF) >> _MANTISSA
    return exponent, lax.bitcast_convert_type(_bits(x) - (exponent << _MANTISSA), np.float64) - 1


def _as_float(exponent: jax.Array) -> jax.Array:
    return exponent.astype(np.int32).astype(float)  # older processors convert 64 bits one by one


def _apart(x: jax.Array) -> jax.Array:
    """Stored as integers, so that no result can overwrite it.

    XLA's older code generator does not vectorise a loop that overwrites its operand.
    """
    if not (_LOGS_ARE_SLOW and target.current() == target.Target("cpu", target.Effort.USUAL)):
        return x
    return lax.bitcast_convert_type(lax.optimization_barrier(_bits(x)), np.float64)


def _log_near_one(f: jax.Array) -> jax.Array:
    """log(1 + f) = 2 atanh(s), for s = f/(2 + f)."""
    f = _apart(f)
    s = _apart(f / (2 + f))
    return f - s * (f - s * s * _polynomial([2 / (2 * j + 3) for j in range(9)], s * s))


def _joined(x: jax.Array, exponent: jax.Array, f: jax.Array) -> jax.Array:
    k = _as_float(exponent)
    value = jnp.where(x < np.inf, k * _LOG_2[0] + (_log_near_one(f) + k * _LOG_2[1]), x)
    # XLA counts a subnormal number as 0.
    return jnp.where(x >= _TINY, value, jnp.where(x >= 0, -np.inf, np.nan))


def log(x: jax.Array) -> jax.Array:
    x = _apart(x)
    return _joined(x, *_parts(x))


def log1p(x: jax.Array) -> jax.Array:
    x = _apart(x)
    exponent, rounded = _parts(1 + x)
    scale = _two_to(-exponent)
    return _joined(1 + x, exponent, jnp.where(exponent > 64, rounded, x * scale + (scale - 1)))


def _log(x: jax.Array) -> jax.Array:
    return lax.optimization_barrier(log(x)) if _LOGS_ARE_SLOW and target.on_cpu() else jnp.log(x)


def power(x: jax.Array, y: jax.Array) -> jax.Array:
    """Its error is about that of rounding x, which exp(y log x) would multiply by log x."""
    size = jnp.abs(x)
    exponent, f = _parts(size)
    k, near = _as_float(exponent), lax.optimization_barrier(_log_near_one(f))
    usual = (size >= _TINY) & (size < np.inf)
    rough = y * jnp.where(
        usual, k + near / math.log(2), jnp.where(size < 1, -np.inf, size)
    )  # the log to base 2
    usual, whole = jnp.abs(rough) < 2 * _BIAS - 2, jnp.round(rough / 2)
    leading = lax.bitcast_convert_type(_bits(y) & -(1 << 27), np.float64)  # times k, it is exact
    rest = (leading * k - 2 * whole + (y - leading) * k) * math.log(2) + y * near
    root = _two_to(whole.astype(np.int32).astype(np.int64))
    value = jnp.exp(jnp.where(usual, rest, rough))
    value = jnp.where(usual, value * root * root, value)
    value = jnp.where((y == 0) | (x == 1) | ((size == 1) & jnp.isinf(y)), 1.0, value)
    integer = jnp.floor(y) == y
    odd = integer & (jnp.floor(y / 2) != y / 2)
    value = jnp.where(odd & (_bits(x) < 0), -value, value)
    return jnp.where((x < 0) & (x > -np.inf) & ~integer, np.nan, value)


def _sine(turn: jax.Array) -> jax.Array:
    """sin(πx)/π, for |x| ≤ 1/2."""
    series = [(-(np.pi**2)) ** j / math.factorial(2 * j + 1) for j in range(11)]
    return turn * _polynomial(series, turn * turn)


def _pairs(x: jax.Array) -> list[jax.Array]:
    """x(x + 7), (x + 1)(x + 6) and so on: the factors of the recurrence, two at a time."""
    outer = x * (x + (SHIFT - 1))
    return [outer, *(outer + j * (SHIFT - 1 - j) for j in range(1, SHIFT // 2))]


def log_gamma(x: jax.Array) -> jax.Array:
    """By Stirling's series, the recurrence, and reflection (DLMF 5.11.1, 5.5.1 and 5.5.3)."""
    size = jnp.abs(x)
    small = size < SHIFT
    y = jnp.where(small, size + SHIFT, size)
    series = [b / ((2 * j + 2) * (2 * j + 1)) for j, b in enumerate(BERNOULLI)]
    inverse = 1 / y
    stirling = (y - 0.5) * (_log(y) - 1) + (0.5 * math.log(2 * np.pi) - 0.5)
    stirling = stirling + inverse * _polynomial(series, inverse * inverse)
    rising = functools.reduce(jnp.multiply, _pairs(size)[1:], size + (SHIFT - 1))
    reflected = jnp.where(small, rising, inverse) / jnp.abs(_sine(size - jnp.round(size)))
    value = stirling - _log(jnp.where(x > 0, jnp.where(small, size * rising, 1.0), reflected))
    value = jnp.where((x == 1) | (x == 2), 0.0, jnp.where(x > 0, value, -value))
    return jnp.where(size == np.inf, np.inf, value)


def _recurrence(order: int, x: jax.Array, steps: int) -> jax.Array:
    """Σ 1/(x + j)^(order + 1) over j < steps."""
    if order > 1:
        return functools.reduce(jnp.add, [(1 / (x + j)) ** (order + 1) for j in range(steps)])
    middle, inverses = 2 * x + (SHIFT - 1), [1 / pair for pair in _pairs(x)]
    terms = [(middle * r) ** 2 - 2 * r if order else middle * r for r in inverses]
    return functools.reduce(jnp.add, terms)


def polygamma(order: int, x: jax.Array) -> jax.Array:
    """The digamma function for order 0 (DLMF 5.15.5, 5.15.6 and 5.15.9)."""
    size, steps, factorial = jnp.abs(x), SHIFT * (1 + (order > 1)), math.factorial
    small = size < steps
    y = jnp.where(small, size + steps, size)
    u, terms = 1 / y, enumerate(BERNOULLI, 1)
    series = [b * factorial(2 * j + order - 1) / factorial(2 * j) for j, b in terms]
    rest = u * (factorial(order) / 2 + u * _polynomial(series, u * u))
    value = u**order * (factorial(order - 1) + rest) if order else rest - _log(y)
    value = value + jnp.where(small, factorial(order) * _recurrence(order, size, steps), 0.0)

    turn = size - jnp.round(size)
    cotangent = _sine(0.5 - jnp.abs(turn)) / _sine(turn)
    slope = Polynomial([0, np.pi])  # each derivative of π cot πx is a polynomial in cot πx
    for _ in range(order):
        slope = slope.deriv() * Polynomial([np.pi, 0, np.pi])
    pole = _polynomial(slope.coef.real.tolist(), cotangent)
    reflected = pole + factorial(order) * (1 / size) ** (order + 1) - value
    reflected = jnp.where(turn == 0, np.inf if order % 2 else np.nan, reflected)
    reflected = reflected if order else jnp.where(x == 0, jnp.copysign(np.inf, -x), reflected)
    return jnp.where(x > 0, value if order % 2 else -value, reflected)


def _constant(slot: Slot, program: Program, sources: dict[Slot, Operation]) -> float | None:
    """The number that fills an array, if the program alone settles it."""
    if slot not in sources:
        value = program.constants.get(slot)
        known = value is not None and not isinstance(value, jax.core.Tracer) and not np.ndim(value)
        return float(program.constants[slot]) if known else None
    if sources[slot].name not in ("add", "broadcast_in_dim", "convert_element_type"):
        return None
    parts = [_constant(operand, program, sources) for operand in sources[slot].inputs]
    return None if None in parts else sum(filter(None, parts))


def _in_place_of(
    op: Operation, function: Callable[..., jax.Array], inputs: list[Slot]
) -> Operation:
    def bind(*operands: Array) -> list[Array]:
        # XLA takes arithmetic to be cheap, and would repeat it for each reader of the result.
        value = function(*(jnp.asarray(x, float) for x in operands))
        return [lax.optimization_barrier(value) if target.on_cpu() else value]

    return op._replace(bind=bind, inputs=inputs)


def quickened(program: Program) -> Program:
    """With these forms wherever they pay. The program can then no longer be differentiated."""
    forms: dict[str, Callable[..., jax.Array]] = {}
    if target.on_cpu() and not target.current().effort.is_quick:
        forms = {"pow": power, "lgamma": log_gamma, "digamma": functools.partial(polygamma, 0)}
        forms |= {"log": log, "log1p": log1p} if _LOGS_ARE_SLOW else {}
    sources = program.sources()

    def change(op: Operation) -> Operation:
        chosen = op.name in (*forms, "polygamma") and not op.verbatim
        if not chosen or program.types[op.outputs[0]].dtype != float:
            return op
        if op.name == "polygamma":
            order = _constant(op.inputs[0], program, sources)
            fits = program.shape(op.inputs[1]) == program.shape(op.outputs[0])
            if order is None or order not in range(_HIGHEST_ORDER + 1) or not fits:
                return op
            return _in_place_of(op, functools.partial(polygamma, int(order)), op.inputs[1:])
        floats = all(program.types[slot].dtype == float for slot in op.inputs)
        many = math.prod(program.shape(op.outputs[0])) >= _FEW
        return _in_place_of(op, forms[op.name], op.inputs) if floats and many else op

    return program._replace(operations=list(map(change, program.operations)))
