"""Compile a batch's kernels for an A100 that is not there, and count what they would do.

It needs `pip install jax-cuda12-plugin jax-cuda12-pjrt nvidia-cuda-nvcc-cu12`, the first two at
JAX's version. Nothing runs, so every rate here is an estimate.
"""

import collections
import contextlib
import json
import math
import os
import re
import sys
from pathlib import Path
from typing import NamedTuple
from unittest import mock

os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"

import jaxlik as jl  # isort: skip (first, so that JAX starts in float64)
import jax
import numpy as np
from jax.experimental import topologies

from jaxlik._engine.compiler.cache import kernels
from jaxlik._engine.compiler.cache.target import Target, aiming_at
from jaxlik._engine.running import batch

BANDWIDTH, MEMORY = 1.935e12, 80e9  # of the card, in bytes a second and bytes
LAUNCH = 4e-6  # seconds: an assumption, typical of a short kernel in a loop
_FREE = ("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier")
_BYTES = {"pred": 1, "s8": 1, "u8": 1, "s16": 2, "u16": 2, "s32": 4, "u32": 4, "f32": 4}
_LINE = re.compile(r"\s+(?:ROOT )?(%\S+) = (\(.*?\)|\S+) ([\w-]+)\((.*?)\)(.*)")


class Compiled(Exception):
    """Carries a kernel's code out of the call that would have run it."""


@contextlib.contextmanager
def aimed_at_the_card():
    """Within this, jaxlik takes the card for its device, and raises `Compiled` for any kernel."""
    description = Path(__file__).with_suffix(".txtpb").read_text()
    card = topologies.get_topology_desc(
        platform="cuda", target_config=description, topology="1x1x1"
    ).devices[0]
    sharding = jax.NamedSharding(jax.sharding.Mesh([card], "card"), jax.P())

    def executable(kernel, args, device=None):
        with aiming_at(Target(card.platform, kernel.effort)):
            function = kernels.staged(kernel, args, card.platform).function
            leaves = jax.tree.leaves(args)
            traced = function.trace(
                *(jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding) for x in leaves)
            )
        raise Compiled(traced.lower(lowering_platforms=("cuda",)).compile())

    patches = {"devices": lambda: [card], "executable": executable, "placed": lambda x, _=None: x}
    with mock.patch.multiple(kernels, **patches), mock.patch("jax.default_backend", lambda: "gpu"):
        yield


def compiled(function):
    """The first kernel that `function()` needs."""
    try:
        with aimed_at_the_card():
            function()
    except Compiled as found:
        return found.args[0]
    raise AssertionError("no kernel was needed")


class Traffic(NamedTuple):
    launches: float = 0
    read: float = 0
    written: float = 0


def _size(shapes):
    found = re.findall(r"(\w+)\[([\d,]*)\]", shapes)
    return sum(_BYTES.get(t, 8) * math.prod(map(int, re.findall(r"\d+", d))) for t, d in found)


def iteration(code):
    """One turn of the solver's loop, which is the costliest of those whose length is not known.

    Inner loops count in full, or once where their length is not known, and a choice by its dearer
    branch. A kernel is taken to read all of each operand, which overstates a slice.
    """
    computations, loops = collections.defaultdict(list), []
    for line in code.as_text().splitlines():
        if header := re.match(r"(?:ENTRY )?(%\S+) .*{$", line):
            name = header[1]
        elif found := _LINE.match(line):
            computations[name].append(found.groups())

    def traffic(name, depth):
        sizes = {result: _size(shape) for result, shape, *_ in computations[name]}
        total = np.zeros(3)
        for result, _, kind, operands, rest in computations[name]:
            if kind == "while":
                turns = re.search(r'"known_trip_count":{"n":"(\d+)"', rest)
                parts = re.findall(r"(?:condition|body)=(%[^,\s]+)", rest)
                turn = sum(traffic(part, depth + 1) for part in parts)
                loops.append((depth, turn))
                total += turn * (int(turns[1]) if turns else 1)
            elif kind in ("conditional", "call"):
                inner = re.findall(r"%[^,\s}]+", rest.partition("metadata")[0])
                total += max((traffic(x, depth) for x in inner), key=lambda t: t[0])
            elif kind not in _FREE and not kind.endswith("-done"):
                read = sum(sizes.get(x, 0) for x in set(re.findall(r"%[^,\s)]+", operands)))
                total += (1, read, sizes[result])
        return total

    traffic(name, 0)
    # The outermost loop is over the blocks of a chunk.
    return Traffic(*max((turn for depth, turn in loops if depth == 1), key=lambda t: t[0]))


def custom_calls(code):
    return re.findall(r'custom_call_target="([^"]+)', code.as_text())


def peak(code):
    """Bytes on the device for one call."""
    needs = code.memory_analysis()
    return needs.temp_size_in_bytes + needs.argument_size_in_bytes + needs.output_size_in_bytes


def estimate(name, model, datasets):
    """A block runs until its slowest replicate ends, and launches do not overlap traffic."""
    fits = jl.fit_many(model, datasets)
    problem = fits._problem.unguarded()
    width = batch.block_size(problem, "gpu", 10**7)
    code = compiled(lambda: jl.fit_many(model, datasets, block_size=width))
    turn, turns = iteration(code), int(fits.iterations.max()) + 1
    seconds = turn.launches * LAUNCH + (turn.read + turn.written) / BANDWIDTH
    return {
        "workload": name,
        "block": width,
        "launches": int(turn.launches),
        "read kB": turn.read / width / 1e3,
        "written kB": turn.written / width / 1e3,
        "peak MB": peak(code) / 1e6,
        "turns": turns,
        "estimated fits/s": width / (turns * seconds),
    }


if __name__ == "__main__":
    from experiments.benchmarks import workloads

    loads = {name: workloads.load(name, 1024) for name in sys.argv[1:]}
    print(json.dumps([estimate(name, x.model, x.data(1024)) for name, x in loads.items()]))
