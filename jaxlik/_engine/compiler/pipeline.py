"""Everything that is done to a user's function, in order. Each `Pass` can be switched off.

`read` runs once for each call of the engine. The functions below it run while a kernel is traced,
from the inside out: derivatives, then lanes, then tuning, then the kernel as a whole.
"""

import contextlib
import contextvars
import enum
import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxlik._engine.arrays import Array, Coordinates, Tree, TreeShape, stacked
from jaxlik._engine.compiler.analysis import mistakes
from jaxlik._engine.compiler.cache import kernels, target
from jaxlik._engine.compiler.cache.kernels import Effort, Kernel
from jaxlik._engine.compiler.derivatives import calculus, corrections, rules
from jaxlik._engine.compiler.derivatives.calculus import Calculus, OfCoordinates
from jaxlik._engine.compiler.interpreter import loading
from jaxlik._engine.compiler.interpreter.plain import suits
from jaxlik._engine.compiler.interpreter.schedule import Level
from jaxlik._engine.compiler.optimise import elementary, fusion, lanes, lapack, verbatim
from jaxlik._engine.compiler.optimise.rows import separating, streaming
from jaxlik._engine.compiler.program import Program, activity, capture, freshness, tracing
from jaxlik._engine.compiler.program.activity import Mode
from jaxlik._engine.compiler.program.capture import Function
from jaxlik._engine.compiler.program.fingerprint import fingerprint
from jaxlik._engine.compiler.program.original import Original
from jaxlik._engine.model.data import has_devices
from jaxlik._engine.model.status import FitWarning
from jaxlik._threads import with_room


class Pass(enum.Flag):
    READING = enum.auto()  # calls are inlined, repeated work merged, and captured values lifted
    CORRECTIONS = enum.auto()  # special functions get the derivatives that JAX lacks
    PADDING = enum.auto()  # `kinds/padded`: data of several lengths share a masked program
    LOOKUPS = enum.auto()  # `integration`: regular indices become broadcasts
    ROW_DENSITIES = enum.auto()  # `integration`: a row's log density becomes one operation
    GUARDS = enum.auto()  # `Calculus`: 0 × ∞ is cut out of derivatives
    ROWS = enum.auto()  # the Hessian of a sum over rows is X'WX
    LANES = enum.auto()  # a block has its replicates innermost, and small matrices written out
    ELEMENTARY = enum.auto()  # logs, powers and gamma functions become plain arithmetic
    STREAMING = enum.auto()  # long data are taken a part at a time
    FUSION = enum.auto()  # shared values are fenced off
    LAPACK = enum.auto()  # it gets one matrix at a time, or could deadlock
    XLA_OPTIONS = enum.auto()
    INTERPRETER = enum.auto()  # a program with little work runs in NumPy, and is not compiled


EVERY_PASS = ~Pass(0)
# What a fit that fails its check falls back on: no optimisation, and then JAX alone.
FALLBACKS = (Pass.READING | Pass.CORRECTIONS | Pass.GUARDS | Pass.LAPACK, Pass.LAPACK)
# What a pass raises if JAX is not as it expects.
FAILURES = (AttributeError, LookupError, AssertionError, NotImplementedError, TypeError, ValueError)

_ON = contextvars.ContextVar("passes", default=EVERY_PASS)
current = _ON.get


@contextlib.contextmanager
def using(passes: Pass) -> Iterator[None]:
    token = _ON.set(passes)
    try:
        yield
    finally:
        _ON.reset(token)


@contextlib.contextmanager
def reading_jax() -> Iterator[None]:
    """Around our own code that has no plainer way, so that a changed JAX gets one sentence."""
    try:
        yield
    except (AttributeError, LookupError, AssertionError) as error:
        raise RuntimeError(
            f"jaxlik cannot read this model as JAX {jax.__version__} traces it ({error!r}): "
            "upgrade jaxlik, or install an earlier JAX."
        ) from error


class Trait(enum.Flag):
    """Of a function that is to be read."""

    NONE = 0
    DIFFERENTIATED = enum.auto()  # in its first argument
    JOINT = enum.auto()  # four times and in both directions, as a joint density is
    LIVE = enum.auto()  # within the caller's own JAX transformation, which keeps its own rules
    SEALED = enum.auto()  # it is ours, and its constants are compiled in


def read(
    adapter: Callable[..., Tree], source: Any, *args: Tree, traits: Trait = Trait.NONE
) -> Function:
    """`adapter(source, *args)`, traced for arguments of these types."""
    again = functools.partial(read, adapter, source, *args, traits=traits)
    sealed = Trait.SEALED in traits
    fresh = contextlib.nullcontext() if sealed else freshness.without_earlier_traces()
    with jax.enable_x64(True), jax.disable_jit(False), fresh:
        with mistakes.explained():
            closed, tree = with_room(tracing.jaxpr_of, functools.partial(adapter, source), *args)
        copy, moved = capture.Copies(), len(jax.tree.leaves(args[0]))
        with reading_jax():
            original = (
                Original(closed, copy, sealed=sealed) if Trait.DIFFERENTIATED in traits else None
            )
        try:
            program, values, mode = with_room(_rewritten, closed, moved, traits, copy)
        except rules.RuleError:
            raise
        except FAILURES as error:
            text = (
                f"jaxlik could not read a function of this model ({error!r}), so JAX alone runs it."
            )
            warnings.warn(text, FitWarning, stacklevel=2)
            return _opaque(closed, list(map(copy, closed.consts)), tree, again, original)
    if original:
        original.stepwise = any(op.verbatim for op in program.walk())
        original.error += corrections.stated_error(program)
    return Function(program, values, tree, again, mode, original)


def _rewritten(
    closed: tracing.Jaxpr, moved: int, traits: Trait, copy: capture.Copies
) -> tuple[Program, tuple[Array, ...], Mode]:
    """The first `moved` inputs are the parameters."""
    sealed, joint = Trait.SEALED in traits, Trait.JOINT in traits
    ruled = bool(traits & (Trait.DIFFERENTIATED | Trait.LIVE))
    program, variables = tracing.read(closed, tracing.Reading(ruled, True, not sealed))
    moving = [i < moved for i in range(len(program.inputs))]
    if Trait.LIVE not in traits:
        program = rules.with_rules(program, moving, rules.ORDERS[joint], joint)
    if sealed or Trait.DIFFERENTIATED not in traits:
        return *capture.lifted(program, variables, copy, everything=not sealed), Mode.MIXED
    if Pass.CORRECTIONS in current():
        program = corrections.corrected(program)
    program, values = capture.lifted(
        verbatim.kept(program, moving), variables, copy, everything=True
    )
    mode = activity.mode_of(program, moving + [False] * len(values))
    looped = Mode.REVERSE if joint and mode != Mode.MIXED else mode
    return calculus.with_loops_for(looped, program), values, mode


def _opaque(
    closed: tracing.Jaxpr,
    constants: Sequence[Array],
    tree: TreeShape,
    again: Callable[[], Function],
    original: Original | None,
) -> Function:
    with reading_jax():
        mode = Mode.needed_by(equation.primitive.name for equation in tracing.equations(closed))
        return Function(tracing.opaque(closed), tuple(constants), tree, again, mode, original)


def untouched(function: Function) -> Function:
    """Without `READING`: the jaxpr is one operation, which no other pass looks into."""
    if (original := function.original) is None:
        return function
    again = functools.partial(untouched, function)
    return _opaque(original.closed, original.constants(), function.tree, again, original)


def by_rows(rules: Calculus, function: OfCoordinates, z: Coordinates) -> OfCoordinates:
    """`function`, for its first two derivatives near `z`."""
    return (
        separating.separated(function, z) if rules.is_plain and Pass.ROWS in current() else function
    )


def hessian(rules: Calculus, function: OfCoordinates, z: Coordinates) -> calculus.Derivatives:
    return rules.hessian(by_rows(rules, function, z), z)


def _is_interpreted() -> bool:
    return target.current().platform == target.NUMPY


def _quickened(program: Program) -> Program:
    wanted = Pass.ELEMENTARY in current() and not _is_interpreted()
    return elementary.quickened(program) if wanted else program


def in_lanes(
    function: Callable[..., Tree],
    steady: Tree,
    laned: Sequence[bool],
    *like: Tree,
    width: int,
    rows: int = 0,
) -> Callable[..., Tree]:
    """As `lanes.lanewise`."""
    if Pass.LANES not in current():
        return lanes.vmapped(function, steady, laned)
    return lanes.lanewise(
        function, steady, laned, like, lanes.Block(width, rows, _quickened, tuned)
    )


def tuned(function: Callable[..., Tree], rows: int = 0, width: int = 1) -> Callable[..., Tree]:
    """`function`, faster and no longer differentiable, for an axis of `rows` and `width` lanes."""

    def call(*args: Tree) -> Tree:
        if _is_interpreted() or not current() & (Pass.ELEMENTARY | Pass.STREAMING | Pass.FUSION):
            return function(*args)
        replay = fusion.fenced if Pass.FUSION in current() else Program.__call__
        program, tree = tracing.trace(function, *args)
        program = _quickened(program)
        if rows and Pass.STREAMING in current():
            program = streaming.streamed(program, rows, width, replay)
        return tree.unflatten(replay(program, *jax.tree.leaves(args)))

    return call


def kernel(
    name: object,
    function: Callable[..., Tree],
    purpose: str,
    effort: Effort = Effort.USUAL,
    passes: Pass | None = None,
) -> Kernel:
    """`name` must cover all that `function` does, apart from its arguments."""
    passes = current() if passes is None else passes
    last = functools.partial(lapack.unstacked, Pass.LAPACK in passes)
    traced = using(passes)(function)
    return Kernel(
        fingerprint(name, passes.value), traced, purpose, effort, last, Pass.XLA_OPTIONS in passes
    )


def may_interpret(passes: Pass, *programs: Program) -> bool:
    """Code that is made of these programs."""
    return Pass.INTERPRETER in passes and not has_devices() and all(map(suits, programs))


def bound(kernel: Kernel, steady: Tree, like: Tree, *, interpret: bool) -> Callable[..., Tree]:
    """`kernel.function(steady, *args)` as a function of NumPy arguments `like` these.

    With `rows=True` each has a further first axis, and so has each result.
    """
    fixed, count = jax.tree.leaves(steady), len(jax.tree.leaves(like))
    levels = [Level.NOTHING] * len(fixed) + [Level.CALL] * count
    if interpret and (found := loading.interpreted(kernel, (steady, *like), levels)):
        return loading.Bound(found, list(map(np.asarray, fixed)), []).on_host
    code = kernels.executable(kernel, (steady, *like))

    def call(*args: Tree, rows: bool = False) -> Tree:
        if rows:
            return stacked([call(*row) for row in zip(*args, strict=True)])
        return jax.tree.map(np.asarray, code.flat([*fixed, *jax.tree.leaves(args)]))

    return call
