"""Imports point one way, and nothing loads that is not needed."""

import ast
import graphlib
from pathlib import Path

import pytest

import jaxlik
from tests.support import python

PACKAGE = Path(jaxlik.__file__).parent
COMPILER = (
    "program cache analysis derivatives optimise interpreter "
    "pipeline integration snapshot problem evaluator"
)
ROOMS = [
    "model",
    *(f"compiler.{x}" for x in COMPILER.split()),
    "solvers",
    "running",
    "checking",
    "kinds",
    "results",
]


def name_of(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    )


MODULES = {name_of(path): path for path in PACKAGE.rglob("*.py")}


def imports(module):
    """Those within functions too."""
    for node in ast.walk(ast.parse(MODULES[module].read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            wholes = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (whole if whole in MODULES else node.module for whole in wholes)


def room(module):
    places = (i for i, x in enumerate(ROOMS) if f"{module}.".startswith(f"jaxlik._engine.{x}."))
    return next(places, None)


def test_a_room_imports_only_those_below_it():
    pairs = [(module, other) for module in MODULES for other in imports(module)]
    within = [pair for pair in pairs if None not in map(room, pair)]
    assert all(room(x) is not None for x in MODULES if x.startswith("jaxlik._engine.compiler."))
    assert within and not [(a, b) for a, b in within if room(a) < room(b)]


def test_no_import_goes_in_a_circle():
    # The top level only names its parts, and loads each on first use.
    graph = {module: set(imports(module)) & set(MODULES) for module in MODULES if "." in module}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_families_and_commands_reach_the_engine_through_the_toolkit():
    families = [
        m for m in MODULES if m.startswith(("jaxlik.models", "jaxlik.designs", "jaxlik._cli"))
    ]
    private = ("jaxlik._engine", "jaxlik._inference")
    assert families and not [(m, x) for m in families for x in imports(m) if x.startswith(private)]


def test_only_the_representation_touches_the_internals_of_jax():
    inside = ("jax._src", "jax.extend", "jax.experimental", "jax.interpreters")
    touching = {m for m in MODULES if any(x.startswith(inside) for x in imports(m))}
    touching.remove("jaxlik._engine.compiler.cache.kernels")  # it has JAX write code to disk
    touching.remove("jaxlik._engine.model.sparse")  # JAX's sparse matrices are experimental
    assert {room(module) for module in touching} == {ROOMS.index("compiler.program")}


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        (
            "jl.fit(jl.Model(lambda p, y: -(y - p['a']) ** 2, {'a': jl.Real(0)}), 1.0)",
            "pandas jaxopt optax scipy.stats scipy.optimize",
        ),
        (
            "from jaxlik._cli import app\n"
            "app('fecundability insemination --control fresh'.split(), standalone_mode=False)",
            "jaxopt optax formulaic scipy.stats scipy.optimize matplotlib",
        ),
    ],
)
def test_only_what_is_needed_is_imported(code, unwanted):
    result = python(f"import sys, jaxlik as jl\n{code}\nprint('loaded', *sys.modules)")
    loaded = result.stdout.rpartition("loaded ")[2].split()
    assert "jax" in loaded and not set(loaded) & set(unwanted.split()), result.stderr
