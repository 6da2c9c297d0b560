"""Likelihoods put together at random from what users write, against JAX's own Hessian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special, stats

from jaxlik._engine.compiler import pipeline
from jaxlik._engine.compiler.derivatives.calculus import Calculus
from jaxlik._engine.compiler.optimise.rows.separating import plan_for
from tests.support import close

N = 37
DATA = np.random.default_rng(0)
X, Y, CODE = DATA.normal(size=(N, 3)), DATA.normal(size=N), DATA.integers(0, 3, N)
SCALARS = [
    lambda z: z[0],
    lambda z: [*z][3] ** 2,
    lambda z: jnp.exp(z[4:6]).sum(),
    lambda z: jnp.split(jax.nn.softplus(z), 3)[1].reshape(1, 2).T[1, 0],
    lambda z: jnp.maximum(z[1], z[2]) * 3,
    lambda z: jnp.asarray(0.7),
]
COLUMNS = [
    lambda z: X @ z[:3],
    lambda z: z[3:] @ X.T,
    lambda z: (X * z[1:4]).sum(1),
    lambda z: jnp.einsum("ij,jk->ki", X[:, :2], z[:4].reshape(2, 2))[1],
    lambda z: jnp.cumsum(z[:3])[CODE],
    lambda z: z.reshape(3, 2)[CODE][:, 1] * Y,
    lambda z: (X[:, None, :] @ z[:3, None]).squeeze(),
    lambda z: jnp.polyval(z[:3], Y),
    lambda z: jnp.full(N, z[5]),
    lambda z: jnp.asarray(Y),
]
STEPS = [
    lambda a, b, s: a * b + s,
    lambda a, b, s: a / (1 + b**2) - s * a,
    lambda a, b, s: a * a - s / (2 + jnp.cos(a)),
    lambda a, b, s: jnp.where(a > b, a, s),
    lambda a, b, s: jnp.select([CODE == 0, CODE == 1], [a, b], s),
    lambda a, b, s: jnp.clip(a, s - 1, s + 1) + jnp.floor(b),
    lambda a, b, s: jnp.logaddexp(a, s) + jax.nn.log_sigmoid(b),
    lambda a, b, s: special.logsumexp(jnp.stack([a, b, a * s], -1), 1),
    lambda a, b, s: jax.nn.softmax(jnp.vstack([a, b]), 0)[0] * s,
    lambda a, b, s: jnp.column_stack([a, b]) @ jnp.array([s, 2.0]),
    lambda a, b, s: jnp.einsum("ij,ij->i", jnp.c_[a, b], jnp.c_[b, Y]),
    lambda a, b, s: stats.norm.logcdf(a, b, 1 + s**2),
    lambda a, b, s: special.xlogy(CODE * 1.0, 1 + a**2) + (1 + b**2) ** jnp.tanh(s),
    lambda a, b, s: special.gammaln(1 + a**2) * jax.lax.stop_gradient(b),
    lambda a, b, s: a - jnp.average(b, weights=CODE) * s,
    lambda a, b, s: jax.vmap(lambda u, v: jnp.outer(jnp.array([u, s]), jnp.array([v, u])).min())(
        a, b
    ),
    lambda a, b, s: a * (b > 0).sum() / N + (b < s) * jax.nn.relu(a),
]
TOTALS = [jnp.sum, jnp.var, lambda a: a @ Y, lambda a: jnp.sum(jnp.sum(a[:, None] * X, 0) ** 2)]


def likelihood(seed):
    def function(z):
        rng = np.random.default_rng(seed)

        def one(choices):
            return choices[rng.integers(len(choices))]

        made = [COLUMNS[seed % 9](z), one(COLUMNS)(z)]
        for _ in range(3):
            made.append(jnp.tanh(one(STEPS)(made[-1], one(made), one(SCALARS)(z))))
        return one(TOTALS)(made[-1] + made[0])

    return function


def check(seeds):
    z, recognised = np.random.default_rng(1).normal(size=6) / 2, 0
    for function in map(likelihood, seeds):
        recognised += plan_for(function, z) is not None

        def both(z, function=function):
            theirs = (*jax.value_and_grad(function)(z), jax.hessian(function)(z))
            return pipeline.hessian(Calculus(), function, z), theirs

        code = jax.jit(both).lower(z).compile({"xla_backend_optimization_level": 0})
        for ours, theirs in zip(*code(z), strict=True):
            close(ours, theirs, atol=1e-11 * (1 + np.abs(theirs).max()))
    assert recognised > len(seeds) / 2


@pytest.mark.thorough
def test_a_few():
    check(range(9))


@pytest.mark.slow
def test_many():
    check(range(9, 60))
