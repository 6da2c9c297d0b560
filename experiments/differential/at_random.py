"""Likelihoods put together at random from what users write, through every way of fitting."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special, stats

import jaxlik as jl
from experiments.differential.plain import Plain, agree, strictly
from experiments.gallery.dense import Dense

GROUPS, LENGTHS = 4, (20, 24, 33)
WAYS = ("one", "weights", "batch", "list", "latent", "nodes")


def rows(d):
    return len(d["y"])


def first_component(d):
    return d["x"] @ jnp.linalg.eigh(jnp.cov(d["x"].T))[1][:, -1]


# Covariates, with ties wherever the data are compared.
COLUMNS = [
    lambda d: d["x"][:, 0],
    lambda d: d["dose"] >= 10 ** d["power"],
    lambda d: jnp.log(d["dose"]) >= jnp.log(100.0 + 0 * d["y"]),
    lambda d: d["count"] >= d["count"].mean(),
    lambda d: jnp.floor(d["tenths"] / 0.1) % 2,
    lambda d: 0.1 * d["count"] + 0.1 >= d["tenths"],
    lambda d: jnp.arange(rows(d)) / rows(d),
    lambda d: jnp.cumsum(d["y"]) / 5,
    lambda d: jnp.argsort(jnp.argsort(d["y"])) / rows(d),
    lambda d: jnp.bincount(d["group"], length=GROUPS)[d["group"]] / rows(d),
    lambda d: jnp.array([0, 1, 2, 4]).at[d["count"]].get(mode="clip") / 4,
    lambda d: jnp.insert(d["y"][:-1], 0, 0.0),
    lambda d: special.gammaln(1.0 + d["count"]),
    first_component,
]
# From a predictor, a parameter and the data.
STEPS = [
    lambda a, s, d: a + s * d["x"][:, 1],
    lambda a, s, d: a * jax.nn.sigmoid(s) ** rows(d) + a,
    lambda a, s, d: (
        a + lax.map(lambda t: jnp.log1p(t**2 + jnp.arange(rows(d))).mean(), s[None])[0] / 3
    ),
    lambda a, s, d: jnp.where(d["y"] > 0, a, a * jnp.exp(s / 4)),
    lambda a, s, d: a + s * (d["dose"] / 100) ** jnp.tanh(s / 4) / 9,
    lambda a, s, d: special.logsumexp(jnp.stack([a, s + 0 * a], 1), 1, b=jnp.array([0.7, 0.3])),
    lambda a, s, d: jnp.logaddexp(a, s) - 1,
    lambda a, s, d: a + jnp.insert(s * jnp.arange(1.0, GROUPS), 0, 0.0)[d["group"]] / 3,
    lambda a, s, d: a + lax.scan(lambda c, y: (c / 2 + s * y / 9, c), 0.0, d["y"])[1],
    lambda a, s, d: lax.cond(d["y"][0] > 0, lambda: a + s, lambda: a - s / 2),
    lambda a, s, d: a + jax.ops.segment_sum(s * d["y"], d["group"], GROUPS)[d["group"]] / 20,
    lambda a, s, d: a + jnp.linalg.solve(jnp.eye(2) * (1 + s**2) + 0.3, d["x"].T)[0] / 3,
]
DENSITIES = [
    lambda a, d: stats.norm.logpdf(d["y"], a),
    lambda a, d: stats.logistic.logpdf(d["y"], a),
    lambda a, d: jl.logprob.poisson(d["count"], jnp.exp(a / 2)),
    lambda a, d: jl.logprob.binomial_logit(d["count"], 6, a),
    lambda a, d: jnp.where(d["y"] > 1, stats.norm.logsf(1, a), stats.norm.logpdf(d["y"], a)),
]


def draw(rng, n):
    group, count = rng.permutation(n) % GROUPS, rng.integers(0, 6, n // 2)
    return {
        "x": rng.normal(size=(n, 2)) * [1, 0.5],
        "y": rng.normal(size=n) + group / 2 - 0.7,
        "group": group,
        "count": np.r_[count, 6 - count, [3] * (n % 2)].astype(int),  # their mean is 3
        "dose": 10.0 ** rng.integers(1, 5, n),
        "power": rng.integers(1, 5, n) * 1.0,
        "tenths": rng.integers(1, 8, n) / 10,
    }


def terms_of(seed):
    """Also `with_columns`, for the oracles: under `jit`, JAX itself moves some ties."""
    rng = np.random.default_rng(seed)
    columns = COLUMNS[seed % len(COLUMNS)], COLUMNS[rng.integers(len(COLUMNS))]
    steps = STEPS[seed % len(STEPS)], STEPS[rng.integers(len(STEPS))]
    density = DENSITIES[rng.integers(len(DENSITIES))]

    def terms(z, d, effects=0.0):
        first, second = d.get("columns") or [column(d) for column in columns]
        a = z[0] * first + z[1] * (1 + second) + effects
        return density(steps[1](steps[0](a, z[2], d), z[0], d), d) - z @ z / 5

    def with_columns(d):
        return {**d, "columns": [column(jax.tree.map(jnp.asarray, d)) for column in columns]}

    return terms, with_columns


def joint_of(terms, nodes):
    def joint(p, d):
        return terms(p["z"], d, 0.7 * p["u"][d["group"]]).sum() + stats.norm.logpdf(p["u"]).sum()

    return jl.Model(
        joint, {"z": jl.Real(np.zeros(3)), "u": jl.Latent(np.zeros(GROUPS), nodes=nodes)}
    )


def on_a_grid(terms):
    """The same integral by the trapezium rule, a group at a time."""
    grid = np.linspace(-7, 7, 113)

    def loglik(p, d):
        each = jax.vmap(lambda u: terms(p["z"], d, 0.7 * u))(grid) @ jax.nn.one_hot(
            d["group"], GROUPS
        )
        return special.logsumexp(each + stats.norm.logpdf(grid)[:, None], 0) + np.log(14 / 112)

    return jl.Model(loglik, {"z": jl.Real(np.zeros(3))})


def gaps(seed, way):
    (terms, with_columns), rng = terms_of(seed), np.random.default_rng([seed, 1])
    model = jl.Model(lambda p, d: terms(p["z"], d), {"z": jl.Real(np.zeros(3))})
    lengths = LENGTHS if way == "list" else [(20, 64)[seed % 2]] * (3 if way == "batch" else 1)
    datasets = [draw(rng, n) for n in lengths]
    weights = rng.integers(0, 4, lengths[0]) if way == "weights" else None
    with strictly():
        if way == "latent":
            fit = jl.fit(joint_of(terms, 1), datasets[0])
            found = Dense(fit.model, with_columns(datasets[0])).gaps(fit)
            return np.divide(found, [1 + abs(fit.loglik), 1, 1])
        if way == "nodes":
            fits, model = [jl.fit(joint_of(terms, 31), datasets[0])], on_a_grid(terms)
        elif way == "batch":
            fits = jl.fit_many(model, jax.tree.map(lambda *x: np.stack(x), *datasets))
        elif way == "list":
            fits = jl.fit_many(model, datasets)
        else:
            fits = [jl.fit(model, datasets[0], weights=weights)]
    plain, weights = Plain(model), 1.0 if weights is None else weights
    datasets = map(with_columns, datasets)
    return np.max([plain.gaps(fits[k], data, weights) for k, data in enumerate(datasets)], axis=0)


def disagreements(seed):
    found = {}
    for way in WAYS:
        try:
            own = gaps(seed, way)
            found |= {} if agree(own) else {f"seed {seed}, {way}": own}
        except Exception as error:
            found[f"seed {seed}, {way}"] = repr(error)[:200]
    return found
