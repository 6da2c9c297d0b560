"""SciPy's answer for an example, from its `reference` and in coordinates of this file's own."""

import numpy as np
from scipy import optimize, special
from statsmodels.tools import numdiff

import jaxlik as jl

WORST = 1e10  # in place of an objective that is not finite, which would stop L-BFGS-B


def _encode(kind, value):
    if isinstance(kind, jl.Positive):
        return np.log(value)
    if isinstance(kind, jl.Probability):
        return special.logit(value)
    if isinstance(kind, jl.Simplex):
        logs = np.log(np.maximum(value, 1e-300))
        return logs[..., :-1] - logs[..., -1:]
    if isinstance(kind, jl.Ordered):
        return np.r_[value[0], np.sqrt(np.diff(value))]
    if isinstance(kind, jl.Covariance):
        values, vectors = np.linalg.eigh(value)
        root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
        return root[np.triu_indices(len(value))]
    return value


def _decode(kind, x):
    if isinstance(kind, jl.Simplex):
        x = x.reshape(*kind.start.shape[:-1], -1)
        return special.softmax(np.concatenate([x, 0 * x[..., :1]], -1), -1)
    if isinstance(kind, jl.Ordered):
        return np.cumsum(np.r_[x[0], x[1:] ** 2])
    if isinstance(kind, jl.Covariance):
        root = np.zeros(kind.start.shape)
        root[np.triu_indices(len(root))] = x
        root += np.triu(root, 1).T
        return root @ root
    x = x.reshape(kind.start.shape)
    if isinstance(kind, jl.Real):
        return x
    return np.exp(x) if isinstance(kind, jl.Positive) else special.expit(x)


class Oracle:
    """One data set's reference log-likelihood, as a function of one vector."""

    def __init__(self, example, data):
        self.example, self.data = example, data
        self.kinds = {k: x for k, x in example.model.params.items() if not isinstance(x, jl.Latent)}
        parts = [np.ravel(_encode(kind, kind.start)) for kind in self.kinds.values()]
        self.cuts, self.start = np.cumsum([len(part) for part in parts])[:-1], np.concatenate(parts)
        self.lower, self.upper = (
            np.concatenate(
                [
                    np.broadcast_to(np.ravel(getattr(kind, end, default)), part.shape)
                    for kind, part in zip(self.kinds.values(), parts, strict=True)
                ]
            )
            for end, default in (("lower", -np.inf), ("upper", np.inf))
        )
        logs = (jl.Positive, jl.Probability, jl.Simplex)
        self.is_log = np.repeat(
            [isinstance(kind, logs) for kind in self.kinds.values()], [len(part) for part in parts]
        )

    def vector(self, p):
        with np.errstate(all="ignore"):
            parts = [_encode(kind, np.asarray(p[name])) for name, kind in self.kinds.items()]
        return np.concatenate([np.ravel(part) for part in parts])

    def values(self, x):
        pairs = zip(self.kinds.items(), np.split(x, self.cuts), strict=True)
        return {name: _decode(kind, part) for (name, kind), part in pairs}

    def flat(self, x):
        return np.concatenate([np.ravel(value) for value in self.values(x).values()])

    def objective(self, x, values=None):
        """`values` turns other coordinates than its own into parameters."""
        try:
            with np.errstate(all="ignore"):
                value = -np.sum(self.example.reference((values or self.values)(x), self.data))
        except (np.linalg.LinAlgError, ValueError, OverflowError):
            return WORST
        return value if np.isfinite(value) else WORST

    def maximum(self):
        """The log-likelihood, the estimates and their SEs, from the model's declared start."""
        x, bounds = self.start + 0.05, optimize.Bounds(self.lower, self.upper)
        options = {"xatol": 1e-7, "fatol": 1e-10, "adaptive": True, "maxfev": 20_000}
        for _ in range(2):
            x = optimize.minimize(
                self.objective, x, method="Nelder-Mead", bounds=bounds, options=options
            ).x
        if not self.example.smooth:
            return -self.objective(x), self.flat(x), None
        slopes = numdiff.approx_fprime(x, self.flat, centered=True)
        covariance = slopes @ np.linalg.inv(numdiff.approx_hess(x, self.objective)) @ slopes.T
        return -self.objective(x), self.flat(x), np.sqrt(np.diag(covariance))
