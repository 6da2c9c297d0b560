"""One fit and a batch compare the data as plain JAX does, to the last bit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special

import jaxlik as jl
from jaxlik._engine.kinds.solving import prepare
from tests.support import close

RNG = np.random.default_rng(1)
TENTHS = RNG.integers(1, 8, (24, 50)) / 10
TENTHS[:, 25:] = np.round(0.8 - TENTHS[:, :25], 1)  # their mean is 0.4, but for rounding
DATA = {"t": TENTHS, "k": RNG.integers(1, 7, (24, 50)) * 1.0}
DATA |= {"log": np.log(DATA["k"] + 10), "power": 10 ** DATA["k"]}

TESTS = {
    "power": lambda d: d["power"] >= 10 ** d["k"],
    "log": lambda d: jnp.log(d["k"] + 10) == d["log"],
    "digits": lambda d: jnp.floor(jnp.log10(d["power"])) % 2,
    "gamma": lambda d: special.gammaln(d["k"] + 9) >= special.gammaln(jnp.full(1, 12.0)),
    "product": lambda d: 0.1 * d["k"] + 0.1 > d["t"],
    "bins": lambda d: (d["t"] / 0.1).astype(int) % 2,
    "mean": lambda d: d["t"] >= d["t"].mean(),
    "running sum": lambda d: jnp.cumsum(d["t"]) >= jnp.round(jnp.cumsum(d["t"]), 1),
    "score": lambda d: jnp.stack([d["t"], d["k"]], 1) @ np.array([3.0, 0.1]) >= 1.2,
    "search": lambda d: jnp.searchsorted(10 ** jnp.arange(8.0), d["power"]) % 2,
    "loop": lambda d: jax.lax.map(lambda x: jnp.log(x + 10), d["k"]) == d["log"],
}


def sums_of(tests):
    """Each estimate is a weighted count of one test's results."""

    def counts(d):
        return jnp.stack([(test(d) * np.arange(50.0)).sum() for test in tests])

    return counts, jl.Model(
        lambda p, d: -((p["n"] - counts(d)) ** 2), {"n": jl.Real(np.zeros(len(tests)))}
    )


@pytest.mark.thorough
def test_ties_fall_on_the_same_side_in_one_fit_in_a_batch_and_in_jax():
    counts, model = sums_of(TESTS.values())
    datasets = [{name: x[i] for name, x in DATA.items()} for i in range(24)]
    right = np.array([counts(jax.tree.map(jnp.asarray, d)) for d in datasets])
    close([jl.fit(model, d).estimate["n"] for d in datasets], right, atol=1e-9)
    close(jl.fit_many(model, DATA).estimate["n"], right, atol=1e-9)


def test_a_limit_that_is_a_fixed_parameter():
    model = jl.Model(
        lambda p, y: -((p["n"] - (y >= 10 ** p["limit"]).sum()) ** 2),
        {"n": jl.Real(0.0), "limit": jl.Real(1.0)},
    )
    limits = 1.0 + np.arange(24) % 6
    fits = jl.fit_many(model, DATA["power"], fixed={"limit": limits})
    close(fits.estimate["n"], (DATA["k"] >= limits[:, None]).sum(1), atol=1e-9)


@pytest.mark.parametrize("compares", [False, True])
def test_only_the_users_comparisons_within_quadrature_are_kept_as_written(compares):
    def loglik(p, d):
        y = d["power"] >= 10 ** d["k"] if compares else d["t"]
        return jl.quadrature.normal(lambda u: -((y - p["a"] - u) ** 2), 1.0, nodes=3)

    first = {name: x[0] for name, x in DATA.items()}
    problem, _ = prepare(jl.Model(loglik, {"a": jl.Real(0.0)}), first, many=False)
    kept = {op.name for op in problem.snapshot.loglik.program.walk() if op.verbatim}
    assert kept == ({"pow"} if compares else set())


@pytest.mark.parametrize("moves", [False, True])
def test_eigenvectors_have_the_signs_that_jax_gives(moves):
    def vector(a, x):
        return jnp.linalg.eigh(x.T @ x + moves * jnp.diag(a) / 1e3)[1][:, 0]

    model = jl.Model(lambda p, x: -((p["a"] - vector(p["a"], x)) ** 2), {"a": jl.Real(np.zeros(3))})
    x = RNG.normal(size=(24, 9, 3))
    found = jl.fit_many(model, x).estimate["a"]
    close(found, jax.vmap(vector)(found, x), atol=1e-6)


def test_a_comparison_in_a_loop_so_small_that_xla_makes_one_kernel_of_it():
    def loglik(p, y):
        def step(level, x):
            return level + jnp.where(0.1 * x + 0.1 > 0.35, p["a"], 0.0), None

        return -((jax.lax.scan(step, 0.0, y)[0] - 1) ** 2)

    model, y = jl.Model(loglik, {"a": jl.Real(0.0)}), np.arange(10.0).reshape(2, 5)
    close(jl.fit(model, y[0]).estimate["a"], 1 / 2, atol=1e-9)
    close(jl.fit_many(model, y).estimate["a"], [1 / 2, 1 / 5], atol=1e-9)
