import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxlik as jl
from jaxlik._engine import batch, newton
from jaxlik._engine.barrier import barrier_block
from jaxlik._engine.fusion import economical
from jaxlik._engine.lanes import lanewise
from jaxlik._engine.problem import with_hessian
from jaxlik._engine.verdict import careful_fit
from jaxlik.models import fecundability
from tests.support import close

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
def test_the_replicate_last_replay_equals_vmap(function):
    rng = np.random.default_rng(1)
    z, own, shared = rng.normal(size=(3, 5)), rng.normal(size=(4, 5)), rng.normal(size=3)

    def derivatives(steady, point):
        return with_hessian(lambda x: function(x, *steady), point)

    def replayed(z, own):
        return economical(lanewise(derivatives, (own, shared), (True, False), 5, z))(z)

    expected = jax.jit(jax.vmap(derivatives, ((-1, None), -1), -1))((own, shared), z)
    for ours, theirs in zip(jax.jit(replayed)(z, own), expected, strict=True):
        close(ours, theirs, atol=1e-12, rtol=1e-12)


@given(st.integers(0, 10**6))
def test_the_sweep_inverts_and_finds_the_inertia(seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(4, 6)) * 10.0 ** rng.integers(-6, 6, (4, 1))
    definite, indefinite = root @ root.T, root[:, :4] * [1, 1, -1, 1] @ root[:, :4].T
    inverse, pivots = jax.jit(newton.invert)(np.stack([definite, indefinite], -1))
    scale = np.sqrt(np.diag(definite))
    units = np.outer(scale, scale)
    close((inverse[..., 0] * units) @ (definite / units), np.eye(4), atol=1e-9)
    assert (pivots[:, 0] > 0).all() and (pivots[:, 1] < 0).any()


def test_every_stage_lowers_for_cuda_without_host_callbacks():
    trials = fecundability.Trial().draw(4, seed=0)
    fits = jl.fit_many(fecundability.beta_geometric(), trials)
    problem, outcome, zeros = fits._problem, fits._outcome, np.zeros(4)
    stages = [
        (batch.lanes_last, newton.newton_block, (newton.Progress(*[zeros] * 4),), (50, 0)),
        (batch.lanes_last, barrier_block, (outcome,), (50,)),
        (batch.one_by_one, careful_fit, (outcome.z, zeros.astype(int), zeros.astype(int)), ()),
    ]
    for adapt, stage, own, common in stages:
        kernel = batch.chunk_function(problem, adapt(functools.partial(stage, problem), problem))
        stacked = jax.tree.map(lambda x: x[None], (jax.tree.leaves(fits._case), own))
        exported = jax.export.export(jax.jit(kernel), platforms=["cuda"])(1, stacked, [], common)
        assert exported.platforms == ("cuda",) and not re.search(
            r"custom_call @\w*callback", exported.mlir_module()
        )
    assert batch.block_size(problem, "gpu") >= 100 * batch.block_size(problem, "cpu")
