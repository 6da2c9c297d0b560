"""Small models with latent variables, each beside its marginal likelihood in plain NumPy."""

import numpy as np
from jax.scipy.stats import norm
from scipy import linalg, signal, special, stats

import jaxlik as jl
from experiments.gallery import mixed
from experiments.gallery.example import Example, design

GROUP = np.repeat(np.arange(6), [2, 3, 4, 4, 5, 6])
MEMBERS = np.eye(6)[GROUP]
LENGTH = 25
SHAPES = {"x": np.zeros((len(GROUP), 2)), "group": GROUP, "y": np.zeros(LENGTH)}


def _clustered(rng, _):
    x = design(rng, len(GROUP))
    a, b = rng.normal(0, rng.uniform(0, 1, (2, 1)), (2, 6))[:, GROUP]
    y = x @ [0.0, 0.5] + a + b * x[:, 1] + rng.normal(size=len(x))
    return {"x": x, "z": x[:, 1], "group": GROUP, "y": y}


def _normal(residuals, covariance):
    root = np.linalg.cholesky(covariance)
    white = linalg.solve_triangular(root, residuals, lower=True)
    return stats.norm.logpdf(white).sum() - np.log(np.diag(root)).sum()


def _one_way(p):
    return p["sd_group"] ** 2 * MEMBERS @ MEMBERS.T + p["sd"] ** 2 * np.eye(len(GROUP))


def _laplace(terms, offset, loadings):
    """For a predictor `offset + loadings @ u`, with standard normal u.

    `terms` gives the log density, and its slope and minus its curvature in the predictor.
    """

    def joint(u):
        return terms(offset + loadings @ u)[0].sum() - u @ u / 2

    u = np.zeros(loadings.shape[1])
    for _ in range(100):
        _, slope, weight = terms(offset + loadings @ u)
        hessian = loadings.T * weight @ loadings + np.eye(len(u))
        step = np.linalg.solve(hessian, loadings.T @ slope - u)
        if not np.abs(step).max() > 1e-10:
            break
        while not joint(u + step) > joint(u) - 1e-10 and np.abs(step).max() > 1e-12:
            step /= 2
        u = u + step
    return joint(u) - np.linalg.slogdet(hessian)[1] / 2


def centred_intercepts():
    def loglik(p, d):
        rows = norm.logpdf(d["y"], d["x"] @ p["beta"] + p["u"][d["group"]], p["sd"])
        return rows.sum() + norm.logpdf(p["u"], 0, p["sd_group"]).sum()

    params = {**mixed.normal_intercepts(SHAPES).params, "sd_group": jl.Positive(1.0)}
    return Example(
        jl.Model(loglik, params),
        _clustered,
        lambda p, d: _normal(d["y"] - d["x"] @ p["beta"], _one_way(p)),
    )


def restricted_intercepts():
    def reference(p, d):
        weighted = np.linalg.solve(_one_way(p), d["x"])
        information = weighted.T @ d["x"]
        residuals = d["y"] - d["x"] @ np.linalg.solve(information, weighted.T @ d["y"])
        return _normal(residuals, _one_way(p)) - np.linalg.slogdet(information / (2 * np.pi))[1] / 2

    return Example(mixed.normal_intercepts(SHAPES, reml=True), _clustered, reference)


def normal_slopes():
    def reference(p, d):
        covariance = d["x"] @ p["cov"] @ d["x"].T * (MEMBERS @ MEMBERS.T)
        return _normal(d["y"] - d["x"] @ p["beta"], covariance + p["sd"] ** 2 * np.eye(len(GROUP)))

    return Example(mixed.normal_slopes(SHAPES), _clustered, reference)


def binary_intercepts():
    def draw(rng, size):
        d = _clustered(rng, size)
        return {**d, "y": 1.0 * (d["y"] > 0), "size": 1.0}

    def reference(p, d):
        def terms(logit):
            risk, sign = special.expit(logit), 2 * d["y"] - 1
            return special.log_expit(sign * logit), d["y"] - risk, risk * special.expit(-logit)

        return _laplace(terms, d["x"] @ p["beta"], p["sd_group"] * MEMBERS)

    return Example(mixed.binary_intercepts(SHAPES), draw, reference)


def poisson_ar1():
    def draw(rng, _):
        states = signal.lfilter([rng.uniform(0, 0.4)], [1, -0.7], rng.normal(size=LENGTH))
        return {"y": rng.poisson(np.exp(1 + states))}

    def reference(p, d):
        def terms(log_mean):
            mean = np.exp(log_mean)
            return stats.poisson.logpmf(d["y"], mean), d["y"] - mean, mean

        decay = np.tril(linalg.toeplitz(p["rho"] ** np.arange(LENGTH)))
        decay[:, 1:] *= np.sqrt(1 - p["rho"] ** 2)
        return _laplace(terms, p["intercept"], p["sd"] * decay)

    return Example(mixed.poisson_ar1(SHAPES), draw, reference)


def local_level():
    def draw(rng, _):
        return {"y": rng.normal(np.cumsum(rng.normal(0, rng.uniform(0, 1), LENGTH)))}

    def reference(p, d):
        changes = np.diff(np.eye(LENGTH), axis=0)
        covariance = p["sd"] ** 2 * changes @ changes.T + p["sd_level"] ** 2 * np.eye(LENGTH - 1)
        return _normal(changes @ d["y"], covariance)

    return Example(mixed.local_level(SHAPES), draw, reference)


_BUILDS = (
    centred_intercepts,
    restricted_intercepts,
    normal_slopes,
    binary_intercepts,
    poisson_ar1,
    local_level,
)
EXAMPLES = {f"latent_{build.__name__}": build for build in _BUILDS}
