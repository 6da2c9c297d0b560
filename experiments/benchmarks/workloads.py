"""The problems, each with its data, its starts, jaxlik's model and the same objective for peers."""

import dataclasses
import itertools
from collections.abc import Callable

import jaxlik as jl  # isort: skip (first, so that JAX starts in float64)
import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import comb, expit

from experiments.benchmarks.regressions import REGRESSIONS
from jaxlik.models import fecundability, marginal

_DRAWN = 1024  # regressions at a time
TREATED = np.array([[0, 1, 0, 1, 0], [1, 0, 1, 0, 1]])
ON_EXPERIMENTAL = np.cumsum(TREATED, 1) - TREATED
ON_CONTROL = np.arange(5) - ON_EXPERIMENTAL


@dataclasses.dataclass
class Workload:
    """`objective(x, row)` is minus the log-likelihood, and `x[0]` is the estimate compared."""

    model: jl.Model
    data: Callable  # the first `count` replicates, as jaxlik takes them
    target: str
    rows: np.ndarray
    starts: np.ndarray | None = None
    objective: Callable | None = None
    lower: np.ndarray | None = None
    constraints: Callable | None = None
    design: np.ndarray | None = None
    give_starts: bool = False
    columns: int = 0  # of a regression's own design, which leads each row, column by column
    name: str = ""


def binomial(hazard, row):
    at_risk, successes = row.reshape(2, 2, 5)
    return successes * jnp.log(hazard) + (at_risk - successes) * jnp.log1p(-hazard)


def failure_ratio_hazard(log_theta, p, delta_control, delta_experimental):
    q = p * jnp.exp(log_theta)
    phi = (1 - q) / (1 - p)
    control = 1 / p + delta_control * (ON_CONTROL + ON_EXPERIMENTAL / phi)
    experimental = 1 / q + delta_experimental * (ON_EXPERIMENTAL + ON_CONTROL * phi)
    return 1 / jnp.where(TREATED, experimental, control)


def failure_ratio(x, row):
    return -binomial(failure_ratio_hazard(x[0], jax.nn.sigmoid(x[1]), x[2], x[3]), row).sum()


def three_moments(x, row):
    def survival(control, experimental):
        terms = itertools.combinations_with_replacement(range(4), 2)
        return 1 + sum(
            (-1) ** j * comb(experimental, i) * comb(control, j - i) * jnp.exp(i * x[0]) * x[j]
            for i, j in terms
            if j
        )

    after = survival(ON_CONTROL + 1 - TREATED, ON_EXPERIMENTAL + TREATED)
    return -binomial(1 - after / survival(ON_CONTROL, ON_EXPERIMENTAL), row).sum()


def trials(name, per_sequence, count):
    model = fecundability.moments(3) if name == "moments-3" else fecundability.beta_geometric()
    data = fecundability.Trial(per_sequence=per_sequence).draw(count, seed=1)
    rows = np.stack([data.at_risk, data.successes], 1).reshape(count, -1)
    start = jax.tree.map(np.asarray, jax.jit(jax.vmap(model.start))(data))
    if name == "moments-3":
        starts = np.column_stack([start["log_theta"], start["moments"]])
        return Workload(model, lambda n: data[:n], "log_theta", rows, starts, three_moments)
    slopes = start["delta_control"], start["delta_experimental"]
    starts = np.column_stack([start["log_theta"], np.log(start["p"] / (1 - start["p"])), *slopes])
    lower = np.array([-np.inf, -np.inf, 0, 0])
    load = Workload(model, lambda n: data[:n], "log_theta", rows, starts, failure_ratio, lower)
    if name == "user-written":
        slope = jl.Real(0.5, lower=0)
        params = {"log_theta": jl.Real(0.0), "p": jl.Probability(0.2)}
        params |= {"delta_control": slope, "delta_experimental": slope}
        load.model = jl.Model(lambda p, row: binomial(failure_ratio_hazard(**p), row), params)
        load.data, load.give_starts = lambda n: rows[:n], True
    return load


def logistic(count):
    rng = np.random.default_rng(1)
    x = np.column_stack([rng.normal(size=(1000, 9)), np.ones(1000)])
    ys = (rng.random((count, 1000)) < expit(x @ np.linspace(0.5, -0.5, 10))) * 1.0
    model = jl.Model(
        lambda p, d: jl.logprob.binomial_logit(d["y"], 1, d["x"] @ p["beta"], constant=False),
        {"beta": jl.Real(np.zeros(10))},
    )

    def objective(beta, y):
        return jnp.sum(jnp.logaddexp(0, x @ beta) - y * (x @ beta))

    def data(n):
        return {"x": jl.Shared(x), "y": ys[:n]}

    return Workload(model, data, "beta[0]", ys, np.zeros((count, 10)), objective, design=x)


def cross_over(count):
    """For peers: three coefficients, then the logs of the 48 cell probabilities."""
    table = marginal.read("dysmenorrhoea", responses=["y1", "y2", "y3"], sequence="sequence")
    model = marginal.model(table, logits="treatment", association="0", higher="0")
    data = marginal.scenario(model, table).draw(count, seed=1)
    structure = model.structure
    cells = (data.counts + 0.5) / (data.counts + 0.5).sum(-1, keepdims=True)
    contrasts = (np.log(cells @ structure.margins.T) @ structure.contrasts.T).reshape(count, -1)
    beta = contrasts @ np.linalg.pinv(np.concatenate(structure.design)).T
    return Workload(
        model,
        lambda n: data[:n],
        "Intercept",
        data.counts.reshape(count, -1),
        np.hstack([beta, np.log(cells).reshape(count, -1)]),
        lambda x, counts: -counts @ x[3:] / counts.sum(),
        constraints=lambda x: structure.residual(jnp.exp(x[3:]).reshape(6, 8), x[:3]).ravel(),
    )


def random_intercept(count):
    """15 clusters by 4 periods, the size of lme4's cbpp example."""
    rng = np.random.default_rng(1)
    size = rng.integers(5, 30, (15, 4)) * 1.0
    eta = np.array([-1.4, -2.4, -2.5, -3.0]) + rng.normal(0, 0.65, (count, 15, 1))
    ys = np.random.default_rng(2).binomial(size.astype(int), expit(eta)) * 1.0

    def loglik(p, y):
        def given(u):
            return jl.logprob.binomial_logit(y, size, p["beta"] + u[:, None]).sum(1)

        return jl.quadrature.normal(given, p["sd"], n_clusters=15, nodes=25)

    model = jl.Model(loglik, {"beta": jl.Real(np.full(4, -1.0)), "sd": jl.Real(1.0, lower=0)})
    return Workload(
        model, lambda n: ys[:n], "beta[0]", ys.reshape(count, -1), design=size.reshape(-1, 1)
    )


def regression(name, count):
    model, data = REGRESSIONS[name](np.random.default_rng(1), _DRAWN)
    # Each peer takes the first so many of the same replicates.
    more = (
        REGRESSIONS[name](np.random.default_rng(i + 1), _DRAWN)[1]
        for i in range(1, -(-count // _DRAWN))
    )
    parts = [data, *more]
    data = {key: np.concatenate([part[key] for part in parts])[:count] for key in data}
    x = data.get("x", np.zeros((count, 0, 0)))
    responses = [data[key] for key in ("y", "z") if key in data]
    rows = np.hstack([x.mT.reshape(count, -1), *responses])
    starts = np.hstack([kind._inverse(kind.start) for kind in model.params.values()])
    starts = np.tile(starts, (count, 1))

    def first(n):
        return {key: values[:n] for key, values in data.items()}

    return Workload(model, first, "beta[0]", rows, starts, columns=x.shape[-1])


def load(name, count):
    others = {
        "shared-logistic": logistic,
        "marginal": cross_over,
        "random-intercept": random_intercept,
    }
    if "@" in name:
        model, size = name.split("@")
        found = trials(model, int(size), count)
    else:
        found = regression(name, count) if name in REGRESSIONS else others[name](count)
    return dataclasses.replace(found, name=name)
