"""JAX's elementwise primitives, with XLA's results where NumPy's own would differ."""

import functools
from typing import Any

import numpy as np

from jaxlik._engine.compiler.interpreter import Rule, Step, whole
from jaxlik._engine.compiler.optimise.elementary import BERNOULLI, SHIFT
from jaxlik._engine.compiler.program import Operation, Program

_LEAST = np.finfo(float).smallest_normal


def _flushed(x: np.ndarray) -> np.ndarray:
    """XLA has no number between 0 and the least normal one."""
    return x if not x.size or x.min() >= _LEAST else np.where(np.abs(x) < _LEAST, 0.0, x)


def _special(name: str) -> Rule:
    def rule(*_: object) -> Step:
        from scipy import special

        return getattr(special, name)

    return rule


def _trigamma(x: np.ndarray, zeta: np.ufunc) -> np.ndarray:
    """Quicker than SciPy's, by the recurrence and the series (DLMF 5.15.5 and 5.15.8)."""
    u = 1 / (x + SHIFT)
    square = u * u
    series = functools.reduce(lambda total, b: total * square + b, BERNOULLI[::-1])
    value = sum((1 / (x + j) ** 2 for j in range(SHIFT)), u + square * (0.5 + u * series))
    return value if (positive := x > 0).all() else np.where(positive, value, zeta(2, x))


def _polygamma(*_: object) -> Step:
    from scipy import special

    def step(order: np.ndarray, x: np.ndarray) -> np.ndarray:
        found = np.array(np.nan)
        for n in np.unique(order):
            if n in (0, 1):
                own = _trigamma(x, special.zeta) if n else special.digamma(x)
            else:
                own = (-1) ** (n + 1) * special.gamma(n + 1) * special.zeta(n + 1, x)
            found = np.where(order == n, own, found)
        return found

    return step


def _power(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """For one exponent NumPy takes short cuts, which round otherwise."""
    each = whole(y, (wide := np.broadcast(x, y).shape)[:-1], wide[-1])
    return _flushed(
        np.power(x, each) if each.size > 1 else np.power(x, each.repeat(2, -1))[..., :1]
    )


def _integer_power(y: int, x: np.ndarray) -> np.ndarray:
    if y <= 1:
        return x if y == 1 else np.ones_like(x) if y == 0 else 1 / _integer_power(-y, x)
    half = _integer_power(y // 2, x)
    return half * half * x if y % 2 else half * half


def _divide(op: Operation, program: Program) -> Step:
    if program.types[op.outputs[0]].dtype.kind == "f":
        return np.true_divide
    return lambda x, y: np.where(y == 0, -1, (x - np.fmod(x, y)) // y)


def _remainder(op: Operation, program: Program) -> Step:
    floats = program.types[op.outputs[0]].dtype.kind == "f"
    return np.fmod if floats else lambda x, y: np.where(y == 0, x, np.fmod(x, y))


def _convert(op: Operation, program: Program) -> Step:
    before, after = (program.types[slot].dtype for slot in (*op.inputs, *op.outputs))
    if before.kind != "f" or after.kind not in "iu":
        return lambda x: x.astype(after, copy=False)
    least, most = np.iinfo(after).min, np.iinfo(after).max
    return lambda x: np.where(x >= most, most, np.fmax(np.nan_to_num(x), least).astype(after))


def _either(test: np.ndarray, otherwise: np.ndarray, then: np.ndarray) -> np.ndarray:
    """Most tests guard against a case that is rare."""
    count = np.count_nonzero(test)
    return then if count == test.size else np.where(test, then, otherwise) if count else otherwise


def _select(op: Operation, program: Program) -> Step:
    if program.types[op.inputs[0]].dtype == bool and len(op.inputs) == 3:
        return _either
    return lambda which, *cases: np.choose(which, cases, mode="clip")


def _round(op: Operation, _: Program) -> Step:
    if op.params["rounding_method"]:  # to even
        return np.rint
    return lambda x: np.where(np.abs(x - np.trunc(x)) == 0.5, np.trunc(x) + np.sign(x), np.rint(x))


_SAME = "abs add ceil cos cosh expm1 floor log1p sign sin sinh sqrt square tan tanh"
_PLAIN: dict[str, Any] = {name: getattr(np, name) for name in _SAME.split()} | {
    "add_any": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "max": np.maximum,
    "min": np.minimum,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "is_finite": np.isfinite,
    "atan": np.arctan,
    "atanh": np.arctanh,
    "asinh": np.arcsinh,
    "pow": _power,
    "exp": lambda x: _flushed(np.exp(x)),
    "log": lambda x: np.log(_flushed(x)),
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "logistic": lambda x: _flushed(1 / (1 + np.exp(-x))),
    "clamp": lambda least, x, most: np.minimum(np.maximum(x, least), most),
}
_OF_SCIPY = {"lgamma": "gammaln", "digamma": "digamma", "erf": "erf", "erfc": "erfc"}


def _always(step: Step) -> Rule:
    return lambda *_: step


RULES: dict[str, Rule] = {
    **{name: _always(step) for name, step in _PLAIN.items()},
    **{name: _special(theirs) for name, theirs in _OF_SCIPY.items()},
    "polygamma": _polygamma,
    "integer_pow": lambda op, _: functools.partial(_integer_power, op.params["y"]),
    "div": _divide,
    "rem": _remainder,
    "convert_element_type": _convert,
    "select_n": _select,
    "round": _round,
}
