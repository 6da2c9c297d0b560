"""Compiled code by name: from memory, from disk, or compiled now. All compiling happens here."""

import collections
import contextlib
import functools
import itertools
import os
import pickle
import threading
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax.experimental import serialize_executable

from jaxlik._engine.arrays import Array, Tree, TreeShape
from jaxlik._engine.compiler.cache import disk, notice
from jaxlik._engine.compiler.cache.target import Effort, Target, aiming_at
from jaxlik._engine.compiler.program import freshness
from jaxlik._engine.compiler.program.fingerprint import Fingerprint
from jaxlik._engine.compiler.program.tracing import Jaxpr, bare, nested, transformed
from jaxlik._threads import cores, with_room

Device: TypeAlias = Any  # a `jax.Device`, which a checker cannot see

MOST_KERNELS = 160
# JAX's caches hold the user's own compiled functions too, so are cleared only after so many.
_BETWEEN_CLEARINGS, _made_so_far = 1024, itertools.count(1)
# Of memory. A kernel holds up to a thousand, and at the system's limit the process dies.
_SPARE_MAPPINGS = 4000
_SMALL = 128  # numbers in an array, below which XLA may make one kernel of a whole loop
_SETTINGS = (
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    "jax_default_matmul_precision",
    "jax_random_seed_offset",
)
# Results depend on these by rounding at most, and any that this XLA does not know is dropped.
_LIBRARY_SUMS, _PASSES = "xla_cpu_experimental_ynn_fusion_type", "xla_disable_hlo_passes"
_CPU_OPTIONS: dict[str, Any] = {
    # For latent variables only: that library takes many times as long over their short sums.
    _LIBRARY_SUMS: "",
    # The older code generator compiles a third faster. A loop that overwrites its operand is not
    # vectorised by it, which matters only on long arrays, and it scatters slowly.
    "xla_cpu_use_fusion_emitters": False,
    # This pass would remove the fences of `fusion` before they take effect.
    _PASSES: "cse_barrier_expander",
    # Where the processor has such registers, a block runs 5 to 15% faster.
    "xla_cpu_prefer_vector_width": 512,
    # Each part has a cost of its own to compile and to load, and the default is 32 of them.
    "xla_cpu_parallel_codegen_split_count": min(cores(), 32),
}
_LEVELS = {Effort.QUICK: 0, Effort.USUAL: 1, Effort.ROWS: 3}  # LLVM's
_LEVELS |= {Effort.QUICK_SPARSE: 0, Effort.SPARSE: 3}


class Kernel(NamedTuple):
    """A function to compile, as `pipeline.kernel` makes it."""

    name: Fingerprint
    function: Callable[..., Tree]
    purpose: str  # for someone who is waiting
    effort: Effort
    # From its jaxpr and the least stack of matrices to take apart: any other function for that,
    # and whether it calls LAPACK.
    last_pass: Callable[[Jaxpr, int], tuple[Callable[..., Tree] | None, bool]]
    our_options: bool


def settings() -> tuple[Hashable, ...]:
    """The options of JAX and XLA that change what a function compiles to."""
    return (*(getattr(jax.config, name, None) for name in _SETTINGS), os.environ.get("XLA_FLAGS"))


def devices() -> list[Device]:
    """The devices to work on: the default one if the user has chosen it, else all."""
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    if isinstance(default, jax.Device):
        return [default]
    return jax.local_devices(backend=default)


def placed(arrays: Sequence[Array], device: Device | None = None) -> list[Array]:
    """Copies on a device, so that a kernel called many times finds them there."""
    with jax.enable_x64(True):
        return jax.device_put(list(arrays), device or devices()[0])


class Recent:
    """The most recently used kernels. Two threads that want the same one make it once."""

    def __init__(self) -> None:
        self.kept: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
        self.making: dict[Hashable, threading.Lock] = {}
        self.lock = threading.Lock()

    def get(self, key: Hashable, make: Callable[[], Any]) -> Tree:
        with self.lock:
            if key in self.kept:
                self.kept.move_to_end(key)
                return self.kept[key]
            turn = self.making.setdefault(key, threading.Lock())
        with turn:
            try:
                found = self.kept.get(key)
                if found is None:
                    self.make_room()
                    found = make()
                    with self.lock:
                        self.kept[key] = found
                return found
            finally:
                self.making.pop(key, None)

    def make_room(self) -> None:
        freshness.count_trace()
        if next(_made_so_far) % _BETWEEN_CLEARINGS == 0:
            jax.clear_caches()
        with self.lock:
            while len(self.kept) >= MOST_KERNELS:
                self.kept.popitem(last=False)
            while self.kept and _free_mappings() < _SPARE_MAPPINGS:
                for _ in range(1 + len(self.kept) // 4):
                    self.kept.popitem(last=False)


def _free_mappings() -> float:
    try:
        most = int(Path("/proc/sys/vm/max_map_count").read_text())
        return most - Path("/proc/self/maps").read_bytes().count(b"\n")
    except (OSError, ValueError):
        return float("inf")


recent = Recent()


def _has_small_fence_in_loop(closed: Jaxpr, looped: bool = False) -> bool:
    return any(
        (looped and sum(v.aval.size for v in equation.invars) < _SMALL)
        if (name := equation.primitive.name) == "optimization_barrier"
        else any(
            _has_small_fence_in_loop(body, looped or name in ("scan", "while"))
            for _, body in nested(equation)
        )
        for equation in bare(closed).eqns
    )


def _optimised(traced: Any, effort: Effort, ours: bool) -> jax.stages.Compiled:
    options: dict[str, Any] = _CPU_OPTIONS | {"xla_backend_optimization_level": _LEVELS[effort]}
    if effort in (Effort.ROWS, Effort.SPARSE):
        options.pop("xla_cpu_use_fusion_emitters", None)
    if effort not in (Effort.SPARSE, Effort.QUICK_SPARSE):
        options.pop(_LIBRARY_SUMS, None)
    elif _PASSES in options:
        options[_PASSES] += ",tree_reduction_rewriter"  # it would make several loops of each sum
    if _PASSES in options and _has_small_fence_in_loop(traced.jaxpr):
        options[_PASSES] += ",small-while-loop-hoisting"  # whose code generator knows no fences
    lowered, options = traced.lower(), options if ours else {}
    # What the user has set for XLA stands.
    options = {k: v for k, v in options.items() if k not in os.environ.get("XLA_FLAGS", "")}
    while True:
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:
            refused = [name for name in options if name in str(error)]
            if not refused:
                raise
            del options[refused[0]]
            _CPU_OPTIONS.pop(refused[0], None)


class Staged(NamedTuple):
    """A kernel traced for flat arguments."""

    function: Callable[..., list[Any]]
    traced: Any
    tree: TreeShape  # of its result
    lapack: bool


def staged(kernel: Kernel, args: Tree, platform: str, least_stack: int = 2) -> Staged:
    """Trace a kernel as it would be compiled for `platform`."""
    leaves, tree = jax.tree.flatten(args)
    types, trees = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves], []

    def flat(*leaves: Array) -> list[Any]:
        results, result_tree = jax.tree.flatten(kernel.function(*jax.tree.unflatten(tree, leaves)))
        trees.append(result_tree)
        return results

    jitted = jax.jit(flat)
    traced = jitted.trace(*types)
    other, lapack = (
        kernel.last_pass(traced.jaxpr, least_stack) if platform == "cpu" else (None, False)
    )
    if other:
        jitted = jax.jit(other)
        traced = jitted.trace(*types)
    return Staged(jitted, traced, trees[0], lapack)


class Executable(NamedTuple):
    """Compiled code, called as its function would be."""

    compiled: jax.stages.Compiled
    tree: TreeShape

    def flat(self, leaves: Sequence[Array]) -> Tree:
        # JAX's float64 mode may be on for the caller's thread alone.
        with jax.enable_x64(True), jax.disable_jit(False):
            return self.tree.unflatten(self.compiled(*leaves))

    def __call__(self, *args: Tree) -> Tree:
        return self.flat(jax.tree.leaves(args))


def has_room(code: Executable, device: Device, calls: int) -> bool:
    """Whether so many calls at once leave half the device's memory for the data."""
    limit: Any = (device.memory_stats() or {}).get("bytes_limit")
    needs: Any = limit and code.compiled.memory_analysis()
    if not needs:
        return True
    own = needs.temp_size_in_bytes + needs.output_size_in_bytes
    return bool(calls * own <= limit / 2)


@functools.cache
def _connect_lapack() -> None:
    """jaxlib finds LAPACK when it lowers a call to it. Code read from disk would crash without."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))


def _from_disk(place: Path, key: str, device: Device) -> Executable | None:
    content = disk.read(place, key)
    if content is None:
        return None
    try:
        code, tree, needs_lapack = pickle.loads(content)
        if needs_lapack:
            _connect_lapack()
        (binary, inputs, outputs), load = code, serialize_executable.deserialize_and_load
        loaded = load(binary, inputs, outputs, device.client, [device])
    except Exception:  # whatever the cause, compiling again mends it
        return None
    return Executable(loaded, tree)


def _made(kernel: Kernel, args: Tree, device: Device, description: str) -> Executable:
    place = None if kernel.name.local else disk.folder()
    hardware = (device.platform, device.device_kind, device.id, device.client.platform_version)
    key = repr((kernel.name.digest, description, hardware))
    with jax.enable_x64(True), jax.disable_jit(False), jax.default_device(device):
        if place and (found := _from_disk(place, key, device)):
            return found
        with notice.compiling(kernel.purpose), aiming_at(Target(device.platform, kernel.effort)):
            stage = staged(kernel, args, device.platform)
            ours = kernel.our_options and device.platform == "cpu"
            compiled = _optimised(stage.traced, kernel.effort, ours)
    # Code that prints calls back into this process. Code that JAX took from a disk cache of its
    # own does not survive being written out again.
    elsewhere = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    if place and not stage.traced.jaxpr.effects and not elsewhere:
        with contextlib.suppress(Exception):  # not every backend can write its code out
            code = serialize_executable.serialize(compiled)
            disk.write(place, key, pickle.dumps((code, stage.tree, stage.lapack)))
    return Executable(compiled, stage.tree)


def traits(kernel: Kernel, args: Tree) -> tuple[Hashable, ...]:
    """All that its code depends on, besides its name."""
    leaves, tree = jax.tree.flatten(args)
    return tree, tuple([(x.shape, x.dtype) for x in leaves]), kernel.effort, settings()


def executable(kernel: Kernel, args: Tree, device: Device | None = None) -> Executable:
    """The kernel's code for arguments shaped like `args`."""
    device, own = device or devices()[0], traits(kernel, args)
    key = (kernel.name, own, device)
    return recent.get(key, lambda: with_room(_made, kernel, args, device, repr(own)))


def _embeddable(kernel: Kernel, args: Tree) -> Callable[..., Tree]:
    """The function for a caller's own `jit` or `vmap`, which may stack its matrices further."""
    with aiming_at(Target(jax.default_backend())):
        stage = staged(kernel, args, jax.default_backend(), least_stack=1)
    return lambda *leaves: stage.tree.unflatten(stage.function(*leaves))


def call(kernel: Kernel, *args: Tree) -> Tree:
    """The kernel's result. Under the caller's own `jit` or `vmap` it becomes part of their code."""
    leaves = jax.tree.leaves(args)
    if not transformed():
        return executable(kernel, args).flat(leaves)
    key = (kernel.name, traits(kernel, args))
    return recent.get(key, lambda: _embeddable(kernel, args))(*leaves)
