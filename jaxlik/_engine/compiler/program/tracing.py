"""From a Python function, through JAX's representation of it, to a `Program`."""

import contextlib
import functools
import sys
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax.extend import core, source_info_util

from jaxlik._engine.arrays import Array, Tree, TreeShape
from jaxlik._engine.compiler.program import (
    Bind,
    Operation,
    Program,
    Slot,
    Slots,
    bcoo,
    run,
    sources,
)

# JAX's classes for these differ between versions.
Jaxpr: TypeAlias = Any  # with or without its constants
Variable: TypeAlias = Any

CUSTOM_CALLS = ("custom_jvp_call", "custom_vjp_call")
CALLS = {"jit": "jaxpr", "pjit": "jaxpr", "closed_call": "call_jaxpr", "eval_jaxpr": "call_jaxpr"}
_VERBATIM, _STEERING = "jaxlik_verbatim_", "jaxlik_steering"


class Reading(NamedTuple):
    """How much of a trace to keep."""

    rules: bool = False  # custom derivative rules, for a replay that will be differentiated
    bodies: bool = False  # nested code, as programs
    captured: bool = False  # the user's constants, each apart from any that happens to equal it


_FLAT = Reading()


def bare(closed: Jaxpr) -> Jaxpr:
    """Without its constants."""
    return getattr(closed, "jaxpr", closed)


def _is_jaxpr(value: object) -> bool:
    return isinstance(value, core.Jaxpr | core.ClosedJaxpr)


def nested(equation: core.JaxprEqn) -> Iterator[tuple[str, Any]]:
    """Each jaxpr among an equation's parameters, with the parameter's name."""
    for key, value in equation.params.items():
        for item in value if isinstance(value, tuple) else (value,):
            if _is_jaxpr(item):
                yield key, item


def equations(closed: Jaxpr) -> Iterator[Any]:
    """The equations of a jaxpr, at any depth."""
    for equation in bare(closed).eqns:
        yield equation
        for _, inner in nested(equation):
            yield from equations(inner)


@functools.lru_cache(maxsize=1)
def _primitives_of_jax(modules: int) -> frozenset[core.Primitive]:
    """Looked up again whenever the number of `modules` has changed."""
    # Another thread may be importing, and only a copy is taken in one step.
    own = [m for name, m in sys.modules.copy().items() if name.startswith("jax._src")]
    values = (value for module in own for value in vars(module).copy().values())
    return frozenset(value for value in values if issubclass(type(value), core.Primitive))


@functools.cache
def _belongs_to_jax(primitive: core.Primitive) -> bool:
    return primitive in _primitives_of_jax(len(sys.modules))


def binder(equation: core.JaxprEqn) -> Bind:
    primitive, params = equation.primitive, equation.params

    def bind(*operands: Array) -> list[Array]:
        result = primitive.bind(*operands, **primitive.get_bind_params(params))
        return list(result) if primitive.multiple_results else [result]

    return bind


def marked(bind: Bind, primitive: str = "") -> Bind:
    """What `bind` traces is read as `verbatim`: all of it, or only one primitive."""
    return lambda *operands: jax.named_call(bind, name=_VERBATIM + primitive)(*operands)


def steering() -> contextlib.AbstractContextManager[Any]:
    """What is traced within this `steers` a search of our own."""
    return jax.named_scope(_STEERING)


def _is_within(equation: core.JaxprEqn, *scopes: str) -> bool:
    return any(scope.name in scopes for scope in equation.source_info.name_stack.stack)


def _is_marked(equation: core.JaxprEqn) -> bool:
    return _is_within(equation, _VERBATIM, _VERBATIM + equation.primitive.name)


def plain_params(equation: core.JaxprEqn) -> dict[str, Any]:
    """The parameters without nested code, and in one form for every version of JAX."""
    name, params = equation.primitive.name, equation.params
    if name in CUSTOM_CALLS:
        names = sources.rule_of(equation)
        # An object equal to no other stands for a rule that has not been read.
        return {"rule": names or object(), "known": bool(names), "num_consts": params["num_consts"]}
    code = {key for key, _ in nested(equation)}
    plain = {key: value for key, value in params.items() if key not in code}
    if name == "scan" and "ft_in" in plain:
        consts, carry, _ = plain.pop("ft_in").update(equation.invars).unpack()
        plain |= {"num_consts": len(list(consts)), "num_carry": len(list(carry))}
        del plain["ft_out"]
    if not _belongs_to_jax(equation.primitive):
        plain["primitive"] = equation.primitive
    return plain


def _needs_no_rule(equation: core.JaxprEqn) -> bool:
    """JAX 0.12 gives `logsumexp` a rule, which hides its terms from `guards` and `corrections`."""
    source = sources.of(equation.params["call_jaxpr"])
    return source.name == "_logsumexp_impl" and source.is_mathematics


def _is_betaln(equation: core.JaxprEqn) -> bool:
    """It is left whole for `corrections`: JAX 0.12 takes ten seconds to compile its Hessian."""
    source = sources.of(equation.params.get("jaxpr"))
    return source.name == "_betaln" and source.is_mathematics


def _settings(equation: core.JaxprEqn) -> Hashable:
    """Equal for two equations that may share one result if their operands are the same."""
    if equation.effects or not all(type(v.aval) is jax.core.ShapedArray for v in equation.outvars):
        return object()
    settings = (equation.primitive, *equation.params.items())
    try:
        hash(settings)
    except TypeError:
        return object()
    return settings


def _from_place(place: Any, bind: Bind, *operands: Array) -> list[Array]:
    with source_info_util.user_context(place):
        return bind(*operands)


class _Reader:
    """Inlines calls and merges repeated operations. Slots of equal value share a `number`."""

    def __init__(self, reading: Reading) -> None:
        self.reading = reading
        self.operations: list[Operation] = []
        self.types: list[Any] = []
        self.numbers: list[Slot] = []
        self.constants: Slots = {}
        self.captured: set[Slot] = set()
        self.varying: set[Slot] = set()
        self.seen: dict[Hashable, list[Slot]] = {}
        self.place: Any = None  # of the last equation in the user's own code
        self.within, self.verbatim = "", False  # of the call that is being inlined

    def slot(self, variable: Variable, like: Slot | None = None) -> Slot:
        self.numbers.append(len(self.types) if like is None else like)
        self.types.append(variable.aval)
        return len(self.types) - 1

    def constant(self, variable: Variable, value: Any, users: bool) -> Slot:
        scalar = not isinstance(value, jax.Array | jax.Ref) and np.ndim(value) == 0
        key = (variable.aval, repr(np.asarray(value).item())) if scalar else id(value)
        if key in self.seen and not (scalar and self.reading.captured):
            return self.seen[key][0]
        slot = self.slot(variable, self.seen[key][0] if key in self.seen else None)
        self.seen.setdefault(key, [slot])
        self.constants[slot] = value
        if users and self.reading.captured and not isinstance(value, jax.Ref):
            self.captured.add(slot)
        return slot

    def operation(self, equation: core.JaxprEqn, operands: list[Slot], users: bool) -> list[Slot]:
        verbatim = self.verbatim or _is_marked(equation)
        key = (_settings(equation), verbatim, *[self.numbers[slot] for slot in operands])
        earlier, varies = self.seen.get(key), not self.varying.isdisjoint(operands)
        if earlier is not None and (varies or not self.reading.captured):
            return earlier
        likes: Sequence[Slot | None] = earlier or [None] * len(equation.outvars)
        results = [self.slot(v, like) for v, like in zip(equation.outvars, likes, strict=True)]
        self.seen.setdefault(key, results)
        if varies:
            self.varying.update(results)
        name, params, bodies = equation.primitive.name, equation.params, []
        bind = marked(binder(equation), name) if verbatim else binder(equation)
        if self.reading.bodies:
            params = plain_params(equation)
            theirs = users and not params.get("known")
            bodies = [
                read(inner, self.reading, theirs)[0].pruned() for _, inner in nested(equation)
            ]
        elif self.reading.captured:  # it will be traced again, as part of the user's function
            bind = functools.partial(_from_place, self.place, bind)
        origin = self.place, "" if users else self.within, verbatim, _is_within(equation, _STEERING)
        self.operations.append(
            Operation(
                name,
                params,
                bind,
                operands,
                results,
                tuple(bodies),
                bool(equation.effects),
                *origin,
            )
        )
        return results

    def inline(self, closed: Jaxpr, slots: dict[Variable, Slot], users: bool) -> list[Slot]:
        """Read a jaxpr whose inputs are in `slots`, which gains its other variables."""
        jaxpr = bare(closed)
        for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            slots[variable] = self.constant(variable, value, users)

        def slot_of(atom: Variable) -> Slot:
            literal = isinstance(atom, core.Literal)
            return self.constant(atom, atom.val, users) if literal else slots[atom]

        for equation in jaxpr.eqns:
            name, operands = equation.primitive.name, [slot_of(v) for v in equation.invars]
            if users or self.place is None:
                self.place = equation.source_info.traceback
            custom = name in CUSTOM_CALLS and (not self.reading.rules or _needs_no_rule(equation))
            if custom or (name in CALLS and not (self.reading.rules and _is_betaln(equation))):
                inner = equation.params[CALLS.get(name, "call_jaxpr")]
                arguments = dict(zip(bare(inner).invars, operands, strict=True))
                source, outside = sources.of(inner), self.verbatim
                self.within = source.name if users else self.within
                self.verbatim = outside or _is_marked(equation)
                results = self.inline(inner, arguments, users and not source.takes_no_code)
                self.verbatim = outside
            elif form := bcoo.plain_form(equation):
                inner = jax.make_jaxpr(form)(*(v.aval for v in equation.invars))
                results = self.inline(
                    inner, dict(zip(bare(inner).invars, operands, strict=True)), False
                )
            elif name == "stop_gradient" and not self.reading.rules:
                results = operands
            else:
                results = self.operation(equation, operands, users)
            slots.update(zip(equation.outvars, results, strict=True))
        return [slot_of(v) for v in jaxpr.outvars]


def read(
    closed: Jaxpr, reading: Reading, users: bool = True
) -> tuple[Program, dict[Variable, Slot]]:
    """A jaxpr as a program, not yet pruned, and the slot of each of its variables."""
    reader = _Reader(reading)
    slots = {v: reader.slot(v) for v in bare(closed).invars}
    inputs = list(slots.values())
    reader.varying.update(inputs)
    outputs = reader.inline(closed, slots, users)
    parts = (reader.constants, reader.types, frozenset(reader.captured))
    return Program(reader.operations, inputs, outputs, *parts), slots


def opaque(closed: Jaxpr) -> Program:
    """A jaxpr as one operation, which JAX itself evaluates. Its constants are the last inputs."""
    jaxpr, count = bare(closed), len(bare(closed).invars)
    types = [v.aval for v in (*jaxpr.invars, *jaxpr.constvars, *jaxpr.outvars)]
    slots, last = list(range(len(types))), len(types) - len(jaxpr.outvars)

    def bind(*operands: Array) -> list[Array]:
        return jax.core.eval_jaxpr(jaxpr, operands[count:], *operands[:count])

    op = Operation("jaxpr", {"jaxpr": closed}, bind, slots[:last], slots[last:])
    return Program([op], op.inputs, op.outputs, {}, types)


def transformed() -> bool:
    """Whether this code is running under `jit`, `vmap`, `grad` or the like."""
    return type(core.find_top_trace(())).__name__ != "EvalTrace"


def concretely() -> contextlib.AbstractContextManager[object]:
    """Within this, work on concrete arrays is done now, whatever is being traced."""
    return jax.core.eval_context()


def jaxpr_of(function: Callable[..., Tree], *args: Tree) -> tuple[Jaxpr, TreeShape]:
    """The jaxpr of a call, and the tree of its result."""
    # JAX would remember a function that it had seen, so it is given a new one.
    closed, result = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)
    return closed, jax.tree.structure(result)


def trace(
    function: Callable[..., Tree], *args: Tree, reading: Reading = _FLAT
) -> tuple[Program, TreeShape]:
    """The program of a call, and the tree of its result."""
    closed, tree = jaxpr_of(function, *args)
    return read(closed, reading, users=reading.captured)[0].pruned(), tree


def hoisted(
    function: Callable[..., Tree], like: Array, reading: Reading = _FLAT
) -> Callable[[Array], Tree]:
    """`function`, with the work that does not depend on its argument done now, and only once."""
    program, tree = trace(function, like, reading=reading)
    late, early = program.downstream(program.inputs), dict(program.constants)
    run((op for op in program.operations if late.isdisjoint(op.inputs)), early)

    def call(argument: Array) -> Tree:
        slots = {**early, program.inputs[0]: argument}
        run((op for op in program.operations if not late.isdisjoint(op.inputs)), slots)
        return tree.unflatten(slots[slot] for slot in program.outputs)

    return call
