"""The pattern that is read from a program, and the algebra on it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.stats import multivariate_normal, norm
from scipy import sparse

import jaxlik as jl
from jaxlik._engine.compiler.integration import survey
from jaxlik._engine.compiler.integration.sparse import algebra, structure
from jaxlik._engine.kinds.solving import prepare
from tests.support import close

RNG = np.random.default_rng(1)
GROUP, OTHER = np.r_[np.arange(6), RNG.integers(6, size=6)], RNG.integers(6, 12, size=12)
DATA = {"group": GROUP, "other": OTHER, "z": np.eye(12)[GROUP], "x": RNG.normal(size=12)}
RING = np.roll(np.eye(12), 1, 0) + np.roll(np.eye(12), -1, 0)


def bend(x):
    return jnp.sum(jnp.logaddexp(0.0, x))


def cov(a):
    return jnp.eye(2) + a / 4


def markov(u, a):
    def step(carry, x):
        return (x, carry[1] + norm.logpdf(x, a * carry[0])), None

    return lax.scan(step, (u[0], 0.0), u[1:])[0][1]


@jax.custom_vjp
def cubes(x):
    return x**3


cubes.defvjp(lambda x: (x**3, x), lambda x, g: (3 * x**2 * g,))

WAYS = {
    "index": lambda u, a, d: bend(a * u[d["group"]]),
    "crossed": lambda u, a, d: bend(u[d["group"]] + jnp.take(u, d["other"])),
    "product": lambda u, a, d: u[d["group"]] @ u[d["other"]],
    "ratio": lambda u, a, d: jnp.sum(u[:6] / (9 + u[6:])),
    "design matrix": lambda u, a, d: bend(d["z"] @ u + u[d["other"]]),
    "masked sum": lambda u, a, d: bend(jnp.sum(d["z"] * u, 1) + u[d["other"]]),
    "where": lambda u, a, d: bend(jnp.where(d["x"] > 0, u, u[d["group"]]) + u[0]),
    "kronecker": lambda u, a, d: bend(jnp.kron(jnp.eye(6), cov(a)) @ u),
    "precision": lambda u, a, d: u @ (2 * jnp.eye(12) - a * RING) @ u,
    "einsum": lambda u, a, d: bend(
        jnp.einsum("rk,rk->r", u.reshape(6, 2)[d["group"]], d["z"][:, :2] + 1)
    ),
    "segments": lambda u, a, d: bend(jax.ops.segment_sum(u, d["group"], 6)),
    "set": lambda u, a, d: bend(u.at[:3].set(u[9:]) + u[::-1]),
    "differences": lambda u, a, d: bend(jnp.diff(u, 2)),
    "running sums": lambda u, a, d: bend(jnp.cumsum(u.reshape(4, 3), 1)),
    "softmax": lambda u, a, d: jax.nn.log_softmax(u.reshape(4, 3))[:, 0].sum(),
    "normal blocks": lambda u, a, d: multivariate_normal.logpdf(
        u.reshape(6, 2), jnp.zeros(2), cov(a)
    ).sum(),
    "solve": lambda u, a, d: bend(jnp.linalg.solve(cov(a), u.reshape(2, 6))),
    "matrices": lambda u, a, d: jnp.linalg.cholesky(9 * jnp.eye(2) + u.reshape(3, 2, 2))[
        :, 1, 1
    ].sum(),
    "vmap": lambda u, a, d: jax.vmap(lambda i, j: bend(u[i] + u[j]))(d["group"], d["other"]).sum(),
    "map": lambda u, a, d: lax.map(lambda i: bend(u[i] + u[i + 6]), d["group"]).sum(),
    "scan": lambda u, a, d: markov(u, a),
    "recursion": lambda u, a, d: bend(
        lax.scan(lambda x, e: (a * x + e,) * 2, jnp.zeros(3), u.reshape(4, 3))[1]
    ),
    "loop": lambda u, a, d: lax.fori_loop(1, 12, lambda t, s: s + bend(u[t] - u[t - 1]), 0.0),
    "cond": lambda u, a, d: lax.cond(a > 0, lambda: bend(u[:6] + u[6:]), lambda: bend(u)),
    "checkpoint": lambda u, a, d: jax.checkpoint(lambda u: bend(u[1:] + u[:-1]))(u),
    "own rule": lambda u, a, d: cubes(u[:6] + u[6:]).sum(),
}


def with_prior(way, size=12):
    def loglik(p, d):
        return norm.logpdf(p["u"]).sum() - way(p["u"], p["a"], d)

    return jl.Model(loglik, {"a": jl.Real(0.5), "u": jl.Latent(np.zeros(size))})


def found_pattern(monkeypatch, model, data, many=False):
    patterns = []
    monkeypatch.setattr(
        survey, "of_pattern", lambda x: patterns.append(x) or structure.of_pattern(x)
    )
    prepare(model, data, many=many)
    return patterns[0].toarray()


@pytest.mark.parametrize("way", WAYS)
def test_the_pattern_is_that_of_the_hessian(way, monkeypatch):
    model = with_prior(WAYS[way])
    gradient = jax.grad(lambda u: model.loglik({"a": 0.5, "u": u}, DATA))
    hessian = jax.jit(jax.jacrev(gradient))(RNG.normal(size=12))
    np.testing.assert_array_equal(
        found_pattern(monkeypatch, model, DATA), (hessian != 0) | np.eye(12, dtype=bool)
    )


def test_indices_that_differ_by_replicate_give_the_union_of_their_patterns(monkeypatch):
    groups, others = RNG.integers(6, size=(300, 1)), np.full((300, 1), 6)
    others[-1] = 11
    found = found_pattern(
        monkeypatch, with_prior(WAYS["crossed"]), {"group": groups, "other": others}, True
    )
    expected = np.eye(12, dtype=bool)
    expected[groups, others] = expected[others, groups] = True
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("way", "cause"),
    [
        (lambda u, a, d: bend(jnp.cumsum(u)), r"test_structure.py, line \d+ .*`cumsum` joins"),
        (lambda u, a, d: bend(u - u.mean()), "`reduce_sum` joins 6,000 "),
        (lambda u, a, d: bend(u[d[0]] + u[d[1]]), "Crossed factors"),
    ],
)
def test_a_pattern_too_large_is_refused_with_its_cause(way, cause):
    indices = RNG.integers(3000, size=(2, 200_000)) + np.array([[0], [3000]])
    with pytest.raises(ValueError, match=cause):
        jl.fit(with_prior(way, 6000), indices)


def ties(rows, columns):
    size = max(np.max(rows), np.max(columns)) + 1
    half = sparse.coo_array(
        (RNG.normal(size=np.size(rows)), (np.ravel(rows), np.ravel(columns))), (size, size)
    ).toarray()
    return half + half.T + np.diag(np.abs(half).sum(0) + np.abs(half).sum(1) + 1)


SHAPES = {
    "blocks": (ties(np.arange(40), np.arange(40) + 40), 2, 0),
    "nested": (ties(np.arange(60) + 12, np.arange(60) // 5), 2, 0),
    "chain with a border": (ties(np.r_[1:200, 0:200], np.r_[0:199, [200] * 200]), 4, 0),
    "crossed": (ties(*np.indices((150, 40)) + np.array([0, 150])[:, None, None]), 41, 40),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_the_algebra_is_numpys(shape):
    matrix, colours, core = SHAPES[shape]
    tables, size = structure._tables(sparse.csr_array(matrix != 0)), len(matrix)
    plan, vector = tables.elimination, RNG.normal(size=size)
    assert (len(tables.readers), len(plan.core.variables) if plan.core else 0) == (colours, core)

    def read(matrix):
        products = (tables.colours == np.arange(colours)[:, None]) @ matrix
        return np.append(products, [1, 0])[tables.sources]

    @jax.jit
    def results(plan, entries):
        factors = algebra.factored(plan, entries)
        root = jax.vmap(lambda z: algebra.spread(plan, factors, z))(jnp.eye(size))
        inverse = algebra.inverse(plan, factors, entries)
        return factors.log_determinant, algebra.solved(plan, factors, vector), root, inverse

    logs, solution, root, inverse = results(plan, read(matrix))
    expected = np.linalg.inv(matrix)
    close(logs, np.linalg.slogdet(matrix)[1], rtol=1e-12)
    close(solution, expected @ vector, atol=1e-12)
    close(root.T @ root, expected, atol=1e-12)
    close(inverse[:size], np.diag(expected), atol=1e-12)
    close(np.sum(inverse * tables.copies * read(matrix)), size, rtol=1e-12)
    assert np.isnan(results(plan, read(matrix - 2 * np.diag(np.diag(matrix))))[0])
