"""A program in NumPy gives what XLA gives, and the same digits however many lanes it has."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import linalg, special

import jaxlik as jl
from experiments.benchmarks.regressions import REGRESSIONS
from jaxlik._engine.compiler import pipeline
from jaxlik._engine.compiler.interpreter import algebra, loading
from jaxlik._engine.compiler.interpreter.schedule import Level
from jaxlik._engine.kinds.solving import prepare
from tests.support import close, compilations, logistic, way

RNG = np.random.default_rng(1)
LANES = 7
ODD = [
    0.0,
    -0.0,
    0.5,
    -0.5,
    1.5,
    2.5,
    -3.0,
    1.0,
    30.0,
    -720.0,
    800.0,
    1e19,
    np.inf,
    -np.inf,
    np.nan,
]
NUMBERS = np.array([RNG.permutation(ODD) for _ in range(LANES)])
MATRICES = RNG.normal(size=(LANES, 4, 5))
INDICES = RNG.integers(-7, 8, (LANES, 6))

UNARY = "abs ceil cos exp expm1 floor log log1p logistic neg rsqrt sign sqrt square tanh erf erfc"
OF_NUMBERS = {
    **{name: lambda x, _, name=name: getattr(lax, name)(x) for name in UNARY.split()},
    **{name: getattr(lax, name) for name in ["add", "div", "rem", "max", "min", "pow", "le", "ne"]},
    "rounding": lambda x, _: (lax.round(x), jnp.round(x)),
    "to integers": lambda x, _: (x.astype(int), x.astype(np.int32), x.astype(bool)),
    "powers": lambda x, _: (x**0, x**3, x**-2, x**6),
    "the log of an underflow": lambda x, _: jnp.log(2 * jnp.exp(x)),
    "gamma": lambda x, _: [f(jnp.abs(x) + 0.1) for f in (special.gammaln, special.digamma)],
    "trigamma": lambda x, _: special.polygamma(1, jnp.clip(x, -2.9, 1e9) * 0.3 + 1e-3),
    "polygamma": lambda x, _: [special.polygamma(n, jnp.minimum(x * x, 50) + 1) for n in range(4)],
    "clamp": lambda x, y: lax.clamp(-1.0, x, 2.0) + jnp.clip(y, 0, 1),
    "extremes": lambda x, _: (x.max(), jnp.nanmin(x), x.argmax(), jnp.nanargmin(x)),
    "sorting": lambda x, y: (jnp.sort(x), y[jnp.argsort(jnp.nan_to_num(x))]),
}


def definite(a):
    return a @ a.T + jnp.eye(4)


def collatz(n):
    def step(now):
        return lax.cond(now[0] % 2 == 0, lambda: now[0] // 2, lambda: 3 * now[0] + 1), now[1] + 1

    return lax.while_loop(lambda now: now[0] > 1, step, (n, 0))


def triangular(a, left, lower, turned, unit):
    options = {"left_side": left, "lower": lower, "transpose_a": turned, "unit_diagonal": unit}
    return lax.linalg.triangular_solve(definite(a), a if left else a.T, **options)


def scanned(a, length):
    rows = jnp.resize(a, (length, 5))
    return lax.scan(lambda x, row: (x / 2 + row, x.sum()), a[0], rows, reverse=True)


MODES = ("clip", "fill")
OF_MATRICES = {
    "integers": lambda _, i: (i // 3, i % 3, lax.div(i, i[::-1]), lax.rem(i, i[::-1]), i & 5, ~i),
    "lookups": lambda a, i: [
        a.at[x].get(mode=m) for m in MODES for x in (i, (i, i[::-1]), (..., i))
    ],
    "batched lookups": lambda a, i: jnp.take_along_axis(a, i[:4, None], 1),
    "integer lookups": lambda _, i: i.at[i].get(mode="fill"),
    "scatters": lambda a, i: [
        getattr(a.at[i], how)(a[0], mode=m) for how in ("add", "max", "multiply") for m in MODES
    ],
    "setting": lambda a, i: (a.at[i[0], 1:3].set(7.0), a.at[:, i[1]].set(a[:, 0])),
    "segments": lambda a, i: (jax.ops.segment_sum(a.T, i[:5], 3), jnp.bincount(i, length=4)),
    "slices": lambda a, i: (
        lax.dynamic_slice(a, i[:2], (2, 3)),
        lax.dynamic_update_slice(a, a[:2, :2] * 2, i[:2]),
        a[1::2, ::-2],
    ),
    "padding": lambda a, _: [
        lax.pad(a, a[0, 0], x) for x in ([(1, 2, 1), (0, 0, 2)], [(-1, 2, 1), (1, -2, 0)])
    ],
    "joins": lambda a, i: (
        jnp.concatenate([a, jnp.ones((1, 5))]),
        jnp.stack([a, jnp.zeros_like(a)], 1),
        jnp.split(a, [2], 1),
        jnp.unstack(a),
        jnp.tile(i, 2),
        lax.reshape(a, (2, 10), (1, 0)),
    ),
    "sums": lambda a, i: (
        jnp.resize(a, (3, 70, 2)).sum((0, 2)),
        jnp.resize(a, 5000).sum(),
        jnp.broadcast_to(a[0], (3, 5)).sum(0),
        a[:0].sum(0),
        a.prod(1),
        (i > 0).sum(),
        (a > 1).any(0),
    ),
    "running": lambda a, _: [
        f(a, 1, reverse=r)
        for f in (lax.cumsum, lax.cummax, lax.cumlogsumexp)
        for r in (False, True)
    ],
    "products": lambda a, i: (
        a @ a[0],
        jnp.einsum("ij,ik->ikj", a, a),
        jnp.einsum("ij,ij->j", a, a),
        jnp.resize(a, (30, 40)) @ jnp.resize(a, (40, 3)),
        i @ i,
    ),
    "products with the second": lambda a, i: (
        a.T @ jnp.resize(i * 1.0, 4),
        jnp.resize(i * 1.0, (7, 4)) @ a,
        jnp.einsum("bij,bjk->bik", jnp.resize(i * 1.0, (2, 3, 4)), jnp.resize(a, (2, 4, 5))),
        jnp.einsum("bij,bjk->bik", jnp.resize(a, (2, 3, 4)), jnp.resize(i * 1.0, (2, 4, 1))),
    ),
    "cholesky": lambda a, _: [
        jnp.linalg.cholesky(x)
        for x in (
            jnp.stack([definite(a), a[:, :4] + a[:, :4].T]),
            jnp.kron(definite(a), definite(a)),
        )
    ],
    "triangular": lambda a, _: [triangular(a, *map(bool, x)) for x in np.ndindex(2, 2, 2, 2)],
    "lu": lambda a, _: (*linalg.lu_factor(a[:, :4]), jnp.linalg.solve(a[:, 1:], a[:, 0])),
    "determinant": lambda a, _: jax.hessian(lambda x: jnp.linalg.slogdet(x)[1])(definite(a)),
    "eigenvalues": lambda a, _: jnp.linalg.eigvalsh(definite(a)),
    "a loop": lambda _, i: collatz(i[0] + 9),
    "scans": lambda a, _: [scanned(a, length) for length in (0, 3, 20)],
    "a switch": lambda a, i: lax.switch(i[0], [jnp.sin, jnp.zeros_like, jnp.exp], a),
}
CASES = {name: (f, NUMBERS, NUMBERS[::-1]) for name, f in OF_NUMBERS.items()}
CASES |= {name: (f, MATRICES, INDICES) for name, f in OF_MATRICES.items()}


def in_numpy(name, function, first, second, shared):
    """The second argument is the replicates' own, or with `shared` that of the first for all."""
    kernel = pipeline.kernel(("test", name), function, "a test")
    levels = [Level.CALL, Level.NOTHING if shared else Level.REPLICATE]
    code = loading.interpreted(kernel, (first[0], second[0]), levels)
    given = ([second[0]], []) if shared else ([], [lambda: algebra.lanes_last(second)])
    found = loading.Bound(code, *given)(np.arange(len(first)), [algebra.lanes_last(first)])
    return list(map(algebra.lanes_first, found))


@pytest.mark.parametrize("name", CASES)
def test_it_agrees_with_xla_and_with_itself(name):
    function, first, second = CASES[name]
    compiled = jax.jit(function)
    for shared in (False, True):
        ours = in_numpy(name, function, first, second, shared)
        for lane in range(LANES):
            own = second[[0 if shared else lane]]
            alone = in_numpy(name, function, first[[lane]], own, shared)
            theirs = jax.tree.leaves(compiled(first[lane], own[0]))
            for many, one, expected in zip(ours, alone, theirs, strict=True):
                np.testing.assert_array_equal(many[lane], one[0])
                assert (one.dtype, one[0].shape) == (expected.dtype, expected.shape)
                np.testing.assert_allclose(one[0] * 1.0, expected * 1.0, rtol=1e-11, atol=1e-13)


@pytest.mark.parametrize("shape", [(1, 3, 1), (5, 14, 6), (37, 500, 1), (200, 9, 3)])
def test_a_shared_matrix_gives_a_lane_the_same_digits_wherever_it_is(shape):
    matrix, right = RNG.normal(size=(*shape[:2], 1)), RNG.normal(size=(*shape[1:], 53))
    many = algebra.shared_product(matrix, right)
    close(many, np.einsum("ij,jkl->ikl", matrix[..., 0], right), atol=1e-12)
    for lanes in [[lane] for lane in range(53)] + [list(range(5, 37))]:
        found = algebra.shared_product(matrix, right[..., lanes])
        np.testing.assert_array_equal(found, many[..., lanes])


def test_a_long_sum_keeps_its_digits():
    close(algebra.total(np.full((10**6, 1), 0.1), [0]), 10**5, rtol=2e-15)


def test_a_small_batch_compiles_nothing_but_its_check():
    x = RNG.normal(size=(300, 23, 2))
    with compilations() as compiled:
        fits = jl.fit_many(logistic(2), {"x": x, "y": 3 * x[..., 0] > RNG.logistic(size=(300, 23))})
    assert {jl.Status.CONVERGED, jl.Status.DIVERGED} <= set(fits.status)
    assert len(compiled) <= 1


def test_what_follows_a_small_batch_is_interpreted_too():
    x = RNG.normal(size=(200, 61, 2))
    data = {"x": x, "y": x[..., 0] > RNG.logistic(size=(200, 61))}

    def inference():
        fits = jl.fit_many(logistic(2), data, covariance="sandwich")
        return fits.covariance, fits.bic, jl.score_test(fits, {"beta[1]": 0}).statistic

    with compilations() as compiled:
        ours = inference()
    assert len(compiled) <= 2  # the checks, of the fits and of the restricted ones
    with way("solvers"):
        theirs = inference()
    for found, expected in zip(ours, theirs, strict=True):
        close(found, expected, rtol=1e-9)


@pytest.mark.parametrize("function", [jnp.exp, jnp.tanh, special.expit, special.erf])
def test_a_limit_that_the_data_are_compared_with_is_left_to_xla(function):
    limits = RNG.normal(size=200)

    def loglik(p, d):
        return -((p["share"] - (d["y"] == function(d["limit"]))) ** 2)

    data = {"y": np.asarray(function(limits)), "limit": limits}
    model = jl.Model(loglik, {"share": jl.Real(0.0)})
    with way("derivatives"):
        compiled = jl.fit(model, data).estimate["share"]
    assert compiled > 0.5
    close(jl.fit(model, data).estimate["share"], compiled, atol=1e-12)


@pytest.mark.parametrize("name", [x for x in REGRESSIONS if x != "logistic-1000x10"])
def test_the_usual_regressions_need_no_compiling(name):
    model, data = REGRESSIONS[name](RNG, 2)
    assert prepare(model, data, many=True)[0].interprets_a_batch
