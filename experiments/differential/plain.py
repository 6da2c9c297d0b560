"""What plain JAX says of a fit: the user's function under `jit`, and its finite differences."""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxlik as jl

QUICK = {"xla_backend_optimization_level": 0}
LIMITS = (1e-9, 1e-5, 1e-4)  # of the three gaps
_BETALN = 1.3e-6  # the error of JAX 0.10's values, against SciPy's; ours are exact
_STEP = 2e-3  # in SEs


def strictly():
    """A fit that passes only by its fallback is a failure here."""
    return warnings.catch_warnings(action="error", category=jl.FitWarning)


class Plain:
    """For a model with one parameter, the vector `z`."""

    def __init__(self, model):
        self.code = {}
        self.total = jax.jit(lambda z, d, w: jnp.sum(w * model.loglik({"z": z}, d)))

    def loglik(self, *args):
        key = tuple(map(np.shape, jax.tree.leaves(args)))
        if key not in self.code:
            self.code[key] = self.total.lower(*args).compile(QUICK)
        return float(self.code[key](*args))

    def gaps(self, fit, data, weights=1.0):
        """In the log-likelihood, in the estimates as SEs, and in the SEs as ratios."""
        z, se = fit.estimate["z"], fit.se["z"]

        def height(move):
            return self.loglik(z + move * se, data, weights)

        value = abs(self.loglik(z, data, weights) - fit.loglik) / (1 + abs(fit.loglik))
        if fit.status != jl.Status.CONVERGED:
            return value, np.inf, np.inf
        found = []
        for step in (_STEP, _STEP / 7):  # one of them may cross a kink
            units, hessian = step * np.eye(len(z)), np.zeros((len(z), len(z)))
            for i, j in itertools.combinations_with_replacement(range(len(z)), 2):
                corners = [
                    a * b * height(a * units[i] + b * units[j]) for a in (1, -1) for b in (1, -1)
                ]
                hessian[i, j] = hessian[j, i] = sum(corners) / (4 * step**2)
            slopes = np.array([height(x) - height(-x) for x in units]) / (2 * step)
            covariance = np.linalg.inv(-hessian)
            errors = np.sqrt(np.abs(np.diag(covariance))) - 1
            found.append((np.abs(covariance @ slopes).max(), np.abs(errors).max()))
        return value, *np.min(found, axis=0)


def agree(gaps, inexact=False):
    return bool(np.all(np.less(gaps, (_BETALN if inexact else LIMITS[0], *LIMITS[1:]))))
