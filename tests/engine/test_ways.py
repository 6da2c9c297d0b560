"""The ways to run a batch agree, and in each a replicate's digits are its own."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import multivariate_normal, norm

import jaxlik as jl
from jaxlik._engine.running.batch import InBlocks
from jaxlik.models import marginal
from tests.support import close, logistic, quiet, way

RNG, COUNT = np.random.default_rng(5), 24
X = RNG.normal(size=(COUNT, 12, 2))
GROUPS = RNG.poisson(np.exp(1 + RNG.normal(0, 0.3, (COUNT, 4, 1))), (COUNT, 4, 5))
ARMS = RNG.binomial(10, [0.6, 0.9], (COUNT, 2))
CELLS = RNG.multinomial(12, [0.1, 0.2, 0.3, 0.4], COUNT)


def risks(p, s):
    risk = p["base"] + p["difference"] * np.arange(2)
    return s * jnp.log(risk) + jl.logprob.binomial(10 - s, 10 - s, 1 - risk)


def mixed(p, y):
    mean = jnp.exp(p["a"] + p["sd"] * p["u"][:, None])
    return jl.logprob.poisson(y, mean).sum() + norm.logpdf(p["u"]).sum()


def structured(p, x):
    """Nothing identifies `idle`, so every replicate goes to the careful solver."""
    cells = jnp.log(p["shares"])[(x[:, 0] > 0) * 1 + (x[:, 0] > 1.5)]
    spread = multivariate_normal.logpdf(x, p["means"], p["cov"])
    return cells + spread + jl.logprob.binomial(1 * (x[:, 1] > -1.5), 1, p["risk"])


def homogeneous(p):
    return jnp.array([p["p"].sum() - 1, p["p"][1] - p["p"][2]])


MARGINS = np.array([[1, 1, 0, 0], [0, 0, 1, 1], [1, 0, 1, 0], [0, 1, 0, 1]])
BATCHES = {
    "separated": (logistic(2), {"x": X, "y": 3 * X[..., 0] > RNG.logistic(size=(COUNT, 12))}),
    "an edge": (jl.Model(risks, {"base": jl.Real(0.5), "difference": jl.Real(0.0)}), ARMS),
    "constrained": (
        jl.Model(
            lambda p, y: jl.logprob.multinomial(y, p["p"]),
            {"p": jl.Real(np.full(4, 0.25), lower=0)},
            constraints=homogeneous,
        ),
        CELLS,
    ),
    "structured": (
        jl.Model(
            structured,
            {
                "shares": jl.Simplex(np.full(3, 1 / 3)),
                "means": jl.Ordered([-1.0, 1.0]),
                "cov": jl.Covariance(np.eye(2)),
                "risk": jl.Probability(0.5),
                "idle": jl.Positive(1.0),
            },
        ),
        X,
    ),
    "wide": (
        logistic(26),
        {"x": RNG.normal(size=(COUNT, 58, 26)), "y": RNG.random((COUNT, 58)) < 0.5},
    ),
    "a table": (
        marginal.from_matrices(MARGINS, np.kron(np.eye(2), [1, -1]), np.ones((2, 1))),
        CELLS,
    ),
    "latent": (
        jl.Model(
            mixed, {"a": jl.Real(0.0), "sd": jl.Real(0.5, lower=0), "u": jl.Latent(np.zeros(4))}
        ),
        GROUPS,
    ),
}


def taken(data, rows):
    return {k: x[rows] for k, x in data.items()} if isinstance(data, dict) else data[rows]


COMPILED = [("separated", "derivatives"), ("latent", "derivatives"), ("constrained", "derivatives")]
COMPILED += [(name, "solvers") for name in ("separated", "an edge", "constrained", "a table")]


@pytest.mark.parametrize(
    ("name", "how"),
    [
        *((name, "interpreted") for name in BATCHES),
        *(pytest.param(*x, marks=pytest.mark.slow) for x in COMPILED),
    ],
)
@pytest.mark.thorough
def test_each_way_agrees_with_single_fits_and_with_itself(name, how):
    model, data = BATCHES[name]
    singles = [quiet(jl.fit, model, taken(data, row)) for row in range(COUNT)]
    with way(how):
        fits = jl.fit_many(model, data)
        parts = {
            rows: jl.fit_many(model, taken(data, list(rows))) for rows in ((7, 3), range(9, 20))
        }
    assert name == "a table" or fits.status.any()
    assert fits.status.tolist() == [one.status for one in singles]
    close(fits.loglik, [one.loglik for one in singles], atol=1e-6)
    for label in fits.labels:
        for field in ("estimate", "se"):
            expected = [getattr(one, field)[label] for one in singles]
            np.testing.assert_allclose(getattr(fits, field)[label], expected, rtol=1e-4, atol=1e-5)
    for rows, part in parts.items():
        for ours, theirs in zip(part._outcome, fits[list(rows)]._outcome, strict=True):
            np.testing.assert_array_equal(ours, theirs)


def test_a_replicate_has_the_same_digits_in_a_study_of_any_size(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxlik._study.plan._INTERPRETED", 500)
    monkeypatch.setattr("jaxlik._study.plan._SLIGHT", 0)
    monkeypatch.setattr("jaxlik._study.plan._BEFORE_A_KERNEL", 1500)
    monkeypatch.setattr("jaxlik._study.plan._CHUNK_ROWS", 1024)
    scenario = jl.Scenario(lambda rng, size: rng.gumbel(2, 1, (size, 9)), {"mode": 2.0})
    model = jl.Model(lambda p, y: p["mode"] - y - jnp.exp(p["mode"] - y), {"mode": jl.Real(0.0)})

    def run(replicates, out):
        return jl.study(scenario, {"m": model}, replicates=replicates, seed=1, out=out).to_frame()

    whole = run(2500, None)
    for replicates in (300, 700, 1600, 2500):
        assert run(replicates, tmp_path).equals(whole[:replicates])


@pytest.mark.slow
def test_a_large_batch_compiles_a_later_solver_only_for_many_hard_replicates(monkeypatch):
    monkeypatch.setattr("jaxlik._engine.kinds.ordinary._USUAL", 0)
    tasks, each = [], InBlocks.each
    monkeypatch.setattr(InBlocks, "each", lambda *x, **k: tasks.append(x[1]) or each(*x, **k))
    few = jl.fit_many(*BATCHES["separated"])
    assert "the careful solver" not in tasks
    monkeypatch.setattr("jaxlik._engine.kinds.ordinary._MANY_HARD", 0)
    many = jl.fit_many(*BATCHES["separated"])
    assert "the careful solver" in tasks
    assert many.status.tolist() == few.status.tolist()
    close(many.loglik, few.loglik, atol=1e-6)
