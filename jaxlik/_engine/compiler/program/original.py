"""The user's function as JAX traced it, against which every fit is checked.

Nothing is merged, dropped or replaced, and `tracing`'s reader has no part in it. Only the numbers
that the user's code captured become arguments, so that a new value needs no new code.
"""

import collections
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend import core

from jaxlik._engine.arrays import Array, Tree, namespace
from jaxlik._engine.compiler.program import is_float, nesting, sources, tracing
from jaxlik._engine.compiler.program.fingerprint import Fingerprint, fingerprint
from jaxlik._engine.compiler.program.tracing import Jaxpr, Variable, bare

POINTS = "points"  # names the axis of a `vmap` over the estimate and a point beside it
_CALLS = {**tracing.CALLS, **dict.fromkeys(tracing.CUSTOM_CALLS, "call_jaxpr")}
_CALLS |= dict.fromkeys(("checkpoint", "remat2"), "jaxpr")
_FLOWS = ("scan", "while", "cond")
_COARSE_ERROR = 1e-4  # of a term, if any part is worked out in one of these
_COARSE = frozenset(map(np.dtype, ("float32", "float16", "bfloat16", "complex64")))

_digest = functools.lru_cache(maxsize=256)(fingerprint)


def _is_flow(equation: core.JaxprEqn) -> bool:
    return equation.primitive.name in _FLOWS and not equation.params.get("branches_platforms")


class Original:
    """`copy` makes a private array. Call it with its `values` and then the flat arguments."""

    # Whether each product is rounded by itself, as without `jit`. Else a tie could go either way.
    stepwise = False

    def __init__(self, closed: Jaxpr, copy: Callable[[Any], Array], *, sealed: bool) -> None:
        self.closed, self._copy, self.stops_gradient = closed, copy, False
        self.is_straight = True  # with no branch, open loop or callback, which `vmap` would change
        self.error = 0.0  # of a term, where JAX's value is known to be inexact
        self._places: dict[int, tuple[str, int]] = {}
        # Scalars travel as one vector of each dtype, and the arrays under "".
        self._found: dict[str, list[Any]] = collections.defaultdict(list)
        self._structure = self._surveyed(closed, not sealed)
        found = self._found.items()
        self.values: Tree = {k: namespace(*x).array(x, k) if k else x for k, x in found}

    @functools.cached_property
    def fingerprint(self) -> Fingerprint:
        return _digest(self._structure, self.stepwise)

    def _constant(self, variable: Variable, value: Any, captured: bool) -> Hashable:
        scalar = not variable.aval.shape and not isinstance(value, jax.Array | jax.Ref)
        if not (captured or isinstance(value, jax.core.Tracer)) or isinstance(value, jax.Ref):
            return variable.aval, np.asarray(value).tobytes() if scalar else fingerprint(value)
        if id(variable) not in self._places:
            kind = variable.aval.dtype.name if scalar else ""
            self._places[id(variable)] = kind, len(self._found[kind])
            self._found[kind].append(value if scalar else self._copy(value))
        return variable.aval, self._places[id(variable)]

    def _surveyed(self, closed: Jaxpr, users: bool, ruled: bool = False) -> Hashable:
        """Equal for two jaxprs that differ only in what the user's code captured."""
        jaxpr, steps = bare(closed), list[Hashable]()
        names: dict[Variable, Hashable] = {v: i for i, v in enumerate(jaxpr.invars)}
        for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            names[variable] = self._constant(variable, value, users or closed is self.closed)

        def name(atom: Variable) -> Hashable:
            literal = isinstance(atom, core.Literal)
            return self._constant(atom, atom.val, users) if literal else names[atom]

        for equation in jaxpr.eqns:
            kind, inner = equation.primitive.name, list[Hashable]()
            for _, body in tracing.nested(equation):
                theirs = users and (_is_flow(equation) or kind in _CALLS)
                theirs = theirs and not sources.of(body).takes_no_code
                inner.append(self._surveyed(body, theirs, ruled or kind in tracing.CUSTOM_CALLS))
            params = () if kind in _CALLS else tuple(tracing.plain_params(equation).items())
            self.stops_gradient |= kind == "stop_gradient" and users and not ruled
            self.is_straight &= kind not in ("cond", "while") and not kind.endswith("callback")
            if any(getattr(v.aval, "dtype", "") in _COARSE for v in equation.outvars):
                self.error = _COARSE_ERROR
            steps.append((kind, params, tuple(inner), *map(name, equation.invars)))
            names.update(zip(equation.outvars, range(len(names), 1 << 62), strict=False))
        return tuple(v.aval for v in jaxpr.invars), tuple(steps), *map(name, jaxpr.outvars)

    def _constant_in(self, values: Tree, variable: Variable, otherwise: Any) -> Array:
        if id(variable) not in self._places:
            return otherwise
        kind, index = self._places[id(variable)]
        return (
            lax.index_in_dim(values[kind], index, keepdims=False) if kind else values[kind][index]
        )

    def constants(self) -> list[Array]:
        """Of the jaxpr, as they were when it was traced."""
        pairs = zip(bare(self.closed).constvars, self.closed.consts, strict=True)
        return [self._constant_in(self.values, *pair) for pair in pairs]

    def _replayed(self, closed: Jaxpr, values: Tree, frozen: bool, *args: Array) -> list[Array]:
        jaxpr, known = bare(closed), dict(zip(bare(closed).invars, args, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            known[variable] = self._constant_in(values, variable, value)

        def value_of(atom: Variable) -> Array:
            literal = isinstance(atom, core.Literal)
            return self._constant_in(values, atom, atom.val) if literal else known[atom]

        # What has no result only prints, and the check's points are not the search's.
        for equation in (e for e in jaxpr.eqns if e.outvars):
            name, operands = equation.primitive.name, list(map(value_of, equation.invars))
            within = values, frozen and name not in tracing.CUSTOM_CALLS
            if name in _CALLS:
                results = self._replayed(equation.params[_CALLS[name]], *within, *operands)
            elif _is_flow(equation):
                inner = tracing.nested(equation)
                bodies = [functools.partial(self._replayed, body, *within) for _, body in inner]
                params = {**tracing.plain_params(equation), "most_turns": nesting.MOST_TURNS}
                results = nesting.BUILDERS[name](params, bodies, operands, [()] * len(bodies))
            elif name == "stop_gradient" and frozen:
                results = [lax.all_gather(operands[0], POINTS)[0]]
            else:
                results = tracing.binder(equation)(*operands)
            if self.stepwise and name in ("mul", "div") and is_float(equation.outvars[0].aval):
                results = lax.optimization_barrier(results)
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(value_of, jaxpr.outvars))

    def __call__(self, values: Tree, args: Sequence[Array], frozen: bool = False) -> list[Array]:
        """If `frozen`, what `stop_gradient` is given keeps its value at the first of the `POINTS`.

        Differences then estimate the derivatives that the user asked for.
        """
        return self._replayed(self.closed, values, frozen, *args)
