import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax

import jaxlik as jl
from jaxlik._engine.compiler.derivatives.calculus import Calculus
from jaxlik._engine.compiler.optimise import jacobi
from jaxlik._engine.compiler.pipeline import in_lanes, tuned
from jaxlik._engine.running import batch, blocks
from jaxlik._engine.solvers import newton, quadratic
from jaxlik._engine.solvers.barrier import barrier_fit
from jaxlik._engine.solvers.careful import careful_fit
from jaxlik.models import fecundability
from tests.support import close

EIGH = jax.jit(jacobi.eigh)
MATRIX = np.random.default_rng(0).normal(size=(40, 3))
FUNCTIONS = [
    lambda z, own, shared: jnp.sum(jnp.tanh(MATRIX @ z) * own[0]) + shared @ z,
    lambda z, own, shared: jnp.sum(jnp.outer(z, own) @ jnp.outer(own, z * shared)),
    lambda z, own, shared: jnp.einsum("ij,ik,ij->", jnp.outer(z, z), jnp.outer(z, own), MATRIX[:3]),
    lambda z, own, shared: jnp.cumprod(jnp.concatenate([z[::-1], own, shared])).sum(),
    lambda z, own, shared: z[jnp.argsort(own)[:2] % 3].prod() + jnp.pad(z, 1).at[0].set(z[1]).var(),
    lambda z, own, shared: jax.lax.scan(lambda c, x: (jnp.sin(c * x), c), z, own)[1].sum(),
    lambda z, own, shared: jax.lax.cond(own[0] > 0, lambda: z @ z, lambda: jnp.exp(z).max()),
    lambda z, own, shared: jnp.linalg.slogdet(jnp.outer(z, z) + jnp.eye(3))[1],
    lambda z, own, shared: jax.nn.logsumexp(jnp.stack([z, shared], 1).T.reshape(3, 2) ** 2),
]


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.thorough
def test_the_replicate_last_replay_equals_vmap(function):
    rng = np.random.default_rng(1)
    z, own, shared = rng.normal(size=(3, 5)), rng.normal(size=(4, 5)), rng.normal(size=3)

    def derivatives(steady, point):
        return Calculus().hessian(lambda x: function(x, *steady), point)

    def replayed(z, own):
        return tuned(in_lanes(derivatives, (own, shared), (True, False), z, width=5))(z)

    expected = jax.jit(jax.vmap(derivatives, ((-1, None), -1), -1))((own, shared), z)
    for ours, theirs in zip(jax.jit(replayed)(z, own), expected, strict=True):
        close(ours, theirs, atol=1e-12, rtol=1e-12)


def every_solve(a, b):
    options = itertools.product([False, True], repeat=4)
    names = ("left_side", "lower", "transpose_a", "unit_diagonal")
    return [lax.linalg.triangular_solve(a, b, **dict(zip(names, x, strict=True))) for x in options]


@pytest.mark.parametrize(
    "function",
    [
        every_solve,
        lambda a, b: lax.linalg.lu(jnp.stack([a, b * (np.arange(4) != 1)])),
        lambda a, b: [jnp.linalg.cholesky(x) for x in (a @ a.T, a + a.T + 3 * np.eye(4))],
        lambda a, b: [jnp.linalg.solve(a, b), jnp.linalg.inv(a), jnp.linalg.solve(a.T, b[0])],
    ],
)
def test_small_matrices_are_factorised_in_lanes_as_lapack_would(function):
    a, b = np.random.default_rng(1).normal(size=(2, 4, 4, 6))
    ours = jax.jit(lambda a, b: in_lanes(lambda _, *x: function(*x), (), (), a, b, width=6)(a, b))
    assert "lapack" not in ours.lower(a, b).as_text()
    found, alone = ours(a, b), jax.jit(function)
    for lane in range(6):
        for mine, theirs in zip(found, alone(a[..., lane], b[..., lane]), strict=True):
            np.testing.assert_allclose(mine[..., lane], theirs, rtol=1e-10, atol=1e-13)


def collatz(start):
    """Its inner loop would never end for a lane that has taken the other branch."""

    def halved(n):
        return jax.lax.while_loop(lambda m: m % 2 == 0, lambda m: m // 2, n * (n % 2 == 0))

    def step(state):
        n = jax.lax.cond(state[0] % 2 == 0, halved, lambda n: 3 * n + 1, state[0])
        return n, jax.lax.fori_loop(0, 3, lambda i, total: total + i * n, state[1])

    return jax.lax.while_loop(lambda state: state[0] > 1, step, (start, 0))[1]


def test_lanes_that_have_ended_or_branched_off_hold_no_loop_open():
    starts = np.array([1, 6, 7, 27, 64])
    found = jax.jit(lambda x: in_lanes(lambda _, n: collatz(n), (), (), x, width=5)(x))(starts)
    assert found.tolist() == [jax.jit(collatz)(start) for start in starts]


@given(st.integers(0, 10**6), st.integers(2, jacobi.LARGEST))
@pytest.mark.thorough
def test_rotations_find_the_eigenpairs_of_each_lane_alone(seed, size):
    rng = np.random.default_rng(seed)
    axes = np.linalg.qr(rng.normal(size=(4, size, size)))[0]
    spectra = np.sort(rng.choice([-2, 0, 1e-12, 1, 1, 5], (4, size)))
    matrices = np.moveaxis(axes * spectra[:, None] @ axes.mT, 0, -1)
    matrices = (matrices + matrices.swapaxes(0, 1)) / 2
    vectors, values = map(np.array, EIGH(matrices))
    close(values.T, spectra, atol=1e-14)
    close(np.einsum("ikl,kl,jkl->ijl", vectors, values, vectors), matrices, atol=1e-14)
    matrices[..., 1:] = np.nan
    again = EIGH(matrices)
    assert np.array_equal(again[0][..., 0], vectors[..., 0]) and np.isnan(again[1][:, 1:]).all()


@given(st.integers(0, 10**6))
def test_the_sweep_inverts_and_finds_the_inertia(seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(4, 6)) * 10.0 ** rng.integers(-6, 6, (4, 1))
    definite, indefinite = root @ root.T, root[:, :4] * [1, 1, -1, 1] @ root[:, :4].T
    inverse, pivots = jax.jit(quadratic.invert)(np.stack([definite, indefinite], -1))
    scale = np.sqrt(np.diag(definite))
    units = np.outer(scale, scale)
    close((inverse[..., 0] * units) @ (definite / units), np.eye(4), atol=1e-9)
    assert (pivots[:, 0] > 0).all() and (pivots[:, 1] < 0).any()


def test_every_stage_lowers_for_cuda_without_host_callbacks():
    trials = fecundability.Trial().draw(4, seed=0)
    fits = jl.fit_many(fecundability.beta_geometric(), trials)
    problem, outcome, zeros = fits._problem, fits._outcome, np.zeros(4)
    stages = [
        (blocks.lanes_last, newton.newton_fit, (newton.Progress.none(4),), (50, 0)),
        (blocks.lanes_last, barrier_fit, (outcome,), (50,)),
        (blocks.one_by_one, careful_fit, (outcome.z, zeros.astype(int), zeros.astype(int)), ()),
    ]
    leaves, tree = jax.tree.flatten(fits._case)
    rows, shared = (
        [x for x, own in zip(leaves, problem.batched, strict=True) if own == wanted]
        for wanted in (True, False)
    )
    for adapt, stage, own, common in stages:
        kernel = jax.jit(blocks.chunk_function(problem, tree, adapt(stage, problem)))
        stacked = jax.tree.map(lambda x: x[None], (rows, own))
        exported = jax.export.export(kernel, platforms=["cuda"])(1, stacked, shared, common)
        assert exported.platforms == ("cuda",) and not re.search(
            r"custom_call @\w*callback", exported.mlir_module()
        )
    assert batch.block_size(problem, "gpu", 10**6) >= 100 * batch.block_size(problem, "cpu", 10**6)
    assert batch.block_size(problem, "gpu", 10) < 32 * 10
